//! The crate through its public interface.

mod claim;
mod cm;
mod control;
mod instance;

use std::sync::atomic::{AtomicU32, Ordering};

/// An instance name that no other test uses.
fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!(
        "shm-test-{}-{}",
        std::process::id(),
        NEXT.fetch_add(1, Ordering::Relaxed)
    )
}
