//! The requester (MSGPM-RQ, Table 23).

use thiserror::Error;

use super::transfer::{Receiver, Route, Sender};
use super::{MAX_MESSAGE, MIN_MESSAGE, PATIENCE_NS, route};
use crate::frame::{Body, Record, Writer};
use crate::machine::earliest;
use crate::{C1_MASTER, Refusal, SLAVE_ADDRESSES};

/// Why a transaction failed. It made no progress for two seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum MessageError {
    /// The request may or may not have arrived.
    #[error("the station does not acknowledge the message")]
    NotAcknowledged,
    /// The request arrived.
    #[error("the station took the message and sent no response")]
    NoResponse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    /// S1.
    Idle,
    /// S2.
    Sending,
    /// S3.
    Waiting,
    /// S4.
    SendingOneWay,
    /// S1, with a confirmation that has not been taken.
    Finished(Result<(), MessageError>),
}

/// Runs one transaction at a time. A request is delivered at most once.
#[derive(Debug)]
pub struct Requester {
    address: u8,
    transaction: u32,
    step: Step,
    give_up_at: u64,
    sender: Sender,
    receiver: Receiver,
}

impl Requester {
    pub(super) fn new(address: u8) -> Self {
        let (sender, receiver) = (Sender::new(false), Receiver::new(true));
        Self {
            address,
            transaction: 0,
            step: Step::Idle,
            give_up_at: 0,
            sender,
            receiver,
        }
    }

    pub(crate) fn seed(&mut self, seed: u32) {
        // Spread out, so that runs with neighbouring seeds do not share transactions.
        self.transaction = seed.wrapping_mul(0x9E37_79B9);
    }

    /// Sends a request that wants a response (MSG-UserMessage, T4).
    pub fn request(&mut self, now: u64, to: u8, message: &[u8]) -> Result<(), Refusal> {
        self.begin(now, to, message, Step::Sending)
    }

    /// Sends a request that wants none (MSG-OnewayMessage, T5).
    pub fn send(&mut self, now: u64, to: u8, message: &[u8]) -> Result<(), Refusal> {
        self.begin(now, to, message, Step::SendingOneWay)
    }

    /// Drops the transaction (MSG-AbortTransaction; T6, T8, T10).
    pub fn abort(&mut self) {
        self.sender.abort();
        self.step = Step::Idle;
    }

    /// The outcome, once: the response, which is empty for a one-way message.
    pub fn poll_outcome(&mut self) -> Option<Result<&[u8], MessageError>> {
        let Step::Finished(outcome) = self.step else {
            return None;
        };
        self.step = Step::Idle;
        Some(outcome.map(|()| self.receiver.message()))
    }

    fn begin(&mut self, now: u64, to: u8, message: &[u8], step: Step) -> Result<(), Refusal> {
        if to == self.address || !(C1_MASTER..=*SLAVE_ADDRESSES.end()).contains(&to) {
            return Err(Refusal::UnknownAddress);
        }
        if !(MIN_MESSAGE..=MAX_MESSAGE).contains(&message.len()) {
            return Err(Refusal::WrongSize);
        }
        if self.step != Step::Idle {
            return Err(Refusal::Busy);
        }
        self.transaction = self.transaction.wrapping_add(1);
        let route = Route {
            local: self.address,
            peer: to,
            transaction: self.transaction,
        };
        self.sender.message[..message.len()].copy_from_slice(message);
        self.sender
            .start(route, message.len(), step == Step::SendingOneWay);
        self.receiver.expect(route);
        (self.step, self.give_up_at) = (step, now + PATIENCE_NS);
        Ok(())
    }

    fn is_active(&self) -> bool {
        matches!(
            self.step,
            Step::Sending | Step::Waiting | Step::SendingOneWay
        )
    }

    pub(super) fn handle_record(&mut self, now: u64, record: &Record<'_>) {
        match record.body {
            Body::Ack(ack) if self.sender.handle_ack(route(record, ack.transaction), &ack) => {
                self.give_up_at = now + PATIENCE_NS;
                match (self.step, self.sender.deadline()) {
                    (Step::Sending, None) => self.step = Step::Waiting, // T7
                    (Step::SendingOneWay, None) => self.step = Step::Finished(Ok(())), // T11
                    _ => {}
                }
            }
            Body::Segment(segment) if route(record, segment.transaction) == self.receiver.route => {
                let complete = self.receiver.handle_segment(self.receiver.route, &segment);
                if matches!(self.step, Step::Sending | Step::Waiting) {
                    // A response stands in for a lost acknowledgement (T7), and its end is T9.
                    self.sender.abort();
                    self.give_up_at = now + PATIENCE_NS;
                    self.step = if complete {
                        Step::Finished(Ok(()))
                    } else {
                        Step::Waiting
                    };
                }
            }
            _ => {}
        }
    }

    pub(super) fn write(&mut self, now: u64, frame: &mut Writer<'_>) {
        if self.is_active() && now >= self.give_up_at {
            self.sender.abort();
            self.step = Step::Finished(Err(match self.step {
                Step::Waiting => MessageError::NoResponse,
                _ => MessageError::NotAcknowledged,
            }));
        }
        self.receiver.write(frame);
        self.sender.write(now, frame);
    }

    pub(super) fn deadline(&self) -> Option<u64> {
        let give_up = self.is_active().then_some(self.give_up_at);
        earliest([
            self.receiver.ack_due.then_some(0),
            self.sender.deadline(),
            give_up,
        ])
    }
}
