//! Type 21's half on the control threads.

use std::collections::hash_map::{Entry, HashMap};
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use fieldring_rapienet::frame::{Body, MAX_BODY};
use fieldring_rapienet::{Block, BlockId, Event, RequestError, ServiceError, Settings, Ticket};
use fieldring_shm::control::{Refusal, RefusalKind, Request};
use fieldring_shm::host::ClaimReceiver;
use fieldring_shm::monotonic_ns;
use fieldring_shm::rapienet::Reader;
use serde::Deserialize;
use serde_json::{Value, json};

use super::machine::{Machine, Report, Reports};
use super::{BlockStatus, KEY, Status};
use crate::Nanos;
use crate::events::EventLog;
use crate::executor::Executor;
use crate::protocol::{self, After, Client, arguments, failed, invalid};

const LONGEST_TIMEOUT_MS: u64 = 60_000;

pub(super) struct Service {
    addresses: Vec<u16>,
    blocks: Vec<Block>,
    pub(super) reader: Reader,
    /// Who has claimed which block.
    owners: Mutex<HashMap<usize, String>>,
    reports: Mutex<Reports>,
    events: Arc<EventLog>,
}

#[derive(Deserialize)]
struct Start {
    from: Option<u16>,
    to: u16,
    service: fieldring_rapienet::service::Service,
    #[serde(default, with = "hex")]
    body: Vec<u8>,
    timeout_ms: Option<u64>,
}

#[derive(Deserialize)]
struct Outcome {
    ticket: Ticket,
}

#[derive(Deserialize)]
struct Set {
    #[serde(flatten)]
    id: BlockId,
    #[serde(default)]
    offset: usize,
    #[serde(with = "hex")]
    data: Vec<u8>,
}

#[derive(Deserialize)]
struct Claim {
    #[serde(flatten)]
    id: BlockId,
    heartbeat_ms: u32,
}

fn ask<R: Send + 'static>(
    engine: &dyn Executor,
    mut work: impl FnMut(&mut Machine, Nanos) -> R + Send + 'static,
) -> Result<R, Refusal> {
    let result =
        engine.ask(move |machines, now| machines.get().map(|machine| work(machine, now)))?;
    result.ok_or_else(|| failed("the engine does not run Type 21"))
}

fn refusal(error: RequestError) -> Refusal {
    let (kind, advice) = match error {
        RequestError::NotHosted => (
            RefusalKind::NotHosted,
            "`fieldring status` lists this node's devices",
        ),
        RequestError::Broadcast | RequestError::UnknownTicket => return invalid(error),
        RequestError::Busy => (RefusalKind::Busy, "try again"),
        RequestError::Timeout => (
            RefusalKind::Timeout,
            "check the address and the cable; a write may have been carried out",
        ),
        RequestError::Refused(ServiceError::DENIED) => (
            RefusalKind::Failed,
            "set allow_remote_writes = true under [rapienet] in that device's config",
        ),
        RequestError::Refused(ServiceError::READ_ONLY) => (
            RefusalKind::Failed,
            "set writable = true for it in that device's config",
        ),
        RequestError::Refused(ServiceError::TOO_LONG) => (RefusalKind::Failed, "read it in parts"),
        RequestError::Refused(_) => (
            RefusalKind::Failed,
            "`fieldring check` on that device's config lists its objects",
        ),
        _ => return failed(error),
    };
    Refusal::new(kind, format!("{error}; {advice}"))
}

fn claimed(id: BlockId, owner: Option<&String>) -> Refusal {
    let owner = owner.map_or("a client", String::as_str);
    Refusal::new(
        RefusalKind::Claimed,
        format!("block {id} is claimed by {owner}; stop that program first"),
    )
}

impl Service {
    pub(super) fn new(
        settings: &Settings,
        reader: Reader,
        reports: Reports,
        events: Arc<EventLog>,
    ) -> Self {
        Self {
            addresses: settings
                .devices
                .iter()
                .map(|device| device.identity.address)
                .collect(),
            blocks: settings.blocks.clone(),
            reader,
            owners: Mutex::default(),
            reports: reports.into(),
            events,
        }
    }

    fn owners(&self) -> MutexGuard<'_, HashMap<usize, String>> {
        self.owners.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn published(&self, id: BlockId) -> Result<usize, Refusal> {
        let found = self
            .blocks
            .iter()
            .position(|block| block.id == id && block.role.trigger().is_some());
        found.ok_or_else(|| {
            Refusal::new(
                RefusalKind::NotHosted,
                format!(
                    "this node does not publish block {id}; `fieldring status` lists its blocks"
                ),
            )
        })
    }

    /// Without `from`, a hosted device asks itself, and any other is asked by the lowest.
    fn start(&self, engine: &dyn Executor, start: Start) -> Result<Value, Refusal> {
        let Start {
            from, to, service, ..
        } = start;
        let from = from
            .or(self.addresses.contains(&to).then_some(to))
            .unwrap_or(self.addresses[0]);
        let body = Body::try_from(&start.body[..])
            .map_err(|_| invalid(format!("a request has at most {MAX_BODY} octets; split it")))?;
        let timeout = match start.timeout_ms.unwrap_or(1000) {
            ms @ 1..=LONGEST_TIMEOUT_MS => ms * 1_000_000,
            _ => {
                return Err(invalid(format!(
                    "the timeout is from 1 to {LONGEST_TIMEOUT_MS} ms"
                )));
            }
        };
        let ticket = ask(engine, move |machine, now| {
            machine
                .host
                .request(now, (from, to), service, &body, timeout)
        })?;
        Ok(json!({"ticket": ticket.map_err(refusal)?}))
    }

    fn outcome(engine: &dyn Executor, Outcome { ticket }: Outcome) -> Result<Value, Refusal> {
        let outcome = ask(engine, move |machine, now| {
            machine.host.poll_outcome(now, ticket)
        })?;
        Ok(json!(
            outcome.transpose().map_err(refusal)?.map(hex::encode)
        ))
    }

    fn set(&self, engine: &dyn Executor, Set { id, offset, data }: Set) -> Result<Value, Refusal> {
        let block = self.published(id)?;
        let bytes = self.blocks[block].bytes;
        if offset.saturating_add(data.len()) > bytes {
            return Err(invalid(format!(
                "{} byte(s) at offset {offset} do not fit: block {id} has {bytes}",
                data.len()
            )));
        }
        match ask(engine, move |machine, _| {
            machine.write(block, offset, &data)
        })? {
            true => Ok(Value::Null),
            false => Err(claimed(id, self.owners().get(&block))),
        }
    }

    /// Holds a claim for as long as the client keeps its connection.
    fn claim(&self, client: &Client<'_>, claim: &Claim) -> Result<After, Refusal> {
        let block = self.published(claim.id)?;
        let owner = client.peer.credentials().map_err(failed)?.to_string();
        match self.owners().entry(block) {
            Entry::Occupied(first) => return Err(claimed(claim.id, Some(first.get()))),
            Entry::Vacant(free) => free.insert(owner.clone()),
        };
        let held = self.hold(client, block, claim, &owner);
        self.owners().remove(&block);
        held.map(|()| After::Close)
    }

    fn hold(
        &self,
        client: &Client<'_>,
        block: usize,
        &Claim { id, heartbeat_ms }: &Claim,
        owner: &str,
    ) -> Result<(), Refusal> {
        let bytes = self.blocks[block].bytes;
        let (receiver, memory) =
            ClaimReceiver::new(bytes, Duration::from_millis(heartbeat_ms.into()))
                .map_err(failed)?;
        let mut receiver = Some(Box::new(receiver));
        ask(client.engine, move |machine, _| {
            machine.claim(block, receiver.take())
        })?;
        self.events.info(
            monotonic_ns(),
            "claimed",
            format!("Type 21 block {id} is claimed by {owner}"),
        );
        // An owner has nothing more to say, so the connection is readable only at its end.
        if client
            .peer
            .reply_with(&json!({"bytes": bytes}), memory.as_fd())
            .is_ok()
        {
            client.shutdown.readable(client.peer.as_fd());
        }
        ask(client.engine, move |machine, now| {
            machine.release(now, block)
        })?;
        self.events.info(
            monotonic_ns(),
            "released",
            format!("Type 21 block {id} is no longer claimed; its data is marked invalid"),
        );
        Ok(())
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
        let waiting = reports.slots();
        for (at, report) in std::iter::from_fn(|| reports.pop().ok()).take(waiting) {
            match report {
                Report::Protocol(event @ Event::Heard(_)) => {
                    self.events.info(at, "block_heard", event)
                }
                Report::Protocol(event @ Event::DuplicateAddress(_)) => {
                    self.events.fault(at, "duplicate_address", event)
                }
                Report::Protocol(event) => self.events.fault(at, "block_lost", event),
                Report::OwnerLost(block) => {
                    let id = self.blocks[block].id;
                    self.events.fault(at, "owner_lost", format!("the owner of Type 21 block {id} missed its heartbeat; its data is marked invalid"));
                }
            }
        }
    }

    fn status(&self, engine: &dyn Executor) -> Result<Value, Refusal> {
        let mut states = Vec::with_capacity(self.blocks.len());
        let (now, counters, states) = ask(engine, move |machine, now| {
            states.extend(machine.host.blocks());
            (now, machine.host.counters(), std::mem::take(&mut states))
        })?;
        self.pump(engine);
        let owners = self.owners();
        let blocks = self.blocks.iter().zip(states).enumerate();
        let blocks = blocks.map(|(index, (block, state))| {
            BlockStatus::new(now, block, state, owners.get(&index).cloned())
        });
        Ok(json!(Status {
            addresses: self.addresses.clone(),
            blocks: blocks.collect(),
            counters
        }))
    }

    fn answer(&self, engine: &dyn Executor, request: &Request) -> Option<Result<Value, Refusal>> {
        let Request::Other { op, body } = request else {
            return None;
        };
        Some(match op.as_str() {
            "rapienet_request" => arguments(body).and_then(|start| self.start(engine, start)),
            "rapienet_outcome" => {
                arguments(body).and_then(|outcome| Self::outcome(engine, outcome))
            }
            "rapienet_set" => arguments(body).and_then(|set| self.set(engine, set)),
            _ => return None,
        })
    }

    fn converse(
        &self,
        client: &mut Client<'_>,
        request: &Request,
    ) -> Option<Result<After, Refusal>> {
        match request {
            Request::Other { op, body } if op == "rapienet_claim" => {
                Some(arguments(body).and_then(|claim| self.claim(client, &claim)))
            }
            _ => None,
        }
    }
}
