//! FMA7 connections between the stations of a running FL-net ring.

use std::time::Duration;

use fieldring_flnet::{Message, NodeId};
use fieldring_fma7::{Context, CrlEntry, CrlRecord, Instance, Octets, Request, Services, Variable};
use fieldring_node::fma7::DEFAULT_TCD;
use serde_json::{Value, json};

use super::flnet::{form_ring, host_of, hosts};
use super::input::Input;
use super::plant::Nodes;
use super::script;

/// The host that called, and its reference.
type Connection = (usize, Value);

pub(super) fn machine(data: &[u8]) {
    let mut nodes = hosts("[fma7]\nallow_remote_writes = true");
    form_ring(&mut nodes);
    let mut open = vec![initiate(&mut nodes, [1, 2], Context::client(Services::ALL))];
    let outcome = json!({"op": "fma7_outcome", "connection": open[0].1});
    let is_accepted = (0..100).any(|_| {
        nodes.plant.run_for(Duration::from_millis(1));
        !nodes.request(0, &outcome).is_null()
    });
    assert!(is_accepted);
    script::play(&mut nodes, &mut Input(data), |nodes, input| {
        act(nodes, &mut open, input)
    });
    nodes.finish();
}

fn initiate(nodes: &mut Nodes, [from, to]: [u8; 2], context: Context) -> Connection {
    let host = host_of(NodeId::new(from).unwrap());
    let call = json!({"op": "fma7_initiate", "from": from, "to": to, "context": context});
    (host, nodes.request(host, &call)["connection"].clone())
}

fn act(nodes: &mut Nodes, open: &mut Vec<Connection>, input: &mut Input<'_>) {
    let (host, connection) = open[input.below(open.len())].clone();
    let pair = [(); 2].map(|()| input.pick(&[1, 2, 3, 4]));
    let [from, to] = pair.map(|node| NodeId::new(node).unwrap());
    match input.below(12) {
        0 => {
            let mut context = Context::client(input.pick(&[Services::ALL, Services::READING]));
            if input.flag() {
                (context.max_send, context.max_receive) = (input.byte(), input.byte());
            }
            open.push(initiate(nodes, pair, context));
        }
        1 => _ = nodes.request(host, &json!({"op": "fma7_abort", "connection": connection})),
        2 => _ = nodes.request(host_of(from), &json!({"op": "fma7_reset", "node": from})),
        3 => {
            let message = Message::new(DEFAULT_TCD, &input.body(300)).unwrap();
            let _ = nodes.host(host_of(from)).send(from, Some(to), message);
        }
        4 => {
            let local = json!({"op": "fma7_local", "node": from, "requests": requests(input)});
            nodes.request(host_of(from), &local);
        }
        _ => {
            for (place, request) in requests(input).into_iter().enumerate() {
                if place > 0 {
                    script::wait(nodes, Duration::from_millis(10), 100);
                }
                nodes.request(
                    host,
                    &json!({"op": "fma7_outcome", "connection": connection}),
                );
                let remote =
                    json!({"op": "fma7_request", "connection": connection, "request": request});
                nodes.request(host, &remote);
            }
        }
    }
}

fn requests(input: &mut Input<'_>) -> Vec<Request> {
    let octets = |input: &mut Input<'_>| Octets::from_iter(input.body(255));
    vec![match input.below(10) {
        0 => Request::ReadCrl(input.number() as u16),
        1 => Request::InitiateLoadCrl,
        2 => Request::LoadCrl(octets(input)),
        3 => Request::TerminateLoadCrl,
        4 | 5 => {
            let (variable, value) = (Variable(input.byte()), input.number().to_be_bytes());
            Request::SetValue(variable, value[input.below(4)..].try_into().unwrap())
        }
        6 => Request::ReadValue(Variable(input.byte())),
        7 if input.flag() => Request::LsapStatus(input.byte()),
        7 => Request::Ident(Instance(input.number() as u8)),
        _ => return load(input),
    }]
}

/// The load of a whole CRL, with one octet changed at times.
fn load(input: &mut Input<'_>) -> Vec<Request> {
    let mut entry = CrlEntry::new(1, input.pick(&[Services::ALL, Services::READING]));
    entry.remote = input.flag().then(|| input.pick(&[1, 2, 3, 4]));
    let crl = fieldring_fma7::Crl::new(&[entry]).unwrap();
    let records = crl.records().map(|record: CrlRecord| {
        let mut packed = record.encode();
        if let Some(octet) = packed.get_mut(input.below(128)) {
            *octet = input.byte();
        }
        Request::LoadCrl(packed)
    });
    let first = [Request::InitiateLoadCrl].into_iter();
    first
        .chain(records)
        .chain([Request::TerminateLoadCrl])
        .collect()
}
