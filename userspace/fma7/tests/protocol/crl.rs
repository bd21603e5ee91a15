use crate::*;

const BEGIN: (&str, &str) = ("9200 10", "a200 10");
const HEADER_OF_TWO: (&str, &str) = ("9200 25 0000010002", "a200 20");
const FIRST: (&str, &str) = ("9200 2b 0001 01 ff ff 007e00000000", "a200 20");
const UNCHANGED: (&str, &str) = ("9200 020001", "a200 0b 0001 ff ff ff 007e00000000");

fn run(server: &mut End, steps: &[(&str, &str)]) {
    steps
        .iter()
        .for_each(|(request, response)| server.serves(request, response));
}

#[test]
fn a_load_that_fails_at_any_step_changes_nothing() {
    let invalid_entry = "b200 a1 91 6101";
    let endings: [&[(&str, &str)]; 8] = [
        &[("9200 30", "b200 b1 81 91 6104")],
        &[(FIRST.0, invalid_entry)],
        &[("9200 25 0000010011", "b200 a1 91 2101")],
        &[("9200 25 0000020001", invalid_entry)],
        &[HEADER_OF_TWO, FIRST, ("9200 30", "b200 b1 81 91 6103")],
        &[
            HEADER_OF_TWO,
            FIRST,
            FIRST,
            ("9200 30", "b200 b2 81 91 6103 120001"),
        ],
        &[
            HEADER_OF_TWO,
            FIRST,
            ("9200 2b 0002 01 2f ff 007e00000000", invalid_entry),
        ],
        &[
            HEADER_OF_TWO,
            FIRST,
            ("9200 2b 0002 01 ff ff 7e7e00000000", invalid_entry),
        ],
    ];
    let mut server = End::connected_server();
    for ending in endings {
        run(&mut server, &[BEGIN]);
        run(&mut server, ending);
        run(&mut server, &[(FIRST.0, "b200 a1 91 3101"), UNCHANGED]);
    }
}

#[test]
fn a_load_keeps_everybody_else_out_until_its_loader_is_gone() {
    let call = |number| format!("0101 000{number} {INITIATE}");
    let endings: [fn(&mut Manager); 2] = [
        |manager| manager.handle_left(1),
        |manager| manager.handle_timeout(10 * SECOND),
    ];
    for end in endings {
        let mut server = End::connected_server();
        server.exchange(&call(8), &["0182 0008 c200 10"]);
        server.exchange(
            "0103 0007 9200 10",
            &["0185 0008 010b", "0184 0007 a200 10"],
        );
        server.exchange(&call(9), &["0185 0009 010b"]);
        run(
            &mut server,
            &[HEADER_OF_TWO, FIRST, (UNCHANGED.0, "b200 81 91 3101")],
        );
        assert_eq!(
            server.local(&[Request::TerminateLoadCrl]),
            Err(Error::STATE_CONFLICT)
        );
        end(&mut server.manager);
        server.manager.poll_transmit(|_| true);
        server.exchange(&call(7), &["0182 0007 c200 10"]);
        run(&mut server, &[UNCHANGED]);
    }
}

#[test]
fn a_local_load_holds_until_a_reset() {
    let mut entry = CrlEntry::new(1, Services::READING);
    entry.remote = Some(9);
    let mut load = vec![Request::InitiateLoadCrl];
    load.extend(
        Crl::new(&[entry])
            .unwrap()
            .records()
            .map(|record| Request::LoadCrl(record.encode())),
    );
    let mut server = End::server();
    assert_eq!(server.local(&load), Err(Error::INVALID_CRL));
    server.exchange(&format!("0101 0007 {INITIATE}"), &["0182 0007 c200 10"]);
    load.push(Request::TerminateLoadCrl);
    assert_eq!(server.local(&load), Ok(Response::Done));
    server.exchange(
        &format!("0101 0008 {INITIATE}"),
        &["0185 0007 010b", "0185 0008 0100"],
    );
    server.manager.reset(2);
    server.exchange(&format!("0101 0007 {INITIATE}"), &["0182 0007 c200 10"]);
    server.manager.reset(2);
    server.sends(&["0185 0007 0202"]);
}

#[test]
fn other_requests_do_not_prolong_a_load() {
    let mut server = End::connected_server();
    run(&mut server, &[BEGIN]);
    server.now = 9 * SECOND;
    server.serves("9200 510f", "a200 5100");
    server.manager.handle_timeout(10 * SECOND);
    server.sends(&["0185 0007 0201"]);
}

#[test]
fn a_loader_holds_no_entry_of_its_new_list() {
    let mut server = End::connected_server();
    run(
        &mut server,
        &[
            BEGIN,
            ("9200 25 0000010001", "a200 20"),
            FIRST,
            ("9200 30", "a200 30"),
        ],
    );
    server.exchange(&format!("0101 0008 {INITIATE}"), &["0182 0008 c200 10"]);
}
