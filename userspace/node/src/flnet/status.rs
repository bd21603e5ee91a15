//! FL-net's part of `status`.

use fieldring_flnet::{Drops, MemberInfo, NodeId, StationStatus};
use serde::{Deserialize, Serialize};

use super::Machine;
use crate::Nanos;

/// The ring, as one node sees it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Every node in the ring, hosted or not.
    pub members: Vec<NodeId>,
    /// The laps of the token since the node started.
    pub cycles: u64,
    /// How long they took.
    pub cycle_ns: CycleTimes,
    /// Their times added up.
    pub cycle_sum_ns: u64,
    /// How long the last one took.
    pub last_cycle_ns: u64,
    /// The largest frame interval of any member, which all keep.
    pub frame_interval_us: u16,
    /// A Ver.1 node that was heard lately.
    pub version1_node: Option<NodeId>,
    /// The hosted stations.
    pub stations: Vec<Station>,
    /// The members in detail.
    pub nodes: Vec<MemberInfo>,
    /// Counts of what has happened.
    pub totals: Totals,
    /// Frames dropped, by reason.
    pub dropped: Drops,
}

/// A hosted station.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Station {
    /// Its state and parameters.
    #[serde(flatten)]
    pub status: StationStatus,
    /// The process that has claimed it.
    pub owner: Option<String>,
}

/// Counts since the node started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Totals {
    /// Times that a node joined the ring.
    pub joined: u64,
    /// Times that one left.
    pub left: u64,
    /// Tokens that any node made after a loss.
    pub tokens_reissued: u64,
    /// Second tokens that hosted stations dropped.
    pub tokens_discarded: u64,
    /// Times that a hosted station held the token for too long.
    pub holding_timeouts: u64,
    /// Incoming messages for which nobody was listening.
    pub messages_unheard: u64,
    /// Events that the control thread was too slow to take.
    pub events_lost: u64,
    /// Cycles that it was too slow to add to the percentiles.
    pub cycles_unrecorded: u64,
}

/// Percentiles of a time, in nanoseconds, to three digits. All are 0 before the first sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CycleTimes {
    /// The shortest.
    pub min: u64,
    /// The median.
    pub p50: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th.
    pub p999: u64,
    /// The longest.
    pub max: u64,
}

impl CycleTimes {
    pub(crate) fn of(histogram: &hdrhistogram::Histogram<u64>) -> Self {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|q| histogram.value_at_quantile(q).min(histogram.max()));
        Self {
            min: histogram.min(),
            p50,
            p99,
            p999,
            max: histogram.max(),
        }
    }
}

impl Status {
    /// One that the engine can fill without allocating.
    pub(super) fn with_room(stations: usize) -> Self {
        Self {
            members: Vec::with_capacity(254),
            stations: Vec::with_capacity(stations),
            nodes: Vec::with_capacity(254),
            ..Self::default()
        }
    }

    pub(super) fn fill(&mut self, flnet: &Machine, now: Nanos) {
        let Machine { host, app, .. } = flnet;
        self.members.extend(host.members().iter());
        self.nodes
            .extend(host.members().iter().filter_map(|node| host.member(node)));
        let stations = host.hosted().iter().filter_map(|node| host.station(node));
        self.stations.extend(stations.map(|status| Station {
            status,
            owner: None,
        }));
        (self.cycles, self.last_cycle_ns, self.totals) =
            (app.cycle_count, app.last_cycle, app.totals);
        self.cycle_sum_ns = app.cycle_sum;
        self.frame_interval_us = host.frame_interval_us();
        self.version1_node = host.version1_node(now);
        self.dropped = host.drops();
    }
}
