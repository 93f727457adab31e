//! The time as state machines are given it, so that tests can run them on a fake clock.

use std::time::{Instant, SystemTime};

/// One moment on both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// For timers, since it never jumps.
    pub instant: Instant,
    /// For records, which people read.
    pub wall: SystemTime,
}

impl Now {
    pub fn read() -> Self {
        Self { instant: Instant::now(), wall: SystemTime::now() }
    }
}
