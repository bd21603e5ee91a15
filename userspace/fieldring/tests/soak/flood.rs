//! A third host that sends nothing but damaged frames.

use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use fieldring_flnet::NodeId;
use fieldring_flnet::wire::{self, Header, tcd};
use fieldring_link::framing::{self, ETHERNET_HEADER, Framer, MAX_FRAME, UDP_HEADERS};
use fieldring_link::{DEFAULT_NETWORK, Datagram, Frame, netns};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType};
use zerocopy::IntoBytes;

#[derive(Default)]
pub(crate) struct Flood {
    /// Without a pause, in place of some thousands a second.
    pub(crate) is_at_full_speed: AtomicBool,
    pub(crate) is_over: AtomicBool,
    pub(crate) sent: AtomicU64,
}

impl Flood {
    /// Sends on the interface of the calling thread's namespace until it is over.
    pub(crate) fn run(&self) {
        let mut random = fastrand::Rng::with_seed(1);
        let frames =
            std::iter::repeat_with(|| damage(&mut random)).filter(|frame| is_refused(frame));
        let frames: Vec<_> = frames.take(4096).collect();
        let socket = socket::socket(
            AddressFamily::Packet,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            None,
        )
        .unwrap();
        let mut interfaces = nix::ifaddrs::getifaddrs()
            .unwrap()
            .filter(|found| found.interface_name == netns::INTERFACE);
        let to = interfaces
            .find_map(|found| found.address?.as_link_addr().copied())
            .unwrap();
        for burst in frames
            .chunks(64)
            .cycle()
            .take_while(|_| !self.is_over.load(Relaxed))
        {
            let send = |frame: &&Vec<u8>| {
                socket::sendto(socket.as_raw_fd(), frame, &to, MsgFlags::empty()).is_ok()
            };
            self.sent
                .fetch_add(burst.iter().filter(send).count() as u64, Relaxed);
            if !self.is_at_full_speed.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }
}

/// A frame of one of the protocols, in the name of one of the ring's stations, with a few
/// octets changed or cut off.
fn damage(random: &mut fastrand::Rng) -> Vec<u8> {
    let framer = Framer::new([2, 0, 0, 0, 0, 9], DEFAULT_NETWORK, wire::port::SOURCE);
    let (mut frame, host) = ([0; MAX_FRAME], random.u8(1..=4));
    random.fill(&mut frame);
    let len = match random.u8(..8) {
        0 => {
            frame[ETHERNET_HEADER..][..3].copy_from_slice(b"ML\x01");
            framer.finish_ethernet(
                &mut frame,
                fieldring_mechatrolink::ETHER_TYPE,
                random.usize(..200),
            )
        }
        1 => framer.finish_ethernet(
            &mut frame,
            fieldring_rapienet::ETHER_TYPE,
            random.usize(..200),
        ),
        _ => {
            let code = random
                .choice([
                    tcd::TOKEN,
                    tcd::CYCLIC,
                    tcd::EXTENDED_CYCLIC,
                    tcd::PARTICIPATION,
                    10_000,
                ])
                .unwrap();
            let len = wire::HEADER + random.choice([0, 0, 32, 1024]).unwrap();
            let mut header = Header::new(NodeId::new(host).unwrap(), random.u32(..), 0x8400);
            (header.tcd, header.frame_len) = (code.into(), (len as u16).into());
            (header.destination[3], header.fragment, header.fragments) = (random.u8(1..=4), 1, 1);
            let payload = &mut frame[UDP_HEADERS..][..wire::HEADER];
            payload.copy_from_slice(header.as_bytes());
            (0..3).for_each(|_| payload[random.usize(..wire::HEADER)] = random.u8(..));
            framer.finish_udp(
                &mut frame,
                Datagram {
                    host,
                    port: tcd::port_of(code),
                    len,
                },
            )
        }
    };
    let mut frame = frame[..len.unwrap()].to_vec();
    let at = random.usize(ETHERNET_HEADER..frame.len());
    match random.u8(..8) {
        0 => frame.truncate(at),
        1 => frame[at] ^= 0x10,
        2 => frame[ETHERNET_HEADER + 8] ^= 0x10,
        _ => {}
    }
    frame
}

/// A frame that is still well formed would be a forgery, which no node can tell from the truth.
fn is_refused(frame: &[u8]) -> bool {
    match framing::parse(frame).map(|parsed| parsed.frame) {
        Ok(Frame::Udp { payload, .. }) => wire::Frame::parse(payload).is_err(),
        Ok(Frame::Ethernet { payload, .. }) => {
            fieldring_mechatrolink::frame::Frame::parse(payload).is_err()
                && fieldring_rapienet::frame::Header::parse(payload).is_err()
        }
        _ => true,
    }
}
