//! `fieldring doctor`, on interfaces in namespaces.

mod root;
#[path = "../support/mod.rs"]
mod support;

use support::{failure, fieldring};

#[test]
fn an_interface_or_a_cpu_that_is_not_there_is_a_mistake_of_usage() {
    assert!(failure(&fieldring("doctor nothing0"), 2).contains("name one of: lo"));
    assert!(failure(&fieldring("doctor --cpu 9999"), 2).contains("no CPU 9999"));
}
