//! Mapped memory, seen as 64-bit atomics.

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use memmap2::{MmapOptions, MmapRaw};

/// A part of a mapping, which it keeps alive. Clones share the memory.
#[derive(Clone, Debug)]
pub struct Memory {
    /// The address of the first word.
    start: usize,
    words: usize,
    mapping: Arc<MmapRaw>,
}

impl Memory {
    /// Zeros that take no memory until they are written.
    pub(crate) fn anonymous(bytes: usize) -> io::Result<Self> {
        Ok(Self::new(MmapOptions::new().len(bytes).map_anon()?.into()))
    }

    /// Maps `bytes` of `file` with every page present, so that the engine takes no faults.
    pub(crate) fn writable(file: &File, bytes: usize) -> io::Result<Self> {
        Ok(Self::new(
            MmapOptions::new().len(bytes).populate().map_raw(file)?,
        ))
    }

    fn new(mapping: MmapRaw) -> Self {
        Self {
            start: mapping.as_mut_ptr().expose_provenance(),
            words: mapping.len() / 8,
            mapping: Arc::new(mapping),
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
