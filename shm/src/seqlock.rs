//! A sequence lock: one writer that never waits, and readers that never write.
//!
//! The guarded data must be atomics, accessed with relaxed ordering (see [`words`](crate::words)).
//! Readers use nothing but relaxed loads and fences, which Rust allows on read-only memory.

use crate::sync::{AtomicU64, Ordering, fence};

/// The writer's own copy of a sequence number, so that it depends on nothing in shared memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Writer(u64);

impl Writer {
    /// Runs `update` as one write of the data that `sequence` guards.
    #[inline]
    pub fn write(&mut self, sequence: &AtomicU64, update: impl FnOnce()) {
        sequence.store(self.0 + 1, Ordering::Relaxed);
        // Pairs with the reader's second fence: who sees any new data also sees the odd number.
        fence(Ordering::Release);
        update();
        self.0 += 2;
        // Pairs with the reader's first fence: who sees this number sees all the new data.
        sequence.store(self.0, Ordering::Release);
    }

    /// Whether `sequence` still holds what this writer left there.
    #[inline]
    pub fn is_intact(&self, sequence: &AtomicU64) -> bool {
        sequence.load(Ordering::Relaxed) == self.0
    }
}

/// Runs `copy`, and returns its result unless a write overlapped it.
///
/// `copy` may see a mix of two updates, so it must check whatever it uses as an index.
#[inline]
pub fn try_read<T>(sequence: &AtomicU64, copy: impl FnOnce() -> T) -> Option<T> {
    let before = sequence.load(Ordering::Relaxed);
    if before % 2 == 1 {
        return None;
    }
    fence(Ordering::Acquire);
    let value = copy();
    fence(Ordering::Acquire);
    (sequence.load(Ordering::Relaxed) == before).then_some(value)
}
