use crate::*;

fn packed(text: &str) -> Octets {
    octets(text).into_iter().collect()
}

#[test]
fn each_service_has_its_octets_at_both_ends() {
    let mut server = End::connected_server();
    let (mut client, reference) = End::connected_client(Context::client(Services::ALL));
    let (done, data) = (
        || Ok(Response::Done),
        |text| Ok(Response::Octets(packed(text))),
    );
    let ident = Station::default().ident(2, Instance::STATION).unwrap();
    let retries = Variable::MAX_RETRY_LIMIT;
    let entry = "0001 01 30 40 007e00000000 504c4331";
    for (request, asked, answered, result) in [
        (
            Request::SetValue(retries, packed("05")),
            "9200 c2 010f 1105",
            "a200 40",
            done(),
        ),
        (
            Request::SetValue(retries, packed("")),
            "9200 c2 010f 10",
            "b200 c1 91 5105",
            Err(Error::TYPE_CONFLICT),
        ),
        (
            Request::ReadValue(retries),
            "9200 510f",
            "a200 5105",
            data("05"),
        ),
        (
            Request::ReadValue(Variable(2)),
            "9200 5102",
            "b200 d1 91 5102",
            Err(Error::NON_EXISTENT),
        ),
        (
            Request::ReadValue(Variable::LAS),
            "9200 5111",
            "b200 d1 91 2101",
            Err(Error::NO_MEMORY),
        ),
        (
            Request::LsapStatus(1),
            "9200 6101",
            "a200 65 ff02030303",
            data("ff02030303"),
        ),
        (
            Request::LsapStatus(9),
            "9200 6109",
            "b200 e1 91 5102",
            Err(Error::NON_EXISTENT),
        ),
        (
            Request::Ident(Instance::STATION),
            "9200 7107 04",
            "a200 f407 024142 10 20 3f0f 303132333435363738396162636465",
            Ok(Response::Ident(ident)),
        ),
        (
            Request::Ident(Instance(1)),
            "9200 7107 01",
            "b200 f107 91 5102",
            Err(Error::NON_EXISTENT),
        ),
        (
            Request::ReadCrl(0),
            "9200 020000",
            "a200 05 0000010004",
            data("0000010004"),
        ),
        (Request::InitiateLoadCrl, "9200 10", "a200 10", done()),
        (
            Request::LoadCrl(packed("0000010001")),
            "9200 25 0000010001",
            "a200 20",
            done(),
        ),
        (
            Request::LoadCrl(packed(entry)),
            &format!("9200 2f0f {entry}"),
            "a200 20",
            done(),
        ),
        (Request::TerminateLoadCrl, "9200 30", "a200 30", done()),
        (
            Request::ReadCrl(1),
            "9200 020001",
            &format!("a200 0f0f {entry}"),
            data(entry),
        ),
        (
            Request::ReadCrl(2),
            "9200 020002",
            "b200 81 91 6102",
            Err(Error::NO_ENTRY),
        ),
        (
            Request::TerminateLoadCrl,
            "9200 30",
            "b200 b1 81 91 3101",
            Err(Error::STATE_CONFLICT),
        ),
    ] {
        client.manager.request(0, reference, &request).unwrap();
        client.sends(&[&format!("0103 0007 {asked}")]);
        assert_eq!(client.manager.poll_outcome(reference), None);
        server.serves(asked, answered);
        client.exchange(&format!("0184 0007 {answered}"), &[]);
        assert_eq!(
            client.manager.poll_outcome(reference),
            Some(result.map_err(Failure::Error))
        );
    }
    assert_eq!(
        (
            server.manager.counters().served,
            server.manager.counters().errors
        ),
        (17, 7)
    );
}

#[test]
fn optional_components_are_read() {
    let error = |text| match Pdu::parse(&octets(text)) {
        Some(Pdu::Response(_, Err(error))) => Some(error.to_string()),
        _ => None,
    };
    assert_eq!(
        error("b25a d3 91 710700 2109 324f4b").unwrap(),
        "other error: other (class 7, code 0)"
    );
    assert_eq!(
        error("b200 b2 81 91 6103 120009").unwrap(),
        "CRL error: invalid CRL (class 6, code 3) at CREF 9"
    );
    assert_eq!(error("b200 d3 91 5102 324f4b 2109"), None);
    assert!(Pdu::parse(&octets("a200 f507 00 10 20 30 42 0000")).is_some());
}

#[test]
fn a_local_request_has_no_size_limit() {
    let Ok(Response::Octets(las)) = End::server().local(&[Request::ReadValue(Variable::LAS)])
    else {
        panic!()
    };
    assert_eq!(las.len(), 255);
}

#[test]
fn mangled_messages_neither_panic_nor_allocate() {
    let (mut server, mut random) = (End::server(), fastrand::Rng::with_seed(7));
    let requests = [
        "9200 10",
        "9200 25 0000010001",
        "9200 2b 0001ffffff007e00000000",
        "9200 30",
        "9200 c2 010f 1105",
        "9200 710704",
    ];
    let mut samples = vec![octets(&format!("0101 0007 {INITIATE}"))];
    samples.extend(requests.map(|pdu| octets(&format!("0103 0007 {pdu}"))));
    samples.push(octets("0105 0007 0000"));
    let mut message = [0; 32];
    let allocations = allocation_counter::measure(|| {
        for (round, sample) in (0..100_000).zip(samples.iter().cycle()) {
            message[..sample.len()].copy_from_slice(sample);
            let mut len = sample.len();
            match random.u8(..16) {
                0 => len = random.usize(..32),
                1 => message[random.usize(..len)] = random.u8(..),
                _ => {}
            }
            server.manager.handle_message(
                round * SECOND,
                (1, 2),
                &message[..len],
                &mut server.station,
            );
            server.manager.handle_timeout(round * SECOND);
            server.manager.poll_transmit(|_| round % 2000 == 0);
            if round % 80 == 79 {
                server.manager.reset(2);
            }
        }
    });
    let counters = server.manager.counters();
    assert_eq!(allocations.count_total, 0);
    assert!(
        counters.malformed > 1000 && counters.served > 1000,
        "{counters:?}"
    );
}
