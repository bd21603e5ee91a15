//! Receiving cyclic data. It is stored only when a node's whole train has arrived (4.3.6.2.3).

use super::drops::CyclicErrors;
use super::members::Streak;
use super::{Application, Host, LAPS};
use crate::area::Part;
use crate::parameters::INTERVAL_UNIT;
use crate::wire::{BLOCK, Fragment, Frame};
use crate::{Area, Areas, Nanos, NodeId};

/// The streaks of three laps for which a hosted station waits for another node to give way.
const PATIENCE: u8 = 4;

/// Fragments wait here, each at its own address. Held spans never overlap, so one copy of
/// common memory serves all senders; pages that no train uses are never touched.
pub(super) struct Staging([Vec<u8>; 3]);

impl Default for Staging {
    fn default() -> Self {
        Self(Area::ALL.map(|area| vec![0; area.words() as usize * 2]))
    }
}

impl Staging {
    fn put(&mut self, fragment: &Fragment<'_>) {
        let (mut offset, mut data) = (usize::from(fragment.index) * BLOCK, fragment.data);
        for (area, memory) in Area::ALL.into_iter().zip(&mut self.0) {
            let span = &mut memory[fragment.areas[area].octet_range()];
            let skipped = offset.min(span.len());
            let (here, rest) = data.split_at(data.len().min(span.len() - skipped));
            span[skipped..][..here.len()].copy_from_slice(here);
            (offset, data) = (offset - skipped, rest);
        }
    }

    fn get(&self, area: Area, areas: &Areas) -> &[u8] {
        &self.0[area as usize][areas[area].octet_range()]
    }
}

/// Numbers the turns on the ring, because fragments carry no such number. A token ends a turn,
/// and so does data from another node, in case the tokens were lost.
#[derive(Default)]
pub(super) struct Turns {
    number: u64,
    sender: Option<NodeId>,
}

impl Turns {
    #[inline]
    pub(super) fn end(&mut self) {
        self.number += 1;
    }

    #[inline]
    fn hear(&mut self, node: NodeId) {
        if self.sender.replace(node) != Some(node) {
            self.end();
        }
    }
}

/// A train that has arrived without a gap so far.
#[derive(Clone, Copy)]
struct Train {
    fragments: u8,
    is_whole: bool,
    turn: u64,
    /// Tells two turns apart if every frame between them was lost.
    expires_at: Nanos,
    last_at: Nanos,
}

/// The reception of one member's data.
#[derive(Default)]
pub(super) struct Inbound {
    trains: [Option<Train>; 2],
    /// Turns in a row without any frame of area 3.
    turns_without_area3: u8,
    sent_cyclic: bool,
    sent_cyclic_before: bool,
    /// Its tokens since its data was last stored.
    turns_unstored: u8,
    refusals: [Streak; 2],
    /// Counts those streaks.
    trespasses: u8,
}

impl Inbound {
    /// Its token has come. True if the cyclic frame that it usually sends first is missing, in
    /// which case the token may be a copy of an old one.
    pub(super) fn end_turn(&mut self) -> bool {
        self.turns_unstored = self.turns_unstored.saturating_add(1);
        let sent = std::mem::take(&mut self.sent_cyclic);
        std::mem::replace(&mut self.sent_cyclic_before, sent) && !sent
    }

    /// Whether three turns in a row have brought no whole train.
    pub(super) fn is_stale(&self) -> bool {
        self.turns_unstored > LAPS
    }

    pub(super) fn abandon_moved(&mut self, old: &Areas, new: &Areas) {
        for part in Part::ALL {
            self.trains[part as usize].take_if(|_| old.only(part) != new.only(part));
        }
    }
}

impl Host {
    pub(super) fn on_extended(
        &mut self,
        now: Nanos,
        node: NodeId,
        fragment: &Fragment<'_>,
        app: &mut impl Application,
    ) {
        self.turns.hear(node);
        if self.admit(now, node, Part::Extended, fragment.areas, app) {
            self.members.table[node].inbound.turns_without_area3 = 0;
            self.stage(now, node, Part::Extended, fragment);
        }
    }

    #[inline]
    pub(super) fn on_cyclic(
        &mut self,
        now: Nanos,
        frame: &Frame<'_>,
        fragment: &Fragment<'_>,
        app: &mut impl Application,
    ) {
        let node = frame.source;
        self.turns.hear(node);
        self.on_turn_of(node);
        self.members.table[node].inbound.sent_cyclic = true;
        if !fragment.acks.is_empty() {
            self.on_acks(now, node, fragment.acks, app);
        }
        if !self.admit(now, node, Part::Base, fragment.areas, app) {
            return;
        }
        let is_single = fragment.index == 0 && fragment.is_last;
        if !(is_single || self.stage(now, node, Part::Base, fragment)) {
            return;
        }
        let has_area3 = !self.members.table[node].status.areas.area3.is_empty();
        if has_area3 && (self.phases.in_ring.is_empty() || !self.take_area3(now, node)) {
            return;
        }
        self.members.note(node, frame.header);
        self.activate(now, node, app);
        let member = &mut self.members.table[node];
        member.status.data_valid = member.vouches();
        member.inbound.turns_unstored = 0;
        let staged = |area| self.staging.get(area, &member.status.areas);
        let (area1, area2) = match is_single {
            true => fragment.data.split_at(fragment.areas.area1.octets()),
            false => (staged(Area::One), staged(Area::Two)),
        };
        app.store(
            now,
            node,
            &member.status,
            [area1, area2, staged(Area::Three)],
        );
    }

    /// Whether `node` may write `wanted`. A node that we did not know is enrolled (4.3.4).
    #[inline]
    fn admit(
        &mut self,
        now: Nanos,
        node: NodeId,
        part: Part,
        wanted: Areas,
        app: &mut impl Application,
    ) -> bool {
        let was_valid = self.members.table[node].status.data_valid;
        if self.members.claim(node, part, wanted).is_err() {
            self.on_trespass(now, node, part, wanted);
            return false;
        }
        self.members.enrol(now, node);
        let status = &self.members.table[node].status;
        if was_valid && !status.data_valid {
            app.status(node, status); // It has moved, and its old words are free.
        }
        true
    }

    /// Adds a fragment to its train, and returns whether that made the train whole.
    fn stage(&mut self, now: Nanos, node: NodeId, part: Part, fragment: &Fragment<'_>) -> bool {
        // Only a turn of our own is sure to come between two of its. Outside the ring, a whole
        // lap could be lost unnoticed.
        if self.phases.in_ring.is_empty() {
            return false;
        }
        let member = &mut self.members.table[node];
        let watchdog = member.watchdog();
        let (turn, expires_at) = (self.turns.number, self.caught_up_at + watchdog);
        // A second token can give a node two turns in a row, with only its lingering between.
        let longest_gap = match self.token.upset_at {
            Some(at) if now < at + watchdog => {
                watchdog / 16 + Nanos::from(self.members.frame_interval) * INTERVAL_UNIT
            }
            _ => watchdog,
        };
        let slot = &mut member.inbound.trains[part as usize];
        let current = slot.filter(|train| {
            train.turn == turn && now <= train.expires_at.min(train.last_at + longest_gap)
        });
        let train = match current {
            _ if fragment.index == 0 => Train {
                fragments: 0,
                is_whole: false,
                turn,
                expires_at,
                last_at: now,
            },
            Some(train) if train.fragments == fragment.index => train,
            Some(train) if train.fragments == fragment.index + 1 => return false, // A copy.
            _ => {
                *slot = None;
                self.count_broken_train(now, part);
                return false;
            }
        };
        *slot = Some(Train {
            fragments: fragment.index + 1,
            is_whole: fragment.is_last,
            last_at: now,
            ..train
        });
        self.staging.put(fragment);
        fragment.is_last
    }

    /// Whether this turn's area 3 has arrived whole, or the node has none any more.
    fn take_area3(&mut self, now: Nanos, node: NodeId) -> bool {
        let member = &mut self.members.table[node];
        let train = member.inbound.trains[Part::Extended as usize].take();
        if train.is_some_and(|t| t.is_whole && t.turn == self.turns.number && now <= t.expires_at) {
            return true;
        }
        member.inbound.turns_without_area3 += 1;
        if member.inbound.turns_without_area3 > LAPS {
            member.inbound.turns_without_area3 = 0;
            let areas = member.status.areas.only(Part::Base);
            self.members.hold(node, areas);
            return true;
        }
        self.count_broken_train(now, Part::Extended);
        false
    }

    fn count_broken_train(&mut self, now: Nanos, part: Part) {
        let errors = CyclicErrors::of(part);
        self.drops.broken_train += 1;
        self.tally.note_both(errors.any, errors.number, now);
    }

    /// `node` sent data for words that another holds.
    ///
    /// A newcomer gives way, so this lasts only if each missed the other's arrival, as when two
    /// rings merge. The standard is silent on that. Here the one that joined later gives way,
    /// and if that is not known, the higher number. A real module knows no such rule, so if it
    /// goes on, the hosted station gives way after all.
    #[cold]
    fn on_trespass(&mut self, now: Nanos, node: NodeId, part: Part, wanted: Areas) {
        let errors = CyclicErrors::of(part);
        self.drops.area_not_held += 1;
        self.tally.note_both(errors.any, errors.span, now);
        let takes_turns = self.members.heard.any().contains(node);
        let refusals = &mut self.members.table[node].inbound.refusals[part as usize];
        if !(takes_turns && refusals.hit(self.token.laps)) {
            return;
        }
        let trespasses = &mut self.members.table[node].inbound.trespasses;
        *trespasses = (*trespasses + 1) % PATIENCE;
        let is_stubborn = *trespasses == 0;
        let theirs = &self.members.table[node];
        for conflict in self.members.conflicts(node, wanted) {
            let ours = self.members.table[conflict.holder].asked_at;
            let gives_way = match theirs.asked_at {
                Some(asked) => Some(asked) < ours,
                None => Some(theirs.enrolled_at) < ours || conflict.holder > node || is_stubborn,
            };
            if gives_way && self.phases.enrolled.contains(conflict.holder) {
                self.stations[conflict.holder].yield_to = Some((node, wanted));
            }
        }
    }
}
