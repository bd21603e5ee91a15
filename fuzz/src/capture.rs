//! `fieldring decode`. Its source is compiled in, because a program cannot be a dependency.

use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use clap::Parser;

use crate::decode;

pub(crate) const TARGET: (&str, crate::targets::Target) = ("capture", capture);

/// What the decoder takes from the program around it.
pub(crate) struct Global {
    pub(crate) json: bool,
}

#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl std::error::Error for Usage {}

impl std::fmt::Display for Usage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Parser)]
struct Line {
    #[command(flatten)]
    args: decode::Args,
}

fn capture(data: &[u8]) {
    let file = tempfile::tempfile_in("/dev/shm").unwrap();
    file.write_all_at(data, 0).unwrap();
    let path = format!("/proc/self/fd/{}", file.as_raw_fd());
    for view in ["--data", "--summary"] {
        for json in [false, true] {
            let line = Line::parse_from(["decode", &path, view]);
            let _ = decode::run(line.args, &Global { json });
        }
    }
}
