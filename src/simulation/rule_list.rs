//! The rules of one simulated switch, which come and go.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::context::Context;
use crate::relay::control::Policy;
use crate::rules::Rules;
use crate::rules::matcher::Matcher;
use crate::table::{Action, EntryName, Expiry, Route, Rule, file};
use crate::trace::Labels;

const MOST_RULES: usize = 3;
const EVERYTHING: &str = "initiator";

/// Each action with its keys. Those that hold things back come often, since they cause the most races.
const ACTIONS: [(&str, &str); 20] = [
    ("allow", ""),
    ("deny", ""),
    ("read-only", ""),
    ("hide", ""),
    ("alert", ""),
    ("throttle", "iops = 20"),
    ("throttle", "iops = 2\nper = 'session'"),
    ("throttle", "bandwidth = '16KiB'"),
    ("delay", "delay = '5ms..50ms'"),
    ("delay", "delay = '100ms..1s'"),
    ("delay", "delay = '4s'"),
    ("stall", "delay = '10ms..300ms'"),
    ("stall", "expires = '1s'"),
    ("split", ""),
    ("disconnect", "limit = 1"),
    ("logout", "limit = 1"),
    ("error", "sense = '03/11/00'"),
    ("error", "status = 'BUSY'"),
    ("corrupt", ""),
    ("bad-digest", "limit = 2"),
];

const CONDITIONS: [&str; 15] = [
    EVERYTHING,
    "lun == 1",
    "scsi.modifies",
    "scsi.op == \"READ*\"",
    "scsi.lba in {0..15}",
    "scsi.modifies && scsi.lba >= 8",
    "latency > 1us",
    "latency > 20ms",
    "pdu == Data-In",
    "pdu == Data-Out",
    "pdu == R2T",
    "pdu == NOP-Out",
    "iscsi.taskmanfun.function in {1..7}",
    "iscsi.taskmanfun.function in {2..7}",
    "portal == 192.0.2.1",
];

/// For each action, every rule of it that a table would accept.
static CATALOGUE: LazyLock<Vec<Vec<Rule>>> = LazyLock::new(|| {
    let valid = |action: &str, keys, condition: &str| {
        let text =
            format!("[[rule]]\nname = 'r'\naction = '{action}'\nmatch = '{condition}'\n{keys}");
        let mut rules = file::parse(text.as_bytes()).ok()?.rules;
        // Such a rule would only end every session.
        if action == "deny"
            && ["initiator", "portal"].iter().any(|field| condition.starts_with(field))
        {
            return None;
        }
        Rules::new(true).check(&rules, &[]).ok().and(rules.pop())
    };
    let of_action = |(action, keys)| {
        CONDITIONS.iter().filter_map(|condition| valid(action, keys, condition)).collect()
    };
    ACTIONS.map(of_action).into()
});

/// One switch's rules and its route.
pub struct RuleList {
    rules: Rules,
    list: Vec<Rule>,
    route: Arc<Route>,
    added: usize,
}

fn protects_all(rule: &Rule) -> bool {
    rule.action == Action::ReadOnly
        && rule.condition.as_ref().is_some_and(|filter| filter.to_string() == EVERYTHING)
}

impl RuleList {
    pub fn new(strict: bool) -> Self {
        let route =
            Route { strict, ..Route::catch_all(EntryName::of_flag("upstream"), Vec::new()) };
        Self { rules: Rules::new(true), list: Vec::new(), route: route.into(), added: 0 }
    }

    pub fn policy(&self, labels: &Arc<Labels>, cx: &Context) -> Policy {
        let matcher = Matcher::new(&self.rules.rule_set(), labels, cx.now.instant);
        Policy { matcher, labels: labels.clone(), route: Some(self.route.clone()) }
    }

    /// Whether no write at all may pass.
    pub fn is_read_only(&self) -> bool {
        self.list.iter().take_while(|rule| rule.action != Action::Allow).any(protects_all)
    }

    /// Adds or removes a rule, and says which.
    pub fn change(&mut self, cx: &mut Context) -> String {
        let what = if self.list.len() > cx.choices.below(2 * MOST_RULES)
            || self.list.len() == MOST_RULES
        {
            format!("removes {}", self.list.remove(cx.choices.below(self.list.len())).name)
        } else {
            self.add(cx)
        };
        self.rules.replace(&self.list, cx.now);
        what
    }

    fn add(&mut self, cx: &mut Context) -> String {
        let index = cx.choices.below(ACTIONS.len());
        let mut rule = cx.choices.pick(&CATALOGUE[index]);
        self.added += 1;
        rule.name = format!("r{}", self.added).parse().expect("a valid name");
        if rule.action.is_fault() {
            rule.seed = Some(cx.choices.within(0..=255).into());
            rule.probability = cx.choices.pick(&[None, None, Some(0.3)]);
            let soon = Expiry::After(Duration::from_millis(200));
            rule.expires = rule.expires.or(cx.choices.one_in(8).then_some(soon));
        }
        cx.is_untouched = false;
        cx.may_have_bad_digests |= rule.action == Action::BadDigest;
        cx.ledger.lock().may_be_corrupt |= rule.action == Action::Corrupt;
        let condition = rule.condition.as_ref().map(ToString::to_string).unwrap_or_default();
        let what = format!("adds {}: {:?} if {condition}", rule.name, ACTIONS[index]);
        self.list.push(rule);
        what
    }

    pub fn clear(&mut self, cx: &Context) {
        self.list.clear();
        self.rules.replace(&self.list, cx.now);
    }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    #[test]
    fn the_catalogue_has_every_action_and_every_condition() {
        let all = || CATALOGUE.iter().flatten();
        for action in Action::value_variants() {
            assert!(all().any(|rule| rule.action == *action), "{action:?}");
        }
        for condition in CONDITIONS {
            assert!(
                all().any(|rule| rule.condition.as_ref().unwrap().to_string() == condition),
                "{condition}"
            );
        }
    }
}
