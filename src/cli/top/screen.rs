//! The lines that `top` shows.

use std::collections::HashMap;

use super::{Order, Picture};
use crate::api::PartLoad;
use crate::cli::output;
use crate::health::State;
use crate::load::{Latency, PartKind, TimeSplit};
use crate::printable::{Printable, seconds};

const MOST_PROBLEMS: usize = 3;
const LISTS: [(PartKind, &str); 3] =
    [(PartKind::Lun, "LUN"), (PartKind::Hop, "NEXT HOP"), (PartKind::Session, "SESSION")];
/// The columns after the name. The last ones go first when the terminal is narrow.
const COLUMNS: [(&str, usize); 8] = [
    ("I/O/s", 7),
    ("DATA/s", 10),
    ("P50", 7),
    ("P99", 7),
    ("STATE", 14),
    ("MOST TIME AT", 12),
    ("READS", 5),
    ("FAILED", 6),
];
const LEAST_NAME: usize = 28;

/// How much may be shown.
#[derive(Clone, Copy)]
pub struct Room {
    pub columns: usize,
    pub lines: usize,
    /// Of each list.
    pub rows: usize,
}

/// A line that is safe for a terminal.
pub struct Line {
    pub text: String,
    pub look: Look,
}

/// How a line stands out.
pub enum Look {
    Titles,
    Of(State),
}

/// A slow or quiet part may finish nothing in one step, so the last minute stands in. That would mislead
/// for one that fails or hangs.
fn latency(load: &PartLoad) -> Option<Latency> {
    load.now.latency.or(load.recent.latency.filter(|_| load.state != State::Failing))
}

fn most_time(time: &TimeSplit) -> String {
    let parts = [
        ("host", time.host),
        ("switch", time.switch),
        ("network", time.network),
        ("target", time.target),
    ];
    let whole = parts.iter().map(|(_, part)| part).sum::<f64>().max(f64::MIN_POSITIVE);
    let most = parts.into_iter().max_by(|one, other| one.1.total_cmp(&other.1));
    most.map(|(place, part)| format!("{place} {:.0}%", part * 100.0 / whole)).unwrap_or_default()
}

fn bytes_each_second(load: &PartLoad) -> String {
    let bytes = format!("{:.0}", load.now.read_bytes + load.now.written_bytes);
    output::size(bytes.parse().unwrap_or(0))
}

fn cells(load: &PartLoad) -> [String; COLUMNS.len()] {
    let (now, or_dash) = (&load.now, |cell: Option<String>| cell.unwrap_or("-".to_owned()));
    let moving = Some(now.reads + now.writes).filter(|rate| *rate > 0.0);
    [
        format!("{:.0}", now.commands().ceil()),
        bytes_each_second(load),
        or_dash(latency(load).map(|it| seconds(it.p50))),
        or_dash(latency(load).map(|it| seconds(it.p99))),
        load.problem.clone().unwrap_or(load.state.name().to_owned()),
        or_dash(load.time.as_ref().map(most_time)),
        or_dash(moving.map(|all| format!("{:.0}%", now.reads * 100.0 / all))),
        load.recent.failed.to_string(),
    ]
}

/// The part of an iSCSI name after its naming authority, where hosts and targets differ.
fn own_part(name: &str) -> &str {
    name.split_once(':').filter(|_| name.starts_with("iqn.")).map_or(name, |(_, rest)| rest)
}

/// A host's name without its domain, if it has one.
fn host_part(name: &str) -> &str {
    let host = name
        .split(':')
        .next()
        .filter(|host| !name.starts_with("iqn.") && host.matches('.').count() >= 2);
    host.and_then(|host| host.split('.').next()).unwrap_or(name)
}

/// Its middle goes, if it must.
fn fitted(text: &str, width: usize) -> String {
    let characters: Vec<_> = text.chars().collect();
    let Some(over) = characters.len().checked_sub(width).filter(|over| *over > 0) else {
        return text.to_owned();
    };
    let (start, end) = characters.split_at(width * 3 / 5);
    start.iter().chain(&['…']).chain(end.iter().skip(over + 1)).collect()
}

/// Shares lines out among lists of these lengths, so that what a short one leaves goes to the others.
fn share_out(mut lines: usize, lengths: &[usize]) -> Vec<usize> {
    let mut shares = vec![0; lengths.len()];
    for round in 0..lengths.iter().copied().max().unwrap_or(0) {
        for (share, _) in shares.iter_mut().zip(lengths).filter(|(_, length)| **length > round) {
            *share += usize::from(lines > 0);
            lines = lines.saturating_sub(1);
        }
    }
    shares
}

impl Picture {
    fn heading(&self, room: Room) -> Vec<Line> {
        let totals = self.load.iter().find(|load| load.part.kind == PartKind::Switch).map(|all| {
            let (commands, bytes) = (all.now.commands(), bytes_each_second(all));
            format!("; sessions: {}, I/O/s: {commands:.0}, data/s: {bytes}", all.sessions)
        });
        let (state, problems) = (self.health.state, &self.health.problems);
        let first = (state, state.name().to_owned() + &totals.unwrap_or_default());
        let most = MOST_PROBLEMS.min(room.lines / 8);
        let told = problems.iter().take(most).flat_map(|it| {
            let time = it.since.split_once('T').map_or("", |(_, time)| time);
            let subject: Vec<_> = it.subject.split(' ').map(own_part).collect();
            let first = format!("At the {} since {time}: {}", it.side, subject.join(" "));
            [(it.state, first), (it.state, format!("  {}", it.message))]
        });
        let more = (problems.len() + self.health.unlisted).saturating_sub(most);
        let rest =
            (more > 0).then(|| (state, format!("See `iscsi-switch status` for {more} more.")));
        let line =
            |(state, text)| Line { text: Printable(text).to_string(), look: Look::Of(state) };
        std::iter::once(first).chain(told).chain(rest).map(line).collect()
    }

    /// Trouble first.
    fn ranked(&self, kind: PartKind, order: Order) -> Vec<&PartLoad> {
        let figure = |load: &PartLoad| match order {
            Order::Busiest => load.now.commands(),
            Order::Slowest => latency(load).map_or(0.0, |latency| latency.mean),
        };
        let mut all: Vec<_> = self.load.iter().filter(|load| load.part.kind == kind).collect();
        all.sort_by(|a, b| b.state.cmp(&a.state).then(figure(b).total_cmp(&figure(a))));
        all
    }

    pub fn lines(&self, order: Order, room: Room) -> Vec<Line> {
        let mut lines = self.heading(room);
        let lists = LISTS.map(|(kind, title)| (title, self.ranked(kind, order)));
        let lists = lists.into_iter().filter(|(_, rows)| !rows.is_empty());
        // Each needs a gap, its titles and a row.
        let lists: Vec<_> = lists.take(room.lines.saturating_sub(lines.len()) / 3).collect();
        let lengths: Vec<_> = lists.iter().map(|(_, rows)| rows.len().min(room.rows)).collect();
        let shares = share_out(room.lines.saturating_sub(lines.len() + 2 * lists.len()), &lengths);

        let width_of = |count| COLUMNS[..count].iter().map(|(_, width)| width + 1).sum::<usize>();
        let fits = |count: &usize| width_of(*count) + LEAST_NAME <= room.columns;
        let count = (1..=COLUMNS.len()).rfind(fits).unwrap_or(1);
        let most = room.columns.saturating_sub(width_of(count)).max(1);
        let sessions: HashMap<_, _> =
            self.sessions.iter().map(|it| (it.id.to_string(), it)).collect();
        let name_by = |load: &PartLoad, shorten: fn(&str) -> &str| {
            let name = &load.part.name;
            let session = sessions.get(name).filter(|_| load.part.kind == PartKind::Session);
            let names = session.map(|it| crate::cli::sessions::names(it));
            let ends = names.as_ref().map(|names| names.each_ref().map(|name| shorten(name)));
            let with_ends =
                ends.map(|[host, target]| format!("{name} {} > {target}", host_part(host)));
            Printable(with_ends.unwrap_or(shorten(name).to_owned())).to_string()
        };
        let shown = || lists.iter().zip(&shares).flat_map(|((_, rows), share)| &rows[..*share]);
        let longest = |shorten| shown().map(|load| name_by(load, shorten).chars().count()).max();
        let shorten: fn(&str) -> &str =
            if longest(|name| name) > Some(most) { own_part } else { |name| name };
        let width = longest(shorten).unwrap_or(0).max(LEAST_NAME).min(most);

        let row = |name: &str, cells: [String; COLUMNS.len()]| {
            let cells = cells.iter().zip(&COLUMNS[..count]);
            let cells: String =
                cells.map(|(cell, (_, width))| format!(" {cell:>width$}")).collect();
            format!("{:width$}{cells}", fitted(name, width))
        };
        for ((title, rows), share) in lists.iter().zip(&shares) {
            let of_all = (*share < rows.len()).then(|| format!(" ({share} of {})", rows.len()));
            let title = format!("{title}{}", of_all.unwrap_or_default());
            lines.push(Line { text: String::new(), look: Look::Of(State::Ok) });
            let titles = COLUMNS.map(|(title, _)| title.to_owned());
            lines.push(Line { text: row(&title, titles), look: Look::Titles });
            lines.extend(rows[..*share].iter().map(|load| Line {
                text: row(&name_by(load, shorten), cells(load)),
                look: Look::Of(load.state),
            }));
        }
        lines
    }
}
