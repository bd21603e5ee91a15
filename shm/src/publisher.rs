//! The owner's end of a claim: a byte payload and a 16-bit status, published as a whole.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::Context;
use crate::exchange::Producer;
use crate::host::claim::{EXCHANGE, PULSE, REVOKED, size};
use crate::mapping::Memory;
use crate::{Error, Result};

/// Publishes to a [`ClaimReceiver`](crate::host::ClaimReceiver), without a system call, an
/// allocation or a wait.
#[derive(Debug)]
pub struct Publisher {
    memory: Memory,
    producer: Producer,
    payload: usize,
    pulse: u64,
}

impl Publisher {
    /// Maps the descriptor that came with a claim of `payload` bytes.
    pub fn new(descriptor: OwnedFd, payload: usize) -> Result<Self> {
        let file = File::from(descriptor);
        let (found, expected) = (
            file.metadata().context("size a claim")?.len(),
            size(payload),
        );
        if found != expected as u64 {
            return Err(Error::Protocol(format!(
                "a claim of {found} bytes, not {expected}"
            )));
        }
        let memory = Memory::writable(&file, expected).context("map a claim")?;
        Ok(Self {
            memory,
            producer: Producer::new(),
            payload,
            pulse: 0,
        })
    }

    /// Offers a publication to the engine. It counts as a heartbeat.
    ///
    /// # Panics
    /// If `payload` does not have the claim's size.
    #[inline]
    pub fn publish(&mut self, status: u16, payload: &[u8]) {
        assert_eq!(
            payload.len(),
            self.payload,
            "a publication is the whole payload"
        );
        self.producer
            .publish(&self.memory[EXCHANGE..], status, payload);
    }

    /// Whether the node has ended the claim.
    #[inline]
    pub fn is_revoked(&self) -> bool {
        self.memory[REVOKED].load(Relaxed) != 0
    }

    /// Tells the engine that the owner runs and that its last publication stands.
    #[inline]
    pub fn heartbeat(&mut self) {
        self.pulse += 1;
        self.memory[PULSE].store(self.pulse, Relaxed);
    }
}
