//! What a `cm` command's arguments name: ranges of words, or tags.

use fieldring_shm::control::Write;
use fieldring_shm::tags::{Tag, Tags, Value};
use fieldring_shm::{Area, Error, Range, Result, text};
use serde::Serialize;

/// Words in a row of output.
const ROW: usize = 8;

/// A tag's name never starts with a digit.
fn is_place(argument: &str) -> bool {
    argument.starts_with(|c: char| c.is_ascii_digit())
}

/// What to read: a range for each target, and the tag that names it, if one does.
#[derive(Default)]
pub(super) struct Targets {
    pub(super) ranges: Vec<Range<Vec<u16>>>,
    tags: Vec<Option<Tag>>,
}

impl Targets {
    /// Reads `AREA:ADDRESS [COUNT]` and tag names. No arguments mean every tag.
    pub(super) fn parse(arguments: &[String], tags: impl FnOnce() -> Result<Tags>) -> Result<Self> {
        let by_name = arguments.is_empty() || !arguments.iter().all(|argument| is_place(argument));
        let tags = if by_name { tags()? } else { Tags::default() };
        let mut targets = Self::default();
        if arguments.is_empty() {
            tags.all()
                .iter()
                .for_each(|tag| targets.add_tag(tag.clone()));
        }
        let mut arguments = arguments.iter().peekable();
        while let Some(argument) = arguments.next() {
            if !is_place(argument) {
                targets.add_tag(tags.find(argument)?);
                continue;
            }
            let (area, address) = text::place(argument)?;
            let count = match arguments.next_if(|next| is_place(next) && !next.contains(':')) {
                None => 1,
                Some(count) => {
                    text::integer(count)
                        .filter(|&count| count > 0)
                        .ok_or_else(|| {
                            Error::Invalid(format!(
                                "{count:?} is not a number of words; use 1 or more"
                            ))
                        })?
                }
            };
            targets.add_words(area, address, area.span(address, count as usize)?.words);
        }
        Ok(targets)
    }

    pub(super) fn add_words(&mut self, area: Area, address: u32, count: u32) {
        self.ranges
            .push(Range::new(area, address, vec![0; count as usize]));
        self.tags.push(None);
    }

    fn add_tag(&mut self, tag: Tag) {
        self.ranges.push(tag.range());
        self.tags.push(Some(tag));
    }

    /// Each target as it was last read.
    pub(super) fn views(&self) -> impl Iterator<Item = View<'_>> {
        self.ranges.iter().zip(&self.tags).map(|(range, tag)| View {
            tag: tag.as_ref().map(|tag| {
                let values = tag.decode(&range.words);
                TagView {
                    name: &tag.name,
                    r#type: tag.type_name(),
                    value: if tag.first_index.is_some() {
                        Values::Array(values)
                    } else {
                        Values::One(values[0])
                    },
                }
            }),
            area: range.area,
            address: range.address,
            words: &range.words,
            valid: range.reading.valid,
            age_ns: range.reading.age().map(|age| age.as_nanos() as u64),
        })
    }

    /// The width of the widest label.
    pub(super) fn width(&self) -> usize {
        let rows = self.views().flat_map(|view| view.rows(false).pop());
        rows.map(|(label, _)| label.chars().count())
            .max()
            .unwrap_or(0)
    }
}

/// A target's contents, in the shape of its JSON.
#[derive(Serialize)]
pub(super) struct View<'a> {
    #[serde(flatten)]
    tag: Option<TagView<'a>>,
    area: Area,
    address: u32,
    words: &'a [u16],
    valid: bool,
    age_ns: Option<u64>,
}

#[derive(Serialize)]
struct TagView<'a> {
    name: &'a str,
    r#type: String,
    value: Values,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Values {
    One(Value),
    Array(Vec<Value>),
}

impl View<'_> {
    fn values(&self) -> Option<&[Value]> {
        self.tag.as_ref().map(|tag| match &tag.value {
            Values::One(value) => std::slice::from_ref(value),
            Values::Array(values) => values,
        })
    }

    /// Its rows for people: a label, and the values.
    pub(super) fn rows(&self, hex: bool) -> Vec<(String, String)> {
        let mark = if self.valid { "" } else { "  (invalid)" };
        let join = |cells: Vec<String>| cells.join(" ") + mark;
        if let Some((tag, values)) = self.tag.as_ref().zip(self.values()) {
            let digits = self.words.len() * 4 / values.len();
            let cell = |value: &Value| match value {
                Value::Integer(value) if hex => {
                    format!("0x{:0digits$X}", value & ((1 << (digits * 4)) - 1))
                }
                value => value.to_string(),
            };
            return vec![(tag.name.into(), join(values.iter().map(cell).collect()))];
        }
        let cell = |word: &u16| {
            if hex {
                format!("0x{word:04X}")
            } else {
                format!("{word:5}")
            }
        };
        let row = |(address, words): (u32, &[u16])| {
            (
                format!("{}:{address}", self.area),
                join(words.iter().map(cell).collect()),
            )
        };
        (self.address..)
            .step_by(ROW)
            .zip(self.words.chunks(ROW))
            .map(row)
            .collect()
    }
}

/// Reads `TARGET VALUE...`, or any number of `TARGET=VALUE,...`.
pub(super) fn writes(
    arguments: &[String],
    tags: impl FnOnce() -> Result<Tags>,
) -> Result<Vec<Write>> {
    let assignments = match arguments {
        [target, values @ ..] if !target.contains('=') => {
            vec![(&**target, values.iter().map(|value| &**value).collect())]
        }
        _ => arguments
            .iter()
            .map(|argument| assignment(argument))
            .collect::<Result<_>>()?,
    };
    let by_name = !assignments.iter().all(|(target, _)| is_place(target));
    let tags = if by_name { tags()? } else { Tags::default() };
    let mut writes = Vec::new();
    for (target, values) in assignments {
        if !is_place(target) {
            writes.extend(tags.find(target)?.encode(&values)?);
            continue;
        }
        let (area, address) = text::place(target)?;
        if area.span(address, values.len())?.words == 0 {
            return Err(Error::Invalid(format!(
                "give the words to write, as in `{target} 1 0x20`"
            )));
        }
        writes.push(Write::new(
            area,
            address,
            values.into_iter().map(word).collect::<Result<_>>()?,
        ));
    }
    Ok(writes)
}

fn assignment(argument: &str) -> Result<(&str, Vec<&str>)> {
    let (target, values) = argument.split_once('=').ok_or_else(|| {
        Error::Invalid(format!(
            "{argument:?} is not TARGET=VALUE, as the first argument is"
        ))
    })?;
    Ok((target.trim(), values.split(',').map(str::trim).collect()))
}

fn word(value: &str) -> Result<u16> {
    text::integer(value)
        .and_then(|number| number.try_into().ok())
        .ok_or_else(|| {
            Error::Invalid(format!(
                "{value:?} is not a word; use 0 to 65535, or 0x0000 to 0xFFFF"
            ))
        })
}
