//! The check of a peer's watchdog count (8.2.7.3), and the rule of two errors in a row.

/// Counts errors in a row.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Strikes(u8);

impl Strikes {
    /// Notes one check, and returns whether it is the second failure in a row or a later one.
    #[inline]
    pub(crate) fn note(&mut self, failed: bool) -> bool {
        self.0 = if failed { self.0.saturating_add(1) } else { 0 };
        self.0 >= 2
    }
}

/// Expects a count that rises by one with each communication cycle.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Watchdog {
    /// The last count less its cycle's number, which a lost PDU does not change.
    lead: Option<u8>,
    strikes: Strikes,
}

impl Watchdog {
    /// Takes the count of communication cycle `cycle`; returns whether two in a row were wrong.
    #[inline]
    pub(crate) fn tripped(&mut self, count: u8, cycle: u64) -> bool {
        let lead = count.wrapping_sub(cycle as u8) & 15;
        self.strikes
            .note(self.lead.replace(lead).is_some_and(|last| last != lead))
    }
}

/// The communication cycle that a transmission cycle belongs to, and its place in it (the
/// CycleScaleCounter of Tables 29 and 33).
#[inline]
pub(crate) fn scale(sequence: u64, multiple: u8) -> (u64, u64) {
    match u64::from(multiple) {
        0 | 1 => (sequence, 0),
        multiple => (sequence / multiple, sequence % multiple),
    }
}

/// The communication cycles of errors, beyond the tolerance, after which a connection is given
/// up: "continuously" in T11 of Tables 11 and 15.
pub(crate) const GIVE_UP_CYCLES: u64 = 16;
