//! What a throttle keeps for a session and for a command.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::active::ActiveRule;
use super::rate_limiter::RateLimiter;

type SharedLimiter = Arc<Mutex<RateLimiter>>;

/// One session's own limiter for each throttle with `per = "session"`.
#[derive(Default)]
pub struct SessionLimiters(Mutex<Vec<(Weak<ActiveRule>, SharedLimiter)>>);

impl SessionLimiters {
    pub(super) fn of(&self, active: &Arc<ActiveRule>) -> SharedLimiter {
        let mut limiters = self.0.lock();
        limiters.retain(|(rule, _)| rule.strong_count() > 0);
        let is_its = |(rule, _): &&(Weak<ActiveRule>, _)| rule.as_ptr() == Arc::as_ptr(active);
        if let Some((_, limiter)) = limiters.iter().find(is_its) {
            return limiter.clone();
        }
        let limiter = SharedLimiter::default();
        limiters.push((Arc::downgrade(active), limiter.clone()));
        limiter
    }
}

/// What a throttle has booked for a command before its true length is known.
pub struct Charge {
    pub(super) by: Arc<ActiveRule>,
    pub(super) limiter: SharedLimiter,
    pub(super) cost: Duration,
}

impl Charge {
    pub fn settle(self, moved: u32) {
        self.limiter.lock().rebook(self.cost, self.by.cost(moved));
    }
}
