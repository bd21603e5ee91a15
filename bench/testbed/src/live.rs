//! Watching real nodes through their shared memory and control sockets.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use fieldring_flnet::{NodeId, NodeSet};
use fieldring_node::Status;
use fieldring_shm::control::Connection;
use fieldring_shm::{Area, Client};
use serde_json::{Value, json};

use crate::{Bed, BedHost};

pub(crate) const TICK: Duration = Duration::from_millis(2);

pub(crate) fn now() -> Duration {
    Duration::from_nanos(fieldring_shm::monotonic_ns())
}

/// A running node, known by its name.
pub(crate) struct Watched {
    name: String,
    client: Option<Client>,
}

impl Watched {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            client: None,
        }
    }

    fn client(&mut self) -> fieldring_shm::Result<&mut Client> {
        let client = self
            .client
            .take()
            .map_or_else(|| Client::attach(self.name.as_str()), Ok)?;
        Ok(self.client.insert(client))
    }

    pub(crate) fn request(&self, request: &Value) -> Result<Value> {
        Ok(Connection::open(&self.name)?.call(request)?)
    }

    pub(crate) fn ring(&mut self) -> Option<(NodeSet, u64)> {
        let client = self.client().ok()?;
        let mut members = NodeSet::default();
        for node in (1..=254).filter_map(NodeId::new) {
            if client.sender(node.get()).ok()?.state.in_ring {
                members.insert(node);
            }
        }
        Some((members, client.cycles().ok()?))
    }

    pub(crate) fn read(&mut self, area: Area, address: u32, words: &mut [u16]) -> Result<bool> {
        Ok(self.client()?.read(area, address, words)?.valid)
    }
}

/// One running node outside any test bed. Only the faults that a node can do to itself work.
pub struct SingleNode {
    node: Watched,
    stations: NodeSet,
}

impl SingleNode {
    /// Reaches the node of that name.
    pub fn open(name: &str) -> Result<Self> {
        let node = Watched::new(name);
        let status: Status = serde_json::from_value(node.request(&json!({"op": "status"}))?)
            .context("cannot read its status")?;
        let stations = status
            .flnet
            .iter()
            .flat_map(|flnet| &flnet.stations)
            .map(|station| station.status.node)
            .collect();
        Ok(Self { node, stations })
    }

    fn needs_testbed(&self) -> Result<()> {
        bail!(
            "{} is not a host of a test bed, so it cannot be cut, killed or restarted; see `fieldring testbed up`",
            self.node.name
        )
    }
}

impl Bed for SingleNode {
    fn hosts(&self) -> Vec<BedHost> {
        vec![BedHost {
            name: self.node.name.clone(),
            alias: None,
            nodes: self.stations,
            is_running: true,
            is_cut: false,
        }]
    }

    fn now(&self) -> Duration {
        now()
    }

    fn tick(&mut self) {
        std::thread::sleep(TICK);
    }

    fn request(&mut self, _host: usize, request: &Value) -> Result<Value> {
        self.node.request(request)
    }

    fn ring(&mut self, _host: usize) -> Option<(NodeSet, u64)> {
        self.node.ring()
    }

    fn read(&mut self, _host: usize, area: Area, address: u32, words: &mut [u16]) -> Result<bool> {
        self.node.read(area, address, words)
    }

    fn set_cut(&mut self, _host: usize, is_cut: bool) -> Result<()> {
        if is_cut { self.needs_testbed() } else { Ok(()) }
    }

    fn kill(&mut self, _host: usize) -> Result<()> {
        self.needs_testbed()
    }

    fn restart(&mut self, _host: usize) -> Result<()> {
        self.needs_testbed()
    }
}
