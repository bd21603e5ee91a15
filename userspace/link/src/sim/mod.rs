//! A switched network in virtual time. The same seed and the same calls give the same run.
//!
//! The driver lets every host work, then moves time to the earlier of the hosts' deadlines and
//! [`Network::next_event`]:
//!
//! ```
//! use fieldring_link::{Datagram, Link, sim::Network};
//!
//! let network = Network::new(7);
//! let (mut a, mut b) = (network.add_port(), network.add_port());
//! a.send_udp(|_| Some(Datagram { host: 1, port: 55000, len: 64 }));
//! a.flush();
//! while let Some(time) = network.next_event() {
//!     network.advance(time);
//! }
//! assert_eq!(b.receive(|_| {}), 1);
//! ```
//!
//! A frame occupies its sender's cable for its time on the wire, and then reaches every other
//! port. The switch itself never queues.

mod port;
mod switch;

use std::cell::RefCell;
use std::rc::Rc;

pub use port::Port;
use switch::Switch;

use crate::Frame;

/// How the network treats frames. Chances run from 0 to 1 and are drawn for each receiver.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// The speed of every cable; 100 Mbit/s by default. Zero takes no time.
    pub bits_per_second: u64,
    /// The time from the end of a frame to its arrival; 2 µs by default.
    pub delay_ns: u64,
    /// Up to this much more delay. Jitter never changes the order of frames.
    pub jitter_ns: u64,
    /// The chance that a frame is lost.
    pub loss: f64,
    /// The chance that a frame arrives twice.
    pub duplication: f64,
    /// The chance that a frame is held back, so that later ones pass it.
    pub reordering: f64,
    /// The longest that such a frame is held; 100 µs by default.
    pub reordering_ns: u64,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            bits_per_second: 100_000_000,
            delay_ns: 2_000,
            jitter_ns: 0,
            loss: 0.0,
            duplication: 0.0,
            reordering: 0.0,
            reordering_ns: 100_000,
        }
    }
}

/// A frame that has left its port, whether or not anybody received it.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Sent<'a> {
    /// The port that sent it, or [`Network::OUTSIDE`] if it was injected.
    pub port: usize,
    /// When its preamble began.
    pub start_ns: u64,
    /// When the gap after it ended.
    pub end_ns: u64,
    /// What it carries; `None` for injected bytes that no link accepts.
    pub frame: Option<Frame<'a>>,
    /// The whole Ethernet frame, without the FCS.
    pub bytes: &'a [u8],
}

/// The switch and the clock. Clones are handles to the same network.
///
/// Ports are numbered from 0 in the order they were added. Methods that take a port's number
/// panic if there is no such port.
#[derive(Clone)]
pub struct Network(Rc<RefCell<Switch>>);

impl Network {
    /// The sender's port number of injected frames.
    pub const OUTSIDE: usize = usize::MAX;

    /// A faultless network without ports, at time 0.
    pub fn new(seed: u64) -> Self {
        Self(Rc::new(RefCell::new(Switch::new(seed))))
    }

    /// Plugs in a new host. Dropping the port unplugs it and loses what it has not sent.
    pub fn add_port(&self) -> Port {
        let number = self.0.borrow_mut().add_port();
        self.reset_port(number)
    }

    /// Gives a restarted host its port again, empty. An older [`Port`] of that number goes dead.
    pub fn reset_port(&self, number: usize) -> Port {
        let life = self.0.borrow_mut().reset(number, true);
        Port::new(Rc::clone(&self.0), number, life)
    }

    /// The conditions in force.
    pub fn conditions(&self) -> Conditions {
        self.0.borrow().conditions
    }

    /// Changes the conditions for frames from now on: `network.configure(|c| c.loss = 0.01)`.
    pub fn configure(&self, change: impl FnOnce(&mut Conditions)) {
        let mut conditions = self.conditions();
        change(&mut conditions);
        self.0.borrow_mut().conditions = conditions;
    }

    /// Cuts `ports` off from all others. They still hear each other.
    pub fn partition(&self, ports: &[usize]) {
        self.0.borrow_mut().partition(ports);
    }

    /// Undoes every partition.
    pub fn heal(&self) {
        self.0.borrow_mut().heal();
    }

    /// Loses each frame for which `lose(sender, receiver, frame)` is true, in place of any
    /// earlier filter. The filter must not call the network.
    pub fn drop_when(&self, lose: impl FnMut(usize, usize, Frame<'_>) -> bool + 'static) {
        self.0.borrow_mut().filter = Some(Box::new(lose));
    }

    /// Removes the filter of [`Network::drop_when`].
    pub fn clear_filter(&self) {
        self.0.borrow_mut().filter = None;
    }

    /// Broadcasts a frame from a device outside, at once and across partitions.
    ///
    /// # Panics
    /// If the payload does not fit an Ethernet frame.
    pub fn inject(&self, frame: Frame<'_>) {
        self.inject_bytes(&port::whole_frame(frame));
    }

    /// The same for a whole Ethernet frame, which may be damaged: receivers then count a drop.
    pub fn inject_bytes(&self, bytes: &[u8]) {
        self.0.borrow_mut().inject(bytes);
    }

    /// The virtual time in nanoseconds.
    pub fn now(&self) -> u64 {
        self.0.borrow().now
    }

    /// When a frame next finishes leaving a port or arrives at one. It is later than now, unless
    /// cables take no time.
    pub fn next_event(&self) -> Option<u64> {
        self.0.borrow().next_event()
    }

    /// Moves time forward to `to`. Time never goes back.
    pub fn advance(&self, to: u64) {
        self.0.borrow_mut().advance(to);
    }

    /// Starts or stops keeping sent frames for [`Network::drain_tap`]. It starts off.
    pub fn set_tap(&self, on: bool) {
        self.0.borrow_mut().tapping = on;
    }

    /// Hands over the frames that have left since the last call, in order of their end.
    pub fn drain_tap(&self, mut each: impl FnMut(Sent<'_>)) {
        loop {
            let Some(packet) = self.0.borrow_mut().tapped.pop_front() else {
                return;
            };
            each(Sent {
                port: packet.port,
                start_ns: packet.start,
                end_ns: packet.end,
                frame: packet.frame().ok(),
                bytes: packet.bytes(),
            });
            self.0.borrow_mut().recycle(packet);
        }
    }
}
