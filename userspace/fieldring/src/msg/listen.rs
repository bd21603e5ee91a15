//! `fieldring msg listen`.

use fieldring_flnet::wire::tcd;
use fieldring_shm::control::{Answer, BROADCAST, Listen, Message, Request};

use super::services::Hex;
use crate::{Global, output};

/// Print incoming transparent messages and vendor requests
#[derive(clap::Args)]
#[command(after_help = "With --to, only those for that hosted station.

Example:
  fieldring msg listen
  fieldring msg listen --to 2 --count 1 --json")]
pub(super) struct Args {
    /// End after this many
    #[arg(long)]
    count: Option<u64>,
    /// Answer vendor requests with this data [default: "not implemented"]
    #[arg(long, value_name = "HEX")]
    answer: Option<Hex>,
}

pub(super) fn run(args: Args, station: Option<u8>, global: &Global) -> anyhow::Result<()> {
    let mut connection = global.connect()?;
    connection.call::<()>(&Request::Listen(Listen::new(station)))?;
    eprintln!("Listening...");
    for _ in 0..args.count.unwrap_or(u64::MAX) {
        let message: Message = connection.receive(None)?;
        if tcd::is_request(message.tcd) && message.to != BROADCAST {
            let (result, data) = args
                .answer
                .clone()
                .map_or((2, Vec::new()), |hex| (0, hex.0));
            // Another listener may have been quicker.
            let _ = global
                .connect()?
                .call::<()>(&Request::Answer(Answer::new(message.id, result, data)));
        }
        if global.json {
            output::json(&message)?;
            continue;
        }
        if message.lost > 0 {
            output::line(format_args!(
                "({} messages were lost here: this output was read too slowly)",
                message.lost
            ))?;
        }
        let to = if message.to == BROADCAST {
            "all".into()
        } else {
            message.to.to_string()
        };
        let (from, code, octets) = (message.from, message.tcd, message.data.len());
        output::line(format_args!(
            "{from} -> {to}  tcd {code}  {octets} octets  {}",
            hex::encode(&message.data)
        ))?;
    }
    Ok(())
}
