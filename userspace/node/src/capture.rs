//! Copies of a running node's frames, which tcpdump cannot see on AF_XDP.
//!
//! The engine puts records into a ring and never waits: when the ring is full, it counts. A
//! control thread moves them to a pipe, and the client reads that with [`Capture`].

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use fieldring_link::framing::{Framer, MAX_FRAME};
use fieldring_link::{DEFAULT_SOURCE_PORT, Datagram, Frame};
use fieldring_shm::control::{Connection, Refusal, RefusalKind};
use rtrb::{Consumer, Producer};
use serde_json::json;
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::Nanos;
use crate::protocol::{After, Client, failed};

/// Some 50 ms of the fastest ring.
const RING_BYTES: usize = 8 << 20;
const IS_SENT: u32 = 1;
const IS_UDP: u32 = 2;

/// What comes before each payload. Both ends are on one machine.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Record {
    time: Nanos,
    lost_before: u32,
    flags: u32,
    source: [u8; 4],
    /// The UDP port or the EtherType.
    kind: u16,
    len: u16,
}

/// The engine's end.
pub(crate) struct Tap {
    ring: Option<Producer<u8>>,
    lost: u32,
    network: [u8; 4],
}

impl Tap {
    pub(crate) fn new(network: Ipv4Addr) -> Self {
        Self {
            ring: None,
            lost: 0,
            network: network.octets(),
        }
    }

    #[inline]
    pub(crate) fn received(&mut self, now: Nanos, frame: Frame<'_>) {
        match frame {
            _ if self.ring.is_none() => {}
            Frame::Udp {
                source,
                port,
                payload,
            } => self.copy(now, IS_UDP, source.octets(), port, payload),
            Frame::Ethernet {
                ether_type,
                payload,
            } => self.copy(now, 0, [0; 4], ether_type, payload),
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn sent_udp(&mut self, now: Nanos, datagram: Datagram, buffer: &[u8]) {
        if self.ring.is_some() {
            let [a, b, c, _] = self.network;
            self.copy(
                now,
                IS_SENT | IS_UDP,
                [a, b, c, datagram.host],
                datagram.port,
                &buffer[..datagram.len],
            );
        }
    }

    #[inline]
    pub(crate) fn sent_ethernet(&mut self, now: Nanos, ether_type: u16, payload: &[u8]) {
        if self.ring.is_some() {
            self.copy(now, IS_SENT, [0; 4], ether_type, payload);
        }
    }

    #[cold]
    fn copy(&mut self, time: Nanos, flags: u32, source: [u8; 4], kind: u16, payload: &[u8]) {
        let Some(ring) = self
            .ring
            .as_mut()
            .filter(|ring| ring.slots() >= size_of::<Record>() + payload.len())
        else {
            self.lost = self.lost.saturating_add(1);
            return;
        };
        let lost_before = std::mem::take(&mut self.lost);
        let record = Record {
            time,
            lost_before,
            flags,
            source,
            kind,
            len: payload.len() as u16,
        };
        let _ = ring.push_entire_slice(record.as_bytes());
        let _ = ring.push_entire_slice(payload);
    }
}

/// Serves the `capture` operation until the client leaves.
pub(crate) fn serve(client: &Client<'_>) -> Result<After, Refusal> {
    let (ours, theirs) = UnixStream::pair().map_err(failed)?;
    ours.set_write_timeout(Some(Duration::from_millis(100)))
        .map_err(failed)?;
    let (producer, mut consumer) = crate::queue::resident(RING_BYTES);
    let mut producer = Some(producer);
    let is_ours = client.engine.ask(move |machines, _| {
        let is_free = machines.tap.ring.is_none();
        if is_free {
            (machines.tap.ring, machines.tap.lost) = (producer.take(), 0);
        }
        is_free
    })?;
    if !is_ours {
        return Err(Refusal::new(
            RefusalKind::Busy,
            "another capture of this node is running; end it first",
        ));
    }
    let reply = json!({"wall_clock_offset_ns": crate::events::wall_clock_offset()});
    let mut is_open = client.peer.reply_with(&reply, theirs.as_fd()).is_ok();
    drop(theirs);
    while is_open && client.pause(Duration::from_millis(1)) {
        is_open = forward(&mut consumer, &ours).is_ok();
    }
    let (_ring, lost) = client
        .engine
        .ask(|machines, _| (machines.tap.ring.take(), machines.tap.lost))?;
    while is_open && !consumer.is_empty() {
        is_open = forward(&mut consumer, &ours).is_ok_and(|moved| moved > 0);
    }
    if is_open {
        let _ = (&ours).write_all(
            Record {
                lost_before: lost,
                ..Record::new_zeroed()
            }
            .as_bytes(),
        );
    }
    Ok(After::Close)
}

fn forward(ring: &mut Consumer<u8>, mut pipe: &UnixStream) -> io::Result<usize> {
    let chunk = ring.read_chunk(ring.slots()).map_err(io::Error::other)?;
    let (first, second) = chunk.as_slices();
    let moved = match pipe.write_vectored(&[first, second].map(io::IoSlice::new)) {
        Err(error)
            if matches!(
                error.kind(),
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted
            ) =>
        {
            0
        }
        written => written?,
    };
    chunk.commit(moved);
    Ok(moved)
}

/// A frame that a node sent or received.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CapturedFrame {
    /// When the engine handled it, in nanoseconds since 1970.
    pub time_ns: u64,
    /// Whether the node sent it.
    pub is_sent: bool,
    /// The Ethernet frame. The payload is the real one; the headers below it are made anew.
    pub bytes: Vec<u8>,
}

/// The frames of a running node.
pub struct Capture {
    frames: BufReader<File>,
    wall_clock_offset: u64,
    lost: u64,
}

impl Capture {
    /// Starts capturing. Dropping the connection that is returned ends the capture, after the
    /// frames that are still on their way.
    pub fn start(name: &str) -> fieldring_shm::Result<(Self, Connection)> {
        let mut connection = Connection::open(name)?;
        let reply: serde_json::Value = connection.call(&json!({"op": "capture"}))?;
        let missing = || fieldring_shm::Error::Protocol("a capture without its pipe".into());
        let capture = Self {
            frames: BufReader::with_capacity(
                1 << 20,
                connection.take_descriptor().ok_or_else(missing)?.into(),
            ),
            wall_clock_offset: reply["wall_clock_offset_ns"].as_u64().unwrap_or(0),
            lost: 0,
        };
        Ok((capture, connection))
    }

    /// The frames that were lost so far because this reader was too slow.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// Waits for the next frame; `None` at the end of the capture.
    pub fn next_frame(&mut self) -> io::Result<Option<CapturedFrame>> {
        match self.read() {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            other => other,
        }
    }

    fn read(&mut self) -> io::Result<Option<CapturedFrame>> {
        let record = Record::read_from_io(&mut self.frames)?;
        self.lost += u64::from(record.lost_before);
        if record.time == 0 {
            return Ok(None);
        }
        let (is_udp, len, host) = (
            record.flags & IS_UDP != 0,
            usize::from(record.len),
            record.source[3],
        );
        let mut frame = [0; MAX_FRAME];
        let room = &mut frame[if is_udp { 42 } else { 14 }..];
        let kept = len.min(room.len());
        self.frames.read_exact(&mut room[..kept])?;
        io::copy(
            &mut self.frames.by_ref().take((len - kept) as u64),
            &mut io::sink(),
        )?;
        let is_sent = record.flags & IS_SENT != 0;
        let framer = Framer::new(
            [2, 0, 0, 0, is_sent.into(), host],
            record.source.into(),
            DEFAULT_SOURCE_PORT,
        );
        let whole = match is_udp {
            true => framer.finish_udp(
                &mut frame,
                Datagram {
                    host,
                    port: record.kind,
                    len: kept,
                },
            ),
            false => framer.finish_ethernet(&mut frame, record.kind, kept),
        };
        let bytes = frame[..whole.unwrap_or(0)].to_vec();
        Ok(Some(CapturedFrame {
            time_ns: record.time + self.wall_clock_offset,
            is_sent,
            bytes,
        }))
    }
}
