//! The acknowledgements that ride in a node's last cyclic frame (ACKdata, 5.2.28.3).

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::header::address;
use crate::NodeId;

pub(crate) const MAX_ACKS: usize = 8;

/// The acknowledgements of one frame.
pub type Acks<'a> = &'a [Ack];

/// What became of a message (R_STS, Table 69).
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(transparent)]
pub struct AckStatus(pub u8);

impl AckStatus {
    /// Received.
    pub const RECEIVED: Self = Self(1);
    /// The receiver has no room for it now.
    pub const BUFFER_FULL: Self = Self(2);
    /// The receiver is not ready for messages.
    pub const NOT_READY: Self = Self(3);
    /// The receiver knew another version of the sender's sequence numbers.
    pub const WRONG_VERSION: Self = Self(5);
    /// The message is not well formed.
    pub const BAD_FORMAT: Self = Self(6);
}

/// One acknowledgement as it is on the wire.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned,
)]
#[repr(C)]
#[non_exhaustive]
pub struct Ack {
    reserved: u8,
    /// The outcome (R_STS).
    pub status: AckStatus,
    /// The message's transaction code (R_TCD).
    pub tcd: U16,
    /// The message's sender, in the last octet (R_NA).
    pub to: [u8; 4],
    /// The message's V_SEQ (R_VSEQ).
    pub sequence_version: U32,
    /// The message's SEQ (R_SEQ).
    pub sequence: U32,
}

impl Ack {
    pub(crate) fn new(status: AckStatus, from: NodeId, message: &super::Header) -> Self {
        Self {
            reserved: 0,
            status,
            tcd: message.tcd,
            to: address(from.get()),
            sequence_version: message.sequence_version,
            sequence: message.sequence,
        }
    }
}

/// The length of a block of `count` acknowledgements. None take no block.
pub(super) const fn block_len(count: usize) -> usize {
    if count == 0 {
        0
    } else {
        4 + count * size_of::<Ack>()
    }
}

/// Splits `body` into its acknowledgements and what follows them.
pub(super) fn split_block(body: &[u8]) -> Option<(Acks<'_>, &[u8])> {
    let (&[_version, count, _, _], rest) = body.split_first_chunk()?;
    let count = Some(usize::from(count)).filter(|&count| count <= MAX_ACKS)?;
    <[Ack]>::ref_from_prefix_with_elems(rest, count).ok()
}

pub(super) fn write_block(out: &mut [u8], acks: Acks<'_>) {
    if !acks.is_empty() {
        out[..4].copy_from_slice(&[0, acks.len() as u8, 0, 0]);
        out[4..block_len(acks.len())].copy_from_slice(acks.as_bytes());
    }
}
