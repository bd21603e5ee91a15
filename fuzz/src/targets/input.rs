//! Reading choices from the fuzzer's bytes. Past their end, every choice is zero.

use std::time::Duration;

pub(super) struct Input<'a>(pub(super) &'a [u8]);

impl<'a> Input<'a> {
    pub(super) fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub(super) fn below(&mut self, count: usize) -> usize {
        usize::from(self.byte()) % count
    }

    pub(super) fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    pub(super) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Mostly a small number, and else one at or near a power of two.
    pub(super) fn number(&mut self) -> u32 {
        match self.byte() {
            small @ ..128 => u32::from(small % 8),
            128..160 => self.byte().into(),
            160..176 => u32::from_le_bytes([(); 4].map(|()| self.byte())),
            _ => ((1u64 << self.below(33)) as u32).wrapping_add_signed(self.pick(&[0, -1, 1, -2])),
        }
    }

    /// Up to 31 of the fuzzer's own bytes.
    pub(super) fn bytes(&mut self) -> &'a [u8] {
        let len = self.below(32).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// Such bytes, at times repeated to any length up to `most`.
    pub(super) fn body(&mut self, most: usize) -> Vec<u8> {
        let bytes = self.bytes();
        let len = match self.below(4) {
            0 => self.number() as usize,
            _ => bytes.len(),
        };
        bytes.iter().copied().cycle().take(len.min(most)).collect()
    }

    /// From 1 µs to 8 s, and short more often than long.
    pub(super) fn time(&mut self) -> Duration {
        let (a, b) = (self.below(24), self.below(24));
        Duration::from_micros(1 << a.min(b + 6))
    }
}
