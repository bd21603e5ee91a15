//! What the two ends of a connection must agree on, and the check of it (4.4.4).

use std::fmt;
use std::ops::{BitAnd, BitOr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::{InitiateError, Service};

/// The names of bits 1 to 6.
const NAMES: [&str; 6] = [
    "load_crl",
    "read_crl",
    "set_value",
    "read_value",
    "lsap_status",
    "ident",
];
/// The bits that an end sets as a client: 0 to 7, and the reserved 16 to 31.
const CLIENT_BITS: u64 = 0xFFFF_00FF;

/// The 48 bits of FMA7 Services Supported (4.4.2). Bit n is `1 << n` here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Services(u64);

impl Services {
    /// A client's use of the services that change nothing.
    pub const READING: Self = Self(0b111_0100);
    /// A client's use of every service.
    pub const ALL: Self = Self(0b111_1110);

    /// A client's use of `service`. The three that load a CRL share a bit.
    pub fn of(service: Service) -> Self {
        Self(
            1 << match service {
                Service::InitiateLoadCrl | Service::LoadCrl | Service::TerminateLoadCrl => 1,
                Service::ReadCrl => 2,
                Service::SetValue => 3,
                Service::ReadValue => 4,
                Service::LsapStatus => 5,
                Service::Ident => 6,
            },
        )
    }

    /// The bits with which a server offers what these client's bits use.
    pub fn as_server(self) -> Self {
        Self((self.0 & 0xFF) << 8 | (self.0 & 0xFFFF_0000) << 16)
    }

    /// The client's bits for what these server's bits offer.
    pub fn served(self) -> Self {
        Self(self.0 >> 8 & 0xFF | self.0 >> 16 & 0xFFFF_0000)
    }

    /// Whether it has every bit of `other`.
    pub fn contains(self, other: Self) -> bool {
        self & other == other
    }

    /// The names of the services among its client's bits.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        (1..)
            .zip(NAMES)
            .filter(move |(bit, _)| self.0 >> bit & 1 == 1)
            .map(|(_, name)| name)
    }

    /// A BIT STRING starts with the highest bit of its first octet.
    pub(crate) fn to_octets(self) -> [u8; 6] {
        let [octets @ .., _, _] = self.0.reverse_bits().to_be_bytes();
        octets
    }

    pub(crate) fn from_octets(octets: [u8; 6]) -> Self {
        Self(
            octets
                .iter()
                .rfold(0, |bits, octet| bits << 8 | u64::from(octet.reverse_bits())),
        )
    }
}

impl BitOr for Services {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Services {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl fmt::Display for Services {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = self.names().collect::<Vec<_>>().join(",");
        f.pad(if names.is_empty() { "none" } else { &names })
    }
}

impl FromStr for Services {
    type Err = String;

    /// Reads a client's bits from names with commas between, or `reading`, `all` or `none`.
    fn from_str(text: &str) -> Result<Self, String> {
        text.split(',').try_fold(Self(0), |all, name| {
            let name = name.trim().to_lowercase().replace('-', "_");
            let bits = match (name.as_str(), NAMES.iter().position(|&known| known == name)) {
                (_, Some(place)) => Self(2 << place),
                ("reading", _) => Self::READING,
                ("all", _) => Self::ALL,
                ("none", _) => Self(0),
                _ => {
                    return Err(format!(
                        "`{name:.40}` is not a service: use reading, all, or some of {}",
                        NAMES.join(", ")
                    ));
                }
            };
            Ok(all | bits)
        })
    }
}

/// One end's terms for a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Context {
    /// The largest PDU that it sends.
    pub max_send: u8,
    /// The largest that it receives.
    pub max_receive: u8,
    /// What it uses as a client and offers as a server.
    pub services: Services,
}

impl Context {
    /// The least size that a CRL entry may give. Every request fits it.
    pub const MIN_PDU: u8 = 48;

    /// The terms of a client that any server of these `services` accepts.
    pub fn client(services: Services) -> Self {
        Self {
            max_send: Self::MIN_PDU,
            max_receive: u8::MAX,
            services,
        }
    }

    /// The called end's check of the `caller`'s terms (transitions 9, 11 and 12).
    pub(crate) fn check(self, caller: Self) -> Result<(), InitiateError> {
        let serves = |server: Self, client: Self| {
            server
                .services
                .served()
                .contains(Services(client.services.0 & CLIENT_BITS))
        };
        let code = if caller.max_send > self.max_receive || self.max_send > caller.max_receive {
            InitiateError::PDU_SIZE
        } else if !serves(self, caller) || !serves(caller, self) {
            InitiateError::UNSUPPORTED
        } else {
            return Ok(());
        };
        Err(InitiateError {
            code,
            context: self,
        })
    }
}
