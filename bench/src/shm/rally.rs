//! Two spinning threads pass a numbered update back and forth. Half a round trip is one way.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use fieldring_shm::host::{ClaimPoll, ClaimReceiver};
use fieldring_shm::{CmReader, Publisher, monotonic_ns};

use super::{BYTES, NODE, Store, WORDS, claim};
use crate::Session;
use crate::contest::Sample;
use crate::machine::side_by_side;
use crate::times::histogram;

pub(super) const MEASURE: &str = "one way";

/// One thread's two channels.
pub(super) trait Player {
    fn publish(&mut self, update: &[u8; BYTES]) -> Result<()>;

    /// Copies the other thread's newest update, if there is one. It may be the same as before.
    fn poll(&mut self, update: &mut [u8; BYTES]) -> Result<()>;
}

/// Spins until the update numbered `serial` comes, and checks it. False if the rally is over.
#[inline]
fn await_update(player: &mut impl Player, serial: u8, over: &AtomicBool) -> Result<bool> {
    let mut update = [serial.wrapping_sub(1); BYTES];
    while update[0] != serial {
        player.poll(&mut update)?;
        if over.load(Ordering::Relaxed) {
            return Ok(false);
        }
    }
    ensure!(update == [serial; BYTES], "an update arrived torn");
    Ok(true)
}

/// Plays for `duration`. Each player is made on its own thread.
pub(super) fn play<P: Player>(
    session: &Session,
    duration: Duration,
    [server, returner]: [impl FnOnce() -> Result<P> + Send; 2],
) -> Result<Vec<Sample>> {
    /// On a cache line of its own, so that watching it costs nothing.
    #[repr(align(128))]
    struct Over(AtomicBool);

    let over = &Over(AtomicBool::new(false)).0;
    let serials = || (0..=u8::MAX).cycle().skip(1);
    let serve = || {
        let (mut player, mut times) = (server()?, histogram());
        let end = monotonic_ns() + duration.as_nanos() as u64;
        // The returner says when it is ready, as a subscriber misses what comes before it.
        let mut serials = serials();
        await_update(&mut player, u8::MAX, over)?;
        while let (Some(serial), start) = (serials.next(), monotonic_ns())
            && start < end
        {
            player.publish(&[serial; BYTES])?;
            if !await_update(&mut player, serial, over)? {
                break;
            }
            times.saturating_record((monotonic_ns() - start) / 2);
        }
        Ok(times)
    };
    let reply = || {
        let mut player = returner()?;
        player.publish(&[u8::MAX; BYTES])?;
        for serial in serials() {
            if !await_update(&mut player, serial, over)? {
                break;
            }
            player.publish(&[serial; BYTES])?;
        }
        Ok(())
    };
    let end = || over.store(true, Ordering::Relaxed);
    let (times, ()) = side_by_side(session.cpus, || (serve(), end()).0, || (reply(), end()).0)?;
    Ok(vec![Sample {
        verified: true,
        ..Sample::new(MEASURE, times)
    }])
}

impl Player for (Store, CmReader) {
    #[inline]
    fn publish(&mut self, update: &[u8; BYTES]) -> Result<()> {
        self.0.store(update);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, update: &mut [u8; BYTES]) -> Result<()> {
        let mut words = [0; BYTES / 2];
        let (area1, area2) = words.split_at_mut(WORDS[0]);
        self.1.read_node(NODE, [area1, area2, &mut []])?;
        update.copy_from_slice(words.map(u16::to_le_bytes).as_flattened());
        Ok(())
    }
}

/// From the engine to a PLC: the seqlock of common memory.
pub(super) fn through_cm(session: &Session, duration: Duration) -> Result<Vec<Sample>> {
    let (a, b) = (Store::new()?, Store::new()?);
    let (from_a, from_b) = (a.cm.reader(), b.cm.reader());
    play(
        session,
        duration,
        [(a, from_b), (b, from_a)].map(|player| || Ok(player)),
    )
}

impl Player for (Publisher, ClaimReceiver) {
    #[inline]
    fn publish(&mut self, update: &[u8; BYTES]) -> Result<()> {
        self.0.publish(0, update);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, update: &mut [u8; BYTES]) -> Result<()> {
        ensure!(
            !matches!(self.1.poll(1, &mut [update]), ClaimPoll::Lost),
            "the claim was lost"
        );
        Ok(())
    }
}

/// From a PLC to the engine: the memory of a claim.
pub(super) fn through_claim(session: &Session, duration: Duration) -> Result<Vec<Sample>> {
    let ((a, from_a), (b, from_b)) = (claim()?, claim()?);
    play(
        session,
        duration,
        [(a, from_b), (b, from_a)].map(|player| || Ok(player)),
    )
}
