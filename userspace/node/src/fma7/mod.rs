//! FMA7 in a node: the management of its FL-net stations.
//!
//! On the engine thread, the `tenant` carries FMA7 in FL-net's transparent messages, and `stations`
//! maps its objects to theirs. On the control threads, the `service` serves clients.

mod config;
mod service;
mod stations;
mod tenant;

use std::sync::Arc;

use fieldring_fma7::{Connection, Counters, Manager, Services};
use fieldring_shm::host::Section;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use config::{describe_entry, read_crl};

use crate::config::{ConfigError, Table};
use crate::protocol::{Context, Halves, Protocol};
use crate::{Error, flnet};
use config::Config;

const KEY: &str = "fma7";

/// The transaction code of FMA7's transparent messages, unless the config gives another.
pub const DEFAULT_TCD: u16 = 59007;

/// FMA7's part of `status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The transaction code of its messages.
    pub tcd: u16,
    /// Whether other nodes may set values and load the CRL.
    pub allow_remote_writes: bool,
    /// The connections that are open.
    pub connections: Vec<Connection>,
    /// Counts since the node started.
    #[serde(flatten)]
    pub counters: Counters,
}

/// An indication of FMA7 Event: a fault of the ring or of a management connection.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Event {
    /// Counts from 1 since the node started.
    pub number: u64,
    /// When it happened, in nanoseconds since the node started.
    pub uptime_ns: u64,
    /// Where it comes from: `fdl`, the ring, or `lli`, a connection.
    pub instance: String,
    /// What sort it is, such as `out_of_ring`.
    pub event: String,
    /// The node that it is about.
    pub node: u8,
    /// A sentence for people.
    pub text: String,
}

pub(crate) fn read(
    table: &Table<'_>,
    flnet: Option<&flnet::Config>,
) -> Result<Arc<dyn Protocol>, ConfigError> {
    Ok(Arc::new(Config::read(table, flnet)?))
}

impl Protocol for Config {
    fn key(&self) -> &'static str {
        KEY
    }

    fn ether_type(&self) -> Option<u16> {
        None
    }

    fn section(&self) -> Option<Section> {
        None
    }

    fn describe(&self) -> (String, Value) {
        let (lines, crl): (Vec<_>, Vec<_>) =
            self.crl.entries().iter().map(describe_entry).collect();
        let writes = if self.allow_remote_writes {
            "allowed"
        } else {
            "refused"
        };
        (
            format!(
                "FMA7: transaction code {}, remote writes {writes}\n  {}\n",
                self.tcd,
                lines.join("\n  ")
            ),
            json!({"tcd": self.tcd, "allow_remote_writes": self.allow_remote_writes, "crl": crl}),
        )
    }

    fn build(&self, context: Context<'_>) -> Result<Halves, Error> {
        let flnet = context
            .flnet
            .ok_or_else(|| Error::Other("FMA7 needs FL-net".into()))?;
        let hosted = flnet.host.hosted();
        let numbers: Vec<u8> = hosted.iter().map(u8::from).collect();
        let manager = Manager::new(
            &numbers,
            self.crl.clone(),
            permitted(self.allow_remote_writes),
            context.seed,
        );
        let (tenant, reports) = tenant::Tenant::new(self, manager);
        flnet.set_tenant(Box::new(tenant));
        Ok((
            None,
            Arc::new(service::Service::new(
                self,
                hosted,
                reports,
                Arc::clone(context.events),
                context.now,
            )),
        ))
    }
}

fn permitted(allow_remote_writes: bool) -> Services {
    if allow_remote_writes {
        Services::ALL
    } else {
        Services::READING
    }
}
