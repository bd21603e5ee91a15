//! A cycle counter that clients can sleep on without the engine having to wake them.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// The count of cycles, the time of the last, and its length.
pub(crate) type Fields = [AtomicU64; 3];

/// The engine's end.
#[derive(Debug, Default)]
pub(crate) struct Counter {
    count: u64,
    last: Option<u64>,
}

impl Counter {
    #[inline]
    pub(crate) fn tick(&mut self, [count, time, length]: &Fields, now: u64) {
        let last = self.last.replace(now).unwrap_or(now);
        self.count += 1;
        time.store(now, Ordering::Relaxed);
        length.store(now.saturating_sub(last), Ordering::Relaxed);
        // Pairs with the fence in `count`: who sees the count sees the cycle's data.
        count.store(self.count, Ordering::Release);
    }
}

pub(crate) fn count([count, ..]: &Fields) -> u64 {
    let count = count.load(Ordering::Relaxed);
    std::sync::atomic::fence(Ordering::Acquire);
    count
}

/// How long to sleep before looking at the count again: until the next cycle is due, and from
/// then on, ever longer the later it is.
pub(crate) fn nap([_, time, length]: &Fields, now: u64) -> Duration {
    let due = time
        .load(Ordering::Relaxed)
        .saturating_add(length.load(Ordering::Relaxed));
    let nap = if due > now {
        due - now
    } else {
        (now - due) / 4
    };
    Duration::from_nanos(nap.clamp(20_000, 5_000_000))
}
