//! The engine's end of a claim: a byte payload and a 16-bit status, published as a whole.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use crate::error::Context;
use crate::exchange::{self, Consumer, Garbled};
use crate::mapping::Memory;
use crate::{Result, wait, words};

/// The word that the owner changes to show that it runs.
pub(crate) const PULSE: usize = 0;
/// The word that the node sets when the claim is over.
pub(crate) const REVOKED: usize = 1;
/// The word where the exchange starts.
pub(crate) const EXCHANGE: usize = 8;

/// The size in bytes of a claim's memory.
pub(crate) fn size(payload: usize) -> usize {
    (EXCHANGE + exchange::size(payload)) * 8
}

/// What [`ClaimReceiver::poll`] found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClaimPoll {
    /// Nothing new, and the buffers are untouched.
    Unchanged,
    /// The buffers hold a whole publication, made with this status. It also ends a loss.
    Published(u16),
    /// The owner has just missed its heartbeat or garbled the memory; the buffers are untouched.
    /// This is reported once for each loss.
    Lost,
}

/// Receives a claim's publications. Whatever the owner does to the memory, polling takes bounded
/// time and touches nothing but the caller's buffers.
///
/// Create and drop it outside the engine's thread: both make system calls.
#[derive(Debug)]
pub struct ClaimReceiver {
    memory: Memory,
    consumer: Consumer,
    payload: usize,
    timeout_ns: u64,
    pulse: u64,
    /// When the pulse last changed, by the engine's own clock.
    heard: Option<u64>,
    /// The status of the publication in the consumer's cell.
    held: Option<u16>,
    lost: bool,
}

impl ClaimReceiver {
    /// Makes the memory for `payload` bytes, and the descriptor to hand to the owner. The owner is
    /// lost after `timeout` without a sign of life, or with a zero timeout, never.
    pub fn new(payload: usize, timeout: Duration) -> Result<(Self, OwnedFd)> {
        let create = || -> std::io::Result<_> {
            let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
            let file = File::from(memfd_create("fieldring-claim", flags)?);
            file.set_len(size(payload) as u64)?;
            let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
            fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
            Ok((Memory::writable(&file, size(payload))?, file))
        };
        let (memory, file) = create().context("create a claim's memory")?;
        let receiver = Self {
            memory,
            consumer: Consumer::new(),
            payload,
            timeout_ns: if timeout.is_zero() {
                u64::MAX
            } else {
                wait::nanoseconds(timeout)
            },
            pulse: 0,
            heard: None,
            held: None,
            lost: false,
        };
        Ok((receiver, file.into()))
    }

    /// Looks for a new publication at `now` (nanoseconds), and spreads its payload over `buffers`
    /// in order. It makes no system call and no allocation, and never waits.
    ///
    /// When a lost owner's heartbeat resumes, its last publication is delivered again.
    #[inline]
    pub fn poll(&mut self, now: u64, buffers: &mut [&mut [u8]]) -> ClaimPoll {
        let exchange = &self.memory[EXCHANGE..];
        let pulse = self.memory[PULSE].load(Relaxed);
        let beat = std::mem::replace(&mut self.pulse, pulse) != pulse;
        let fresh = match self.consumer.take(exchange) {
            Ok(fresh) => fresh,
            Err(Garbled) => {
                self.held = None;
                return self.lose();
            }
        };
        if beat || fresh.is_some() {
            self.heard = Some(now);
        } else if now.saturating_sub(*self.heard.get_or_insert(now)) > self.timeout_ns {
            return self.lose();
        }
        let Some(status) = fresh.or(self.held.filter(|_| beat && self.lost)) else {
            return ClaimPoll::Unchanged;
        };
        (self.held, self.lost) = (Some(status), false);
        let mut offset = 0;
        for buffer in buffers {
            let len = buffer.len().min(self.payload - offset);
            words::load(self.consumer.payload(exchange), offset, &mut buffer[..len]);
            offset += len;
        }
        ClaimPoll::Published(status)
    }

    fn lose(&mut self) -> ClaimPoll {
        if std::mem::replace(&mut self.lost, true) {
            ClaimPoll::Unchanged
        } else {
            ClaimPoll::Lost
        }
    }
}

impl Drop for ClaimReceiver {
    fn drop(&mut self) {
        self.memory[REVOKED].store(1, Relaxed);
    }
}
