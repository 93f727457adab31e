//! Policies and faults: deciding which rules a PDU meets. No I/O.
//!
//! [`Rules`] holds the table's list with its counters. A connection's [`matcher::Matcher`] gives a
//! [`Verdict`] on each PDU, and the relay's gate carries that out.

pub mod active;
pub mod answer;
pub mod hold;
pub mod matcher;
mod rate_limiter;
pub mod throttle;
mod unknown_device;
pub mod verdict;

use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use serde::Serialize;

use crate::clock::Now;
use crate::table::{Action, Invalid, Rule};
use active::ActiveRule;

pub use verdict::Verdict;

/// The rules of one revision of the table, in order.
pub type RuleSet = Arc<Vec<Arc<ActiveRule>>>;

/// The rules in force.
pub struct Rules {
    pub allows_faults: bool,
    rule_set: ArcSwap<Vec<Arc<ActiveRule>>>,
}

/// What the API adds to a rule.
#[derive(Serialize, utoipa::ToSchema)]
pub struct RuleState {
    pub hits: u64,
    pub fault: bool,
    /// `active`, `expired`, `spent`, or `off` for a fault without `--allow-faults`.
    pub state: &'static str,
}

/// A comparison with a field that a session lacks is neither true nor false, so `trunk != "a"` leaves
/// plain connections alone. In a policy that is seldom what its author meant.
fn overlooked_sessions(rule: &Rule) -> impl Iterator<Item = String> {
    const OPTIONAL: [(&str, &str); 3] = [
        ("trunk", "connections that come over no trunk"),
        ("path", "connections that come over no trunk"),
        ("route", "sessions with local targets"),
    ];
    let filter = rule
        .condition
        .as_ref()
        .filter(|_| rule.action.refuses() || rule.action == Action::Throttle);
    let overlooked = OPTIONAL
        .into_iter()
        .filter(move |(field, _)| filter.is_some_and(|filter| filter.overlooks_absence_of(field)));
    overlooked.map(|(field, whom)| {
        format!(
            "rule {} does not apply to {whom}, since they have no `{field}`; write `(!{field} || {field} != …)` to include them, or `{field} && …` to leave them out",
            rule.name
        )
    })
}

impl Rules {
    pub fn new(allows_faults: bool) -> Self {
        Self { allows_faults, rule_set: ArcSwap::default() }
    }

    /// Refuses rules that could never act, and new faults unless they are allowed. Stored ones stay,
    /// switched off. Returns warnings about the new rules.
    pub fn check(&self, new: &[Rule], stored: &[Rule]) -> Result<Vec<String>, Invalid> {
        let added = || new.iter().enumerate().filter(|(_, rule)| !stored.contains(rule));
        let is_inert = |rule: &Rule| {
            matches!(rule.action, Action::Deny | Action::ReadOnly | Action::Error)
                && !matcher::can_refuse(rule)
        };
        if let Some((index, _)) = added().find(|(_, rule)| is_inert(rule)) {
            let why = "it names only PDUs that this action leaves alone; only SCSI commands can fail, and logins and task management can be denied";
            return Err(Invalid::new(format!("rule[{index}].match"), why));
        }
        if let Some((index, _)) =
            added().find(|(_, rule)| rule.action.is_fault() && !self.allows_faults)
        {
            let why = "this is a fault, and faults need `run --allow-faults`";
            return Err(Invalid::new(format!("rule[{index}].action"), why));
        }
        Ok(added().flat_map(|(_, rule)| overlooked_sessions(rule)).collect())
    }

    /// The set for a new table. A rule that has not changed keeps its hits and its random numbers.
    pub fn prepare(&self, rules: &[Rule], now: Now) -> RuleSet {
        let old = self.rule_set();
        let by_name: foldhash::HashMap<_, _> =
            old.iter().map(|active| (active.rule.name.as_str(), active)).collect();
        let activate = |rule: &Rule| match by_name.get(rule.name.as_str()) {
            Some(&active) if active.rule == *rule => active.clone(),
            _ => Arc::new(ActiveRule::new(rule.clone(), self.allows_faults, now)),
        };
        let new: Vec<_> = rules.iter().map(activate).collect();
        // The same set tells the connections that they need not look at it again.
        match new.iter().map(Arc::as_ptr).eq(old.iter().map(Arc::as_ptr)) {
            true => old,
            false => Arc::new(new),
        }
    }

    pub fn replace(&self, rules: &[Rule], now: Now) {
        let new = self.prepare(rules, now);
        let kept: foldhash::HashSet<_> = new.iter().map(Arc::as_ptr).collect();
        let old = self.rule_set.swap(new.clone());
        let gone = old.iter().filter(|active| !kept.contains(&Arc::as_ptr(active)));
        gone.for_each(|active| active.retire());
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
        faults_in(&self.rule_set(), "active").collect()
    }
}

fn faults_in<'a>(rules: &'a RuleSet, state: &'a str) -> impl Iterator<Item = String> + 'a {
    let now = Instant::now();
    (rules.iter().filter(move |active| active.rule.action.is_fault() && active.state(now) == state))
        .map(|active| active.rule.name.to_string())
}

/// What every change says for as long as the table has faults.
pub fn fault_warnings(rules: &RuleSet) -> Vec<String> {
    let off = |name| format!("the fault {name} is off, because `run` was not given --allow-faults");
    let mut warnings: Vec<_> = faults_in(rules, "off").map(off).collect();
    let active: Vec<_> = faults_in(rules, "active").collect();
    if !active.is_empty() {
        warnings.push(format!(
            "faults are being injected: {}; `iscsi-switch rule reset` ends them",
            active.join(", ")
        ));
    }
    warnings
}
