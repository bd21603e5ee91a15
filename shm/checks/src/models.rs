use std::sync::Arc;

use loom::thread;

use crate::exchange::{self, Consumer, Producer};
use crate::sync::{AtomicU64, Ordering::Relaxed};
use crate::{seqlock, words};

/// Runs `write` in a thread and `read` beside it, on `size` shared words.
fn race(size: usize, write: fn(&[AtomicU64]), read: fn(&[AtomicU64])) {
    loom::model(move || {
        let memory: Arc<[AtomicU64]> = (0..size).map(|_| AtomicU64::new(0)).collect();
        let shared = Arc::clone(&memory);
        let writer = thread::spawn(move || write(&shared));
        read(&memory);
        writer.join().unwrap();
    });
}

fn load<const N: usize>(memory: &[AtomicU64], offset: usize) -> [u8; N] {
    let mut bytes = [0; N];
    words::load(memory, offset, &mut bytes);
    bytes
}

fn assert_whole(bytes: &[u8]) {
    assert!(
        bytes.iter().all(|&byte| byte == bytes[0]),
        "torn: {bytes:?}"
    );
}

fn read_whole(memory: &[AtomicU64]) {
    if let Some(bytes) = seqlock::try_read(&memory[0], || load::<8>(memory, 20)) {
        assert_whole(&bytes);
    }
}

#[test]
fn a_reader_gets_one_whole_update_or_none() {
    let write = |memory: &[AtomicU64]| {
        let mut lock = seqlock::Writer::default();
        for value in [1, 2] {
            lock.write(&memory[0], || words::store(memory, 20, &[value; 8]));
        }
        assert!(lock.is_intact(&memory[0]));
    };
    race(4, write, read_whole);
}

#[test]
fn a_neighbour_in_the_same_word_disturbs_nothing() {
    let write = |memory: &[AtomicU64]| {
        let [mut own, mut neighbour] = [seqlock::Writer::default(); 2];
        own.write(&memory[0], || words::store(memory, 20, &[1; 8]));
        neighbour.write(&memory[1], || words::store(memory, 28, &[9; 4]));
    };
    race(4, write, read_whole);
}

/// Shows that the models can fail.
#[test]
#[should_panic(expected = "torn")]
fn a_writer_without_its_fences_is_caught() {
    let write = |memory: &[AtomicU64]| {
        memory[0].store(1, Relaxed);
        words::store(memory, 20, &[1; 8]);
        memory[0].store(2, Relaxed);
    };
    race(4, write, read_whole);
}

#[test]
fn the_engine_takes_whole_publications_in_order() {
    let publish = |memory: &[AtomicU64]| {
        let mut producer = Producer::new();
        for value in 1..=4 {
            producer.publish(memory, value.into(), &[value; 16]);
        }
    };
    race(exchange::size(16), publish, |memory| {
        let (mut consumer, mut last) = (Consumer::new(), 0);
        for _ in 0..2 {
            if let Some(status) = consumer.take(memory).unwrap() {
                assert_eq!(load(consumer.payload(memory), 0), [status as u8; 16]);
                assert!(std::mem::replace(&mut last, status) < status);
            }
        }
    });
}
