//! Type 24's half on the engine thread.

use fieldring_mechatrolink::frame::MAX_PAYLOAD;
use fieldring_mechatrolink::message::memory::Failure;
use fieldring_mechatrolink::message::{Header, Messages};
use fieldring_mechatrolink::pdu::{Pdu, code};
use fieldring_mechatrolink::{
    self as type24, Event, Master, Monitor, Profile, Roster, SLAVE_ADDRESSES, Slaves, State,
};
use fieldring_shm::mechatrolink::host::{Slot, Writer};
use rtrb::{Consumer, Producer, RingBuffer};

use super::claims::Claims;
use super::config::Config;
use super::device::Hosted;
use super::stored::Store;
use crate::Nanos;
use crate::protocol::{self, Context};

/// A quarter of a second of the shortest cycles.
const SAMPLES: usize = 16_384;
const REPORTS: usize = 4096;
/// Shared memory is brought up to date this often when there are no cycles to do it.
const IDLE_UPDATE: Nanos = 4_000_000;

pub(super) enum Station {
    Master(Box<Master>),
    Slaves(Box<Slaves<Hosted>>),
    Monitor(Box<Monitor>),
}

/// What the engine tells the control threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Report {
    Event(Event),
    /// The owner of this slave has missed its heartbeat.
    OwnerLost(u8),
    /// The other master has sent a message with this function code and length.
    Message(u8, usize),
}

/// One cycle of a master, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    pub(super) start_jitter: u64,
    pub(super) exchange: Option<u64>,
    /// The places in the schedule that passed unused before it.
    pub(super) missed_cycles: u64,
}

/// The control threads' ends.
pub(super) struct Queues {
    pub(super) samples: Consumer<Sample>,
    pub(super) reports: Consumer<(Nanos, Report)>,
    pub(super) stores: Consumer<Store>,
}

pub(super) struct Reporter {
    queue: Producer<(Nanos, Report)>,
    pub(super) lost: u64,
}

impl Reporter {
    pub(super) fn push(&mut self, now: Nanos, report: Report) {
        self.lost += u64::from(self.queue.push((now, report)).is_err());
    }
}

pub(super) struct Machine {
    pub(super) station: Station,
    pub(super) claims: Claims,
    pub(super) reporter: Reporter,
    samples: Producer<Sample>,
    stores: Producer<Store>,
    memory: Writer,
    /// When to update shared memory: a step later, so that the responses have left by then.
    update_at: Option<Nanos>,
    updated_at: Nanos,
    /// The hosted slave that gets its command last in a cycle, and its count of them.
    last_slave: (u8, u64),
    /// Whether a cycle has begun that shared memory does not show yet.
    in_cycle: bool,
    /// Rounds of housekeeping that found a frame due since the link last asked for one.
    unasked: u8,
}

impl Station {
    #[inline]
    pub(super) fn machine(&mut self) -> &mut dyn type24::Machine {
        match self {
            Self::Master(master) => &mut **master,
            Self::Slaves(slaves) => &mut **slaves,
            Self::Monitor(monitor) => &mut **monitor,
        }
    }

    pub(super) fn master(&mut self) -> Option<&mut Master> {
        match self {
            Self::Master(master) => Some(master),
            _ => None,
        }
    }

    pub(super) fn messages(&mut self) -> Option<&mut Messages> {
        match self {
            Self::Master(master) => Some(master.messages()),
            Self::Slaves(_) => None,
            Self::Monitor(monitor) => Some(monitor.messages()),
        }
    }

    pub(super) fn roster(&mut self) -> Option<&mut Roster> {
        match self {
            Self::Master(master) => Some(master.roster()),
            Self::Slaves(_) => None,
            Self::Monitor(monitor) => Some(monitor.roster()),
        }
    }

    /// The network clock, while there are cycles.
    pub(super) fn network_time(&self, now: Nanos) -> Option<Nanos> {
        match self {
            Self::Master(master) => master.network_time(now),
            Self::Slaves(slaves) => slaves.network_time(now),
            Self::Monitor(monitor) => monitor.network_time(now),
        }
    }

    fn store(&self, now: Nanos, memory: &mut Writer) {
        fn slot<'a>(
            address: u8,
            state: State,
            profile: Profile,
            command: &'a Pdu,
            response: &'a Pdu,
        ) -> Slot<'a> {
            let (legacy, command, response) = (
                response.form().is_legacy(),
                command.octets(),
                response.octets(),
            );
            Slot {
                address,
                valid: false,
                state: state as u8,
                profile: profile.0,
                legacy,
                updates: 0,
                faults: 0,
                command,
                response,
            }
        }
        match self {
            Self::Master(master) => {
                let slots = master.slaves().map(|slave| Slot {
                    valid: slave.ready
                        && carries_data([&slave.command, &slave.response], slave.standing.code()),
                    updates: slave.responses,
                    faults: slave.faults,
                    ..slot(
                        slave.config.address,
                        slave.state,
                        slave.config.profile,
                        &slave.command,
                        &slave.response,
                    )
                });
                memory.store(now, slots);
            }
            Self::Slaves(slaves) => {
                let slots = slaves.slaves().map(|slave| Slot {
                    valid: slave.accepted,
                    updates: slave.commands,
                    faults: slave.faults,
                    ..slot(
                        slave.address,
                        slave.state,
                        slave.profile,
                        &slave.device_command,
                        &slave.response,
                    )
                });
                memory.store(now, slots);
            }
            Self::Monitor(monitor) => {
                let slots = SLAVE_ADDRESSES.filter_map(|address| {
                    let seen = monitor.observer().slave(address);
                    let (command, response) = (seen.command.as_ref()?, seen.response.as_ref()?);
                    Some(Slot {
                        valid: seen.state.is_connected()
                            && carries_data([command, response], code::FIRST_OF_PROFILE),
                        updates: seen.responses,
                        ..slot(address, seen.state, Profile(0), command, response)
                    })
                });
                memory.store(now, slots);
            }
        }
    }
}

/// Whether PDUs are the profile's or the `expected` ones. The body of a common command that came
/// between must not pass for inputs or outputs.
#[inline]
fn carries_data(pdus: [&Pdu; 2], expected: u8) -> bool {
    pdus.iter()
        .all(|pdu| pdu.code() >= code::FIRST_OF_PROFILE || pdu.code() == expected)
}

impl Machine {
    pub(super) fn new(
        config: &Config,
        mut station: Station,
        memory: Writer,
        context: &Context<'_>,
    ) -> (Self, Queues) {
        let ((samples, samples_out), (queue, reports)) =
            (crate::queue::resident(SAMPLES), RingBuffer::new(REPORTS));
        // A slave has one write under way at a time.
        let (stores, stores_out) = RingBuffer::new(SLAVE_ADDRESSES.len());
        station.machine().start(context.now, context.seed as u32);
        let mut machine = Self {
            station,
            claims: Claims::new(config.holds),
            reporter: Reporter { queue, lost: 0 },
            samples,
            stores,
            memory,
            update_at: None,
            updated_at: 0,
            last_slave: (
                config
                    .network
                    .slaves
                    .last()
                    .map_or(0, |slave| slave.address),
                0,
            ),
            in_cycle: false,
            unasked: 0,
        };
        machine.update_memory(context.now);
        (
            machine,
            Queues {
                samples: samples_out,
                reports,
                stores: stores_out,
            },
        )
    }

    fn update_memory(&mut self, now: Nanos) {
        self.station.store(now, &mut self.memory);
        (self.update_at, self.updated_at) = (None, now);
    }

    fn end_cycle(&mut self, now: Nanos) {
        self.update_memory(now);
        self.memory.cycle(now);
    }

    /// Notes the end of an exchange, if the last frame was one.
    #[inline]
    fn follow_cycle(&mut self, now: Nanos) {
        let is_over = match &mut self.station {
            Station::Master(master) => {
                let reports = std::iter::from_fn(|| master.poll_cycle());
                let samples = reports.map(|cycle| Sample {
                    start_jitter: cycle.start_jitter_ns,
                    exchange: cycle.exchange_ns,
                    missed_cycles: cycle.missed_cycles,
                });
                // A full queue costs only percentiles.
                samples.map(|sample| self.samples.push(sample)).count() > 0
            }
            Station::Slaves(slaves) => {
                let (address, seen) = &mut self.last_slave;
                let commands = slaves.slave(*address).map_or(0, |slave| slave.commands);
                let is_complete = std::mem::replace(seen, commands) != commands;
                let began = slaves.poll_sync().is_some();
                // If that slave gets no command, the next cycle's start has to do.
                let is_over = is_complete || (began && self.in_cycle);
                self.in_cycle = !is_complete && (began || self.in_cycle);
                is_over
            }
            Station::Monitor(monitor) => {
                // It cannot know which response is the last, so it looks late in the cycle.
                if let Some(sync) = monitor.poll_sync() {
                    self.update_at.get_or_insert(now + sync.cycle_ns * 3 / 4);
                }
                false
            }
        };
        if is_over {
            self.update_at = Some(now + 1);
        }
    }

    fn forward(&mut self, now: Nanos) {
        while let Some(event) = self.station.machine().poll_event() {
            self.reporter.push(now, Report::Event(event));
        }
        if let Station::Slaves(slaves) = &mut self.station {
            while let Some((address, parameters)) = slaves.poll_store() {
                let _ = self.stores.push(Store::new(address, parameters));
            }
        }
        // A node has no service of its own for the other master.
        if let Some(responder) = self
            .station
            .messages()
            .map(|messages| &mut messages.responder)
            && let Some(request) = responder.poll_request()
            && let Some((header, data)) = Header::parse(request.message)
        {
            self.reporter
                .push(now, Report::Message(header.function, request.message.len()));
            let refusal = header.refusal(data.first().copied().unwrap_or(0), Failure::Unsupported);
            let _ = responder.respond(now, &refusal);
        }
    }
}

impl protocol::Machine for Machine {
    fn handle_frame(&mut self, now: Nanos, payload: &[u8]) {
        if matches!(self.station, Station::Slaves(_)) {
            self.claims.poll(now, &mut self.station, &mut self.reporter);
        }
        self.station.machine().handle_frame(now, payload);
        self.follow_cycle(now);
    }

    fn poll_transmit(&mut self, now: Nanos, out: &mut [u8]) -> Option<usize> {
        self.unasked = 0;
        if self.update_at.is_some_and(|at| now >= at) {
            self.end_cycle(now);
        }
        if self
            .station
            .master()
            .is_some_and(|master| master.cycle_due(now))
        {
            self.claims.poll(now, &mut self.station, &mut self.reporter);
        }
        let len = self.station.machine().poll_transmit(now, out);
        if matches!(self.station, Station::Master(_)) {
            self.follow_cycle(now);
        }
        len
    }

    #[inline]
    fn poll_deadline(&self) -> Option<Nanos> {
        use type24::Machine as _;
        let deadline = match &self.station {
            Station::Master(master) => master.poll_deadline(),
            Station::Slaves(slaves) => slaves.poll_deadline(),
            Station::Monitor(monitor) => monitor.poll_deadline(),
        };
        match (deadline, self.update_at) {
            (Some(deadline), Some(update)) => Some(deadline.min(update)),
            (deadline, update) => deadline.or(update),
        }
    }

    fn housekeeping(&mut self, now: Nanos) {
        // A link that is down takes no frames. The timers must still run, or slaves would look alive.
        let is_due = self.poll_deadline().is_some_and(|deadline| deadline <= now);
        self.unasked = if is_due {
            self.unasked.saturating_add(1)
        } else {
            0
        };
        if self.unasked > 2 {
            while self.poll_transmit(now, &mut [0; MAX_PAYLOAD]).is_some() {}
            self.unasked = 2;
        }
        self.claims.poll(now, &mut self.station, &mut self.reporter);
        self.forward(now);
        if self.update_at.is_none() && now >= self.updated_at + IDLE_UPDATE {
            // Without cycles, clients that wait for one are paced from here.
            if self.station.network_time(now).is_some() {
                self.update_memory(now)
            } else {
                self.end_cycle(now)
            }
        }
    }
}
