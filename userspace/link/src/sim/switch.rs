//! The state of the simulated network: who is sending what, and what is on its way to whom.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::rc::Rc;

use super::{Conditions, Network};
use crate::Frame;
use crate::framing::{self, MAX_FRAME, Refusal};

/// Preamble, FCS and the gap between frames, in octets.
const WIRE_OVERHEAD: u64 = 8 + 4 + 12;
/// A host that reads nothing loses what comes after this many frames, like a real one.
const INBOX_FRAMES: usize = 4096;

type Filter = Box<dyn FnMut(usize, usize, Frame<'_>) -> bool>;

/// One frame, shared by all its receivers.
#[derive(Clone)]
pub(super) struct Packet {
    pub(super) buffer: [u8; MAX_FRAME],
    pub(super) len: usize,
    pub(super) port: usize,
    pub(super) start: u64,
    pub(super) end: u64,
}

impl Packet {
    pub(super) fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len]
    }

    pub(super) fn frame(&self) -> Result<Frame<'_>, Refusal> {
        // Only an injected frame can have a wrong checksum.
        let parsed = match self.port {
            Network::OUTSIDE => framing::parse(self.bytes()),
            _ => framing::parse_unverified(self.bytes()),
        };
        parsed.map(|parsed| parsed.frame)
    }
}

#[derive(Default)]
pub(super) struct Socket {
    /// Counts resets, so that what an earlier host left behind can be told apart.
    pub(super) life: u64,
    plugged: bool,
    island: u64,
    /// Frames on their way out, oldest first.
    pub(super) leaving: VecDeque<Rc<Packet>>,
    /// Frames on their way in or waiting, by time of arrival.
    inbox: VecDeque<(u64, Rc<Packet>)>,
    last_arrival: u64,
}

pub(super) struct Switch {
    pub(super) now: u64,
    pub(super) conditions: Conditions,
    pub(super) filter: Option<Filter>,
    pub(super) tapping: bool,
    pub(super) tapped: VecDeque<Rc<Packet>>,
    pub(super) sockets: Vec<Socket>,
    /// When each busy port finishes its oldest frame.
    departures: BinaryHeap<Reverse<(u64, usize)>>,
    islands: u64,
    spare: Vec<Rc<Packet>>,
    random: fastrand::Rng,
}

impl Switch {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            now: 0,
            conditions: Conditions::default(),
            filter: None,
            tapping: false,
            tapped: VecDeque::new(),
            sockets: Vec::new(),
            departures: BinaryHeap::new(),
            islands: 0,
            spare: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub(super) fn add_port(&mut self) -> usize {
        self.sockets.push(Socket::default());
        self.sockets.len() - 1
    }

    /// Empties a port and returns its new life.
    pub(super) fn reset(&mut self, port: usize, plugged: bool) -> u64 {
        self.departures
            .retain(|Reverse((_, sender))| *sender != port);
        let socket = &mut self.sockets[port];
        socket.leaving.clear();
        socket.inbox.clear();
        socket.plugged = plugged;
        socket.life += 1;
        socket.life
    }

    pub(super) fn partition(&mut self, ports: &[usize]) {
        self.islands += 1;
        for &port in ports {
            self.sockets[port].island = self.islands;
        }
    }

    pub(super) fn heal(&mut self) {
        for socket in &mut self.sockets {
            socket.island = 0;
        }
    }

    /// A packet that nobody else holds.
    pub(super) fn blank(&mut self) -> Rc<Packet> {
        self.spare.pop().unwrap_or_else(|| {
            Rc::new(Packet {
                buffer: [0; MAX_FRAME],
                len: 0,
                port: 0,
                start: 0,
                end: 0,
            })
        })
    }

    pub(super) fn recycle(&mut self, packet: Rc<Packet>) {
        if Rc::strong_count(&packet) == 1 {
            self.spare.push(packet);
        }
    }

    /// Puts a packet on its port's cable, behind those that are still leaving.
    pub(super) fn transmit(&mut self, port: usize, mut packet: Rc<Packet>) {
        let leaving = &mut self.sockets[port].leaving;
        let bits = (packet.len as u64 + WIRE_OVERHEAD) * 8;
        let duration = (bits * 1_000_000_000).checked_div(self.conditions.bits_per_second);
        let timed = Rc::make_mut(&mut packet);
        timed.port = port;
        timed.start = leaving.back().map_or(self.now, |ahead| ahead.end);
        timed.end = timed.start + duration.unwrap_or(0);
        if leaving.is_empty() {
            self.departures.push(Reverse((timed.end, port)));
        }
        leaving.push_back(packet);
    }

    pub(super) fn inject(&mut self, bytes: &[u8]) {
        let mut packet = self.blank();
        let injected = Rc::make_mut(&mut packet);
        injected.len = bytes.len().min(MAX_FRAME);
        injected.buffer[..injected.len].copy_from_slice(&bytes[..injected.len]);
        (injected.port, injected.start, injected.end) = (Network::OUTSIDE, self.now, self.now);
        self.broadcast(packet);
    }

    pub(super) fn has_arrived(&self, port: usize) -> bool {
        self.sockets[port]
            .inbox
            .front()
            .is_some_and(|(at, _)| *at <= self.now)
    }

    pub(super) fn take_arrived(&mut self, port: usize) -> Option<Rc<Packet>> {
        let arrived = self.sockets[port]
            .inbox
            .pop_front_if(|(at, _)| *at <= self.now);
        arrived.map(|(_, packet)| packet)
    }

    pub(super) fn next_event(&self) -> Option<u64> {
        let arrivals = self.sockets.iter().filter_map(|Socket { inbox, .. }| {
            let ahead = inbox.get(inbox.partition_point(|(at, _)| *at <= self.now));
            ahead.map(|(at, _)| *at)
        });
        arrivals
            .chain(self.departures.peek().map(|Reverse((at, _))| *at))
            .min()
    }

    pub(super) fn advance(&mut self, to: u64) {
        self.now = self.now.max(to);
        while let Some(&Reverse((at, port))) = self.departures.peek()
            && at <= self.now
        {
            self.departures.pop();
            let leaving = &mut self.sockets[port].leaving;
            let packet = leaving.pop_front();
            self.departures
                .extend(leaving.front().map(|next| Reverse((next.end, port))));
            if let Some(packet) = packet {
                self.broadcast(packet);
            }
        }
    }

    fn broadcast(&mut self, packet: Rc<Packet>) {
        let Self {
            conditions,
            random,
            filter,
            sockets,
            ..
        } = self;
        let island = sockets.get(packet.port).map(|sender| sender.island);
        let mut filter = filter
            .as_mut()
            .and_then(|lose| Some((lose, packet.frame().ok()?)));
        for (port, socket) in sockets.iter_mut().enumerate() {
            if port == packet.port
                || !socket.plugged
                || island.is_some_and(|island| island != socket.island)
                || filter
                    .as_mut()
                    .is_some_and(|(lose, frame)| lose(packet.port, port, *frame))
                || happens(random, conditions.loss)
            {
                continue;
            }
            socket.deliver(&packet, conditions, random);
            if happens(random, conditions.duplication) {
                socket.deliver(&packet, conditions, random);
            }
        }
        if self.tapping {
            self.tapped.push_back(packet);
        } else {
            self.recycle(packet);
        }
    }
}

impl Socket {
    fn deliver(
        &mut self,
        packet: &Rc<Packet>,
        conditions: &Conditions,
        random: &mut fastrand::Rng,
    ) {
        if self.inbox.len() >= INBOX_FRAMES {
            return;
        }
        let mut at = packet.end.saturating_add(conditions.delay_ns);
        if conditions.jitter_ns > 0 {
            at = at.saturating_add(random.u64(..=conditions.jitter_ns));
        }
        at = at.max(self.last_arrival);
        if happens(random, conditions.reordering) {
            at = at.saturating_add(random.u64(..=conditions.reordering_ns));
        } else {
            self.last_arrival = at;
        }
        let place = self.inbox.iter().rposition(|(other, _)| *other <= at);
        self.inbox.insert(
            place.map_or(0, |before| before + 1),
            (at, Rc::clone(packet)),
        );
    }
}

fn happens(random: &mut fastrand::Rng, chance: f64) -> bool {
    chance > 0.0 && random.f64() < chance
}
