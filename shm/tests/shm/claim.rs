use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use fieldring_shm::Publisher;
use fieldring_shm::host::ClaimPoll::{Lost, Published, Unchanged};
use fieldring_shm::host::{ClaimPoll, ClaimReceiver};

/// A claim of five bytes with a timeout of 100 ns.
fn claim() -> (ClaimReceiver, Publisher, File) {
    let (receiver, fd) = ClaimReceiver::new(5, Duration::from_nanos(100)).unwrap();
    (
        receiver,
        Publisher::new(fd.try_clone().unwrap(), 5).unwrap(),
        fd.into(),
    )
}

fn poll(receiver: &mut ClaimReceiver, now: u64) -> (ClaimPoll, [u8; 5]) {
    let mut bytes = [0; 5];
    let (first, second) = bytes.split_at_mut(2);
    (receiver.poll(now, &mut [first, second]), bytes)
}

#[test]
fn the_newest_publication_is_delivered_once() {
    let (mut receiver, mut owner, _) = claim();
    assert_eq!(poll(&mut receiver, 5000), (Unchanged, [0; 5]));
    for round in 1..9 {
        owner.publish(1, &[9; 5]);
        owner.publish(0x8000, &[1, 2, 3, 4, round]);
        assert_eq!(
            poll(&mut receiver, 5001),
            (Published(0x8000), [1, 2, 3, 4, round])
        );
        assert_eq!(poll(&mut receiver, 5002), (Unchanged, [0; 5]));
    }
}

#[test]
fn a_silent_owner_is_lost_once_and_returns_with_its_heartbeat() {
    let (mut receiver, mut owner, _) = claim();
    owner.publish(7, &[1; 5]);
    poll(&mut receiver, 0);
    owner.heartbeat();
    let polls = [90, 190, 191, 192].map(|now| poll(&mut receiver, now).0);
    assert_eq!(polls, [Unchanged, Unchanged, Lost, Unchanged]);
    owner.heartbeat();
    assert_eq!(poll(&mut receiver, 500), (Published(7), [1; 5]));
}

#[test]
fn the_memory_cannot_be_resized_and_garbage_in_it_is_not_delivered() {
    for byte in 0..=u8::MAX {
        let (mut receiver, _, file) = claim();
        assert!(file.set_len(0).is_err() && file.set_len(1 << 20).is_err());
        file.write_all_at(&vec![byte; file.metadata().unwrap().len() as usize], 0)
            .unwrap();
        let polls = [0, 200].map(|now| poll(&mut receiver, now));
        assert!(polls.contains(&(Lost, [0; 5])) && polls.contains(&(Unchanged, [0; 5])));
    }
}
