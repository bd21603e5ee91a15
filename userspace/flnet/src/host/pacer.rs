//! What the link has sent, as far as the frame interval and the lead over the link need it.

use crate::Nanos;

/// Ethernet, IP and UDP headers, preamble, check sequence and the gap between frames.
const OVERHEAD: usize = 14 + 20 + 8 + 8 + 4 + 12;

/// The time of a request to join and its extension on the slowest cable.
const JOIN_REQUEST: Nanos = 260_000;

pub(super) struct Pacer {
    link_speed: Option<u64>,
    /// Octets given out since the last flush.
    queued: usize,
    /// Frames that the link still had at the last flush.
    unsent: usize,
    /// When our last flushed frame has left the cable.
    quiet_from: Nanos,
}

impl Pacer {
    pub(super) fn new(link_speed: Option<u64>) -> Self {
        let link_speed = link_speed.filter(|&speed| speed > 0);
        Self {
            link_speed,
            queued: 0,
            unsent: 0,
            quiet_from: 0,
        }
    }

    pub(super) fn set_speed(&mut self, link_speed: u64) {
        self.link_speed = Some(link_speed).filter(|&speed| speed > 0);
    }

    pub(super) fn queue(&mut self, len: usize) {
        self.queued += len + OVERHEAD;
    }

    pub(super) fn flushed(&mut self, now: Nanos, unsent: usize) {
        self.unsent = unsent;
        let bits = 8 * std::mem::take(&mut self.queued) as u64;
        if bits > 0 {
            let on_cable = self
                .link_speed
                .map_or(0, |speed| (bits * 1_000_000_000).div_ceil(speed));
            self.quiet_from = self.quiet_from.max(now) + on_cable;
        }
    }

    /// A token came in, so all that we sent has left, but for a sibling's request to join. This
    /// keeps a wrong link speed from adding up.
    pub(super) fn token_received(&mut self, now: Nanos) {
        self.quiet_from = self.quiet_from.min(now + JOIN_REQUEST);
    }

    /// Since when the cable has been quiet; unknown while frames wait for a flush.
    pub(super) fn quiet_from(&self) -> Option<Nanos> {
        (self.queued == 0).then_some(self.quiet_from)
    }

    /// Whether the link has sent all but at most `frames`.
    pub(super) fn is_within(&self, frames: usize) -> bool {
        self.queued == 0 && self.unsent <= frames
    }
}
