//! A rule at work: its hits, its random numbers and its rate limiter.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::rate_limiter::RateLimiter;
use crate::clock::Now;
use crate::filter::Filter;
use crate::table::{Action, Expiry, Rule};
use crate::trace::{Marks, Scope};

/// A rule's findings are shown at this pace at most, after a first few. Its hits count all.
const FINDING_PACE: Duration = Duration::from_millis(100);
const FINDING_BURST: Duration = Duration::from_secs(5);

/// Seeded, so that a rule with a `seed` strikes alike on every run.
pub type FaultRng = Xoshiro256PlusPlus;

/// A rule of the table with its state, which all connections share.
pub struct ActiveRule {
    pub rule: Rule,
    pub names: Names,
    /// Its own name, ready for the records that it touches.
    pub mark: Marks,
    is_off: bool,
    pub expires: Option<Instant>,
    is_retired: AtomicBool,
    hits: AtomicU64,
    rng: Mutex<FaultRng>,
    /// How many PDUs it is keeping waiting.
    pub(super) holds: AtomicU64,
    pub limiter: Arc<Mutex<RateLimiter>>,
    findings: Mutex<RateLimiter>,
}

/// The kinds of field in a rule's `match`.
#[derive(Clone, Copy)]
pub struct Names {
    pub lun: bool,
    pub command: bool,
    /// Whether it is a policy that depends on the LUN's device type.
    pub device: bool,
    /// The opcode, or a task management function.
    pub kind: bool,
    /// Anything that differs between the PDUs of a task.
    pub pdu: bool,
}

impl Names {
    pub fn only_the_session(self) -> bool {
        !(self.lun || self.command || self.pdu)
    }
}

impl ActiveRule {
    pub fn new(rule: Rule, allows_faults: bool, now: Now) -> Self {
        let left = |expiry| match expiry {
            Expiry::After(time) => time,
            Expiry::At(time) => time.duration_since(now.wall).unwrap_or_default(),
        };
        let kind = rule.names(Scope::Kind);
        Self {
            names: Names {
                lun: rule.names(Scope::Lun),
                command: rule.names(Scope::Operation)
                    || rule.names(Scope::Command)
                    || rule.names(Scope::Lba),
                device: (rule.action.refuses() || rule.action == Action::Allow)
                    && rule.condition.as_ref().is_some_and(Filter::needs_device_type),
                kind,
                pdu: kind || rule.names(Scope::Pdu) || rule.names(Scope::Response),
            },
            mark: Arc::new(vec![rule.name.to_string()]),
            is_off: rule.action.is_fault() && !allows_faults,
            expires: rule.expires.and_then(|expiry| now.instant.checked_add(left(expiry))),
            is_retired: false.into(),
            hits: 0.into(),
            rng: FaultRng::seed_from_u64(rule.seed.map_or_else(rand::random, i64::cast_unsigned))
                .into(),
            holds: 0.into(),
            limiter: Arc::default(),
            findings: Mutex::default(),
            rule,
        }
    }

    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    pub fn retire(&self) {
        self.is_retired.store(true, Relaxed);
    }

    /// Whether what it holds back must be let go.
    pub fn is_over(&self, now: Instant) -> bool {
        self.is_retired.load(Relaxed) || self.expires.is_some_and(|end| end <= now)
    }

    pub fn state(&self, now: Instant) -> &'static str {
        match () {
            _ if self.is_off => "off",
            _ if self.is_over(now) => "expired",
            _ if self.is_spent() && self.holds.load(Relaxed) == 0 => "spent",
            _ => "active",
        }
    }

    fn is_spent(&self) -> bool {
        self.rule.limit.is_some_and(|limit| self.hits() >= limit.into())
    }

    /// Whether it can still strike.
    pub fn is_active(&self, now: Instant) -> bool {
        !(self.is_off || self.is_over(now) || self.is_spent())
    }

    pub fn count_hit(&self) {
        self.hits.fetch_add(1, Relaxed);
    }

    /// Whether a fault strikes this time. If so, it gets a generator of its own for the details.
    pub fn strike(&self, now: Instant) -> Option<FaultRng> {
        let mut rng = self.rng.lock();
        let strikes = self.is_active(now) && rng.random_bool(self.rule.probability.unwrap_or(1.0));
        strikes.then(|| {
            self.count_hit();
            FaultRng::seed_from_u64(rng.random())
        })
    }

    /// The share of a second that a throttle charges for one command.
    pub fn cost(&self, bytes: u32) -> Duration {
        let by_count = self.rule.iops.and_then(|iops| Duration::from_secs(1).checked_div(iops));
        let by_size = self
            .rule
            .bandwidth
            .and_then(|rate| (u64::from(bytes) * 1_000_000_000).checked_div(rate.0));
        by_count.max(by_size.map(Duration::from_nanos)).unwrap_or_default()
    }

    pub fn may_show_finding(&self, now: Instant) -> bool {
        self.findings.lock().try_book(FINDING_PACE, FINDING_BURST, now)
    }
}
