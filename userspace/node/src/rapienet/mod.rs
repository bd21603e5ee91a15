//! Type 21 (RAPIEnet) in a node.
//!
//! On the engine thread, the `machine` runs the devices and connects their blocks to shared
//! memory. On the control threads, the `service` serves clients.

mod config;
mod machine;
mod service;
mod status;

use std::sync::Arc;

use fieldring_rapienet::{ETHER_TYPE, Host};
use fieldring_shm::host::Section;
use fieldring_shm::rapienet::{Reader, Slot, Writer};
use serde_json::Value;

pub use status::{BlockStatus, Status};

use crate::config::{ConfigError, Table};
use crate::protocol::{Context, Halves, Protocol};
use crate::{Error, flnet, sim};
use config::Config;

const KEY: &str = "rapienet";

pub(crate) fn read(
    table: &Table<'_>,
    _flnet: Option<&flnet::Config>,
) -> Result<Arc<dyn Protocol>, ConfigError> {
    Ok(Arc::new(Config::read(table)?))
}

impl Config {
    fn slots(&self) -> Vec<Slot> {
        let blocks = self.settings.blocks.iter();
        blocks
            .map(|block| {
                Slot::new(
                    block.id.address,
                    block.id.block,
                    block.bytes,
                    block.role.trigger().is_some(),
                )
            })
            .collect()
    }
}

impl Protocol for Config {
    fn key(&self) -> &'static str {
        KEY
    }

    fn ether_type(&self) -> Option<u16> {
        Some(ETHER_TYPE)
    }

    fn section(&self) -> Option<Section> {
        Some(Writer::section(&self.slots()))
    }

    fn describe(&self) -> (String, Value) {
        status::describe(&self.settings)
    }

    fn build(&self, context: Context<'_>) -> Result<Halves, Error> {
        let memory = context
            .memory
            .ok_or_else(|| Error::Other("the region has no section for Type 21".into()))?;
        let writer = Writer::new(memory, &self.slots());
        let mut settings = self.settings.clone();
        settings.seed = context.seed;
        for device in &mut settings.devices {
            device.identity.mac = context.mac;
        }
        let reader = writer.reader();
        let (machine, reports) =
            machine::Machine::new(Host::new(context.now, settings), writer, &self.zero_on_loss);
        let service =
            service::Service::new(&self.settings, reader, reports, Arc::clone(context.events));
        Ok((Some(Box::new(machine)), Arc::new(service)))
    }
}

impl sim::Host {
    /// Its Type 21 blocks, as clients see them in shared memory.
    pub fn rapienet_blocks(&self) -> Option<Reader> {
        self.service::<service::Service>()
            .map(|service| service.reader.clone())
    }
}
