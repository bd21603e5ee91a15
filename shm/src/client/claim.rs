//! The owner's end of a claimed FL-net station.

use std::ops::Range;
use std::time::Duration;

use super::attachment::Attachment;
use super::lease::{Grant, Lease};
use crate::control::{ClaimGrant, ClaimRequest, Request, Write};
use crate::{Area, Error, Result, Span};

/// Parts of the upper-layer status (ULS), to be combined with `|`.
pub mod status {
    /// The program is stopped: the absence of [`RUN`].
    pub const STOP: u16 = 0;
    /// The program runs.
    pub const RUN: u16 = 0x8000;
    /// A fault, with which the outputs cannot be relied on.
    pub const ALARM: u16 = 0x4000;
    /// A fault, with which the outputs can still be relied on.
    pub const WARNING: u16 = 0x2000;
    /// The bits for an error code of the program's own.
    pub const CODE: u16 = 0x0FFF;
}

impl Grant for ClaimGrant {
    fn payload_bytes(&self) -> usize {
        Self::payload_bytes(self)
    }
}

/// A hosted station's outputs, held until this is dropped or the process ends.
///
/// The outputs start as zeros, with status [`RUN`](status::RUN). While the claim holds, publishing
/// makes no system call and no allocation. When the node has restarted, or the station's areas
/// were changed, the next call claims the station anew and publishes the outputs again.
#[derive(Debug)]
pub struct Claim {
    lease: Lease<ClaimGrant>,
    node: u8,
    status: u16,
    /// The three areas, end to end.
    outputs: Vec<u16>,
    spans: [Span; 3],
    /// The status and outputs last published, for a renewed claim.
    published: (Option<u16>, Vec<u16>),
    /// Whether the engine has yet to be offered `published`.
    pending: bool,
}

impl Claim {
    pub(super) fn new(attachment: Attachment, node: u8, heartbeat: Duration) -> Result<Self> {
        let heartbeat_ms = heartbeat
            .as_nanos()
            .div_ceil(1_000_000)
            .try_into()
            .unwrap_or(u32::MAX);
        let request = serde_json::json!(Request::Claim(ClaimRequest::new(node, heartbeat_ms)));
        let lease = Lease::<ClaimGrant>::new(attachment, request)?;
        let outputs = vec![0; lease.grant.payload_bytes() / 2];
        Ok(Self {
            node,
            status: status::RUN,
            spans: lease.grant.spans,
            published: (None, outputs.clone()),
            outputs,
            lease,
            pending: false,
        })
    }

    /// The station's number.
    pub fn node(&self) -> u8 {
        self.node
    }

    /// The station's words in areas 1, 2 and 3.
    pub fn spans(&self) -> [Span; 3] {
        self.spans
    }

    /// Sets the [`status`] of the next publication.
    pub fn set_status(&mut self, status: u16) {
        self.status = status;
    }

    /// Sets words of the next publication by their address in CM.
    pub fn stage(&mut self, area: Area, address: u32, words: &[u16]) -> Result<()> {
        let place = self.locate(area, address, words.len())?;
        self.outputs[place].copy_from_slice(words);
        Ok(())
    }

    /// Applies writes, such as those of tags, to the next publication: all or none.
    pub fn stage_writes(&mut self, writes: &[Write]) -> Result<()> {
        for write in writes {
            self.locate(write.area, write.address, write.words.len())?;
        }
        for write in writes {
            let place = self.locate(write.area, write.address, write.words.len())?;
            for (word, &new) in self.outputs[place].iter_mut().zip(&write.words) {
                *word = write.merge(*word, new);
            }
        }
        Ok(())
    }

    /// Drops what was staged since the last publication.
    pub fn unstage(&mut self) {
        self.outputs.copy_from_slice(&self.published.1);
    }

    /// Publishes all outputs and the status as a whole, which counts as a heartbeat.
    ///
    /// Each slice replaces the first words of the station's part of that area; the other words
    /// keep their values. If the node is away, the error says so, and the next successful call
    /// delivers the publication.
    pub fn publish(&mut self, areas: [&[u16]; 3]) -> Result<()> {
        let held = self.ensure();
        for area in Area::ALL {
            self.locate(area, self.spans[area.index()].at, areas[area.index()].len())?;
        }
        for (area, words) in Area::ALL.into_iter().zip(areas) {
            self.outputs[part(self.spans, area)][..words.len()].copy_from_slice(words);
        }
        self.published.0 = Some(self.status);
        self.published.1.copy_from_slice(&self.outputs);
        self.pending = true;
        held.map(|()| self.deliver())
    }

    /// Tells the node that this process runs and that its last publication stands.
    pub fn heartbeat(&mut self) -> Result<()> {
        self.ensure()?;
        self.deliver();
        self.lease.publisher.heartbeat();
        Ok(())
    }

    fn deliver(&mut self) {
        if let (true, (Some(status), words)) = (std::mem::take(&mut self.pending), &self.published)
        {
            self.lease
                .publisher
                .publish(*status, bytemuck::cast_slice(words));
        }
    }

    fn ensure(&mut self) -> Result<()> {
        if self.lease.ensure()? {
            let new = self.lease.grant.spans;
            let old = std::mem::replace(&mut self.spans, new);
            for words in [&mut self.outputs, &mut self.published.1] {
                *words = reshape(words, old, new);
            }
            self.pending = true;
        }
        Ok(())
    }

    /// Where `len` words at `address` are in `outputs`.
    fn locate(&self, area: Area, address: u32, len: usize) -> Result<Range<usize>> {
        let (node, span) = (self.node, self.spans[area.index()]);
        let offset = address.checked_sub(span.at).map(|offset| offset as usize);
        let Some(offset) = offset.filter(|offset| offset + len <= span.words as usize) else {
            return Err(Error::Invalid(format!(
                "{len} word(s) at {area}:{address} are outside station {node}, which has {} at \
                 {area}:{}",
                span.words, span.at
            )));
        };
        let start = part(self.spans, area).start + offset;
        Ok(start..start + len)
    }
}

/// Where an area is in a payload with these spans.
fn part(spans: [Span; 3], area: Area) -> Range<usize> {
    let start = spans[..area.index()]
        .iter()
        .map(|span| span.words as usize)
        .sum();
    start..start + spans[area.index()].words as usize
}

/// A payload for new spans, in which each area starts with the words that it had.
fn reshape(words: &[u16], old: [Span; 3], new: [Span; 3]) -> Vec<u16> {
    let area = |area: Area| {
        let kept = words[part(old, area)].iter().copied();
        kept.chain(std::iter::repeat(0))
            .take(new[area.index()].words as usize)
    };
    Area::ALL.into_iter().flat_map(area).collect()
}
