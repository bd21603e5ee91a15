//! Prometheus metrics.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::Error;
use crate::control::Running;
use crate::shutdown::Threads;

pub(crate) fn start(
    _address: SocketAddr,
    _node: Arc<Running>,
    _threads: &mut Threads,
) -> Result<(), Error> {
    Err(Error::Other(
        "this build has no metrics; remove `metrics` from the config".into(),
    ))
}
