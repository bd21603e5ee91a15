//! The addresses and sockets of the UDP link.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, sock_filter};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrIn, setsockopt, sockopt};

use crate::OpenError;
use crate::error::during;
use crate::framing::{host_address, in_network};
use crate::host::{Interface, Netlink, sys};

/// Room for some thousand frames. The kernel takes memory only for those that wait.
pub(super) const RECEIVE_BUFFER: usize = 8 << 20;
const SEND_BUFFER: usize = 1 << 20;

/// Where datagrams come from and go to.
pub(super) struct Route {
    pub(super) network: Ipv4Addr,
    pub(super) broadcast: Ipv4Addr,
    /// The source address of each station.
    pub(super) sources: [Ipv4Addr; 256],
    /// What stations without an address of their own send from, if they must borrow one.
    pub(super) borrowed: Option<Ipv4Addr>,
}

impl Route {
    /// `transparent` says whether the socket may send from addresses that the host lacks.
    pub(super) fn find(
        netlink: &Netlink,
        interface: &Interface,
        network: Ipv4Addr,
        transparent: bool,
    ) -> Result<Self, OpenError> {
        let mut own = netlink.addresses(interface.index)?;
        own.retain(|assigned| in_network(network, assigned.address));
        // With another prefix, the kernel does not take host 255 for a broadcast.
        let Some(first) = own.iter().find(|assigned| assigned.prefix == 24) else {
            if interface.is_loopback() {
                let network = if network.is_loopback() {
                    network
                } else {
                    Ipv4Addr::LOCALHOST
                };
                return Ok(Self::each_its_own(
                    network,
                    Ipv4Addr::new(127, 255, 255, 255),
                ));
            }
            return Err(OpenError::NoAddress {
                interface: interface.name.clone(),
                network: host_address(network, 0),
                example: host_address(network, 1),
            });
        };
        let mut route = Self::each_its_own(network, host_address(network, 255));
        if !transparent && !interface.is_loopback() {
            route.borrowed = Some(first.address);
            for source in &mut route.sources {
                if own.iter().all(|assigned| assigned.address != *source) {
                    *source = first.address;
                }
            }
        }
        Ok(route)
    }

    fn each_its_own(network: Ipv4Addr, broadcast: Ipv4Addr) -> Self {
        let sources = std::array::from_fn(|host| host_address(network, host as u8));
        Self {
            network,
            broadcast,
            sources,
            borrowed: None,
        }
    }
}

/// A time to live that no other link on this interface uses.
///
/// The kernel hands every broadcast back to its sender's host. Other nodes there must get it and
/// may even have our source address, so our own are told by this field, which a broadcast does
/// not otherwise need. The values avoid the defaults of operating systems.
pub(super) struct EchoTag {
    time_to_live: u8,
    /// An abstract name is unique in its network namespace and dies with the process.
    _claim: UnixDatagram,
}

impl EchoTag {
    /// `None` if all are taken: the link then hears itself, which callers must bear anyway.
    pub(super) fn claim(interface: &Interface) -> Option<Self> {
        (65..128).chain(129..255).find_map(|time_to_live| {
            let name = format!("fieldring/udp/{}/{time_to_live}", interface.index);
            let claim =
                UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name).ok()?).ok()?;
            Some(Self {
                time_to_live,
                _claim: claim,
            })
        })
    }

    /// Drops what this host sent with our tag and source port.
    fn filter(&self, interface: &Interface, source_port: u16) -> Vec<sock_filter> {
        let mut tests = vec![
            (BPF_B, libc::SKF_NET_OFF + 8, self.time_to_live.into()),
            (BPF_H, 0, source_port.into()),
        ];
        if !interface.is_loopback() {
            tests.push((
                BPF_W,
                libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE,
                libc::PACKET_LOOPBACK.into(),
            ));
        }
        let mut code = Vec::new();
        for (done, &(size, offset, value)) in tests.iter().enumerate() {
            let to_accept = 2 * (tests.len() - done) - 1;
            code.push(instruction(BPF_LD | size | BPF_ABS, offset.cast_unsigned()));
            code.push(sock_filter {
                jf: to_accept as u8,
                ..instruction(BPF_JMP | BPF_JEQ, value)
            });
        }
        code.extend([instruction(BPF_RET, 0), instruction(BPF_RET, u32::MAX)]);
        code
    }
}

fn instruction(code: u32, k: u32) -> sock_filter {
    sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    }
}

/// A socket on `port` of `interface` alone, which other nodes of this host may share.
fn bound(
    interface: &Interface,
    port: u16,
    prepare: impl FnOnce(&OwnedFd) -> io::Result<()>,
) -> Result<OwnedFd, OpenError> {
    let open = || {
        let fd = socket::socket(
            AddressFamily::Inet,
            SockType::Datagram,
            SockFlag::SOCK_CLOEXEC,
            None,
        )?;
        setsockopt(&fd, sockopt::ReuseAddr, &true)?;
        setsockopt(&fd, sockopt::BindToDevice, &interface.name.clone().into())?;
        prepare(&fd)?;
        io::Result::Ok(fd)
    };
    let fd = open().map_err(during("set up a UDP socket"))?;
    match socket::bind(fd.as_raw_fd(), &SockaddrIn::new(0, 0, 0, 0, port)) {
        Ok(()) => Ok(fd),
        Err(Errno::EADDRINUSE) => Err(OpenError::PortBusy { port }),
        Err(errno) => Err(during("bind a UDP socket")(errno)),
    }
}

/// The sending socket.
pub(super) fn sender(
    interface: &Interface,
    port: u16,
    tag: Option<&EchoTag>,
) -> Result<OwnedFd, OpenError> {
    bound(interface, port, |fd| {
        setsockopt(fd, sockopt::Broadcast, &true)?;
        setsockopt(fd, sockopt::SndBufForce, &SEND_BUFFER)
            .or_else(|_| setsockopt(fd, sockopt::SndBuf, &SEND_BUFFER))?;
        if let Some(tag) = tag {
            setsockopt(fd, sockopt::Ipv4Ttl, &tag.time_to_live.into())?;
        }
        // Nobody reads this socket.
        sys::attach_filter(fd.as_fd(), &[instruction(BPF_RET, 0)])
    })
}

/// A receiving socket.
pub(super) fn receiver(
    interface: &Interface,
    port: u16,
    source_port: u16,
    tag: Option<&EchoTag>,
) -> Result<OwnedFd, OpenError> {
    bound(interface, port, |fd| {
        // The kernel starts to stamp a moment later, long before a node has listened enough.
        setsockopt(fd, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(fd, sockopt::RcvBufForce, &RECEIVE_BUFFER)
            .or_else(|_| setsockopt(fd, sockopt::RcvBuf, &RECEIVE_BUFFER))?;
        tag.map_or(Ok(()), |tag| {
            sys::attach_filter(fd.as_fd(), &tag.filter(interface, source_port))
        })
    })
}
