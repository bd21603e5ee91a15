//! The engine's end of CM.

use std::sync::atomic::Ordering::Relaxed;

use super::{Area, CmReader, Span, State, map_of, offset_of, slot_of};
use crate::layout::{flnet, slot};
use crate::mapping::Memory;
use crate::{cycle, seqlock, words};

/// Stores each sender's data and state. It never allocates, locks, waits, makes a system call or
/// panics, and it relies on nothing that it reads back from the region.
///
/// No two nodes hold the same word, and a word that nobody holds is zero.
#[derive(Debug)]
pub struct CmWriter {
    region: Memory,
    nodes: Box<[Node; 256]>,
    map: seqlock::Writer,
    cycles: cycle::Counter,
}

/// The private original of a slot.
#[derive(Clone, Copy, Debug, Default)]
struct Node {
    lock: seqlock::Writer,
    state: State,
    /// Whether data has arrived since its spans last changed.
    filled: bool,
    updated: u64,
    updates: u64,
}

impl Node {
    /// Writes the slot, and whatever `data` writes, as one update.
    #[inline]
    fn publish(&mut self, region: &Memory, node: u8, data: impl FnOnce()) {
        let fields = slot_of(region, node);
        let valid = self.state.valid && self.state.in_ring && self.filled;
        let state = State {
            valid,
            ..self.state
        };
        self.lock.write(&fields[slot::SEQUENCE / 8], || {
            fields[slot::STATUS / 8].store(state.status_bits(), Relaxed);
            fields[slot::UPDATED / 8].store(self.updated, Relaxed);
            fields[slot::UPDATES / 8].store(self.updates, Relaxed);
            for (field, span) in fields[slot::SPANS / 8..].iter().zip(state.spans) {
                field.store(span.to_bits(), Relaxed);
            }
            data();
        });
    }

    /// Exchanges its span in `area` for `new`, and zeroes the old words.
    fn replace_span(&mut self, region: &Memory, node: u8, area: Area, new: Span) {
        const ZEROS: [u8; 512] = [0; 512];
        let old = std::mem::replace(&mut self.state.spans[area.index()], new);
        self.filled = false;
        map_of(region, area)[usize::from(node)].store(new.to_bits(), Relaxed);
        self.publish(region, node, || {
            let end = offset_of(area, old.end());
            for offset in (offset_of(area, old.at)..end).step_by(ZEROS.len()) {
                words::store(region, offset, &ZEROS[..ZEROS.len().min(end - offset)]);
            }
        });
    }
}

impl CmWriter {
    pub(crate) fn new(region: Memory) -> Self {
        let mut map = seqlock::Writer::default();
        // Leaves the number above zero, so that `cycle` can tell a wiped region.
        map.write(region.at(flnet::MAP_SEQUENCE), || ());
        Self {
            region,
            nodes: Box::new([Node::default(); 256]),
            map,
            cycles: cycle::Counter::default(),
        }
    }

    /// Stores a node's state and the little-endian words of its three areas as one update, made
    /// at `now` (nanoseconds).
    ///
    /// An empty slice leaves that area's words as they are; bytes beyond the span are ignored. A
    /// span outside its area counts as empty. Whoever held a word of the spans loses its own span
    /// in that area, except that a node outside the ring takes nothing from one inside.
    #[inline]
    pub fn store(&mut self, node: u8, state: &State, now: u64, data: [&[u8]; 3]) {
        let entry = Self::adopt(&self.region, &mut self.nodes, &mut self.map, node, state);
        entry.filled = true;
        entry.updated = now;
        entry.updates += 1;
        let spans = entry.state.spans;
        entry.publish(&self.region, node, || {
            for area in Area::ALL {
                let (span, bytes) = (spans[area.index()], data[area.index()]);
                let len = bytes.len().min(span.words as usize * 2);
                if len > 0 {
                    words::store(&self.region, offset_of(area, span.at), &bytes[..len]);
                }
            }
        });
    }

    /// Stores a node's state without data. New spans read as zeros, and as invalid, until the next
    /// [`store`](Self::store).
    ///
    /// For a node outside the ring `state.spans` is ignored: it keeps its last data, marked
    /// invalid, until another node takes some of those words.
    pub fn set_state(&mut self, node: u8, state: &State) {
        let mut state = *state;
        if !state.in_ring {
            state.spans = self.nodes[usize::from(node)].state.spans;
        }
        let entry = Self::adopt(&self.region, &mut self.nodes, &mut self.map, node, &state);
        entry.filled &= state.in_ring;
        entry.filled |= state.spans.iter().all(|span| span.words == 0);
        entry.publish(&self.region, node, || ());
    }

    /// Counts a cycle of the ring, completed at `now`. Clients wait for this.
    #[inline]
    pub fn cycle(&mut self, now: u64) {
        self.cycles.tick(self.region.array(flnet::CYCLE), now);
        if !self.map.is_intact(self.region.at(flnet::MAP_SEQUENCE)) {
            self.rewrite_map();
        }
    }

    /// A reader of the same memory.
    pub fn reader(&self) -> CmReader {
        CmReader::new(self.region.clone())
    }

    /// Takes `state` into the node's private entry, with the spans that it can have.
    #[inline]
    fn adopt<'a>(
        region: &Memory,
        nodes: &'a mut [Node; 256],
        map: &mut seqlock::Writer,
        node: u8,
        state: &State,
    ) -> &'a mut Node {
        let wanted = Area::ALL.map(|area| state.spans[area.index()].within(area));
        if wanted != nodes[usize::from(node)].state.spans {
            Self::remap(region, nodes, map, node, wanted, state.in_ring);
        }
        let entry = &mut nodes[usize::from(node)];
        entry.state = State {
            spans: entry.state.spans,
            ..*state
        };
        entry
    }

    #[cold]
    fn remap(
        region: &Memory,
        nodes: &mut [Node; 256],
        map: &mut seqlock::Writer,
        node: u8,
        wanted: [Span; 3],
        in_ring: bool,
    ) {
        for (area, mut span) in Area::ALL.into_iter().zip(wanted) {
            let held = |entry: &Node| entry.state.spans[area.index()];
            let in_the_way = |other: u8, entry: &Node, span: Span| {
                other != node && held(entry).overlap(span).is_some()
            };
            let mut all = (0..=u8::MAX).zip(nodes.iter());
            if !in_ring && all.any(|(n, entry)| entry.state.in_ring && in_the_way(n, entry, span)) {
                span = Span::default();
            }
            if span == held(&nodes[usize::from(node)]) {
                continue;
            }
            map.write(region.at(flnet::MAP_SEQUENCE), || {
                for (other, entry) in (0..=u8::MAX).zip(nodes.iter_mut()) {
                    if in_the_way(other, entry, span) {
                        entry.replace_span(region, other, area, Span::default());
                    }
                }
                nodes[usize::from(node)].replace_span(region, node, area, span);
            });
        }
    }

    /// Mends the map after somebody wiped the region. Slots mend with their next update.
    #[cold]
    fn rewrite_map(&mut self) {
        self.map.write(self.region.at(flnet::MAP_SEQUENCE), || {
            for area in Area::ALL {
                for (field, entry) in map_of(&self.region, area).iter().zip(self.nodes.iter()) {
                    field.store(entry.state.spans[area.index()].to_bits(), Relaxed);
                }
            }
        });
    }
}
