//! Whether a LUN or a host is far slower than it usually is.

use std::time::Duration;

use crate::monitor::counts::{Counts, Sum};

/// Under this, nothing counts as slow by comparison: a cache miss is a hundred times a hit.
const LEAST_SLOW: Duration = Duration::from_millis(50);
const SLOW_FACTOR: f64 = 10.0;
const PERCENTILE_ERROR: f64 = 1.25;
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

/// The pace while it was not slow.
#[derive(Clone, Copy, Default)]
pub struct Usual {
    pace: Pace,
    commands: u64,
}

impl Pace {
    /// None without a read or a write.
    pub fn of(counts: &Counts) -> Option<Self> {
        let count = Some(counts.timed()).filter(|count| *count > 0)? as f64;
        // The round trips for a distant host's write data say nothing of it or of the LUN.
        let mean = counts.mean(Sum::Latency) - counts.mean(Sum::InHostNetwork);
        let bytes = counts.get(Sum::BytesRead) as f64 + counts.get(Sum::BytesWritten) as f64;
        let (depth, size) = (counts.get(Sum::Depth) as f64 / count, bytes / count / BYTES_OF_ONE);
        Some(Self { mean, per_work: mean / depth.max(1.0) / size.max(1.0) })
    }
}

impl Usual {
    pub fn pace(&self) -> Option<Pace> {
        (self.commands >= LEAST_KNOWN).then_some(self.pace)
    }

    /// Most commands must be slow, so that a few long ones do not count.
    pub fn is_slow(&self, counts: &Counts, bound: Duration) -> bool {
        let Some(pace) = Pace::of(counts) else { return false };
        let typical = pace.mean.min(counts.percentile(0.5) * PERCENTILE_ERROR);
        let is_far_above = |usual: Pace| {
            typical >= usual.mean * SLOW_FACTOR && pace.per_work >= usual.per_work * SLOW_FACTOR
        };
        typical >= bound.as_secs_f64()
            || (typical >= LEAST_SLOW.as_secs_f64() && self.pace().is_some_and(is_far_above))
    }

    pub fn learn(&mut self, counts: &Counts) {
        let Some(pace) = Pace::of(counts) else { return };
        let count = counts.timed();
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
