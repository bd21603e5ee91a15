//! The threads beside the engine, and the signal that ends them.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use caps::Capability;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::{Error, privilege};

/// Lets a thread wait for its work and for the end of the node at once.
#[derive(Clone)]
pub(crate) struct Shutdown(Arc<EventFd>);

/// What ended a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Woken {
    Readable,
    Timeout,
    Shutdown,
}

impl Shutdown {
    /// Waits until `fd` is readable, `timeout` has passed or the node ends.
    pub(crate) fn wait(&self, fd: Option<BorrowedFd<'_>>, timeout: Option<Duration>) -> Woken {
        let mut fds = [self.0.as_fd(), fd.unwrap_or(self.0.as_fd())]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let timeout = timeout.map_or(PollTimeout::NONE, |time| {
            time.try_into().unwrap_or(PollTimeout::MAX)
        });
        while poll(&mut fds, timeout) == Err(nix::Error::EINTR) {}
        match fds.map(|fd| fd.any() != Some(false)) {
            [true, _] => Woken::Shutdown,
            [_, true] => Woken::Readable,
            _ => Woken::Timeout,
        }
    }

    /// Waits until `fd` is readable; false if the node ends first.
    pub(crate) fn readable(&self, fd: BorrowedFd<'_>) -> bool {
        self.wait(Some(fd), None) == Woken::Readable
    }

    /// Sleeps; false if the node ends first.
    pub(crate) fn sleep(&self, time: Duration) -> bool {
        self.wait(None, Some(time)) == Woken::Timeout
    }
}

/// Threads that are told to end, and waited for, when this is dropped.
pub(crate) struct Threads {
    shutdown: Shutdown,
    capabilities: Vec<Capability>,
    running: Vec<JoinHandle<()>>,
}

impl Threads {
    /// Its threads start by giving up all capabilities.
    pub(crate) fn new() -> Result<Self, Error> {
        Self::keeping(&[])
    }

    /// Its threads keep these `capabilities`.
    pub(crate) fn keeping(capabilities: &[Capability]) -> Result<Self, Error> {
        let signal =
            EventFd::from_flags(EfdFlags::EFD_CLOEXEC).map_err(Error::cannot("make an eventfd"))?;
        Ok(Self {
            shutdown: Shutdown(Arc::new(signal)),
            capabilities: capabilities.into(),
            running: Vec::new(),
        })
    }

    pub(crate) fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(Shutdown) + Send + 'static,
    ) -> Result<(), Error> {
        let (shutdown, capabilities) = (self.shutdown.clone(), self.capabilities.clone());
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            privilege::keep_only(&capabilities);
            work(shutdown);
        });
        self.running
            .push(thread.map_err(Error::cannot(format!("start the {name} thread")))?);
        Ok(())
    }

    /// The number that have not ended by themselves.
    pub(crate) fn count(&mut self) -> usize {
        self.running.retain(|thread| !thread.is_finished());
        self.running.len()
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        let _ = self.shutdown.0.write(1);
        for thread in self.running.drain(..) {
            let _ = thread.join();
        }
    }
}
