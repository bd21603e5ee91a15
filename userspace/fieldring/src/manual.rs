//! `fieldring completions` and `fieldring man`, both made from the definition of the command line.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::{Cli, Global, Usage};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Print the completion script for a shell
    #[command(after_help = "\
Example:
  fieldring completions bash > ~/.local/share/bash-completion/completions/fieldring
  fieldring completions zsh > ~/.zfunc/_fieldring
  fieldring completions fish > ~/.config/fish/completions/fieldring.fish")]
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print a man page, or write all of them
    #[command(after_help = "\
Example:
  fieldring man cm read | man -l -
  sudo fieldring man --dir /usr/local/share/man/man1")]
    Man {
        /// The command whose page to print; without one, the page of fieldring itself
        command: Vec<String>,
        /// Write a page for each command into this folder
        #[arg(long, conflicts_with = "command", value_hint = clap::ValueHint::DirPath)]
        dir: Option<PathBuf>,
    },
}

pub(crate) fn run(command: Command, _global: &Global) -> Result<()> {
    let mut cli = Cli::command().disable_help_subcommand(true);
    match command {
        Command::Completions { shell } => {
            // The generator panics if it cannot write.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut cli, "fieldring", &mut script);
            Ok(io::stdout().write_all(&script)?)
        }
        Command::Man { command, dir } => {
            cli.build();
            let Some(dir) = dir else {
                let command = command
                    .iter()
                    .try_fold(&cli, |parent, name| subcommand(parent, name))?;
                return Ok(io::stdout().write_all(page(command)?.as_bytes())?);
            };
            let write = |command: &clap::Command| {
                let name = command.get_display_name().unwrap_or(command.get_name());
                std::fs::write(dir.join(format!("{name}.1")), page(command)?)
            };
            std::fs::create_dir_all(&dir)
                .and_then(|()| with_descendants(&cli).into_iter().try_for_each(write))
                .with_context(|| format!("cannot write to {}", dir.display()))
        }
    }
}

fn subcommand<'a>(parent: &'a clap::Command, name: &str) -> Result<&'a clap::Command, Usage> {
    parent.find_subcommand(name).ok_or_else(|| {
        let parent = parent.get_bin_name().unwrap_or("fieldring");
        Usage(format!(
            "`{parent}` has no command {name:?}; see `{parent} --help`"
        ))
    })
}

fn with_descendants(command: &clap::Command) -> Vec<&clap::Command> {
    let children = command
        .get_subcommands()
        .filter(|child| !child.is_hide_set());
    [command]
        .into_iter()
        .chain(children.flat_map(with_descendants))
        .collect()
}

fn page(command: &clap::Command) -> io::Result<String> {
    let mut roff = Vec::new();
    clap_mangen::Man::new(command.clone())
        .source(concat!("fieldring ", env!("CARGO_PKG_VERSION")))
        .manual("fieldring manual")
        .render(&mut roff)?;
    // The generator has this one heading for whatever follows the options.
    Ok(String::from_utf8_lossy(&roff).replace(".SH EXTRA", ".SH EXAMPLES"))
}
