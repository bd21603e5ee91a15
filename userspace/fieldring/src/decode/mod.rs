//! `fieldring decode`: a capture, frame by frame or as the ring that it shows.

mod capture;
mod describe;
mod description;
mod flnet;
mod fma7;
mod layers;
mod mechatrolink;
mod rapienet;
mod ring;
mod summary;

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::Serialize;

use capture::{Capture, Packet};
use description::Description;
use layers::{Layers, Payload, Place};
use ring::Moment;
use summary::Summary;

/// Decode a pcap or pcapng capture
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  fieldring decode ring.pcapng
  fieldring decode ring.pcapng --summary
  fieldring decode ring.pcapng --node 3 --data --json
  tcpdump -i eth1 -U -w - | fieldring decode -")]
pub(crate) struct Args {
    /// The capture, or - for standard input
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Reconstruct the ring: members, memory map, cycle times, slowest holders, lost tokens, overlaps
    #[arg(long, conflicts_with_all = ["node", "data"])]
    summary: bool,
    /// Show only frames from or addressed to these nodes
    #[arg(long, value_delimiter = ',')]
    node: Vec<u16>,
    /// Show the words of cyclic data too
    #[arg(long)]
    data: bool,
}

/// One frame as `--json` prints it.
#[derive(Serialize)]
struct Line<'a> {
    #[serde(flatten)]
    moment: Moment,
    time_ns: Option<u64>,
    #[serde(flatten)]
    place: Place,
    length: usize,
    #[serde(flatten)]
    description: &'a Description,
}

pub(crate) fn run(args: Args, global: &crate::Global) -> Result<()> {
    let (name, input) = open(&args.file)?;
    let mut capture = Capture::open(input).map_err(|error| anyhow!("{name} {error:#}"))?;
    let mut out = BufWriter::new(io::stdout().lock());
    let mut summary = args.summary.then(Summary::default);
    let mut scratch = Vec::new();
    let (mut frames, mut first_ns) = (0, None);
    let (mut of_unknown_links, mut unknown_link) = (0, None);
    let ending = loop {
        // Keep up with a live capture, without a system call for each line of a file.
        if capture.is_drained() {
            out.flush()?;
        }
        let packet = match capture.next_packet() {
            Ok(Some(packet)) => packet,
            ending => break ending.map(drop),
        };
        frames += 1;
        first_ns = first_ns.or(packet.time_ns);
        let times = packet.time_ns.zip(first_ns);
        let moment = Moment {
            frame: frames,
            elapsed_ns: times.and_then(|(now, first)| now.checked_signed_diff(first)),
        };
        let layers = Layers::read(&packet, &mut scratch);
        if let Payload::UnknownLink(link_type) = layers.payload {
            (of_unknown_links, unknown_link) = (of_unknown_links + 1, Some(link_type));
        }
        match &mut summary {
            Some(summary) => summary.add(moment, &layers),
            None => write_frame(&mut out, moment, &packet, &layers, &args, global.json)?,
        }
    };
    match summary {
        Some(summary) if global.json => writeln!(out, "{}", summary.to_json(ending.is_ok()))?,
        Some(summary) => write!(out, "{summary}")?,
        None => {}
    }
    out.flush()?;
    ending.map_err(|error| match frames {
        0 => anyhow!("{name} {error:#} (before its first frame)"),
        _ => anyhow!("{name} {error:#} (decoded up to frame {frames})"),
    })?;
    match unknown_link {
        Some(link_type) if of_unknown_links == frames => Err(anyhow!(
            "{name} has link type {link_type}: capture on an Ethernet interface, or on `any`"
        )),
        _ => Ok(()),
    }
}

fn open(path: &Path) -> Result<(String, Box<dyn Read>)> {
    if path != Path::new("-") {
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        return Ok((name, Box::new(file)));
    }
    if io::stdin().is_terminal() {
        let advice = "standard input is a terminal: name a file, or pipe a capture in";
        return Err(crate::Usage(advice.into()).into());
    }
    Ok(("standard input".into(), Box::new(io::stdin().lock())))
}

fn write_frame(
    out: &mut impl Write,
    moment: Moment,
    packet: &Packet<'_>,
    layers: &Layers<'_>,
    args: &Args,
    json: bool,
) -> io::Result<()> {
    let captured = Some(packet.data.len()).filter(|&captured| captured < packet.len);
    let description = describe::describe(&layers.payload, captured.is_none(), args);
    let description = &description.with("captured", captured);
    if !args.node.is_empty() && !description.involves(&args.node) {
        return Ok(());
    }
    let place = layers.place;
    if json {
        let line = Line {
            moment,
            time_ns: packet.time_ns,
            place,
            length: packet.len,
            description,
        };
        serde_json::to_writer(&mut *out, &line)?;
        return writeln!(out);
    }
    write!(out, "{:>7} {:>13} ", moment.frame, seconds(moment))?;
    if place.interface != 0 {
        write!(out, "if{} ", place.interface)?;
    }
    if let Some(vlan) = place.vlan {
        write!(out, "vlan{vlan} ")?;
    }
    writeln!(out, "{description}")
}

/// The time since the first frame, to the nanosecond.
fn seconds(moment: Moment) -> String {
    let Some(elapsed) = moment.elapsed_ns else {
        return "-".into();
    };
    let (sign, ns) = (if elapsed < 0 { "-" } else { "" }, elapsed.unsigned_abs());
    format!("{sign}{}.{:09}", ns / 1_000_000_000, ns % 1_000_000_000)
}
