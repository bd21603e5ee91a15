//! The timers of stations that are joining, in a tournament tree: the next one is always at the
//! root, and setting one takes eight steps however many run.

use super::NEVER;
use crate::{Nanos, NodeId};

const LEAVES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Timer {
    /// The one timer of a station's phase.
    Station(NodeId),
    /// The time for participation requests (PAT), which all stations share.
    Acceptance,
}

pub(super) struct Timers(Box<[Nanos; 2 * LEAVES]>);

impl Default for Timers {
    fn default() -> Self {
        Self(Box::new([NEVER; 2 * LEAVES]))
    }
}

impl Timers {
    pub(super) fn set(&mut self, timer: Timer, deadline: Nanos) {
        let mut at = match timer {
            Timer::Station(node) => LEAVES + usize::from(node.get()),
            Timer::Acceptance => LEAVES,
        };
        self.0[at] = deadline;
        while at > 1 {
            at /= 2;
            self.0[at] = self.0[2 * at].min(self.0[2 * at + 1]);
        }
    }

    pub(super) fn next(&self) -> Nanos {
        self.0[1]
    }

    /// Stops and returns the earliest timer, if it has run out.
    pub(super) fn pop(&mut self, now: Nanos) -> Option<Timer> {
        if self.next() > now {
            return None;
        }
        let mut at = 1;
        while at < LEAVES {
            at = 2 * at + usize::from(self.0[2 * at] != self.0[at]);
        }
        let timer = NodeId::new((at - LEAVES) as u8).map_or(Timer::Acceptance, Timer::Station);
        self.set(timer, NEVER);
        Some(timer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_fire_in_order_and_once() {
        let station = |n| Timer::Station(NodeId::new(n).unwrap());
        let mut timers = Timers::default();
        for (timer, at) in [
            (station(254), 5),
            (station(1), 2),
            (Timer::Acceptance, 7),
            (station(1), 6),
            (station(9), 8),
        ] {
            timers.set(timer, at);
        }
        let fired: Vec<_> = std::iter::from_fn(|| timers.pop(7)).collect();
        assert_eq!(fired, [station(254), station(1), Timer::Acceptance]);
        assert_eq!(timers.next(), 8);
    }
}
