//! The mapping file: which words of CM appear where in a PLC's process image.

use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use crate::{Area, Error, Result, Span, instance, text};

/// How a runtime numbers its process image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Addressing {
    /// As in OpenPLC: bytes of bits, words and double words each have a table of this many.
    Tables(u32),
    /// As in S7: all widths overlay this many bytes, and words are numbered by their first byte.
    Bytes {
        /// The size of the input image.
        inputs: u32,
        /// The size of the output image.
        outputs: u32,
    },
}

/// Which way a window's words go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From CM to the program: `%I`.
    Input,
    /// From the program to CM: `%Q`.
    Output,
}

/// How the program sees a window's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Width {
    /// `X`: bit 0 of the first word is bit 0 of the first byte, and bit 8 starts the next byte.
    Bit,
    /// `W`: a word each.
    Word,
    /// `D`: two words each, the low one first.
    Double,
}

impl Width {
    /// The bits of one element.
    pub fn bits(self) -> u32 {
        match self {
            Self::Bit => 1,
            Self::Word => 16,
            Self::Double => 32,
        }
    }
}

/// Consecutive words of CM at consecutive places of the process image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Window {
    /// Input or output.
    pub direction: Direction,
    /// Bits, words or double words.
    pub width: Width,
    /// The number in its first location: 4 for `%IW4` and for `%IX4.0`.
    pub index: u32,
    /// The area.
    pub area: Area,
    /// The words.
    pub span: Span,
    /// The input bit that tells whether the words are valid, as byte × 8 + bit.
    pub valid_bit: Option<u32>,
}

impl Window {
    /// The location of its element `offset` in tables, such as `%IX4.7`.
    pub(crate) fn location(&self, offset: u32) -> String {
        let side = if self.direction == Direction::Input {
            'I'
        } else {
            'Q'
        };
        match self.width {
            Width::Bit => format!("%{side}X{}.{}", self.index + offset / 8, offset % 8),
            Width::Word => format!("%{side}W{}", self.index + offset),
            Width::Double => format!("%{side}D{}", self.index + offset),
        }
    }
}

/// A mapping file, checked.
#[derive(Clone, Debug)]
pub struct Map {
    pub(super) name: Option<String>,
    pub(super) station: Option<u8>,
    pub(super) heartbeat: Duration,
    pub(super) on_invalid: OnInvalid,
    /// The inputs, then the outputs.
    windows: Vec<Window>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum OnInvalid {
    #[default]
    Zero,
    Hold,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Option<Spanned<u32>>,
    name: Option<Spanned<String>>,
    station: Option<Spanned<i64>>,
    heartbeat_ms: Option<u32>,
    #[serde(default)]
    on_invalid: OnInvalid,
    #[serde(default)]
    input: Vec<Entry>,
    #[serde(default)]
    output: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    plc: Spanned<String>,
    cm: Spanned<String>,
    words: Spanned<u32>,
    valid: Option<Spanned<String>>,
}

/// What is wrong, and at which byte of the file.
type Problem = (usize, String);

fn at<T>(value: &Spanned<T>, why: impl ToString) -> Problem {
    (value.span().start, why.to_string())
}

impl Map {
    /// Reads a mapping file for a runtime. An error names the file and the line.
    pub fn load(path: &Path, addressing: Addressing) -> Result<Self> {
        Self::parse(&text::read(path)?, addressing)
            .map_err(|error| Error::Invalid(format!("{}: {error}", path.display())))
    }

    /// Reads the text of a mapping file.
    pub fn parse(text: &str, addressing: Addressing) -> Result<Self> {
        toml::from_str(text)
            .map_err(|error| {
                (
                    error.span().map_or(0, |span| span.start),
                    error.message().into(),
                )
            })
            .and_then(|file| Self::check(file, addressing))
            .map_err(|(offset, why): Problem| {
                let line = 1 + text
                    .bytes()
                    .take(offset)
                    .filter(|&byte| byte == b'\n')
                    .count();
                Error::Invalid(format!("line {line}: {why}"))
            })
    }

    /// The input windows, then the output windows.
    pub fn windows(&self) -> &[Window] {
        &self.windows
    }

    fn check(file: File, addressing: Addressing) -> std::result::Result<Self, Problem> {
        if let Some(version) = file.version.filter(|version| *version.get_ref() != 1) {
            return Err(at(
                &version,
                "this release reads mapping files of version 1",
            ));
        }
        if let Some(name) = &file.name {
            instance::check_name(name.get_ref()).map_err(|error| at(name, error))?;
        }
        let station = match (&file.station, file.output.first()) {
            (Some(node), _) if (1..=254).contains(node.get_ref()) => Some(*node.get_ref() as u8),
            (Some(node), _) => return Err(at(node, "`station` is a node number from 1 to 254")),
            (None, Some(output)) => {
                let why = "outputs need a station to send them; put `station = N` at the top";
                return Err(at(&output.plc, why));
            }
            (None, None) => None,
        };
        let mut image = Occupancy {
            addressing,
            taken: Vec::new(),
        };
        let mut windows: Vec<Window> = Vec::new();
        for (direction, entries) in [
            (Direction::Input, file.input),
            (Direction::Output, file.output),
        ] {
            for entry in entries {
                let new = entry.window(direction, &mut image)?;
                let clashes = |old: &Window| {
                    old.direction == Direction::Output
                        && old.area == new.area
                        && old.span.overlap(new.span).is_some()
                };
                if windows.iter().any(clashes) {
                    return Err(at(
                        &entry.cm,
                        "an earlier output writes some of these words",
                    ));
                }
                windows.push(new);
            }
        }
        if windows.is_empty() {
            return Err((
                0,
                "there is no window; add an [[input]] or an [[output]]".into(),
            ));
        }
        Ok(Self {
            name: file.name.map(Spanned::into_inner),
            station,
            heartbeat: Duration::from_millis(file.heartbeat_ms.unwrap_or(1000).into()),
            on_invalid: file.on_invalid,
            windows,
        })
    }
}

impl Entry {
    fn window(
        &self,
        direction: Direction,
        image: &mut Occupancy,
    ) -> std::result::Result<Window, Problem> {
        let (area, address) =
            text::place(self.cm.get_ref()).map_err(|error| at(&self.cm, error))?;
        let words = *self.words.get_ref();
        let span = area
            .span(address, words as usize)
            .map_err(|error| at(&self.words, error))?;
        let (width, index) = match location(self.plc.get_ref(), direction) {
            Some((width, index, 0)) => (width, index),
            _ if direction == Direction::Input => {
                return Err(at(
                    &self.plc,
                    "an input starts at a place such as %IW4, %ID4 or %IX4.0",
                ));
            }
            _ => {
                return Err(at(
                    &self.plc,
                    "an output starts at a place such as %QW4, %QD4 or %QX4.0",
                ));
            }
        };
        if words == 0 || (width == Width::Double && words % 2 == 1) {
            return Err(at(
                &self.words,
                "`words` must be at least 1, and even for double words",
            ));
        }
        image.take(&self.plc, direction, width, (index, 0), words * 16)?;
        let valid_bit =
            self.valid
                .as_ref()
                .map(|valid| match location(valid.get_ref(), direction) {
                    Some((Width::Bit, byte, bit)) if direction == Direction::Input => image
                        .take(valid, direction, Width::Bit, (byte, bit), 1)
                        .map(|()| byte * 8 + bit),
                    _ => Err(at(
                        valid,
                        "`valid` belongs to an input and names a bit such as %IX100.0",
                    )),
                });
        Ok(Window {
            direction,
            width,
            index,
            area,
            span,
            valid_bit: valid_bit.transpose()?,
        })
    }
}

/// Reads `%IW4`, `%ID4`, `%IX4.7` or `I4.7` into its width, index and bit.
fn location(text: &str, direction: Direction) -> Option<(Width, u32, u32)> {
    let text = text.to_ascii_uppercase().replace(' ', "");
    let side = if direction == Direction::Input {
        'I'
    } else {
        'Q'
    };
    let rest = text.trim_start_matches('%').strip_prefix(side)?;
    // Bounded, so that no arithmetic on an index can overflow.
    let index = |digits: &str| digits.parse().ok().filter(|&index: &u32| index < 1 << 24);
    match rest.split_at_checked(1)? {
        ("W", digits) => Some((Width::Word, index(digits)?, 0)),
        ("D", digits) => Some((Width::Double, index(digits)?, 0)),
        _ => {
            let (byte, bit) = rest.trim_start_matches('X').split_once('.')?;
            Some((Width::Bit, index(byte)?, index(bit).filter(|&bit| bit < 8)?))
        }
    }
}

/// The bits of the process image that are mapped so far.
struct Occupancy {
    addressing: Addressing,
    taken: Vec<((Direction, Width), std::ops::Range<u64>, String)>,
}

impl Occupancy {
    fn take(
        &mut self,
        place: &Spanned<String>,
        direction: Direction,
        width: Width,
        (index, bit): (u32, u32),
        bits: u32,
    ) -> std::result::Result<(), Problem> {
        let (table, unit, size) = match (self.addressing, width) {
            (Addressing::Tables(size), Width::Bit) => (width, 8, size),
            (Addressing::Tables(size), Width::Word) => (width, 16, size),
            (Addressing::Tables(size), Width::Double) => (width, 32, size),
            (Addressing::Bytes { inputs, outputs }, _) => (
                Width::Bit,
                8,
                if direction == Direction::Input {
                    inputs
                } else {
                    outputs
                },
            ),
        };
        let start = u64::from(index) * unit + u64::from(bit);
        let (key, end, name) = ((direction, table), start + u64::from(bits), place.get_ref());
        if end > u64::from(size) * unit {
            let (last, needed) = (i64::from(size) - 1, (end - 1) / unit);
            let why =
                format!("{name} would reach index {needed}, and the PLC's image ends at {last}");
            return Err(at(place, why));
        }
        let clash = self
            .taken
            .iter()
            .find(|(k, bits, _)| *k == key && bits.start < end && start < bits.end);
        if let Some((.., other)) = clash {
            return Err(at(
                place,
                format!("{name} overlaps what is mapped at {other}; move one"),
            ));
        }
        self.taken.push((key, start..end, name.clone()));
        Ok(())
    }
}
