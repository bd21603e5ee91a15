//! Looking into slaves: the roll call, IDs, parameters, alarms, memory and messages.

use anyhow::{Result, bail, ensure};
use fieldring_mechatrolink::Profile;
use fieldring_mechatrolink::device::{self, Parameter};
use fieldring_mechatrolink::message::{Header, MIN_MESSAGE, memory};
use fieldring_mechatrolink::pdu::{Common, alarm_text, command_name};
use fieldring_node::mechatrolink::FoundSlave;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Octets, Remote, Shown, Slave, number};
use crate::Usage;
use crate::output::{duration, plain};

/// Parameter n is at this address plus 4 n.
const PARAMETERS_AT: u32 = 0x1_0000;

pub(super) fn scan(remote: &mut Remote) -> Result<Shown> {
    let json: Value = remote.call("scan", json!({}))?;
    let slaves = Vec::<FoundSlave>::deserialize(&json["slaves"])?;
    let mut text = String::from(match slaves.len() {
        0 => "no slave answers; check the cable, and that both ends have the same ether_type",
        _ => "address  profile  PDU       bytes  state            delay\n",
    });
    for FoundSlave {
        address,
        profile,
        pdu,
        bytes,
        state,
        delay_ns,
        ..
    } in slaves
    {
        text += &format!(
            "{address:>7}  {profile:<7}  {pdu:<8}  {bytes:>5}  {state:<15}  {}\n",
            duration(delay_ns.into())
        );
    }
    Ok(Shown { text, json })
}

/// The device IDs of Annex B, up to the name.
struct Ids(Vec<u8>);

impl Ids {
    fn read(remote: &mut Remote, address: u8) -> Result<Self> {
        remote.read(address, 0, 0x220).map(Self)
    }

    fn item(&self, id: usize) -> &[u8] {
        &self.0[4 * id..][..32]
    }

    fn word(&self, id: usize) -> u32 {
        word(self.item(id))
    }

    fn text(&self, id: usize) -> String {
        String::from_utf8_lossy(
            self.item(id)
                .split(|&octet| octet == 0)
                .next()
                .unwrap_or_default(),
        )
        .into()
    }

    fn bits(&self, id: usize) -> impl Iterator<Item = u8> {
        (0..=u8::MAX).filter(move |bit| self.item(id)[usize::from(bit / 8)] & 1 << (bit % 8) != 0)
    }

    fn profile(&self) -> Profile {
        Profile(self.word(0x10) as u8)
    }

    /// What is known of the parameters, if this is one of our own devices.
    fn parameters(&self) -> &'static [Parameter] {
        let ours = device::standard(self.profile())
            .filter(|device| device.identity().name == self.text(0x80));
        ours.map_or(&[], |device| device.parameters())
    }
}

fn word(octets: &[u8]) -> u32 {
    octets.first_chunk().copied().map_or(0, u32::from_le_bytes)
}

pub(super) fn identify(remote: &mut Remote, address: u8) -> Result<Shown> {
    let ids = Ids::read(remote, address)?;
    let commands = |id| {
        let mut names: Vec<_> = ids
            .bits(id)
            .map(|code| command_name(code).map_or_else(|| format!("{code:#04x}"), String::from))
            .collect();
        // Two codes may share a name.
        let mut seen = std::collections::BTreeSet::new();
        names.retain(|name| seen.insert(name.clone()));
        names
    };
    Ok(Shown::fields(json!({
        "address": address,
        "name": ids.text(0x80),
        "serial": ids.text(0x06),
        "vendor": ids.word(0x01),
        "device_code": ids.word(0x02),
        "version": ids.word(0x03),
        "profile": ids.profile().to_string(),
        "shortest_cycle_us": f64::from(ids.word(0x16)) / 100.0,
        "longest_cycle_us": f64::from(ids.word(0x17)) / 100.0,
        "commands": commands(0x30),
        "subcommands": commands(0x38),
        "parameters": ids.bits(0x40).collect::<Vec<_>>(),
    })))
}

/// List a slave's parameters, or set one
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  fieldring mechatrolink params 3\n  fieldring mechatrolink params 3 max_speed 500000 --stored"
)]
pub(super) struct Params {
    #[command(flatten)]
    slave: Slave,
    /// One parameter, by name or number
    parameter: Option<String>,
    /// Its new value, which takes effect at once
    #[arg(allow_negative_numbers = true)]
    value: Option<i32>,
    /// Read the non-volatile values, or write that one too
    #[arg(long)]
    stored: bool,
    /// Restore the factory's values, the non-volatile ones too
    #[arg(long, conflicts_with = "parameter")]
    reset: bool,
}

impl Params {
    pub(super) fn run(self, remote: &mut Remote) -> Result<Shown> {
        let address = self.slave.address;
        let ids = Ids::read(remote, address)?;
        let known = |number: u8| {
            ids.parameters()
                .iter()
                .find(|parameter| parameter.number == number)
        };
        let name = |number| known(number).map(|parameter| parameter.name);
        let mut numbers: Vec<u8> = ids.bits(0x40).collect();
        if let Some(wanted) = &self.parameter {
            let all: Vec<_> = numbers
                .iter()
                .map(|&one| name(one).map_or(one.to_string(), String::from))
                .collect();
            numbers.retain(|&one| number(wanted) == Ok(one) || name(one) == Some(wanted));
            ensure!(
                !numbers.is_empty(),
                Usage(format!(
                    "slave {address} has no parameter {}; it has {}",
                    plain(wanted),
                    all.join(", ")
                ))
            );
        }
        if let (Some(value), &[number]) = (self.value, &numbers[..]) {
            if let Some(Parameter { name, range, .. }) =
                known(number).filter(|parameter| !parameter.range.contains(&value))
            {
                bail!(Usage(format!(
                    "{name} cannot be {value}; use {} to {}",
                    range.start(),
                    range.end()
                )));
            }
            // The write that can fail for want of a disk goes first, so that a failure changes nothing.
            for stored in [true, false]
                .into_iter()
                .filter(|&stored| self.stored || !stored)
            {
                remote.command(
                    address,
                    Common::WriteParameter {
                        number: number.into(),
                        value: &value.to_le_bytes(),
                        stored,
                    },
                )?;
            }
            remote.command(address, Common::Configure(0))?;
        } else if self.reset {
            remote.command(address, Common::Configure(2))?;
        }
        let (mut text, mut list) = (
            String::from("number  name                       value\n"),
            Vec::new(),
        );
        for number in numbers {
            let octets = match self.stored {
                true => remote.command(
                    address,
                    Common::ReadParameter {
                        number: number.into(),
                        size: 4,
                        stored: true,
                    },
                ),
                false => remote.read(address, PARAMETERS_AT + 4 * u32::from(number), 4),
            };
            let value = word(&octets?).cast_signed();
            text += &format!(
                "{number:>6}  {:<20}  {value:>10}\n",
                name(number).unwrap_or_default()
            );
            list.push(json!({"number": number, "name": name(number), "value": value}));
        }
        Ok(Shown {
            text,
            json: json!({"parameters": list}),
        })
    }
}

/// Show a slave's alarms and their history
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fieldring mechatrolink alarms 3 --clear")]
pub(super) struct Alarms {
    #[command(flatten)]
    slave: Slave,
    /// Then clear the present alarms and warnings; a servo stays off
    #[arg(long)]
    clear: bool,
    /// Then clear the history
    #[arg(long)]
    clear_history: bool,
}

impl Alarms {
    pub(super) fn run(self, remote: &mut Remote) -> Result<Shown> {
        let address = self.slave.address;
        let legacy = remote.form(address)?.is_legacy();
        let mut lists = [Vec::new(), Vec::new()];
        if legacy {
            // Short and long PDUs have codes of one octet, and no history.
            let codes = remote.command(address, Common::ReadAlarms { mode: 0, index: 0 })?;
            lists[0].extend(codes.into_iter().filter(|&code| code != 0).map(u16::from));
        }
        // One entry at a time, because a whole list outgrows small PDUs.
        for (mode, list) in (2..).zip(&mut lists).filter(|_| !legacy) {
            for index in 0..12 {
                match word(&remote.command(address, Common::ReadAlarms { mode, index })?) as u16 {
                    0 => break,
                    code => list.push(code),
                }
            }
        }
        let mut text = String::new();
        for (title, list) in ["Present", "History"]
            .into_iter()
            .zip(&lists)
            .take(if legacy { 1 } else { 2 })
        {
            text += &format!(
                "{title}{}\n",
                if list.is_empty() {
                    ": none"
                } else {
                    ", newest first:"
                }
            );
            text.extend(list.iter().map(|&code| {
                format!(
                    "  {code:#06x}  {}\n",
                    alarm_text(code).unwrap_or("the device's own".into())
                )
            }));
        }
        for (mode, _) in [(1, self.clear_history), (0, self.clear)]
            .into_iter()
            .filter(|&(_, wanted)| wanted)
        {
            remote.command(address, Common::ClearAlarms(mode))?;
            text += if mode == 0 {
                "The present alarms are cleared.\n"
            } else {
                "The history is cleared.\n"
            };
        }
        let [present, history] = lists.map(|list| {
            list.iter()
                .map(|&code| json!({"code": code, "text": alarm_text(code)}))
                .collect::<Vec<_>>()
        });
        Ok(Shown {
            text,
            json: json!({"present": present, "history": history}),
        })
    }
}

#[derive(clap::Subcommand)]
pub(super) enum Memory {
    /// Read bytes: IDs from 0, parameters from 0x10000, the vendor area from 0x80000000
    #[command(after_help = "Example:\n  fieldring mechatrolink memory read 3 0x200 16")]
    Read {
        #[command(flatten)]
        slave: Slave,
        /// The address in virtual memory
        #[arg(value_parser = number::<u32>)]
        at: u32,
        /// How many bytes
        #[arg(value_parser = number::<u16>)]
        count: u16,
    },
    /// Write bytes
    #[command(after_help = "Example:\n  fieldring mechatrolink memory write 3 0x80000000 01ff")]
    Write {
        #[command(flatten)]
        slave: Slave,
        /// The address in virtual memory
        #[arg(value_parser = number::<u32>)]
        at: u32,
        /// The bytes, in hex
        data: Octets,
        /// Write only the bits that are set here, in hex
        #[arg(long)]
        mask: Option<Octets>,
    },
}

impl Memory {
    pub(super) fn run(self, remote: &mut Remote) -> Result<Shown> {
        match self {
            Self::Read { slave, at, count } => {
                let most = memory::MAX_READ;
                ensure!(
                    usize::from(count) <= most,
                    Usage(format!(
                        "a message carries at most {most} bytes; read in parts"
                    ))
                );
                let data = remote.read(slave.address, at, count)?;
                let row = |(index, octets): (usize, &[u8])| {
                    let digits: Vec<_> =
                        octets.iter().map(|octet| format!("{octet:02x}")).collect();
                    let letters: String = octets
                        .iter()
                        .map(|&octet| {
                            if octet.is_ascii_graphic() || octet == b' ' {
                                octet.into()
                            } else {
                                '.'
                            }
                        })
                        .collect();
                    format!(
                        "{:08x}  {:<47}  {letters}\n",
                        at as usize + 16 * index,
                        digits.join(" ")
                    )
                };
                Ok(Shown {
                    text: data.chunks(16).enumerate().map(row).collect(),
                    json: json!({"at": at, "data": hex::encode(data)}),
                })
            }
            Self::Write {
                slave: Slave { address },
                at,
                data: Octets(data),
                mask,
            } => {
                let request = match mask {
                    Some(Octets(mask)) if mask.len() != data.len() => {
                        bail!(Usage("the mask must be as long as the data".into()))
                    }
                    Some(Octets(mask)) => memory::write_masked(address, at, &mask, &data),
                    None => memory::write(address, &[(at, &data)]),
                };
                remote.memory(address, &request)?;
                Ok(Shown {
                    text: String::new(),
                    json: json!({"at": at, "written": data.len()}),
                })
            }
        }
    }
}

/// Send any message, and show its response
#[derive(clap::Args)]
#[command(after_help = "Example:\n  fieldring mechatrolink message 3 0x42 '01000400 40000000'")]
pub(super) struct Message {
    /// A slave's address, or 1 or 2 for the other master
    #[arg(value_parser = number::<u8>)]
    address: u8,
    /// The function code, up to 0x7f
    #[arg(value_parser = number::<u8>)]
    function: u8,
    /// What follows the header, in hex; it is filled up to 4 bytes with zeros
    data: Octets,
    /// Want no response
    #[arg(long)]
    one_way: bool,
}

impl Message {
    pub(super) fn run(self, remote: &mut Remote) -> Result<Shown> {
        ensure!(
            self.function <= 0x7F,
            Usage("function codes end at 0x7f".into())
        );
        let mut message = [
            &Header::new(self.address, self.function).octets()[..],
            &self.data.0,
        ]
        .concat();
        message.resize(message.len().max(MIN_MESSAGE), 0);
        let response = remote.message(self.address, &message, self.one_way)?;
        let (is_error, data) = Header::parse(&response)
            .map_or((false, String::new()), |(header, data)| {
                (header.error, hex::encode(data))
            });
        if let (true, Err(reason)) = (is_error, memory::outcome(&response)) {
            bail!(
                "station {} answered with an error, {data}: {reason}",
                self.address
            );
        }
        Ok(Shown {
            json: json!({"data": data}),
            text: data,
        })
    }
}

pub(super) fn command(remote: &mut Remote, address: u8, pdu: &[u8]) -> Result<Shown> {
    let response = remote.exchange(address, pdu)?;
    let (data, alarm) = (hex::encode(response.octets()), response.status().command);
    ensure!(
        !alarm.is_alarm(),
        "slave {address} answered {data}, which is alarm {alarm}"
    );
    Ok(Shown {
        json: json!({"data": data}),
        text: data,
    })
}
