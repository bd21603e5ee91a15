//! `fieldring status`.

use fieldring_flnet::NodeSet;
use fieldring_flnet::wire::{LinkStatus, UpperStatus};
use fieldring_node::{Status, flnet};
use serde_json::{Value, json};

use crate::Global;
use crate::output::{self, duration, nonzero, plain};

/// Without `--all`, a longer list of stations is summed up by state.
const LISTED: usize = 16;
const EVENTS: usize = 5;

/// Show the state of a running node
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fieldring status --name cell1\n  fieldring status --json | jq .flnet.members"
)]
pub(crate) struct Args {
    /// List every station, every other member and all recent events
    #[arg(long)]
    all: bool,
}

pub(crate) fn run(args: Args, global: &Global) -> anyhow::Result<()> {
    let value: Value = global.connect()?.call(&json!({"op": "status"}))?;
    if global.json {
        return Ok(output::json(&value)?);
    }
    let lines = render(&serde_json::from_value(value)?, args.all);
    Ok(output::line(
        lines
            .iter()
            .flat_map(|text| text.split('\n'))
            .map(plain)
            .collect::<Vec<_>>()
            .join("\n"),
    )?)
}

fn render(status: &Status, all: bool) -> Vec<String> {
    let mut lines = vec![format!(
        "{}: process {}, up {:.0} s, poll {}",
        status.name, status.pid, status.uptime_s, status.poll
    )];
    if let Some(fieldring_node::LinkStatus {
        info,
        carrier,
        counters,
        kernel,
        ..
    }) = &status.link
    {
        let copy = if info.zero_copy { "zero-copy" } else { "copy" };
        let queues = if info.queues == 1 {
            "1 queue".into()
        } else {
            format!("{} queues", info.queues)
        };
        let mode = info
            .xdp_mode
            .map_or(String::new(), |mode| format!(" ({mode}, {copy}, {queues})"));
        let carrier = format!("{carrier:?}").to_lowercase();
        lines.push(format!(
            "Link      {}{mode} on {}, carrier {carrier}",
            info.kind, info.interface
        ));
        lines.push(format!(
            "Frames    {} in, {} out, {} send errors",
            counters.frames_in, counters.frames_out, counters.send_errors
        ));
        lines.push(format!(
            "Dropped   by the link: {}; by the kernel: {}",
            nonzero(&counters.dropped),
            nonzero(kernel)
        ));
    }
    if status.injected_loss > 0.0 {
        lines.push(format!(
            "Fault     {} % of received frames are dropped on request",
            status.injected_loss * 100.0
        ));
    }
    if let Some(ring) = &status.flnet {
        render_ring(ring, all, &mut lines);
    }
    lines.extend(protocol_texts(status, all).map(|text| format!("\n{text}")));
    if !status.events.is_empty() {
        lines.push("\nRecent events".into());
        let now = std::time::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_nanos() as u64;
        let skipped = if all {
            0
        } else {
            status.events.len().saturating_sub(EVENTS)
        };
        for event in &status.events[skipped..] {
            lines.push(format!(
                "{:>8.1} s ago  {}",
                now.saturating_sub(event.time_ns) as f64 / 1e9,
                event.text
            ));
        }
    }
    lines
}

/// The parts of the protocols besides FL-net.
pub(crate) fn protocol_texts(status: &Status, all: bool) -> impl Iterator<Item = String> {
    status.protocols.iter().map(move |(key, part)| {
        let text = match key.as_str() {
            "mechatrolink" => crate::mechatrolink::status_text(part, all),
            "rapienet" => crate::rapienet::status_text(part, all),
            "fma7" => crate::fma7::status_text(part, all),
            _ => format!("{key}\n{}", output::fields(part)),
        };
        text.lines().map(plain).collect::<Vec<_>>().join("\n")
    })
}

fn render_ring(ring: &flnet::Status, all: bool, lines: &mut Vec<String>) {
    let members: NodeSet = ring.members.iter().copied().collect();
    lines.push(format!("\nFL-net    {} members: {members}", members.len()));
    if ring.cycles > 0 {
        let times = ring.cycle_ns;
        let [p50, p99, p999, max] = [times.p50, times.p99, times.p999, times.max].map(duration);
        lines.push(format!(
            "Cycles    {}: p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}",
            ring.cycles
        ));
    }
    lines.push(format!("Counted   {}", nonzero(&ring.totals)));
    lines.push(format!("Dropped   {}", nonzero(&ring.dropped)));
    if let Some(node) = ring.version1_node {
        lines.push(format!(
            "Warning   node {node} is a Ver.1 node; no station joins while it is present"
        ));
    }
    let state = |station: &flnet::Station| {
        let own = &station.status;
        let owner = station
            .owner
            .as_ref()
            .map_or(String::new(), |owner| format!(", claimed by {owner}"));
        format!(
            "{}{}{owner}",
            own.state,
            remarks(own.upper_status, own.link_status)
        )
    };
    let row = |node, name, areas: fieldring_flnet::Areas, state| {
        format!(
            "{node:>4}  {name:<10}  {:<7}  {:<9}  {:<15}  {state}",
            areas.area1, areas.area2, areas.area3
        )
    };
    lines.push("\nnode  name        area 1   area 2     area 3           state".into());
    if all || ring.stations.len() <= LISTED {
        for station in &ring.stations {
            let parameters = station.status.parameters;
            lines.push(row(
                station.status.node,
                parameters.name,
                parameters.areas,
                state(station),
            ));
        }
    } else {
        lines.pop();
        let mut groups = std::collections::BTreeMap::<String, NodeSet>::new();
        for station in &ring.stations {
            groups
                .entry(state(station))
                .or_default()
                .insert(station.status.node);
        }
        return lines.extend(
            groups
                .iter()
                .map(|(state, nodes)| format!("Stations  {nodes}: {state} (--all lists them)")),
        );
    }
    for other in ring
        .nodes
        .iter()
        .filter(|member| !member.status.hosted && (all || members.len() <= LISTED))
    {
        let state = format!(
            "on another host{}",
            remarks(other.status.upper_status, other.status.link_status)
        );
        lines.push(row(
            other.node,
            other.names.unwrap_or_default().name,
            other.status.areas,
            state,
        ));
    }
}

/// What is unusual about a node's status, each with a comma before it.
fn remarks(upper: UpperStatus, link: LinkStatus) -> String {
    let remarks = [
        (
            link.0 & LinkStatus::OVERLAP != 0,
            ", gave up an overlapping area",
        ),
        (
            link.0 & LinkStatus::UPPER_INACTIVE != 0,
            ", application inactive",
        ),
        (upper.0 & UpperStatus::RUN == 0, ", STOP"),
        (upper.0 & UpperStatus::ALARM != 0, ", ALARM"),
        (upper.0 & UpperStatus::WARNING != 0, ", WARNING"),
    ];
    remarks
        .into_iter()
        .filter_map(|(applies, text)| applies.then_some(text))
        .collect()
}
