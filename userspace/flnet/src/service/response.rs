//! Responses, as a client reads them.

use serde::Serialize;

use super::octets::Reader;
use super::records::{read_configuration, read_settings};
use super::{
    Counters, HOLDING, LOG, MemberRecord, NetworkParameters, NodeRecord, Profile, SenderLog,
    Service,
};
use crate::{Name, NodeId, Span};

/// Why our server refused a request. The standard leaves the data of a failure to the vendor;
/// ours is this code as one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[repr(u16)]
#[non_exhaustive]
pub enum Refusal {
    /// Remote writes are not allowed.
    #[error("it does not allow remote writes: set allow_remote_writes = true in its config")]
    NotAllowed = 0xF101,
    /// The request is not well formed.
    #[error("the request is not well formed")]
    Format = 0xF102,
    /// The block is empty, too long, or outside the virtual space.
    #[error("the block is empty, over 1024 octets, or outside its virtual space (virtual_words)")]
    Block = 0xF103,
    /// The station could not run with those parameters.
    #[error("a value is out of range, or a turn would outlast the token watchdog")]
    Parameters = 0xF104,
    /// The node asked about is not in the ring.
    #[error("that node is not in the ring")]
    NoSuchMember = 0xF105,
    /// The measurement was never started.
    #[error("that measurement is not running: start it first")]
    NotMeasuring = 0xF106,
}

impl Refusal {
    /// Reads the data of a failure, if it is one of ours.
    pub fn decode(data: &[u8]) -> Option<Self> {
        use Refusal::*;
        [
            NotAllowed,
            Format,
            Block,
            Parameters,
            NoSuchMember,
            NotMeasuring,
        ]
        .into_iter()
        .find(|&refusal| data == (refusal as u16).to_le_bytes())
    }
}

/// The body of a successful response.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the fields are described by their variants")]
pub enum Response {
    /// Nothing but the success.
    Done {},
    /// Octets: an echo, a byte block, or a body that could not be read.
    Data {
        #[serde(with = "hex")]
        data: Vec<u8>,
    },
    /// A word block.
    Words { words: Vec<u16> },
    /// A vendor's answer, with the vendor and subcode of the request.
    Vendor {
        vendor: Name,
        #[serde(with = "hex")]
        subcode: [u8; 6],
        #[serde(with = "hex")]
        data: Vec<u8>,
    },
    /// The network parameters.
    Parameters(NetworkParameters),
    /// The device profile.
    Profile { profile: Profile },
    /// The log, or the token holding time measurement.
    Counters(Counters),
    /// The sender log.
    Senders(SenderLog),
    /// The settings, as read or as just configured.
    Settings {
        name: Name,
        area1: Span,
        area2: Span,
        token_watchdog_ms: u8,
        frame_interval_us: u16,
    },
    /// What the server knows of a member.
    Member(MemberRecord),
    /// The server's own management information.
    Node(NodeRecord),
    /// The server's span of area 3.
    Area3 { area3: Span },
}

impl Response {
    /// Reads what `server` answered to `service`. A body that does not have the service's form
    /// comes back as [`Response::Data`].
    pub fn decode(service: Service, server: NodeId, data: &[u8]) -> Self {
        Self::read(service, server, data).unwrap_or_else(|| Self::Data {
            data: data.to_vec(),
        })
    }

    fn read(service: Service, server: NodeId, data: &[u8]) -> Option<Self> {
        let body = &mut Reader(data);
        let settings = |values: crate::Parameters| Self::Settings {
            name: values.name,
            area1: values.areas.area1,
            area2: values.areas.area2,
            token_watchdog_ms: values.token_watchdog_ms,
            frame_interval_us: values.frame_interval_us,
        };
        Some(match service {
            Service::ReadBytes | Service::Echo => return None,
            Service::ReadWords if data.len().is_multiple_of(2) => Self::Words {
                words: std::iter::from_fn(|| body.u16()).collect(),
            },
            Service::Vendor => Self::Vendor {
                vendor: body.name()?,
                subcode: body.array()?,
                data: body.0.to_vec(),
            },
            Service::ReadParameters => {
                Self::Parameters(NetworkParameters::read(server.get(), body)?)
            }
            Service::Profile => Self::Profile {
                profile: Profile::read(data)?,
            },
            Service::ReadLog => Self::Counters(Counters::read(LOG, data)),
            Service::StopHolding => Self::Counters(Counters::read(HOLDING, data)),
            Service::StopSenderLog => Self::Senders(SenderLog::read(body)?),
            Service::Configure => settings(read_configuration(body)?),
            Service::ReadSettings => settings(read_settings(body)?),
            Service::ReadMember => Self::Member(MemberRecord::read(body)?),
            Service::ReadNode => Self::Node(NodeRecord::read(body)?),
            Service::ReadArea3 => Self::Area3 {
                area3: body.area3()?,
            },
            _ if data.is_empty() => Self::Done {},
            _ => return None,
        })
    }
}
