//! An error in a file that a user wrote.

use std::fmt;
use std::path::PathBuf;

/// An error in a file that a user wrote: where it is, and what to do about it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ConfigError {
    /// The file.
    pub file: PathBuf,
    /// The line, from 1, where there is one.
    pub line: Option<usize>,
    /// The dotted key, where there is one.
    pub key: Option<String>,
    /// The cause and the fix.
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = self.file.display().to_string();
        if let Some(line) = self.line {
            text += &format!(":{line}");
        }
        if let Some(key) = &self.key {
            text += &format!(": {key}");
        }
        // Keys and values come from the file, and must not reach a terminal as escapes.
        f.write_str(&format!("{text}: {}", self.message).replace(char::is_control, "?"))
    }
}

impl std::error::Error for ConfigError {}
