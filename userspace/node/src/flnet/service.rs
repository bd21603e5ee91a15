//! FL-net's half on the control threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fieldring_flnet::{Event, NodeId, NodeSet};
use fieldring_shm::control::{Refusal, RefusalKind, Request};
use serde::Deserialize;
use serde_json::{Value, json};

use super::application::{Flags, Queues, Report, Reports};
use super::journal::Journal;
use super::mail::Mail;
use super::outputs::Owners;
use super::stored::Stored;
use super::{CycleTimes, Status, ask, node_id};
use crate::events::EventLog;
use crate::executor::Executor;
use crate::protocol::{self, After, Client, arguments};

/// The longest cycle that the percentiles tell apart from a longer one.
const LONGEST_CYCLE: u64 = 600_000_000_000;

pub(crate) struct Service {
    pub(super) stations: NodeSet,
    pub(super) owners: Owners,
    pub(super) events: Arc<EventLog>,
    inbox: Mutex<Inbox>,
    /// Held while a batch of reports is logged, to keep the lines in order.
    reports: Mutex<Reports>,
    stored: Option<Mutex<Stored>>,
    flags: Arc<Flags>,
}

/// What has come from the engine. Whichever thread needs the latest empties the queues.
pub(super) struct Inbox {
    queues: Queues,
    cycles: hdrhistogram::Histogram<u64>,
    pub(super) mail: Mail,
}

#[derive(Deserialize)]
struct Stations {
    nodes: Vec<u8>,
}

impl Service {
    pub(super) fn new(
        stations: NodeSet,
        queues: Queues,
        reports: Reports,
        stored: Option<Stored>,
        events: Arc<EventLog>,
    ) -> Self {
        let cycles =
            hdrhistogram::Histogram::new_with_max(LONGEST_CYCLE, 3).expect("the bounds are valid");
        Self {
            stations,
            owners: Owners::default(),
            events,
            flags: Arc::clone(&queues.flags),
            inbox: Mutex::new(Inbox {
                queues,
                cycles,
                mail: Mail::default(),
            }),
            reports: Mutex::new(reports),
            stored: stored.map(Mutex::new),
        }
    }

    pub(super) fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn hosted(&self, number: u8) -> Result<NodeId, Refusal> {
        let message = || {
            format!(
                "station {number} is not hosted here; this node has {}",
                self.stations
            )
        };
        Some(node_id(number)?)
            .filter(|&node| self.stations.contains(node))
            .ok_or_else(|| Refusal::new(RefusalKind::NotHosted, message()))
    }

    /// Takes the cycle times and the messages from the engine.
    pub(super) fn drain(&self, engine: &dyn Executor) {
        let responses = {
            let Inbox {
                queues,
                cycles,
                mail,
            } = &mut *self.inbox();
            if let Ok(chunk) = queues.cycles.read_chunk(queues.cycles.slots()) {
                chunk
                    .into_iter()
                    .for_each(|time| cycles.saturating_record(time));
            }
            mail.drain(queues, self.stations)
        };
        for (route, response) in responses {
            // If this fails, the node that asked times out.
            let _ = ask(engine, move |flnet, _| flnet.host.answer(route, &response));
        }
    }

    fn log_reports(&self) {
        // Another thread is at it, perhaps stuck in a full pipe.
        let Ok(mut reports) = self.reports.try_lock() else {
            return;
        };
        let mut journal = Journal::new(&self.events);
        for _ in 0..reports.slots() {
            let Ok((at, report)) = reports.pop() else {
                break;
            };
            if let Report::Ring(Event::AreasChanged(node, _)) = report {
                self.owners.evict(node);
            }
            journal.add(at, &report);
        }
    }

    fn save(&self, engine: &dyn Executor) {
        let Some(stored) = self
            .stored
            .as_ref()
            .filter(|_| self.flags.configured.swap(false, Relaxed))
        else {
            return;
        };
        let mut stored = stored.lock().unwrap_or_else(PoisonError::into_inner);
        let mut copy = vec![None; 256];
        let Ok((now, set)) = ask(engine, move |flnet, now| {
            copy.copy_from_slice(&flnet.app.configured);
            (now, std::mem::take(&mut copy))
        }) else {
            return;
        };
        if let Err(error) = stored.save(&set) {
            let text = format!(
                "cannot write {}: {error}; the new parameters hold until a restart",
                stored.path.display()
            );
            self.events.fault(now, "state_not_saved", text);
        }
    }

    fn switch(
        &self,
        engine: &dyn Executor,
        Stations { nodes }: Stations,
        on: bool,
    ) -> Result<(), Refusal> {
        let nodes: NodeSet = nodes
            .into_iter()
            .map(|number| self.hosted(number))
            .collect::<Result<_, _>>()?;
        ask(engine, move |flnet, now| {
            for node in nodes.iter() {
                match on {
                    true => flnet.host.start(now, node, &mut flnet.app),
                    false => flnet.host.stop(now, node, &mut flnet.app),
                }
            }
        })
    }
}

impl protocol::Service for Service {
    fn key(&self) -> &'static str {
        "flnet"
    }

    fn pump(&self, engine: &dyn Executor) {
        self.drain(engine);
        self.save(engine);
        self.log_reports();
    }

    fn status(&self, engine: &dyn Executor) -> Result<Value, Refusal> {
        let mut empty = Status::with_room(self.stations.len());
        let mut status = ask(engine, move |flnet, now| {
            empty.fill(flnet, now);
            std::mem::take(&mut empty)
        })?;
        self.drain(engine);
        self.log_reports();
        for station in &mut status.stations {
            station.owner = self.owners.of(station.status.node);
        }
        let inbox = self.inbox();
        status.cycle_ns = CycleTimes::of(&inbox.cycles);
        status.totals.messages_unheard = inbox.mail.unheard;
        drop(inbox);
        Ok(json!(status))
    }

    fn histograms(&self, engine: &dyn Executor) -> Option<Value> {
        self.drain(engine);
        Some(json!({"cycle_ns": protocol::recorded(&self.inbox().cycles)}))
    }

    fn answer(&self, engine: &dyn Executor, request: &Request) -> Option<Result<Value, Refusal>> {
        let done = match request {
            Request::Write(request) => self.write(engine, &request.writes),
            Request::Answer(answer) => self.answer_vendor(engine, answer),
            Request::Other { op, body } => match op.as_str() {
                "stop_stations" => {
                    arguments(body).and_then(|stations| self.switch(engine, stations, false))
                }
                "start_stations" => {
                    arguments(body).and_then(|stations| self.switch(engine, stations, true))
                }
                "lose_token" => ask(engine, |flnet, _| flnet.host.lose_token()),
                _ => return None,
            },
            _ => return None,
        };
        Some(done.map(|()| Value::Null))
    }

    fn converse(
        &self,
        client: &mut Client<'_>,
        request: &Request,
    ) -> Option<Result<After, Refusal>> {
        Some(match request {
            Request::Claim(request) => self.claim(client, request),
            Request::Send(request) => self.send(client, request),
            Request::Listen(request) => self.listen(client, request.station),
            _ => return None,
        })
    }
}
