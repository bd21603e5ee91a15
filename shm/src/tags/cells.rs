//! Reads the cells of one row of a tag table. What could mean two things is refused.

use super::{Tag, Type};
use crate::{Area, text};

type Why = String;

/// The cells of a row, trimmed. A column that the table lacks is empty.
pub(super) struct Row<'a> {
    pub(super) name: &'a str,
    pub(super) area: &'a str,
    pub(super) address: &'a str,
    pub(super) bit: &'a str,
    pub(super) kind: &'a str,
    pub(super) count: &'a str,
    pub(super) comment: &'a str,
}

/// Turns the full-width letters and digits of Japanese input into ASCII.
pub(super) fn narrow(text: &str) -> String {
    let narrow = |c: char| match c {
        '！'..='～' => char::from((c as u32 - 0xFEE0) as u8),
        c if c.is_whitespace() => ' ',
        c => c,
    };
    text.chars().map(narrow).collect()
}

impl Row<'_> {
    pub(super) fn tag(&self) -> Result<Tag, Why> {
        let name = name(self.name)?;
        let (kind, bounds) = kind(self.kind)?;
        let (area, address) = self.area_and_address()?;
        let bit = self.bit(kind)?;
        let count = match self.count {
            "" | "-" => None,
            cell => Some(number("count", cell)?),
        };
        let (first_index, count) = match (bounds, count) {
            (Some((_, len)), Some(count)) if count != len && count != 1 => {
                return Err(format!(
                    "the type has {len} elements and the count is {count}; give one"
                ));
            }
            (Some((first, len)), _) => (Some(first), len),
            (None, None | Some(1)) => (None, 1),
            (None, Some(count)) => (Some(0), count),
        };
        if count == 0 {
            return Err("an array needs at least one element".into());
        }
        let comment = self
            .comment
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ");
        let tag = Tag {
            name,
            area,
            address,
            bit,
            kind,
            count,
            first_index,
            comment,
        };
        area.span(address, tag.span().words as usize)
            .map_err(|error| error.to_string())?;
        Ok(tag)
    }

    /// The area has a column of its own, or comes before the address, as in `2:64`.
    fn area_and_address(&self) -> Result<(Area, u32), Why> {
        let (prefix, address) = self.address.split_once(':').unwrap_or(("", self.address));
        let area = match (self.area, prefix) {
            ("", "") => return Err("the area is missing; use 1, 2 or 3".into()),
            (cell, "") | ("", cell) => area(cell)?,
            (cell, prefix) if area(cell)? == area(prefix)? => area(cell)?,
            _ => return Err("the area and the address name different areas".into()),
        };
        Ok((area, number("address", address.trim())?))
    }

    fn bit(&self, kind: Type) -> Result<u8, Why> {
        let cell = whole(self.bit);
        // One letter can only be hex, and nobody writes bit 16, so 10 is ten.
        let letter = u8::from_str_radix(cell, 16)
            .ok()
            .filter(|_| cell.len() == 1);
        let bit = letter.or_else(|| u8::try_from(text::integer(cell)?).ok());
        match (kind, cell, bit) {
            (Type::Bool, _, Some(bit @ 0..16)) => Ok(bit),
            (Type::Bool, "" | "-", _) => {
                Err("a BOOL needs a bit from 0 to 15 in the bit column".into())
            }
            (Type::Bool, ..) => Err(format!("{cell:?} is not a bit; use 0 to 15")),
            (_, "" | "-", _) | (_, _, Some(0)) => Ok(0),
            _ => Err(format!(
                "only a BOOL has a bit, and this is {kind}; clear the bit or change the type"
            )),
        }
    }
}

fn name(cell: &str) -> Result<String, Why> {
    if cell.is_empty() {
        return Err("the name is missing".into());
    }
    // These would read as an address, an index, a value or an option on the command line.
    if cell.starts_with(|c: char| c.is_ascii_digit() || c == '-')
        || cell.contains(|c: char| ":=[]".contains(c) || c.is_control())
    {
        return Err(format!(
            "{cell:?} cannot name a tag: start with a letter and use none of : = [ ] \
             (an array has a type such as INT[4])"
        ));
    }
    Ok(cell.into())
}

fn area(cell: &str) -> Result<Area, Why> {
    let lower = cell.to_lowercase();
    let words = ["area", "cm", "エリア", "領域"];
    let digits = words
        .iter()
        .find_map(|word| lower.strip_prefix(word))
        .unwrap_or(&lower);
    text::integer(whole(digits.trim_matches([' ', '_', '-'])))
        .and_then(|number| Area::try_from(u32::try_from(number).ok()?).ok())
        .filter(|_| !lower.starts_with('-'))
        .ok_or_else(|| format!("{cell:?} is not an area; use 1, 2 or 3"))
}

/// Drops the `.0` that a number format adds. Three zeros might be a thousand, so they stay.
fn whole(cell: &str) -> &str {
    let endings = [".0", ".00", ",0", ",00"];
    endings
        .iter()
        .find_map(|ending| cell.strip_suffix(ending))
        .unwrap_or(cell)
}

fn number(what: &str, cell: &str) -> Result<u32, Why> {
    let digits = whole(cell);
    let all = |test: fn(&u8) -> bool| digits.as_bytes().iter().all(test);
    match text::integer(digits).map(u32::try_from) {
        _ if cell.is_empty() => Err(format!("the {what} is missing")),
        Some(Ok(value @ 10..)) if digits.starts_with('0') && all(u8::is_ascii_digit) => Err(
            format!("{what} {cell} could be decimal or hex; write {value} or 0x{value}"),
        ),
        // `0B10` is hex without a prefix as likely as it is binary.
        _ if all(u8::is_ascii_hexdigit) && !all(u8::is_ascii_digit) => Err(format!(
            "{what} {cell} looks like hex; write 0x{cell}, and 0x before every other hex number"
        )),
        Some(Ok(value)) => Ok(value),
        _ if cell.contains(['.', ',']) => Err(format!(
            "{what} {cell} is ambiguous; write a whole number without separators, and a bit in \
             the bit column"
        )),
        _ => Err(format!(
            "{cell:?} is no {what}; write a number such as 64 or 0x40"
        )),
    }
}

/// Reads `INT`, `INT[4]`, `INT[1..4]` or `ARRAY[1..4] OF INT`. An array comes with its first index
/// and its length.
fn kind(cell: &str) -> Result<(Type, Option<(i32, u32)>), Why> {
    let unknown = || match cell {
        "" => "the type is missing".to_string(),
        _ => format!(
            "{cell:?} is not a type; use BOOL, INT, UINT, WORD, DINT, UDINT, DWORD or REAL, or an \
             array such as INT[4]"
        ),
    };
    let packed = cell
        .to_ascii_uppercase()
        .replace(' ', "")
        .replace('(', "[")
        .replace(')', "]");
    let (name, size) = match packed
        .split_once('[')
        .map(|(a, rest)| (a, rest.split_once(']')))
    {
        None => (&*packed, None),
        Some(("ARRAY", Some((size, of)))) => {
            (of.strip_prefix("OF").ok_or_else(unknown)?, Some(size))
        }
        Some((name, Some((size, "")))) => (name, Some(size)),
        Some(_) => return Err(unknown()),
    };
    let (kind, _) = Type::NAMES
        .into_iter()
        .find(|(_, known)| *known == name)
        .ok_or_else(unknown)?;
    let bounds = |size: &str| match size.split_once("..") {
        None => Some((0, size.parse().ok()?)),
        Some((first, last)) => {
            let (first, last): (i32, i32) = (first.parse().ok()?, last.parse().ok()?);
            Some((
                first,
                u32::try_from(i64::from(last) - i64::from(first) + 1).ok()?,
            ))
        }
    };
    Ok((
        kind,
        size.map(|size| bounds(size).ok_or_else(unknown))
            .transpose()?,
    ))
}
