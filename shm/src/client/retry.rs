//! Spaces out attempts to reach a node, so that a fast loop does not become a storm of them.

use std::time::Duration;

use crate::{Error, Result, wait};

#[derive(Clone, Debug, Default)]
pub(crate) struct Retry {
    /// The last failure, and until when it stands in for a new attempt.
    failure: Option<(Error, u64)>,
}

impl Retry {
    pub(crate) const INTERVAL: Duration = Duration::from_millis(50);

    /// Runs `attempt`, unless the last one failed a moment ago: then that failure is repeated.
    pub(crate) fn run<T>(&mut self, attempt: impl FnOnce() -> Result<T>) -> Result<T> {
        match &self.failure {
            Some((error, until)) if wait::coarse_ns() < *until => Err(error.clone()),
            _ => attempt().map_err(|error| self.fail(error)),
        }
    }

    /// Counts `error` as a failed attempt.
    pub(crate) fn fail(&mut self, error: Error) -> Error {
        let until = wait::coarse_ns() + wait::nanoseconds(Self::INTERVAL);
        self.failure = Some((error.clone(), until));
        error
    }
}
