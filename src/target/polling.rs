//! When a connection polls for its next request rather than sleep. Waking a thread can take longer than
//! serving a request, but a thread that polls may sit on a core that another one needs.
//!
//! It never calls `sched_yield`, which on a busy machine gives away a whole time slice.

use std::time::{Duration, Instant};

use crate::cores;

/// How long it polls, and how closely requests must have followed responses for that.
const POLL_TIME: Duration = Duration::from_micros(200);
/// After polling in vain it sleeps for a time between these, which doubles while that goes on.
const SHORTEST_PAUSE: Duration = Duration::from_micros(250);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub struct Polling {
    last_response: Instant,
    is_quick: bool,
    is_polling: bool,
    pause: Duration,
    paused_until: Instant,
}

impl Polling {
    pub fn new(now: Instant) -> Self {
        Self {
            last_response: now,
            is_quick: false,
            is_polling: false,
            pause: SHORTEST_PAUSE,
            paused_until: now,
        }
    }

    pub fn note_response(&mut self, now: Instant) {
        self.last_response = now;
    }

    pub fn note_request(&mut self, now: Instant) {
        self.is_quick = now - self.last_response < POLL_TIME;
        if std::mem::take(&mut self.is_polling) {
            match self.is_quick {
                true => self.pause = SHORTEST_PAUSE.max(self.pause - self.pause / 32),
                false => self.back_off(now),
            }
        }
    }

    /// The request may have been late because its sender was waiting for this very core.
    fn back_off(&mut self, now: Instant) {
        self.paused_until = now + self.pause;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
    }

    /// For a connection that has nothing to do.
    pub fn goes_on(&mut self, now: Instant) -> bool {
        let is_in_time = now - self.last_response < POLL_TIME;
        if self.is_polling && !is_in_time {
            self.back_off(now);
        }
        self.is_polling =
            self.is_quick && is_in_time && now >= self.paused_until && cores::has_one_to_spare(now);
        self.is_polling
    }
}
