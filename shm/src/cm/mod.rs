//! FL-net's common memory in the region (IEC 61158-6-26, 4.3).

mod reader;
mod writer;

use std::fmt;
use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

pub use reader::{CmReader, Range, Reading, Sender};
pub use writer::CmWriter;

use crate::layout::{flnet, slot};
use crate::mapping::Memory;
use crate::{Error, Result};

/// One of the three areas of CM. In JSON and in text it is its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub enum Area {
    /// 512 words, by custom used for bits.
    One,
    /// 8,192 words.
    Two,
    /// 1,048,576 words.
    Three,
}

impl Area {
    /// The areas in order.
    pub const ALL: [Self; 3] = [Self::One, Self::Two, Self::Three];

    /// Its place in an array with an element for each area.
    pub const fn index(self) -> usize {
        self as usize
    }

    /// Its size in 16-bit words.
    pub const fn words(self) -> u32 {
        [512, 8192, 1 << 20][self.index()]
    }

    /// The span of `words` at `address`, or an error if the area ends before it does.
    pub fn span(self, address: u32, words: usize) -> Result<Span> {
        let span = Span::new(address, words.try_into().unwrap_or(u32::MAX));
        if span.end() <= self.words() {
            return Ok(span);
        }
        Err(Error::OutOfRange {
            area: self,
            address,
            words,
        })
    }
}

impl TryFrom<u32> for Area {
    type Error = Error;

    fn try_from(number: u32) -> Result<Self> {
        match number {
            1..=3 => Ok(Self::ALL[number as usize - 1]),
            _ => Err(Error::Invalid(format!(
                "there is no area {number}: use 1, 2 or 3"
            ))),
        }
    }
}

impl From<Area> for u32 {
    fn from(area: Area) -> Self {
        area as Self + 1
    }
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        u32::from(*self).fmt(f)
    }
}

/// Consecutive words of an area.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    /// The address of the first.
    pub at: u32,
    /// How many.
    pub words: u32,
}

impl Span {
    /// `words` from address `at`.
    pub const fn new(at: u32, words: u32) -> Self {
        Self { at, words }
    }

    /// The address after the last word.
    pub const fn end(self) -> u32 {
        self.at.saturating_add(self.words)
    }

    /// The words that are in both spans, if any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (at, end) = (self.at.max(other.at), self.end().min(other.end()));
        (at < end).then(|| Self::new(at, end - at))
    }

    /// This span if it has words and all are inside `area`, or else no words.
    #[inline]
    fn within(self, area: Area) -> Self {
        if self.words > 0 && self.end() <= area.words() {
            self
        } else {
            Self::default()
        }
    }

    #[inline]
    fn to_bits(self) -> u64 {
        u64::from(self.at) | u64::from(self.words) << 32
    }

    #[inline]
    fn from_bits(bits: u64) -> Self {
        Self::new(bits as u32, (bits >> 32) as u32)
    }
}

/// What is known of a node besides its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State {
    /// It is a member of the ring.
    pub in_ring: bool,
    /// Its data can be used. Readers see this only while it is in the ring and has sent data.
    pub valid: bool,
    /// It is a station of this instance.
    pub hosted: bool,
    /// Its upper-layer status (ULS).
    pub uls: u16,
    /// Its link status (LKS).
    pub lks: u8,
    /// The words that it holds in areas 1, 2 and 3.
    pub spans: [Span; 3],
}

impl State {
    #[inline]
    fn status_bits(&self) -> u64 {
        (u64::from(self.in_ring) * slot::IN_RING)
            | (u64::from(self.valid) * slot::VALID)
            | (u64::from(self.hosted) * slot::HOSTED)
            | u64::from(self.lks) << 8
            | u64::from(self.uls) << 16
    }

    #[inline]
    fn from_bits(status: u64, spans: [Span; 3]) -> Self {
        Self {
            in_ring: status & slot::IN_RING != 0,
            valid: status & slot::VALID != 0,
            hosted: status & slot::HOSTED != 0,
            lks: (status >> 8) as u8,
            uls: (status >> 16) as u16,
            spans,
        }
    }
}

#[inline]
fn slot_of(region: &Memory, node: u8) -> &[AtomicU64; slot::BYTES / 8] {
    region.array(flnet::SLOTS + usize::from(node) * slot::BYTES)
}

#[inline]
fn map_of(region: &Memory, area: Area) -> &[AtomicU64; 256] {
    region.array(flnet::MAP + area.index() * 256 * 8)
}

/// The byte offset of a word in the region.
#[inline]
fn offset_of(area: Area, address: u32) -> usize {
    flnet::AREAS[area.index()] + address as usize * 2
}
