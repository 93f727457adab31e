//! Spreads work over time.

use std::time::{Duration, Instant};

/// How much unused rate a throttle saves up. It makes up for timers that fire late.
const BURST: Duration = Duration::from_millis(20);

/// Work is booked as the time that it is worth at the allowed rate.
#[derive(Default)]
pub struct RateLimiter {
    /// When all that has been booked so far is paid off.
    paid_off: Option<Instant>,
}

impl RateLimiter {
    fn start(&self, now: Instant, burst: Duration) -> Instant {
        self.paid_off.max(now.checked_sub(burst)).unwrap_or(now)
    }

    /// Books `cost`, and returns when the work may start.
    pub fn book(&mut self, cost: Duration, now: Instant) -> Instant {
        let start = self.start(now, BURST);
        self.paid_off = start.checked_add(cost).or(Some(start));
        start
    }

    /// Books `cost` only if the work may start now, with up to `burst` saved up.
    pub fn try_book(&mut self, cost: Duration, burst: Duration, now: Instant) -> bool {
        let start = self.start(now, burst);
        if start <= now {
            self.paid_off = Some(start + cost);
        }
        start <= now
    }

    /// Corrects an earlier booking.
    pub fn rebook(&mut self, booked: Duration, actual: Duration) {
        self.paid_off =
            self.paid_off.and_then(|time| time.checked_add(actual)?.checked_sub(booked));
    }
}
