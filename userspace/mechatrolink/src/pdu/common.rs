//! The bodies of the fourteen common commands (4.3).
//!
//! A response repeats its command's body, and puts what was read behind it.

use std::ops::Range;

use super::{CommandAlarm, Pdu, code, field};
use crate::Profile;

/// The options of CONNECT (4.3.3.9).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Connection {
    /// The protocol version (VER).
    pub version: u8,
    /// Whether to enter the synchronous state at once (SYNCMODE).
    pub sync: bool,
    /// Whether to use dual transfer (DTMODE).
    pub dual: bool,
    /// Whether PDUs carry a subcommand (SUBCMD).
    pub subcommand: bool,
    /// The communication cycle in transmission cycles (COM_TIM).
    pub cycle_multiple: u8,
    /// The profile. Short and long PDUs do not carry it.
    pub profile: Profile,
}

impl Connection {
    /// An asynchronous connection in single transfer, served every cycle.
    pub fn new(version: u8, profile: Profile) -> Self {
        Self {
            version,
            sync: false,
            dual: false,
            subcommand: false,
            cycle_multiple: 1,
            profile,
        }
    }
}

/// Which virtual memory MEM_RD and MEM_WR mean (4.3.3.13).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// Whether the memory is the non-volatile one.
    pub stored: bool,
    /// The octets in an element: 1, 2, 4 or 8.
    pub element: u8,
    /// The number of elements.
    pub count: u16,
    /// The address of the first.
    pub address: u32,
}

impl Access {
    fn octets(&self) -> usize {
        usize::from(self.element) * usize::from(self.count)
    }

    fn parse(body: &[u8]) -> Option<Self> {
        let [_, mode, low, high, address @ ..] = *body.first_chunk::<8>()?;
        let (memory, element, count) = (mode >> 4, mode & 15, u16::from_le_bytes([low, high]));
        ((1..=2).contains(&memory) && (1..=4).contains(&element) && count <= 20).then(|| Self {
            stored: memory == 2,
            element: 1 << (element - 1),
            count,
            address: u32::from_le_bytes(address),
        })
    }

    fn emit(&self, body: &mut [u8]) -> Option<()> {
        let element = [1, 2, 4, 8].iter().position(|&size| size == self.element)? as u8 + 1;
        put(body, 1, &[(1 + u8::from(self.stored)) << 4 | element])?;
        put(body, 2, &self.count.to_le_bytes())?;
        put(body, 4, &self.address.to_le_bytes())
    }
}

/// A command that every slave knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Common<'a> {
    /// NOP.
    Nop,
    /// PRM_RD, or PPRM_RD.
    ReadParameter {
        /// The parameter's number.
        number: u16,
        /// Its size in octets.
        size: u8,
        /// Whether the non-volatile value is meant.
        stored: bool,
    },
    /// PRM_WR, or PPRM_WR.
    WriteParameter {
        /// The parameter's number.
        number: u16,
        /// Its new value.
        value: &'a [u8],
        /// Whether the non-volatile value is meant.
        stored: bool,
    },
    /// ID_RD.
    ReadId {
        /// The ID code of Annex B.
        id: u8,
        /// The first octet to read.
        offset: u8,
        /// The number of octets.
        size: u16,
    },
    /// CONFIG: 0 activates the parameters, 1 stores them, 2 restores the factory's.
    Configure(u8),
    /// ALM_RD.
    ReadAlarms {
        /// 0 lists the present alarms and 1 the history; 2 and 3 read one entry of them.
        mode: u16,
        /// That entry.
        index: u16,
    },
    /// ALM_CLR: 0 clears the present alarms, 1 the history.
    ClearAlarms(u16),
    /// SYNC_SET.
    SyncSet,
    /// CONNECT.
    Connect(Connection),
    /// DISCONNECT.
    Disconnect,
    /// MEM_RD.
    ReadMemory(Access),
    /// MEM_WR, with the data.
    WriteMemory(Access, &'a [u8]),
}

impl<'a> Common<'a> {
    /// Reads a command, or the echo of one in a response. The error is the one that a slave gives.
    pub fn from_pdu(pdu: &'a Pdu) -> Result<Self, CommandAlarm> {
        Self::parse(pdu.code(), pdu.data(), pdu.form().is_legacy())
    }

    /// Its command code.
    pub fn code(&self) -> u8 {
        match self {
            Self::Nop => code::NOP,
            Self::ReadParameter { stored: false, .. } => code::PRM_RD,
            Self::ReadParameter { stored: true, .. } => code::PPRM_RD,
            Self::WriteParameter { stored: false, .. } => code::PRM_WR,
            Self::WriteParameter { stored: true, .. } => code::PPRM_WR,
            Self::ReadId { .. } => code::ID_RD,
            Self::Configure(_) => code::CONFIG,
            Self::ReadAlarms { .. } => code::ALM_RD,
            Self::ClearAlarms(_) => code::ALM_CLR,
            Self::SyncSet => code::SYNC_SET,
            Self::Connect(_) => code::CONNECT,
            Self::Disconnect => code::DISCONNECT,
            Self::ReadMemory(_) => code::MEM_RD,
            Self::WriteMemory(..) => code::MEM_WR,
        }
    }

    /// What this command read, taken from its response.
    pub fn answer<'r>(&self, response: &'r Pdu) -> &'r [u8] {
        let body = response.data();
        body.get(self.payload(body.len(), response.form().is_legacy()))
            .unwrap_or_default()
    }

    /// Where a body of `len` octets has the data that is read or written.
    pub(crate) fn payload(&self, len: usize, legacy: bool) -> Range<usize> {
        let at = if legacy { 3 } else { 4 };
        match *self {
            Self::ReadParameter { size, .. } => at..at + usize::from(size),
            Self::WriteParameter { value, .. } => at..at + value.len(),
            Self::ReadId { size, .. } => at..at + usize::from(size),
            Self::ReadAlarms { .. } if legacy => 1..len,
            Self::ReadAlarms { .. } => at..len.max(at + 2),
            Self::ReadMemory(access) | Self::WriteMemory(access, _) => 8..8 + access.octets(),
            _ => 0..0,
        }
    }

    pub(crate) fn parse(command: u8, body: &'a [u8], legacy: bool) -> Result<Self, CommandAlarm> {
        const RANGE: CommandAlarm = CommandAlarm::OUT_OF_RANGE;
        let [first, second, third, fourth] = field(body, 0);
        let (number, word) = (
            u16::from_le_bytes([first, second]),
            u16::from_le_bytes([third, fourth]),
        );
        let mode = if legacy { first.into() } else { number };
        let stored = matches!(command, code::PPRM_RD | code::PPRM_WR);
        let read = Self::ReadParameter {
            number,
            size: third,
            stored,
        };
        let payload = |of: &Self| body.get(of.payload(body.len(), legacy)).ok_or(RANGE);
        let parsed = match command {
            code::NOP => Self::Nop,
            code::PRM_RD | code::PPRM_RD => read,
            code::PRM_WR | code::PPRM_WR => Self::WriteParameter {
                number,
                value: payload(&read)?,
                stored,
            },
            code::ID_RD => Self::ReadId {
                id: first,
                offset: second,
                size: if legacy { third.into() } else { word },
            },
            code::CONFIG => Self::Configure(first),
            code::ALM_RD => Self::ReadAlarms {
                mode,
                index: if legacy { 0 } else { word },
            },
            code::ALM_CLR => Self::ClearAlarms(mode),
            code::SYNC_SET => Self::SyncSet,
            code::CONNECT if second & 0x08 != 0 => return Err(RANGE),
            code::CONNECT => Self::Connect(Connection {
                version: first,
                sync: second & 0x02 != 0,
                dual: second & 0x04 != 0,
                subcommand: second & 0x80 != 0,
                cycle_multiple: third,
                profile: Profile(if legacy { 0 } else { fourth }),
            }),
            code::DISCONNECT => Self::Disconnect,
            code::MEM_RD if !legacy => Self::ReadMemory(Access::parse(body).ok_or(RANGE)?),
            code::MEM_WR if !legacy => {
                let access = Access::parse(body).ok_or(RANGE)?;
                Self::WriteMemory(access, payload(&Self::ReadMemory(access))?)
            }
            _ => return Err(CommandAlarm::UNSUPPORTED),
        };
        payload(&parsed).map(|_| parsed)
    }

    pub(super) fn emit(&self, body: &mut [u8], legacy: bool) -> Option<()> {
        let payload = self.payload(body.len(), legacy);
        body.get(payload.clone())?;
        // Short and long PDUs have one octet where enhanced ones have two.
        let put_wide = |body: &mut [u8], at, value: u16| match legacy {
            true => put(body, at, &[u8::try_from(value).ok()?]),
            false => put(body, at, &value.to_le_bytes()),
        };
        match *self {
            Self::Nop | Self::SyncSet | Self::Disconnect => Some(()),
            Self::ReadParameter { number, size, .. } => {
                put(body, 0, &number.to_le_bytes())?;
                put(body, 2, &[size])
            }
            Self::WriteParameter { number, value, .. } => {
                put(body, 0, &number.to_le_bytes())?;
                put(body, 2, &[value.len() as u8])?;
                put(body, payload.start, value)
            }
            Self::ReadId { id, offset, size } => {
                put(body, 0, &[id, offset])?;
                put_wide(body, 2, size)
            }
            Self::Configure(mode) => put(body, 0, &[mode]),
            Self::ReadAlarms { mode, index } => {
                put_wide(body, 0, mode)?;
                put(body, 2, &if legacy { 0 } else { index }.to_le_bytes())
            }
            Self::ClearAlarms(mode) => put_wide(body, 0, mode),
            Self::Connect(options) => {
                let mode = u8::from(options.sync) << 1
                    | u8::from(options.dual) << 2
                    | u8::from(options.subcommand) << 7;
                let profile = if legacy { 0 } else { options.profile.0 };
                put(
                    body,
                    0,
                    &[options.version, mode, options.cycle_multiple, profile],
                )
            }
            Self::ReadMemory(_) | Self::WriteMemory(..) if legacy => None,
            Self::ReadMemory(access) => access.emit(body),
            Self::WriteMemory(access, data) => {
                access.emit(body).filter(|()| data.len() == payload.len())?;
                put(body, payload.start, data)
            }
        }
    }
}

fn put(body: &mut [u8], at: usize, octets: &[u8]) -> Option<()> {
    body.get_mut(at..at + octets.len())?.copy_from_slice(octets);
    Some(())
}
