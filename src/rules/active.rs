//! A rule at work: its hits, its dice and its throttle.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::table::{Expiry, Rule};
use crate::trace::{Marks, Scope};

/// How much unused rate a throttle saves up. It makes up for timers that fire late.
const BURST: Duration = Duration::from_millis(20);
/// A rule's findings are shown at this pace at most, after a first few. Its hits count all.
const FINDING_PACE: Duration = Duration::from_millis(100);
const FINDING_BURST: Duration = Duration::from_secs(5);

pub type FaultRng = Xoshiro256PlusPlus;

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
    holds: AtomicU64,
    pub limiter: Arc<Mutex<RateLimiter>>,
    findings: Mutex<RateLimiter>,
}

/// The kinds of field in a rule's `match`.
#[derive(Clone, Copy)]
pub struct Names {
    pub lun: bool,
    pub command: bool,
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

/// When the rate that has been spent so far is paid off.
#[derive(Default)]
pub struct RateLimiter(Option<Instant>);

impl RateLimiter {
    fn start(&self, now: Instant, burst: Duration) -> Instant {
        self.0.max(now.checked_sub(burst)).unwrap_or(now)
    }

    /// Books `cost`, and returns when the work may start.
    pub fn book(&mut self, cost: Duration, now: Instant) -> Instant {
        let start = self.start(now, BURST);
        self.0 = start.checked_add(cost).or(Some(start));
        start
    }
}

impl ActiveRule {
    pub fn new(rule: Rule, allows_faults: bool) -> Self {
        let left = |expiry| match expiry {
            Expiry::After(time) => time,
            Expiry::At(time) => time.duration_since(SystemTime::now()).unwrap_or_default(),
        };
        let kind = rule.names(Scope::Kind);
        Self {
            names: Names {
                lun: rule.names(Scope::Lun),
                command: rule.names(Scope::Operation)
                    || rule.names(Scope::Command)
                    || rule.names(Scope::Lba),
                kind,
                pdu: kind || rule.names(Scope::Pdu) || rule.names(Scope::Response),
            },
            mark: Arc::new(vec![rule.name.to_string()]),
            is_off: rule.action.is_fault() && !allows_faults,
            expires: rule.expires.and_then(|expiry| Instant::now().checked_add(left(expiry))),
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

    /// Whether a fault strikes this time. If so, it gets dice of its own for the details.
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
        let mut limiter = self.findings.lock();
        let start = limiter.start(now, FINDING_BURST);
        if start <= now {
            limiter.0 = Some(start + FINDING_PACE);
        }
        start <= now
    }
}

/// What a throttle has booked for a command before its true length is known.
pub struct Charge {
    pub by: Arc<ActiveRule>,
    pub limiter: Arc<Mutex<RateLimiter>>,
    pub cost: Duration,
}

impl Charge {
    pub fn settle(self, moved: u32) {
        let paid_off = &mut self.limiter.lock().0;
        *paid_off =
            paid_off.and_then(|time| time.checked_add(self.by.cost(moved))?.checked_sub(self.cost));
    }
}

/// Something that a rule keeps waiting.
pub struct Hold {
    pub by: Arc<ActiveRule>,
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
        if let Some((limiter, cost)) =
            self.charge.take().filter(|_| self.until > Some(Instant::now()))
        {
            let paid_off = &mut limiter.lock().0;
            *paid_off = paid_off.and_then(|time| time.checked_sub(cost));
        }
    }
}

#[derive(Default)]
pub struct Holds(pub Vec<Hold>);

impl Holds {
    pub fn is_free(&self) -> bool {
        self.0.is_empty()
    }

    /// Drops the holds that are over. Returns whether that frees it.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let was_held = !self.is_free();
        self.0.retain(|hold| !hold.by.is_over(now) && hold.until.is_none_or(|until| now < until));
        was_held && self.is_free()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.0.iter().flat_map(|hold| [hold.until, hold.by.expires]).flatten().min()
    }
}
