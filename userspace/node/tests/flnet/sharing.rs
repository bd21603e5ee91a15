//! FL-net beside another protocol on one link.

use std::cell::Cell;
use std::rc::Rc;

use fieldring_link::Frame;

use crate::bed::*;

#[test]
fn a_protocol_with_more_to_send_than_the_cable_carries_does_not_keep_flnet_out() {
    let flood =
        "[rapienet]\naddress = 1\n[[rapienet.publish]]\nblock = 1\nbytes = 1400\nperiod_us = 50\n";
    let mut bed = Bed::new(&[]);
    bed.configure(|network| network.bits_per_second = 100_000_000);
    bed.start(&(stations("1-2") + flood));
    bed.start(&stations("3"));
    bed.form("1-3");
    let blocks = Rc::new(Cell::new(0));
    let count = Rc::clone(&blocks);
    bed.watch(move |sent| {
        count.set(count.get() + u32::from(matches!(sent.frame, Some(Frame::Ethernet { .. }))))
    });
    bed.run_for(ms(1000));
    let ring = bed.ring(1);
    assert_eq!(
        (ring.totals.holding_timeouts, ring.totals.tokens_reissued),
        (0, 0)
    );
    assert!(
        ring.cycles > 50 && blocks.get() > 8000,
        "{} cycles, {} blocks",
        ring.cycles,
        blocks.get()
    );
}
