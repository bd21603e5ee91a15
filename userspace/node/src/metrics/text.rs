//! Prometheus's text format, version 0.0.4, from a JSON report and a table of families.
//!
//! The client crates keep live values in a registry. Ours are already in the report.

use std::fmt::Write;

use serde_json::Value;

/// The upper bounds of a histogram's buckets: these in each decade from 1 µs to 1 s.
const BUCKET_STEPS: [u64; 3] = [1, 2, 5];

/// Metrics of one name. Without its part of the report, a family is left out.
pub(super) struct Family {
    /// Its name after `fieldring_`. One that ends in `_total` is a counter.
    pub name: &'static str,
    pub help: &'static str,
    /// A JSON pointer into the report. With `*` in it, there is a series for each item of a
    /// list. A field whose name ends in `_ns` or `_us` becomes seconds.
    pub path: &'static str,
    pub shape: Shape,
}

/// What is at a family's path.
pub(super) enum Shape {
    /// A number, or true or false.
    Number,
    /// A word. The metric is 1 while it is one of these.
    OneOf(&'static [&'static str]),
    /// Flags. The metric is 1 while this one is set.
    Bit(u64),
    /// A list. The metric is its length.
    Length,
    /// An object of numbers, whose names become this label.
    By(&'static str),
    /// An object. The metric is 1, with these fields as labels.
    Info(&'static [&'static str]),
    /// Pairs of a time and its count.
    Histogram,
}

type Labels = Vec<(&'static str, String)>;

pub(super) fn render(families: &[Family], report: &Value) -> String {
    let mut page = String::new();
    for family in families {
        let mut samples = String::new();
        for (labels, value) in family.find(report) {
            family.write(&mut samples, labels, value);
        }
        let Family { name, help, .. } = family;
        let kind = match family.shape {
            Shape::Histogram => "histogram",
            _ if name.ends_with("_total") => "counter",
            _ => "gauge",
        };
        if !samples.is_empty() {
            page += &format!("# HELP fieldring_{name} {help}\n# TYPE fieldring_{name} {kind}\n");
            page += &samples;
        }
    }
    page
}

impl Family {
    /// The values at the path. An item of a list is labelled with its node or address.
    fn find<'a>(&self, report: &'a Value) -> Vec<(Labels, &'a Value)> {
        let Some((list, field)) = self.path.split_once("/*") else {
            return Vec::from_iter(report.pointer(self.path).map(|value| (Vec::new(), value)));
        };
        let items = report.pointer(list).and_then(Value::as_array);
        let labelled =
            |item: &'a Value| Some((labels(item, &["node", "address"]), item.pointer(field)?));
        items.into_iter().flatten().filter_map(labelled).collect()
    }

    fn write(&self, out: &mut String, mut known: Labels, value: &Value) {
        let number = match self.shape {
            _ if value.is_null() => None,
            Shape::Number => value.as_f64().or(value.as_bool().map(f64::from)),
            Shape::OneOf(words) => value.as_str().map(|word| words.contains(&word).into()),
            Shape::Bit(bit) => value.as_u64().map(|flags| (flags & bit != 0).into()),
            Shape::Length => value.as_array().map(|items| items.len() as f64),
            Shape::Info(fields) => {
                known.extend(labels(value, fields));
                Some(1.0)
            }
            Shape::By(label) => {
                for (key, count) in value.as_object().into_iter().flatten() {
                    if let Some(count) = count.as_f64() {
                        self.sample(out, "", &[(label, key.clone())], count);
                    }
                }
                None
            }
            Shape::Histogram => return self.write_histogram(out, value),
        };
        let per_second = match self.path.rsplit('_').next() {
            Some("ns") => 1e9,
            Some("us") => 1e6,
            _ => 1.0,
        };
        if let Some(number) = number {
            self.sample(out, "", &known, number / per_second);
        }
    }

    fn write_histogram(&self, out: &mut String, pairs: &Value) {
        let pairs: Vec<(u64, u64)> = serde::Deserialize::deserialize(pairs).unwrap_or_default();
        let up_to = |bound| {
            let within = pairs.iter().filter(|&&(ns, _)| ns <= bound);
            within
                .map(|&(_, count)| count as f64)
                .fold(0.0, |a, b| a + b)
        };
        for bound in (3..=9).flat_map(|decade| BUCKET_STEPS.map(|step| step * 10u64.pow(decade))) {
            let seconds = (bound as f64 / 1e9).to_string();
            self.sample(out, "_bucket", &[("le", seconds)], up_to(bound));
        }
        self.sample(out, "_bucket", &[("le", "+Inf".into())], up_to(u64::MAX));
        let sum_ns = pairs
            .iter()
            .fold(0.0, |sum, &(ns, n)| sum + ns as f64 * n as f64);
        self.sample(out, "_sum", &[], sum_ns / 1e9);
        self.sample(out, "_count", &[], up_to(u64::MAX));
    }

    fn sample(&self, out: &mut String, suffix: &str, labels: &[(&str, String)], value: f64) {
        let pair = |(name, text): &(&str, String)| format!("{name}=\"{}\"", escaped(text));
        let labels = match labels {
            [] => String::new(),
            _ => format!("{{{}}}", Vec::from_iter(labels.iter().map(pair)).join(",")),
        };
        let _ = writeln!(out, "fieldring_{}{suffix}{labels} {value}", self.name);
    }
}

/// Those of `fields` that `object` has.
fn labels(object: &Value, fields: &[&'static str]) -> Labels {
    let label = |&field: &&'static str| match &object[field] {
        Value::Null => None,
        Value::String(text) => Some((field, text.clone())),
        other => Some((field, other.to_string())),
    };
    fields.iter().filter_map(label).collect()
}

/// The format has no escape for other control characters, and `curl` would pass them on.
fn escaped(text: &str) -> String {
    let text = text.replace('\\', r"\\").replace('"', "\\\"");
    text.replace('\n', r"\n").replace(char::is_control, "?")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::super::families::ALL;
    use super::*;

    fn assert_has(report: Value, lines: &[&str]) {
        let page = render(ALL, &report);
        for line in lines {
            assert!(
                page.lines().any(|have| have == *line),
                "no {line} in\n{page}"
            );
        }
    }

    #[test]
    fn a_name_cannot_leave_its_label() {
        let nodes = json!([{"node": 7, "name": "a\"} 1\n\\\u{1b}[2J", "hosted": false}]);
        assert_has(
            json!({"flnet": {"nodes": nodes}}),
            &[r#"fieldring_flnet_node_info{node="7",name="a\"} 1\n\\?[2J",hosted="false"} 1"#],
        );
    }

    #[test]
    fn buckets_are_cumulative_and_in_seconds() {
        let cycles = json!([[100_000, 3], [150_000, 2], [9_000_000_000u64, 1]]);
        assert_has(
            json!({"histograms": {"flnet": {"cycle_ns": cycles}}}),
            &[
                r#"fieldring_flnet_cycle_seconds_bucket{le="0.00005"} 0"#,
                r#"fieldring_flnet_cycle_seconds_bucket{le="0.0001"} 3"#,
                r#"fieldring_flnet_cycle_seconds_bucket{le="5"} 5"#,
                r#"fieldring_flnet_cycle_seconds_bucket{le="+Inf"} 6"#,
                "fieldring_flnet_cycle_seconds_sum 9.0006",
                "fieldring_flnet_cycle_seconds_count 6",
            ],
        );
    }

    #[test]
    fn flags_words_and_times_become_numbers() {
        let node = json!({"node": 7, "upper_status": 0x4000, "longest_hold_ns": 2500});
        assert_has(
            json!({"link": {"carrier": "down"}, "flnet": {"nodes": [node], "frame_interval_us": 100}}),
            &[
                "fieldring_link_up 0",
                r#"fieldring_flnet_node_running{node="7"} 0"#,
                r#"fieldring_flnet_node_alarm{node="7"} 1"#,
                r#"fieldring_flnet_node_longest_hold_seconds{node="7"} 0.0000025"#,
                "fieldring_flnet_frame_interval_seconds 0.0001",
            ],
        );
    }

    #[test]
    fn what_a_node_lacks_is_left_out() {
        assert_eq!(render(ALL, &json!({"link": null})).lines().count(), 3);
    }

    #[test]
    fn the_manual_lists_every_family() {
        let manual = include_str!("../../../../docs/monitoring.md");
        for family in ALL {
            assert!(
                manual.contains(&format!("`{}`", family.name)),
                "{}",
                family.name
            );
        }
    }
}
