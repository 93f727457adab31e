//! Whether a LUN or a host is far slower than it usually is.

use std::time::Duration;

use crate::monitor::counts::{Counts, Sum};

/// Under this, nothing counts as slow by comparison: a cache miss is a hundred times a hit.
const LEAST_SLOW: Duration = Duration::from_millis(50);
const SLOW_FACTOR: f64 = 10.0;
/// With this much more done than usual, a deep queue is the load's doing. Without, it may be the
/// slowness's own, and explains a latency only if each piece of work takes little longer than usual.
const MORE_LOAD: f64 = 1.5;
const LITTLE_LONGER: f64 = 2.0;
const PERCENTILE_ERROR: f64 = 1.25;
/// The commands that it takes to know what is usual.
const LEAST_KNOWN: u64 = 50;
/// A new step counts this much toward what is usual.
const WEIGHT: f64 = 0.05;
/// A larger command counts as several.
const BYTES_OF_ONE: f64 = 65536.0;

/// How long the reads and writes of a step take, in seconds, and how much they do.
#[derive(Clone, Copy, Default)]
pub struct Pace {
    pub mean: f64,
    /// For each command under way and each 64 KiB. More load raises the mean, and leaves this as it is.
    per_work: f64,
    commands: f64,
    bytes: f64,
}

/// The pace while it was not slow.
#[derive(Clone, Copy, Default)]
pub struct Usual {
    pace: Pace,
    commands: u64,
}

/// By what measure a step was slow.
#[derive(Clone, Copy, PartialEq)]
pub enum Slowness {
    OverBound,
    OverUsual,
    /// This many commands were over the bound. They are few, but took most of the time.
    Stalls(u64),
}

impl Pace {
    /// None without a read or a write.
    pub fn of(counts: &Counts) -> Option<Self> {
        let commands = Some(counts.timed()).filter(|count| *count > 0)? as f64;
        // The round trips for a distant host's write data say nothing of it or of the LUN.
        let mean = counts.mean(Sum::Latency) - counts.mean(Sum::InHostNetwork);
        let bytes = counts.get(Sum::BytesRead) as f64 + counts.get(Sum::BytesWritten) as f64;
        let (depth, size) =
            (counts.get(Sum::Depth) as f64 / commands, bytes / commands / BYTES_OF_ONE);
        Some(Self { mean, per_work: mean / depth.max(1.0) / size.max(1.0), commands, bytes })
    }
}

impl Usual {
    pub fn pace(&self) -> Option<Pace> {
        (self.commands >= LEAST_KNOWN).then_some(self.pace)
    }

    /// Learns from a step unless it is slow, or nearly so.
    pub fn judge(&mut self, counts: &Counts, bound: Duration) -> Option<Slowness> {
        let (pace, usual) = (Pace::of(counts)?, self.pace());
        // By the median too, so that a few long commands do not count.
        let typical = pace.mean.min(counts.percentile(0.5) * PERCENTILE_ERROR);
        let is_far_above = |latency: f64, usual: Pace| {
            let does_more = pace.commands >= usual.commands * MORE_LOAD
                || pace.bytes >= usual.bytes * MORE_LOAD;
            latency >= LEAST_SLOW.as_secs_f64().max(usual.mean * SLOW_FACTOR)
                && pace.per_work
                    >= usual.per_work * if does_more { SLOW_FACTOR } else { LITTLE_LONGER }
        };
        let (stalls, stalled_for) = counts.at_least(bound);
        if typical >= bound.as_secs_f64() {
            return Some(Slowness::OverBound);
        } else if usual.is_some_and(|usual| is_far_above(typical, usual)) {
            return Some(Slowness::OverUsual);
        } else if stalls * 100 >= counts.timed()
            && stalled_for * 2.0 >= counts.get(Sum::Latency) as f64 / 1e9
        {
            return Some(Slowness::Stalls(stalls));
        } else if !usual.is_some_and(|usual| is_far_above(pace.mean, usual)) {
            self.learn(pace, counts.timed());
        }
        None
    }

    fn learn(&mut self, pace: Pace, count: u64) {
        self.commands = self.commands.saturating_add(count);
        // The first commands are all that is known. Later, a step with few of them says little.
        let weight = match self.commands - count < LEAST_KNOWN {
            true => count as f64 / self.commands as f64,
            false => WEIGHT * count.min(LEAST_KNOWN) as f64 / LEAST_KNOWN as f64,
        };
        let Pace { mean, per_work, commands, bytes } = &mut self.pace;
        for (usual, new) in [
            (mean, pace.mean),
            (per_work, pace.per_work),
            (commands, pace.commands),
            (bytes, pace.bytes),
        ] {
            *usual += (new - *usual) * weight;
        }
    }
}
