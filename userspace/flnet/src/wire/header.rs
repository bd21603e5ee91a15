//! The header of every frame (FALARHeader, 5.2.1).

use serde::{Deserialize, Serialize};
use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::{Areas, NodeId, Span};

pub(super) const MAGIC: [u8; 4] = *b"FACN";
pub(super) const BROADCAST: u8 = 0xFF;
/// Flags of M_CTL (5.2.1.8), in its first octet.
pub(super) const BCT: u32 = 0x0100_0000;
pub(super) const PPT: u32 = 0x0200_0000;
pub(super) const RPL: u32 = 0x0800_0000;

/// The 64 octets as they are on the wire.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
#[non_exhaustive]
pub struct Header {
    /// `FACN` (H_TYPE).
    pub magic: [u8; 4],
    /// One header, the data of all fragments, and the acknowledgements (TFL).
    pub total_len: U32,
    /// The sender, in the last octet (SNA).
    pub source: [u8; 4],
    /// The receiver or successor, in the last octet; 255 is all (DNA).
    pub destination: [u8; 4],
    /// Changes each time the sender joins (V_SEQ).
    pub sequence_version: U32,
    /// Counts the sender's messages (SEQ).
    pub sequence: U32,
    /// Broadcast, one-to-one, has acknowledgements (M_CTL).
    pub control: U32,
    /// See [`UpperStatus`] (ULS).
    pub upper_status: U16,
    /// The size of a block in the virtual space (M_SZ).
    pub block_size: U16,
    /// The address of that block (M_ADD).
    pub block_address: U32,
    /// The sender's frame interval in 100 µs (MFT).
    pub frame_interval: u8,
    /// A response's result (M_RLT).
    pub result: u8,
    reserved: U16,
    /// The transaction code (TCD).
    pub tcd: U16,
    program_version: U16,
    spans: [U16; 4],
    /// The protocol version; 0 is Ver.1 (MODE).
    pub mode: U16,
    protocol_type: u8,
    priority: u8,
    /// This fragment's number, from 1 (CBN).
    pub fragment: u8,
    /// The number of fragments (TBN).
    pub fragments: u8,
    /// The length of this frame with its header (BSIZE).
    pub frame_len: U16,
    /// See [`LinkStatus`] (LKS).
    pub link_status: u8,
    /// The sender's token watchdog (TW).
    pub token_watchdog_ms: u8,
    /// The sender's allowed refresh cycle (RCT).
    pub allowed_cycle_ms: U16,
}

impl Header {
    /// The value of P_TYPE (5.2.1.17).
    pub(crate) const PROTOCOL_TYPE: u8 = 0x80;

    /// What all frames from `source` share; the rest is zero.
    pub fn new(source: NodeId, sequence_version: u32, mode: u16) -> Self {
        Self {
            magic: MAGIC,
            source: address(source.get()),
            destination: address(BROADCAST),
            sequence_version: sequence_version.into(),
            mode: mode.into(),
            protocol_type: Self::PROTOCOL_TYPE,
            ..Self::new_zeroed()
        }
    }

    /// The span fields read as areas 1 and 2.
    pub fn base_areas(&self) -> Areas {
        let [at1, words1, at2, words2] = self.spans.map(|field| field.get().into());
        Areas::base(Span::new(at1, words1), Span::new(at2, words2))
    }

    /// The same octets read as area 3, as the two extended kinds use them.
    pub fn extended_areas(&self) -> Areas {
        let [at, words]: [U32; 2] = zerocopy::transmute!(self.spans);
        Areas {
            area3: Span::new(at.get(), words.get()),
            ..Areas::default()
        }
    }

    pub(crate) fn set_base_areas(&mut self, areas: &Areas) {
        let Areas { area1, area2, .. } = areas;
        self.spans = [area1.at, area1.words, area2.at, area2.words].map(|n| U16::new(n as u16));
    }

    pub(super) fn set_area3(&mut self, span: Span) {
        self.spans = zerocopy::transmute!([U32::new(span.at), U32::new(span.words)]);
    }
}

/// A node number as SNA, DNA and R_NA carry it.
pub(super) fn address(number: u8) -> [u8; 4] {
    [0, 1, 0, number]
}

/// The state of a node's application (ULS, 5.2.1.9).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UpperStatus(pub u16);

impl UpperStatus {
    /// It runs.
    pub const RUN: u16 = 0x8000;
    /// It has an error, and its data should not be used (Table 5).
    pub const ALARM: u16 = 0x4000;
    /// It has an error but goes on.
    pub const WARNING: u16 = 0x2000;
    /// The bits of its own error code.
    pub const CODE: u16 = 0x0FFF;
}

/// The state of a node's link and memory (LKS, 5.2.1.20).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkStatus(pub u8);

impl LinkStatus {
    /// Its application gives no sign of life.
    pub const UPPER_INACTIVE: u8 = 0x10;
    /// Its cyclic data is valid.
    pub const DATA_VALID: u8 = 0x20;
    /// Its areas are set.
    pub const SET_UP: u8 = 0x40;
    /// It gave up an area that overlapped another node's.
    pub const OVERLAP: u8 = 0x80;
}
