//! The link on kernel sockets.

use std::net::UdpSocket;

use fieldring_link::{UDP_PAYLOAD, netns};

use super::*;

fn unprivileged(host: &Namespace, settings: &Settings) -> Result<UdpLink, OpenError> {
    let inside = host.run(|| {
        keep_capabilities(&[]);
        UdpLink::open(settings)
    });
    inside.unwrap()
}

fn is_silent(link: &mut impl Link) -> bool {
    link.receive(|_| {}) == 0
}

#[test]
fn bursts_keep_their_order_across_ports_and_the_sender_hears_no_echo() {
    let pair = pair(1);
    let (mut a, mut b) = (udp(&pair.a, 1), udp(&pair.b, 2));
    burst(&mut a, &mut b, 40, UDP_PAYLOAD);
    passes(&mut b, &mut a);
    assert_eq!(a.counters().frames_in, 1);
    assert_eq!(a.monitor().statistics().unwrap().rx_dropped, 0);
}

#[test]
fn what_overflows_is_counted() {
    let pair = pair(1);
    let (mut a, mut b) = (udp(&pair.a, 1), udp(&pair.b, 2));
    passes(&mut b, &mut a);
    for _ in 0..12_000 {
        queue(&mut a, 1, 55000, vec![0; UDP_PAYLOAD]);
        a.flush();
    }
    let lost = || b.monitor().statistics().unwrap().rx_dropped;
    eventually("frames are lost", || lost() > 0);
    eventually("every frame is read or counted", || {
        while !is_silent(&mut b) {}
        b.counters().frames_in + b.monitor().statistics().unwrap().rx_dropped == 12_000
    });
}

#[test]
fn without_privilege_stations_borrow_the_address_of_the_interface() {
    let pair = pair(1);
    let message = unprivileged(&pair.a, &settings(INTERFACE))
        .err()
        .unwrap()
        .to_string();
    assert!(message.contains("ip addr add 192.168.250.1/24 dev eth0"));

    add_address(&pair.a, 1);
    add_address(&pair.a, 5);
    let (mut a, mut b) = (
        unprivileged(&pair.a, &settings(INTERFACE)).unwrap(),
        xdp(&pair.b),
    );
    assert!(a.info().notes[0].ends_with("send from 192.168.250.1"));
    for host in [1, 3, 5] {
        queue(&mut a, host, 55000, vec![]);
    }
    a.flush();
    let sources: Vec<_> = hear(&mut b, 3).into_iter().map(|heard| heard.0).collect();
    assert_eq!(sources, [1, 1, 5].map(address));
    passes(&mut b, &mut a);
}

#[test]
fn nodes_on_loopback_hear_each_other_without_privilege() {
    let host = Namespace::new("loopback").expect("these tests need root");
    let mut links = [(); 3].map(|()| unprivileged(&host, &settings("lo")).unwrap());
    let mut elsewhere = settings("lo");
    elsewhere.network = [127, 9, 9, 0].into();
    let mut other_ring = unprivileged(&host, &elsewhere).unwrap();

    for sender in 0..3 {
        // All use one address, as nodes with a duplicate number would.
        queue(&mut links[sender], 8, 55002, vec![sender as u8]);
        links[sender].flush();
        for receiver in (0..3).filter(|receiver| *receiver != sender) {
            let expected = ([127, 0, 0, 8].into(), 55002, vec![sender as u8]);
            assert_eq!(hear(&mut links[receiver], 1), [expected]);
        }
    }
    assert!(links.iter_mut().all(is_silent) && is_silent(&mut other_ring));
    assert_eq!(other_ring.counters().dropped.other_network, 3);
    assert_eq!(links[0].monitor().statistics().unwrap().rx_dropped, 0);
}

#[test]
fn two_nodes_on_one_interface_hear_each_other() {
    let pair = pair(1);
    let (mut a, mut b) = (udp(&pair.a, 1), udp(&pair.a, 2));
    passes(&mut a, &mut b);
    passes(&mut b, &mut a);
}

#[test]
fn only_the_named_interface_is_used() {
    let pair = pair(1);
    let stranger = Namespace::new("stranger").unwrap();
    netns::veth((&pair.a, "eth1"), (&stranger, INTERFACE), 1).unwrap();
    // Added first, so the routing table prefers it.
    pair.a.ip("addr add 192.168.250.9/24 dev eth1").unwrap();
    let (mut a, mut b, mut outside) = (udp(&pair.a, 1), xdp(&pair.b), xdp(&stranger));
    queue(&mut outside, 66, 55000, vec![]);
    outside.flush();
    passes(&mut b, &mut a);
    passes(&mut a, &mut b);
    assert!(is_silent(&mut outside));
}

#[test]
fn what_sockets_cannot_do_is_refused() {
    let pair = pair(1);
    add_address(&pair.a, 1);
    let mut bare = settings(INTERFACE);
    bare.ether_types = vec![ETHER_TYPE];
    assert!(matches!(
        unprivileged(&pair.a, &bare),
        Err(OpenError::NeedsXdp { .. })
    ));

    let _holder = pair
        .a
        .run(|| UdpSocket::bind("0.0.0.0:55001"))
        .unwrap()
        .unwrap();
    let result = unprivileged(&pair.a, &settings(INTERFACE));
    assert!(matches!(result, Err(OpenError::PortBusy { port: 55001 })));
}
