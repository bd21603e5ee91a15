//! Named, typed places in CM, from a table that is kept in a spreadsheet.

mod cells;
mod export;
mod table;
mod value;

use std::collections::HashMap;
use std::path::Path;

pub use value::{Type, Value};

use crate::control::Write;
use crate::{Area, Error, Range, Result, Span, text};

/// A table of tags, in the order of its rows. Names match in any letter case.
#[derive(Clone, Debug, Default)]
pub struct Tags {
    tags: Vec<Tag>,
    /// Indices into `tags`, by lower-case name.
    by_name: HashMap<String, usize>,
}

impl Tags {
    /// Reads a CSV file. An error names the file and each row that is wrong.
    pub fn load(path: &Path) -> Result<Self> {
        table::parse(&text::read(path)?, &format!("{}: ", path.display()))
    }

    /// Reads the text of a CSV file.
    pub fn parse(text: &str) -> Result<Self> {
        table::parse(text, "")
    }

    /// Every tag.
    pub fn all(&self) -> &[Tag] {
        &self.tags
    }

    /// The tag of this name, or with `name[index]`, one element of an array.
    pub fn find(&self, name: &str) -> Result<Tag> {
        let indexed = name.strip_suffix(']').and_then(|rest| rest.split_once('['));
        let base = indexed.map_or(name, |(base, _)| base);
        let key = cells::narrow(base).to_lowercase();
        let Some(tag) = self.by_name.get(&key).map(|&index| &self.tags[index]) else {
            return Err(Error::Invalid(format!(
                "there is no tag {base:?}{}",
                self.hint(&key)
            )));
        };
        let Some((_, index)) = indexed else {
            return Ok(tag.clone());
        };
        let Some(first) = tag.first_index else {
            return Err(Error::Invalid(format!(
                "{} is not an array; drop the index",
                tag.name
            )));
        };
        text::integer(index)
            .and_then(|index| u32::try_from(index.checked_sub(first.into())?).ok())
            .filter(|&offset| offset < tag.count)
            .map(|offset| tag.element(offset))
            .ok_or_else(|| {
                let last = i64::from(first) + i64::from(tag.count) - 1;
                Error::Invalid(format!("{name} is outside {}[{first}..{last}]", tag.name))
            })
    }

    /// Names the tags that start most like `key`.
    fn hint(&self, key: &str) -> String {
        let shared = |tag: &Tag| {
            tag.name
                .to_lowercase()
                .chars()
                .zip(key.chars())
                .take_while(|(a, b)| a == b)
                .count()
        };
        let best = self.tags.iter().map(shared).max().unwrap_or(0);
        let near = self.tags.iter().filter(|tag| shared(tag) == best).take(5);
        let names: Vec<&str> = near.map(|tag| &*tag.name).collect();
        if names.is_empty() {
            String::new()
        } else {
            format!("; the table has {}", names.join(", "))
        }
    }
}

/// A named value, or array of values, in CM.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tag {
    /// Its name, as the table spells it.
    pub name: String,
    /// Its area.
    pub area: Area,
    /// The address of its first word.
    pub address: u32,
    /// For a BOOL, its bit in that word, from 0 (least significant) to 15; otherwise 0.
    pub bit: u8,
    /// Its type, or that of its elements.
    pub kind: Type,
    /// The number of values: 1 unless it is an array.
    pub count: u32,
    /// For an array, the index of its first element.
    pub first_index: Option<i32>,
    /// The table's remark on it.
    pub comment: String,
}

impl Tag {
    /// The words that hold it.
    pub fn span(&self) -> Span {
        let bits = u64::from(self.bit) + u64::from(self.count) * u64::from(self.kind.bits());
        Span::new(
            self.address,
            bits.div_ceil(16).try_into().unwrap_or(u32::MAX),
        )
    }

    /// A range to read it into.
    pub fn range(&self) -> Range<Vec<u16>> {
        Range::new(self.area, self.address, vec![0; self.span().words as usize])
    }

    /// Its values, given the words of its [`span`](Self::span).
    ///
    /// # Panics
    /// If there are too few words.
    pub fn decode(&self, words: &[u16]) -> Vec<Value> {
        let value = |(word, bit): (u32, u8)| self.kind.decode(&words[word as usize..], bit);
        (0..self.count)
            .map(|offset| value(self.position(offset)))
            .collect()
    }

    /// The writes that give it `values`, one for each element, as people write them.
    pub fn encode(&self, values: &[impl AsRef<str>]) -> Result<Vec<Write>> {
        let Self { name, count, .. } = self;
        if values.len() != *count as usize {
            let hint = self
                .first_index
                .map(|first| format!(", or name one, as in {name}[{first}]"));
            return Err(Error::Invalid(format!(
                "{name} takes {count} value(s), not {}{}",
                values.len(),
                hint.map_or(String::new(), |hint| format!("; give them all{hint}"))
            )));
        }
        let mut writes: Vec<Write> = Vec::new();
        for (offset, text) in (0..).zip(values) {
            let bits = self.kind.encode(text.as_ref());
            let bits = bits.map_err(|why| Error::Invalid(format!("{name}: {why}")))?;
            let (word, bit) = self.position(offset);
            if offset == 0 || (self.kind == Type::Bool && bit == 0) {
                writes.push(Write::new(self.area, self.address + word, Vec::new()));
            }
            let write = writes.last_mut().expect("the first element starts a write");
            match self.kind.bits() {
                1 => {
                    write.words.resize(1, 0);
                    write.words[0] |= (bits as u16) << bit;
                    *write.mask.get_or_insert(0) |= 1 << bit;
                }
                16 => write.words.push(bits as u16),
                _ => write.words.extend([bits as u16, (bits >> 16) as u16]),
            }
        }
        Ok(writes)
    }

    /// Its type in IEC 61131-3, such as `ARRAY[0..3] OF INT`.
    pub fn type_name(&self) -> String {
        match self.first_index.map(i64::from) {
            Some(first) => format!(
                "ARRAY[{first}..{}] OF {}",
                first + i64::from(self.count) - 1,
                self.kind
            ),
            None => self.kind.to_string(),
        }
    }

    /// Where it starts: `2:64`, or for a BOOL, `1:0.15`.
    pub fn place(&self) -> String {
        match self.kind {
            Type::Bool => format!("{}:{}.{}", self.area, self.address, self.bit),
            _ => format!("{}:{}", self.area, self.address),
        }
    }

    /// The word, counted from `address`, and the bit where element `offset` starts.
    fn position(&self, offset: u32) -> (u32, u8) {
        let bit = u32::from(self.bit) + offset * self.kind.bits();
        (bit / 16, (bit % 16) as u8)
    }

    fn element(&self, offset: u32) -> Self {
        let Some(first) = self.first_index else {
            return self.clone();
        };
        let (word, bit) = self.position(offset);
        Self {
            name: format!("{}[{}]", self.name, i64::from(first) + i64::from(offset)),
            address: self.address + word,
            bit,
            count: 1,
            first_index: None,
            ..self.clone()
        }
    }
}
