//! A read-only mapping of a region that follows its node through restarts.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::fence;
use std::time::Duration;

use super::retry::Retry;
use crate::error::Context;
use crate::layout::{MAGIC, VERSION, flnet, header};
use crate::mapping::Memory;
use crate::{Error, Result, cycle, instance, monotonic_ns, wait};

#[derive(Clone, Debug)]
pub(crate) struct Attachment {
    pub(crate) name: String,
    pub(crate) region: Memory,
    /// Counts the regions mapped so far. What was derived from an earlier one is void.
    pub(crate) generation: u64,
    pub(crate) stall_ns: u64,
    inode: u64,
    owner: u32,
    /// The heartbeat last seen. While it is recent, the engine's cache line is left alone.
    heartbeat: u64,
    retry: Retry,
}

impl Attachment {
    pub(crate) fn open(name: &str) -> Result<Self> {
        let file = instance::open(name)?;
        let metadata = file.metadata().context("size the region")?;
        let foreign = || {
            let path = instance::region_path(name);
            Error::Protocol(format!(
                "{} is not a whole fieldring region",
                path.display()
            ))
        };
        // Nothing else of another version's layout is known, not even its size.
        let mut start = [0; header::VERSION + 4];
        file.read_exact_at(&mut start, 0).map_err(|_| foreign())?;
        match start.split_last_chunk() {
            Some((magic, _)) if magic != MAGIC => return Err(foreign()),
            Some((_, &version)) if version != VERSION.to_le_bytes() => {
                let found = u32::from_le_bytes(version);
                return Err(Error::Version {
                    found,
                    expected: VERSION,
                });
            }
            _ if metadata.len() < flnet::END as u64 => return Err(foreign()),
            _ => {}
        }
        Ok(Self {
            name: name.into(),
            region: Memory::read_only(&file, metadata.len() as usize).context("map the region")?,
            generation: 0,
            stall_ns: wait::nanoseconds(wait::STALL),
            inode: metadata.ino(),
            owner: metadata.uid(),
            heartbeat: 0,
            retry: Retry::default(),
        })
    }

    /// Succeeds if the engine runs, if need be after mapping a restarted node's region.
    #[inline]
    pub(crate) fn ensure(&mut self) -> Result<()> {
        self.check().or_else(|error| self.reattach(error))
    }

    #[inline]
    pub(crate) fn check(&mut self) -> Result<()> {
        if self.region.at(header::ALIVE).load(Relaxed) & header::ALIVE_MASK == 0 {
            return Err(Error::NodeDown);
        }
        let now = wait::coarse_ns();
        if now.saturating_sub(self.heartbeat) > self.stall_ns {
            self.heartbeat = self.region.at(header::HEARTBEAT).load(Relaxed);
            fence(Acquire);
            let silent = now.saturating_sub(self.heartbeat);
            if silent > self.stall_ns {
                return Err(Error::NodeStalled {
                    silent_ms: silent / 1_000_000,
                });
            }
        }
        Ok(())
    }

    #[cold]
    fn reattach(&mut self, error: Error) -> Result<()> {
        let new = self
            .retry
            .run(|| match Self::open(&self.name).map_err(gone)? {
                same if same.inode == self.inode => Err(Error::NodeDown),
                // While the node was down, anybody could take its name.
                new if new.owner != self.owner && new.owner != 0 => Err(Error::Invalid(format!(
                    "the node named {} now belongs to user {}, not {}; attach anew to trust it",
                    self.name, new.owner, self.owner
                ))),
                new => Ok(new),
            });
        match new {
            Ok(new) => {
                *self = Self {
                    generation: self.generation + 1,
                    stall_ns: self.stall_ns,
                    ..new
                };
                self.check()
            }
            Err(Error::NodeDown) => Err(error),
            Err(other) => Err(other),
        }
    }

    /// Whether data from `updated_ns` is from after the engine's last stall.
    #[inline]
    pub(crate) fn is_current(&self, updated_ns: u64) -> bool {
        updated_ns >= self.region.at(header::RESUMED).load(Relaxed)
    }

    /// Sleeps until the cycle counter at byte `offset` changes, and returns it.
    pub(crate) fn wait_cycle(&mut self, offset: usize, timeout: Duration) -> Result<u64> {
        let deadline = monotonic_ns().saturating_add(wait::nanoseconds(timeout));
        let mut first = None;
        loop {
            let now = monotonic_ns();
            let left = Duration::from_nanos(deadline.saturating_sub(now));
            if let Err(error) = self.ensure() {
                // A loop that is paced by this call must not spin while the node is away.
                std::thread::sleep(left.min(Duration::from_millis(10)));
                return Err(error);
            }
            // A restarted node may have a smaller region.
            let fields = self
                .region
                .get(offset / 8..)
                .and_then(<[_]>::first_chunk)
                .ok_or(Error::NodeDown)?;
            let count = cycle::count(fields);
            if count != *first.get_or_insert(count) {
                return Ok(count);
            }
            if left.is_zero() {
                return Err(Error::Timeout);
            }
            std::thread::sleep(left.min(cycle::nap(fields, now)));
        }
    }
}

/// To a client that has seen the node run, its absence means that it has stopped.
pub(crate) fn gone(error: Error) -> Error {
    match error {
        Error::NotRunning { .. } => Error::NodeDown,
        other => other,
    }
}
