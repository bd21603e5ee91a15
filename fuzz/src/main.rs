//! The program that libFuzzer drives. `FUZZ_TARGET` names the target; `scripts/fuzz` sets it.
#![no_main]

mod capture;
#[path = "../../userspace/fieldring/src/decode/mod.rs"]
mod decode;
#[path = "../../userspace/fieldring/src/output.rs"]
#[allow(dead_code, reason = "the decoder uses a part")]
mod output;
mod targets;

use std::sync::LazyLock;

use capture::{Global, Usage};

static TARGET: LazyLock<targets::Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let mut all = targets::ALL.into_iter().chain([capture::TARGET]);
    let found = all.find(|target| target.0 == name);
    found.expect("FUZZ_TARGET names a folder of fuzz/inputs").1
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| TARGET(data));
