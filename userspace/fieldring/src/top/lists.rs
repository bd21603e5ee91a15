//! The views that are tables: nodes, tags, Type 24 slaves and events.

use std::ops::Range;

use fieldring_shm::tags::Tag;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::Stylize;
use ratatui::widgets::Row;
use serde_json::Value;

use super::app::{App, Sample};
use super::nodes::Node;
use super::screen::{Column, caption, clock, notice, panel, row, scrolling, whole_words};
use crate::output::duration;

pub(super) const EVENT_COLUMNS: &[Column] = &[("     ago", 8), ("event", 0)];

pub(super) fn nodes(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let nodes = app.nodes();
    let inside = panel(frame, area, &format!("Nodes: {}", nodes.len()));
    let order = if app.sort_by_hold { "number" } else { "hold" };
    caption(frame, area, format!(" s sort by {order}  Enter memory "));
    let columns = [
        ("node", 5),
        ("name", 10),
        ("state", if inside.width < 120 { 15 } else { 27 }),
        ("area 1", 7),
        ("area 2", 9),
        ("area 3", 15),
        (" max hold", 9),
        ("last hold", 9),
        ("vendor and model", 0),
    ];
    scrolling(frame, inside, app, (&columns, nodes.len()), |_, shown| {
        nodes[shown].iter().map(node_row).collect()
    });
}

fn node_row(node: &Node) -> Row<'static> {
    let (mark, _, colour) = node.health.look();
    let time = |ns: Option<u64>| format!("{:>9}", ns.map_or("-".into(), duration));
    let (last, longest) = node.holds_ns.unzip();
    let cells = [
        format!("{mark} {:>3}", node.id),
        node.name.to_string(),
        node.state.clone(),
        node.areas.area1.to_string(),
        node.areas.area2.to_string(),
        node.areas.area3.to_string(),
        time(longest),
        time(last),
        node.device.clone(),
    ];
    row(cells).fg(colour)
}

pub(super) fn tags(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let inside = panel(frame, area, "Tags");
    let all = match &app.tags {
        Ok(tags) => tags.all(),
        Err(reason) => return notice(frame, inside, reason),
    };
    caption(frame, area, " Enter memory ");
    let widest = |width: fn(&Tag) -> usize, heading: &'static str| {
        let most = all.iter().map(width).max().unwrap_or(0);
        (
            heading,
            most.clamp(heading.len(), usize::from(inside.width / 3).max(8)) as u16,
        )
    };
    let room = (inside.width / 3).max(11);
    let columns = [
        widest(|tag| tag.name.len(), "tag"),
        ("value", room),
        widest(|tag| tag.place().len(), "place"),
        widest(|tag| tag.type_name().len(), "type"),
        ("comment", 0),
    ];
    let len = all.len();
    scrolling(frame, inside, app, (&columns, len), |app, shown| {
        let App { tags, memory, .. } = app;
        let tags = tags.iter().flat_map(|tags| &tags.all()[shown.clone()]);
        tags.map(|tag| {
            let (value, is_valid) = memory.value(tag);
            let row = row([
                tag.name.clone(),
                whole_words(&value, room.into()),
                tag.place(),
                tag.type_name(),
                tag.comment.clone(),
            ]);
            if is_valid { row } else { row.yellow() }
        })
        .collect()
    });
}

pub(super) fn slaves(frame: &mut Frame<'_>, mut area: Rect, app: &mut App) {
    let Some(bus) = app.sample.status.protocols.get("mechatrolink").cloned() else {
        let inside = panel(frame, area, "Type 24");
        return notice(
            frame,
            inside,
            "This node has no [mechatrolink] in its config.",
        );
    };
    if !app.exchanges.is_empty() {
        let chart;
        [chart, area] = Layout::vertical([Constraint::Length(7), Constraint::Fill(1)]).areas(area);
        app.exchanges.draw(
            frame,
            chart,
            "From the start of a cycle to its last response",
        );
    }
    let slaves = bus["slaves"].as_array().map_or(&[][..], Vec::as_slice);
    let [role, cycles, missed] = ["role", "cycles", "missed_cycles"].map(|key| text(&bus[key]));
    let title = format!(
        "Type 24 {role}: {} slaves, {cycles} cycles, {missed} missed",
        slaves.len()
    );
    let inside = panel(frame, area, &title);
    let fields = [
        ("address", ("address", 7)),
        ("profile", ("profile", 8)),
        ("state", ("state", 15)),
        ("position", ("position", 11)),
        ("missed_responses", ("missed", 10)),
        ("faults", ("faults", 6)),
        ("last_fault", ("last fault", 0)),
    ];
    let slave_row = |slave: &Value| {
        let row = row(fields.map(|(key, _)| text(&slave[key])));
        match slave["state"].as_str() {
            _ if slave["alarm"] == true => row.red(),
            Some("sync_connected") => row.green(),
            Some("async_connected") => row.cyan(),
            _ => row.red(),
        }
    };
    let columns = fields.map(|(_, column)| column);
    scrolling(frame, inside, app, (&columns, slaves.len()), |_, shown| {
        slaves[shown].iter().map(slave_row).collect()
    });
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.replace('_', " "),
        other => other.to_string(),
    }
}

pub(super) fn events(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    let status = &app.sample.status;
    let (len, total, faults) = (
        status.events.len(),
        status.events_total,
        status.faults_total,
    );
    let title = format!("Events: the latest {len} of {total}; {faults} were faults");
    let inside = panel(frame, area, &title);
    scrolling(frame, inside, app, (EVENT_COLUMNS, len), |app, shown| {
        event_rows(&app.sample, shown)
    });
}

/// Row 0 is the newest event.
pub(super) fn event_rows(sample: &Sample, shown: Range<usize>) -> Vec<Row<'static>> {
    let events = sample.status.events.iter().rev();
    let rows = events.take(shown.end).skip(shown.start).map(|event| {
        let ago = clock(sample.time_ns.saturating_sub(event.time_ns) / 1_000_000_000);
        let row = row([format!("{ago:>8}"), event.text.clone()]);
        if event.is_fault { row.yellow() } else { row }
    });
    rows.collect()
}
