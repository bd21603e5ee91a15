//! The responder (MSGPM-RS, Table 26).

use super::transfer::{Receiver, Sender};
use super::{MAX_MESSAGE, MIN_MESSAGE, PATIENCE_NS, route};
use crate::Refusal;
use crate::frame::{Body, Record, Writer};
use crate::machine::earliest;

/// A request that has arrived whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request<'a> {
    /// The requester's address.
    pub from: u8,
    /// The address that it was sent to.
    pub to: u8,
    /// Whether it wants no response.
    pub one_way: bool,
    /// The message, with its header.
    pub message: &'a [u8],
}

/// Serves one requester. That runs one transaction at a time, so a new one ends the last (T6, T8).
#[derive(Debug)]
pub struct Responder {
    receiver: Receiver,
    sender: Sender,
    /// A whole request waits to be taken.
    arrived: bool,
    one_way: bool,
    /// S2: the user owes a response.
    owed: bool,
    give_up_at: u64,
}

impl Responder {
    pub(crate) fn new() -> Self {
        let (receiver, sender) = (Receiver::new(false), Sender::new(true));
        Self {
            receiver,
            sender,
            arrived: false,
            one_way: false,
            owed: false,
            give_up_at: 0,
        }
    }

    /// The next request, once (MSG-OnewayMessage.ind, T4; MSG-UserMessage.ind, T5).
    pub fn poll_request(&mut self) -> Option<Request<'_>> {
        self.take().map(|(request, _)| request)
    }

    /// Answers the request that was taken last (T7).
    pub fn respond(&mut self, now: u64, message: &[u8]) -> Result<(), Refusal> {
        if !(MIN_MESSAGE..=MAX_MESSAGE).contains(&message.len()) {
            return Err(Refusal::WrongSize);
        }
        if !self.owed {
            return Err(Refusal::NotConnected);
        }
        self.sender.message[..message.len()].copy_from_slice(message);
        self.send(now, message.len());
        Ok(())
    }

    /// Drops the transaction (MSG-AbortTransaction; T6, T8).
    pub fn abort(&mut self) {
        self.sender.abort();
        (self.arrived, self.owed) = (false, false);
    }

    /// The next request, and the buffer for its response.
    pub(crate) fn take(&mut self) -> Option<(Request<'_>, &mut [u8; MAX_MESSAGE])> {
        if !std::mem::take(&mut self.arrived) {
            return None;
        }
        self.owed = !self.one_way;
        let (route, message) = (self.receiver.route, self.receiver.message());
        let request = Request {
            from: route.peer,
            to: route.local,
            one_way: self.one_way,
            message,
        };
        Some((request, &mut self.sender.message))
    }

    /// Sends the first `len` octets of that buffer, if a response is owed.
    pub(crate) fn send(&mut self, now: u64, len: usize) {
        if std::mem::take(&mut self.owed) {
            self.sender.start(self.receiver.route, len, false);
            self.give_up_at = now + PATIENCE_NS;
        }
    }

    pub(crate) fn handle_record(&mut self, now: u64, record: &Record<'_>) {
        match record.body {
            Body::Segment(segment) if !segment.response => {
                let route = route(record, segment.transaction);
                // A late copy from an earlier transaction must not run again.
                let behind = self
                    .receiver
                    .route
                    .transaction
                    .wrapping_sub(route.transaction);
                let late = route.peer == self.receiver.route.peer && (1..=64).contains(&behind);
                if route != self.receiver.route && segment.offset == 0 && !late {
                    self.abort();
                    self.receiver.expect(route);
                }
                if self.receiver.handle_segment(route, &segment) {
                    (self.arrived, self.one_way) = (true, segment.one_way);
                }
            }
            // The last acknowledgement is T9.
            Body::Ack(ack)
                if ack.response && self.sender.handle_ack(route(record, ack.transaction), &ack) =>
            {
                self.give_up_at = now + PATIENCE_NS;
            }
            _ => {}
        }
    }

    pub(crate) fn write(&mut self, now: u64, frame: &mut Writer<'_>) {
        if now >= self.give_up_at {
            self.sender.abort();
        }
        self.receiver.write(frame);
        self.sender.write(now, frame);
    }

    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        !self.receiver.ack_due && self.sender.deadline().is_none()
    }

    pub(crate) fn deadline(&self) -> Option<u64> {
        earliest([self.receiver.ack_due.then_some(0), self.sender.deadline()])
    }
}
