//! FL-net in a node.
//!
//! On the engine thread, the `Machine` runs the stations and its `application` connects them to
//! shared memory and to the queues. On the control threads, the `service` empties those queues
//! and serves clients.

mod application;
mod command_server;
mod config;
mod describe;
mod journal;
mod machine;
mod mail;
mod outputs;
mod service;
mod sources;
mod status;
mod stored;

use std::sync::Arc;

use fieldring_flnet::{Host, NodeId, Settings};
use fieldring_shm::control::{Refusal, RefusalKind};
use fieldring_shm::host::CmWriter;

pub(crate) use application::{TENANT_TICKET, Tenant, TenantOrder};
pub(crate) use command_server::start as start_command_server;
pub(crate) use config::Config;
pub(crate) use machine::Machine;
pub(crate) use service::Service;
pub use status::{CycleTimes, Station, Status, Totals};

use crate::config::Poll;
use crate::executor::Executor;
use crate::protocol::{Context, invalid};
use crate::{Error, Nanos};

/// With `poll = "sleep"`, the rest after each lap of a ring that has only this node's stations.
const REST_WHEN_ALONE: Nanos = 1_000_000;

pub(crate) fn build(
    config: &Config,
    poll: Poll,
    cm: CmWriter,
    context: &Context<'_>,
) -> Result<(Machine, Arc<Service>), Error> {
    let mut stations: Vec<_> = config
        .stations
        .iter()
        .map(|station| station.settings.clone())
        .collect();
    let stored = stored::Stored::open(context, &mut stations)?;
    let mut settings = Settings::default();
    settings.seed = context.seed;
    settings.allow_remote_writes = config.allow_remote_writes;
    settings.mode = config.mode;
    settings.link_speed = context.link_speed;
    settings.rest_when_alone = if poll == Poll::Sleep {
        REST_WHEN_ALONE
    } else {
        0
    };
    let host = Host::new(context.now, settings, &stations)
        .map_err(|error| Error::Other(error.to_string()))?;
    let (application, queues, reports) = application::Application::new(config, cm);
    let service = Service::new(
        host.hosted(),
        queues,
        reports,
        stored,
        Arc::clone(context.events),
    );
    Ok((
        Machine::new(context.now, host, application),
        Arc::new(service),
    ))
}

/// Runs `work` on the engine's FL-net machine.
pub(crate) fn ask<R: Send + 'static>(
    engine: &dyn Executor,
    mut work: impl FnMut(&mut Machine, Nanos) -> R + Send + 'static,
) -> Result<R, Refusal> {
    let result =
        engine.ask(move |machines, now| machines.flnet.as_mut().map(|flnet| work(flnet, now)))?;
    result.ok_or_else(|| Refusal::new(RefusalKind::Unsupported, "this node does not run FL-net"))
}

fn node_id(number: u8) -> Result<NodeId, Refusal> {
    NodeId::new(number).ok_or_else(|| invalid(format!("there is no node {number}: use 1 to 254")))
}

fn index(node: NodeId) -> usize {
    node.get().into()
}
