//! Writing frames. Each function takes the sender's standing header, adds what is particular
//! to its kind of frame, and returns the frame's length.

use zerocopy::IntoBytes;

use super::header::{BCT, BROADCAST, PPT, RPL, address};
use super::{Acks, BLOCK, HEADER, Header, MAX_FRAME, Names, ack, fragments, tcd};
use crate::{Message, NodeId, Span};

type Out<'a> = &'a mut [u8; MAX_FRAME];

/// The length of triggers and participation requests.
const JOIN_LEN: usize = 96;

#[inline]
fn finish(out: Out<'_>, mut header: Header, tcd: u16, len: usize, total_len: usize) -> usize {
    header.tcd = tcd.into();
    header.frame_len = (len as u16).into();
    header.total_len = (total_len as u32).into();
    out[..HEADER].copy_from_slice(header.as_bytes());
    len
}

#[inline]
pub(crate) fn token(out: Out<'_>, mut header: Header, to: NodeId) -> usize {
    header.destination = address(to.get());
    (header.fragment, header.fragments) = (1, 1);
    finish(out, header, tcd::TOKEN, HEADER, HEADER)
}

/// Fragment `index` of `data`. `acks` count in every fragment's TFL and ride in the last.
#[inline]
fn fragment(
    out: Out<'_>,
    mut header: Header,
    tcd: u16,
    data: &[u8],
    index: u8,
    acks: Acks<'_>,
) -> usize {
    (header.fragment, header.fragments) = (index + 1, fragments(data.len()));
    let total_len = HEADER + ack::block_len(acks.len()) + data.len();
    let mut at = HEADER;
    if header.fragment == header.fragments && !acks.is_empty() {
        header.control = RPL.into();
        ack::write_block(&mut out[at..], acks);
        at += ack::block_len(acks.len());
    }
    let block = data.chunks(BLOCK).nth(index.into()).unwrap_or_default();
    out[at..at + block.len()].copy_from_slice(block);
    finish(out, header, tcd, at + block.len(), total_len)
}

#[inline]
pub(crate) fn cyclic(
    out: Out<'_>,
    mut header: Header,
    successor: NodeId,
    data: &[u8],
    index: u8,
    acks: Acks<'_>,
) -> usize {
    header.destination = address(successor.get());
    fragment(out, header, tcd::CYCLIC, data, index, acks)
}

pub(crate) fn extended_cyclic(
    out: Out<'_>,
    mut header: Header,
    successor: NodeId,
    span: Span,
    data: &[u8],
    index: u8,
) -> usize {
    header.destination = address(successor.get());
    header.set_area3(span);
    fragment(out, header, tcd::EXTENDED_CYCLIC, data, index, &[])
}

/// A trigger or a participation request, which differ only in `tcd`.
pub(crate) fn join(out: Out<'_>, mut header: Header, tcd: u16, names: &Names) -> usize {
    header.link_status = 0;
    header.allowed_cycle_ms = 0.into();
    let names = [names.name, names.vendor, names.model].map(|name| *name.octets());
    out[HEADER..JOIN_LEN].fill(0);
    out[HEADER..][..30].copy_from_slice(names.as_flattened());
    finish(out, header, tcd, JOIN_LEN, JOIN_LEN)
}

pub(crate) fn extended_participation(out: Out<'_>, mut header: Header, span: Span) -> usize {
    header.set_area3(span);
    (
        header.frame_interval,
        header.link_status,
        header.token_watchdog_ms,
    ) = (0, 0, 0);
    header.allowed_cycle_ms = 0.into();
    out[HEADER..JOIN_LEN].fill(0);
    finish(out, header, tcd::EXTENDED_PARTICIPATION, JOIN_LEN, JOIN_LEN)
}

/// Writes `message` for `to`, or for all, and returns the frame's length.
///
/// `header` comes from [`Header::new`], with its `sequence` set.
pub fn message(
    out: &mut [u8; MAX_FRAME],
    mut header: Header,
    to: Option<NodeId>,
    message: &Message,
) -> usize {
    header.destination = address(to.map_or(BROADCAST, NodeId::get));
    header.control = if to.is_some() { PPT } else { BCT }.into();
    header.result = message.result.0;
    header.block_address = message.address.into();
    header.block_size = message.size.into();
    (header.fragment, header.fragments) = (1, 1);
    let len = HEADER + message.data.len();
    out[HEADER..len].copy_from_slice(&message.data);
    finish(out, header, message.tcd, len, len)
}
