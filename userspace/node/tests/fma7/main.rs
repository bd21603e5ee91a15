//! FMA7 between engines in the simulator, and its config. Station 1 manages stations 2 and 3.

mod config;
mod connections;
mod services;

use std::time::Duration;

use fieldring_fma7::*;
use fieldring_node::{Config, sim::Plant};
use fieldring_shm::control::Refusal;
use serde_json::{Value, json};

const MANAGER: usize = 0;
const MANAGED: usize = 1;
const WRITABLE: &str = "allow_remote_writes = true";

struct Ring(Plant);

impl Ring {
    /// `table` is the managed host's `[fma7]`, if it has one.
    fn new<'a>(table: impl Into<Option<&'a str>>) -> Self {
        let mut ring = Self(Plant::new(7));
        for (nodes, table) in [("1", Some("")), ("2-3", table.into())] {
            let table = table
                .map(|keys| format!("[fma7]\n{keys}"))
                .unwrap_or_default();
            let text = format!(
                "name = 'n'\ninterface = 'sim'\n[[flnet.station]]\nnode = '{nodes}'\nmodel = 'M{nodes}'\nframe_interval_us = 200\n{table}"
            );
            ring.0
                .add(Config::parse("n.toml".as_ref(), &text).unwrap())
                .unwrap();
        }
        ring.await_members(3);
        ring.0.run_for(Duration::from_millis(20));
        ring
    }

    #[track_caller]
    fn await_members(&mut self, count: usize) {
        let agree = |plant: &Plant| {
            [MANAGER, MANAGED]
                .iter()
                .all(|&host| plant.members(host).len() == count)
        };
        assert!(self.0.run_until(Duration::from_secs(20), agree));
    }

    fn op(&self, host: usize, request: Value) -> Result<Value, Refusal> {
        self.0.host(host).unwrap().request(&request)
    }

    fn outcome(&mut self, connection: &Value) -> Result<Response, String> {
        for _ in 0..11_000 {
            self.0.run_for(Duration::from_millis(1));
            let outcome = self.op(
                MANAGER,
                json!({"op": "fma7_outcome", "connection": connection}),
            );
            if let Some(response) =
                serde_json::from_value(outcome.map_err(|refusal| refusal.message)?).unwrap()
            {
                return Ok(response);
            }
        }
        panic!("the request never ended")
    }

    fn initiate(&mut self, to: u8, services: Services) -> Result<Value, String> {
        let called = self.op(
            MANAGER,
            json!({"op": "fma7_initiate", "to": to, "context": Context::client(services)}),
        );
        let connection = called.map_err(|refusal| refusal.message)?["connection"].take();
        self.outcome(&connection).map(|_| connection)
    }

    fn remote(&mut self, connection: &Value, request: Request) -> Result<Response, String> {
        let sent = self.op(
            MANAGER,
            json!({"op": "fma7_request", "connection": connection, "request": request}),
        );
        sent.map_err(|refusal| refusal.message)?;
        self.outcome(connection)
    }

    fn local(&self, node: u8, request: Request) -> Result<Response, String> {
        let result = self.op(
            usize::from(node > 1),
            json!({"op": "fma7_local", "node": node, "requests": [request]}),
        );
        result
            .map(|response| serde_json::from_value(response).unwrap())
            .map_err(|refusal| refusal.message)
    }

    fn status(&self, host: usize) -> Value {
        self.0.host(host).unwrap().status().unwrap().protocols["fma7"].take()
    }
}

fn octets(octets: &[u8]) -> Result<Response, String> {
    Ok(Response::Octets(octets.try_into().unwrap()))
}

fn set(variable: Variable, value: &[u8]) -> Request {
    Request::SetValue(variable, value.try_into().unwrap())
}

#[track_caller]
fn assert_fails<T: std::fmt::Debug>(result: Result<T, String>, cause: &str) {
    let message = result.unwrap_err();
    assert!(message.contains(cause), "{message}");
}
