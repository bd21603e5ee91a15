//! Replays `fuzz/inputs`: the seeds of each fuzz target, and every input that once made it fail.

#[path = "../support/mod.rs"]
mod support;
#[path = "../../../../fuzz/src/targets/mod.rs"]
mod targets;

use std::path::PathBuf;

fn inputs(target: &str) -> Vec<PathBuf> {
    let folder = format!("{}/../../fuzz/inputs/{target}", env!("CARGO_MANIFEST_DIR"));
    let files: Vec<_> = std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!files.is_empty(), "{target} has no input");
    files
}

#[test]
fn no_kept_input_makes_its_target_fail() {
    let mut failed = Vec::new();
    for (name, target) in targets::ALL {
        for file in inputs(name) {
            let data = std::fs::read(&file).unwrap();
            if std::panic::catch_unwind(|| target(&data)).is_err() {
                failed.push(file);
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}

#[test]
fn no_kept_capture_makes_decode_panic() {
    for file in inputs("capture") {
        for view in ["--data", "--data --json", "--summary", "--summary --json"] {
            let mut decode = std::process::Command::new(support::PROGRAM);
            let output = decode
                .arg("decode")
                .arg(&file)
                .args(view.split(' '))
                .output()
                .unwrap();
            assert!(
                matches!(output.status.code(), Some(0 | 1)),
                "{file:?} {view}: {output:?}"
            );
        }
    }
}
