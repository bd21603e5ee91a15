//! Reading a frame.

use serde::{Deserialize, Serialize};
use zerocopy::FromBytes;

use super::header::{BROADCAST, MAGIC, RPL};
use super::{Acks, BLOCK, HEADER, Header, ack, fragments, tcd};
use crate::{Area, Areas, Message, Name, NodeId, ResultCode};

/// Why a frame was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Malformed {
    /// It has no whole header.
    #[error("shorter than the 64-octet header")]
    Truncated,
    /// It is not FL-net.
    #[error("does not start with FACN")]
    Magic,
    /// Its source or destination is no node.
    #[error("source or destination is not a node number")]
    Address,
    /// Its length is not what its header says.
    #[error("its length does not match its header")]
    Length,
    /// It names words outside common memory.
    #[error("claims words outside common memory")]
    Span,
    /// It is fragment 0, or one past the last (CBN).
    #[error("fragment number out of range")]
    FragmentNumber,
    /// Its number of fragments (TBN) does not suit its areas.
    #[error("number of fragments does not match its areas")]
    FragmentCount,
    /// Its block of acknowledgements is cut short, too long or not in the last fragment.
    #[error("bad block of acknowledgements")]
    Acks,
}

/// A frame that passed all checks.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Frame<'a> {
    /// Its header.
    pub header: &'a Header,
    /// Its sender.
    pub source: NodeId,
    /// What it says.
    pub content: Content<'a>,
}

/// What a frame says.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Content<'a> {
    /// The token, for this node (5.2.3).
    Token(NodeId),
    /// Data of areas 1 and 2 (5.2.28).
    Cyclic(Fragment<'a>),
    /// Data of area 3 (5.2.28).
    ExtendedCyclic(Fragment<'a>),
    /// The call that starts a new ring (5.2.14).
    Trigger(Names),
    /// A request to join with these spans of areas 1 and 2 (5.2.4).
    Participation(Names, Areas),
    /// The claim to a span of area 3 that follows it (5.2.29).
    ExtendedParticipation(Areas),
    /// A message for one node or for all, and its data, which may be too long.
    Message(Option<NodeId>, &'a [u8]),
    /// A ring frame of a Ver.1 node, and its body. Such tokens carry the cyclic data.
    Version1(&'a [u8]),
}

/// One frame of a train of cyclic data (4.3.6.2.3).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Fragment<'a> {
    /// The spans that the whole train fills.
    pub areas: Areas,
    /// This frame's place in the train, from 0.
    pub index: u8,
    /// Whether it ends the train.
    pub is_last: bool,
    /// Acknowledgements of messages.
    pub acks: Acks<'a>,
    /// Little-endian words: a block, or the rest.
    pub data: &'a [u8],
}

/// The names with which a node introduces itself (5.2.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Names {
    /// The user's name for it (NDN).
    pub name: Name,
    /// Its vendor (VDN).
    pub vendor: Name,
    /// Its model (MSN).
    pub model: Name,
}

impl<'a> Frame<'a> {
    /// Reads a UDP payload.
    #[inline]
    pub fn parse(payload: &'a [u8]) -> Result<Self, Malformed> {
        let (header, body) = Header::ref_from_prefix(payload).map_err(|_| Malformed::Truncated)?;
        if header.magic != MAGIC {
            return Err(Malformed::Magic);
        }
        let source = NodeId::new(header.source[3]).ok_or(Malformed::Address)?;
        let destination = NodeId::new(header.destination[3]).ok_or(Malformed::Address);
        let declared = usize::from(header.frame_len.get());
        let code = header.tcd.get();
        let is_message = tcd::port_of(code) == super::port::MESSAGE;
        // Some tables give a message's BSIZE as 0, or without the header.
        if declared != payload.len() && !(is_message && [0, body.len()].contains(&declared)) {
            return Err(Malformed::Length);
        }
        let content = match code {
            _ if is_message && header.destination[3] == BROADCAST => Content::Message(None, body),
            _ if is_message => Content::Message(Some(destination?), body),
            _ if header.mode.get() == 0 => Content::Version1(body),
            tcd::TOKEN if !body.is_empty() => return Err(Malformed::Length),
            tcd::TOKEN => Content::Token(destination?),
            tcd::CYCLIC => Content::Cyclic(fragment(header, header.base_areas(), body)?),
            tcd::EXTENDED_CYCLIC => {
                Content::ExtendedCyclic(fragment(header, header.extended_areas(), body)?)
            }
            tcd::TRIGGER => Content::Trigger(names(body)?),
            tcd::PARTICIPATION => {
                Content::Participation(names(body)?, within_memory(header.base_areas())?)
            }
            _ => Content::ExtendedParticipation(within_memory(header.extended_areas())?),
        };
        Ok(Self {
            header,
            source,
            content,
        })
    }

    /// The length that the frame starting with `header` has in a stream of messages.
    pub fn len_in_stream(header: &[u8; HEADER]) -> Result<usize, Malformed> {
        let header: &Header = zerocopy::transmute_ref!(header);
        if header.magic != MAGIC {
            return Err(Malformed::Magic);
        }
        let longest = HEADER + Message::max_len(header.tcd.get());
        // BSIZE may be 0 or lack the header; TFL has misprints, but is never 0.
        let total = header.total_len.get() as usize;
        let declared = usize::from(header.frame_len.get());
        [
            if declared + HEADER == total {
                total
            } else {
                declared
            },
            total,
        ]
        .into_iter()
        .find(|len| (HEADER..=longest).contains(len))
        .ok_or(Malformed::Length)
    }

    /// A copy of the message in this frame, if it is one and not too long.
    pub fn message(&self) -> Option<Message> {
        let Content::Message(_, data) = self.content else {
            return None;
        };
        let mut message = Message::new(self.header.tcd.get(), data)?;
        message.result = ResultCode(self.header.result);
        message.address = self.header.block_address.get();
        message.size = self.header.block_size.get();
        Some(message)
    }
}

#[inline]
fn within_memory(areas: Areas) -> Result<Areas, Malformed> {
    let fits = Area::ALL.into_iter().all(|area| area.fits(areas[area]));
    fits.then_some(areas).ok_or(Malformed::Span)
}

fn names(body: &[u8]) -> Result<Names, Malformed> {
    let (names, _) = <[[u8; 10]; 3]>::read_from_prefix(body).map_err(|_| Malformed::Length)?;
    let [name, vendor, model] = names.map(Name::from_octets);
    Ok(Names {
        name,
        vendor,
        model,
    })
}

#[inline]
fn fragment<'a>(header: &Header, areas: Areas, body: &'a [u8]) -> Result<Fragment<'a>, Malformed> {
    let total = within_memory(areas)?.octets();
    let (number, count) = match (header.fragment, header.fragments) {
        (0, 0) if total == 0 => (1, 1),
        given => given,
    };
    if count != fragments(total) {
        return Err(Malformed::FragmentCount);
    }
    if !(1..=count).contains(&number) {
        return Err(Malformed::FragmentNumber);
    }
    let (index, is_last) = (number - 1, number == count);
    let expected = (total - usize::from(index) * BLOCK).min(BLOCK);
    // A device may set RPL on the whole train though only the last frame has the block.
    let (acks, data) = match header.control.get() & RPL != 0 && body.len() != expected {
        true => ack::split_block(body)
            .filter(|_| is_last)
            .ok_or(Malformed::Acks)?,
        false => (&[][..], body),
    };
    if data.len() != expected {
        return Err(Malformed::Length);
    }
    Ok(Fragment {
        areas,
        index,
        is_last,
        acks,
        data,
    })
}
