//! Common memory (CM) for other processes: layout, writer and client.
//!
//! ```no_run
//! use std::time::Duration;
//! use fieldring_shm::{Area, Client};
//!
//! let mut client = Client::attach("cell1")?;
//! let mut station = client.claim(1, Duration::from_secs(1))?;
//! let mut input = [0];
//! loop {
//!     client.wait_cycle(Duration::from_millis(100))?;
//!     let valid = client.read(Area::Two, 64, &mut input)?.valid;
//!     station.publish([&[u16::from(valid)], &input, &[]])?;
//! }
//! # Ok::<(), fieldring_shm::Error>(())
//! ```
//!
//! A running node shares three things:
//!
//! - **The region**, `/dev/shm/fieldring-NAME`, which clients map read-only. It holds CM with a
//!   [`seqlock`] for each sender. [`layout`] has its offsets.
//! - **The control socket**, `/dev/shm/fieldring-NAME.sock`, which speaks the [`control`] protocol.
//! - **Claims**: memory that a client gets over the socket, to publish a station's outputs.
//!
//! The node's side of all three is in [`host`].

#[cfg(not(all(
    target_os = "linux",
    target_endian = "little",
    target_has_atomic = "64"
)))]
compile_error!("fieldring's shared memory needs little-endian Linux with 64-bit atomics");

mod client;
mod cm;
pub mod control;
mod cycle;
mod error;
mod exchange;
pub mod host;
#[cfg(feature = "tags")]
pub mod image;
pub mod instance;
pub mod layout;
mod mapping;
pub mod mechatrolink;
mod publisher;
pub mod rapienet;
pub mod seqlock;
#[cfg(feature = "tags")]
pub mod tags;
#[cfg(feature = "tags")]
pub mod text;
mod wait;
pub mod words;

/// The atomics of `words`, `seqlock` and `exchange`. The model checker swaps in its own.
mod sync {
    pub(crate) use std::sync::atomic::{AtomicU64, Ordering, fence};
}

pub use client::{Claim, Client, Listener, status};
pub use cm::{Area, CmReader, Range, Reading, Sender, Span, State};
pub use error::{Error, Result};
pub use publisher::Publisher;
pub use wait::monotonic_ns;
