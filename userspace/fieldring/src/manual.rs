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

#[cfg(test)]
mod tests {
    use super::*;

    /// The words of each `fieldring` command in a line of shell.
    fn invocations(line: &str) -> Vec<Vec<String>> {
        let words = shlex::split(line).unwrap_or_default();
        let is_operator = |word: &String| ["|", ">", "<", "&", "&&", ";"].contains(&word.as_str());
        let from_program = |words: &[String]| {
            let start = words.iter().position(|word| word == "fieldring")?;
            Some(words[start..].to_vec())
        };
        words.split(is_operator).filter_map(from_program).collect()
    }

    /// The full name of the command that these words run.
    fn parsed(words: &[String]) -> Result<String, clap::Error> {
        let matches = Cli::command().try_get_matches_from(words)?;
        let chain = std::iter::successors(matches.subcommand(), |(_, inner)| inner.subcommand());
        Ok(chain.fold("fieldring".into(), |name, (part, _)| name + " " + part))
    }

    #[test]
    fn every_command_has_an_example_of_itself_and_every_example_parses() {
        let mut cli = Cli::command().disable_help_subcommand(true);
        cli.build();
        let mut faults = Vec::new();
        for command in with_descendants(&cli) {
            let name = command.get_bin_name().unwrap_or("fieldring");
            let help = command.get_after_long_help().or(command.get_after_help());
            let help = help
                .map(ToString::to_string)
                .unwrap_or_default()
                .replace("\\\n", "");
            let lines = help.lines().skip_while(|line| !line.starts_with("Example"));
            let mut has_own = false;
            for words in lines
                .filter(|line| line.starts_with(' '))
                .flat_map(invocations)
            {
                match parsed(&words) {
                    Ok(runs) => has_own |= format!("{runs} ").starts_with(&format!("{name} ")),
                    Err(error) => faults.push(format!("`{}`: {error}", words.join(" "))),
                }
            }
            if !has_own || command.get_about().is_none() {
                faults.push(format!("`{name} --help` lacks a description or an example"));
            }
        }
        assert!(faults.is_empty(), "{}", faults.join("\n"));
    }
}
