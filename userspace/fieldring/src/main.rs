//! The `fieldring` command.

fn main() {}
