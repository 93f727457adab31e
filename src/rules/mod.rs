//! Policies and faults: deciding which rules a PDU meets. No I/O.
//!
//! [`Rules`] holds the table's list with its counters. A connection's [`Matcher`] gives a [`Verdict`] on
//! each PDU, and the relay's gate carries that out.

pub mod active;
pub mod answer;
pub mod hold;
pub mod matcher;
mod rate_limiter;
pub mod throttle;
pub mod verdict;

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use arc_swap::ArcSwap;
use serde::Serialize;

use crate::clock::Now;
use crate::table::{Action, Invalid, Rule};
use crate::trace::{Labels, PduRecord, View};
use active::ActiveRule;
use matcher::Matcher;
use throttle::SessionLimiters;

pub use verdict::Verdict;

/// The rules of one revision of the table, in order.
pub type RuleSet = Arc<Vec<Arc<ActiveRule>>>;

/// The rules in force.
pub struct Rules {
    pub allows_faults: bool,
    rule_set: ArcSwap<Vec<Arc<ActiveRule>>>,
}

/// What the API adds to a rule.
#[derive(Serialize)]
pub struct RuleState {
    pub hits: u64,
    pub fault: bool,
    /// `active`, `expired`, `spent`, or `off` for a fault without `--allow-faults`.
    pub state: &'static str,
}

impl Rules {
    pub fn new(allows_faults: bool) -> Self {
        Self { allows_faults, rule_set: ArcSwap::default() }
    }

    /// Refuses rules that could never act, and new faults unless they are allowed. Stored ones stay, switched off, with a warning.
    pub fn check(&self, new: &[Rule], stored: &[Rule]) -> Result<Vec<String>, Invalid> {
        let is_inert = |rule: &Rule| {
            matches!(rule.action, Action::Deny | Action::ReadOnly | Action::Error)
                && !stored.contains(rule)
                && !matcher::can_refuse(rule)
        };
        if let Some(index) = new.iter().position(is_inert) {
            let why = "it names only PDUs that this action leaves alone; only SCSI commands can fail, and logins and task management can be denied";
            return Err(Invalid::new(format!("rule[{index}].match"), why));
        }
        let barred = new
            .iter()
            .enumerate()
            .filter(|(_, rule)| rule.action.is_fault() && !self.allows_faults);
        barred
            .map(|(index, rule)| match stored.contains(rule) {
                true => Ok(format!(
                    "the fault {} is off, because `run` was not given --allow-faults",
                    rule.name
                )),
                false => Err(Invalid::new(
                    format!("rule[{index}].action"),
                    "this is a fault, and faults need `run --allow-faults`",
                )),
            })
            .collect()
    }

    /// A rule that has not changed keeps its hits and its random numbers.
    pub fn replace(&self, rules: &[Rule], now: Now) {
        let old = self.rule_set();
        let mut unclaimed: foldhash::HashMap<_, _> =
            old.iter().map(|active| (active.rule.name.as_str(), active)).collect();
        let activate = |rule: &Rule| match unclaimed
            .get(rule.name.as_str())
            .filter(|active| active.rule == *rule)
        {
            Some(_) => unclaimed.remove(rule.name.as_str()).cloned(),
            None => Some(Arc::new(ActiveRule::new(rule.clone(), self.allows_faults, now))),
        };
        self.rule_set.store(Arc::new(rules.iter().filter_map(activate).collect()));
        unclaimed.values().for_each(|gone| gone.retire());
    }

    pub fn rule_set(&self) -> RuleSet {
        self.rule_set.load_full()
    }

    pub fn states(&self) -> Vec<(Rule, RuleState)> {
        let now = Instant::now();
        let state = |active: &ActiveRule| RuleState {
            hits: active.hits(),
            fault: active.rule.action.is_fault(),
            state: active.state(now),
        };
        self.rule_set().iter().map(|active| (active.rule.clone(), state(active))).collect()
    }

    pub fn active_faults(&self) -> Vec<String> {
        let is_injected = |active: &&Arc<ActiveRule>| {
            active.rule.action.is_fault() && active.state(Instant::now()) == "active"
        };
        self.rule_set()
            .iter()
            .filter(is_injected)
            .map(|active| active.rule.name.to_string())
            .collect()
    }

    /// Judges the first request of a login.
    pub fn judge_login(&self, labels: &Labels, request: &PduRecord) -> Verdict {
        let view =
            View { time: SystemTime::now(), labels: Some(labels), pdu: Some(request), event: None };
        Matcher::new(&self.rule_set(), labels, Instant::now()).verdict(
            &view,
            None,
            &SessionLimiters::default(),
            Instant::now(),
        )
    }

    /// Whether a session with these labels may be, as far as who it is can say.
    pub fn admits(&self, labels: &Labels) -> bool {
        matcher::session_denial(&self.rule_set(), labels).is_none()
    }
}
