//! `fieldring demo`: each protocol at work, in network namespaces that go when it ends.

mod flnet;
mod mechatrolink;

use anyhow::Result;

use crate::{Global, Usage, bench, output};

/// Run a 254-node ring on AF_XDP in network namespaces, and time it; needs root
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  sudo fieldring demo
  sudo fieldring demo --nodes 32 --hold")]
pub(crate) struct Args {
    #[command(subcommand)]
    protocol: Option<Protocol>,
    #[command(flatten)]
    flnet: flnet::Args,
}

#[derive(clap::Subcommand)]
enum Protocol {
    /// An FL-net ring on two hosts; the default
    #[command(after_help = "Example:\n  sudo fieldring demo flnet --nodes 32")]
    Flnet(flnet::Args),
    /// A Type 24 master that moves 62 simulated servos
    #[command(after_help = "Example:\n  sudo fieldring demo mechatrolink --hold")]
    Mechatrolink(mechatrolink::Args),
}

const UNPRIVILEGED: &str =
    "  fieldring run CONFIG    with link = \"udp\" and interface = \"lo\": a real ring on loopback
  fieldring sim           rings in virtual time
  fieldring bench shm     the cost of shared memory";

/// Tells the story, unless standard output is for JSON.
fn say(global: &Global, text: impl std::fmt::Display) -> Result<()> {
    if !global.json {
        output::line(text)?;
    }
    Ok(())
}

pub(crate) fn run(args: Args, global: &Global) -> Result<()> {
    if args.protocol.is_some() && args.flnet != flnet::Args::default() {
        return Err(Usage("put the options after the protocol's name".into()).into());
    }
    bench::require_root("demo", UNPRIVILEGED)?;
    let session = bench::session(None)?;
    match args.protocol.unwrap_or(Protocol::Flnet(args.flnet)) {
        Protocol::Flnet(args) => flnet::run(&args, global, &session),
        Protocol::Mechatrolink(args) => mechatrolink::run(&args, global, &session),
    }
}
