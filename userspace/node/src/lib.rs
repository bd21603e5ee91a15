//! A fieldbus node: configuration, engine and control threads.
//!
//! [`Node::start`] opens the link and the shared memory that a [`Config`] names, and runs one
//! engine thread for all protocols on that link. [`sim::Plant`] runs the same engines in
//! virtual time.

pub mod capture;
pub mod config;
mod control;
mod engine;
mod error;
mod events;
mod executor;
mod files;
pub mod flnet;
pub mod fma7;
mod keeper;
pub mod mechatrolink;
mod metrics;
mod node;
mod privilege;
mod protocol;
mod queue;
pub mod rapienet;
mod shutdown;
pub mod sim;
mod status;
mod unplugged;

pub use config::Config;
pub use error::Error;
pub use events::LoggedEvent;
pub use node::Node;
pub use privilege::drop_privileges;
pub use status::{LinkStatus, Status};

/// Nanoseconds on `CLOCK_MONOTONIC`, or in the simulator since its start.
type Nanos = u64;
