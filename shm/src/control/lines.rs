//! Lines of bounded length, and descriptors, over a Unix stream.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::Serialize;

use crate::error::Context;
use crate::{Error, Result};

/// When to give up, if ever.
pub(super) fn deadline(timeout: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(timeout?)
}

#[derive(Debug)]
pub(super) struct Lines {
    pub(super) stream: UnixStream,
    /// The descriptor last received. It stays `None` at the node's end, which takes none.
    pub(super) descriptor: Option<OwnedFd>,
    takes_descriptors: bool,
    limit: usize,
    buffer: Vec<u8>,
    /// The length of the start of `buffer` that holds no line end.
    searched: usize,
}

impl Lines {
    pub(super) fn new(stream: UnixStream, limit: usize, takes_descriptors: bool) -> Self {
        Self {
            stream,
            descriptor: None,
            takes_descriptors,
            limit,
            buffer: Vec::new(),
            searched: 0,
        }
    }

    /// The next line, or `None` when the other end has closed. A timeout loses nothing.
    pub(super) fn read(&mut self, deadline: Option<Instant>) -> Result<Option<Vec<u8>>> {
        loop {
            let end = self.buffer[self.searched..]
                .iter()
                .position(|&byte| byte == b'\n');
            self.searched = end.map_or(self.buffer.len(), |end| self.searched + end);
            if self.searched > self.limit {
                return Err(Error::Protocol(format!(
                    "a line of more than {} bytes",
                    self.limit
                )));
            }
            if end.is_some() {
                return Ok(Some(
                    self.buffer
                        .drain(..=std::mem::take(&mut self.searched))
                        .collect(),
                ));
            }
            match self.receive() {
                Ok(0) | Err(Errno::ECONNRESET) => return Ok(None),
                Ok(_) | Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => self.wait(PollFlags::POLLIN, deadline)?,
                Err(errno) => return Err(errno).context("read from the control socket"),
            }
        }
    }

    fn receive(&mut self) -> nix::Result<usize> {
        let mut chunk = [0; 16 << 10];
        let mut parts = [IoSliceMut::new(&mut chunk)];
        // Without room for them, the kernel closes any descriptors that were sent.
        let mut room = self.takes_descriptors.then(|| nix::cmsg_space!(RawFd));
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
        let got = recvmsg::<()>(
            self.stream.as_raw_fd(),
            &mut parts,
            room.as_deref_mut(),
            flags,
        )?;
        for message in got.cmsgs().into_iter().flatten() {
            if let ControlMessageOwned::ScmRights(descriptors) = message {
                for fd in descriptors {
                    // SAFETY: the kernel has just made this descriptor, and nothing else has it.
                    #[allow(unsafe_code)]
                    let fd = unsafe { OwnedFd::from_raw_fd(fd) };
                    self.descriptor = Some(fd);
                }
            }
        }
        let len = got.bytes;
        self.buffer.extend_from_slice(&chunk[..len]);
        Ok(len)
    }

    /// Sends `value` as a line. It raises no SIGPIPE, which would end a C program.
    pub(super) fn write(
        &self,
        value: &impl Serialize,
        descriptor: Option<BorrowedFd<'_>>,
        deadline: Option<Instant>,
    ) -> Result<()> {
        let mut line = serde_json::to_vec(value).context("write JSON")?;
        line.push(b'\n');
        let descriptors = descriptor.map(|fd| [fd.as_raw_fd()]);
        let mut rights = descriptors
            .as_ref()
            .map(|fds| ControlMessage::ScmRights(fds));
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        let mut rest = &line[..];
        while !rest.is_empty() {
            let parts = [IoSlice::new(rest)];
            match sendmsg::<()>(
                self.stream.as_raw_fd(),
                &parts,
                rights.as_slice(),
                flags,
                None,
            ) {
                Ok(sent) => (rest, rights) = (&rest[sent..], None),
                Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => self.wait(PollFlags::POLLOUT, deadline)?,
                Err(errno) => return Err(errno).context("write to the control socket"),
            }
        }
        Ok(())
    }

    /// Whether the other end has closed the connection. It does not wait.
    pub(super) fn is_closed(&self) -> bool {
        // A hang-up is reported whatever is asked for.
        self.wait(PollFlags::empty(), Some(Instant::now())).is_ok()
    }

    fn wait(&self, events: PollFlags, deadline: Option<Instant>) -> Result<()> {
        loop {
            let left = deadline.map(|at| at.saturating_duration_since(Instant::now()).into());
            match ppoll(&mut [PollFd::new(self.stream.as_fd(), events)], left, None) {
                Ok(0) => return Err(Error::Timeout),
                Err(Errno::EINTR) => {}
                other => return other.map(drop).context("wait for the control socket"),
            }
        }
    }
}

/// Whether `error` means that the other end has gone.
pub(super) fn is_hang_up(error: &Error) -> bool {
    let gone = |cause: &io::Error| {
        matches!(
            cause.kind(),
            ErrorKind::BrokenPipe | ErrorKind::ConnectionReset
        )
    };
    matches!(error, Error::Io { cause, .. } if gone(cause))
}
