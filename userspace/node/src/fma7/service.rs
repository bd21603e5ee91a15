//! FMA7's half on the control threads.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fieldring_flnet::{Event as Ring, Host, NodeId, NodeSet, StationState};
use fieldring_fma7::{
    Abort, Context, Error, Event as Management, Failure, InitiateError, Reference, Services,
};
use fieldring_shm::control::{Refusal, RefusalKind, Request};
use serde::Deserialize;
use serde_json::{Value, json};

use super::config::Config;
use super::stations::Managed;
use super::tenant::{Report, Reports, Tenant};
use super::{Event, KEY, Status};
use crate::events::EventLog;
use crate::executor::Executor;
use crate::protocol::{self, arguments, failed, invalid};
use crate::{Nanos, flnet};

/// The indications of FMA7 Event that are kept.
const KEPT: usize = 1000;
/// More than the load of a full CRL takes.
const MAX_REQUESTS: usize = 32;

pub(super) struct Service {
    tcd: u16,
    allow_remote_writes: bool,
    hosted: NodeSet,
    started_at: Nanos,
    reports: Mutex<Reports>,
    indications: Mutex<VecDeque<Event>>,
    log: Arc<EventLog>,
}

/// The operations of the control socket.
#[derive(Deserialize)]
#[serde(tag = "op")]
enum Operation {
    #[serde(rename = "fma7_local")]
    Local {
        node: Option<NodeId>,
        requests: Vec<fieldring_fma7::Request>,
    },
    #[serde(rename = "fma7_reset")]
    Reset { node: Option<NodeId> },
    #[serde(rename = "fma7_events")]
    Events {
        #[serde(default)]
        after: u64,
    },
    #[serde(rename = "fma7_initiate")]
    Initiate {
        from: Option<NodeId>,
        to: NodeId,
        context: Context,
    },
    #[serde(rename = "fma7_request")]
    Request {
        connection: Reference,
        request: Box<fieldring_fma7::Request>,
    },
    #[serde(rename = "fma7_outcome")]
    Outcome {
        connection: Reference,
        request: Option<u32>,
    },
    #[serde(rename = "fma7_abort")]
    Abort { connection: Reference },
}

fn ask<R: Send + 'static>(
    engine: &dyn Executor,
    mut work: impl FnMut(&mut Tenant, &mut Host, Nanos) -> R + Send + 'static,
) -> Result<R, Refusal> {
    let result = flnet::ask(engine, move |flnet, now| {
        let (tenant, host) = flnet.tenant::<Tenant>()?;
        tenant.wake();
        Some(work(tenant, host, now))
    })?;
    result.ok_or_else(|| failed("the engine does not run FMA7"))
}

fn refusal(failure: Failure) -> Refusal {
    use RefusalKind::*;
    let is_reading = |error: InitiateError| {
        error.code == InitiateError::UNSUPPORTED
            && error.context.services.served() == Services::READING
    };
    let (kind, advice) = match failure {
        Failure::Refused(error) if is_reading(error) => (
            Failed,
            "changes need allow_remote_writes = true under [fma7] in that node's config, and a CRL entry with the service",
        ),
        Failure::Refused(_) | Failure::Aborted(Abort::CRL_ERROR) => (
            Failed,
            "`fieldring fma7 read-crl` on that node's host shows what it admits",
        ),
        Failure::Busy | Failure::Aborted(Abort::BUSY | Abort::LOADING_CRL) => (Busy, "try again"),
        Failure::Aborted(Abort::TIMEOUT) => (
            Timeout,
            "it lay idle for 60 s, or that node has no [fma7] table with the same `tcd`",
        ),
        Failure::Aborted(Abort::UNREACHABLE) => (
            NotInRing,
            "`fieldring fma7 live-list` shows who is in the ring",
        ),
        Failure::UnknownReference => (Failed, "`fieldring fma7 initiate` opens one"),
        Failure::Error(Error::NON_EXISTENT | Error::UNSUPPORTED | Error::ILLEGAL_PARAMETER) => (
            Failed,
            "that command's --help lists what a station has and takes",
        ),
        Failure::Error(Error::NO_MEMORY) => (
            Failed,
            "it is too large for a PDU or for the list; for a reading, ask on that node's own host",
        ),
        Failure::Error(Error::NO_ENTRY) => (Failed, "`read-crl` without a number lists them"),
        _ => return failed(failure),
    };
    Refusal::new(kind, format!("{failure}; {advice}"))
}

/// The name and the node of a ring's event, if it is a fault or ends one.
fn indication(event: Ring) -> Option<(&'static str, NodeId)> {
    Some(match event {
        Ring::Joined(node) => ("station_joined", node),
        Ring::Left(node) => ("out_of_ring", node),
        Ring::State(node, StationState::DuplicateNode) => ("duplicate_address", node),
        Ring::State(node, StationState::Waiting) => ("bus_silent", node),
        Ring::TokenReissued { lost_at, .. } => ("token_lost", lost_at),
        Ring::TokenDiscarded(node) => ("duplicate_token", node),
        Ring::HoldingTimeout(node) => ("holding_timeout", node),
        Ring::Overlap { node, .. } => ("area_overlap", node),
        Ring::Version1(node) => ("incompatible_station", node),
        _ => return None,
    })
}

impl Service {
    pub(super) fn new(
        config: &Config,
        hosted: NodeSet,
        reports: Reports,
        log: Arc<EventLog>,
        started_at: Nanos,
    ) -> Self {
        Self {
            tcd: config.tcd,
            allow_remote_writes: config.allow_remote_writes,
            hosted,
            started_at,
            reports: reports.into(),
            indications: Mutex::default(),
            log,
        }
    }

    fn indications(&self) -> MutexGuard<'_, VecDeque<Event>> {
        self.indications
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    fn indicate(&self, at: Nanos, instance: &str, event: &str, node: u8, text: String) {
        let mut kept = self.indications();
        let number = kept.back().map_or(0, |last| last.number) + 1;
        if kept.len() == KEPT {
            kept.pop_front();
        }
        let uptime_ns = at.saturating_sub(self.started_at);
        kept.push_back(Event {
            number,
            uptime_ns,
            instance: instance.into(),
            event: event.into(),
            node,
            text,
        });
    }

    /// The hosted station of this number, or without one the lowest.
    fn station(&self, node: Option<NodeId>) -> Result<NodeId, Refusal> {
        let found = node
            .or(self.hosted.first())
            .filter(|&node| self.hosted.contains(node));
        found.ok_or_else(|| {
            Refusal::new(
                RefusalKind::NotHosted,
                format!(
                    "that station is not hosted here; this node has {}",
                    self.hosted
                ),
            )
        })
    }

    fn local(
        &self,
        engine: &dyn Executor,
        node: Option<NodeId>,
        requests: Vec<fieldring_fma7::Request>,
    ) -> Result<Value, Refusal> {
        let node = self.station(node)?;
        if requests.len() > MAX_REQUESTS {
            return Err(invalid(format!(
                "at most {MAX_REQUESTS} requests go together"
            )));
        }
        let result = ask(
            engine,
            move |Tenant {
                      manager,
                      management,
                      ..
                  },
                  host,
                  _| {
                manager.local(node.get(), &requests, &mut Managed { host, management })
            },
        )?;
        Ok(json!(
            result.map_err(|error| refusal(Failure::Error(error)))?
        ))
    }

    fn reset(&self, engine: &dyn Executor, node: Option<NodeId>) -> Result<Value, Refusal> {
        let node = self.station(node)?;
        let now = ask(
            engine,
            move |Tenant {
                      manager,
                      management,
                      ..
                  },
                  host,
                  now| {
                manager.reset(node.get());
                Managed { host, management }.reset(node);
                now
            },
        )?;
        self.log.info(
            now,
            "fma7_reset",
            format!("station {node} was reset, and rejoins the ring"),
        );
        Ok(json!({"node": node}))
    }

    /// Without `from`, the lowest station that is in the ring calls.
    fn initiate(
        &self,
        engine: &dyn Executor,
        from: Option<NodeId>,
        to: NodeId,
        context: Context,
    ) -> Result<Value, Refusal> {
        let mut callers = from
            .map(|from| self.station(Some(from)))
            .transpose()?
            .map_or(self.hosted, |from| NodeSet::from_iter([from]));
        callers.remove(to);
        if callers.is_empty() {
            return Err(invalid(format!(
                "station {to} cannot call itself; call from another, or use the local service"
            )));
        }
        let called = ask(engine, move |tenant, host, now| {
            let from = (callers & host.members())
                .first()
                .filter(|_| host.members().contains(to));
            from.map(|from| {
                tenant
                    .manager
                    .initiate(now, (from.get(), to.get()), context)
            })
        })?;
        let apart = || {
            Refusal::new(
                RefusalKind::NotInRing,
                format!(
                    "node {to} is not in a ring with the calling station; `fieldring fma7 live-list` shows who is"
                ),
            )
        };
        Ok(json!({"connection": called.ok_or_else(apart)?.map_err(refusal)?}))
    }

    fn perform(&self, engine: &dyn Executor, operation: Operation) -> Result<Value, Refusal> {
        match operation {
            Operation::Local { node, requests } => self.local(engine, node, requests),
            Operation::Reset { node } => self.reset(engine, node),
            Operation::Events { after } => {
                protocol::Service::pump(self, engine);
                Ok(self
                    .indications()
                    .iter()
                    .filter(|event| event.number > after)
                    .map(|event| json!(event))
                    .collect())
            }
            Operation::Initiate { from, to, context } => self.initiate(engine, from, to, context),
            Operation::Request {
                connection,
                request,
            } => {
                let number = ask(engine, move |Tenant { manager, .. }, _, now| {
                    manager.request(now, connection, &request)?;
                    manager.requests_made(connection)
                })?;
                Ok(json!({"request": number.map_err(refusal)?}))
            }
            Operation::Outcome {
                connection,
                request,
            } => {
                let (latest, outcome) = ask(engine, move |Tenant { manager, .. }, _, _| {
                    (
                        manager.requests_made(connection),
                        manager.poll_outcome(connection),
                    )
                })?;
                if request
                    .zip(latest.ok())
                    .is_some_and(|(own, latest)| own != latest)
                {
                    return Err(failed(
                        "another command has used the connection meanwhile, and this one's result is lost; give each its own",
                    ));
                }
                Ok(json!(outcome.transpose().map_err(refusal)?))
            }
            Operation::Abort { connection } => {
                ask(engine, move |tenant, _, _| tenant.manager.abort(connection))?
                    .map_err(refusal)?;
                Ok(Value::Null)
            }
        }
    }
}

impl protocol::Service for Service {
    fn key(&self) -> &'static str {
        KEY
    }

    fn pump(&self, _engine: &dyn Executor) {
        let Ok(mut reports) = self.reports.try_lock() else {
            return;
        };
        while let Ok((at, report)) = reports.pop() {
            match report {
                Report::Ring(event) => {
                    if let Some((name, node)) = indication(event) {
                        self.indicate(at, "fdl", name, node.get(), event.to_string());
                    }
                }
                Report::Management(event @ Management::Aborted(connection, _)) => {
                    self.indicate(
                        at,
                        "lli",
                        "connection_aborted",
                        connection.remote,
                        event.to_string(),
                    );
                    self.log.info(at, "fma7_abort", event);
                }
                Report::Management(event) => self.log.info(at, "fma7_change", event),
            }
        }
    }

    fn status(&self, engine: &dyn Executor) -> Result<Value, Refusal> {
        let mut open = Vec::with_capacity(fieldring_fma7::Manager::MAX_CONNECTIONS);
        let (counters, connections) = ask(engine, move |tenant, _, _| {
            open.extend(tenant.manager.connections());
            (tenant.manager.counters(), std::mem::take(&mut open))
        })?;
        self.pump(engine);
        Ok(json!(Status {
            tcd: self.tcd,
            allow_remote_writes: self.allow_remote_writes,
            connections,
            counters
        }))
    }

    fn answer(&self, engine: &dyn Executor, request: &Request) -> Option<Result<Value, Refusal>> {
        match request {
            Request::Other { op, body } if op.starts_with("fma7_") => {
                Some(arguments(body).and_then(|operation| self.perform(engine, operation)))
            }
            _ => None,
        }
    }
}
