//! What a host asks of the program around it, and tells it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{SendError, StationState};
use crate::wire::{LinkStatus, UpperStatus};
use crate::{Area, Areas, Message, Nanos, NodeId, Parameters, Route};

/// The user of a [`Host`](super::Host). Calls come in the middle of a turn and should be quick.
#[expect(unused_variables, reason = "the defaults ignore their arguments")]
pub trait Application {
    /// A hosted station's turn begins: the last chance to change what it sends.
    fn refresh(&mut self, now: Nanos, node: NodeId, outputs: &mut Outputs) {}

    /// A node's whole data has arrived, or a hosted station has sent its own: little-endian
    /// words for each of the spans in `status`.
    fn store(&mut self, now: Nanos, node: NodeId, status: &MemberStatus, data: [&[u8]; 3]) {}

    /// A node's status has changed without new data.
    fn status(&mut self, node: NodeId, status: &MemberStatus) {}

    /// The token has gone round once, in `duration`.
    fn cycle(&mut self, now: Nanos, duration: Nanos) {}

    /// Something worth a line in a log has happened.
    fn event(&mut self, now: Nanos, event: Event) {}

    /// A transparent message or a vendor request has arrived. Returning `false` tells the
    /// sender that the buffer is full. [`Host::answer`](super::Host::answer) answers a request.
    fn message(&mut self, now: Nanos, route: Route, message: &Message) -> bool {
        true
    }

    /// The [`Host::send`](super::Host::send) with this ticket has ended; with the response, if
    /// it was a request to one node.
    fn finished(&mut self, ticket: u64, outcome: Result<Option<&Message>, SendError>) {}
}

/// An application that takes no interest.
impl Application for () {}

/// What a hosted station sends in its turn.
#[derive(Clone, Debug, Default)]
pub struct Outputs {
    areas: Areas,
    data: Vec<u8>,
    /// The status of its application (ULS). A remote stop command hides the run bit.
    pub status: UpperStatus,
    /// Whether that application is alive. Without it, the data goes out as not valid.
    pub active: bool,
}

impl Outputs {
    pub(super) fn new(areas: Areas) -> Self {
        let status = UpperStatus(UpperStatus::RUN);
        Self {
            areas,
            data: vec![0; areas.octets()],
            status,
            active: true,
        }
    }

    /// The spans that the data is for.
    pub fn areas(&self) -> &Areas {
        &self.areas
    }

    /// The three spans end to end, as little-endian words.
    pub fn data_mut(&mut self) -> &mut [u8] {
        &mut self.data
    }

    /// One of the spans.
    pub fn area_mut(&mut self, area: Area) -> &mut [u8] {
        &mut self.data[self.areas.data_range(area)]
    }

    /// The data of areas 1 and 2, and of area 3, as far as `held` still includes them.
    pub(super) fn parts(&self, held: &Areas) -> (&[u8], &[u8]) {
        let (base, extended) = self.data.split_at(self.areas.data_range(Area::Three).start);
        let has_base = (held.area1, held.area2) == (self.areas.area1, self.areas.area2);
        let has_extended = held.area3 == self.areas.area3;
        (
            if has_base { base } else { &[] },
            if has_extended { extended } else { &[] },
        )
    }
}

/// What is known of a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// It takes part in the ring.
    pub in_ring: bool,
    /// It is one of this host's stations.
    pub hosted: bool,
    /// The stored data is for these spans, and the node vouches for it.
    pub data_valid: bool,
    /// The spans that it holds, or last held.
    #[serde(flatten)]
    pub areas: Areas,
    /// Its application's status (ULS).
    pub upper_status: UpperStatus,
    /// Its link status (LKS).
    pub link_status: LinkStatus,
}

/// Something that happened to the ring or to a hosted station.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A node, hosted or not, took its first turn.
    Joined(NodeId),
    /// A node is out of the ring.
    Left(NodeId),
    /// A hosted station changed its state.
    State(NodeId, StationState),
    /// A node, hosted or not, made a new token after the old one was lost at `lost_at`.
    TokenReissued {
        /// Who made it.
        by: NodeId,
        /// Whose turn it was.
        lost_at: NodeId,
    },
    /// A hosted station dropped a second token.
    TokenDiscarded(NodeId),
    /// A hosted station held the token beyond its watchdog, and so did not pass it on.
    HoldingTimeout(NodeId),
    /// A hosted station gave up its words, because they overlap another node's.
    Overlap {
        /// The station.
        node: NodeId,
        /// The node that keeps them.
        with: NodeId,
        /// Where they overlap.
        area: Area,
    },
    /// A Ver.1 node was heard.
    Version1(NodeId),
    /// Another node set a hosted station's parameters. New areas apply when it has rejoined.
    Configured(NodeId, Parameters),
    /// A hosted station now has these areas, and its outputs are zero.
    AreasChanged(NodeId, Areas),
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Joined(node) => write!(f, "node {node} joined the ring"),
            Self::Left(node) => write!(f, "node {node} left the ring"),
            Self::State(node, StationState::DuplicateNode) => write!(
                f,
                "station {node} stays out: another node has its number; give one of them another"
            ),
            Self::State(node, state) => write!(f, "station {node} is now {state}"),
            Self::TokenReissued { by, lost_at } => {
                write!(
                    f,
                    "node {by} reissued the token, which was lost at node {lost_at}"
                )
            }
            Self::TokenDiscarded(node) => write!(f, "station {node} discarded a second token"),
            Self::HoldingTimeout(node) => {
                write!(
                    f,
                    "station {node} held the token beyond its watchdog and dropped it; if this recurs, raise token_watchdog_ms"
                )
            }
            Self::Overlap { node, with, area } => write!(
                f,
                "station {node} gave up its words: they overlap node {with}'s in {area}; move one of them"
            ),
            Self::Version1(node) => {
                write!(
                    f,
                    "node {node} is a Ver.1 node, which cannot share a ring with later versions"
                )
            }
            Self::Configured(node, _) => write!(f, "station {node}'s parameters were set remotely"),
            Self::AreasChanged(node, _) => write!(f, "station {node} has new areas"),
        }
    }
}
