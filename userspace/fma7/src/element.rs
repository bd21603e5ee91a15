//! The transfer syntax, which is that of FMS (4.9.1).
//!
//! An identifier octet has the constructed flag in bit 7, the tag in bits 6 to 4 and the length in
//! bits 3 to 0. The length of a SEQUENCE counts its components. A tag of 7 or a length of 15 means
//! that the real one follows, tag first.

use crate::lli::Message;

const CONSTRUCTED: u8 = 0x80;
const LONG_TAG: u8 = 7;
const LONG_LENGTH: u8 = 15;

pub(crate) struct Writer<'a>(pub(crate) &'a mut Message);

impl Writer<'_> {
    fn identifier(&mut self, flag: u8, tag: u8, length: u8) -> &mut Self {
        self.0
            .push(flag | tag.min(LONG_TAG) << 4 | length.min(LONG_LENGTH));
        self.0.extend((tag >= LONG_TAG).then_some(tag));
        self.0.extend((length >= LONG_LENGTH).then_some(length));
        self
    }

    pub(crate) fn sequence(&mut self, tag: u8, components: u8) -> &mut Self {
        self.identifier(CONSTRUCTED, tag, components)
    }

    /// No field of a PDU has a type that holds more than 255 octets.
    pub(crate) fn simple(&mut self, tag: u8, content: &[u8]) -> &mut Self {
        self.identifier(0, tag, content.len() as u8);
        self.0.extend(content.iter().copied());
        self
    }
}

#[derive(Clone)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn octet(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// The flag, the tag and the length.
    fn identifier(&mut self) -> Option<(u8, u8, u8)> {
        let first = self.octet()?;
        let mut field = |short, escape| {
            if short == escape {
                self.octet()
            } else {
                Some(short)
            }
        };
        Some((
            first & CONSTRUCTED,
            field(first >> 4 & 7, LONG_TAG)?,
            field(first & 15, LONG_LENGTH)?,
        ))
    }

    pub(crate) fn next_tag(&self) -> Option<u8> {
        self.clone().identifier().map(|(_, tag, _)| tag)
    }

    fn expect(&mut self, flag: u8, tag: u8) -> Option<u8> {
        self.identifier()
            .filter(|found| (found.0, found.1) == (flag, tag))
            .map(|found| found.2)
    }

    /// Enters a SEQUENCE, and returns the number of its components.
    pub(crate) fn sequence(&mut self, tag: u8) -> Option<u8> {
        self.expect(CONSTRUCTED, tag)
    }

    /// Enters a SEQUENCE that has no optional component.
    pub(crate) fn sequence_of(&mut self, tag: u8, components: u8) -> Option<()> {
        (self.sequence(tag)? == components).then_some(())
    }

    pub(crate) fn simple(&mut self, tag: u8) -> Option<&'a [u8]> {
        let length = self.expect(0, tag)?;
        self.0.split_off(..length.into())
    }

    /// A simple element as an array of its exact size, or as a bounded string.
    pub(crate) fn value<T: TryFrom<&'a [u8]>>(&mut self, tag: u8) -> Option<T> {
        self.simple(tag)?.try_into().ok()
    }

    pub(crate) fn null(&mut self, tag: u8) -> Option<()> {
        self.value::<[u8; 0]>(tag).map(drop)
    }

    pub(crate) fn u8(&mut self, tag: u8) -> Option<u8> {
        self.value(tag).map(u8::from_be_bytes)
    }

    pub(crate) fn u16(&mut self, tag: u8) -> Option<u16> {
        self.value(tag).map(u16::from_be_bytes)
    }
}
