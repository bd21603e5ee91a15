//! `fieldring demo` and `fieldring bench`. The tests check what is reported, never how fast.

mod root;
mod saved;
#[path = "../support/mod.rs"]
mod support;

use serde_json::Value;
use support::{failure, fieldring, stdout};

fn json(arguments: &str) -> Value {
    serde_json::from_str(&stdout(&fieldring(&format!("{arguments} --json")))).unwrap()
}

#[test]
fn a_workload_that_cannot_be_is_a_usage_error() {
    let table = [
        ("bench ring --nodes 1", "2 to 254 nodes"),
        ("bench ring --nodes 8,255", "2 to 254 nodes"),
        ("bench ring --words 4+64", "can have 2 words, not 4"),
        ("bench ring --words 32", "like 2+32"),
        ("bench ring --placement random", "alternating or blocks"),
        ("bench ring --contenders tcp", "udp-spinning"),
        ("bench ring --sweep --nodes 8", "cannot be used with"),
        ("bench ring --seconds NaN", "from 0.01"),
        ("bench ring --cpus 1,1", "two different"),
        ("bench motion --slaves 238", "1 to 237 slaves"),
        ("bench motion --cycle-us 1", "15.625"),
        ("demo --nodes 1", "2..=254"),
        ("demo --nodes 8 flnet", "after the protocol"),
    ];
    for (arguments, remedy) in table {
        let message = failure(&fieldring(arguments), 2);
        assert!(message.contains(remedy), "{arguments}: {message}");
    }
}

#[test]
fn a_file_that_cannot_be_written_is_refused_before_measuring() {
    let message = failure(&fieldring("bench shm --save /nowhere/results.json"), 1);
    assert!(
        message.starts_with("error: cannot write /nowhere/results.json"),
        "{message}"
    );
}
