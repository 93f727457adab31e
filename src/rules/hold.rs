//! How a rule keeps a PDU waiting.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::active::ActiveRule;
use super::rate_limiter::RateLimiter;

/// One rule's claim that something must wait.
pub struct Hold {
    by: Arc<ActiveRule>,
    /// None for as long as the rule lasts.
    until: Option<Instant>,
    /// What a throttle has charged, which goes back if the request ends before its turn.
    charge: Option<(Arc<Mutex<RateLimiter>>, Duration)>,
}

impl Hold {
    pub fn new(by: &Arc<ActiveRule>, until: Option<Instant>) -> Self {
        by.holds.fetch_add(1, Relaxed);
        Self { by: by.clone(), until, charge: None }
    }

    pub fn booked(
        by: &Arc<ActiveRule>,
        limiter: Arc<Mutex<RateLimiter>>,
        cost: Duration,
        start: Instant,
    ) -> Self {
        let mut hold = Self::new(by, Some(start));
        hold.charge = Some((limiter, cost));
        hold
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.by.holds.fetch_sub(1, Relaxed);
        if let Some((limiter, cost)) = self.charge.take() {
            limiter.lock().rebook(cost, Duration::ZERO);
        }
    }
}

/// All that keep one PDU, or one connection, waiting.
#[derive(Default)]
pub struct Holds(pub(super) Vec<Hold>);

impl Holds {
    pub fn is_free(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes over those holds of `other` whose rule has none here yet.
    pub fn add_new_rules(&mut self, other: &mut Self) {
        for hold in other.0.drain(..) {
            if !self.0.iter().any(|ours| Arc::ptr_eq(&ours.by, &hold.by)) {
                self.0.push(hold);
            }
        }
    }

    /// Drops the holds that are over. Returns whether that frees it.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let was_held = !self.is_free();
        self.0.retain_mut(|hold| {
            let has_waited = hold.until.is_some_and(|until| until <= now);
            hold.charge.take_if(|_| has_waited);
            !has_waited && !hold.by.is_over(now)
        });
        was_held && self.is_free()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.0.iter().flat_map(|hold| [hold.until, hold.by.expires]).flatten().min()
    }
}
