//! Type 24's part of `fieldring status`.

use std::collections::BTreeMap;

use fieldring_flnet::{NodeId, NodeSet};
use fieldring_node::flnet::CycleTimes;
use fieldring_node::mechatrolink::{Slave, Status};
use fieldring_shm::mechatrolink::Role;
use serde::Deserialize;
use serde_json::Value;

use crate::output::{self, duration, nonzero};

/// Without `--all`, a longer list of slaves is summed up by state.
const LISTED: usize = 16;

pub(crate) fn status_text(status: &Value, all: bool) -> String {
    let Ok(status) = Status::deserialize(status) else {
        return output::fields(status);
    };
    let role = match (status.role, status.cycle_us) {
        (Role::Master, Some(cycle)) => format!("master, cycle {cycle} µs"),
        (Role::Master, None) => "master, event-driven".into(),
        (role, _) => {
            let cycles = if status.network_time_ns.is_some() {
                "following a master"
            } else {
                "no cycles are heard"
            };
            format!(
                "{}, {cycles}",
                if role == Role::Slaves {
                    "slaves"
                } else {
                    "monitor"
                }
            )
        }
    };
    let mut text = format!(
        "Type 24   {role}\nCycles    {}, {} missed",
        status.cycles, status.missed_cycles
    );
    if status.role == Role::Master {
        text += &format!("; {} responses missed", status.missed_responses);
    }
    for (title, times) in [
        ("Exchange", status.exchange_ns),
        ("Jitter", status.start_jitter_ns),
    ] {
        if times.max > 0 {
            text += &format!("\n{title:<9} {}", percentiles(times));
        }
    }
    text += &format!("\nDropped   {}\n", nonzero(&status.dropped));
    if status.slaves.len() > LISTED && !all {
        let mut groups = BTreeMap::<String, NodeSet>::new();
        for (slave, number) in status
            .slaves
            .iter()
            .filter_map(|slave| Some((slave, NodeId::new(slave.address)?)))
        {
            groups.entry(state(slave)).or_default().insert(number);
        }
        text.extend(
            groups
                .iter()
                .map(|(state, slaves)| format!("Slaves    {slaves}: {state} (--all lists them)\n")),
        );
    } else if !status.slaves.is_empty() {
        text += "\nslave  profile  bytes  command         position  faults  state\n";
        for slave in &status.slaves {
            let Slave {
                address,
                bytes,
                faults,
                ..
            } = slave;
            let [profile, command] =
                [&slave.profile, &slave.command].map(|text| text.as_deref().unwrap_or("-"));
            let position = slave
                .position
                .map_or("-".into(), |position| position.to_string());
            text += &format!(
                "{address:>5}  {profile:<7}  {bytes:>5}  {command:<11}  {position:>11}  {faults:>6}  {}\n",
                state(slave)
            );
        }
    }
    text
}

pub(crate) fn percentiles(times: CycleTimes) -> String {
    let [p50, p99, p999, max] = [times.p50, times.p99, times.p999, times.max].map(duration);
    format!("p50 {p50}, p99 {p99}, p99.9 {p999}, max {max}")
}

fn state(slave: &Slave) -> String {
    let flags = [
        (slave.servo_on == Some(true), "servo on"),
        (slave.alarm, "ALARM"),
        (slave.warning, "WARNING"),
    ];
    let mut parts = vec![slave.state.to_string()];
    parts.extend(
        flags
            .into_iter()
            .filter(|&(is_set, _)| is_set)
            .map(|(_, flag)| flag.into()),
    );
    parts.extend(
        slave
            .owner
            .as_ref()
            .map(|owner| format!("claimed by {owner}")),
    );
    parts.extend(
        slave
            .last_fault
            .as_ref()
            .map(|fault| format!("last fault: {fault}")),
    );
    parts.join(", ")
}
