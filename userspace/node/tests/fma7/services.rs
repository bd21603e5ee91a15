use fieldring_flnet::{Message, NodeId, SendError};
use fieldring_link::Frame;

use crate::*;

fn number(result: Result<Response, String>) -> u32 {
    let Ok(Response::Octets(octets)) = result else {
        panic!("{result:?}")
    };
    u32::from_be_bytes(octets[..].try_into().unwrap())
}

#[test]
fn an_empty_table_serves_the_same_readings_locally_and_remotely() {
    let mut ring = Ring::new("");
    let connection = ring.initiate(3, Services::READING).unwrap();
    for (request, expected) in [
        (Request::ReadValue(Variable::TS), octets(&[3])),
        (Request::ReadValue(Variable::LAS), octets(&[3, 1, 2, 3])),
        (
            Request::ReadValue(Variable::IN_RING_DESIRED),
            octets(&[0xFF]),
        ),
        (Request::ReadValue(Variable::MAX_RETRY_LIMIT), octets(&[3])),
        (
            Request::ReadValue(Variable(2)),
            Err(Error::NON_EXISTENT.to_string()),
        ),
        (Request::LsapStatus(0), octets(&[255, 3, 2, 3, 3])),
        (Request::LsapStatus(1), octets(&[255, 2, 2, 2, 3])),
        (Request::LsapStatus(4), Err(Error::NON_EXISTENT.to_string())),
        (Request::ReadCrl(0), octets(&[0, 0, 1, 0, 4])),
        (
            Request::ReadCrl(4),
            octets(&[0, 4, 255, 255, 255, 0, 0x2E, 0, 0, 0, 0]),
        ),
    ] {
        for result in [
            ring.local(3, request.clone()),
            ring.remote(&connection, request),
        ] {
            match &expected {
                Err(cause) => assert_fails(result, cause),
                expected => assert_eq!(&result, expected),
            }
        }
    }
    let Ok(Response::Ident(ident)) = ring.remote(&connection, Request::Ident(Instance::STATION))
    else {
        panic!()
    };
    assert_eq!(
        (ident.vendor.as_str(), ident.controller.as_str()),
        ("FIELDRING", "M2-3")
    );
    let measured = number(ring.remote(&connection, Request::ReadValue(Variable::TRR)));
    let allowed = number(ring.remote(&connection, Request::ReadValue(Variable::TTR)));
    assert!(
        (600..3000).contains(&measured) && allowed > 600,
        "{measured} {allowed}"
    );
    for service in [Service::SetValue, Service::LoadCrl] {
        assert_fails(
            ring.initiate(3, Services::of(service)),
            "allow_remote_writes",
        );
    }
    assert!(ring.0.fouls().is_empty());
}

#[test]
fn a_station_answers_and_then_leaves_the_ring_until_its_own_host_brings_it_back() {
    let mut ring = Ring::new(WRITABLE);
    let connection = ring.initiate(2, Services::ALL).unwrap();
    assert_eq!(
        ring.remote(&connection, set(Variable::IN_RING_DESIRED, &[0])),
        Ok(Response::Done)
    );
    ring.await_members(2);
    ring.0.run_for(Duration::from_secs(5));
    assert_eq!(
        ring.local(1, Request::ReadValue(Variable::LAS)),
        octets(&[2, 1, 3])
    );
    assert_eq!(
        ring.local(2, Request::ReadValue(Variable::IN_RING_DESIRED)),
        octets(&[0])
    );
    assert_eq!(
        ring.local(2, Request::LsapStatus(1)),
        octets(&[255, 3, 3, 3, 3])
    );
    assert_fails(
        ring.remote(&connection, Request::ReadCrl(0)),
        "cannot be reached",
    );
    assert_fails(ring.initiate(2, Services::ALL), "not in a ring");
    let events = ring
        .op(MANAGER, json!({"op": "fma7_events", "after": 3}))
        .unwrap();
    let has = |name: &str| {
        events
            .as_array()
            .unwrap()
            .iter()
            .any(|event| event["event"] == name && event["node"] == 2)
    };
    assert!(
        has("out_of_ring") && has("connection_aborted") && !has("station_joined"),
        "{events}"
    );
    ring.local(2, set(Variable::IN_RING_DESIRED, &[0xFF]))
        .unwrap();
    ring.await_members(3);
}

#[test]
fn the_retry_limit_and_the_counters_are_the_message_layers() {
    let mut ring = Ring::new(WRITABLE);
    let connection = ring.initiate(2, Services::ALL).unwrap();
    assert_fails(
        ring.remote(&connection, set(Variable::MAX_RETRY_LIMIT, &[4])),
        "illegal parameter",
    );
    assert_fails(
        ring.remote(&connection, set(Variable::MAX_RETRY_LIMIT, &[0, 1])),
        "type conflict",
    );
    assert_fails(
        ring.remote(&connection, set(Variable::TS, &[9])),
        "unsupported",
    );
    ring.remote(&connection, set(Variable::MAX_RETRY_LIMIT, &[1]))
        .unwrap();
    assert_eq!(
        number(ring.local(2, Request::ReadValue(Variable::SD_COUNT))),
        5
    );
    ring.0.run_for(Duration::from_millis(20));
    ring.local(2, set(Variable::FRAME_SENT_COUNT, &[0, 0, 0, 100]))
        .unwrap();
    ring.0
        .drop_when(|_, _, frame| matches!(frame, Frame::Udp { port: 55001, .. }));
    let ticket = ring.0.host(MANAGED).unwrap().send(
        NodeId::new(2).unwrap(),
        NodeId::new(1),
        Message::new(10_000, &[]).unwrap(),
    );
    ring.0.run_for(Duration::from_secs(1));
    assert_eq!(
        ring.0.host(MANAGED).unwrap().outcome(ticket.unwrap()),
        Some(Err(SendError::NoAck))
    );
    let counts = [Variable::FRAME_SENT_COUNT, Variable::RETRY_COUNT]
        .map(|counter| number(ring.local(2, Request::ReadValue(counter))));
    assert_eq!(counts, [102, 1]);
}

#[test]
fn a_loaded_crl_decides_who_may_connect_until_a_reset() {
    let mut ring = Ring::new(WRITABLE);
    let mut entry = CrlEntry::new(1, Services::ALL);
    entry.remote = Some(9);
    let load = |ring: &mut Ring, connection, entries| {
        ring.remote(connection, Request::InitiateLoadCrl)?;
        for record in [CrlRecord::Header(entries), CrlRecord::Entry(entry)] {
            ring.remote(connection, Request::LoadCrl(record.encode()))?;
        }
        ring.remote(connection, Request::TerminateLoadCrl)
    };
    let connection = ring.initiate(2, Services::ALL).unwrap();
    assert_fails(load(&mut ring, &connection, 2), "invalid CRL");
    assert_eq!(ring.local(2, Request::ReadCrl(0)), octets(&[0, 0, 1, 0, 4]));
    load(&mut ring, &connection, 1).unwrap();
    assert_fails(ring.initiate(2, Services::READING), "ABT_RC1");
    ring.initiate(3, Services::READING).unwrap();
    ring.local(2, set(Variable::MAX_RETRY_LIMIT, &[0])).unwrap();
    ring.op(MANAGED, json!({"op": "fma7_reset", "node": 2}))
        .unwrap();
    ring.await_members(2);
    ring.await_members(3);
    assert_fails(
        ring.remote(&connection, Request::ReadCrl(0)),
        "aborted: reset",
    );
    let connection = ring.initiate(2, Services::ALL).unwrap();
    assert_eq!(
        ring.remote(&connection, Request::ReadValue(Variable::MAX_RETRY_LIMIT)),
        octets(&[3])
    );
}
