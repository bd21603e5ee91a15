//! `top`, the metrics, the alert rules, completions and man pages, with the tools that use them.

mod manual;
mod root;
#[path = "../support/mod.rs"]
mod support;

use std::io::Write;
use std::process::{Command, Stdio};

const PROMETHEUS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs/prometheus");

/// Runs a tool that must succeed, and returns all that it printed.
fn tool(command: &mut Command, input: &str) -> String {
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    child
        .stdin
        .take()
        .unwrap()
        .write_all(input.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{command:?}: {text}");
    text
}

fn promtool(arguments: &str, input: &str) -> String {
    let mut command = Command::new("promtool");
    tool(
        command.current_dir(PROMETHEUS).args(arguments.split(' ')),
        input,
    )
}

fn alert_rules() -> String {
    std::fs::read_to_string(format!("{PROMETHEUS}/alerts.yml")).unwrap()
}

#[test]
fn every_alert_has_a_test_and_passes_it() {
    promtool("check config prometheus.yml", "");
    promtool("test rules alerts.test.yml", "");
    let tests = std::fs::read_to_string(format!("{PROMETHEUS}/alerts.test.yml")).unwrap();
    for (_, alert) in alert_rules()
        .lines()
        .filter_map(|line| line.split_once("- alert: "))
    {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert}");
    }
}
