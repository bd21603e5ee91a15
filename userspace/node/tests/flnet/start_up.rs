//! Starting and joining a ring (4.3.3).

use std::time::Duration;

use fieldring_flnet::StationState;
use fieldring_flnet::wire::{Header, tcd};

use crate::bed::*;

fn near(time: Duration, expected_ms: u64) -> bool {
    time.abs_diff(ms(expected_ms)) < Duration::from_micros(600)
}

#[test]
fn a_cold_start_is_one_trigger_then_requests_by_number_then_the_lowest_nodes_token() {
    both_ways(
        &[stations("3"), stations("9"), stations("20")],
        |mut bed| {
            bed.record();
            bed.form("3,9,20");
            let frames = bed.frames();
            // Node 9 has the shortest wait for a trigger: 4 ms after 3 s of silence.
            let expected = [
                (tcd::TRIGGER, 9, 3004),
                (tcd::PARTICIPATION, 3, 3016),
                (tcd::PARTICIPATION, 9, 3040),
                (tcd::PARTICIPATION, 20, 3084),
                (tcd::CYCLIC, 3, 4204),
            ];
            for (seen, (tcd, from, at)) in frames.iter().zip(expected) {
                assert!(
                    (seen.tcd, seen.from) == (tcd, from) && near(seen.start, at),
                    "{seen:?}"
                );
            }
        },
    );
}

#[test]
fn the_token_goes_up_by_number_and_every_node_sends_a_cyclic_frame_first() {
    both_ways(
        &[stations("1"), station("7", ""), stations("254")],
        |mut bed| {
            bed.record();
            bed.form("1,7,254");
            let ring: Vec<_> = bed.frames()[4..12]
                .iter()
                .map(|seen| (seen.tcd, seen.from, seen.to, seen.body.len()))
                .collect();
            let turn =
                |from, to, octets| [(tcd::CYCLIC, from, to, octets), (tcd::TOKEN, from, to, 0)];
            assert_eq!(
                ring,
                [
                    turn(1, 7, 10),
                    turn(7, 254, 0),
                    turn(254, 1, 10),
                    turn(1, 7, 10)
                ]
                .concat()
            );
        },
    );
}

#[test]
fn a_node_alone_reports_it_after_three_calls_and_keeps_calling() {
    for sibling in [false, true] {
        let mut bed = Bed::new(&[stations(if sibling { "1-2" } else { "1" })]);
        if sibling {
            bed.operate(2, "stop_stations");
        }
        bed.record();
        bed.wait("the report", |bed| {
            bed.station(1).state == StationState::Waiting
        });
        assert_eq!(bed.frames_of(tcd::PARTICIPATION).len(), 3);
        assert!(near(bed.now(), 3 * 4204), "{:?}", bed.now());
        assert!(bed.frames_of(tcd::TOKEN).is_empty() && bed.members(0).is_empty());
        match sibling {
            true => bed.operate(2, "start_stations"),
            false => _ = bed.start(&stations("2")),
        }
        bed.form("1-2");
    }
}

#[test]
fn a_newcomer_watches_three_laps_and_waits_its_slot_before_it_asks() {
    both_ways(&[stations("1,9"), stations("5")], |mut bed| {
        bed.operate(5, "stop_stations");
        bed.form("1,9");
        bed.record();
        bed.operate(5, "start_stations");
        bed.form("1,5,9");
        let frames = bed.frames();
        let first = frames.iter().find(|seen| seen.from == 5).unwrap();
        let third_whole_lap = frames
            .iter()
            .filter(|seen| (seen.tcd, seen.to) == (tcd::TOKEN, 1))
            .nth(3)
            .unwrap();
        assert_eq!(first.tcd, tcd::PARTICIPATION);
        assert!(
            first.start.abs_diff(third_whole_lap.end + ms(20)) < ms(1),
            "{first:?} {third_whole_lap:?}"
        );
        assert_eq!(bed.ring(1).totals.tokens_reissued, 0);
    });
}

#[test]
fn a_newcomer_whose_request_was_lost_asks_again_after_three_seconds() {
    let mut bed = Bed::new(&[stations("1-2")]);
    bed.form("1-2");
    let mut is_first = true;
    bed.drop_when(move |_, _, frame| {
        header(frame).tcd == tcd::PARTICIPATION && std::mem::take(&mut is_first)
    });
    bed.record();
    bed.start(&stations("3"));
    bed.form("1-3");
    let requests = bed.frames_of(tcd::PARTICIPATION);
    assert_eq!(requests.len(), 2);
    assert!((ms(3000)..ms(3020)).contains(&(requests[1].start - requests[0].start)));
}

#[test]
fn all_254_form_one_ring_however_they_are_spread() {
    for hosts in [
        &["1-254"][..],
        &["1-253/2", "2-254/2"],
        &["1-100", "101-200", "201-254"],
    ] {
        let mut bed = Bed::new(
            &hosts
                .iter()
                .map(|nodes| stations(nodes))
                .collect::<Vec<_>>(),
        );
        bed.form("1-254");
        bed.write(254, 2, 1012, &[0xBEEF]);
        bed.laps(2);
        assert_eq!(bed.read(1, 2, 1012, 1), (vec![0xBEEF], true));
        assert_eq!(bed.ring(1).totals.tokens_reissued, 0);
    }
}

#[test]
fn a_newcomer_with_a_number_in_use_stays_silent_and_its_siblings_join() {
    let mut bed = Bed::new(&[stations("1-2")]);
    bed.form("1-2");
    bed.write(2, 2, 4, &[22]);
    bed.record();
    let newcomer = bed.start(&stations("2-3"));
    bed.form("1-3");
    bed.run_for(ms(5000));
    assert_eq!(
        bed.host(newcomer).unwrap().station(node(2)).unwrap().state,
        StationState::DuplicateNode
    );
    assert_eq!(bed.station(2).state, StationState::InRing);
    assert!(
        bed.frames_of(tcd::PARTICIPATION)
            .iter()
            .all(|seen| seen.from == 3)
    );
    assert_eq!(bed.read(3, 2, 4, 1), (vec![22], true));
}

#[test]
fn of_two_nodes_that_start_with_one_number_at_most_one_gets_in() {
    let mut bed = Bed::new(&[stations("1,5"), stations("5,6")]);
    bed.run_for(ms(6000));
    let in_ring = bed
        .hosts()
        .filter(|host| host.station(node(5)).unwrap().state != StationState::DuplicateNode)
        .count();
    assert!(in_ring <= 1);
    assert_eq!(bed.members(0), bed.members(1));
    assert!(bed.members(0).contains(node(1)) && bed.members(0).contains(node(6)));
}

#[test]
fn a_member_is_not_put_out_by_a_request_with_its_number() {
    both_ways(&[stations("1"), stations("2")], |mut bed| {
        bed.form("1-2");
        let mut request = Header::new(node(2), 77, 0x8300);
        request.tcd = tcd::PARTICIPATION.into();
        bed.forge(request, &[0; 32]);
        bed.laps(10);
        assert_eq!(bed.station(2).state, StationState::InRing);
        assert_eq!(bed.ring(2).dropped.duplicate_node, 1);
        assert_eq!((bed.members(0), bed.read(1, 2, 4, 4).1), (set("1-2"), true));
    });
}

#[test]
fn stations_that_hear_a_version_1_node_say_so_and_stay_out_until_it_has_gone() {
    both_ways(&[stations("1"), stations("2")], |mut bed| {
        let mut token = Header::new(node(11), 1, 0);
        token.tcd = tcd::TOKEN.into();
        bed.record();
        for _ in 0..5 {
            bed.forge(token, &[0x55; 136]);
            bed.run_for(ms(4200));
        }
        assert!(bed.frames().iter().all(|seen| seen.from == 11));
        for number in [1, 2] {
            assert_eq!(bed.station(number).state, StationState::Version1Present);
            assert_eq!(bed.ring(number).version1_node, Some(node(11)));
        }
        bed.form("1-2");
        assert_eq!(bed.ring(1).version1_node, None);
    });
}
