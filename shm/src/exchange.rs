//! A triple buffer, which carries a claim's publications from the owner to the engine.
//!
//! Of three cells the owner fills one, the engine reads one, and the third is on offer. Each side
//! trades its cell for the third with one atomic swap. So neither ever waits or retries, however
//! fast the other is, and a cell whose writer was stopped halfway is never on offer.
//!
//! Word 0 is the offer: a cell's index, [`FRESH`], and from bit 16 the publication's number. A
//! cell starts with a stamp: that number again, and the status in the low 16 bits.

use crate::sync::{AtomicU64, Ordering};
use crate::words;

const INDEX: u64 = 3;
const FRESH: u64 = 4;
const NUMBER_SHIFT: u32 = 16;
/// Words in a cache line. The offer and the cells each start one.
const LINE: usize = 8;

/// The words that an exchange of `payload` bytes takes. They start as zeros.
pub(crate) fn size(payload: usize) -> usize {
    LINE + 3 * (1 + payload.div_ceil(8)).next_multiple_of(LINE)
}

fn cell(memory: &[AtomicU64], index: u64) -> &[AtomicU64] {
    let size = (memory.len() - LINE) / 3;
    &memory[LINE + index as usize * size..][..size]
}

/// The owner's end.
#[derive(Debug)]
pub(crate) struct Producer {
    cell: u64,
    number: u64,
}

impl Producer {
    pub(crate) fn new() -> Self {
        Self { cell: 1, number: 0 }
    }

    pub(crate) fn publish(&mut self, memory: &[AtomicU64], status: u16, payload: &[u8]) {
        self.number = self.number.wrapping_add(1 << NUMBER_SHIFT);
        let cell = cell(memory, self.cell);
        cell[0].store(self.number | u64::from(status), Ordering::Relaxed);
        words::store(&cell[1..], 0, payload);
        // Releases this cell's contents, and acquires the engine's last reads of the next.
        let taken = memory[0].swap(self.number | FRESH | self.cell, Ordering::AcqRel);
        self.cell = (taken & INDEX).min(2);
    }
}

/// The memory holds something that no [`Producer`] writes.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Garbled;

/// The engine's end.
#[derive(Debug)]
pub(crate) struct Consumer {
    cell: u64,
}

impl Consumer {
    pub(crate) fn new() -> Self {
        Self { cell: 2 }
    }

    /// Takes the newest publication, if there is one that it has not taken, and gives its status.
    #[inline]
    pub(crate) fn take(&mut self, memory: &[AtomicU64]) -> Result<Option<u16>, Garbled> {
        if memory[0].load(Ordering::Relaxed) & FRESH == 0 {
            return Ok(None);
        }
        // The counterpart of the swap in `publish`.
        let offer = memory[0].swap(self.cell, Ordering::AcqRel);
        if offer & INDEX > 2 {
            return Err(Garbled);
        }
        self.cell = offer & INDEX;
        let stamp = cell(memory, self.cell)[0].load(Ordering::Relaxed);
        if offer != stamp >> NUMBER_SHIFT << NUMBER_SHIFT | FRESH | self.cell {
            return Err(Garbled);
        }
        Ok(Some(stamp as u16))
    }

    /// The payload of the publication last taken.
    #[inline]
    pub(crate) fn payload<'a>(&self, memory: &'a [AtomicU64]) -> &'a [AtomicU64] {
        &cell(memory, self.cell)[1..]
    }
}
