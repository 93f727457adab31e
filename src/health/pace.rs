//! Whether a LUN is far slower than it usually is.

use std::time::Duration;

use crate::monitor::usage::Tally;

/// Under this, nothing counts as slow by comparison: a cache miss is a hundred times a hit.
const LEAST_SLOW: Duration = Duration::from_millis(50);
const SLOW_FACTOR: f64 = 10.0;
/// The commands that it takes to know what is usual.
const LEAST_KNOWN: u64 = 50;
/// A new step counts this much toward what is usual.
const WEIGHT: f64 = 0.05;
/// A larger command counts as several.
const BYTES_OF_ONE: f64 = 65536.0;

/// How long reads and writes take, in seconds.
#[derive(Clone, Copy, Default)]
pub struct Pace {
    pub mean: f64,
    /// For each command under way and each 64 KiB. More load raises the mean, and leaves this as it is.
    per_work: f64,
}

/// A LUN's pace while it was not slow.
#[derive(Clone, Copy, Default)]
pub struct Usual {
    pace: Pace,
    commands: u64,
}

impl Pace {
    /// None without a read or a write.
    pub fn of(tally: &Tally) -> Option<Self> {
        let count = Some(tally.latencies.count()).filter(|count| *count > 0)? as f64;
        let mean = tally.latency_sum.as_secs_f64() / count;
        let (depth, size) =
            (tally.depth_sum as f64 / count, tally.bytes as f64 / count / BYTES_OF_ONE);
        Some(Self { mean, per_work: mean / depth.max(1.0) / size.max(1.0) })
    }
}

impl Usual {
    pub fn pace(&self) -> Option<Pace> {
        (self.commands >= LEAST_KNOWN).then_some(self.pace)
    }

    /// Most commands must be slow, so that a few long ones do not count.
    pub fn is_slow(&self, tally: &Tally, bound: Duration) -> bool {
        let Some(pace) = Pace::of(tally) else { return false };
        // The histogram rounds down by up to a half.
        let typical = Duration::from_secs_f64(pace.mean).min(tally.latencies.percentile(50) * 2);
        let is_far_above = |usual: Pace| {
            typical.as_secs_f64() >= usual.mean * SLOW_FACTOR
                && pace.per_work >= usual.per_work * SLOW_FACTOR
        };
        typical >= bound || (typical >= LEAST_SLOW && self.pace().is_some_and(is_far_above))
    }

    pub fn learn(&mut self, tally: &Tally) {
        let Some(pace) = Pace::of(tally) else { return };
        let count = tally.latencies.count();
        self.commands = self.commands.saturating_add(count);
        // The first commands are all that is known. Later, a step with few of them says little.
        let weight = match self.commands - count < LEAST_KNOWN {
            true => count as f64 / self.commands as f64,
            false => WEIGHT * count.min(LEAST_KNOWN) as f64 / LEAST_KNOWN as f64,
        };
        self.pace.mean += (pace.mean - self.pace.mean) * weight;
        self.pace.per_work += (pace.per_work - self.pace.per_work) * weight;
    }
}
