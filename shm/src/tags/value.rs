//! The types of IEC 61131-3 that a tag can have, and their values.

use std::fmt;

use serde::Serialize;

use crate::text;

/// A tag's type. A 32-bit value takes two words, the low one first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Type {
    /// One bit.
    Bool,
    /// 16 bits, signed.
    Int,
    /// 16 bits, unsigned.
    Uint,
    /// 16 bits, as a pattern.
    Word,
    /// 32 bits, signed.
    Dint,
    /// 32 bits, unsigned.
    Udint,
    /// 32 bits, as a pattern.
    Dword,
    /// IEEE 754 single precision.
    Real,
}

impl Type {
    pub(super) const NAMES: [(Self, &str); 8] = [
        (Self::Bool, "BOOL"),
        (Self::Int, "INT"),
        (Self::Uint, "UINT"),
        (Self::Word, "WORD"),
        (Self::Dint, "DINT"),
        (Self::Udint, "UDINT"),
        (Self::Dword, "DWORD"),
        (Self::Real, "REAL"),
    ];

    /// Its size in bits.
    pub fn bits(self) -> u32 {
        match self {
            Self::Bool => 1,
            Self::Int | Self::Uint | Self::Word => 16,
            Self::Dint | Self::Udint | Self::Dword | Self::Real => 32,
        }
    }

    pub(super) fn decode(self, words: &[u16], bit: u8) -> Value {
        let double = || u32::from(words[0]) | u32::from(words[1]) << 16;
        match self {
            Self::Bool => Value::Bool(words[0] >> bit & 1 == 1),
            Self::Int => Value::Integer(words[0].cast_signed().into()),
            Self::Uint | Self::Word => Value::Integer(words[0].into()),
            Self::Dint => Value::Integer(double().cast_signed().into()),
            Self::Udint | Self::Dword => Value::Integer(double().into()),
            Self::Real => Value::Real(f32::from_bits(double())),
        }
    }

    /// The bits of the value that `text` spells, or why it is not one of this type.
    pub(super) fn encode(self, text: &str) -> Result<u32, String> {
        let (min, max) = match self {
            Self::Bool => {
                return match &*text.to_ascii_lowercase() {
                    "1" | "true" | "on" => Ok(1),
                    "0" | "false" | "off" => Ok(0),
                    _ => Err(format!("{text:?} is not a BOOL; use true or false")),
                };
            }
            Self::Real => {
                // A number that is too large parses as infinity, which has no digits.
                let overflows = |real: &f32| real.is_infinite() && text.contains(char::is_numeric);
                let real = text.parse().ok().filter(|real| !overflows(real));
                return real.map(f32::to_bits).ok_or_else(|| {
                    format!("{text:?} is not a REAL; use a number such as -1.5, up to 3.4e38")
                });
            }
            Self::Int => (i16::MIN.into(), i16::MAX.into()),
            Self::Uint | Self::Word => (0, u16::MAX.into()),
            Self::Dint => (i32::MIN.into(), i32::MAX.into()),
            Self::Udint | Self::Dword => (0, u32::MAX.into()),
        };
        let value = text::integer(text).filter(|value| (min..=max).contains(value));
        value.map(|value| value as u32).ok_or_else(|| {
            format!("{text:?} does not fit {self}; use a whole number from {min} to {max}")
        })
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].1)
    }
}

/// The value of a tag, or of one element.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value {
    /// Of a BOOL.
    Bool(bool),
    /// Of any integer type.
    Integer(i64),
    /// Of a REAL.
    Real(f32),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Integer(value) => value.fmt(f),
            Self::Real(value) => fmt::Debug::fmt(value, f),
        }
    }
}

/// Every value fits exactly. A BOOL is 0 or 1.
impl From<Value> for f64 {
    fn from(value: Value) -> Self {
        match value {
            Value::Bool(value) => value.into(),
            Value::Integer(value) => value as Self,
            Value::Real(value) => value.into(),
        }
    }
}
