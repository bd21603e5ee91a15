//! Type 21's half on the engine thread.

use fieldring_rapienet::{Application, Event, Host, Outputs};
use fieldring_shm::host::{ClaimPoll, ClaimReceiver};
use fieldring_shm::rapienet::Writer;
use rtrb::{Consumer, Producer, RingBuffer};

use crate::{Nanos, protocol};

pub(super) enum Report {
    Protocol(Event),
    OwnerLost(usize),
}

pub(super) type Reports = Consumer<(Nanos, Report)>;

/// Where a published block's data comes from.
struct Source {
    claim: Option<Box<ClaimReceiver>>,
    zero_on_loss: bool,
}

impl Source {
    fn lose_owner(&self, outputs: Outputs<'_>) {
        *outputs.valid = false;
        if self.zero_on_loss {
            outputs.data.fill(0);
        }
    }
}

/// What the devices talk to: shared memory, claims, and a queue to the control side.
struct Surroundings {
    memory: Writer,
    sources: Vec<Source>,
    reports: Producer<(Nanos, Report)>,
}

pub(super) struct Machine {
    pub(super) host: Host,
    app: Surroundings,
    /// The blocks that a client has claimed.
    claimed: Vec<usize>,
}

impl Machine {
    pub(super) fn new(host: Host, memory: Writer, zero_on_loss: &[bool]) -> (Self, Reports) {
        // Every block can come and go between two looks at the queue.
        let (reports, consumer) = RingBuffer::new(1024 + 2 * zero_on_loss.len());
        let sources = zero_on_loss
            .iter()
            .map(|&zero_on_loss| Source {
                claim: None,
                zero_on_loss,
            })
            .collect();
        (
            Self {
                host,
                claimed: Vec::with_capacity(zero_on_loss.len()),
                app: Surroundings {
                    memory,
                    sources,
                    reports,
                },
            },
            consumer,
        )
    }

    /// Sets bytes of a published block, and returns whether it could: a claim keeps others out.
    pub(super) fn write(&mut self, block: usize, offset: usize, data: &[u8]) -> bool {
        let outputs = self
            .host
            .outputs(block)
            .filter(|_| self.app.sources[block].claim.is_none());
        outputs.is_some_and(|outputs| {
            outputs.data[offset..][..data.len()].copy_from_slice(data);
            *outputs.valid = true;
            true
        })
    }

    pub(super) fn claim(&mut self, block: usize, claim: Option<Box<ClaimReceiver>>) {
        self.app.sources[block].claim = claim;
        self.claimed.push(block);
    }

    /// Tells clients and subscribers that a block's owner is lost, however long its period.
    fn announce_loss(&mut self, now: Nanos, block: usize) {
        self.app.memory.invalidate(block);
        self.host.expedite(now, block);
    }

    /// Takes the owner's last publication, and then treats it as lost. The caller drops the
    /// claim, which takes a system call.
    pub(super) fn release(&mut self, now: Nanos, block: usize) -> Option<Box<ClaimReceiver>> {
        self.app.refresh(now, block, self.host.outputs(block)?);
        self.app.sources[block].lose_owner(self.host.outputs(block)?);
        self.announce_loss(now, block);
        self.claimed.retain(|&claimed| claimed != block);
        self.app.sources[block].claim.take()
    }
}

impl Surroundings {
    /// Brings `outputs` up to date, and returns whether their owner has just been lost.
    fn poll_claim(&mut self, now: Nanos, block: usize, outputs: Outputs<'_>) -> bool {
        let source = &mut self.sources[block];
        match source
            .claim
            .as_mut()
            .map(|claim| claim.poll(now, &mut [&mut *outputs.data]))
        {
            Some(ClaimPoll::Published(_)) => *outputs.valid = true,
            Some(ClaimPoll::Lost) => {
                source.lose_owner(outputs);
                let _ = self.reports.push((now, Report::OwnerLost(block)));
                return true;
            }
            Some(ClaimPoll::Unchanged) | None => {}
        }
        false
    }
}

impl Application for Surroundings {
    fn refresh(&mut self, now: Nanos, block: usize, outputs: Outputs<'_>) {
        self.poll_claim(now, block, outputs);
    }

    fn store(&mut self, now: Nanos, block: usize, valid: bool, data: &[u8]) {
        self.memory.store(block, now, valid, data);
    }

    fn invalidate(&mut self, block: usize) {
        self.memory.invalidate(block);
    }

    fn event(&mut self, now: Nanos, event: Event) {
        let _ = self.reports.push((now, Report::Protocol(event)));
    }
}

impl protocol::Machine for Machine {
    fn handle_frame(&mut self, now: Nanos, payload: &[u8]) {
        self.host.handle_frame(now, payload, &mut self.app);
    }

    fn poll_transmit(&mut self, now: Nanos, out: &mut [u8]) -> Option<usize> {
        self.host
            .poll_transmit(now, out.first_chunk_mut()?, &mut self.app)
    }

    fn poll_deadline(&self) -> Option<Nanos> {
        self.host.poll_deadline()
    }

    fn housekeeping(&mut self, now: Nanos) {
        // A link that is down takes no frames, and its subscriptions must still time out.
        self.host.handle_timeout(now, &mut self.app);
        self.app.memory.repair();
        for place in 0..self.claimed.len() {
            let block = self.claimed[place];
            if self
                .host
                .outputs(block)
                .is_some_and(|outputs| self.app.poll_claim(now, block, outputs))
            {
                self.announce_loss(now, block);
            }
        }
    }
}
