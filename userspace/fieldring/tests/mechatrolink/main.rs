//! Type 24 in the program: its config, a simulated plant, and real nodes across a veth pair.

#[path = "../support/mod.rs"]
mod support;

mod config;
mod plant;
mod root;
mod wireshark;
