//! Tests that need neither root nor a network.

mod framing;
mod sim;
