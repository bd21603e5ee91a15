//! Reads CM, each sender's words from a single update.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Area, Span, State, map_of, offset_of, slot_of};
use crate::layout::{flnet, slot};
use crate::mapping::Memory;
use crate::{Error, Result, cycle, monotonic_ns, seqlock, wait, words};

/// A node as of one update.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sender {
    /// Whether it is in the ring and valid, its status and its spans.
    pub state: State,
    /// When its data last arrived, on the clock of [`monotonic_ns`].
    pub updated_ns: u64,
    /// How often its data has arrived.
    pub updates: u64,
}

impl Sender {
    /// The time since its data last arrived, if it ever has.
    pub fn age(&self) -> Option<Duration> {
        (self.updates > 0).then(|| age_of(self.updated_ns))
    }
}

/// The quality of a range of words.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reading {
    /// Every word is held by a node whose data is valid.
    pub valid: bool,
    /// When the oldest data in the range arrived, if any has.
    pub updated_ns: Option<u64>,
}

impl Reading {
    /// The age of the oldest data in the range, if any has arrived.
    pub fn age(&self) -> Option<Duration> {
        self.updated_ns.map(age_of)
    }
}

fn age_of(time: u64) -> Duration {
    Duration::from_nanos(monotonic_ns().saturating_sub(time))
}

/// Reads a region without asking whether its node is alive, as suits the node's own process.
///
/// After [`Error::Busy`] the caller's buffers hold no usable data.
#[derive(Clone, Debug)]
pub struct CmReader {
    region: Memory,
    pub(crate) timeout: Duration,
}

impl CmReader {
    pub(crate) fn new(region: Memory) -> Self {
        Self {
            region,
            timeout: Duration::from_millis(500),
        }
    }

    /// The number of ring cycles so far.
    pub fn cycles(&self) -> u64 {
        cycle::count(self.region.array(flnet::CYCLE))
    }

    /// A node's state, without its data.
    pub fn sender(&self, node: u8) -> Result<Sender> {
        self.read_node(node, [&mut [], &mut [], &mut []])
    }

    /// Copies a node's three areas from one update, each to the start of its buffer and as far as
    /// it fits. The result's spans say how many words the node has.
    #[inline]
    pub fn read_node(&self, node: u8, mut areas: [&mut [u16]; 3]) -> Result<Sender> {
        if !(1..=254).contains(&node) {
            return Err(Error::BadNode(node.into()));
        }
        wait::retry(self.timeout, || {
            self.try_read(node, |spans| {
                for area in Area::ALL {
                    let (span, buffer) = (spans[area.index()], &mut *areas[area.index()]);
                    let len = buffer.len().min(span.words as usize);
                    self.copy(area, span.at, &mut buffer[..len]);
                }
            })
        })
    }

    /// Fills `words` from `address` of `area`. Each sender's part comes from one update, and words
    /// that nobody holds are zero.
    pub fn read(&self, area: Area, address: u32, words: &mut [u16]) -> Result<Reading> {
        let range = area.span(address, words.len())?;
        let map = self.region.at(flnet::MAP_SEQUENCE);
        wait::retry(self.timeout, || {
            seqlock::try_read(map, || self.gather(area, range, words))
        })?
    }

    fn gather(&self, area: Area, range: Span, words: &mut [u16]) -> Result<Reading> {
        words.fill(0);
        let (mut valid_words, mut oldest) = (0, None::<u64>);
        for (node, field) in (0..=u8::MAX).zip(map_of(&self.region, area)) {
            let Some(part) = Span::from_bits(field.load(Relaxed)).overlap(range) else {
                continue;
            };
            let buffer = &mut words[(part.at - range.at) as usize..][..part.words as usize];
            let sender = wait::retry(self.timeout, || {
                self.try_read(node, |_| self.copy(area, part.at, buffer))
            })?;
            if sender.state.valid {
                valid_words += part.words;
            }
            if sender.updates > 0 {
                oldest = Some(oldest.unwrap_or(u64::MAX).min(sender.updated_ns));
            }
        }
        Ok(Reading {
            valid: valid_words == range.words,
            updated_ns: oldest,
        })
    }

    #[inline]
    fn try_read(&self, node: u8, data: impl FnOnce([Span; 3])) -> Option<Sender> {
        let fields = slot_of(&self.region, node);
        let field = |offset: usize| fields[offset / 8].load(Relaxed);
        seqlock::try_read(&fields[slot::SEQUENCE / 8], || {
            let spans = Area::ALL
                .map(|area| Span::from_bits(field(slot::SPANS + area.index() * 8)).within(area));
            data(spans);
            Sender {
                state: State::from_bits(field(slot::STATUS), spans),
                updated_ns: field(slot::UPDATED),
                updates: field(slot::UPDATES),
            }
        })
    }

    #[inline]
    fn copy(&self, area: Area, address: u32, buffer: &mut [u16]) {
        words::load(
            &self.region,
            offset_of(area, address),
            bytemuck::cast_slice_mut(buffer),
        );
    }
}
