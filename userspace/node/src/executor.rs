//! Running a closure on the engine thread, between two of its steps.
//!
//! The closure travels there in a box and comes back with its result, so the engine neither
//! allocates nor frees. For the same reason it is `FnMut`: what it owns is dropped here.

use std::any::Any;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use fieldring_shm::control::Refusal;
use nix::sys::eventfd::{EfdFlags, EventFd};
use rtrb::{Consumer, Producer, RingBuffer};

use crate::engine::Machines;
use crate::protocol::failed;
use crate::{Error, Nanos};

pub(crate) trait Job: Any + Send {
    fn run(&mut self, machines: &mut Machines, now: Nanos);
}

struct Call<F, R> {
    work: F,
    result: Option<R>,
}

impl<F, R> Job for Call<F, R>
where
    F: FnMut(&mut Machines, Nanos) -> R + Send + 'static,
    R: Send + 'static,
{
    fn run(&mut self, machines: &mut Machines, now: Nanos) {
        self.result = Some((self.work)(machines, now));
    }
}

/// The way to an engine: another thread, or the simulator's own.
pub(crate) trait Executor {
    /// Runs `job` and gives it back, unless the engine has stopped.
    fn execute(&self, job: Box<dyn Job>) -> Option<Box<dyn Job>>;
}

impl dyn Executor + '_ {
    /// Runs `work` once on the engine, where it must not allocate, free or wait.
    pub(crate) fn ask<F, R>(&self, work: F) -> Result<R, Refusal>
    where
        F: FnMut(&mut Machines, Nanos) -> R + Send + 'static,
        R: Send + 'static,
    {
        let done = self.execute(Box::new(Call { work, result: None }));
        let call = done.and_then(|job| (job as Box<dyn Any>).downcast::<Call<F, R>>().ok());
        call.and_then(|call| call.result)
            .ok_or_else(|| failed("the node is stopping"))
    }
}

type Lane = (Producer<Box<dyn Job>>, Consumer<Box<dyn Job>>);

/// The control threads' end. They take turns; the engine never sees the lock.
pub(crate) struct Remote {
    lane: Mutex<Lane>,
    bell: Arc<EventFd>,
}

/// The engine's end.
pub(crate) struct Inbox {
    lane: Lane,
    bell: Arc<EventFd>,
}

pub(crate) fn channel() -> Result<(Remote, Inbox), Error> {
    let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
    let bell = Arc::new(EventFd::from_flags(flags).map_err(Error::cannot("make an eventfd"))?);
    let ((submit, submitted), (finish, finished)) = (RingBuffer::new(1), RingBuffer::new(1));
    let remote = Remote {
        lane: Mutex::new((submit, finished)),
        bell: Arc::clone(&bell),
    };
    Ok((
        remote,
        Inbox {
            lane: (finish, submitted),
            bell,
        },
    ))
}

impl Executor for Remote {
    fn execute(&self, job: Box<dyn Job>) -> Option<Box<dyn Job>> {
        let (submit, finished) = &mut *self.lane.lock().unwrap_or_else(PoisonError::into_inner);
        submit.push(job).ok()?;
        let _ = self.bell.write(1);
        // Sleeping rather than spinning leaves the core to the engine, which may share it.
        while finished.is_empty() && !finished.is_abandoned() {
            std::thread::sleep(Duration::from_micros(20));
        }
        let _ = self.bell.read();
        finished.pop().ok()
    }
}

impl Inbox {
    #[inline]
    pub(crate) fn has_job(&self) -> bool {
        !self.lane.1.is_empty()
    }

    pub(crate) fn run(&mut self, machines: &mut Machines, now: Nanos) {
        if let Ok(mut job) = self.lane.1.pop() {
            job.run(machines, now);
            let _ = self.lane.0.push(job);
        }
    }

    /// Readable while a job waits, to wake an engine that sleeps.
    pub(crate) fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}
