//! What can be learnt about an interface without changing it or loading anything.

use std::os::fd::AsFd;

use nix::sys::socket::SockProtocol;
use zerocopy::IntoBytes;

use super::netlink::{Netlink, value};
use super::privilege;
use super::sys::{self, Ethtool};
use crate::{DEFAULT_NETWORK, Info, Kind, OpenError};

const ETH_FLAG_RXVLAN: u32 = 1 << 8;
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
/// `NETDEV_XDP_ACT_BASIC` and `NETDEV_XDP_ACT_REDIRECT`.
const NATIVE: u64 = 0b11;
const ZERO_COPY: u64 = 1 << 3;

/// An interface as it is set up now. `None` stands for what the kernel or the driver does not tell.
#[derive(Debug)]
#[non_exhaustive]
pub struct Survey {
    /// Its driver, queues and speed.
    pub info: Info,
    /// Why an AF_XDP link would refuse it.
    pub obstacle: Option<OpenError>,
    /// Whether it has a carrier.
    pub has_carrier: bool,
    /// Its MTU.
    pub mtu: u32,
    /// The id of its XDP program, and the name if the caller may see that.
    pub program: Option<(u32, Option<String>)>,
    /// Whether the driver can redirect in native mode.
    pub has_native_mode: Option<bool>,
    /// Whether the driver has zero-copy.
    pub has_zero_copy: Option<bool>,
    /// How long a receive interrupt is held back.
    pub coalescing_us: Option<u32>,
    /// Whether the driver varies that time by itself.
    pub is_adaptive: bool,
    /// Whether VLAN tags are taken off before XDP sees a frame.
    pub strips_vlan_tags: Option<bool>,
}

impl Survey {
    /// Looks at an interface in the network namespace of the calling thread. It needs no privilege.
    pub fn of(name: &str) -> Result<Self, OpenError> {
        let (netlink, interface) = Netlink::find(name)?;
        let ask = |question| sys::ethtool(netlink.as_fd(), name, question).ok();
        let (features, coalescing) = (xdp_features(interface.index), ask(Ethtool::Coalesce));
        let not_ethernet = OpenError::NotEthernet {
            interface: name.into(),
        };
        Ok(Self {
            info: netlink.describe(&interface, Kind::Xdp, DEFAULT_NETWORK),
            obstacle: match interface.is_ethernet() {
                true => interface.check_usable().err(),
                false => Some(not_ethernet),
            },
            has_carrier: interface.has_carrier(),
            mtu: interface.mtu,
            program: interface
                .program
                .map(|id| (id, fieldring_xdp::program_name(id))),
            has_native_mode: features.map(|features| features & NATIVE == NATIVE),
            has_zero_copy: features.map(|features| features & ZERO_COPY != 0),
            // `struct ethtool_coalesce`: `rx_coalesce_usecs` and `use_adaptive_rx_coalesce`.
            coalescing_us: coalescing.map(|settings| settings[1]),
            is_adaptive: coalescing.is_some_and(|settings| settings[10] != 0),
            strips_vlan_tags: ask(Ethtool::Flags).map(|flags| flags[1] & ETH_FLAG_RXVLAN != 0),
        })
    }

    /// Whether the calling thread has the capabilities that an AF_XDP link needs.
    pub fn capabilities() -> Result<(), OpenError> {
        privilege::check_xdp()
    }

    /// The bytes that a link of this process could lock; `None` for no limit.
    pub fn lockable_bytes() -> Option<u64> {
        Some(privilege::lockable_bytes()).filter(|&bytes| bytes != u64::MAX)
    }
}

/// What the driver declares to the netlink family `netdev`, which Linux has since 6.3.
fn xdp_features(index: u32) -> Option<u64> {
    let netlink = Netlink::of_protocol(SockProtocol::NetlinkGeneric).ok()?;
    let ask = |family, command, attribute| {
        let reply = netlink
            .request(family, 0, &[command, 1, 0, 0], &[attribute])
            .ok()?
            .pop()?;
        reply.get(4..).map(<[u8]>::to_vec)
    };
    let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, &b"netdev\0"[..]);
    let family = ask(
        libc::GENL_ID_CTRL as u16,
        libc::CTRL_CMD_GETFAMILY as u8,
        name,
    )?;
    let family = value(&family, libc::CTRL_ATTR_FAMILY_ID as u16)?;
    let device = ask(
        family,
        NETDEV_CMD_DEV_GET,
        (NETDEV_A_DEV_IFINDEX, index.as_bytes()),
    )?;
    value(&device, NETDEV_A_DEV_XDP_FEATURES)
}
