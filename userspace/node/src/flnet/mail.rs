//! Messages for clients: sending them, listening for them, and answering vendor requests.

use std::collections::HashMap;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use fieldring_flnet::wire::{BLOCK, tcd};
use fieldring_flnet::{Message, NodeId, NodeSet, ResultCode, Route, SendError, StationState};
use fieldring_shm::control::{
    self, Answer, BROADCAST, Refusal, RefusalKind, Response, SendRequest,
};

use super::application::{INCOMING, Outcome, Queues};
use super::{Machine, Service, ask, index, node_id};
use crate::executor::Executor;
use crate::protocol::{After, Client, invalid};

/// A listener this far behind makes senders get "buffer full". Its queue has room beyond that
/// for what the engine has already accepted.
const BEHIND: usize = 256;
const LISTENER_QUEUE: usize = BEHIND + 2 * INCOMING;
/// Shorter than a client of ours waits, so that it gets a failure and never a late answer.
const ANSWER_TIME: Duration = Duration::from_secs(2);
/// The engine ends every message by itself. This is for a ring that all but stands still.
const SEND_TIME: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(1);

struct Listener {
    stations: NodeSet,
    queue: Sender<control::Message>,
    lost: u64,
}

#[derive(Default)]
pub(super) struct Mail {
    last_id: u64,
    listeners: HashMap<u64, Listener>,
    /// Vendor requests that a listener has yet to answer.
    open: HashMap<u64, (Route, Message, Instant)>,
    /// The messages that somebody waits for.
    outcomes: HashMap<u64, Option<Outcome>>,
    pub(super) unheard: u64,
}

impl Mail {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Hands out what the engine has queued. Returns the responses that must go back to it.
    pub(super) fn drain(&mut self, queues: &mut Queues, hosted: NodeSet) -> Vec<(Route, Message)> {
        while let Ok((ticket, outcome)) = queues.outcomes.pop() {
            if let Some(slot) = self.outcomes.get_mut(&ticket) {
                *slot = Some(outcome);
            }
        }
        let mut responses = Vec::new();
        for _ in 0..queues.incoming.slots() {
            let Ok((route, message)) = queues.incoming.pop() else {
                break;
            };
            let id = self.next_id();
            let is_heard = self.offer(id, route, &message);
            self.unheard += u64::from(!is_heard);
            if route.to.is_some() && tcd::is_request(message.tcd) {
                match is_heard {
                    true => _ = self.open.insert(id, (route, message, Instant::now())),
                    false => {
                        responses.push((route, message.response(ResultCode::UNIMPLEMENTED, &[])))
                    }
                }
            }
        }
        let expired = self
            .open
            .extract_if(|_, (_, _, since)| since.elapsed() > ANSWER_TIME);
        responses.extend(
            expired.map(|(_, (route, request, _))| {
                (route, request.response(ResultCode::FAILURE, &[]))
            }),
        );

        let (mut listened, mut ready) = (NodeSet::default(), NodeSet::default());
        for listener in self.listeners.values() {
            listened = listened | listener.stations;
            if listener.queue.len() < BEHIND {
                ready = ready | listener.stations;
            }
        }
        for node in hosted.iter() {
            queues.flags.congested[index(node)].store((listened - ready).contains(node), Relaxed);
        }
        responses
    }

    fn offer(&mut self, id: u64, route: Route, message: &Message) -> bool {
        let to = route.to.map_or(BROADCAST, NodeId::get);
        let mut copy =
            control::Message::new(id, route.from.get(), to, message.tcd, message.data.to_vec());
        let mut is_heard = false;
        for listener in self.listeners.values_mut() {
            let mut stations = listener.stations;
            stations.remove(route.from);
            if route
                .to
                .map_or(stations.is_empty(), |to| !stations.contains(to))
            {
                continue;
            }
            copy.lost = listener.lost;
            match listener.queue.try_send(copy.clone()) {
                Ok(()) => (listener.lost, is_heard) = (0, true),
                Err(_) => listener.lost += 1,
            }
        }
        is_heard
    }

    pub(super) fn take_outcome(&mut self, ticket: u64) -> Option<Outcome> {
        self.outcomes.get(&ticket)?.as_ref()?;
        self.outcomes.remove(&ticket)?
    }
}

impl Machine {
    /// Without `from`, the lowest station that is in the ring and is not the receiver sends.
    fn send(
        &mut self,
        from: Option<NodeId>,
        to: Option<NodeId>,
        message: &Message,
        ticket: u64,
    ) -> Result<NodeId, SendError> {
        let is_in_ring = |node| {
            self.host
                .station(node)
                .is_some_and(|station| station.state == StationState::InRing)
        };
        let mut candidates = self.host.hosted().iter().filter(|&node| is_in_ring(node));
        let first = candidates.next();
        let other = if first == to {
            candidates.next().or(first)
        } else {
            first
        };
        let from = from.or(other).ok_or(SendError::NotInRing)?;
        self.host.send(from, to, message, ticket).map(|()| from)
    }
}

fn refusal(to: u8, error: SendError) -> Refusal {
    let (kind, advice) = match error {
        SendError::NotInRing | SendError::SenderLeft => {
            (RefusalKind::NotInRing, "`fieldring status` shows its state")
        }
        SendError::NoSuchNode | SendError::ReceiverLeft => (
            RefusalKind::NotInRing,
            "`fieldring status` lists the members",
        ),
        SendError::Invalid => (
            RefusalKind::Invalid,
            "only transparent, vendor and clear-log messages can be broadcast",
        ),
        SendError::QueueFull | SendError::BufferFull => (RefusalKind::Busy, "try again"),
        SendError::NoAck | SendError::NoResponse => {
            (RefusalKind::Timeout, "it may have been delivered")
        }
        _ => (RefusalKind::Failed, "it was not delivered"),
    };
    Refusal::new(
        kind,
        format!("the message to node {to} failed: {error}; {advice}"),
    )
}

impl Service {
    /// Queues a message at the engine. Returns its sender and the ticket of its outcome.
    pub(crate) fn submit(
        &self,
        engine: &dyn Executor,
        from: Option<NodeId>,
        to: Option<NodeId>,
        message: Message,
    ) -> Result<Result<(NodeId, u64), SendError>, Refusal> {
        let ticket = {
            let mail = &mut self.inbox().mail;
            let ticket = mail.next_id();
            mail.outcomes.insert(ticket, None);
            ticket
        };
        let sent = ask(engine, move |flnet, _| {
            flnet.send(from, to, &message, ticket)
        });
        if !matches!(sent, Ok(Ok(_))) {
            self.inbox().mail.outcomes.remove(&ticket);
        }
        Ok(sent?.map(|from| (from, ticket)))
    }

    /// The outcome of a message, once.
    pub(crate) fn outcome(&self, engine: &dyn Executor, ticket: u64) -> Option<Outcome> {
        self.drain(engine);
        self.inbox().mail.take_outcome(ticket)
    }

    pub(super) fn send(
        &self,
        client: &Client<'_>,
        request: &SendRequest,
    ) -> Result<After, Refusal> {
        let from = request.from.map(|from| self.hosted(from)).transpose()?;
        let to = (request.to != BROADCAST)
            .then(|| node_id(request.to))
            .transpose()?;
        let too_long = || {
            invalid(format!(
                "a message carries at most {BLOCK} octets of data; split it"
            ))
        };
        let mut message = Message::new(request.tcd, &request.data).ok_or_else(too_long)?;
        (message.address, message.size) = (request.address, request.size);
        let (from, ticket) = self
            .submit(client.engine, from, to, message)?
            .map_err(|error| refusal(request.to, error))?;
        let began = Instant::now();
        let outcome = loop {
            if let Some(outcome) = self.outcome(client.engine, ticket) {
                break outcome;
            }
            if began.elapsed() > SEND_TIME || !client.pause(POLL) {
                self.inbox().mail.outcomes.remove(&ticket);
                ask(client.engine, move |flnet, _| {
                    flnet.host.cancel(from, ticket)
                })?;
                break Err(SendError::NoResponse);
            }
        };
        Ok(client.reply(
            &match outcome.map_err(|error| refusal(request.to, error))? {
                Some(response) => Response::new(
                    request.to,
                    response.tcd,
                    response.result.0,
                    response.data.to_vec(),
                ),
                None => Response::new(request.to, request.tcd, 0, Vec::new()),
            },
        ))
    }

    /// Starts keeping the messages for `stations`, until [`unsubscribe`](Self::unsubscribe).
    pub(crate) fn subscribe(
        &self,
        stations: NodeSet,
    ) -> (u64, crossbeam_channel::Receiver<control::Message>) {
        let (queue, messages) = crossbeam_channel::bounded(LISTENER_QUEUE);
        let mail = &mut self.inbox().mail;
        let id = mail.next_id();
        mail.listeners.insert(
            id,
            Listener {
                stations,
                queue,
                lost: 0,
            },
        );
        (id, messages)
    }

    fn unsubscribe(&self, id: u64) {
        self.inbox().mail.listeners.remove(&id);
    }

    pub(super) fn listen(
        &self,
        client: &Client<'_>,
        station: Option<u8>,
    ) -> Result<After, Refusal> {
        let station = station.map(|number| self.hosted(number)).transpose()?;
        let (id, messages) =
            self.subscribe(station.map_or(self.stations, |node| NodeSet::from_iter([node])));
        let mut is_open = client.reply(&()) == After::KeepOpen;
        while is_open && client.pause(POLL) {
            self.drain(client.engine);
            is_open = messages
                .try_iter()
                .all(|message| client.reply(&message) == After::KeepOpen);
        }
        self.unsubscribe(id);
        Ok(After::Close)
    }

    pub(super) fn answer_vendor(
        &self,
        engine: &dyn Executor,
        answer: &Answer,
    ) -> Result<(), Refusal> {
        if answer.data.len() > BLOCK {
            return Err(invalid(format!(
                "an answer carries at most {BLOCK} octets of data"
            )));
        }
        let late = || {
            invalid(format!(
                "message {} is no open vendor request; answer each once, within 2 s",
                answer.id
            ))
        };
        let (route, request, _) = self.inbox().mail.open.remove(&answer.id).ok_or_else(late)?;
        let response = request.response(ResultCode(answer.result), &answer.data);
        ask(engine, move |flnet, _| flnet.host.answer(route, &response))?
            .map_err(|error| refusal(route.from.get(), error))
    }
}
