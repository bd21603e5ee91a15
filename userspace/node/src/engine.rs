//! The engine: one thread that moves frames between a link and the protocol machines.
//!
//! In steady state it does not allocate, lock, log, or make a system call but the link's.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use fieldring_link::{Carrier, Counters, Frame, Link};
use fieldring_shm::host::{Heartbeat, Region, Section};
use fieldring_shm::monotonic_ns;

use crate::capture::Tap;
use crate::config::Poll;
use crate::events::EventLog;
use crate::executor::Inbox;
use crate::keeper::Exchange;
use crate::protocol::{Context, Machine, Service};
use crate::unplugged::Unplugged;
use crate::{Config, Error, Nanos, flnet};

/// The period of the heartbeat and of the checks on claims.
const HOUSEKEEPING: Nanos = 5_000_000;
/// How much longer an engine with only FL-net may sleep. Wake-ups are most of what an idle node
/// costs, and some hundreds of nodes may share a machine.
const DOZE: Nanos = 45_000_000;
/// A backlog is read before acting on any of it, but only so far: a flood must not starve the
/// timers.
const RECEIVE_BATCHES: usize = 4;
/// A batch of this size may have left more behind.
const FULL_BATCH: usize = 64;
/// The most frames that one protocol sends in a step.
const SEND_BURST: usize = 128;
/// With this many of their frames waiting in the link, the other protocols wait too. One that
/// has more to send than the cable carries would otherwise leave no room for FL-net.
const BACKLOG: usize = 32;
/// How long an engine sleeps while the link drains.
const DRAIN_PAUSE: Nanos = 20_000;

/// Everything of an engine that control threads can reach.
pub(crate) struct Machines {
    pub(crate) flnet: Option<flnet::Machine>,
    /// The protocols with an EtherType of their own.
    others: Vec<(u16, Box<dyn Machine>)>,
    pub(crate) tap: Tap,
    /// The share of received frames that is dropped on purpose.
    pub(crate) loss: f64,
    pub(crate) link: Counters,
    pub(crate) carrier: Carrier,
    pub(crate) is_stopping: bool,
    random: fastrand::Rng,
}

impl Machines {
    /// The machine of type `M`, if that protocol is configured.
    pub(crate) fn get<M: Machine>(&mut self) -> Option<&mut M> {
        self.others
            .iter_mut()
            .find_map(|(_, machine)| (&mut **machine as &mut dyn Any).downcast_mut())
    }

    /// Whether jobs must wait: a station's data may not change between two of its fragments.
    pub(crate) fn is_sending(&self) -> bool {
        self.flnet.as_ref().is_some_and(flnet::Machine::is_sending)
    }

    #[inline]
    fn handle_frame(&mut self, now: Nanos, frame: Frame<'_>) {
        if self.loss > 0.0 && self.random.f64() < self.loss {
            return;
        }
        self.tap.received(now, frame);
        match frame {
            Frame::Udp { port, payload, .. } => {
                if let Some(flnet) = &mut self.flnet {
                    flnet.handle_frame(now, port, payload);
                }
            }
            Frame::Ethernet {
                ether_type,
                payload,
            } => {
                if let Some((_, machine)) =
                    self.others.iter_mut().find(|other| other.0 == ether_type)
                {
                    machine.handle_frame(now, payload);
                }
            }
            _ => {}
        }
    }
}

/// What an engine is made from, besides its config.
pub(crate) struct Parts<'a> {
    pub(crate) mac: fieldring_link::Mac,
    pub(crate) link_speed: Option<u64>,
    pub(crate) region: Region,
    pub(crate) events: &'a Arc<EventLog>,
    pub(crate) now: Nanos,
    pub(crate) seed: u64,
}

/// The sections that a config needs in the region, in the order that [`Engine::new`] expects.
pub(crate) fn sections(config: &Config) -> Vec<Section> {
    config
        .protocols
        .iter()
        .filter_map(|protocol| protocol.section())
        .collect()
}

pub(crate) struct Engine {
    pub(crate) machines: Machines,
    heartbeat: Heartbeat,
    housekeeping_at: Nanos,
    /// Frames that the link has not sent yet.
    unsent: usize,
    /// The frames of other protocols that were queued after FL-net's last.
    behind_flnet: usize,
}

impl Engine {
    /// Makes an engine, and the services through which control threads use its protocols.
    pub(crate) fn new(
        config: &Config,
        parts: Parts<'_>,
    ) -> Result<(Self, Vec<Arc<dyn Service>>), Error> {
        let Parts {
            mac,
            link_speed,
            region,
            events,
            now,
            seed,
        } = parts;
        let mut random = fastrand::Rng::with_seed(seed);
        let mut context = |memory| Context {
            now,
            seed: random.u64(..),
            name: &config.name,
            mac,
            link_speed,
            state_dir: config.state_dir.as_deref(),
            events,
            memory,
            flnet: None,
        };
        let mut services: Vec<Arc<dyn Service>> = Vec::new();
        let mut flnet = None;
        if let Some(settings) = &config.flnet {
            let (machine, service) =
                flnet::build(settings, config.poll, region.cm, &context(None))?;
            flnet = Some(machine);
            services.push(service);
        }
        let (mut others, mut memories) = (Vec::new(), region.sections.into_iter());
        for protocol in &config.protocols {
            let memory = protocol.section().and_then(|_| memories.next());
            let (machine, service) = protocol.build(Context {
                flnet: flnet.as_mut(),
                ..context(memory)
            })?;
            others.extend(protocol.ether_type().zip(machine));
            services.push(service);
        }
        let machines = Machines {
            flnet,
            others,
            tap: Tap::new(config.link.network),
            loss: 0.0,
            link: Counters::default(),
            carrier: Carrier::Up,
            is_stopping: false,
            random,
        };
        let mut engine = Self {
            machines,
            heartbeat: region.heartbeat,
            housekeeping_at: now,
            unsent: 0,
            behind_flnet: 0,
        };
        engine.heartbeat.beat(now);
        Ok((engine, services))
    }

    /// Receives, acts on timers, and sends at most one FL-net turn, with one kick of the link.
    /// Returns whether any frame moved.
    #[inline]
    pub(crate) fn step(&mut self, link: &mut impl Link, clock: impl Fn() -> Nanos) -> bool {
        // Timers are judged by a time from before the receive. If this thread stalls, what
        // arrived meanwhile is then seen before anything is taken for lost.
        let mut now = clock();
        if now >= self.housekeeping_at {
            self.housekeeping(now, link.counters());
        }
        let machines = &mut self.machines;
        let (mut received, mut looked_at) = (0, now);
        for _ in 0..RECEIVE_BATCHES {
            looked_at = now;
            let batch = link.receive(|frame| machines.handle_frame(now, frame));
            received += batch;
            if batch == 0 {
                break;
            }
            now = clock();
            // The rest of a Type 24 cycle may have come meanwhile, and then one kick answers all.
            if batch < FULL_BATCH && machines.others.is_empty() {
                break;
            }
        }
        if let Some(flnet) = &mut machines.flnet {
            flnet.handle_timeout(looked_at);
        }
        let mut sent = 0;
        for (ether_type, machine) in &mut machines.others {
            let is_due = machine
                .poll_deadline()
                .is_some_and(|deadline| deadline <= now);
            if is_due && self.unsent.min(self.behind_flnet) < BACKLOG {
                sent += burst(|| {
                    link.send_ethernet(*ether_type, |out| {
                        let len = machine.poll_transmit(now, out)?;
                        machines.tap.sent_ethernet(now, *ether_type, &out[..len]);
                        Some(len)
                    })
                });
            }
        }
        self.behind_flnet += sent;
        if let Some(flnet) = machines.flnet.as_mut().filter(|flnet| flnet.is_due(now)) {
            let own = burst(|| {
                link.send_udp(|out| {
                    let datagram = flnet.poll_transmit(now, out)?;
                    machines.tap.sent_udp(now, datagram, out);
                    Some(datagram)
                })
            });
            if own > 0 {
                (sent, self.behind_flnet) = (sent + own, 0);
            }
        }
        if sent + self.unsent > 0 {
            link.flush();
            self.unsent = link.unsent();
            if let Some(flnet) = &mut machines.flnet {
                flnet.handle_flushed(now, &clock, self.unsent.saturating_sub(self.behind_flnet));
            }
        }
        received + sent > 0
    }

    #[cold]
    fn housekeeping(&mut self, now: Nanos, counters: Counters) {
        self.housekeeping_at = now + HOUSEKEEPING;
        self.heartbeat.beat(now);
        let machines = &mut self.machines;
        machines.link = counters;
        if let Some(flnet) = &mut machines.flnet {
            flnet.housekeeping(now, &machines.link);
        }
        for (_, machine) in &mut machines.others {
            machine.housekeeping(now);
        }
    }

    /// When there is next something to do if no frame arrives or leaves.
    pub(crate) fn deadline(&self) -> Nanos {
        self.deadline_before(self.housekeeping_at)
    }

    fn deadline_before(&self, latest: Nanos) -> Nanos {
        let flnet = self
            .machines
            .flnet
            .as_ref()
            .and_then(flnet::Machine::poll_deadline);
        let others = self
            .machines
            .others
            .iter()
            .filter_map(|(_, machine)| machine.poll_deadline());
        others.chain(flnet).fold(latest, Nanos::min)
    }

    /// Runs on the real clock until a job sets [`Machines::is_stopping`].
    pub(crate) fn run<L: Link>(
        mut self,
        link: L,
        mut inbox: Inbox,
        mut links: Exchange<L>,
        poll: Poll,
    ) {
        let mut link = Some(link);
        while !self.machines.is_stopping {
            match self.machines.carrier {
                // Closing a link takes system calls, which are the keeper's to make.
                Carrier::Gone => _ = link.take().map(|old| links.give.push(old)),
                _ => link = link.or_else(|| links.take.pop().ok()),
            }
            match &mut link {
                Some(link) if self.machines.carrier == Carrier::Up => {
                    self.run_to_job(link, &mut inbox, poll)
                }
                _ => self.run_to_job(&mut Unplugged(self.machines.link), &mut inbox, Poll::Sleep),
            }
        }
    }

    /// Steps until it has run a job, which is the only thing that changes the carrier.
    fn run_to_job(&mut self, link: &mut impl Link, inbox: &mut Inbox, poll: Poll) {
        loop {
            let moved = self.step(link, monotonic_ns);
            if inbox.has_job() && !self.machines.is_sending() {
                self.machines.link = link.counters();
                return inbox.run(&mut self.machines, monotonic_ns());
            }
            if poll == Poll::Sleep && !moved {
                let doze = if self.machines.others.is_empty() {
                    DOZE
                } else {
                    0
                };
                let deadline = self.deadline_before(self.housekeeping_at + doze);
                let time = deadline.saturating_sub(monotonic_ns());
                let time = if self.unsent > 0 { DRAIN_PAUSE } else { time };
                link.wait(inbox.bell(), Duration::from_nanos(time));
            }
        }
    }
}

/// Calls `send` until it has nothing more, and counts the frames.
#[inline]
fn burst(mut send: impl FnMut() -> bool) -> usize {
    (0..SEND_BURST).take_while(|_| send()).count()
}
