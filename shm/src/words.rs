//! Copies bytes to and from shared memory, a whole 64-bit atomic at a time.
//!
//! The accesses are relaxed: a sequence lock or an exchange around them gives the order.

use crate::sync::{AtomicU64, Ordering::Relaxed};

/// Writes `bytes` at byte `offset` of `words`, keeping the other bytes of the words at both ends.
/// Only one thread may write to `words`.
///
/// # Panics
/// If the bytes do not fit.
#[inline]
pub fn store(words: &[AtomicU64], offset: usize, bytes: &[u8]) {
    let (head, rest) = bytes.split_at(head_len(offset, bytes.len()));
    if !head.is_empty() {
        merge(&words[offset / 8], offset % 8, head);
    }
    let (body, tail) = rest.as_chunks::<8>();
    let (whole, after) = words[offset.div_ceil(8)..].split_at(body.len());
    for (word, chunk) in whole.iter().zip(body) {
        word.store(u64::from_le_bytes(*chunk), Relaxed);
    }
    if !tail.is_empty() {
        merge(&after[0], 0, tail);
    }
}

/// Fills `bytes` from byte `offset` of `words`.
///
/// # Panics
/// If `words` ends too soon.
#[inline]
pub fn load(words: &[AtomicU64], offset: usize, bytes: &mut [u8]) {
    let (head, rest) = bytes.split_at_mut(head_len(offset, bytes.len()));
    if !head.is_empty() {
        unpack(words[offset / 8].load(Relaxed) >> (offset % 8 * 8), head);
    }
    let (body, tail) = rest.as_chunks_mut::<8>();
    let (whole, after) = words[offset.div_ceil(8)..].split_at(body.len());
    for (word, chunk) in whole.iter().zip(body) {
        *chunk = word.load(Relaxed).to_le_bytes();
    }
    if !tail.is_empty() {
        unpack(after[0].load(Relaxed), tail);
    }
}

/// How many of `len` bytes at `offset` come before the next word boundary.
#[inline]
fn head_len(offset: usize, len: usize) -> usize {
    (offset.wrapping_neg() % 8).min(len)
}

/// Replaces one to seven bytes of `word`. With a single writer this needs no read-modify-write
/// instruction, and a reader of the other bytes sees them unchanged either way.
#[inline]
fn merge(word: &AtomicU64, at: usize, bytes: &[u8]) {
    let mask = ((1 << (bytes.len() * 8)) - 1) << (at * 8);
    word.store(
        word.load(Relaxed) & !mask | pack(bytes) << (at * 8),
        Relaxed,
    );
}

// `pack` and `unpack` cover one to seven bytes with two overlapping moves of a fixed size, which
// is much cheaper than the `memcpy` call that a variable length compiles to.

#[inline]
fn pack(bytes: &[u8]) -> u64 {
    if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [low, high] = [low, high].map(|half| u64::from(u32::from_le_bytes(*half)));
        low | high << ((bytes.len() - 4) * 8)
    } else if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let [low, high] = [low, high].map(|half| u64::from(u16::from_le_bytes(*half)));
        low | high << ((bytes.len() - 2) * 8)
    } else {
        u64::from(bytes[0])
    }
}

#[inline]
fn unpack(value: u64, bytes: &mut [u8]) {
    let len = bytes.len();
    if len >= 4 {
        bytes[..4].copy_from_slice(&(value as u32).to_le_bytes());
        bytes[len - 4..].copy_from_slice(&((value >> ((len - 4) * 8)) as u32).to_le_bytes());
    } else if len >= 2 {
        bytes[..2].copy_from_slice(&(value as u16).to_le_bytes());
        bytes[len - 2..].copy_from_slice(&((value >> ((len - 2) * 8)) as u16).to_le_bytes());
    } else {
        bytes[0] = value as u8;
    }
}
