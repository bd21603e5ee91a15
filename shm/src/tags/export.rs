//! Declarations of tags for C and for IEC 61131-3.

use std::collections::HashMap;

use super::{Tag, Tags, Type};
use crate::image::{Direction, Map};
use crate::{Error, Result};

const NOTICE: &str = "Written by `fieldring cm export`. Edit the tag table instead.";

impl Tags {
    /// A C header with the place and the type of each tag, as macros named `CM_NAME_...`.
    pub fn to_c_header(&self) -> Result<String> {
        let mut names = Identifiers::default();
        let mut out = format!(
            "/* {NOTICE}\n * A 32-bit value takes two words, the low one first. */\n\
             #ifndef FIELDRING_TAGS_H\n#define FIELDRING_TAGS_H\n\n#include <stdbool.h>\n#include <stdint.h>\n"
        );
        for tag in &self.tags {
            let name = names.add(tag)?.to_uppercase();
            let c_type = match tag.kind {
                Type::Bool => "bool",
                Type::Int => "int16_t",
                Type::Uint | Type::Word => "uint16_t",
                Type::Dint => "int32_t",
                Type::Udint | Type::Dword => "uint32_t",
                Type::Real => "float",
            };
            let remark = remark(&format!("{}: {}", tag.name, tag.type_name()), tag);
            out += &format!(
                "\n/* {} */\n",
                remark.replace("*/", "* /").replace("/*", "/ *")
            );
            let mut define = |what: &str, value: &dyn std::fmt::Display| {
                out += &format!("#define CM_{name}_{what} {value}\n");
            };
            define("AREA", &tag.area);
            define("ADDRESS", &tag.address);
            if tag.kind == Type::Bool {
                define("BIT", &tag.bit);
            }
            define("WORDS", &tag.span().words);
            if tag.first_index.is_some() {
                define("COUNT", &tag.count);
            }
            define("TYPE", &c_type);
        }
        Ok(out + "\n#endif\n")
    }

    /// A `VAR_GLOBAL` block. With a `map`, a tag inside one of its windows is located there, and
    /// such an array becomes a variable for each element.
    pub fn to_iec(&self, map: Option<&Map>) -> Result<String> {
        let mut names = Identifiers::default();
        let mut out = format!("(* {NOTICE} *)\nVAR_GLOBAL\n");
        for tag in &self.tags {
            let locate = |offset| {
                let element = tag.element(offset);
                Some((format!(" AT {}", location(map?, &element)?), element))
            };
            let located: Option<Vec<_>> = (0..tag.count).map(locate).collect();
            let unmapped = if map.is_some() && located.is_none() {
                ", in no window"
            } else {
                ""
            };
            for (at, tag) in located.unwrap_or_else(|| vec![(String::new(), tag.clone())]) {
                let remark = remark(&format!("{}{unmapped}", tag.place()), &tag);
                let remark = remark.replace("*)", "* )").replace("(*", "( *");
                let name = names.add(&tag)?;
                if RESERVED
                    .split(' ')
                    .any(|word| word.eq_ignore_ascii_case(&name))
                {
                    let why = format!("{name} is a reserved word of IEC 61131-3; rename the tag");
                    return Err(Error::Invalid(why));
                }
                out += &format!("    {name}{at} : {}; (* {remark} *)\n", tag.type_name());
            }
        }
        Ok(out + "END_VAR\n")
    }
}

/// The keywords that somebody might well call a tag.
const RESERVED: &str = "action and array at bool by byte case constant date dint do dt dword else \
    exit false for from function if int mod not of on or program real repeat resource retain \
    return step string task then time to transition true type udint uint until var while with \
    word xor";

fn remark(start: &str, tag: &Tag) -> String {
    if tag.comment.is_empty() {
        start.into()
    } else {
        format!("{start}, {}", tag.comment)
    }
}

/// Where a window of the tag's own width shows it, such as `%IW3`.
fn location(map: &Map, tag: &Tag) -> Option<String> {
    // What the program writes is an output, even if an input window reads it back.
    let outputs = map
        .windows()
        .iter()
        .filter(|window| window.direction == Direction::Output);
    outputs.chain(map.windows()).find_map(|window| {
        let inside = window.area == tag.area && window.span.overlap(tag.span()) == Some(tag.span());
        let bit =
            (tag.address.checked_sub(window.span.at).filter(|_| inside)?) * 16 + u32::from(tag.bit);
        let bits = window.width.bits();
        (bits == tag.kind.bits() && bit.is_multiple_of(bits)).then(|| window.location(bit / bits))
    })
}

/// The identifiers given out, in upper case, each with its tag's name.
#[derive(Default)]
struct Identifiers(HashMap<String, String>);

impl Identifiers {
    fn add(&mut self, tag: &Tag) -> Result<String> {
        let parts = tag
            .name
            .split(|c: char| !c.is_alphanumeric())
            .filter(|part| !part.is_empty());
        let name = parts.collect::<Vec<_>>().join("_");
        if !name.is_ascii() || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
            return Err(Error::Invalid(format!(
                "{} cannot be an identifier; name the tag in ASCII, starting with a letter, and \
                 keep the present name as its comment",
                tag.name
            )));
        }
        match self.0.insert(name.to_uppercase(), tag.name.clone()) {
            None => Ok(name),
            Some(other) => Err(Error::Invalid(format!(
                "{other} and {} would both be called {name}; rename one",
                tag.name
            ))),
        }
    }
}
