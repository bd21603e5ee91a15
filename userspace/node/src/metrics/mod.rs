//! Prometheus metrics: what `status` reports, worked out anew for each scrape.

mod families;
mod http;
mod text;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use fieldring_shm::control::{Refusal, Request};
use serde_json::json;

use crate::Error;
use crate::control::Running;
use crate::shutdown::Threads;

pub(crate) fn start(
    address: SocketAddr,
    node: Arc<Running>,
    threads: &mut Threads,
) -> Result<(), Error> {
    let listener = TcpListener::bind(address).map_err(|cause| {
        Error::Other(format!(
            "cannot serve metrics on {address}: {cause}; set `metrics` to an address of this \
             machine and a port that nothing else uses"
        ))
    })?;
    let page = move || scrape(&node).map_err(|refusal| refusal.message);
    http::listen(listener, page, threads)
}

fn scrape(node: &Running) -> Result<String, Refusal> {
    let ask = |op: &str| {
        let (op, body) = (op.into(), json!({}));
        node.control
            .answer(&node.engine, &Request::Other { op, body })
    };
    let mut report = ask("status")?;
    report["histograms"] = ask("histograms")?;
    Ok(text::render(families::ALL, &report))
}
