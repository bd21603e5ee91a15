use fieldring_link::sim::{Network, Port};
use fieldring_link::{Datagram, Frame, Link, framing};

/// A payload of 64 octets takes (106 + 24) * 8 bits at 100 Mbit/s.
const FRAME_NS: u64 = 10_400;

fn send(port: &mut Port, marks: impl IntoIterator<Item = u8>) {
    for mark in marks {
        assert!(port.send_udp(|payload| {
            payload[..64].fill(mark);
            Some(Datagram {
                host: 1,
                port: 55000,
                len: 64,
            })
        }));
    }
    port.flush();
}

fn settle(network: &Network) {
    while let Some(time) = network.next_event() {
        network.advance(time);
    }
}

fn heard(port: &mut Port) -> Vec<u8> {
    let mut marks = Vec::new();
    while port.is_readable() {
        port.receive(|frame| match frame {
            Frame::Udp { payload, .. } | Frame::Ethernet { payload, .. } => marks.push(payload[0]),
            _ => unreachable!(),
        });
    }
    marks
}

fn network<const N: usize>(seed: u64) -> (Network, [Port; N]) {
    let network = Network::new(seed);
    let ports = std::array::from_fn(|_| network.add_port());
    (network, ports)
}

#[test]
fn frames_take_their_time_on_the_wire_one_after_another() {
    let (network, [mut a, mut b]) = network(1);
    network.set_tap(true);
    send(&mut a, [1, 2]);
    let mut timeline = Vec::new();
    while let Some(time) = network.next_event() {
        network.advance(time);
        timeline.push((time, a.unsent(), heard(&mut b)));
    }
    let expected = [
        (FRAME_NS, 1, vec![]),
        (FRAME_NS + 2000, 1, vec![1]),
        (2 * FRAME_NS, 0, vec![]),
        (2 * FRAME_NS + 2000, 0, vec![2]),
    ];
    assert_eq!(timeline, expected);
    assert_eq!(heard(&mut a), [0u8; 0]);

    let mut tapped = Vec::new();
    network.drain_tap(|sent| {
        assert_eq!(
            framing::parse(sent.bytes).ok().map(|parsed| parsed.frame),
            sent.frame
        );
        tapped.push((sent.port, sent.start_ns, sent.end_ns));
    });
    assert_eq!(tapped, [(0, 0, FRAME_NS), (0, FRAME_NS, 2 * FRAME_NS)]);
}

fn faulty_run(seed: u64, fault: fn(&mut fieldring_link::sim::Conditions)) -> [Vec<u8>; 2] {
    let (network, [mut a, b, c]) = network(seed);
    network.configure(fault);
    send(&mut a, 0..200);
    settle(&network);
    [b, c].map(|mut port| heard(&mut port))
}

#[test]
fn each_fault_does_only_its_own_harm() {
    let [b, c] = faulty_run(3, |c| c.loss = 0.25);
    assert!(b.is_sorted() && (120..180).contains(&b.len()) && b != c);

    let [mut b, _] = faulty_run(3, |c| c.duplication = 0.25);
    assert!((220..280).contains(&b.len()));
    b.dedup();
    assert!(b.into_iter().eq(0..200));

    let [b, _] = faulty_run(3, |c| c.reordering = 0.25);
    assert!(!b.is_sorted() && b.len() == 200);

    let [b, _] = faulty_run(3, |c| c.jitter_ns = 1_000_000);
    assert!(b.into_iter().eq(0..200));
}

#[test]
fn the_seed_decides_the_run() {
    let run = |seed| {
        faulty_run(seed, |c| {
            (c.loss, c.duplication, c.reordering) = (0.1, 0.1, 0.1)
        })
    };
    assert_eq!(run(5), run(5));
    assert_ne!(run(5), run(6));
}

#[test]
fn partitions_and_filters_choose_who_hears() {
    let (network, [mut a, mut b, mut c]) = network(1);
    let mut round = |mark| {
        send(&mut a, [mark]);
        settle(&network);
    };
    network.partition(&[0, 1]);
    round(1);
    network.heal();
    round(2);
    network.drop_when(|from, to, _| (from, to) == (0, 1));
    round(3);
    network.clear_filter();
    round(4);
    assert_eq!(
        (heard(&mut b), heard(&mut c)),
        (vec![1, 2, 4], vec![2, 3, 4])
    );
}

#[test]
fn a_restarted_host_loses_what_it_had_not_sent_or_read() {
    let (network, [mut a, mut b]) = network(1);
    send(&mut b, [9]);
    send(&mut a, [1, 2, 3]);
    network.advance(FRAME_NS + 5000);
    let mut again = network.reset_port(a.number());
    send(&mut a, [4]);
    drop(a);
    send(&mut again, [5]);
    settle(&network);
    assert_eq!((heard(&mut again), heard(&mut b)), (vec![], vec![1, 5]));
}

#[test]
fn injected_frames_arrive_and_damaged_ones_are_counted() {
    let (network, [mut a]) = network(1);
    network.inject(Frame::Ethernet {
        ether_type: 0x88B5,
        payload: &[6],
    });
    network.inject(Frame::Udp {
        source: [192, 168, 250, 9].into(),
        port: 55000,
        payload: &[7],
    });
    network.inject_bytes(&[0; 5]);
    settle(&network);
    assert_eq!(heard(&mut a), [6, 7]);
    assert_eq!(
        (a.counters().frames_in, a.counters().dropped.truncated),
        (2, 1)
    );
}

#[test]
fn a_full_port_does_not_build() {
    let (network, [mut a]) = network(1);
    while a.send_ethernet(0x88B5, |_| Some(46)) {}
    assert!(!a.send_udp(|_| unreachable!()));
    assert_eq!(a.counters().send_full, 2);
    a.flush();
    settle(&network);
    assert!(a.send_ethernet(0x88B5, |_| Some(46)));
}
