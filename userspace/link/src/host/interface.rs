//! Facts about a network interface, from netlink and the ethtool ioctl.
//!
//! Neither needs /sys, which shows the wrong namespace to a thread that has changed its own.

use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::netlink::{Netlink, attribute, text, until_nul, value};
use super::sys::{self, Ethtool};
use crate::error::during;
use crate::framing::host_address;
use crate::{Info, Kind, Mac, OpenError};

const IFLA_XDP_PROG_ID: u16 = 4;
/// Below this, a cyclic frame with its acknowledgements does not fit.
const LEAST_MTU: u32 = 1280;

/// `struct ifinfomsg`.
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct LinkMessage {
    family: u16,
    hardware: u16,
    index: u32,
    flags: u32,
    change: u32,
}

#[derive(Clone, Debug)]
pub(crate) struct Interface {
    pub(crate) name: String,
    pub(crate) index: u32,
    pub(crate) mac: Mac,
    pub(crate) mtu: u32,
    /// The id of the attached XDP program.
    pub(crate) program: Option<u32>,
    hardware: u16,
    flags: u32,
    /// `veth`, `bridge` and so on; empty for a NIC.
    kind: String,
    allocated_queues: u32,
}

impl Interface {
    fn parse(reply: &[u8]) -> Option<Self> {
        let (link, attributes) = LinkMessage::read_from_prefix(reply).ok()?;
        let nested = |kind| attribute(attributes, kind).unwrap_or_default();
        Some(Self {
            name: text(attributes, libc::IFLA_IFNAME),
            index: link.index,
            mac: value(attributes, libc::IFLA_ADDRESS).unwrap_or_default(),
            mtu: value(attributes, libc::IFLA_MTU)?,
            program: value(nested(libc::IFLA_XDP), IFLA_XDP_PROG_ID),
            hardware: link.hardware,
            flags: link.flags,
            kind: text(nested(libc::IFLA_LINKINFO), libc::IFLA_INFO_KIND),
            allocated_queues: value(attributes, libc::IFLA_NUM_RX_QUEUES).unwrap_or(1),
        })
    }

    fn has_flag(&self, flag: i32) -> bool {
        self.flags & flag.cast_unsigned() != 0
    }

    pub(crate) fn has_carrier(&self) -> bool {
        self.has_flag(libc::IFF_LOWER_UP) && self.has_flag(libc::IFF_RUNNING)
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.has_flag(libc::IFF_LOOPBACK)
    }

    pub(crate) fn is_ethernet(&self) -> bool {
        self.hardware == libc::ARPHRD_ETHER
    }

    /// Whether a frame has arrived by the time that its send returns.
    pub(crate) fn has_no_cable(&self) -> bool {
        self.is_loopback() || self.kind == "veth"
    }

    /// Refuses an interface that cannot carry a link as it is set up now.
    pub(crate) fn check_usable(&self) -> Result<(), OpenError> {
        let interface = self.name.clone();
        if !self.has_flag(libc::IFF_UP) {
            Err(OpenError::Down { interface })
        } else if self.mtu < LEAST_MTU {
            Err(OpenError::SmallMtu {
                interface,
                mtu: self.mtu,
            })
        } else {
            Ok(())
        }
    }
}

impl Netlink {
    fn links(&self, index: u32, flags: i32) -> io::Result<Vec<Interface>> {
        let body = LinkMessage {
            index,
            ..LinkMessage::default()
        };
        let replies = self.request(libc::RTM_GETLINK, flags, body.as_bytes(), &[])?;
        Ok(replies
            .iter()
            .filter_map(|reply| Interface::parse(reply))
            .collect())
    }

    pub(crate) fn interface_at(&self, index: u32) -> io::Result<Interface> {
        self.links(index, 0)?
            .pop()
            .ok_or(io::ErrorKind::InvalidData.into())
    }

    /// Opens a socket in the caller's network namespace and finds the interface `name` there.
    pub(crate) fn find(name: &str) -> Result<(Self, Interface), OpenError> {
        let failed = during::<io::Error>("list the interfaces");
        let netlink = Self::open().map_err(&failed)?;
        if let Ok(index) = nix::net::if_::if_nametoindex(name) {
            let interface = netlink.interface_at(index).map_err(&failed)?;
            return Ok((netlink, interface));
        }
        let all = netlink.links(0, libc::NLM_F_DUMP).map_err(&failed)?;
        let known: Vec<_> = all.into_iter().map(|interface| interface.name).collect();
        Err(OpenError::NoInterface {
            interface: name.into(),
            known: known.join(", "),
        })
    }

    /// The cable's speed in bit/s. It is unknown without a carrier.
    pub(crate) fn speed(&self, interface: &Interface) -> Option<u64> {
        let settings = sys::ethtool(self.as_fd(), &interface.name, Ethtool::Settings).ok()?;
        // `struct ethtool_cmd` has the Mbit/s in two halves.
        let half = |word: u32| {
            let [a, b, ..] = word.to_ne_bytes();
            u32::from(u16::from_ne_bytes([a, b]))
        };
        let megabits = half(settings[3]) | half(settings[7]) << 16;
        let is_real = (1..u32::MAX).contains(&megabits) && !interface.has_no_cable();
        is_real.then(|| u64::from(megabits) * 1_000_000)
    }

    /// The number of buffers in each of the NIC's receive rings; 0 if it does not say.
    pub(crate) fn receive_ring(&self, interface: &Interface) -> usize {
        // `rx_pending` of `struct ethtool_ringparam`.
        let rings = sys::ethtool(self.as_fd(), &interface.name, Ethtool::Rings);
        rings.map_or(0, |rings| rings[5] as usize)
    }

    /// What both kinds of link report about `interface`.
    pub(crate) fn describe(&self, interface: &Interface, kind: Kind, network: Ipv4Addr) -> Info {
        let ask = |question| sys::ethtool(self.as_fd(), &interface.name, question).ok();
        // `struct ethtool_channels`: the receive-only and the combined queues in use.
        let queues = ask(Ethtool::Channels).map(|channels| channels[5] + channels[8]);
        // `struct ethtool_drvinfo` begins with the name.
        let driver = ask(Ethtool::Driver).map(|info| until_nul(info[1..9].as_bytes()));
        let mut notes = Vec::new();
        if interface.mtu < 1500 {
            notes.push(format!(
                "the MTU is {}: longer frames cannot be sent",
                interface.mtu
            ));
        }
        Info {
            kind,
            xdp_mode: None,
            zero_copy: false,
            queues: queues
                .filter(|queues| *queues > 0)
                .unwrap_or(interface.allocated_queues),
            interface: interface.name.clone(),
            driver: driver.unwrap_or_else(|| match interface.is_loopback() {
                true => "loopback".into(),
                false => interface.kind.clone(),
            }),
            mac: interface.mac,
            network: host_address(network, 0),
            speed: self.speed(interface),
            notes,
        }
    }
}
