//! A region's header, and the writers that the engine takes.

use std::sync::atomic::Ordering::{Relaxed, Release};

use crate::cm::CmWriter;
use crate::error::Context;
use crate::layout::{MAGIC, VERSION, flnet, header};
use crate::mapping::Memory;
use crate::{Result, wait};

/// A further protocol's part of the region. It starts on a page boundary, as zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Section {
    /// What it holds. FL-net is kind 1.
    pub kind: u32,
    /// The version of its own layout.
    pub version: u32,
    /// Its size.
    pub bytes: usize,
}

/// The writing ends of a region. Each can be moved to where it is needed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Region {
    /// Tells clients that the engine runs.
    pub heartbeat: Heartbeat,
    /// FL-net's common memory.
    pub cm: CmWriter,
    /// The memory of each further section, in the order asked for.
    pub sections: Vec<Memory>,
}

impl Region {
    /// A region that no other process sees, for the simulator. It takes memory only where written.
    pub fn anonymous(sections: &[Section]) -> Result<Self> {
        let memory = Memory::anonymous(size(sections)).context("map a region")?;
        Ok(Self::format(&memory, sections, 1))
    }

    /// Lays a region out in `memory`, which holds [`size`] zeros.
    pub(super) fn format(memory: &Memory, sections: &[Section], alive: u64) -> Self {
        let mut fields = vec![
            (header::VERSION, VERSION.into()),
            (header::SIZE, size(sections) as u64),
            (header::SECTION_COUNT, 1 + sections.len() as u64),
            (header::ALIVE, alive),
        ];
        let mut parts = Vec::new();
        for (index, (offset, section)) in placed(sections).enumerate() {
            let Section {
                kind,
                version,
                bytes,
            } = section;
            let entry = [kind.into(), version.into(), offset as u64, bytes as u64];
            let start = header::SECTIONS + index * header::SECTION_BYTES;
            fields.extend((start..).step_by(8).zip(entry));
            parts.extend(memory.part(offset, bytes.next_multiple_of(8)));
        }
        let heartbeat = Heartbeat {
            region: memory.clone(),
            fields,
            last: None,
            resumed: 0,
        };
        heartbeat.write_header();
        Self {
            heartbeat,
            cm: CmWriter::new(memory.clone()),
            sections: parts.split_off(1),
        }
    }
}

/// Every section with its offset, FL-net's first.
fn placed(sections: &[Section]) -> impl Iterator<Item = (usize, Section)> {
    let first = Section {
        kind: flnet::KIND,
        version: flnet::VERSION,
        bytes: flnet::END - flnet::START,
    };
    [first]
        .into_iter()
        .chain(sections.iter().copied())
        .scan(header::BYTES, |next, section| {
            let offset = *next;
            *next += section.bytes.next_multiple_of(header::BYTES);
            Some((offset, section))
        })
}

pub(super) fn size(sections: &[Section]) -> usize {
    let (offset, last) = placed(sections)
        .last()
        .expect("FL-net's section is always there");
    (offset + last.bytes).next_multiple_of(header::BYTES)
}

/// Tells clients that the engine runs.
#[derive(Debug)]
pub struct Heartbeat {
    region: Memory,
    /// The header's offsets and values.
    fields: Vec<(usize, u64)>,
    last: Option<u64>,
    resumed: u64,
}

impl Heartbeat {
    /// More frequent beats would only cost time.
    const INTERVAL_NS: u64 = 1_000_000;

    /// Records that the engine ran at `now`, on the clock of [`monotonic_ns`](crate::monotonic_ns).
    /// Call it at least every 10 ms, also while there is no traffic.
    #[inline]
    pub fn beat(&mut self, now: u64) {
        if self
            .last
            .is_none_or(|last| now.saturating_sub(last) >= Self::INTERVAL_NS)
        {
            self.record(now);
        }
    }

    fn record(&mut self, now: u64) {
        let gap = now - self.last.replace(now).unwrap_or(now);
        let stalled = gap > wait::nanoseconds(wait::STALL);
        if stalled {
            self.resumed = now;
        }
        // If the file was cut short, touching its end has it grown again.
        std::hint::black_box(self.region.last().map(|word| word.load(Relaxed)));
        let wiped = self.region.at(header::MAGIC).load(Relaxed) != u64::from_le_bytes(MAGIC);
        if stalled || wiped {
            self.write_header();
        }
        // Who sees this beat also sees `RESUMED`.
        self.region.at(header::HEARTBEAT).store(now, Release);
    }

    #[cold]
    fn write_header(&self) {
        for &(offset, value) in self.fields.iter().chain([&(header::RESUMED, self.resumed)]) {
            self.region.at(offset).store(value, Relaxed);
        }
        self.region
            .at(header::MAGIC)
            .store(u64::from_le_bytes(MAGIC), Release);
    }
}
