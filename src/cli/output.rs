//! Standard output for people and for programs.

use std::io::{self, Write};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Failure, Outcome};
use crate::net::savings::SavingsView;
use crate::printable::{self, Printable};
use crate::switch::Applied;
use crate::table::Change;

/// Writes bytes that are already safe for a terminal.
pub fn raw(bytes: &[u8]) -> Outcome {
    let mut stdout = io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Failed(format!("cannot write the output: {error}")),
    })
}

pub fn line(text: impl std::fmt::Display) -> Outcome {
    raw(format!("{}\n", Printable(text)).as_bytes())
}

pub fn json(value: &impl Serialize) -> Outcome {
    let text = serde_json::to_string_pretty(value).map_err(|error| error.to_string())?;
    raw((printable::json(text) + "\n").as_bytes())
}

pub fn json_line(value: &impl Serialize) -> Outcome {
    let text = serde_json::to_string(value).map_err(|error| error.to_string())?;
    raw((printable::json(text) + "\n").as_bytes())
}

/// Aligned columns, or `when_empty` if there is no row.
pub fn table<const N: usize>(
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    when_empty: &str,
) -> Outcome {
    let escaped = rows.map(|row| row.map(|cell| Printable(cell).to_string()));
    let rows: Vec<_> = std::iter::once(titles.map(str::to_owned)).chain(escaped).collect();
    if rows.len() == 1 {
        return line(when_empty);
    }
    let widths: [usize; N] =
        std::array::from_fn(|i| rows.iter().map(|row| row[i].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        line(cells.join("  ").trim_end())
    })
}

/// A value of an entry as a table shows it.
pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "any".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(values) => values.iter().map(cell).collect::<Vec<_>>().join(", "),
        Value::Object(_) => {
            let text = |key| value.get(key).and_then(Value::as_str);
            let dialled = text("trunk").map(|trunk| format!("trunk:{trunk}"));
            let mut words = text("address").unwrap_or_default().to_owned();
            if dialled.as_ref() != Some(&words) {
                let part = |(key, before)| Some(format!("{before}{}", text(key)?));
                words.extend(
                    [("bind", " from "), ("trunk", " by trunk ")].into_iter().filter_map(part),
                );
            }
            let features = ["accelerate", "compress"].into_iter().filter(|key| value[key] == true);
            words.extend(features.map(|key| format!(" +{key}")));
            words
        }
        other => other.to_string(),
    }
}

/// A next hop's state, with what is wrong.
pub fn health(hop: &Value) -> String {
    let latency = hop["latency"].as_f64().map(|seconds| format!("{:.1} ms", seconds * 1000.0));
    let savings = SavingsView::deserialize(&hop["savings"]).ok();
    let saved = savings
        .filter(|_| hop["state"] == "up")
        .map(|savings| savings.hindrance.clone().unwrap_or(savings.summary()));
    let parts = [
        hop["state"].as_str(),
        (hop["drained"] == true).then_some("drained"),
        latency.as_deref(),
        hop["error"].as_str(),
        hop["warning"].as_str(),
        saved.as_deref(),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// The user names of one CHAP account or of a list.
pub fn accounts(chap: &Value) -> String {
    const MOST_NAMED: usize = 3;
    match chap {
        Value::Null => "-".to_owned(),
        Value::Array(list) if list.len() > MOST_NAMED => format!("{} accounts", list.len()),
        Value::Array(list) => list.iter().map(accounts).collect::<Vec<_>>().join(","),
        one => cell(&one["user"]),
    }
}

/// What keeps strangers from a route or a target, besides the keys that are in `shown`.
pub fn guards(entry: &Value, shown: &[&str]) -> Vec<String> {
    let keys = [
        "from",
        "initiator",
        "from_trunk",
        "chap",
        "mutual_chap",
        "discovery_chap",
        "require",
        "strict",
        "upstream_chap",
    ];
    let guard = |key: &str| match &entry[key] {
        Value::Null => None,
        Value::Bool(_) => Some(key.to_owned()),
        chap if key.ends_with("chap") => Some(format!("{key}={}", accounts(chap))),
        other => Some(format!("{key}={}", cell(other).replace(", ", ","))),
    };
    keys.into_iter().filter(|key| !shown.contains(key)).filter_map(guard).collect()
}

/// One cell for several words.
pub fn words(words: &[String], when_empty: &str) -> String {
    if words.is_empty() { when_empty.to_owned() } else { words.join(" ") }
}

pub fn entry_name(entry: &Value, name: String) -> String {
    if entry["stored"] == false { name + " (this run)" } else { name }
}

pub fn warnings(applied: &Applied) {
    applied.warnings.iter().for_each(|warning| remark(format_args!("warning: {warning}")));
}

/// A line for the user that is no part of the output.
pub fn remark(text: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "iscsi-switch: {}", Printable(text));
}

pub fn changes(changes: &[Change]) -> Outcome {
    changes.iter().try_for_each(|change| change.to_string().lines().try_for_each(line))
}

pub fn applied(applied: &Applied) -> Outcome {
    // The warnings come after the difference, so that a long one does not scroll them away.
    let printed = changes(&applied.changes);
    warnings(applied);
    printed?;
    let count = match applied.changes.len() {
        0 => return line("No changes."),
        1 => "1 change".to_owned(),
        many => format!("{many} changes"),
    };
    match applied.dry_run {
        true => line(format_args!("Dry run: {count} not applied.")),
        false => {
            line(format_args!("{count} applied; the table is at revision {}.", applied.revision))
        }
    }
}

pub fn size(bytes: u64) -> String {
    crate::size::Size(bytes).rounded()
}
