//! Type 21 between engines in the simulator, and its config.

mod blocks;
mod config;
mod services;

use std::time::Duration;

use fieldring_node::rapienet::Status;
use fieldring_node::{Config, sim::Plant};

const CONTROLLER: usize = 0;
const PRESSES: usize = 1;
const EXAMPLES: [&str; 2] = [
    include_str!("../../../../configs/rapienet.toml"),
    include_str!("../../../../configs/rapienet-peers.toml"),
];

fn plant_of(configs: &[&str]) -> Plant {
    let mut plant = Plant::new(21);
    for text in configs {
        plant
            .add(Config::parse("example.toml".as_ref(), text).unwrap())
            .unwrap();
    }
    plant
}

fn run_ms(plant: &mut Plant, ms: u64) {
    plant.run_for(Duration::from_millis(ms));
}

fn status(plant: &Plant, host: usize) -> Status {
    let mut status = plant.host(host).unwrap().status().unwrap();
    serde_json::from_value(status.protocols["rapienet"].take()).unwrap()
}
