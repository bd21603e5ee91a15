//! No machine allocates after construction.

#![allow(unsafe_code, reason = "an allocator that counts")]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fieldring_mechatrolink::message::memory;
use fieldring_mechatrolink::*;

use crate::net::*;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call goes on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn connecting_messages_faults_and_recovery_do_not_allocate() {
    let config = config(SLAVE_ADDRESSES.map(servo));
    let (mut master, mut slaves, mut monitor) = (
        Master::new(&config).unwrap(),
        host(&config.slaves),
        Monitor::default(),
    );
    master
        .messages()
        .requester
        .request(0, 3, &memory::read(3, &[(0, 700)]))
        .unwrap();
    let before = ALLOCATIONS.get();
    assert!(before > 0);
    let mut machines: [&mut dyn Machine; 3] = [&mut master, &mut slaves, &mut monitor];
    machines.iter_mut().for_each(|machine| machine.start(0, 1));
    let mut frame = [0; 1500];
    for (cycle, from) in (0..500).flat_map(|cycle| [0, 1, 2].map(|from| (cycle, from))) {
        while let Some(len) = machines[from].poll_transmit(cycle * CYCLE, &mut frame) {
            for to in (0..3).filter(|&to| to != from && !(50..53).contains(&(cycle % 100))) {
                machines[to].handle_frame(cycle * CYCLE, &frame[..len]);
            }
        }
    }
    assert_eq!(ALLOCATIONS.get(), before);
    assert_eq!(master.counters().faults, 5 * 237);
    assert!(master.slaves().all(|slave| slave.ready));
    assert_eq!(
        master
            .messages()
            .requester
            .poll_outcome()
            .unwrap()
            .unwrap()
            .len(),
        708
    );
}
