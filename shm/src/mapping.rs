//! Mapped memory, seen as 64-bit atomics.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use memmap2::{MmapOptions, MmapRaw};

use crate::host::truncation::Guard;

/// A part of a mapping, which it keeps alive. Clones share the memory.
#[derive(Clone, Debug)]
pub struct Memory {
    /// The address of the first word.
    start: usize,
    words: usize,
    mapping: Arc<Mapping>,
}

#[derive(Debug)]
struct Mapping {
    // Dropped first, so that it never guards addresses that are no longer ours.
    _guard: Option<Guard>,
    _raw: MmapRaw,
}

impl Memory {
    /// Zeros that take no memory until they are written.
    pub(crate) fn anonymous(bytes: usize) -> io::Result<Self> {
        Ok(Self::new(
            MmapOptions::new().len(bytes).map_anon()?.into(),
            None,
        ))
    }

    /// Maps `bytes` of a sealed file with every page present, so that the engine takes no faults.
    pub(crate) fn writable(file: &File, bytes: usize) -> io::Result<Self> {
        Ok(Self::new(
            MmapOptions::new().len(bytes).populate().map_raw(file)?,
            None,
        ))
    }

    /// The same for a file that somebody might truncate.
    pub(crate) fn guarded(file: &File, bytes: usize) -> io::Result<Self> {
        let raw = MmapOptions::new().len(bytes).populate().map_raw(file)?;
        let guard = Guard::new(file, raw.as_ptr().addr(), bytes)?;
        Ok(Self::new(raw, Some(guard)))
    }

    /// Maps `bytes` of `file` for relaxed loads alone. It must not leave this crate.
    pub(crate) fn read_only(file: &File, bytes: usize) -> io::Result<Self> {
        Ok(Self::new(
            MmapOptions::new()
                .len(bytes)
                .populate()
                .map_raw_read_only(file)?,
            None,
        ))
    }

    fn new(raw: MmapRaw, guard: Option<Guard>) -> Self {
        Self {
            start: raw.as_mut_ptr().expose_provenance(),
            words: raw.len() / 8,
            mapping: Arc::new(Mapping {
                _guard: guard,
                _raw: raw,
            }),
        }
    }

    /// The `bytes` at byte `offset`, if they are inside and aligned.
    pub(crate) fn part(&self, offset: usize, bytes: usize) -> Option<Self> {
        let inside = offset.checked_add(bytes)? <= self.words * 8;
        (inside && offset.is_multiple_of(8)).then(|| Self {
            start: self.start + offset,
            words: bytes / 8,
            mapping: Arc::clone(&self.mapping),
        })
    }

    /// The field at byte `offset`.
    #[inline]
    pub(crate) fn at(&self, offset: usize) -> &AtomicU64 {
        &self[offset / 8]
    }

    /// The `N` fields from byte `offset`.
    #[inline]
    pub(crate) fn array<const N: usize>(&self, offset: usize) -> &[AtomicU64; N] {
        self[offset / 8..]
            .first_chunk()
            .expect("the layout fits the mapping")
    }
}

impl Deref for Memory {
    type Target = [AtomicU64];

    #[inline]
    #[allow(unsafe_code)]
    fn deref(&self) -> &[AtomicU64] {
        // SAFETY: the words are aligned and inside the mapping, which lives as long as `self`.
        // Any bits are a valid `AtomicU64`, and atomics may change under a shared reference.
        unsafe {
            std::slice::from_raw_parts(std::ptr::with_exposed_provenance(self.start), self.words)
        }
    }
}
