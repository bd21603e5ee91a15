//! Printing. Unlike `println!`, it returns an error for a closed pipe.

use std::io::{self, Write};

use serde::Serialize;
use serde_json::Value;

/// Prints `text` and a line end.
pub(crate) fn line(text: impl std::fmt::Display) -> io::Result<()> {
    writeln!(io::stdout(), "{text}")
}

/// Prints `value` as JSON on one line.
pub(crate) fn json(value: &impl Serialize) -> io::Result<()> {
    line(serde_json::to_string(value)?)
}

/// Text from the wire or a file, with whatever a terminal would act on replaced.
pub(crate) fn plain(text: &str) -> String {
    text.replace(char::is_control, "?")
}

/// A time with a unit that suits it.
pub(crate) fn duration(ns: u64) -> String {
    let ns = ns as f64;
    match ns {
        ..1e3 => format!("{ns} ns"),
        ..1e6 => format!("{:.1} µs", ns / 1e3),
        ..1e9 => format!("{:.2} ms", ns / 1e6),
        _ => format!("{:.2} s", ns / 1e9),
    }
}

/// The counters of `value` that are not zero, as `name 3, other name 1`; or `none`.
pub(crate) fn nonzero(value: &impl Serialize) -> String {
    let value = serde_json::to_value(value).unwrap_or_default();
    let counters = value
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(_, count)| count.as_u64() > Some(0));
    let parts: Vec<_> = counters
        .map(|(name, count)| format!("{} {count}", name.replace('_', " ")))
        .collect();
    if parts.is_empty() {
        "none".into()
    } else {
        parts.join(", ")
    }
}

/// A JSON object as aligned lines of a name and a value.
pub(crate) fn fields(value: &Value) -> String {
    let fields = value.as_object().into_iter().flatten();
    let width = fields
        .clone()
        .map(|(name, _)| name.len())
        .max()
        .unwrap_or(0);
    let lines: Vec<_> = fields
        .map(|(name, value)| plain(&format!("{name:width$}  {}", inline(value))))
        .collect();
    lines.join("\n")
}

fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "none".into(),
        Value::Array(items) => items.iter().map(inline).collect::<Vec<_>>().join("; "),
        Value::Object(fields) => fields
            .iter()
            .map(|(name, value)| format!("{name} {}", inline(value)))
            .collect::<Vec<_>>()
            .join(", "),
        other => other.to_string(),
    }
}
