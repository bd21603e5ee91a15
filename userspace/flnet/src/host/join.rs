//! Getting into a ring: starting one (4.3.3.2) or joining one that runs (4.3.3.3).

use super::station::{CALLS, Phase};
use super::timers::Timer;
use super::{Application, Event, Host, LAPS, NEVER, Outputs, StationState};
use crate::area::Part;
use crate::service::Count;
use crate::wire::{Content, Frame, MAX_FRAME, Names, tcd, write};
use crate::{Areas, MILLISECOND, Nanos, NodeId};

/// How long a station listens before it concludes that there is no ring (TDT, 6.2.35).
pub(super) const LISTEN: Nanos = 3000 * MILLISECOND;
/// How long after a trigger nodes may ask to join (PAT, 6.2.23).
const ACCEPTANCE: Nanos = 1200 * MILLISECOND;
/// How long a station that has asked waits for the token (3CWT, 6.2.1).
const TOKEN_WAIT: Nanos = 3000 * MILLISECOND;
/// The step of the waits before a trigger and a request (TrWT, 6.2.40; PWT, 6.2.25).
const SLOT: Nanos = 4 * MILLISECOND;
/// A Ver.1 node that is alone calls once in this time, so a shorter silence proves nothing.
const VERSION1_SILENCE: Nanos = LISTEN + ACCEPTANCE + 8 * SLOT;
/// A second request of the same version within this time is a copy of the first.
const COPY_WINDOW: Nanos = 1000 * MILLISECOND;

#[derive(Default)]
pub(super) struct StartUp {
    pub(super) announcement: Option<Announcement>,
    /// The Ver.1 node last heard, and when.
    version1: Option<(NodeId, Nanos)>,
    has_no_carrier: bool,
}

/// A frame that a station sends without holding the token.
#[derive(Clone, Copy)]
pub(super) struct Announcement {
    pub(super) node: NodeId,
    tcd: u16,
}

impl Host {
    /// The Ver.1 node that was heard lately, if any.
    pub fn version1_node(&self, now: Nanos) -> Option<NodeId> {
        self.start_up
            .version1
            .filter(|&(_, at)| now < at + VERSION1_SILENCE)
            .map(|(node, _)| node)
    }

    /// Says that the link has lost or regained its carrier.
    ///
    /// Without one, stations leave the ring and wait. Their time to listen starts when it is
    /// back, since a deaf station would conclude that there is no ring and start its own.
    pub fn handle_carrier(&mut self, now: Nanos, is_up: bool, app: &mut impl Application) {
        if std::mem::replace(&mut self.start_up.has_no_carrier, !is_up) != is_up {
            return;
        }
        let deaf = if is_up {
            self.phases.cold
        } else {
            self.phases.joining | self.phases.in_ring
        };
        for node in deaf.iter() {
            self.listen(now, node, app);
        }
        if !is_up {
            self.forget_ring(now, app);
        }
    }

    fn enter(
        &mut self,
        now: Nanos,
        node: NodeId,
        phase: Phase,
        time: Nanos,
        app: &mut impl Application,
    ) {
        self.set_phase(now, node, phase, app);
        self.timers.set(Timer::Station(node), now + time);
    }

    /// Puts a station back at the start, with the areas last set for it.
    pub(super) fn listen(&mut self, now: Nanos, node: NodeId, app: &mut impl Application) {
        self.enter(now, node, Phase::Listening, LISTEN, app);
        let station = &mut self.stations[node];
        station.restart = false;
        let areas = station.parameters.areas;
        if *station.outputs.areas() != areas {
            let old = std::mem::replace(&mut station.outputs, Outputs::new(areas));
            (station.outputs.status, station.outputs.active) = (old.status, old.active);
            app.event(now, Event::AreasChanged(node, areas));
        }
    }

    fn request_later(
        &mut self,
        now: Nanos,
        node: NodeId,
        phase: Phase,
        app: &mut impl Application,
    ) {
        self.enter(now, node, phase, Nanos::from(node.get()) * SLOT, app);
    }

    pub(super) fn on_station_timer(
        &mut self,
        now: Nanos,
        node: NodeId,
        app: &mut impl Application,
    ) {
        match self.stations[node].phase {
            Phase::Listening if self.start_up.has_no_carrier => {}
            // Its siblings' ring has lost the token, and will make a new one.
            Phase::Listening | Phase::Triggering if self.is_ring_running(now) => {
                self.listen(now, node, app)
            }
            Phase::Listening => {
                self.enter(
                    now,
                    node,
                    Phase::Triggering,
                    Nanos::from(node.get() % 8) * SLOT,
                    app,
                );
            }
            Phase::Triggering => {
                self.on_trigger(now, app);
                self.start_up.announcement = Some(Announcement {
                    node,
                    tcd: tcd::TRIGGER,
                });
            }
            Phase::Triggered => {
                self.set_phase(now, node, Phase::Gathering, app);
                self.participate(now, node, app);
            }
            Phase::Requesting => {
                self.enter(now, node, Phase::AwaitingToken, TOKEN_WAIT, app);
                self.participate(now, node, app);
            }
            Phase::Version1 => match self.start_up.version1 {
                Some((_, at)) if now < at + VERSION1_SILENCE => {
                    self.timers.set(Timer::Station(node), at + VERSION1_SILENCE);
                }
                _ => self.listen(now, node, app),
            },
            Phase::AwaitingToken => self.listen(now, node, app),
            _ => {}
        }
    }

    pub(super) fn on_trigger(&mut self, now: Nanos, app: &mut impl Application) {
        // A node that calls into a running ring is deaf, or was cut off until now.
        if self.is_ring_running(now) {
            return;
        }
        for node in self.phases.joining.iter() {
            self.request_later(now, node, Phase::Triggered, app);
        }
        self.forget_ring(now, app);
        self.timers.set(Timer::Acceptance, now + ACCEPTANCE);
    }

    /// Enrols a hosted station with the words that are still free, and queues its request.
    fn participate(&mut self, now: Nanos, node: NodeId, app: &mut impl Application) {
        let station = &mut self.stations[node];
        station.version = self.signature | (station.version.wrapping_add(1) & 0xFF);
        (station.overlap, station.yield_to) = (false, None);
        let wanted = *station.outputs.areas();
        self.members.hold(node, Areas::default());
        self.members.enrol(now, node);
        for part in Part::ALL {
            if let Err(conflict) = self.members.claim(node, part, wanted) {
                self.stations[node].overlap = true;
                app.event(
                    now,
                    Event::Overlap {
                        node,
                        with: conflict.holder,
                        area: conflict.area,
                    },
                );
            }
        }
        self.members.note(node, &self.ring_header(node));
        let member = &mut self.members.table[node];
        member.joins = member.joins.wrapping_add(1);
        (member.asked_at, member.names) = (Some(now), Some(self.stations[node].names()));
        self.start_up.announcement = Some(Announcement {
            node,
            tcd: tcd::PARTICIPATION,
        });
    }

    pub(super) fn announce(
        &mut self,
        what: Announcement,
        out: &mut [u8; MAX_FRAME],
    ) -> (NodeId, usize) {
        let Announcement { node, tcd } = what;
        let (header, station) = (self.ring_header(node), &self.stations[node]);
        let has_more = tcd == tcd::PARTICIPATION && !station.outputs.areas().area3.is_empty();
        self.start_up.announcement = has_more.then_some(Announcement {
            node,
            tcd: tcd::EXTENDED_PARTICIPATION,
        });
        let len = match tcd {
            tcd::EXTENDED_PARTICIPATION => {
                write::extended_participation(out, header, self.members.held(node).area3)
            }
            _ => write::join(out, header, tcd, &station.names()),
        };
        (node, len)
    }

    pub(super) fn on_participation(
        &mut self,
        now: Nanos,
        frame: &Frame<'_>,
        names: Names,
        areas: Areas,
        app: &mut impl Application,
    ) {
        let node = frame.source;
        let member = &mut self.members.table[node];
        let is_recent = member.asked_at.is_some_and(|at| now < at + COPY_WINDOW);
        if is_recent && member.version == frame.header.sequence_version.get() {
            return;
        }
        // It has started afresh, so nothing that we knew of it holds.
        member.joins = member.joins.wrapping_add(1);
        self.expel(now, node, app);
        self.members.table[node].asked_at = Some(now);
        if self.members.claim(node, Part::Base, areas).is_err() {
            self.drops.area_not_held += 1;
            return;
        }
        self.members.table[node].names = Some(names);
        self.members.note(node, frame.header);
        self.members.enrol(now, node);
    }

    pub(super) fn on_extended_participation(&mut self, node: NodeId, areas: Areas) {
        if self.members.enrolled.contains(node)
            && self.members.claim(node, Part::Extended, areas).is_err()
        {
            self.drops.area_not_held += 1;
        }
    }

    /// PAT has ended: the lowest node makes the first token, unless it is the only one.
    pub(super) fn form_ring(&mut self, now: Nanos, app: &mut impl Application) {
        let (lowest, count) = (self.members.enrolled.first(), self.members.enrolled.len());
        for node in (self.phases.cold & self.phases.enrolled).iter() {
            if count == 1 {
                self.listen(now, node, app);
                let station = &mut self.stations[node];
                station.calls_alone = station.calls_alone.saturating_add(1);
                if station.calls_alone == CALLS {
                    station.log.tally.add(Count::Waiting);
                    app.event(now, Event::State(node, StationState::Waiting));
                }
            } else {
                self.enter(now, node, Phase::AwaitingToken, TOKEN_WAIT, app);
                if Some(node) == lowest {
                    self.first_token(now, node, app);
                }
            }
        }
    }

    /// A token was heard, so there is a ring: the stations that knew of none go on from there.
    #[cold]
    pub(super) fn on_ring_found(&mut self, now: Nanos, app: &mut impl Application) {
        self.timers.set(Timer::Acceptance, NEVER);
        for node in self.phases.cold.iter() {
            if self.stations[node].phase == Phase::Gathering {
                self.enter(now, node, Phase::AwaitingToken, TOKEN_WAIT, app);
            } else {
                // The lap that is under way does not count.
                self.set_phase(now, node, Phase::Watching(LAPS + 1), app);
            }
        }
    }

    pub(super) fn count_watched_lap(&mut self, now: Nanos, app: &mut impl Application) {
        for node in self.phases.watching.iter() {
            match &mut self.stations[node].phase {
                Phase::Watching(laps @ 2..) => *laps -= 1,
                _ => self.request_later(now, node, Phase::Requesting, app),
            }
        }
    }

    /// Another node sent a frame with a hosted station's number. Returns whether that node is
    /// the one that counts.
    #[cold]
    pub(super) fn on_namesake(
        &mut self,
        now: Nanos,
        frame: &Frame<'_>,
        app: &mut impl Application,
    ) -> bool {
        let node = frame.source;
        let station = &mut self.stations[node];
        if station.phase == Phase::InRing {
            // A newcomer must stay out. One that keeps taking turns came with a mended cable,
            // and makes a second token every lap until one of the two goes.
            let is_token = matches!(frame.content, Content::Token(_));
            if !(is_token && station.namesake.hit(self.token.laps)) {
                self.drops.duplicate_node += 1;
                return false;
            }
        }
        if !matches!(station.phase, Phase::Stopped | Phase::Duplicate) {
            self.set_phase(now, node, Phase::Duplicate, app);
        }
        true
    }

    #[cold]
    pub(super) fn on_version1(&mut self, now: Nanos, source: NodeId, app: &mut impl Application) {
        self.drops.version1 += 1;
        if self.version1_node(now).is_none() {
            app.event(now, Event::Version1(source));
        }
        self.start_up.version1 = Some((source, now));
        for node in self.phases.joining.iter() {
            self.enter(now, node, Phase::Version1, VERSION1_SILENCE, app);
        }
    }
}
