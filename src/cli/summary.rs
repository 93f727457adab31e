//! `dissect --summary`: a capture's diagnosis as text.

use std::cmp::Reverse;
use std::time::Duration;

use serde_json::json;

use super::{Outcome, output, sessions};
use crate::diagnosis::{Diagnosis, Sort};
use crate::load::{Figures, Part, PartKind, Shape};
use crate::monitor::counts::{Counts, Spread, Sum};
use crate::printable::seconds;
use crate::switch::SessionView;
use crate::trace::{Party, Severity, who};

/// Of the LUNs and of the sessions. JSON has all.
const MOST_ROWS: usize = 20;

/// The worst first.
fn sorts(diagnosis: &Diagnosis) -> Vec<&Sort> {
    let mut sorts: Vec<_> = diagnosis.sorts.values().collect();
    sorts.sort_by_key(|sort| (Reverse(sort.first.view().severity()), sort.first.time));
    sorts
}

/// The busiest first.
fn luns(diagnosis: &Diagnosis) -> Vec<(&Part, (Counts, Duration))> {
    let luns = diagnosis.timeline.parts().filter(|part| part.kind == PartKind::Lun);
    let mut luns: Vec<_> = luns.map(|lun| (lun, diagnosis.timeline.total(lun))).collect();
    luns.sort_by_key(|(_, (counts, _))| Reverse(counts.completed()));
    luns
}

pub fn print_json(diagnosis: &Diagnosis) -> Outcome {
    let lun = |(part, total): (&Part, (Counts, Duration))| json!({ "name": part.name, "figures": Figures::of(&total), "shape": Shape::of(&total.0) });
    output::json(&json!({
        "packets": diagnosis.packets,
        "start": humantime::format_rfc3339_micros(diagnosis.timeline.start).to_string(),
        "seconds": diagnosis.timeline.length.as_secs_f64(),
        "health": diagnosis.health,
        "findings": sorts(diagnosis),
        "luns": luns(diagnosis).into_iter().map(lun).collect::<Vec<_>>(),
        "sessions": diagnosis.sessions.values().map(|(session, _)| session).collect::<Vec<_>>(),
        "unlisted_sessions": diagnosis.unlisted_sessions,
    }))
}

fn heading(title: &str, count: usize) -> Outcome {
    output::line("")?;
    match count > MOST_ROWS {
        true => output::line(format_args!("{title} ({MOST_ROWS} of {count}; --json has all)")),
        false => output::line(title),
    }
}

fn print_trouble(diagnosis: &Diagnosis) -> Outcome {
    // The health model's own findings repeat its problems.
    let is_own = |sort: &&Sort| {
        sort.first.labels.is_some()
            || sort.first.event().is_some_and(|it| it.party == Some(Party::Capture))
    };
    let sorts: Vec<_> = sorts(diagnosis).into_iter().filter(is_own).collect();
    let is_fault = |sort: &&Sort| {
        sort.first
            .event()
            .is_some_and(|it| it.severity >= Severity::Warning && it.party != Some(Party::Capture))
    };
    if diagnosis.health.problems.is_empty() && !sorts.iter().any(is_fault) {
        let has_gaps = diagnosis.sorts.keys().any(|(name, _)| *name == "capture-gap");
        let verdict = if has_gaps {
            "Nothing is wrong in what it shows, but it has gaps."
        } else {
            "Nothing is wrong in it."
        };
        output::line("").and(output::line(verdict))?;
    }
    if !diagnosis.health.problems.is_empty() {
        heading("Problems", 0)?;
    }
    for problem in &diagnosis.health.problems {
        let (state, side, since) = (problem.state.name(), &problem.side, &problem.since);
        output::line(format_args!("  {}: {state} at {since}, at the {side}", problem.subject))?;
        output::line(format_args!("    {}", problem.message))?;
    }
    if !sorts.is_empty() {
        heading("Findings", 0)?;
    }
    for Sort { at_least, first } in sorts {
        let Some(event) = first.event() else { continue };
        let often =
            if *at_least > 1 { format!(" {at_least} times or more, first") } else { String::new() };
        let place =
            first.labels.as_ref().map(|labels| format!(" in {}", who(labels))).unwrap_or_default();
        let (severity, time) =
            (event.severity.name(), humantime::format_rfc3339_millis(first.time));
        output::line(format_args!("  {severity}: {}{often} at {time}{place}", event.name))?;
        output::line(format_args!("    {}", event.message))?;
    }
    Ok(())
}

fn lun_row((part, total): (&Part, (Counts, Duration))) -> [String; 11] {
    let (counts, latency) = (&total.0, Figures::of(&total).latency);
    let share = |sum| format!("{}%", counts.get(sum) * 100 / counts.total(Spread::Depths).max(1));
    let [median, p99] = [latency.map(|it| it.p50), latency.map(|it| it.p99)];
    [
        part.name.clone(),
        counts.get(Sum::Reads).to_string(),
        counts.get(Sum::Writes).to_string(),
        output::size(counts.get(Sum::BytesRead)),
        output::size(counts.get(Sum::BytesWritten)),
        median.map_or("-".to_owned(), seconds),
        p99.map_or("-".to_owned(), seconds),
        format!("{:.1}", counts.get(Sum::Depth) as f64 / counts.timed().max(1) as f64),
        share(Sum::Sequential),
        share(Sum::Misaligned),
        counts.get(Sum::Failed).to_string(),
    ]
}

fn session_row(session: &SessionView) -> [String; 8] {
    let [initiator, target] = sessions::names(session);
    [
        session.id.to_string(),
        initiator,
        session.from.to_string(),
        target,
        session.via.clone().unwrap_or_default(),
        session.commands.to_string(),
        session.findings.to_string(),
        session.ended.as_ref().map_or("-".to_owned(), |ended| ended.reason.clone()),
    ]
}

pub fn print(diagnosis: &Diagnosis) -> Outcome {
    let Diagnosis { packets, timeline, .. } = diagnosis;
    let (start, length) = (humantime::format_rfc3339_millis(timeline.start), timeline.length);
    output::line(format_args!(
        "{packets} packets, with iSCSI for {} from {start}",
        seconds(length.as_secs_f64())
    ))?;
    print_trouble(diagnosis)?;

    let luns = luns(diagnosis);
    heading("LUNs", luns.len())?;
    let titles = [
        "LUN",
        "READS",
        "WRITES",
        "READ",
        "WRITTEN",
        "MEDIAN",
        "P99",
        "DEPTH",
        "SEQUENTIAL",
        "MISALIGNED",
        "FAILED",
    ];
    output::table(
        titles,
        luns.into_iter().take(MOST_ROWS).map(lun_row),
        "None was read or written.",
    )?;

    let mut sessions: Vec<_> = diagnosis.sessions.values().map(|(session, _)| session).collect();
    let has_ended_badly =
        |it: &SessionView| it.ended.as_ref().is_some_and(|end| end.severity != "info");
    sessions.sort_by_key(|it| Reverse((it.violations > 0 || has_ended_badly(it), it.commands)));
    heading("Sessions", sessions.len())?;
    let titles = ["ID", "INITIATOR", "FROM", "TARGET", "AT", "COMMANDS", "FINDINGS", "END"];
    output::table(titles, sessions.into_iter().take(MOST_ROWS).map(session_row), "")
}
