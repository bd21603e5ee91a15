//! Two whole nodes in the simulator: engines, shared memory and control side.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use fieldring_flnet::wire::tcd;
use fieldring_link::sim::Network as Switch;
use fieldring_link::{DEFAULT_NETWORK, Frame};
use fieldring_node::Config;
use fieldring_node::sim::{Host, Plant};
use serde_json::Value;

use super::input::Input;
use super::script::{Dialect, Network, Tap};

pub(super) struct Nodes {
    pub(super) plant: Plant,
    tap: Rc<RefCell<Tap>>,
    /// `None` for FL-net.
    ether_type: Option<u16>,
}

fn add(plant: &mut Plant, tables: &str) {
    let text = format!("name = 'n'\ninterface = 'sim'\n{tables}");
    let config = Config::parse("n.toml".as_ref(), &text).unwrap();
    plant.add(config).unwrap();
}

/// A status has every counter and time, and so does all the sums that could overflow.
fn report(host: &Host) {
    serde_json::to_string(&host.status().unwrap()).unwrap();
}

impl Nodes {
    pub(super) fn new(tables: [&str; 2], dialect: Dialect, ether_type: Option<u16>) -> Self {
        let (mut plant, tap) = (Plant::new(1), Tap::new(dialect));
        tables.iter().for_each(|tables| add(&mut plant, tables));
        let filter = Rc::clone(&tap);
        plant.drop_when(move |sender, _, frame| match frame {
            Frame::Udp { payload, .. } | Frame::Ethernet { payload, .. } => {
                sender != Switch::OUTSIDE && !filter.borrow_mut().passes(payload)
            }
            _ => false,
        });
        Self {
            plant,
            tap,
            ether_type,
        }
    }

    pub(super) fn host(&self, number: usize) -> &Host {
        self.plant.host(number).unwrap()
    }

    /// The result of a request on the control socket, or null if it is refused.
    pub(super) fn request(&mut self, host: usize, request: &Value) -> Value {
        // A real engine takes requests only between turns.
        let mut events = 0..100;
        self.plant.run_until(Duration::from_secs(1), |plant| {
            !plant.host(host).is_some_and(Host::is_sending) || events.next().is_none()
        });
        if self.host(host).is_sending() {
            return Value::Null;
        }
        self.host(host).request(request).unwrap_or_default()
    }

    pub(super) fn finish(self) {
        (0..2).for_each(|host| report(self.host(host)));
    }
}

impl Network for Nodes {
    fn tap(&self) -> Rc<RefCell<Tap>> {
        Rc::clone(&self.tap)
    }

    fn run(&mut self, time: Duration, stop: &mut dyn FnMut() -> bool) {
        self.plant.run_until(time, |_| stop());
    }

    fn inject(&mut self, payload: &[u8]) {
        let code = payload.get(40..).and_then(<[u8]>::first_chunk);
        self.plant.inject(match self.ether_type {
            Some(ether_type) => Frame::Ethernet {
                ether_type,
                payload,
            },
            None => Frame::Udp {
                source: DEFAULT_NETWORK,
                port: tcd::port_of(code.map_or(0, |code| u16::from_be_bytes(*code))),
                payload,
            },
        });
    }

    fn upset(&mut self, input: &mut Input<'_>) {
        let host = input.below(2);
        match input.below(8) {
            0 => self.plant.restart(host).unwrap(),
            1 => report(self.host(host)),
            _ => self.plant.stall(host, input.time()),
        }
    }
}

/// Lines of JSON for a node that runs every protocol.
pub(super) fn control_requests(data: &[u8]) {
    let lines = data.split(|&byte| byte == b'\n');
    let requests: Vec<Value> = lines
        .filter_map(|line| serde_json::from_slice(line).ok())
        .collect();
    if requests.is_empty() {
        return;
    }
    let mut plant = Plant::new(1);
    add(
        &mut plant,
        "[[flnet.station]]\nnode = '1-2'\narea1 = { words = 2 }\narea2 = { words = 8 }\n[fma7]\n\
         [mechatrolink]\nrole = 'master'\ncycle_us = 1000\n\
         slave = [{ address = 3, profile = 'servo' }, { address = 4, profile = 'io' }]\n\
         [rapienet]\naddress = '1-2'\nallow_remote_writes = true\n\
         object = [{ id = 16, type = 'u16', count = 4, writable = true }]\n\
         publish = [{ block = 1, bytes = 8 }]",
    );
    for request in requests.iter().take(32) {
        let _ = plant.host(0).unwrap().request(request);
        plant.run_for(Duration::from_millis(1));
    }
    report(plant.host(0).unwrap());
}
