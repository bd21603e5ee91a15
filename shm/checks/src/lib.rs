//! Compiles the primitives of `fieldring-shm` with loom's atomics, which try every order of
//! events that the memory model allows.

#![cfg(test)]

#[path = "../../src/exchange.rs"]
mod exchange;
mod header;
mod models;
#[path = "../../src/seqlock.rs"]
mod seqlock;
#[path = "../../src/words.rs"]
mod words;

mod sync {
    pub(crate) use loom::sync::atomic::{AtomicU64, Ordering, fence};
}
