//! Two AF_XDP nodes under messages, clients that come and go, and a flood of damaged frames.
//!
//! It runs for `FIELDRING_SOAK_SECONDS`, or else for a few seconds. `scripts/soak` sets that.

mod clients;
mod flood;
mod root;
#[path = "../support/mod.rs"]
mod support;
