//! The config file: one interface, one engine, and the protocols on it.

mod error;
mod plant;
mod table;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fieldring_link::Kind;
use fieldring_shm::host::Access;
use serde_json::{Map, Value, json};

pub use error::ConfigError;
pub use plant::{HostPlan, Placement, PlantFile};
pub use table::{Document, Table, parse_numbers, read_text};

use crate::protocol::Protocol;
use crate::{flnet, fma7, mechatrolink, rapienet};

/// How the engine waits for work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Poll {
    Busy,
    Sleep,
}

/// A valid configuration.
#[derive(Clone)]
pub struct Config {
    pub(crate) file: PathBuf,
    pub(crate) name: String,
    pub(crate) kind: Kind,
    pub(crate) link: fieldring_link::Settings,
    pub(crate) poll: Poll,
    pub(crate) cpu: Option<usize>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) tags: Option<PathBuf>,
    pub(crate) access: Access,
    pub(crate) flnet: Option<flnet::Config>,
    /// The protocols besides FL-net.
    pub(crate) protocols: Vec<Arc<dyn Protocol>>,
}

/// The top-level keys but `flnet`, which in a plant belongs to no single host.
const KEYS: [&str; 14] = [
    "name",
    "interface",
    "link",
    "xdp_mode",
    "zero_copy",
    "poll",
    "cpu",
    "metrics",
    "state_dir",
    "tags",
    "access",
    "mechatrolink",
    "rapienet",
    "fma7",
];

type Reader = fn(&Table<'_>, Option<&flnet::Config>) -> Result<Arc<dyn Protocol>, ConfigError>;

/// The tables of the protocols besides FL-net.
const PROTOCOLS: [(&str, Reader); 3] = [
    ("mechatrolink", mechatrolink::read),
    ("rapienet", rapienet::read),
    ("fma7", fma7::read),
];

impl Config {
    /// Reads and checks a config file. It needs no privilege and no interface.
    pub fn load(file: &Path) -> Result<Self, ConfigError> {
        Self::parse(file, &read_text(file)?)
    }

    /// The same for `text`. Errors name `file`, and relative paths start at its folder.
    pub fn parse(file: &Path, text: &str) -> Result<Self, ConfigError> {
        let document = Document::parse(file, text)?;
        let root = document.root();
        root.allow(&[&KEYS[..], &["flnet"]].concat())?;
        for (key, example) in [("name", "\"cell1\""), ("interface", "\"eth1\"")] {
            if !root.has(key) {
                return Err(root.missing(key, example));
            }
        }
        let config = Self::read(file, &root, read_flnet(&root)?)?;
        if config.flnet.is_none() && config.protocols.is_empty() {
            return Err(root.error(
                "flnet",
                "there is nothing to run; add [[flnet.station]] with node = 1, or another protocol",
            ));
        }
        Ok(config)
    }

    /// Reads the [`KEYS`] of `root`. A plant may leave the name and the interface open.
    fn read(
        file: &Path,
        root: &Table<'_>,
        flnet: Option<flnet::Config>,
    ) -> Result<Self, ConfigError> {
        let name = root.string("name")?.unwrap_or("plant");
        fieldring_shm::instance::check_name(name).map_err(|error| root.error("name", error))?;
        let mut config = Self {
            file: file.into(),
            name: name.into(),
            kind: root.parsed("link")?.unwrap_or(Kind::Xdp),
            link: read_link(root)?,
            poll: root
                .choice("poll", &[("busy", Poll::Busy), ("sleep", Poll::Sleep)])?
                .unwrap_or(Poll::Busy),
            cpu: root.integer("cpu", 0..=1023)?,
            metrics: read_metrics(root)?,
            state_dir: root.path("state_dir")?,
            tags: root.path("tags")?,
            access: read_access(root)?,
            flnet,
            protocols: Vec::new(),
        };
        if let Some(tags) = &config.tags {
            fieldring_shm::tags::Tags::load(tags).map_err(|error| root.error("tags", error))?;
        }
        if let Some(flnet) = &config.flnet {
            config.link.network = flnet.network;
            config.link.udp_ports = fieldring_flnet::wire::port::RING.into();
        }
        config.read_protocols(root)?;
        Ok(config)
    }

    fn read_protocols(&mut self, root: &Table<'_>) -> Result<(), ConfigError> {
        for (key, read) in PROTOCOLS {
            let Some(table) = root.table(key)? else {
                continue;
            };
            let protocol = read(&table, self.flnet.as_ref())?;
            if let Some(ether_type) = protocol.ether_type() {
                if self.kind == Kind::Udp {
                    return Err(root.error(
                        "link",
                        format_args!("\"udp\" carries FL-net only; use \"xdp\" for [{key}]"),
                    ));
                }
                if self.link.ether_types.contains(&ether_type) {
                    return Err(
                        table.error("ether_type", "is another protocol's too; give each its own")
                    );
                }
                self.link.ether_types.push(ether_type);
            }
            self.protocols.push(protocol);
        }
        Ok(())
    }

    /// The name of the instance.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The file that it came from.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// The network interface.
    pub fn interface(&self) -> &str {
        &self.link.interface
    }

    /// The FL-net stations, in order of their numbers.
    pub fn stations(&self) -> impl Iterator<Item = &fieldring_flnet::StationSettings> {
        self.flnet
            .iter()
            .flat_map(|flnet| &flnet.stations)
            .map(|station| &station.settings)
    }

    /// What it resolves to, as text and as JSON.
    pub fn describe(&self) -> (String, Value) {
        let poll = if self.poll == Poll::Busy {
            "busy"
        } else {
            "sleep"
        };
        let cpu = self
            .cpu
            .map_or("any CPU".into(), |cpu| format!("CPU {cpu}"));
        let mut text = format!(
            "{} on {}: link {}, poll {poll}, {cpu}\n",
            self.name,
            self.interface(),
            self.kind
        );
        let mut fields = Map::from_iter([
            ("name".into(), json!(self.name)),
            ("interface".into(), json!(self.interface())),
            ("link".into(), json!(self.kind)),
            ("poll".into(), json!(poll)),
            ("cpu".into(), json!(self.cpu)),
        ]);
        let flnet = self.flnet.iter().map(|flnet| ("flnet", flnet.describe()));
        for (key, (part, value)) in
            flnet.chain(self.protocols.iter().map(|p| (p.key(), p.describe())))
        {
            text += &format!("\n{part}");
            fields.insert(key.into(), value);
        }
        (text, fields.into())
    }
}

fn read_flnet(root: &Table<'_>) -> Result<Option<flnet::Config>, ConfigError> {
    root.table("flnet")?
        .map(|table| flnet::Config::read(&table))
        .transpose()
}

fn read_link(root: &Table<'_>) -> Result<fieldring_link::Settings, ConfigError> {
    let interface = root.string("interface")?.unwrap_or("-");
    let is_name = |c: char| c.is_ascii_graphic() && !matches!(c, '/' | ':');
    if !(1..16).contains(&interface.len()) || !interface.chars().all(is_name) {
        return Err(root.error(
            "interface",
            "is not the name of an interface; `ip link` lists them",
        ));
    }
    let mut link = fieldring_link::Settings::new(interface);
    link.xdp_mode = root.parsed("xdp_mode")?.unwrap_or(link.xdp_mode);
    link.zero_copy = root.parsed("zero_copy")?.unwrap_or(link.zero_copy);
    Ok(link)
}

fn read_metrics(root: &Table<'_>) -> Result<Option<SocketAddr>, ConfigError> {
    let wrong = |_| {
        root.error(
            "metrics",
            "must be an address and a port, such as \"127.0.0.1:9464\"",
        )
    };
    root.string("metrics")?
        .map(|text| {
            text.replace("localhost:", "127.0.0.1:")
                .parse()
                .map_err(wrong)
        })
        .transpose()
}

fn read_access(root: &Table<'_>) -> Result<Access, ConfigError> {
    let Some(table) = root.table("access")? else {
        return Ok(Access::default());
    };
    table.allow(&["owner", "group", "mode"])?;
    let account = |key| match table.string(key) {
        Ok(name) => Ok(name.map(String::from)),
        Err(_) => table
            .integer(key, 0..=u32::MAX)
            .map(|id| id.map(|id| id.to_string())),
    };
    let (owner, group) = (account("owner")?, account("group")?);
    let not_octal = || {
        table.error(
            "mode",
            "must be octal permissions, such as 0o660 or \"0660\"",
        )
    };
    let mode = match table.string("mode") {
        Ok(text) => text
            .map(|text| {
                u32::from_str_radix(text.trim_start_matches("0o"), 8).map_err(|_| not_octal())
            })
            .transpose()?,
        Err(_) => table.integer("mode", 0..=0o777).map_err(|_| not_octal())?,
    };
    // One at a time, so that the error has the right line.
    Access::new(owner.as_deref(), None, None).map_err(|error| table.error("owner", error))?;
    Access::new(None, group.as_deref(), None).map_err(|error| table.error("group", error))?;
    Access::new(owner.as_deref(), group.as_deref(), mode)
        .map_err(|error| table.error("mode", error))
}
