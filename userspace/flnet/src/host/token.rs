//! Following the token: laps, drop-outs (4.3.5), loss (4.3.2.3) and second tokens.
//!
//! Of two tokens, the one with the lower destination survives. A node can only apply that rule
//! while it holds one of them, and our stations hold theirs for microseconds. So after any sign
//! of a second token, the next hosted station to get one lingers before its turn, and so does
//! the ring's lowest node if it is hosted.

use super::join::LISTEN;
use super::members::Recent;
use super::station::Phase;
use super::turn::Turn;
use super::{Application, Event, Host, NEVER};
use crate::service::Count;
use crate::wire::Frame;
use crate::{Areas, MILLISECOND, Nanos, NodeId};

/// A ring whose token was seen within this time is running: four times the longest watchdog.
const RUNNING: Nanos = 1020 * MILLISECOND;

pub(super) struct Token {
    /// Who was last given it (TKH, 6.2.38), by whom, and when.
    holder: Option<NodeId>,
    giver: Option<NodeId>,
    since: Nanos,
    /// The hosted station that got it from the wire or made it, and when, until it has gone on.
    entered: Option<(NodeId, Nanos)>,
    /// The earliest time at which it could be lost. The true time is worked out only then.
    pub(super) check_at: Nanos,
    /// There may be a second one.
    suspect: bool,
    /// The same, until the lowest node has lingered: two shorter waits can end together.
    lowest_suspects: bool,
    /// The next hosted station to get it loses it, as a drill.
    lose_next: bool,
    /// The hosted stations that had it lately.
    received: Recent,
    lap_began: Option<Nanos>,
    pub(super) laps: u64,
    /// Counts the upsets, which make a lap useless for measuring RCT.
    pub(super) upsets: u32,
    pub(super) upset_at: Option<Nanos>,
    /// Counts the messages on the ring, which do too.
    pub(super) messages: u32,
}

impl Default for Token {
    fn default() -> Self {
        Self {
            holder: None,
            giver: None,
            since: 0,
            entered: None,
            check_at: NEVER,
            suspect: false,
            lowest_suspects: false,
            lose_next: false,
            received: Recent::default(),
            lap_began: None,
            laps: 0,
            upsets: 0,
            upset_at: None,
            messages: 0,
        }
    }
}

impl Token {
    fn upset(&mut self, now: Nanos) {
        self.upset_at = Some(now);
        (self.suspect, self.lowest_suspects) = (true, true);
        self.upsets = self.upsets.wrapping_add(1);
    }
}

impl Host {
    /// Makes the next hosted station that gets the token lose it, to test a ring's recovery.
    pub fn lose_token(&mut self) {
        self.token.lose_next = true;
    }

    pub(super) fn is_ring_running(&self, now: Nanos) -> bool {
        !self.phases.in_ring.is_empty()
            || self.token.holder.is_some() && now < self.token.since + RUNNING
    }

    /// Drops all that is known of a ring that has ended.
    pub(super) fn forget_ring(&mut self, now: Nanos, app: &mut impl Application) {
        for node in (self.phases.joining - self.phases.cold).iter() {
            self.listen(now, node, app);
        }
        for node in (self.members.enrolled - self.phases.enrolled).iter() {
            self.expel(now, node, app);
        }
        self.token = Token {
            laps: self.token.laps,
            ..Token::default()
        };
    }

    /// A token from the wire.
    #[inline]
    pub(super) fn on_token(
        &mut self,
        now: Nanos,
        frame: &Frame<'_>,
        to: NodeId,
        app: &mut impl Application,
    ) {
        let from = frame.source;
        if self.is_surplus(now, from, to) {
            self.count_second_token(now, to, to, app);
            return self.turns.end();
        }
        if let Some(holder) = self.token.holder.filter(|&holder| holder != from) {
            let is_late = now - self.token.since >= self.members.table[holder].watchdog() / 2;
            if !is_late && (self.token.giver, holder) == (Some(from), to) {
                // A copy of the one before, or else a whole lap was lost.
                return self.turns.end();
            }
            self.token.upset(now);
            if is_late && self.turn.is_none() {
                self.on_reissue(now, from, holder, app);
            }
        }
        if !self.members.enrolled.contains(from) {
            self.members.hold(from, Areas::default());
            self.members.enrol(now, from);
        }
        let mut changed = self.members.note(from, frame.header) | self.activate(now, from, app);
        let member = &mut self.members.table[from];
        if member.inbound.end_turn() {
            self.token.upset(now);
        }
        // A token can take back a claim of valid data, but only data can make one.
        let is_backed = member.status.data_valid && !member.inbound.is_stale()
            || member.status.areas == Areas::default();
        let is_valid = is_backed && member.vouches();
        changed |= std::mem::replace(&mut member.status.data_valid, is_valid) != is_valid;
        if changed {
            app.status(from, &member.status);
        }
        self.pacer.token_received(now);
        self.token.entered = self.phases.enrolled.contains(to).then_some((to, now));
        self.pass_token(now, from, to, usize::MAX, app);
    }

    /// Whether a token is for a hosted station that has just had one, which cannot have gone
    /// round yet: it is a copy, or the one that the station took for lost. A second turn would
    /// come so soon that a receiver could take the halves of both for one train.
    #[inline]
    fn is_surplus(&self, now: Nanos, from: NodeId, to: NodeId) -> bool {
        self.token.entered.is_some_and(|(station, at)| {
            let sender = &self.members.table[from];
            // If the token went straight back, only a missing cyclic frame gives this one away.
            let sends_data = sender.status.areas != Areas::default() && !sender.inbound.is_stale();
            station == to
                && self.phases.enrolled.contains(to)
                && self.members.enrolled.contains(from)
                && self.members.enrolled.after(from) == Some(to)
                && now - at < sender.watchdog() / 2
                && (sends_data || self.token.holder != Some(from))
        })
    }

    /// A cyclic frame shows that the token has gone on, unless it is the end of the turn before.
    #[inline]
    pub(super) fn on_turn_of(&mut self, node: NodeId) {
        let is_holder = self.token.holder == Some(node);
        let enrolled = &self.members.enrolled;
        self.token
            .entered
            .take_if(|(station, _)| is_holder || enrolled.after(node) != Some(*station));
    }

    /// `from` has passed the token to `to`. `unsent` frames of its turn may not have left yet.
    #[inline]
    pub(super) fn pass_token(
        &mut self,
        now: Nanos,
        from: NodeId,
        to: NodeId,
        unsent: usize,
        app: &mut impl Application,
    ) {
        self.turns.end();
        self.members.heard.mark(from);
        if self.token.holder == Some(from) {
            self.members.table[from].held_token(now - self.token.since);
        }
        if !self.phases.cold.is_empty() {
            self.on_ring_found(now, app);
        }
        if self.phases.enrolled.contains(to) {
            self.token.received.mark(to);
        }
        let wraps = to <= from;
        if wraps {
            self.end_lap(now, app);
        }
        if self.turn.is_some() && !self.choose_token(now, to, app) {
            return;
        }
        self.place_token(now, to);
        self.token.giver = Some(from);
        if self.phases.enrolled.contains(to) && !std::mem::take(&mut self.token.lose_next) {
            let watchdog = self.stations[to].parameters.watchdog();
            let wait = if wraps && std::mem::take(&mut self.token.lowest_suspects) {
                // Longer than any other, so that the other token comes while it still waits.
                watchdog / 4
            } else if self.token.suspect && self.volunteers() {
                // At random, so that two holders do not set off together.
                self.random.u64(watchdog / 16..=watchdog / 8)
            } else if wraps && self.members.enrolled == self.phases.enrolled {
                self.settings.rest_when_alone.min(watchdog / 4)
            } else {
                0
            };
            self.token.suspect = false;
            self.take_token(now, to, now + wait, unsent, app);
        }
    }

    /// Whether this host lingers. All hosts see the same signs, and if each of very many did,
    /// the lap would outlast the timers of those who wait to join. Among those, about four do.
    #[cold]
    fn volunteers(&mut self) -> bool {
        let hosts = self.members.enrolled.len() / self.phases.enrolled.len().max(1);
        hosts <= 16 || self.random.usize(..hosts) < 4
    }

    /// A token for `to` was heard while a hosted station holds one. Returns whether the one
    /// that was heard survives.
    #[cold]
    fn choose_token(&mut self, now: Nanos, to: NodeId, app: &mut impl Application) -> bool {
        let Some(holder) = self.turn.as_ref().map(|turn| turn.node) else {
            return true;
        };
        self.token.upset(now);
        self.count_second_token(now, holder, holder.max(to), app);
        self.turn.take_if(|_| to < holder).is_some()
    }

    #[cold]
    fn count_second_token(
        &mut self,
        now: Nanos,
        finder: NodeId,
        loser: NodeId,
        app: &mut impl Application,
    ) {
        self.stations[finder].log.tally.add(Count::SecondToken);
        if self.phases.enrolled.contains(loser) {
            self.stations[loser]
                .log
                .tally
                .note(Count::TokenDiscarded, now);
            app.event(now, Event::TokenDiscarded(loser));
        }
    }

    fn place_token(&mut self, now: Nanos, holder: NodeId) {
        (self.token.holder, self.token.since) = (Some(holder), now);
        self.token.check_at = now + self.members.table[holder].watchdog();
    }

    #[inline]
    fn take_token(
        &mut self,
        now: Nanos,
        node: NodeId,
        not_before: Nanos,
        unsent: usize,
        app: &mut impl Application,
    ) {
        if self.members.enrolled.after(node) == Some(node) {
            // Nobody is left to pass it to (4.3.5 c).
            self.listen(now, node, app);
            return self.forget_ring(now, app);
        }
        if !self.phases.in_ring.contains(node) {
            self.set_phase(now, node, Phase::InRing, app);
        }
        let station = &mut self.stations[node];
        station.log.tally.add(Count::Turn);
        if let Some(cycle) = station
            .cycle
            .measure(now, self.token.upsets, self.token.messages)
        {
            station.log.cycle(now, cycle);
        }
        self.turn = Some(Turn::new(
            node,
            now,
            not_before,
            station.parameters.watchdog(),
            unsent,
        ));
    }

    /// The lowest node of a new ring makes its token.
    pub(super) fn first_token(&mut self, now: Nanos, node: NodeId, app: &mut impl Application) {
        self.token.lap_began = Some(now);
        self.make_token(now, node, app);
    }

    fn make_token(&mut self, now: Nanos, node: NodeId, app: &mut impl Application) {
        self.token.received.mark(node);
        self.place_token(now, node);
        (self.token.giver, self.token.entered) = (None, Some((node, now)));
        self.take_token(now, node, now, usize::MAX, app);
    }

    /// Reissues the token if the watchdogs of all nodes from its holder up to the next hosted
    /// station have run out, and that station's cycle is overdue as well (4.3.2.3).
    #[cold]
    pub(super) fn check_token(&mut self, now: Nanos, app: &mut impl Application) {
        let Some(holder) = self.token.holder else {
            self.token.check_at = NEVER;
            return;
        };
        let Some(next) = self.phases.in_ring.after(holder) else {
            self.token.check_at = self.token.since + LISTEN;
            if now >= self.token.check_at {
                self.forget_ring(now, app);
            }
            return;
        };
        let members = &self.members;
        let onward = |&node: &NodeId| members.enrolled.after(node).filter(|&node| node != next);
        let between = std::iter::successors(Some(holder), onward).take(256);
        let watchdogs: Nanos = between.map(|node| members.table[node].watchdog()).sum();
        self.token.check_at = self.stations[next]
            .cycle
            .overdue_at()
            .max(self.token.since + watchdogs);
        if now < self.token.check_at {
            return;
        }
        let tally = &mut self.stations[next].log.tally;
        tally.note_both(Count::WatchdogTimeout, Count::TokenReissued, now);
        self.token.upset(now);
        // Making the token counts as having had it: the lap that may end here did not skip it.
        self.token.received.mark(next);
        self.on_reissue(now, next, holder, app);
        self.make_token(now, next, app);
    }

    fn on_reissue(&mut self, now: Nanos, by: NodeId, lost_at: NodeId, app: &mut impl Application) {
        app.event(now, Event::TokenReissued { by, lost_at });
        // The token that would have ended the lap was never sent.
        if by <= lost_at {
            self.end_lap(now, app);
        }
    }

    fn end_lap(&mut self, now: Nanos, app: &mut impl Application) {
        self.token.laps += 1;
        if let Some(began) = self.token.lap_began.replace(now) {
            app.cycle(now, now - began);
        }
        let silent = self.members.enrolled - self.phases.enrolled - self.members.heard.end_lap();
        for node in silent.iter() {
            self.expel(now, node, app);
        }
        let skipped = self.phases.in_ring - self.token.received.end_lap();
        for node in skipped.iter() {
            self.stations[node].log.tally.add(Count::Skipped);
            self.listen(now, node, app);
        }
        self.members.review_frame_interval();
        self.count_watched_lap(now, app);
    }
}
