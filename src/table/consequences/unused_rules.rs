//! Rules that can never apply, or that name something which is missing. A rename that forgets a rule
//! would otherwise lift a policy in silence.

use std::collections::HashSet;

use crate::filter::{Filter, suggestion};
use crate::pdu::IscsiName;
use crate::table::{Action, Rule, Snapshot};

/// The fields of which a session or a command has one value only.
const SINGLE_VALUED: [&str; 6] = ["initiator", "target", "route", "trunk", "lun", "scsi.op"];

/// What is wrong with a rule, and what might have been meant.
type Flaw = (String, String);

fn missing_names(table: &Snapshot, filter: &Filter) -> Vec<Flaw> {
    let mut flaws = Vec::new();
    let routes = || table.routes().iter().map(|route| route.name.as_str());
    let trunks = || table.stored.trunks.iter().map(|trunk| trunk.name.as_str());
    let mut note = |kind, name: String, hint| {
        flaws.push((format!("names the {kind} \"{name}\", and there is none"), hint));
    };
    for pattern in filter.patterns("route") {
        let is_there = match pattern.exact() {
            Some(name) => table.route_named(name).is_some(),
            None => routes().any(|name| pattern.matches(name)),
        };
        if !is_there {
            note("route", pattern.to_string(), suggestion(&pattern.to_string(), routes()));
        }
    }
    for pattern in filter.patterns("trunk") {
        if !trunks().any(|name| pattern.matches(name)) {
            note("trunk", pattern.to_string(), suggestion(&pattern.to_string(), trunks()));
        }
    }
    let exact = |text| IscsiName::new(text).ok();
    for name in filter.patterns("target").filter_map(|pattern| exact(pattern.exact()?)) {
        if table.local_target(&name).is_none()
            && !table.routes().iter().any(|route| route.covers_target(&name))
        {
            let local = table.targets().iter().map(|target| target.name.as_str());
            note("target", name.to_string(), suggestion(name.as_str(), local));
        }
    }
    flaws
}

/// Whether the evaluation always ends at `earlier` before it reaches `rule`.
fn preempts(earlier: &Rule, rule: &Rule) -> bool {
    let ends_it = match earlier.action {
        Action::Allow => true,
        // Other actions also meet PDUs that cannot be denied.
        Action::Deny => matches!(rule.action, Action::Allow | Action::Deny | Action::ReadOnly),
        _ => false,
    };
    let is_wider = |wide| rule.condition.as_ref().is_some_and(|narrow| narrow.implies(wide));
    ends_it && earlier.condition.as_ref().is_none_or(is_wider)
}

fn flaws(table: &Snapshot) -> Vec<(&Rule, Flaw)> {
    let (rules, mut flaws) = (&table.stored.rules, Vec::new());
    for (position, rule) in rules.iter().enumerate() {
        let mut own = Vec::new();
        if let Some(filter) = &rule.condition {
            own = missing_names(table, filter);
            own.extend(filter.contradiction(&SINGLE_VALUED).map(|field| {
                let hint = format!("; write `{field} in {{a, b}}` for either");
                (format!("can never match: it asks for two values of `{field}` at once"), hint)
            }));
        }
        own.extend(rules[..position].iter().find(|earlier| preempts(earlier, rule)).map(|first| {
            let name = &first.name;
            let hint = format!("; put it first (`rule add --before {name}`), or narrow that one");
            (format!("can never match: the earlier rule {name} decides all that it names"), hint)
        }));
        flaws.extend(own.into_iter().map(|flaw| (rule, flaw)));
    }
    flaws
}

pub(super) fn of(old: &Snapshot, new: &Snapshot) -> Vec<String> {
    let now = flaws(new);
    if now.is_empty() {
        return Vec::new();
    }
    let before = flaws(old);
    let is_kept = |rule: &Rule| new.stored.rules.contains(rule);
    let known: HashSet<_> = (before.iter().filter(|(rule, _)| is_kept(rule)))
        .map(|(rule, (flaw, _))| (&rule.name, flaw))
        .collect();
    (now.iter().filter(|(rule, (flaw, _))| !known.contains(&(&rule.name, flaw))))
        .map(|(rule, (flaw, hint))| format!("rule {} {flaw}{hint}", rule.name))
        .collect()
}
