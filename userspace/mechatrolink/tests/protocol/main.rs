//! The PDUs against literal octets, and the machines in virtual time.

mod allocation;
mod commands;
mod connection;
mod errors;
mod messages;
mod net;
mod octets;
mod servo;
mod stopping;
