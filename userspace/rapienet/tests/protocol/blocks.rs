use fieldring_rapienet::frame::MAX_FRAME;
use fieldring_rapienet::{Application, Block, BlockId, Device, Event, Host, Role, Settings};

use crate::{MS, octets, sent};

const ID: BlockId = BlockId {
    address: 1,
    block: 7,
};

fn host(address: u16, role: Role) -> Host {
    let mut settings = Settings::default();
    settings.devices.push(Device::new(address));
    settings.blocks.push(Block::new(ID, 2, role));
    Host::new(0, settings)
}

#[derive(Default)]
struct Seen {
    data: Vec<u8>,
    valid: bool,
    events: Vec<Event>,
}

impl Application for Seen {
    fn store(&mut self, _: u64, _: usize, valid: bool, data: &[u8]) {
        (self.valid, self.data) = (valid, data.into());
    }

    fn invalidate(&mut self, _: usize) {
        self.valid = false;
    }

    fn event(&mut self, _: u64, event: Event) {
        self.events.push(event);
    }
}

fn timer_block(sequence: u8, data: &str) -> Vec<u8> {
    let len = data.len() / 2;
    octets(&format!(
        "2101 0000 {:02x}00 ffff 0100 0200 0200  50 {sequence:02x} 0000 0700 {len:02x}00 {data}",
        len + 8
    ))
}

#[test]
fn a_timer_based_block_keeps_its_schedule() {
    let mut publisher = host(1, Role::Timer { period: 10 * MS });
    publisher
        .outputs(0)
        .unwrap()
        .data
        .copy_from_slice(&[0xAB, 0xCD]);
    assert_eq!(sent(&mut publisher, 0, &mut ()), [timer_block(1, "abcd")]);
    assert!(sent(&mut publisher, 10 * MS - 1, &mut ()).is_empty());
    assert_eq!(
        sent(&mut publisher, 43 * MS, &mut ()),
        [timer_block(2, "abcd")]
    );
    assert_eq!(publisher.poll_deadline(), Some(50 * MS));
    assert_eq!(publisher.counters().missed_periods, 3);
    publisher.expedite(44 * MS, 0);
    assert_eq!(
        sent(&mut publisher, 44 * MS, &mut ()),
        [timer_block(3, "abcd")]
    );
    assert_eq!(publisher.poll_deadline(), Some(54 * MS));
}

#[test]
fn a_change_of_state_block_goes_out_on_news_and_as_a_sign_of_life() {
    let mut publisher = host(
        1,
        Role::Change {
            period: MS,
            repeat: Some(100 * MS),
        },
    );
    let frame = |flags, sequence, data| {
        octets(&format!(
            "2101 {flags} 0a00 ffff 0100 0300 0300  50 {sequence} 0100 0700 0200 {data}"
        ))
    };
    assert_eq!(
        sent(&mut publisher, 0, &mut ()),
        [frame("0000", "01", "0000")]
    );
    assert!(sent(&mut publisher, MS, &mut ()).is_empty());
    publisher.outputs(0).unwrap().data[1] = 5;
    assert_eq!(
        sent(&mut publisher, 2 * MS, &mut ()),
        [frame("0000", "02", "0005")]
    );
    *publisher.outputs(0).unwrap().valid = false;
    assert_eq!(
        sent(&mut publisher, 3 * MS, &mut ()),
        [frame("0100", "03", "0005")]
    );
    assert!(sent(&mut publisher, 102 * MS, &mut ()).is_empty());
    assert_eq!(
        sent(&mut publisher, 103 * MS, &mut ()),
        [frame("0100", "04", "0005")]
    );
}

#[test]
fn a_subscription_drops_old_and_wrong_blocks_and_times_out() {
    let (mut subscriber, mut seen) = (
        host(
            2,
            Role::Subscriber {
                timeout: Some(50 * MS),
            },
        ),
        Seen::default(),
    );
    for (now, sequence, data) in [
        (0, 255, "0001"),
        (10, 1, "0003"),
        (11, 0, "0002"),
        (11, 1, "0003"),
    ] {
        subscriber.handle_frame(now * MS, &timer_block(sequence, data), &mut seen);
    }
    subscriber.handle_timeout(59 * MS, &mut seen);
    assert_eq!((seen.valid, &seen.data[..]), (true, &[0, 3][..]));
    subscriber.handle_timeout(60 * MS, &mut seen);
    assert_eq!((seen.valid, subscriber.poll_deadline()), (false, None));
    // A restarted publisher counts from 1 again.
    subscriber.handle_frame(70 * MS, &timer_block(1, "0009"), &mut seen);
    assert!(seen.valid);
    for sequence in [2, 3] {
        subscriber.handle_frame(80 * MS, &timer_block(sequence, "ffffff"), &mut seen);
    }
    assert_eq!((seen.valid, &seen.data[..]), (false, &[0, 9][..]));
    assert_eq!(
        seen.events,
        [
            Event::Heard(ID),
            Event::Silent(ID),
            Event::Heard(ID),
            Event::WrongSize(ID, 3)
        ]
    );
    let dropped = subscriber.counters().dropped;
    assert_eq!((dropped.out_of_order, dropped.wrong_size), (2, 2));
}

#[test]
fn a_block_on_another_relationship_or_with_a_false_length_is_counted() {
    let mut subscriber = host(2, Role::Subscriber { timeout: None });
    for (place, octet) in [(10, 3), (20, 3), (16, 2), (14, 0x51), (1, 2)] {
        let mut frame = timer_block(1, "0001");
        frame[place] = octet;
        subscriber.handle_frame(0, &frame, &mut ());
    }
    let dropped = subscriber.counters().dropped;
    assert_eq!(
        (dropped.wrong_sap, dropped.malformed, dropped.foreign),
        (1, 3, 1)
    );
    assert_eq!(subscriber.blocks().next().unwrap().updates, 0);
}

#[test]
fn publishing_and_subscribing_do_not_allocate() {
    let mut publisher = host(1, Role::Timer { period: MS });
    let mut subscriber = host(
        2,
        Role::Subscriber {
            timeout: Some(3 * MS),
        },
    );
    let mut out = [0; MAX_FRAME];
    let allocations = allocation_counter::measure(|| {
        for round in 0..1000 {
            let len = publisher
                .poll_transmit(round * MS, &mut out, &mut ())
                .unwrap();
            if round % 10 < 5 {
                subscriber.handle_frame(round * MS, &out[..len], &mut ());
            }
            subscriber.handle_timeout(round * MS, &mut ());
        }
    });
    assert_eq!(
        (
            allocations.count_total,
            subscriber.blocks().next().unwrap().updates
        ),
        (0, 500)
    );
}
