//! Type 24 (MECHATROLINK) in a node.
//!
//! On the engine thread, the `machine` runs the configured role and connects it to shared memory.
//! On the control threads, the `service` keeps its statistics, log and stored parameters, and
//! serves `requests` and `claims`.

mod claims;
mod config;
mod device;
mod machine;
mod requests;
mod service;
mod status;
mod stored;

use std::sync::Arc;

use fieldring_flnet::{NodeId, NodeSet};
use fieldring_mechatrolink::{Master, Monitor, Slaves};
use fieldring_shm::control::Refusal;
use fieldring_shm::host::Section;
use fieldring_shm::mechatrolink::{Role, host};
use serde_json::Value;

use self::config::Config;
use self::machine::{Machine, Station};
pub use self::status::{FoundSlave, Slave, Status};
use crate::config::{ConfigError, Table};
use crate::executor::Executor;
use crate::protocol::{Context, Halves, Protocol, failed};
use crate::{Error, Nanos, flnet};

const KEY: &str = "mechatrolink";

pub(crate) fn read(
    table: &Table<'_>,
    _flnet: Option<&flnet::Config>,
) -> Result<Arc<dyn Protocol>, ConfigError> {
    Ok(Arc::new(Config::read(table)?))
}

impl Protocol for Config {
    fn key(&self) -> &'static str {
        KEY
    }

    fn ether_type(&self) -> Option<u16> {
        Some(self.ether_type)
    }

    fn section(&self) -> Option<Section> {
        Some(host::SECTION)
    }

    fn describe(&self) -> (String, Value) {
        Config::describe(self)
    }

    fn build(&self, context: Context<'_>) -> Result<Halves, Error> {
        let stored = stored::Stored::open(&context, self.role == Role::Slaves)?;
        let station = match self.role {
            Role::Master => {
                let master = Master::new(&self.on_link(context.link_speed));
                Station::Master(Box::new(master.map_err(|error| self.cycle_error(error))?))
            }
            Role::Slaves => {
                let hosted = self.network.slaves.iter().filter_map(|slave| {
                    Some((
                        slave.address,
                        slave.form,
                        device::Hosted::new(slave.profile)?,
                    ))
                });
                Station::Slaves(Box::new(
                    Slaves::new(hosted, &stored.parameters())
                        .map_err(|error| stored.unusable(error))?,
                ))
            }
            _ => Station::Monitor(Box::<Monitor>::default()),
        };
        let memory = context
            .memory
            .clone()
            .ok_or_else(|| Error::Other("the region has no Type 24 section".into()))?;
        let (machine, queues) = Machine::new(
            self,
            station,
            host::Writer::new(memory, self.role)?,
            &context,
        );
        let service =
            service::Service::new(self.clone(), queues, stored, Arc::clone(context.events));
        Ok((Some(Box::new(machine)), Arc::new(service)))
    }
}

/// Runs `work` on the engine's Type 24 machine.
fn ask<R: Send + 'static>(
    engine: &dyn Executor,
    mut work: impl FnMut(&mut Machine, Nanos) -> R + Send + 'static,
) -> Result<R, Refusal> {
    let result =
        engine.ask(move |machines, now| machines.get().map(|machine| work(machine, now)))?;
    result.ok_or_else(|| failed("this node does not run Type 24"))
}

/// `slave 3`, or `slaves 3-9, 12`.
fn named(addresses: impl IntoIterator<Item = u8>) -> String {
    // FL-net's node numbers include every slave address, and print as a config writes them.
    let set: NodeSet = addresses.into_iter().filter_map(NodeId::new).collect();
    format!("slave{} {set}", if set.len() == 1 { "" } else { "s" })
}
