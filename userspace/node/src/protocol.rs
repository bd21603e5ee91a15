//! How a protocol plugs into a node: a [`Protocol`] in the config makes a [`Machine`] for the
//! engine thread and a [`Service`] for the control threads.
//!
//! FL-net has a service like the others. Its machine is part of the engine itself, because it
//! runs on UDP and on every frame.

use std::any::Any;
use std::path::Path;
use std::sync::Arc;

use fieldring_shm::control::{Peer, Refusal, RefusalKind, Request};
use fieldring_shm::host::{Memory, Section};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::events::EventLog;
use crate::executor::Executor;
use crate::shutdown::Shutdown;
use crate::{Error, Nanos, flnet};

/// A protocol's checked table of the config.
pub(crate) trait Protocol: Send + Sync {
    /// The name of its table, and of its part of `status`.
    fn key(&self) -> &'static str;

    /// The EtherType of its frames, if it has frames of its own.
    fn ether_type(&self) -> Option<u16>;

    /// Its section of the shared memory, if it has one.
    fn section(&self) -> Option<Section>;

    /// What `check` prints: lines of text, and JSON.
    fn describe(&self) -> (String, Value);

    /// Makes its two halves.
    fn build(&self, context: Context<'_>) -> Result<Halves, Error>;
}

/// A protocol's machine, if it has an EtherType, and its service.
pub(crate) type Halves = (Option<Box<dyn Machine>>, Arc<dyn Service>);

/// What a protocol is built with.
pub(crate) struct Context<'a> {
    pub(crate) now: Nanos,
    pub(crate) seed: u64,
    /// The name of the instance.
    pub(crate) name: &'a str,
    /// The interface's address; zeros in the simulator.
    pub(crate) mac: fieldring_link::Mac,
    /// In bit/s, if the link knows it.
    pub(crate) link_speed: Option<u64>,
    pub(crate) state_dir: Option<&'a Path>,
    pub(crate) events: &'a Arc<EventLog>,
    /// The memory of its [`Protocol::section`].
    pub(crate) memory: Option<Memory>,
    /// For a protocol that travels in FL-net's messages.
    pub(crate) flnet: Option<&'a mut flnet::Machine>,
}

/// A protocol's half on the engine thread. No method allocates, locks, logs or waits.
pub(crate) trait Machine: Any + Send {
    /// Takes what follows the Ethernet header of a frame with its EtherType.
    fn handle_frame(&mut self, now: Nanos, payload: &[u8]);

    /// Acts on its timers, and writes the next frame's payload into `out`. Once the deadline
    /// has passed, the engine calls it until it returns `None`.
    fn poll_transmit(&mut self, now: Nanos, out: &mut [u8]) -> Option<usize>;

    /// When it next has something to do. The engine asks on every step.
    fn poll_deadline(&self) -> Option<Nanos>;

    /// Called every few milliseconds, for work such as watching claims.
    fn housekeeping(&mut self, _now: Nanos) {}
}

/// A protocol's half on the control threads.
pub(crate) trait Service: Any + Send + Sync {
    /// As [`Protocol::key`].
    fn key(&self) -> &'static str;

    /// Empties the queues from its machine. Called every 20 ms, and once more at the end.
    fn pump(&self, engine: &dyn Executor);

    /// Its part of `status`.
    fn status(&self, engine: &dyn Executor) -> Result<Value, Refusal>;

    /// Its part of `histograms`: all that it has timed since the start, each as [`recorded`].
    fn histograms(&self, _engine: &dyn Executor) -> Option<Value> {
        None
    }

    /// Answers a request that needs no waiting, and so works in the simulator too. `None` if
    /// the request is not one of its own.
    fn answer(&self, _engine: &dyn Executor, _request: &Request) -> Option<Result<Value, Refusal>> {
        None
    }

    /// Serves a request that waits or takes the connection, and sends the replies itself.
    /// `None` if the request is not one of its own.
    fn converse(
        &self,
        _client: &mut Client<'_>,
        _request: &Request,
    ) -> Option<Result<After, Refusal>> {
        None
    }
}

/// A connection to the control socket, on its own thread.
pub(crate) struct Client<'a> {
    pub(crate) peer: Peer,
    pub(crate) engine: &'a dyn Executor,
    pub(crate) shutdown: &'a Shutdown,
}

impl Client<'_> {
    /// Sends a result. A client that does not take it is finished with.
    pub(crate) fn reply(&self, result: &impl serde::Serialize) -> After {
        if self.peer.reply(result).is_ok() {
            After::KeepOpen
        } else {
            After::Close
        }
    }

    /// Sleeps for `time`; false if the client has gone or the node is ending.
    pub(crate) fn pause(&self, time: std::time::Duration) -> bool {
        self.shutdown.sleep(time) && !self.peer.is_closed()
    }
}

/// What becomes of a connection after a request.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum After {
    KeepOpen,
    Close,
}

/// Pairs of a time in nanoseconds and a count. The difference of two gives what came between.
pub(crate) fn recorded(histogram: &hdrhistogram::Histogram<u64>) -> Vec<(u64, u64)> {
    histogram
        .iter_recorded()
        .map(|step| (step.value_iterated_to(), step.count_at_value()))
        .collect()
}

/// Reads the arguments of a [`Request::Other`].
pub(crate) fn arguments<T: DeserializeOwned>(body: &Value) -> Result<T, Refusal> {
    T::deserialize(body).map_err(|error| invalid(format!("bad {}: {error}", body["op"])))
}

pub(crate) fn invalid(message: impl ToString) -> Refusal {
    Refusal::new(RefusalKind::Invalid, message.to_string())
}

pub(crate) fn failed(message: impl ToString) -> Refusal {
    Refusal::new(RefusalKind::Failed, message.to_string())
}
