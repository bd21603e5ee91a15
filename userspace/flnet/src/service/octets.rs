//! Cursors over the little-endian bodies of services.

use crate::{Areas, Body, Name, Span};

/// Reads fields in order; `None` means that the body is too short.
pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl Reader<'_> {
    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// One octet in a word. Devices disagree on which half holds it.
    pub(super) fn half(&mut self) -> Option<u8> {
        self.array().map(|[first, second]| first | second)
    }

    pub(super) fn interval_us(&mut self) -> Option<u16> {
        self.half().map(|units| u16::from(units) * 100)
    }

    pub(super) fn name(&mut self) -> Option<Name> {
        self.array().map(Name::from_octets)
    }

    /// A name padded to three double words.
    pub(super) fn padded_name(&mut self) -> Option<Name> {
        self.name().filter(|_| self.u16().is_some())
    }

    pub(super) fn base_areas(&mut self) -> Option<Areas> {
        let mut span = || Some(Span::new(self.u16()?.into(), self.u16()?.into()));
        Some(Areas::base(span()?, span()?))
    }

    pub(super) fn area3(&mut self) -> Option<Span> {
        Some(Span::new(self.u32()?, self.u32()?))
    }
}

/// Appends fields to a body. Every layout is far shorter than a body, so none is cut.
pub(crate) struct Writer<'a>(pub(crate) &'a mut Body);

impl Writer<'_> {
    pub(crate) fn octets(&mut self, octets: &[u8]) -> &mut Self {
        let room = self.0.remaining_capacity();
        self.0.extend(octets.iter().take(room).copied());
        self
    }

    pub(crate) fn u16(&mut self, value: impl Into<u16>) -> &mut Self {
        self.octets(&value.into().to_le_bytes())
    }

    pub(crate) fn u32(&mut self, value: u32) -> &mut Self {
        self.octets(&value.to_le_bytes())
    }

    pub(crate) fn zeros(&mut self, count: usize) -> &mut Self {
        (0..count).fold(self, |out, _| out.octets(&[0]))
    }

    pub(super) fn name(&mut self, name: Name) -> &mut Self {
        self.octets(name.octets())
    }

    pub(super) fn padded_name(&mut self, name: Name) -> &mut Self {
        self.name(name).zeros(2)
    }

    pub(super) fn base_areas(&mut self, areas: &Areas) -> &mut Self {
        let fields = [
            areas.area1.at,
            areas.area1.words,
            areas.area2.at,
            areas.area2.words,
        ];
        fields
            .into_iter()
            .fold(self, |out, n| out.u16(u16::try_from(n).unwrap_or(u16::MAX)))
    }

    pub(crate) fn area3(&mut self, span: Span) -> &mut Self {
        self.u32(span.at).u32(span.words)
    }
}
