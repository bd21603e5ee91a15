//! The hosted slaves' non-volatile parameters, kept in `state_dir`.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use fieldring_mechatrolink::{ConfigError, StoredParameter};
use serde::{Deserialize, Serialize};

use crate::protocol::Context;
use crate::{Error, files};

const VERSION: u32 = 1;
/// More parameters than a built-in device has.
const MOST_PARAMETERS: usize = 16;

/// All parameters of one slave, on their way from the engine to the file.
#[derive(Clone, Copy)]
pub(super) struct Store {
    pub(super) address: u8,
    values: [Option<(u8, i32)>; MOST_PARAMETERS],
}

impl Store {
    pub(super) fn new(address: u8, mut parameters: impl Iterator<Item = StoredParameter>) -> Self {
        Self {
            address,
            values: std::array::from_fn(|_| parameters.next().map(|one| (one.number, one.value))),
        }
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Content {
    parameters: Vec<Entry>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Entry {
    slave: u8,
    number: u8,
    value: i32,
}

pub(super) struct Stored {
    /// Without a `state_dir` there is none.
    pub(super) path: Option<PathBuf>,
    /// It keeps the entries of slaves that are not in today's config.
    content: Content,
}

impl Stored {
    pub(super) fn open(context: &Context<'_>, hosts_slaves: bool) -> Result<Self, Error> {
        let folder = context.state_dir.filter(|_| hosts_slaves);
        let path = folder.map(|folder| folder.join(format!("{}.mechatrolink.json", context.name)));
        let content = path
            .as_ref()
            .map(|path| files::load(path, VERSION))
            .transpose()?
            .flatten();
        Ok(Self {
            path,
            content: content.unwrap_or_default(),
        })
    }

    pub(super) fn parameters(&self) -> Vec<StoredParameter> {
        let entries = self.content.parameters.iter();
        entries
            .map(
                |&Entry {
                     slave,
                     number,
                     value,
                 }| StoredParameter {
                    address: slave,
                    number,
                    value,
                },
            )
            .collect()
    }

    /// The error for values that the slaves do not take.
    pub(super) fn unusable(&self, error: ConfigError) -> Error {
        match &self.path {
            Some(path) => files::unusable(path, format_args!("does not suit the config ({error})")),
            None => Error::Other(error.to_string()),
        }
    }

    /// Writes all of `stores` or none.
    pub(super) fn save(&mut self, stores: &[Store]) -> io::Result<()> {
        let Some(path) = &self.path else {
            return Ok(());
        };
        let kept = self
            .content
            .parameters
            .iter()
            .copied()
            .filter(|entry| stores.iter().all(|store| store.address != entry.slave));
        let new = stores.iter().flat_map(|store| {
            store.values.iter().flatten().map(|&(number, value)| Entry {
                slave: store.address,
                number,
                value,
            })
        });
        let sorted: BTreeMap<_, _> = kept
            .chain(new)
            .map(|entry| ((entry.slave, entry.number), entry))
            .collect();
        let content = Content {
            parameters: sorted.into_values().collect(),
        };
        files::save(path, VERSION, &content)?;
        self.content = content;
        Ok(())
    }
}
