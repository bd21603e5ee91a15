//! The bodies that describe a node: its parameters and its management information.

use serde::Serialize;

use super::octets::{Reader, Writer};
use crate::wire::{Header, LinkStatus, Names, UpperStatus};
use crate::{Parameters, Span};

/// What a node announces in each of its frames (Figure 49).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MemberRecord {
    /// Its number.
    pub node: u8,
    /// Its span of area 1.
    pub area1: Span,
    /// Its span of area 2.
    pub area2: Span,
    /// Its token watchdog (TW).
    pub token_watchdog_ms: u8,
    /// Its frame interval (MFT).
    pub frame_interval_us: u16,
    /// Its allowed refresh cycle (RCT).
    pub allowed_cycle_ms: u16,
    /// Its link status (LKS).
    pub link_status: LinkStatus,
    /// Its application's status (ULS).
    pub upper_status: UpperStatus,
}

impl MemberRecord {
    fn write_areas<'w, 'b>(&self, out: &'w mut Writer<'b>) -> &'w mut Writer<'b> {
        out.base_areas(&crate::Areas::base(self.area1, self.area2))
    }

    fn read_areas(&mut self, body: &mut Reader<'_>) -> Option<()> {
        let areas = body.base_areas()?;
        (self.area1, self.area2) = (areas.area1, areas.area2);
        Some(())
    }

    fn write_timers<'w, 'b>(&self, out: &'w mut Writer<'b>) -> &'w mut Writer<'b> {
        out.u16(self.token_watchdog_ms)
            .u16(self.frame_interval_us / 100)
    }

    fn read_timers(&mut self, body: &mut Reader<'_>) -> Option<()> {
        (self.token_watchdog_ms, self.frame_interval_us) = (body.half()?, body.interval_us()?);
        Some(())
    }

    pub(crate) fn write(&self, out: &mut Writer<'_>) {
        out.u16(self.node).u16(self.upper_status.0);
        self.write_areas(out).u16(self.allowed_cycle_ms);
        self.write_timers(out).u16(self.link_status.0);
    }

    pub(super) fn read(body: &mut Reader<'_>) -> Option<Self> {
        let mut record = Self {
            node: body.half()?,
            ..Self::default()
        };
        record.upper_status = UpperStatus(body.u16()?);
        record.read_areas(body)?;
        record.allowed_cycle_ms = body.u16()?;
        record.read_timers(body)?;
        record.link_status = LinkStatus(body.half()?);
        Some(record)
    }
}

/// The answer to a network parameter read: 56 octets (Figure 28, whose offsets are 2 too low).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NetworkParameters {
    /// Its names.
    #[serde(flatten)]
    pub names: Names,
    /// What it announces. The body lacks the number, so the reader supplies it.
    #[serde(flatten)]
    pub member: MemberRecord,
    /// Its last refresh cycle (RMT).
    pub cycle_ms: u16,
    /// Its longest.
    pub longest_cycle_ms: u16,
    /// Its shortest.
    pub shortest_cycle_ms: u16,
}

impl NetworkParameters {
    pub(crate) fn write(&self, out: &mut Writer<'_>) {
        let Self { names, member, .. } = self;
        out.name(names.name).name(names.vendor).name(names.model);
        member.write_timers(member.write_areas(out));
        out.u16(member.link_status.0).u16(Header::PROTOCOL_TYPE);
        out.u16(member.upper_status.0).u16(member.allowed_cycle_ms);
        out.u16(self.cycle_ms)
            .u16(self.longest_cycle_ms)
            .u16(self.shortest_cycle_ms);
    }

    pub(super) fn read(node: u8, body: &mut Reader<'_>) -> Option<Self> {
        let names = Names {
            name: body.name()?,
            vendor: body.name()?,
            model: body.name()?,
        };
        let mut member = MemberRecord {
            node,
            ..MemberRecord::default()
        };
        member.read_areas(body)?;
        member.read_timers(body)?;
        member.link_status = LinkStatus(body.half()?);
        let _protocol_type = body.half()?;
        member.upper_status = UpperStatus(body.u16()?);
        member.allowed_cycle_ms = body.u16()?;
        Some(Self {
            names,
            member,
            cycle_ms: body.u16()?,
            longest_cycle_ms: body.u16()?,
            shortest_cycle_ms: body.u16()?,
        })
    }
}

/// A node's own management information: 64 octets (Figure 50).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct NodeRecord {
    /// Its names.
    #[serde(flatten)]
    pub names: Names,
    /// What it announces, but for the allowed cycle, which this body lacks.
    #[serde(flatten)]
    pub member: MemberRecord,
    /// It has held the token for too long.
    pub watchdog_expired: bool,
    /// It gave up an area.
    pub area_overlap: bool,
    /// It is alone.
    pub waiting: bool,
    /// Another node has its number.
    pub duplicate_node: bool,
    /// Its class.
    pub node_class: u16,
}

impl NodeRecord {
    pub(crate) fn write(&self, out: &mut Writer<'_>) {
        let Self { names, member, .. } = self;
        out.u32(member.node.into());
        member.write_areas(out).u16(member.upper_status.0);
        member.write_timers(out).zeros(2);
        out.padded_name(names.vendor)
            .padded_name(names.model)
            .padded_name(names.name);
        out.u16(Header::PROTOCOL_TYPE).u16(member.link_status.0);
        let flags = [
            self.watchdog_expired,
            self.area_overlap,
            self.waiting,
            self.duplicate_node,
        ];
        let status: u16 = flags
            .into_iter()
            .zip(3..)
            .map(|(on, bit)| u16::from(on) << bit)
            .sum();
        out.u16(status).u16(self.node_class);
    }

    pub(super) fn read(body: &mut Reader<'_>) -> Option<Self> {
        let mut member = MemberRecord {
            node: body.u32()? as u8,
            ..MemberRecord::default()
        };
        member.read_areas(body)?;
        member.upper_status = UpperStatus(body.u16()?);
        member.read_timers(body)?;
        let _reserved = body.u16()?;
        let (vendor, model, name) = (
            body.padded_name()?,
            body.padded_name()?,
            body.padded_name()?,
        );
        let _protocol_type = body.half()?;
        member.link_status = LinkStatus(body.half()?);
        let status = body.u16()?;
        let flag = |bit: u8| status >> bit & 1 == 1;
        Some(Self {
            names: Names {
                name,
                vendor,
                model,
            },
            member,
            watchdog_expired: flag(3),
            area_overlap: flag(4),
            waiting: flag(5),
            duplicate_node: flag(6),
            node_class: body.u16()?,
        })
    }
}

fn write_values<'w, 'b>(values: &Parameters, out: &'w mut Writer<'b>) -> &'w mut Writer<'b> {
    out.base_areas(&values.areas)
        .u16(values.token_watchdog_ms)
        .u16(values.frame_interval_us / 100)
}

fn read_values(body: &mut Reader<'_>) -> Option<Parameters> {
    Some(Parameters {
        areas: body.base_areas()?,
        token_watchdog_ms: body.half()?,
        frame_interval_us: body.interval_us()?,
        ..Parameters::default()
    })
}

/// The name, then the values (Figures 46 and 47).
pub(crate) fn write_configuration(values: &Parameters, out: &mut Writer<'_>) {
    write_values(values, out.padded_name(values.name));
}

pub(super) fn read_configuration(body: &mut Reader<'_>) -> Option<Parameters> {
    let name = body.padded_name()?;
    Some(Parameters {
        name,
        ..read_values(body)?
    })
}

/// The values, then the name (Figure 51).
pub(crate) fn write_settings(values: &Parameters, out: &mut Writer<'_>) {
    write_values(values, out).padded_name(values.name);
}

pub(super) fn read_settings(body: &mut Reader<'_>) -> Option<Parameters> {
    let values = read_values(body)?;
    Some(Parameters {
        name: body.name()?,
        ..values
    })
}
