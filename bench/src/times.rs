//! Histograms of times, and the figures taken from them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Times in nanoseconds, to three digits.
pub(crate) type Histogram = hdrhistogram::Histogram<u64>;

/// An empty histogram that never has to grow: longer times than two minutes count as that.
pub(crate) fn histogram() -> Histogram {
    Histogram::new_with_bounds(1, 120_000_000_000, 3).expect("the bounds are in order")
}

/// The percentiles of a histogram, in nanoseconds.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    /// The number of samples.
    pub count: u64,
    /// The median.
    pub p50: u64,
    /// The 99th percentile.
    pub p99: u64,
    /// The 99.9th percentile.
    pub p999: u64,
    /// The longest.
    pub max: u64,
    /// Quantiles from 0 to 1 with their times, as far out as there are samples.
    #[serde(default)]
    pub curve: Vec<(f64, u64)>,
}

impl Latency {
    pub(crate) fn of(times: &Histogram) -> Self {
        // Eight points for each further nine.
        let tails = (0..).map(|step| 10f64.powf(f64::from(-step) / 8.0));
        let quantiles = tails.take_while(|tail| tail * times.len() as f64 >= 1.0);
        let rounded = quantiles.map(|tail| ((1.0 - tail) * 1e9).round() / 1e9);
        Self {
            count: times.len(),
            p50: times.value_at_quantile(0.5),
            p99: times.value_at_quantile(0.99),
            p999: times.value_at_quantile(0.999),
            max: times.max(),
            curve: rounded
                .map(|at| (at, times.value_at_quantile(at)))
                .collect(),
        }
    }
}

impl fmt::Display for Latency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [p50, p99, p999, max] = [self.p50, self.p99, self.p999, self.max].map(Nanos);
        write!(f, "p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")
    }
}

/// Shows a time with three digits and its unit.
#[derive(Clone, Copy, Debug)]
pub struct Nanos(pub u64);

impl fmt::Display for Nanos {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.0 {
            0..1000 => format!("{} ns", self.0),
            nanos => scaled(nanos as f64 / 1000.0, &[" µs", " ms", " s"]),
        })
    }
}

/// Three digits of `value`, in the first of `units` that suits. Each is 1000 times the last.
pub(crate) fn scaled(value: f64, units: &[&str]) -> String {
    match units {
        [_, larger @ ..] if value >= 999.5 && !larger.is_empty() => scaled(value / 1000.0, larger),
        _ => {
            let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
            format!("{value:.decimals$}{}", units.first().unwrap_or(&""))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_have_three_digits() {
        let shown =
            [0, 999, 1000, 9_996, 62_500, 999_600, 1_160_000_000].map(|n| Nanos(n).to_string());
        assert_eq!(
            shown,
            [
                "0 ns", "999 ns", "1.00 µs", "10.0 µs", "62.5 µs", "1.00 ms", "1.16 s"
            ]
        );
    }

    #[test]
    fn the_curve_ends_where_the_samples_do() {
        let mut times = histogram();
        (1..=2000).for_each(|time| times.saturating_record(time));
        let latency = Latency::of(&times);
        assert_eq!(
            [latency.p50, latency.p99, latency.p999, latency.max],
            [1000, 1980, 1998, 2000]
        );
        assert_eq!((latency.curve[0], latency.curve.len()), ((0.0, 1), 27));
        assert_eq!(Latency::of(&histogram()), Latency::default());
    }
}
