//! Rules that can never apply, or that name something which is missing. A rename that forgets a rule
//! would otherwise lift a policy in silence.

use std::collections::HashSet;

use super::{MOST_TOLD, Surroundings};
use crate::filter::{Filter, suggestion};
use crate::pdu::IscsiName;
use crate::table::{AS_ASKED, Action, EntryName, Route, Rule, Snapshot};
use crate::trace::Scope;

/// The fields of which a session or a command has one value only.
const SINGLE_VALUED: [&str; 6] = ["initiator", "target", "route", "trunk", "lun", "scsi.op"];
/// The names among which a similar one is looked for.
const MOST_COMPARED: usize = 4096;

/// What is wrong with a rule.
#[derive(PartialEq, Eq, Hash)]
enum Flaw<'a> {
    /// The kind of thing, and the name that it lacks.
    Missing(&'static str, String),
    Contradiction(&'static str),
    DecidedBy(&'a EntryName),
}

/// A table, with its routes sorted for asking whether any of them leads to a target.
struct Names<'a> {
    table: &'a Snapshot,
    targets: HashSet<&'a IscsiName>,
    wildcard_routes: Vec<&'a Route>,
    /// Other switches, or the arrays of intercepted hosts, may have targets that the table does not name.
    has_others: bool,
}

impl<'a> Names<'a> {
    fn of(table: &'a Snapshot, has_others: bool) -> Self {
        let routes = || table.routes().iter().map(|route| &**route);
        let targets = routes().filter_map(Route::only_target).collect();
        let wildcard_routes = routes().filter(|route| route.only_target().is_none()).collect();
        Self { table, targets, wildcard_routes, has_others }
    }

    fn all(&self, kind: &str) -> Box<dyn Iterator<Item = &'a str> + 'a> {
        match kind {
            "route" => Box::new(self.table.routes().iter().map(|route| route.name.as_str())),
            "trunk" => Box::new(self.table.stored.trunks.iter().map(|trunk| trunk.name.as_str())),
            _ => Box::new(self.table.targets().iter().map(|target| target.name.as_str())),
        }
    }

    fn may_have_target(&self, name: &IscsiName) -> bool {
        self.has_others
            || self.table.local_target(name).is_some()
            || self.targets.contains(name)
            || self.wildcard_routes.iter().any(|route| route.covers_target(name))
    }

    fn missing(&self, filter: &Filter) -> Vec<Flaw<'a>> {
        let of_kind = |kind| filter.patterns(kind).map(move |pattern| (kind, pattern));
        let named = ["route", "trunk", "target"].into_iter().flat_map(of_kind);
        let missing = named.filter(|(kind, pattern)| match (*kind, pattern.exact()) {
            ("route", Some(name)) => name != AS_ASKED && self.table.route_named(name).is_none(),
            ("target", name) => {
                let name = name.and_then(|name| IscsiName::new(name).ok());
                name.is_some_and(|name| !self.may_have_target(&name))
            }
            _ => !self.all(kind).any(|name| pattern.matches(name)),
        });
        missing.map(|(kind, pattern)| Flaw::Missing(kind, pattern.to_string())).collect()
    }

    fn flaws(&self) -> Vec<(&'a Rule, Flaw<'a>)> {
        let (rules, mut flaws) = (&self.table.stored.rules, Vec::new());
        for (position, rule) in rules.iter().enumerate() {
            let filter = rule.condition.as_ref();
            let contradiction = filter.and_then(|filter| filter.contradiction(&SINGLE_VALUED));
            let first = rules[..position].iter().find(|earlier| preempts(earlier, rule));
            let own = (filter.into_iter().flat_map(|filter| self.missing(filter)))
                .chain(contradiction.map(Flaw::Contradiction))
                .chain(first.map(|first| Flaw::DecidedBy(&first.name)));
            flaws.extend(own.map(|flaw| (rule, flaw)));
        }
        flaws
    }

    /// Looking for a similar name is slow, so only some warnings get one.
    fn describe(&self, flaw: &Flaw, with_suggestion: bool) -> String {
        match flaw {
            Flaw::Missing(kind, name) => {
                let candidates =
                    self.all(kind).take(if with_suggestion { MOST_COMPARED } else { 0 });
                let hint = suggestion(name, candidates);
                format!("names the {kind} \"{name}\", and there is none{hint}")
            }
            Flaw::Contradiction(field) => format!(
                "can never match: it asks for two values of `{field}` at once; write `{field} in \
                 {{a, b}}` for either"
            ),
            Flaw::DecidedBy(first) => format!(
                "can never match: the earlier rule {first} decides all that it names; put it first \
                 (`rule add --before {first}`), or narrow that one"
            ),
        }
    }
}

/// Whether the evaluation always ends at `earlier` before it reaches `rule`.
fn preempts(earlier: &Rule, rule: &Rule) -> bool {
    let names_commands = |rule: &Rule| {
        [Scope::Lun, Scope::Operation, Scope::Command, Scope::Lba]
            .into_iter()
            .any(|scope| rule.names(scope))
    };
    let ends_it = match earlier.action {
        // A deny that names only the session refuses its login, before any LUN or command is known.
        Action::Allow if rule.action == Action::Deny && !names_commands(rule) => {
            !names_commands(earlier)
        }
        Action::Allow => true,
        // Other actions also meet PDUs that cannot be denied.
        Action::Deny => matches!(rule.action, Action::Allow | Action::Deny | Action::ReadOnly),
        _ => false,
    };
    let is_wider = |wide| rule.condition.as_ref().is_some_and(|narrow| narrow.implies(wide));
    ends_it && earlier.condition.as_ref().is_none_or(is_wider)
}

pub(super) fn of(old: &Snapshot, new: &Snapshot, here: &Surroundings) -> Vec<String> {
    if new.stored.rules.is_empty() {
        return Vec::new();
    }
    let [before, now] = [old, new].map(|table| Names::of(table, here.is_shared || here.intercepts));
    let mut flaws = now.flaws();
    if !flaws.is_empty() {
        let known = before.flaws();
        let kept = known.iter().filter(|(rule, _)| new.stored.rules.contains(rule));
        let kept: HashSet<_> = kept.map(|(rule, flaw)| (&rule.name, flaw)).collect();
        flaws.retain(|(rule, flaw)| !kept.contains(&(&rule.name, flaw)));
    }
    (flaws.iter().enumerate())
        .map(|(index, (rule, flaw))| {
            format!("rule {} {}", rule.name, now.describe(flaw, index < MOST_TOLD))
        })
        .collect()
}
