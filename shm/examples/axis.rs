//! A motion program: it swings one servo out and back, with a new target in every cycle.
//!
//! Run a Type 24 master and its slaves, then `cargo run --example axis -- NAME ADDRESS`.

use std::f64::consts::TAU;
use std::time::Duration;

use fieldring_shm::mechatrolink::{Client, Servo};

const STROKE: f64 = 20_000.0;
const CYCLES: u32 = 1000;
const PATIENCE: Duration = Duration::from_secs(1);

type Failure = Box<dyn std::error::Error>;

fn main() -> Result<(), Failure> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, address] = &arguments[..] else {
        return Err("usage: axis NAME ADDRESS".into());
    };
    let reach = swing(name, address.parse()?)?;
    println!("the axis went {reach} counts out, and is back");
    Ok(())
}

/// Returns how far the axis really went.
pub(crate) fn swing(name: &str, address: u8) -> Result<i32, Failure> {
    let mut client = Client::attach(name)?;
    // If this program dies or hangs, the node turns the servo off.
    let mut claim = client.claim(&[address], PATIENCE)?;
    let mut exchange = |command| {
        claim.stage_servo(address, command)?;
        claim.publish()?;
        client.wait_cycle(PATIENCE)?;
        client.slave(address)
    };

    let mut powered = None;
    for _ in 0..CYCLES {
        let axis = exchange(Servo::On)?;
        if axis.servo_on() {
            powered = axis.position();
            break;
        }
    }
    let home = powered.ok_or("the servo does not turn on; see `fieldring status`")?;

    let mut reach = 0;
    for cycle in 0..10 * CYCLES {
        let phase = f64::from(cycle.min(CYCLES)) / f64::from(CYCLES);
        let offset = STROKE / 2.0 * (1.0 - (TAU * phase).cos());
        let axis = exchange(Servo::Interpolate(home.wrapping_add(offset.round() as i32)))?;
        // After a fault the servo is off. Whether to go on is for an operator to decide.
        let position = axis.position().filter(|_| axis.servo_on());
        let position = position.ok_or("the servo has turned off; see `fieldring status`")?;
        reach = reach.max(position.wrapping_sub(home));
        if cycle >= CYCLES && position == home {
            return Ok(reach);
        }
    }
    Err("the axis did not come back".into())
}
