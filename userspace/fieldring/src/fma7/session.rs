//! The way to a station's services: local ones, or remote ones over a connection.

use std::time::Duration;

use anyhow::{Context as _, Result};
use fieldring_flnet::NodeId;
use fieldring_fma7::{Context, Request, Response, Service, Services};
use fieldring_shm::control::{Connection, RefusalKind};
use serde_json::{Value, json};

use crate::Global;

#[derive(clap::Args)]
pub(super) struct Target {
    /// The station to manage [default: the lowest hosted one]
    #[arg(long, value_name = "NODE")]
    to: Option<NodeId>,
    /// The hosted station that calls; with it, a hosted station too is asked across the ring
    #[arg(long, value_name = "NODE", requires = "to")]
    from: Option<NodeId>,
    /// Use the connection that `initiate` opened, in place of one of its own
    #[arg(long, value_name = "NUMBER", conflicts_with_all = ["to", "from"])]
    connection: Option<u16>,
}

enum Way {
    Local(Option<NodeId>),
    /// A connection that the user opened, and will end.
    Borrowed(u16),
    Own(u16),
}

pub(super) struct Session {
    node: Connection,
    way: Way,
}

fn outcome(node: &mut Connection, connection: u16, request: &Value) -> Result<Response> {
    loop {
        match node
            .call(&json!({"op": "fma7_outcome", "connection": connection, "request": request}))?
        {
            Some(response) => return Ok(response),
            None => std::thread::sleep(Duration::from_millis(1)),
        }
    }
}

pub(super) fn initiate(
    node: &mut Connection,
    from: Option<NodeId>,
    to: NodeId,
    context: Context,
) -> Result<u16> {
    #[derive(serde::Deserialize)]
    struct Called {
        connection: u16,
    }
    let Called { connection } =
        node.call(&json!({"op": "fma7_initiate", "from": from, "to": to, "context": context}))?;
    outcome(node, connection, &Value::Null).with_context(|| format!("node {to}"))?;
    Ok(connection)
}

pub(super) fn abort(node: &mut Connection, connection: u16) -> Result<()> {
    Ok(node.call(&json!({"op": "fma7_abort", "connection": connection}))?)
}

fn local(
    node: &mut Connection,
    station: Option<NodeId>,
    requests: &[Request],
) -> fieldring_shm::Result<Response> {
    node.call(&json!({"op": "fma7_local", "node": station, "requests": requests}))
}

impl Target {
    /// A session for `service`.
    pub(super) fn open(&self, global: &Global, service: Service) -> Result<Session> {
        let mut node = global.connect()?;
        let mut is_elsewhere = |to| {
            let probe = local(&mut node, Some(to), &[]);
            matches!(probe, Err(fieldring_shm::Error::Refused(refusal)) if refusal.kind == RefusalKind::NotHosted)
        };
        let way = match (self.connection, self.to) {
            (Some(connection), _) => Way::Borrowed(connection),
            (_, Some(to)) if self.from.is_some() || is_elsewhere(to) => Way::Own(initiate(
                &mut node,
                self.from,
                to,
                Context::client(Services::of(service)),
            )?),
            (_, station) => Way::Local(station),
        };
        Ok(Session { node, way })
    }

    pub(super) fn ask(&self, global: &Global, request: Request) -> Result<Response> {
        self.open(global, request.service())?.ask(&[request])
    }
}

impl Session {
    pub(super) fn is_local(&self) -> bool {
        matches!(self.way, Way::Local(_))
    }

    /// Makes the requests in turn up to the first error, and returns the last result.
    pub(super) fn ask(&mut self, requests: &[Request]) -> Result<Response> {
        match self.way {
            Way::Local(station) => Ok(local(&mut self.node, station, requests)?),
            Way::Borrowed(connection) | Way::Own(connection) => requests.iter().try_fold(Response::Done, |_, request| {
                let sent: Value = self.node.call(&json!({"op": "fma7_request", "connection": connection, "request": request}))?;
                outcome(&mut self.node, connection, &sent["request"])
            }),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Way::Own(connection) = self.way {
            // Failing that, it ends when it has lain idle.
            let _ = abort(&mut self.node, connection);
        }
    }
}
