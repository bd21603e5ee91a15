//! What a link counts.

use serde::{Deserialize, Serialize};

use crate::framing::Refusal;

/// Totals since the link was opened. Bytes are those of whole Ethernet frames, without the FCS.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Counters {
    /// Good frames handed to the caller.
    pub frames_in: u64,
    /// Their size.
    pub bytes_in: u64,
    /// Frames queued for sending.
    pub frames_out: u64,
    /// Their size.
    pub bytes_out: u64,
    /// Sends that the kernel refused, and frames that this link cannot carry.
    pub send_errors: u64,
    /// Times that a frame could not be queued because the link was full.
    pub send_full: u64,
    /// Received frames that were thrown away.
    pub dropped: Drops,
}

/// Received frames that were thrown away, by reason. [`Refusal`] explains each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Drops {
    /// Shorter than its headers say.
    pub truncated: u64,
    /// An impossible version or length.
    pub bad_header: u64,
    /// A wrong IP header checksum.
    pub ip_checksum: u64,
    /// A wrong UDP checksum.
    pub udp_checksum: u64,
    /// A piece of a fragmented datagram.
    pub fragment: u64,
    /// IPv4, but not UDP.
    pub not_udp: u64,
    /// Neither from nor to the configured network.
    pub other_network: u64,
}

impl Drops {
    /// All reasons together.
    pub fn total(&self) -> u64 {
        self.truncated
            + self.bad_header
            + self.ip_checksum
            + self.udp_checksum
            + self.fragment
            + self.not_udp
            + self.other_network
    }

    #[cold]
    pub(crate) fn count(&mut self, refusal: Refusal) {
        *match refusal {
            Refusal::Truncated => &mut self.truncated,
            Refusal::BadHeader => &mut self.bad_header,
            Refusal::IpChecksum => &mut self.ip_checksum,
            Refusal::UdpChecksum => &mut self.udp_checksum,
            Refusal::Fragment => &mut self.fragment,
            Refusal::NotUdp => &mut self.not_udp,
            Refusal::OtherNetwork => &mut self.other_network,
        } += 1;
    }
}

impl Counters {
    #[inline]
    pub(crate) fn received(&mut self, bytes: usize) {
        self.frames_in += 1;
        self.bytes_in += bytes as u64;
    }

    #[inline]
    pub(crate) fn sent(&mut self, bytes: usize) {
        self.frames_out += 1;
        self.bytes_out += bytes as u64;
    }
}
