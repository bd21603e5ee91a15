//! The same for Type 24.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fieldring_link::netns::Pair;
use fieldring_node::{Config, Node};
use fieldring_shm::control::Connection;
use fieldring_shm::mechatrolink::{Client, Servo};
use serde_json::{Value, json};

use crate::{ON_ENGINES, wait_for};

/// No other engine may run meanwhile, since all share one count.
pub(crate) fn neither_role_allocates() {
    let pair = Pair::new("heap").unwrap();
    let name = |role: &str| format!("heap-{}-{role}", std::process::id());
    let nodes = [(&pair.a, "master"), (&pair.b, "slaves")].map(|(namespace, role)| {
        let text = format!(
            "name = '{}'\ninterface = 'eth0'\npoll = 'sleep'\n\
             [mechatrolink]\nrole = '{role}'\ncycle_us = 1000\ntolerance_ms = 4000\n\
             [[mechatrolink.slave]]\naddress = '3-64'\nprofile = 'servo'",
            name(role)
        );
        let config = Config::parse("heap.toml".as_ref(), &text).unwrap();
        namespace.run(|| Node::start(&config)).unwrap().unwrap()
    });
    let [mut master, slaves] =
        ["master", "slaves"].map(|role| Client::attach(name(role).as_str()).unwrap());
    wait_for(|| {
        [3, 4]
            .iter()
            .all(|&address| master.slave(address).is_ok_and(|axis| axis.valid))
    });
    let before = ON_ENGINES.load(Relaxed);

    let mut control = Connection::open(&name("master")).unwrap();
    for request in [
        json!({"op": "mechatrolink_scan"}),
        json!({"op": "mechatrolink_command", "to": 4, "data": "1c000000010004000a000000"}),
        json!({"op": "mechatrolink_message", "to": 4, "data": "044200000100000200000000"}),
        json!({"op": "mechatrolink_disconnect", "slaves": [4]}),
    ] {
        control.call::<Value>(&request).unwrap();
    }
    let mut axes = master.claim(&[3], Duration::ZERO).unwrap();
    wait_for(|| {
        let _ = axes.stage_servo(3, Servo::On).and_then(|()| axes.publish());
        master.slave(3).is_ok_and(|axis| axis.servo_on())
    });
    drop(axes);
    slaves
        .claim(&[3], Duration::ZERO)
        .unwrap()
        .publish()
        .unwrap();
    wait_for(|| master.slave(3).is_ok_and(|axis| axis.has_alarm()));
    assert!(nodes.iter().all(|node| node.status().is_ok()));
    assert_eq!(ON_ENGINES.load(Relaxed) - before, 0);
}
