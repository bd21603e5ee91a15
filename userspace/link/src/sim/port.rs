//! A host's end of the simulated network.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::os::fd::BorrowedFd;
use std::rc::Rc;
use std::time::Duration;

use super::switch::{Packet, Switch};
use crate::framing::{ETHERNET_HEADER, Framer, MAX_FRAME, UDP_HEADERS};
use crate::{
    Counters, DEFAULT_NETWORK, DEFAULT_SOURCE_PORT, Datagram, Frame, Link, RECEIVE_BATCH,
    SEND_FRAMES,
};

/// A [`Link`] on a [`Network`](super::Network). It never hears its own frames.
pub struct Port {
    switch: Rc<RefCell<Switch>>,
    number: usize,
    life: u64,
    framer: Framer,
    queued: Vec<Rc<Packet>>,
    counters: Counters,
}

fn framer(port: usize, network: Ipv4Addr) -> Framer {
    let [.., high, low] = port.to_be_bytes();
    Framer::new([0x02, 0, 0, 0, high, low], network, DEFAULT_SOURCE_PORT)
}

/// The bytes that a device outside would send for `frame`.
pub(super) fn whole_frame(frame: Frame<'_>) -> Vec<u8> {
    let mut bytes = [0; MAX_FRAME];
    let len = match frame {
        Frame::Udp {
            source,
            port,
            payload,
        } => {
            bytes[UDP_HEADERS..][..payload.len()].copy_from_slice(payload);
            let datagram = Datagram {
                host: source.octets()[3],
                port,
                len: payload.len(),
            };
            framer(usize::MAX, source).finish_udp(&mut bytes, datagram)
        }
        Frame::Ethernet {
            ether_type,
            payload,
        } => {
            bytes[ETHERNET_HEADER..][..payload.len()].copy_from_slice(payload);
            framer(usize::MAX, DEFAULT_NETWORK).finish_ethernet(
                &mut bytes,
                ether_type,
                payload.len(),
            )
        }
    };
    bytes[..len.unwrap_or(0)].to_vec()
}

impl Port {
    pub(super) fn new(switch: Rc<RefCell<Switch>>, number: usize, life: u64) -> Self {
        Self {
            switch,
            number,
            life,
            framer: framer(number, DEFAULT_NETWORK),
            queued: Vec::new(),
            counters: Counters::default(),
        }
    }

    /// The port's number in its network.
    pub fn number(&self) -> usize {
        self.number
    }

    /// Whether [`Link::receive`] has something to hand over now.
    pub fn is_readable(&self) -> bool {
        self.is_alive() && self.switch.borrow().has_arrived(self.number)
    }

    fn is_alive(&self) -> bool {
        self.switch.borrow().sockets[self.number].life == self.life
    }

    /// Queues the frame that `build` makes. The inner `None` is a payload that is too long.
    fn send(
        &mut self,
        build: impl FnOnce(&Framer, &mut [u8; MAX_FRAME]) -> Option<Option<usize>>,
    ) -> bool {
        if self.unsent() >= SEND_FRAMES {
            self.counters.send_full += 1;
            return false;
        }
        let mut packet = self.switch.borrow_mut().blank();
        let blank = Rc::make_mut(&mut packet);
        match build(&self.framer, &mut blank.buffer) {
            Some(Some(len)) => {
                blank.len = len;
                self.counters.sent(len);
                self.queued.push(packet);
                true
            }
            refused => {
                self.counters.send_errors += u64::from(refused.is_some());
                self.switch.borrow_mut().recycle(packet);
                false
            }
        }
    }
}

impl Link for Port {
    fn receive(&mut self, mut sink: impl FnMut(Frame<'_>)) -> usize {
        let mut frames = 0;
        while frames < RECEIVE_BATCH && self.is_alive() {
            let Some(packet) = self.switch.borrow_mut().take_arrived(self.number) else {
                break;
            };
            match packet.frame() {
                Ok(frame) => {
                    self.counters.received(packet.len);
                    frames += 1;
                    sink(frame);
                }
                Err(refusal) => self.counters.dropped.count(refusal),
            }
            self.switch.borrow_mut().recycle(packet);
        }
        frames
    }

    fn send_udp(&mut self, build: impl FnOnce(&mut [u8]) -> Option<Datagram>) -> bool {
        self.send(|framer, frame| framer.build_udp(frame, build))
    }

    fn send_ethernet(
        &mut self,
        ether_type: u16,
        build: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> bool {
        self.send(|framer, frame| framer.build_ethernet(frame, ether_type, build))
    }

    fn flush(&mut self) {
        if !self.is_alive() {
            self.queued.clear();
        }
        let mut switch = self.switch.borrow_mut();
        for packet in self.queued.drain(..) {
            switch.transmit(self.number, packet);
        }
    }

    fn unsent(&mut self) -> usize {
        self.queued.len() + self.switch.borrow().sockets[self.number].leaving.len()
    }

    /// Returns at once: only the network's driver moves time.
    fn wait(&mut self, _wake: BorrowedFd<'_>, _timeout: Duration) {}

    fn counters(&self) -> Counters {
        self.counters
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        if self.is_alive() {
            self.switch.borrow_mut().reset(self.number, false);
        }
    }
}
