//! What a management protocol may read and set of a hosted station's message layer.

use super::Host;
use crate::NodeId;
use crate::service::Count;

/// A station's counts since it was made. They roll over at 32 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MessageCounts {
    /// Message frames sent, repeats and broadcasts included.
    pub sent: u32,
    /// Those of them that were repeats.
    pub retransmissions: u32,
    /// Message frames received, broadcasts included.
    pub received: u32,
    /// Those of them that were refused.
    pub errors: u32,
}

impl Host {
    /// How often a station repeats a message that is not acknowledged (RTX, 6.2.28).
    pub fn retry_limit(&self, node: NodeId) -> u8 {
        self.stations[node].mailbox.retry_limit
    }

    /// Sets that limit. The standard allows no more than 3, which is the default.
    pub fn set_retry_limit(&mut self, node: NodeId, limit: u8) {
        self.stations[node].mailbox.retry_limit = limit.min(super::mailbox::RETRIES);
    }

    /// A station's counts of messages.
    pub fn message_counts(&self, node: NodeId) -> MessageCounts {
        let counts = self.counts(node);
        MessageCounts {
            sent: counts
                .get(Count::MessageSent)
                .wrapping_add(counts.get(Count::BroadcastSent)),
            retransmissions: counts.get(Count::Retransmission),
            received: counts
                .get(Count::MessageReceived)
                .wrapping_add(counts.get(Count::BroadcastReceived)),
            errors: counts.get(Count::MessageError),
        }
    }
}
