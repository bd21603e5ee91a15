//! Message transmission (4.3.6.3).

use fieldring_flnet::service::{Request, Service};
use fieldring_flnet::wire::{Content, Frame, Header, tcd};
use fieldring_flnet::{Message, SendError};
use zerocopy::IntoBytes;

use crate::bed::*;

const CODE: u16 = 10_000;

fn text(data: &[u8]) -> Message {
    Message::new(CODE, data).unwrap()
}

fn pair() -> Vec<String> {
    ["1", "2"].map(stations).into()
}

/// The status of every acknowledgement recorded, frame by frame.
fn acks(bed: &Bed) -> Vec<Vec<u8>> {
    let statuses = |seen: &Seen| {
        let payload = [seen.header.as_bytes(), &seen.body].concat();
        let Content::Cyclic(fragment) = Frame::parse(&payload).unwrap().content else {
            unreachable!()
        };
        assert!(fragment.is_last || fragment.acks.is_empty());
        fragment
            .acks
            .iter()
            .map(|ack| ack.status.0)
            .collect::<Vec<_>>()
    };
    bed.frames_of(tcd::CYCLIC)
        .iter()
        .map(statuses)
        .filter(|acks| !acks.is_empty())
        .collect()
}

fn heard(
    bed: &mut Bed,
    next: &mut impl FnMut() -> Option<fieldring_shm::control::Message>,
) -> Vec<Vec<u8>> {
    bed.run_for(ms(25));
    std::iter::from_fn(next)
        .map(|message| message.data)
        .collect()
}

#[test]
fn a_message_goes_before_the_cyclic_frames_and_is_acknowledged_in_the_last_one() {
    both_ways(
        &["1", "2"].map(|nodes| station(nodes, "area2 = { words = 1024 }")),
        |mut bed| {
            bed.form("1-2");
            let mut next = bed.home(2).listen(set("2"));
            bed.record();
            assert_eq!(bed.send(1, 2, text(&[7; 1024])), Ok(None));
            assert_eq!(heard(&mut bed, &mut next), [[7; 1024]]);
            let frames = bed.frames();
            let at = frames.iter().position(|seen| seen.tcd == CODE).unwrap();
            let order: Vec<_> = frames[at..at + 6]
                .iter()
                .map(|seen| (seen.tcd, seen.body.len()))
                .collect();
            let block = (tcd::CYCLIC, 1024);
            assert_eq!(
                order,
                [
                    (CODE, 1024),
                    block,
                    block,
                    (tcd::TOKEN, 0),
                    block,
                    (tcd::CYCLIC, 1044)
                ]
            );
            assert_eq!(
                (frames[at].header.sequence.get(), acks(&bed)),
                (1, vec![vec![1]])
            );
        },
    );
}

#[test]
fn a_broadcast_reaches_all_once_and_is_not_acknowledged() {
    let mut bed = Bed::new(&[stations("1-2"), stations("3-4")]);
    bed.form("1-4");
    bed.configure(|network| network.duplication = 1.0);
    let mut listeners = [
        bed.home(2).listen(set("2")),
        bed.home(3).listen(set("3-4")),
        bed.home(1).listen(set("1")),
    ];
    bed.record();
    assert_eq!(bed.send(1, 255, text(b"all")), Ok(None));
    assert_eq!(
        listeners.each_mut().map(|next| heard(&mut bed, next).len()),
        [1, 1, 0]
    );
    assert!(acks(&bed).is_empty());
}

#[test]
fn a_frame_carries_at_most_eight_acknowledgements() {
    both_ways(
        &[stations("1-11"), station("12", "area3 = { words = 8192 }")],
        |mut bed| {
            bed.form("1-12");
            bed.record();
            let last_token = |bed: &Bed| bed.frames_of(tcd::TOKEN).pop().map(|seen| seen.to);
            while last_token(&bed) != Some(12) {
                bed.run_for(std::time::Duration::from_micros(10));
            }
            let tickets: Vec<_> = (1..=11)
                .map(|from| {
                    (
                        from,
                        bed.home(from)
                            .send(node(from), Some(node(12)), text(&[from]))
                            .unwrap(),
                    )
                })
                .collect();
            for (from, ticket) in tickets {
                assert_eq!(bed.finish(from, ticket), Ok(None));
            }
            bed.laps(1);
            let counts: Vec<_> = acks(&bed).iter().map(Vec::len).collect();
            assert_eq!((counts.iter().max(), counts.iter().sum()), (Some(&8), 11));
            assert_eq!(bed.frames_of(CODE).len(), 11);
        },
    );
}

#[test]
fn without_an_acknowledgement_a_message_is_repeated_three_times_100_ms_apart() {
    let mut bed = Bed::new(&pair());
    bed.form("1-2");
    bed.drop_when(|_, _, frame| header(frame).tcd == CODE);
    bed.record();
    assert_eq!(bed.send(1, 2, text(b"lost")), Err(SendError::NoAck));
    bed.heal();
    assert_eq!(bed.send(1, 2, text(b"next")), Ok(None));
    let sent = bed.frames_of(CODE);
    assert_eq!(
        sent.iter()
            .map(|seen| seen.header.sequence.get())
            .collect::<Vec<_>>(),
        [1, 1, 1, 1, 2]
    );
    assert!(
        sent[..4]
            .windows(2)
            .all(|pair| (ms(100)..ms(103)).contains(&(pair[1].start - pair[0].start)))
    );
    let log = bed.ask(2, 1, Request::Plain(Service::ReadLog));
    assert_eq!(
        [&log["retransmissions"], &log["retransmissions_exhausted"]],
        [3, 1]
    );
}

#[test]
fn a_repeat_is_acknowledged_again_but_delivered_once() {
    let mut bed = Bed::new(&pair());
    bed.form("1-2");
    let mut next = bed.home(2).listen(set("2"));
    let mut to_lose = 2;
    bed.drop_when(move |_, _, frame| {
        let has_acks = header(frame).control.get() == 0x0800_0000;
        to_lose -= i32::from(has_acks);
        has_acks && to_lose >= 0
    });
    assert_eq!(bed.send(1, 2, text(b"once")), Ok(None));
    assert_eq!(heard(&mut bed, &mut next), [b"once"]);
    assert_eq!(
        bed.ask(1, 2, Request::Plain(Service::ReadLog))["messages_repeated"],
        2
    );
}

#[test]
fn a_new_sequence_version_and_a_message_too_long_are_refused_with_their_status() {
    let mut bed = Bed::new(&pair());
    bed.form("1-2");
    let mut next = bed.home(2).listen(set("2"));
    bed.record();
    for (version, sequence, data) in [
        (5, 1, &b"a"[..]),
        (6, 1, b"b"),
        (6, 1, b"b"),
        (6, 2, &[0; 1025]),
    ] {
        let mut header = Header::new(node(9), version, 0x8300);
        (header.tcd, header.sequence, header.destination[3]) = (CODE.into(), sequence.into(), 2);
        bed.forge(header, data);
        bed.run_for(ms(3));
    }
    assert_eq!(acks(&bed), [[1], [5], [1], [6]]);
    assert_eq!(heard(&mut bed, &mut next), [b"a", b"b"]);
}

#[test]
fn full_queues_answer_buffer_full_and_lose_nothing() {
    both_ways(&pair(), |mut bed| {
        bed.form("1-2");
        let queued: Vec<_> = (0..9)
            .map(|_| bed.home(1).send(node(1), Some(node(2)), text(&[])))
            .collect();
        assert_eq!(queued[8], Err(SendError::QueueFull));
        queued
            .into_iter()
            .flatten()
            .for_each(|ticket| assert_eq!(bed.finish(1, ticket), Ok(None)));

        bed.run_for(ms(25));
        let mut unread = bed.home(2).listen(set("2"));
        let accepted = (0..1000u16)
            .take_while(|i| bed.send(1, 2, text(&i.to_le_bytes())).is_ok())
            .count();
        assert_eq!(bed.send(1, 2, text(&[])), Err(SendError::BufferFull));
        let expected: Vec<_> = (0..accepted as u16)
            .map(|i| i.to_le_bytes().to_vec())
            .collect();
        assert_eq!(heard(&mut bed, &mut unread), expected);
        assert_eq!(bed.send(1, 2, text(&[])), Ok(None));
    });
}

#[test]
fn the_traffic_rule_lets_a_node_send_in_every_turn_only_while_laps_stay_short() {
    // An empty message adds one frame interval to a lap, and a full one nearly two. With 14
    // nodes that is 88 % and 93 % of the allowed cycle; with 2 nodes it is beyond it.
    for (others, octets, turns) in [
        ("2-14", 0, "m.m.m.m"),
        ("2-14", 1024, "m..m..m..m"),
        ("2", 0, "m..m..m..m"),
    ] {
        both_ways(
            &[
                station("1", "frame_interval_us = 1000"),
                station(others, ""),
            ],
            |mut bed| {
                bed.form(&format!("1,{others}"));
                bed.laps(2);
                bed.record();
                let message = text(&vec![0; octets]);
                let tickets: Vec<_> = (0..4)
                    .map(|_| bed.home(1).send(node(1), None, message.clone()).unwrap())
                    .collect();
                bed.finish(1, tickets[3]).unwrap();
                bed.laps(2);
                let own = bed
                    .frames()
                    .into_iter()
                    .filter(|seen| seen.from == 1 && seen.tcd != tcd::CYCLIC);
                let own: String = own
                    .map(|seen| if seen.tcd == CODE { 'm' } else { '.' })
                    .collect();
                assert_eq!(own.trim_matches('.'), turns, "{others}, {octets} octets");
            },
        );
    }
}

#[test]
fn messages_flow_from_everybody_at_once_in_a_ring_under_a_millisecond() {
    let mut bed = Bed::new(&[]);
    bed.configure(|network| network.bits_per_second = 1_000_000_000);
    bed.start(&stations("1,3"));
    bed.start(&stations("2,4"));
    bed.form("1-4");
    let echo = Request::Echo(&[0x5A; 1024]).encode().unwrap();
    let tickets: Vec<_> = (0..32)
        .map(|i| i % 4 + 1)
        .map(|from| {
            (
                from,
                bed.home(from)
                    .send(node(from), Some(node(from % 4 + 1)), echo.clone())
                    .unwrap(),
            )
        })
        .collect();
    for (from, ticket) in tickets {
        assert_eq!(bed.finish(from, ticket).unwrap().unwrap().data, echo.data);
    }
    assert!(bed.ring(1).cycle_ns.max < 1_000_000);
}

#[test]
fn a_late_response_is_never_given_to_the_next_caller() {
    let mut bed = Bed::new(&pair());
    bed.form("1-2");
    let read = |at| Request::ReadWords(at, 1).encode().unwrap();
    let response = Service::ReadWords as u16 + 200;
    bed.drop_when(move |_, _, frame| header(frame).tcd == response);
    bed.record();
    assert_eq!(bed.send(1, 2, read(0)), Err(SendError::NoResponse));
    bed.heal();

    // The server answers the first request only when the client has begun its second.
    let late = bed.frames_of(response)[0].header;
    bed.drop_when(|_, _, frame| tcd::is_request(header(frame).tcd.get()));
    bed.record();
    let ticket = bed.home(1).send(node(1), Some(node(2)), read(0)).unwrap();
    bed.run_for(ms(10));
    bed.heal();
    bed.forge(late, &[0xAD, 0xDE]);
    assert_eq!(bed.finish(1, ticket).unwrap().unwrap().data[..], [0, 0]);
    let asked: Vec<_> = bed
        .frames()
        .iter()
        .filter(|seen| seen.from == 1 && tcd::is_request(seen.tcd))
        .map(|seen| seen.tcd)
        .collect();
    assert_eq!(
        asked,
        [Service::Echo, Service::Echo, Service::ReadWords].map(|service| service as u16)
    );
}

#[test]
fn a_sender_learns_at_once_that_a_message_cannot_go_and_soon_that_its_receiver_left() {
    both_ways(&["1", "2", "3"].map(stations), |mut bed| {
        assert_eq!(bed.send(1, 2, text(&[])), Err(SendError::NotInRing));
        bed.form("1-3");
        assert_eq!(bed.send(1, 9, text(&[])), Err(SendError::NoSuchNode));
        assert_eq!(bed.send(1, 1, text(&[])), Err(SendError::NoSuchNode));
        assert_eq!(
            bed.send(1, 2, Message::new(tcd::TOKEN, &[]).unwrap()),
            Err(SendError::Invalid)
        );
        assert_eq!(
            bed.send(1, 255, Request::Echo(&[]).encode().unwrap()),
            Err(SendError::Invalid)
        );

        let ticket = bed.home(1).send(node(1), Some(node(2)), text(&[])).unwrap();
        bed.operate(2, "stop_stations");
        assert!(matches!(
            bed.finish(1, ticket),
            Err(SendError::ReceiverLeft | SendError::NoSuchNode)
        ));
        let ticket = bed.home(1).send(node(1), Some(node(3)), text(&[])).unwrap();
        bed.operate(1, "stop_stations");
        assert_eq!(bed.finish(1, ticket), Err(SendError::SenderLeft));
    });
}

#[test]
fn a_late_copy_from_before_its_sender_rejoined_is_not_delivered_again() {
    let mut bed = Bed::new(&[stations("1"), stations("2-3")]);
    bed.form("1-3");
    let mut next = bed.home(2).listen(set("2"));
    bed.record();
    bed.send(1, 2, text(b"old")).unwrap();
    let copy = bed.frames_of(CODE).remove(0);
    bed.operate(1, "stop_stations");
    bed.operate(1, "start_stations");
    bed.form("1-3");
    for new in [b"new", b"two"] {
        bed.forge(copy.header, &copy.body);
        bed.run_for(ms(2));
        bed.send(1, 2, text(new)).unwrap();
    }
    assert_eq!(heard(&mut bed, &mut next), [b"old", b"new", b"two"]);
}
