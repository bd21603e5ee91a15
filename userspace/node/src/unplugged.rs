//! The link that an engine has while its real one has no carrier.
//!
//! The protocols' timers keep running, and their frames go nowhere. Queued in the real link,
//! they would all be sent, long out of date, when the carrier returned.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use fieldring_link::{Counters, Datagram, ETHERNET_PAYLOAD, Frame, Link};
use nix::poll::{PollFd, PollFlags, ppoll};

/// Holds the real link's last counters.
pub(crate) struct Unplugged(pub(crate) Counters);

impl Link for Unplugged {
    fn receive(&mut self, _sink: impl FnMut(Frame<'_>)) -> usize {
        0
    }

    fn send_udp(&mut self, build: impl FnOnce(&mut [u8]) -> Option<Datagram>) -> bool {
        build(&mut [0; ETHERNET_PAYLOAD]).is_some()
    }

    fn send_ethernet(
        &mut self,
        _ether_type: u16,
        build: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> bool {
        build(&mut [0; ETHERNET_PAYLOAD]).is_some()
    }

    fn flush(&mut self) {}

    fn unsent(&mut self) -> usize {
        0
    }

    fn wait(&mut self, wake: BorrowedFd<'_>, timeout: Duration) {
        let _ = ppoll(
            &mut [PollFd::new(wake, PollFlags::POLLIN)],
            Some(timeout.into()),
            None,
        );
    }

    fn counters(&self) -> Counters {
        self.0
    }
}
