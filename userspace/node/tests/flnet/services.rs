//! The services of Table 4 on a running ring. Their octets are tested in the protocol crate.

use fieldring_flnet::service::{Changes, Refusal, Request, Service};
use fieldring_flnet::wire::{UpperStatus, tcd};
use fieldring_flnet::{Areas, ResultCode, Span, StationState};
use serde_json::json;

use crate::bed::*;

/// A pair on two hosts and on one, with remote writes allowed.
fn writable(test: impl Fn(Bed)) {
    let allow = |nodes| format!("[flnet]\nallow_remote_writes = true\n{}", stations(nodes));
    for hosts in [&[allow("1,3"), allow("2")][..], &[allow("1-3")]] {
        let mut bed = Bed::new(hosts);
        bed.form("1-3");
        test(bed);
    }
}

fn move_area2(at: u32) -> Changes {
    let mut changes = Changes::default();
    changes.base_areas = Some(Areas::base(Span::default(), Span::new(at, 2)));
    changes
}

#[test]
fn every_service_that_changes_a_node_is_refused_by_default_and_every_other_is_served() {
    both_ways(&["1", "2"].map(stations), |mut bed| {
        bed.form("1-2");
        let before = bed.station(2).parameters;
        for service in Service::all().filter(|&service| service != Service::Vendor) {
            let request = match service {
                Service::ReadBytes => Request::ReadBytes(0, 1),
                Service::WriteBytes => Request::WriteBytes(0, &[1]),
                Service::ReadWords => Request::ReadWords(0, 1),
                Service::WriteWords => Request::WriteWords(0, &[1, 1]),
                Service::WriteParameters => Request::WriteParameters(move_area2(100)),
                Service::Configure => Request::Configure(move_area2(100)),
                Service::ReadMember => Request::ReadMember(node(1)),
                Service::WriteArea3 => Request::WriteArea3(Span::new(0, 1)),
                plain => Request::Plain(plain),
            };
            let response = bed.send(1, 2, request.encode().unwrap()).unwrap().unwrap();
            let changes = [
                "write-bytes",
                "write-words",
                "set-params",
                "stop",
                "run",
                "clear-log",
                "configure",
                "reset",
                "set-ext-params",
            ];
            if changes.contains(&service.name()) {
                assert_eq!(
                    (response.result, Refusal::decode(&response.data)),
                    (ResultCode::FAILURE, Some(Refusal::NotAllowed))
                );
            } else {
                assert_eq!(response.result, ResultCode::SUCCESS, "{service:?}");
            }
        }
        assert_eq!(bed.station(2).parameters, before);
        assert_eq!(
            bed.ask(1, 2, Request::ReadWords(0, 1)),
            json!({"words": [0]})
        );
    });
}

#[test]
fn each_station_has_its_own_virtual_space() {
    writable(|mut bed| {
        bed.ask(2, 1, Request::WriteWords(8191, &[1, 2]));
        assert_eq!(
            bed.ask(2, 1, Request::ReadWords(8191, 1)),
            json!({"words": [0x201]})
        );
        assert_eq!(
            bed.ask(2, 3, Request::ReadWords(8191, 1)),
            json!({"words": [0]})
        );
    });
}

#[test]
fn stop_and_run_show_in_the_status_that_the_ring_sees() {
    writable(|mut bed| {
        for (service, status) in [(Service::Stop, 0), (Service::Run, UpperStatus::RUN)] {
            bed.ask(1, 2, Request::Plain(service));
            bed.laps(2);
            assert_eq!(
                bed.home(1).memory().unwrap().sender(2).unwrap().state.uls,
                status
            );
            assert_eq!(
                bed.ask(1, 3, Request::ReadMember(node(2)))["upper_status"],
                status
            );
        }
    });
}

#[test]
fn new_areas_take_effect_by_leaving_and_rejoining_and_a_new_name_at_once() {
    writable(|mut bed| {
        bed.record();
        let mut rename = Changes::default();
        rename.name = Some("OVEN".parse().unwrap());
        bed.ask(1, 2, Request::WriteParameters(rename));
        assert_eq!(
            bed.ask(1, 2, Request::Plain(Service::ReadParameters))["name"],
            "OVEN"
        );
        assert!(bed.frames_of(tcd::PARTICIPATION).is_empty());

        bed.ask(1, 2, Request::WriteParameters(move_area2(500)));
        bed.wait("it to leave", |bed| {
            bed.station(2).state != StationState::InRing
        });
        bed.form("1-3");
        assert_eq!(
            bed.frames_of(tcd::PARTICIPATION)[0]
                .header
                .base_areas()
                .area2,
            Span::new(500, 2)
        );
        bed.write(2, 2, 501, &[5]);
        bed.laps(2);
        assert_eq!(
            (bed.read(1, 2, 500, 2), bed.read(1, 2, 4, 4).1),
            ((vec![0, 5], true), false)
        );
    });
}

#[test]
fn a_station_that_is_moved_onto_anothers_words_rejoins_with_the_overlap_flagged() {
    writable(|mut bed| {
        bed.ask(1, 2, Request::Configure(move_area2(9)));
        bed.wait("the overlap", |bed| bed.station(2).area_overlap);
        bed.form("1-3");
        assert_eq!(
            bed.ask(1, 2, Request::Plain(Service::ReadNode))["area_overlap"],
            true
        );
        assert!(!bed.station(3).area_overlap && bed.read(1, 2, 8, 4).1);
        bed.write(3, 2, 9, &[1]);

        bed.ask(1, 2, Request::Configure(move_area2(100)));
        bed.wait("the repair", |bed| !bed.station(2).area_overlap);
        bed.form("1-3");
        assert!(bed.read(1, 2, 100, 2).1);
    });
}

#[test]
fn a_reset_is_answered_and_then_the_station_rejoins() {
    writable(|mut bed| {
        bed.ask(1, 2, Request::Plain(Service::Reset));
        bed.wait("it to leave", |bed| {
            bed.station(2).state != StationState::InRing
        });
        bed.form("1-3");
        assert_eq!(
            bed.ask(1, 2, Request::Plain(Service::ReadLog))["times_joined"],
            1
        );
    });
}

#[test]
fn the_log_of_each_station_agrees_with_the_cable() {
    writable(|mut bed| {
        bed.record();
        bed.send(1, 255, Request::Plain(Service::ClearLog).encode().unwrap())
            .unwrap();
        bed.laps(7);
        bed.ask(1, 3, Request::Echo(&[]));
        for number in [2, 3] {
            let log = bed.ask(1, number, Request::Plain(Service::ReadLog));
            bed.laps(1);
            let frames = bed.frames();
            let cleared = frames
                .iter()
                .position(|seen| seen.tcd == Service::ClearLog as u16)
                .unwrap();
            let read = frames
                .iter()
                .position(|seen| (seen.tcd, seen.to) == (Service::ReadLog as u16, number))
                .unwrap();
            let count = |own: bool, code: Option<u16>| {
                let matches = |seen: &&Seen| {
                    (seen.from == number) == own && code.is_none_or(|code| seen.tcd == code)
                };
                frames[cleared + 1..=read].iter().filter(matches).count() as u64
            };
            let logged = |name: &str| log[name].as_u64().unwrap();
            assert_eq!(
                [logged("tokens_sent"), logged("frames_sent")],
                [count(true, Some(tcd::TOKEN)), count(true, None)]
            );
            assert_eq!(
                [logged("tokens_received"), logged("cyclic_received")],
                [
                    count(false, Some(tcd::TOKEN)),
                    count(false, Some(tcd::CYCLIC))
                ]
            );
            assert_eq!(logged("frames_received"), count(false, None));
            assert_eq!(
                [logged("messages_sent"), logged("messages_received")],
                if number == 3 { [1, 2] } else { [0, 1] }
            );
        }
    });
}

#[test]
fn the_holding_measurement_times_the_turns() {
    both_ways(
        &[station("1", ""), station("2", "frame_interval_us = 2000")],
        |mut bed| {
            bed.form("1-2");
            bed.ask(1, 2, Request::Plain(Service::StartHolding));
            bed.laps(10);
            let result = bed.ask(1, 2, Request::Plain(Service::StopHolding));
            let value = |name: &str| result[name].as_u64().unwrap();
            assert!(
                (2000..2300).contains(&value("shortest_hold_us"))
                    && (4000..4400).contains(&value("longest_hold_us")),
                "{result}"
            );
            assert!((11..=14).contains(&value("turns")), "{result}");
        },
    );
}

#[test]
fn a_vendor_request_goes_to_the_application_if_the_vendor_is_ours() {
    both_ways(
        &[stations("1"), station("2", "vendor = 'ACME'")],
        |mut bed| {
            bed.form("1-2");
            let request = |vendor: &str| {
                Request::Vendor(vendor.parse().unwrap(), *b"SUB001", b"ping")
                    .encode()
                    .unwrap()
            };
            let result =
                |bed: &mut Bed, vendor| bed.send(1, 2, request(vendor)).unwrap().unwrap().result;
            assert_eq!(
                result(&mut bed, "ACME"),
                ResultCode::UNIMPLEMENTED,
                "nobody listens"
            );
            let mut next = bed.home(2).listen(set("2"));
            assert_eq!(result(&mut bed, "OTHER"), ResultCode::UNIMPLEMENTED);

            let ticket = bed
                .home(1)
                .send(node(1), Some(node(2)), request("ACME"))
                .unwrap();
            bed.run_for(ms(25));
            let asked = next().unwrap();
            assert_eq!(asked.data, b"ACME      SUB001ping");
            bed.home(2)
                .request(&json!({"op": "answer", "id": asked.id, "data": hex::encode("pong")}))
                .unwrap();
            assert_eq!(
                &bed.finish(1, ticket).unwrap().unwrap().data[..],
                b"ACME      SUB001pong"
            );
        },
    );
}

#[test]
fn the_answer_to_a_vendor_request_that_was_given_up_does_not_go_to_the_next() {
    let mut bed = Bed::new(&["1", "2"].map(stations));
    bed.form("1-2");
    let mut next = bed.home(2).listen(set("2"));
    let request = Request::Vendor("FIELDRING".parse().unwrap(), [0; 6], &[])
        .encode()
        .unwrap();
    bed.drop_when(|from, _, frame| from == 1 && header(frame).control.get() != 0);
    assert_eq!(
        bed.send(1, 2, request.clone()),
        Err(fieldring_flnet::SendError::NoAck)
    );
    bed.heal();
    let ticket = bed.home(1).send(node(1), Some(node(2)), request).unwrap();
    for data in ["01", "02"] {
        bed.run_for(ms(150));
        bed.home(2)
            .request(&json!({"op": "answer", "id": next().unwrap().id, "data": data}))
            .unwrap();
    }
    assert_eq!(bed.finish(1, ticket).unwrap().unwrap().data[16..], [2]);
}

/// What version 1 of the state file looks like. Every later release must read it.
const STATE_V1: &str = r#"{"version": 1, "stations": [{"node": 2,
  "configured": {"name": "NODE2", "area1": {"at": 1, "words": 1}, "area2": {"at": 4, "words": 4},
                 "area3": {"at": 0, "words": 0}, "token_watchdog_ms": 50, "frame_interval_us": 0},
  "set": {"name": "NODE2", "area1": {"at": 0, "words": 0}, "area2": {"at": 500, "words": 2},
          "area3": {"at": 0, "words": 0}, "token_watchdog_ms": 50, "frame_interval_us": 0}}]}"#;

#[test]
fn remotely_set_parameters_survive_a_restart_until_the_config_is_edited() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("test.flnet.json");
    let keeping = |stations: String| {
        format!(
            "state_dir = {:?}\n[flnet]\nallow_remote_writes = true\n{stations}",
            folder.path()
        )
    };
    let mut bed = Bed::new(&[stations("1"), keeping(stations("2"))]);
    bed.form("1-2");
    bed.ask(1, 2, Request::WriteParameters(move_area2(500)));
    bed.run_for(ms(25));
    let parse = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
    assert_eq!(
        parse(&std::fs::read_to_string(&file).unwrap()),
        parse(STATE_V1)
    );

    std::fs::write(&file, STATE_V1).unwrap();
    bed.restart(1).unwrap();
    assert_eq!(bed.station(2).parameters.areas.area2, Span::new(500, 2));
    let edited = Bed::new(&[keeping(station("2", "area2 = { at = 9, words = 9 }"))]);
    assert_eq!(edited.station(2).parameters.areas.area2, Span::new(9, 9));

    for (content, complaint) in [
        (&STATE_V1[..90], "is damaged"),
        (r#"{"version": 2}"#, "format version 2"),
    ] {
        std::fs::write(&file, content).unwrap();
        let error = bed.restart(1).unwrap_err().to_string();
        assert!(
            error.contains(complaint) && error.contains("test.flnet.json"),
            "{error}"
        );
        assert_eq!(std::fs::read_to_string(&file).unwrap(), content);
    }
}
