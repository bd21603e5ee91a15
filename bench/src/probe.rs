//! A running node's figures at one moment, and what happened between two such moments.

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use fieldring_link::{Counters, KernelStatistics};
use serde::Deserialize;
use serde_json::Value;

use crate::bed::ask;
use crate::contest::{Sample, Traffic};
use crate::times::{Histogram, histogram};

/// The number of nodes in the ring, by a node's status.
pub(crate) fn members(status: &Value) -> usize {
    status["flnet"]["members"].as_array().map_or(0, Vec::len)
}

pub(crate) struct Snapshot {
    at: Instant,
    pub(crate) status: Value,
    histograms: Value,
    counters: Counters,
    kernel: KernelStatistics,
}

impl Snapshot {
    /// The start of a measurement. A status is much work for a node, which can delay its engine
    /// on a small machine, so the timed cycles begin after it.
    pub(crate) fn opening(name: &str) -> Result<Self> {
        let (at, status) = (Instant::now(), ask(name, "status")?);
        Self::new(at, status, ask(name, "histograms")?)
    }

    /// The end of a measurement, in the opposite order.
    pub(crate) fn closing(name: &str) -> Result<Self> {
        let histograms = ask(name, "histograms")?;
        Self::new(Instant::now(), ask(name, "status")?, histograms)
    }

    fn new(at: Instant, status: Value, histograms: Value) -> Result<Self> {
        let counters = Counters::deserialize(&status["link"]["counters"])?;
        let kernel = KernelStatistics::deserialize(&status["link"]["kernel"]).unwrap_or_default();
        Ok(Self {
            at,
            status,
            histograms,
            counters,
            kernel,
        })
    }

    pub(crate) fn traffic_since(&self, before: &Self) -> Traffic {
        let grown = |total: fn(&Self) -> u64| total(self).saturating_sub(total(before));
        Traffic {
            elapsed: self.at - before.at,
            frames: grown(|s| s.counters.frames_in + s.counters.frames_out),
            bytes: grown(|s| s.counters.bytes_in + s.counters.bytes_out),
            drops: grown(|s| {
                s.counters.dropped.total() + s.counters.send_errors + s.kernel.rx_dropped
            }),
        }
    }

    fn times(&self, protocol: &str, name: &str) -> Result<Histogram> {
        let buckets = Vec::<(u64, u64)>::deserialize(&self.histograms[protocol][name]);
        let mut times = histogram();
        for (nanos, count) in
            buckets.with_context(|| format!("the node keeps no {protocol} {name}"))?
        {
            times.saturating_record_n(nanos, count);
        }
        Ok(times)
    }

    fn times_since(&self, before: &Self, protocol: &str, name: &str) -> Result<Histogram> {
        let mut times = self.times(protocol, name)?;
        let is_later = times.subtract(before.times(protocol, name)?).is_ok();
        ensure!(is_later, "the node restarted during the measurement");
        Ok(times)
    }

    fn sample_since(&self, before: &Self, measure: &'static str, times: Histogram) -> Sample {
        Sample {
            traffic: Some(self.traffic_since(before)),
            link: Deserialize::deserialize(&self.status["link"]).ok(),
            ..Sample::new(measure, times)
        }
    }

    /// The FL-net cycles since `before`.
    pub(crate) fn ring_since(&self, before: &Self) -> Result<Sample> {
        Ok(self.sample_since(
            before,
            "cycle",
            self.times_since(before, "flnet", "cycle_ns")?,
        ))
    }

    /// Whether the node is a Type 24 master.
    pub(crate) fn is_master(&self) -> bool {
        self.histograms["mechatrolink"]["exchange_ns"].is_array()
    }

    /// A master's exchanges and starts since `before`.
    pub(crate) fn motion_since(&self, before: &Self) -> Result<[Sample; 2]> {
        let times = |name| self.times_since(before, "mechatrolink", name);
        let (exchanges, starts) = (times("exchange_ns")?, times("start_jitter_ns")?);
        // An exchange that outlasts its cycle is a miss, also if the master stalled along with it.
        let cycle_ns = self.status["mechatrolink"]["cycle_us"]
            .as_f64()
            .map(|us| us * 1000.0);
        let mut in_time = histogram();
        for bucket in exchanges.iter_recorded() {
            if cycle_ns.is_none_or(|cycle| bucket.value_iterated_to() as f64 <= cycle) {
                in_time.saturating_record_n(bucket.value_iterated_to(), bucket.count_at_value());
            }
        }
        let skipped = |s: &Self| {
            s.histograms["mechatrolink"]["missed_cycles"]
                .as_u64()
                .unwrap_or(0)
        };
        let scheduled = Some(starts.len() + skipped(self).saturating_sub(skipped(before)));
        Ok([
            Sample {
                scheduled,
                ..self.sample_since(before, "exchange", in_time)
            },
            Sample::new("start jitter", starts),
        ])
    }
}
