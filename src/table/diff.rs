//! What changes between two tables, entry by entry.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use similar::{Algorithm, DiffOp};

use super::Table;
use super::file::{entries, take_luns};

/// Past this, more entries are reported as moved than need be.
const ORDER_SEARCH_TIME: Duration = Duration::from_millis(500);

/// One entry that differs between two tables.
#[derive(Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Change {
    pub kind: String,
    pub name: String,
    /// `add`, `remove` or `change`.
    #[schema(value_type = String)]
    pub action: Action,
    /// The entry's new place among its kind, from 1, if it is new or moves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<usize>,
    /// `key = value` lines that go, and that come.
    pub removed: Vec<String>,
    pub added: Vec<String>,
}

/// Whether a [`Change`] adds, removes or alters its entry.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Add,
    Remove,
    Change,
}

struct Entry {
    id: (String, String),
    position: usize,
    lines: Vec<String>,
}

fn listed(table: &Table) -> Vec<Entry> {
    let mut counts = HashMap::new();
    let entry = |(kind, mut keys): (String, toml::Table)| {
        let luns = take_luns(&mut keys).into_iter().map(|lun| format!("lun = {lun}"));
        let position = *counts.entry(kind.clone()).and_modify(|count| *count += 1).or_insert(1);
        let name = keys.get("name").and_then(toml::Value::as_str).unwrap_or_default().to_owned();
        let others = keys.iter().filter(|(key, _)| *key != "name");
        let lines = others.map(|(key, value)| format!("{key} = {value}")).chain(luns).collect();
        Entry { id: (kind, name), position, lines }
    };
    entries(table).into_iter().map(entry).collect()
}

pub fn difference(old: &Table, new: &Table) -> Vec<Change> {
    let (old, new) = (listed(&old.masked_against(old)), listed(&new.masked_against(old)));
    let old_by_id: HashMap<_, _> = old.iter().map(|entry| (&entry.id, entry)).collect();
    let new_ids: HashSet<_> = new.iter().map(|entry| &entry.id).collect();
    let kept_before: Vec<_> = old.iter().map(|e| &e.id).filter(|id| new_ids.contains(id)).collect();
    let kept_after: Vec<_> =
        new.iter().map(|e| &e.id).filter(|id| old_by_id.contains_key(id)).collect();
    let deadline = Some(Instant::now() + ORDER_SEARCH_TIME);
    let order = similar::capture_diff_slices_deadline(
        Algorithm::Myers,
        &kept_before,
        &kept_after,
        deadline,
    );
    let in_place = order.iter().filter(|op| matches!(op, DiffOp::Equal { .. }));
    let in_place: HashSet<_> = in_place.flat_map(|op| &kept_after[op.new_range()]).collect();

    let change = |entry: &Entry, action, position, removed, added| {
        let (kind, name) = entry.id.clone();
        Change { kind, name, action, position, removed, added }
    };
    let only_in = |lines: &[String], other: &[String]| -> Vec<String> {
        lines.iter().filter(|line| !other.contains(line)).cloned().collect()
    };
    let gone = old.iter().filter(|entry| !new_ids.contains(&entry.id));
    let mut changes: Vec<_> = gone
        .map(|entry| change(entry, Action::Remove, None, entry.lines.clone(), vec![]))
        .collect();
    for entry in &new {
        let position = Some(entry.position).filter(|_| !in_place.contains(&&entry.id));
        match old_by_id.get(&entry.id) {
            None => changes.push(change(entry, Action::Add, position, vec![], entry.lines.clone())),
            Some(was) if was.lines != entry.lines || position.is_some() => {
                let (removed, added) =
                    (only_in(&was.lines, &entry.lines), only_in(&entry.lines, &was.lines));
                changes.push(change(entry, Action::Change, position, removed, added));
            }
            Some(_) => {}
        }
    }
    changes
}

impl Change {
    /// Such as `route lab`.
    pub fn entry(&self) -> String {
        format!("{} {}", self.kind, self.name)
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, name, .. } = self;
        match (self.action, self.position) {
            (Action::Remove, _) => write!(f, "- {kind} {name}"),
            (Action::Add, Some(position)) => write!(f, "+ {kind} {name} (position {position})"),
            (_, Some(position)) => write!(f, "~ {kind} {name} (moves to position {position})"),
            (_, None) => write!(f, "~ {kind} {name}"),
        }?;
        self.removed.iter().try_for_each(|line| write!(f, "\n    - {line}"))?;
        self.added.iter().try_for_each(|line| write!(f, "\n    + {line}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::file::parse;

    fn told(old: &[(&str, &str)], new: &[(&str, &str)]) -> Vec<String> {
        let table = |routes: &[(&str, &str)]| {
            let route =
                |(name, via): &(&str, &str)| format!("[[route]]\nname='{name}'\nvia='{via}'\n");
            parse(routes.iter().map(route).collect::<String>().as_bytes()).unwrap()
        };
        difference(&table(old), &table(new)).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn shows_only_what_differs() {
        assert!(told(&[("a", "x")], &[("a", "X:3260")]).is_empty());
        assert_eq!(
            told(&[("a", "x"), ("b", "x"), ("c", "x")], &[("d", "x"), ("b", "y"), ("c", "x")]),
            [
                "- route a\n    - via = [{ address = \"x:3260\" }]",
                "+ route d (position 1)\n    + via = [{ address = \"x:3260\" }]",
                "~ route b\n    - via = [{ address = \"x:3260\" }]\n    + via = [{ address = \"y:3260\" }]",
            ]
        );
    }

    #[test]
    fn a_new_order_is_a_change() {
        let moved =
            told(&[("a", "x"), ("b", "x"), ("c", "x")], &[("c", "x"), ("a", "x"), ("b", "x")]);
        assert_eq!(moved, ["~ route c (moves to position 1)"]);
    }
}
