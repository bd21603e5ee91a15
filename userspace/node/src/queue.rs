//! Queues that the engine writes in every cycle.

use rtrb::{Consumer, Producer, RingBuffer};

/// A ring whose pages have all been touched, so that the engine takes no page fault in it.
pub(crate) fn resident<T: Default>(capacity: usize) -> (Producer<T>, Consumer<T>) {
    let (mut producer, consumer) = RingBuffer::new(capacity);
    // The chunk is filled with defaults, and never committed.
    drop(std::hint::black_box(producer.write_chunk(capacity)));
    (producer, consumer)
}
