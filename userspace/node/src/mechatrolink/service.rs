//! Type 24's half on the control threads.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fieldring_mechatrolink::{Event, Mode, SlaveConfig};
use fieldring_shm::control::{Refusal, RefusalKind, Request};
use fieldring_shm::mechatrolink::{ClaimRequest, Role};
use rtrb::Consumer;
use serde_json::{Value, json};

use super::claims::Owners;
use super::config::Config;
use super::machine::{Queues, Report, Sample, Station};
use super::stored::{Store, Stored};
use super::{KEY, ask, named, status};
use crate::Nanos;
use crate::events::EventLog;
use crate::executor::Executor;
use crate::flnet::CycleTimes;
use crate::protocol::{self, After, Client, arguments};

/// Neither an exchange nor a late start outlasts a cycle by much without a stall.
const LONGEST_TIME: u64 = 60_000_000_000;

pub(super) struct Service {
    pub(super) config: Config,
    pub(super) events: Arc<EventLog>,
    pub(super) owners: Owners,
    /// By address: held while a request waits for that slave. The master's own guards its
    /// requester, and address 0 the roll call.
    turns: Vec<Mutex<()>>,
    times: Mutex<Times>,
    reports: Mutex<Consumer<(Nanos, Report)>>,
    stored: Mutex<(Consumer<Store>, Stored)>,
}

struct Times {
    samples: Consumer<Sample>,
    exchange: hdrhistogram::Histogram<u64>,
    start_jitter: hdrhistogram::Histogram<u64>,
    missed_cycles: u64,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What is in a queue now.
fn drain<T>(queue: &mut Consumer<T>) -> impl Iterator<Item = T> {
    queue.read_chunk(queue.slots()).into_iter().flatten()
}

impl Service {
    pub(super) fn new(
        config: Config,
        Queues {
            samples,
            reports,
            stores,
        }: Queues,
        stored: Stored,
        events: Arc<EventLog>,
    ) -> Self {
        let histogram = || {
            hdrhistogram::Histogram::new_with_max(LONGEST_TIME, 3).expect("the bounds are valid")
        };
        Self {
            config,
            events,
            owners: Owners::new(),
            turns: (0..256).map(|_| Mutex::new(())).collect(),
            times: Mutex::new(Times {
                samples,
                exchange: histogram(),
                start_jitter: histogram(),
                missed_cycles: 0,
            }),
            reports: Mutex::new(reports),
            stored: Mutex::new((stores, stored)),
        }
    }

    pub(super) fn turn(&self, address: u8) -> MutexGuard<'_, ()> {
        lock(&self.turns[usize::from(address)])
    }

    pub(super) fn configured(&self, address: u8) -> Result<&SlaveConfig, Refusal> {
        self.config.slave(address).ok_or_else(|| {
            let all = named(self.config.network.slaves.iter().map(|slave| slave.address));
            Refusal::new(
                RefusalKind::NotHosted,
                format!("slave {address} is not in this node's config, which has {all}"),
            )
        })
    }

    fn times(&self) -> MutexGuard<'_, Times> {
        let mut times = lock(&self.times);
        let Times {
            samples,
            exchange,
            start_jitter,
            missed_cycles,
        } = &mut *times;
        for sample in drain(samples) {
            *missed_cycles += sample.missed_cycles;
            start_jitter.saturating_record(sample.start_jitter);
            sample
                .exchange
                .into_iter()
                .for_each(|time| exchange.saturating_record(time));
        }
        times
    }

    /// Writes one line for all the slaves that the same thing happened to.
    fn log_reports(&self) {
        // Another thread is at it, perhaps stuck in a full pipe.
        let Ok(mut reports) = self.reports.try_lock() else {
            return;
        };
        let mut lines: Vec<(Nanos, Report, Vec<u8>)> = Vec::new();
        // By address, the first line that its next report may join without overtaking its last.
        let mut earliest = [0; 256];
        for (at, mut report) in drain(&mut reports) {
            let address = match &mut report {
                Report::Event(Event::State(address, _) | Event::Fault(address, _))
                | Report::OwnerLost(address) => std::mem::take(address),
                _ => 0,
            };
            let first = &mut earliest[usize::from(address)];
            let index = (*first..lines.len())
                .find(|&index| lines[index].1 == report)
                .unwrap_or_else(|| {
                    lines.push((at, report, Vec::new()));
                    lines.len() - 1
                });
            lines[index].2.push(address);
            *first = index + 1;
        }
        for (at, report, addresses) in lines {
            let slaves = named(addresses);
            match report {
                Report::Event(Event::State(_, state)) => {
                    self.events
                        .info(at, "slave_state", format!("{slaves}: {state}"))
                }
                Report::Event(Event::Fault(_, fault)) => {
                    self.events
                        .fault(at, "slave_fault", format!("{slaves}: {fault}"))
                }
                Report::Event(_) => {}
                Report::OwnerLost(_) => self.events.fault(
                    at,
                    "owner_lost",
                    format!("{slaves}: the owner has missed its heartbeat"),
                ),
                Report::Message(function, len) => {
                    self.events.info(
                        at,
                        "message",
                        format!("the other master sent {len} bytes with function {function:#04x}"),
                    );
                }
            }
        }
    }

    /// Writes the parameters that wait, and only then lets their slaves confirm them.
    fn save(&self, engine: &dyn Executor) {
        let (queue, stored) = &mut *lock(&self.stored);
        let stores: Vec<Store> = drain(queue).collect();
        if stores.is_empty() {
            return;
        }
        let (slaves, outcome) = (
            named(stores.iter().map(|store| store.address)),
            stored.save(&stores),
        );
        let saved = outcome.is_ok();
        let Ok(now) = ask(engine, move |machine, now| {
            if let Station::Slaves(slaves) = &mut machine.station {
                stores
                    .iter()
                    .for_each(|store| slaves.confirm_store(store.address, saved));
            }
            now
        }) else {
            return;
        };
        match (&stored.path, outcome) {
            (None, _) => self.events.info(
                now,
                "state_not_saved",
                format!(
                    "{slaves}: stored parameters last until a restart; set state_dir to keep them"
                ),
            ),
            (Some(path), Err(error)) => {
                self.events.fault(
                    now,
                    "state_not_saved",
                    format!(
                        "cannot write {}: {error}; {slaves} refused the write",
                        path.display()
                    ),
                );
            }
            (Some(_), Ok(())) => {}
        }
    }
}

impl protocol::Service for Service {
    fn key(&self) -> &'static str {
        KEY
    }

    fn pump(&self, engine: &dyn Executor) {
        drop(self.times());
        self.save(engine);
        self.log_reports();
    }

    fn status(&self, engine: &dyn Executor) -> Result<Value, Refusal> {
        let mut rows = status::rows();
        let (mut status, rows) = ask(engine, move |machine, now| {
            (machine.status(now, &mut rows), std::mem::take(&mut rows))
        })?;
        self.log_reports();
        status.slaves = rows
            .into_iter()
            .map(|row| row.describe(|address| self.owners.of(address)))
            .collect();
        let network = &self.config.network;
        let sets_cycle = self.config.role == Role::Master && network.mode == Mode::Cyclic;
        status.cycle_us = sets_cycle.then_some(network.cycle_ns as f64 / 1000.0);
        let times = self.times();
        (status.exchange_ns, status.start_jitter_ns) = (
            CycleTimes::of(&times.exchange),
            CycleTimes::of(&times.start_jitter),
        );
        Ok(json!(status))
    }

    fn histograms(&self, _engine: &dyn Executor) -> Option<Value> {
        let times = self.times();
        (self.config.role == Role::Master).then(|| {
            json!({
                "exchange_ns": protocol::recorded(&times.exchange),
                "start_jitter_ns": protocol::recorded(&times.start_jitter),
                "missed_cycles": times.missed_cycles,
            })
        })
    }

    fn answer(&self, engine: &dyn Executor, request: &Request) -> Option<Result<Value, Refusal>> {
        let Request::Other { op, body } = request else {
            return None;
        };
        let done = match op.as_str() {
            "mechatrolink_connect" => {
                arguments(body).and_then(|slaves| self.switch(engine, slaves, true))
            }
            "mechatrolink_disconnect" => {
                arguments(body).and_then(|slaves| self.switch(engine, slaves, false))
            }
            "mechatrolink_outputs" => {
                arguments(body).and_then(|outputs| self.set_outputs(engine, outputs))
            }
            _ => return None,
        };
        Some(done.map(|()| Value::Null))
    }

    fn converse(
        &self,
        client: &mut Client<'_>,
        request: &Request,
    ) -> Option<Result<After, Refusal>> {
        let Request::Other { op, body } = request else {
            return None;
        };
        let result = match op.as_str() {
            ClaimRequest::OP => {
                return Some(arguments(body).and_then(|claim| self.claim(client, claim)));
            }
            "mechatrolink_scan" => self.scan(client),
            "mechatrolink_command" => {
                arguments(body).and_then(|command| self.command(client, command))
            }
            "mechatrolink_message" => {
                arguments(body).and_then(|message| self.message(client, message))
            }
            _ => return None,
        };
        Some(result.map(|result| client.reply(&result)))
    }
}
