//! Type 21 against literal octets.

mod blocks;
mod services;
mod values;

use fieldring_rapienet::frame::MAX_FRAME;
use fieldring_rapienet::{Application, Host};

const MS: u64 = 1_000_000;

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace([' ', '\n'], "")).unwrap()
}

/// All that `host` sends at `now`.
fn sent(host: &mut Host, now: u64, app: &mut impl Application) -> Vec<Vec<u8>> {
    let mut out = [0; MAX_FRAME];
    std::iter::from_fn(|| {
        host.poll_transmit(now, &mut out, app)
            .map(|len| out[..len].to_vec())
    })
    .collect()
}
