//! Where every decision of a run comes from.

use std::ops::RangeInclusive;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

/// A fuzzer's bytes while they last, and then a seeded generator. One byte decides one small choice,
/// so a mutation changes the run from that choice on.
pub struct Choices {
    script: std::vec::IntoIter<u8>,
    rng: Xoshiro256PlusPlus,
}

impl Choices {
    pub fn new(seed: u64, script: &[u8]) -> Self {
        Self { script: Vec::from(script).into_iter(), rng: Xoshiro256PlusPlus::seed_from_u64(seed) }
    }

    pub fn below(&mut self, count: usize) -> usize {
        match (count <= 256).then(|| self.script.next()).flatten() {
            Some(byte) => usize::from(byte) % count,
            None => self.rng.random_range(0..count),
        }
    }

    pub fn within(&mut self, range: RangeInclusive<u32>) -> u32 {
        let step = self.below((range.end() - range.start()) as usize + 1);
        range.start() + u32::try_from(step).unwrap_or(0)
    }

    pub fn one_in(&mut self, count: usize) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.below(options.len())].clone()
    }
}
