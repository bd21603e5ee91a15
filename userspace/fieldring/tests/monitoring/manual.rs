//! Completions and man pages.

use std::process::Command;

use crate::support::{failure, fieldring, stdout};
use crate::tool;

#[test]
fn bash_completes_commands_and_options() {
    let script = stdout(&fieldring("completions bash"));
    let ask = r#"
        offer() {
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
            _fieldring fieldring "${*: -1}" "${*: -2:1}"
            echo "${COMPREPLY[*]}"
        }
        offer fieldring dec
        offer fieldring decode --sum
    "#;
    assert_eq!(
        tool(&mut Command::new("bash"), &(script + ask)),
        "decode\n--summary\n"
    );
}

#[test]
fn other_shells_get_their_own_scripts() {
    assert!(stdout(&fieldring("completions zsh")).starts_with("#compdef fieldring"));
    assert!(stdout(&fieldring("completions fish")).contains("complete -c fieldring"));
    assert!(failure(&fieldring("completions csh"), 2).contains("bash"));
}

#[test]
fn every_page_is_written_and_renders_with_its_example() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().join("man1");
    stdout(&fieldring(&format!("man --dir {}", dir.display())));
    let page = |name: &str| std::fs::read_to_string(dir.join(name)).unwrap();
    assert_eq!(page("fieldring.1"), stdout(&fieldring("man")));
    assert_eq!(
        page("fieldring-cm-read.1"),
        stdout(&fieldring("man cm read"))
    );
    let mut groff = Command::new("groff");
    groff.args(["-man", "-k", "-Tascii", "-P-cbou"]);
    let text = tool(&mut groff, &page("fieldring-decode.1"));
    let example = "fieldring decode ring.pcapng --summary";
    assert!(text.lines().any(|line| line.trim() == example), "{text}");
    assert!(failure(&fieldring("man cm nothing"), 2).contains("fieldring cm --help"));
}

#[test]
fn top_sends_scripts_to_status() {
    assert!(failure(&fieldring("top"), 2).contains("status --json"));
}
