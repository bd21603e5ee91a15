//! Type 21 devices 1 and 2 on one host and 3 on another, with objects and blocks.

use std::time::Duration;

use fieldring_rapienet::frame::{self, Header};
use fieldring_rapienet::service::{ObjectList, Part};
use fieldring_rapienet::{DataType, ETHER_TYPE};
use serde_json::{Value, json};

use super::input::Input;
use super::plant::Nodes;
use super::script::{self, Dialect, Kind};

const LINK_HEADER: usize = 14;
const TYPES: [&str; 4] = ["u16", "string", "bool", "f64"];

fn kind(frame: &[u8]) -> Kind {
    let (header, _) = Header::parse(frame).expect("a device sends good frames");
    let key = u32::from(header.source.address) << 16 | u32::from(header.service_type) << 2;
    match header.kind {
        frame::Kind::Unconfirmed => Kind::Cyclic(key),
        kind => Kind::Acyclic(key | u32::from(kind == frame::Kind::Request)),
    }
}

fn repair(frame: &mut Vec<u8>) {
    // A frame whose length is not the whole of it has only padding after its end.
    if frame.len() > 46 || Header::parse(frame).is_err() {
        frame.resize(frame.len().max(LINK_HEADER + 4), 0);
        let len = (frame.len() - LINK_HEADER) as u16;
        frame[4..6].copy_from_slice(&len.to_le_bytes());
    }
}

fn tables(own: &str, others: &str) -> String {
    let objects = TYPES.iter().enumerate().map(|(id, name)| {
        format!(
            "{{ id = {id}, type = '{name}', count = 400, writable = {} }},",
            id < 3
        )
    });
    format!(
        "[rapienet]\naddress = '{own}'\nallow_remote_writes = true\nobject = [{}]\n\
         publish = [{{ block = 1, bytes = 8 }}, {{ block = 2, bytes = 8, trigger = 'change' }}]\n\
         subscribe = [{{ address = '{others}', block = '1-2', bytes = 8, timeout_ms = 150 }}]",
        objects.collect::<String>()
    )
}

pub(super) fn machine(data: &[u8]) {
    let tables = [tables("1-2", "3"), tables("3", "1-2")];
    let mut nodes = Nodes::new(
        [&tables[0], &tables[1]],
        Dialect { kind, repair },
        Some(ETHER_TYPE),
    );
    let identify = json!({"op": "rapienet_request", "to": 3, "service": "identify"});
    let mut tickets = vec![(0, nodes.request(0, &identify)["ticket"].clone())];
    nodes.plant.run_for(Duration::from_millis(20));
    assert!(outcome(&mut nodes, &tickets[0]).is_string());
    script::play(&mut nodes, &mut Input(data), |nodes, input| {
        act(nodes, &mut tickets, input)
    });
    nodes.finish();
}

fn outcome(nodes: &mut Nodes, (host, ticket): &(usize, Value)) -> Value {
    nodes.request(*host, &json!({"op": "rapienet_outcome", "ticket": ticket}))
}

fn act(nodes: &mut Nodes, tickets: &mut Vec<(usize, Value)>, input: &mut Input<'_>) {
    let (host, address) = (input.below(2), input.pick(&[1, 2, 3, 3, 4, 0xFFFF]));
    match input.pick(&[
        "read", "read", "write", "write", "identify", "status", "set", "outcome",
    ]) {
        "outcome" => _ = outcome(nodes, &tickets[input.below(tickets.len())]),
        "set" => {
            let set = json!({
                "op": "rapienet_set", "address": address, "block": input.below(3),
                "offset": input.number(), "data": hex::encode(input.body(9)),
            });
            nodes.request(host, &set);
        }
        service => {
            let request = json!({
                "op": "rapienet_request", "to": address, "service": service,
                "body": hex::encode(body(service, input)), "timeout_ms": 1 + input.number() % 2000,
            });
            tickets.push((host, nodes.request(host, &request)["ticket"].clone()));
        }
    }
}

fn body(service: &str, input: &mut Input<'_>) -> Vec<u8> {
    if !matches!(service, "read" | "write") || input.below(8) == 0 {
        return input.body(1500);
    }
    let part = |_| {
        let id = input.below(TYPES.len() + 1);
        let data_type: DataType = TYPES[id % TYPES.len()].parse().unwrap();
        let (data, length) = match service {
            "write" => (input.body(1400), None),
            _ => (Vec::new(), Some(input.number())),
        };
        let length = length.unwrap_or(data.len() as u32);
        (
            Part::new(id as u16, data_type, input.number(), length),
            data,
        )
    };
    let parts: Vec<_> = (0..3).map(part).collect();
    let parts = parts[input.below(4)..]
        .iter()
        .map(|(part, data)| (*part, &data[..]));
    ObjectList::encode(parts).unwrap_or_default().to_vec()
}
