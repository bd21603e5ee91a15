//! Buffers and headers for `sendmmsg` and `recvmmsg`, set up once.
#![allow(unsafe_code)]

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::errno::Errno;

use crate::UDP_PAYLOAD;

/// One control message, laid out as `CMSG_SPACE` would.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control<T> {
    header: libc::cmsghdr,
    data: T,
}

#[derive(Clone, Copy)]
#[repr(C)]
union Ancillary {
    source: Control<libc::in_pktinfo>,
    time: Control<libc::timespec>,
}

/// All that one message's header points to.
#[repr(C)]
struct Slot {
    peer: libc::sockaddr_in,
    vector: libc::iovec,
    ancillary: Ancillary,
    payload: [u8; UDP_PAYLOAD],
}

/// A datagram that was received.
pub(super) struct Received<'a> {
    pub(super) source: Ipv4Addr,
    /// `None` if it was too long for one frame.
    pub(super) payload: Option<&'a [u8]>,
}

/// A fixed number of messages, used either for sending or for receiving.
pub(super) struct Batch {
    headers: Box<[libc::mmsghdr]>,
    slots: Box<[Slot]>,
}

// SAFETY: the pointers lead only into the batch's own slots, and are renewed before each call.
unsafe impl Send for Batch {}

fn in_addr(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr {
        s_addr: address.to_bits().to_be(),
    }
}

impl Batch {
    pub(super) fn new(messages: usize) -> Self {
        // SAFETY: both are C structures of integers and raw pointers, for which zero is valid.
        let (headers, slots) = unsafe {
            (
                Box::new_zeroed_slice(messages).assume_init(),
                Box::new_zeroed_slice(messages).assume_init(),
            )
        };
        Self { headers, slots }
    }

    /// Points header `at` to the first `len` octets of its slot.
    fn link(&mut self, at: usize, len: usize) {
        let (header, slot) = (&mut self.headers[at].msg_hdr, &mut self.slots[at]);
        slot.vector = libc::iovec {
            iov_base: (&raw mut slot.payload).cast(),
            iov_len: len,
        };
        header.msg_name = (&raw mut slot.peer).cast();
        header.msg_namelen = size_of::<libc::sockaddr_in>() as _;
        header.msg_iov = &raw mut slot.vector;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut slot.ancillary).cast();
        header.msg_controllen = size_of::<Ancillary>() as _;
    }

    pub(super) fn payload_mut(&mut self, at: usize) -> &mut [u8] {
        &mut self.slots[at].payload
    }

    /// Addresses the first `len` octets of message `at`.
    pub(super) fn address(
        &mut self,
        at: usize,
        len: usize,
        interface_index: u32,
        source: Ipv4Addr,
        destination: SocketAddrV4,
    ) {
        let slot = &mut self.slots[at];
        slot.peer.sin_family = libc::AF_INET as _;
        slot.peer.sin_port = destination.port().to_be();
        slot.peer.sin_addr = in_addr(*destination.ip());
        // SAFETY: the union's fields are plain integers, valid whatever was written before.
        let control = unsafe { &mut slot.ancillary.source };
        control.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of_val(&control.data)) as _;
        control.header.cmsg_level = libc::IPPROTO_IP;
        control.header.cmsg_type = libc::IP_PKTINFO;
        control.data.ipi_ifindex = interface_index.cast_signed();
        control.data.ipi_spec_dst = in_addr(source);
        slot.vector.iov_len = len.min(UDP_PAYLOAD);
    }

    /// Sends addressed messages without blocking, and returns how many went.
    pub(super) fn send(
        &mut self,
        socket: BorrowedFd<'_>,
        range: Range<usize>,
    ) -> Result<usize, Errno> {
        for at in range.clone() {
            self.link(at, self.slots[at].vector.iov_len);
        }
        let headers = &mut self.headers[range];
        let (first, count) = (headers.as_mut_ptr(), headers.len() as _);
        // SAFETY: each header was just pointed into its slot, with lengths that fit.
        let sent =
            unsafe { libc::sendmmsg(socket.as_raw_fd(), first, count, libc::MSG_DONTWAIT as _) };
        Errno::result(sent).map(|sent| sent as usize)
    }

    /// Receives without blocking, and returns how many came.
    pub(super) fn receive(&mut self, socket: BorrowedFd<'_>) -> usize {
        for at in 0..self.headers.len() {
            self.link(at, UDP_PAYLOAD);
        }
        let (first, count) = (self.headers.as_mut_ptr(), self.headers.len() as _);
        let (flags, no_timeout) = (libc::MSG_DONTWAIT as _, std::ptr::null_mut());
        // SAFETY: each header was just pointed into its slot, with lengths that fit.
        let received =
            unsafe { libc::recvmmsg(socket.as_raw_fd(), first, count, flags, no_timeout) };
        received.try_into().unwrap_or(0)
    }

    pub(super) fn received(&self, at: usize) -> Received<'_> {
        let (header, slot) = (&self.headers[at], &self.slots[at]);
        let whole = header.msg_hdr.msg_flags & libc::MSG_TRUNC == 0;
        Received {
            source: u32::from_be(slot.peer.sin_addr.s_addr).into(),
            payload: slot
                .payload
                .get(..header.msg_len as usize)
                .filter(|_| whole),
        }
    }

    /// When message `at` arrived, on a socket whose only control message is SO_TIMESTAMPNS.
    pub(super) fn arrival(&self, at: usize) -> u64 {
        // SAFETY: the union's fields are plain integers, valid whatever was written before.
        let time = unsafe { self.slots[at].ancillary.time.data };
        (time.tv_sec as u64)
            .wrapping_mul(1_000_000_000)
            .wrapping_add(time.tv_nsec as u64)
    }
}
