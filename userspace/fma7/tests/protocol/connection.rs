use crate::*;

fn all() -> Context {
    Context::client(Services::ALL)
}

#[test]
fn initiate_and_abort() {
    let (mut client, reference) = End::calling(all());
    client.sends(&[&format!("0101 0007 {INITIATE}")]);
    client.manager.abort(reference).unwrap();
    client.sends(&["0105 0007 0000"]);
    let mut server = End::connected_server();
    server.exchange("0105 0007 0000", &[]);
    assert_eq!(
        (
            server.manager.connections().count(),
            server.manager.poll_event()
        ),
        (0, None)
    );
}

#[test]
fn the_context_check_refuses_with_the_servers_terms() {
    let mut entry = CrlEntry::new(1, Services::ALL);
    (
        entry.context.max_send,
        entry.context.max_receive,
        entry.remote,
    ) = (0x64, 0x50, Some(1));
    let mut server = End::new((1, 2), Crl::new(&[entry]).unwrap(), Services::READING);
    for (terms, code) in [
        ("0151 1164 26 020000000000", 1),
        ("0150 1163 26 020000000000", 1),
        ("0150 1164 26 100000000000", 2),
        ("0150 1164 26 400000000000", 2),
        ("0150 1164 26 020001000000", 2),
    ] {
        let refusal = format!("0182 0007 c200 a4 010{code} 1164 2150 36 002e00000000");
        server.exchange(&format!("0101 0007 c200 83 {terms}"), &[&refusal]);
        let (mut client, reference) = End::calling(all());
        client.exchange(&refusal, &[&format!("0101 0007 {INITIATE}")]);
        let outcome = client.manager.poll_outcome(reference);
        assert!(matches!(outcome, Some(Err(Failure::Refused(error))) if error.code == code));
        assert_eq!(client.manager.connections().count(), 0);
    }
    let reader = "c200 83 0150 1164 26 2e0000000000";
    server.exchange(&format!("0101 0007 {reader}"), &["0182 0007 c200 10"]);
    server.exchange(&format!("0101 0008 {reader}"), &["0185 0008 0200"]);
    server.exchange("0103 0007 9200 c2 010f 1105", &["0185 0007 0106"]);
    assert_eq!(server.station.retries, 0);
    server.exchange(&format!("0101 0007 {reader}"), &["0182 0007 c200 10"]);
    server.exchange(
        &format!("0103 0007 9200 2f50 {}", "00".repeat(80)),
        &["0185 0007 0105"],
    );
    server.route = (3, 2);
    server.exchange(&format!("0101 0007 {reader}"), &["0185 0007 0100"]);
}

#[test]
fn a_server_aborts_with_the_standards_reason() {
    let initiate = format!("0101 0007 {INITIATE}");
    for (is_open, message, rc) in [
        (false, "0109 0007", 5),
        (false, "0103 0007 9200 5101", 4),
        (false, "0101 0007 9200 5101", 3),
        (true, &initiate, 10),
        (true, "0109 0007", 5),
        (true, "0102 0007 c200 10", 4),
        (true, "0103 0007 9200 5101 00", 3),
        (true, "0103 0007 9200 7108 00", 3),
        (true, "0103 0007", 3),
        (true, "0104 0007 a200 40", 8),
    ] {
        let mut server = if is_open {
            End::connected_server()
        } else {
            End::server()
        };
        server.exchange(message, &[&format!("0185 0007 01{:02x}", rc - 1)]);
        let counters = server.manager.counters();
        assert_eq!(
            (counters.aborts, counters.malformed),
            (1, u64::from(rc == 3 || rc == 5))
        );
        assert_eq!(server.manager.connections().count(), 0);
    }
    let mut server = End::server();
    for unanswered in ["0105 0007 0102", "0201 0007", "01"] {
        server.exchange(unanswered, &[]);
    }
    assert_eq!(server.manager.counters().malformed, 2);
}

#[test]
fn a_client_aborts_with_the_standards_reason() {
    let (read, small) = (
        Request::ReadValue(Variable::TS),
        Context {
            max_send: 4,
            max_receive: 4,
            ..all()
        },
    );
    for (message, abort) in [
        ("0184 0007 a200 40", Abort::SERVICE_ERROR),
        ("0184 0007 a200 520102", Abort::PDU_SIZE),
        ("0183 0007 9200 5101", Abort::UNSUPPORTED),
    ] {
        let (mut client, reference) = End::connected_client(small);
        client.manager.request(0, reference, &read).unwrap();
        client.exchange(
            message,
            &[
                "0103 0007 9200 5101",
                &format!("0105 0007 01{:02x}", abort.reason),
            ],
        );
        assert_eq!(
            client.manager.poll_outcome(reference),
            Some(Err(Failure::Aborted(abort)))
        );
    }
    let mut busy = End::connected_client(all());
    busy.0.manager.request(0, busy.1, &read).unwrap();
    for ((mut client, reference), abort) in [
        (End::calling(all()), Abort::USER_ERROR),
        (busy, Abort::OVERFLOW),
        (End::connected_client(small), Abort::PDU_SIZE),
        (
            End::connected_client(Context::client(Services::of(Service::ReadValue))),
            Abort::UNSUPPORTED,
        ),
    ] {
        assert_eq!(
            client.manager.request(0, reference, &Request::ReadCrl(0)),
            Err(Failure::Aborted(abort))
        );
        assert_eq!(client.manager.connections().count(), 0);
    }
    let (mut client, _) = End::calling(all());
    client.exchange(
        "0182 0007 a200 40",
        &[&format!("0101 0007 {INITIATE}"), "0105 0007 0102"],
    );
}

#[test]
fn silence_ends_a_call_and_an_idle_connection() {
    let (mut client, reference) = End::calling(all());
    assert_eq!(client.manager.poll_deadline(), Some(10 * SECOND));
    client.manager.handle_timeout(10 * SECOND);
    assert_eq!(
        client.manager.poll_outcome(reference),
        Some(Err(Failure::Aborted(Abort::TIMEOUT)))
    );
    let mut server = End::connected_server();
    server.now = 59 * SECOND;
    server.serves("9200 510f", "a200 5100");
    server.manager.handle_timeout(118 * SECOND);
    server.sends(&[]);
    server.manager.handle_timeout(119 * SECOND);
    server.sends(&["0185 0007 0201"]);
    assert_eq!(server.manager.poll_deadline(), None);
}

#[test]
fn a_response_outlives_its_sender() {
    let (mut client, reference) = End::connected_client(all());
    let leave = Request::SetValue(Variable::IN_RING_DESIRED, Octets::from_iter([0]));
    client.manager.request(0, reference, &leave).unwrap();
    client.exchange("0184 0007 a200 40", &["0103 0007 9200 c2 010d 1100"]);
    client.manager.handle_left(2);
    assert_eq!(
        client.manager.poll_outcome(reference),
        Some(Ok(Response::Done))
    );
    assert_eq!(
        client.manager.request(0, reference, &leave),
        Err(Failure::Aborted(Abort::UNREACHABLE))
    );
}

#[test]
fn an_undelivered_message_ends_the_connection_at_both_ends() {
    let (mut client, _) = End::connected_client(all());
    let connection = client.manager.connections().next().unwrap();
    for sent in [&["0105 0007 0300"][..], &[]] {
        client.manager.handle_undelivered(connection);
        client.sends(sent);
    }
}
