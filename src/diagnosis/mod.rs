//! What a capture shows: its sessions, its findings, and its health and load over its own time.
//!
//! `view` serves that to the console, and `dissect --summary` prints it. Its memory is bounded however
//! long the capture is, since the records go to a temporary file.

mod replay;
mod store;

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;

use crate::capture::{self, CaptureFile, FileError, Found};
use crate::health::Health;
use crate::load::{Ends, Timeline};
use crate::monitor::Observed;
use crate::switch::{SessionView, ends_of_observed};
use crate::trace::{Intake, Party, RecentFindings, Record, Severity};
use replay::Replay;

pub use store::{Direction, RecordStore, Search};

/// Past this many, only the sessions with faults are listed, up to twice as many.
const MOST_SESSIONS: usize = 10_000;
/// Of one session. Further ones count only toward its totals.
const MOST_CONNECTIONS: usize = 32;

/// The findings of one name that blame one side.
#[derive(Serialize)]
pub struct Sort {
    /// A connection reports ever fewer of a kind, so there may have been more.
    pub at_least: u64,
    pub first: Record,
}

/// All that is known of some captures.
pub struct Diagnosis {
    pub packets: u64,
    /// By number. Discovery sessions have no ends.
    pub sessions: BTreeMap<u64, (SessionView, Option<Ends>)>,
    pub unlisted_sessions: u64,
    pub findings: RecentFindings,
    pub sorts: BTreeMap<(&'static str, Option<&'static str>), Sort>,
    /// Every problem that there ever was.
    pub health: Health,
    pub timeline: Timeline,
    /// Why not all could be read.
    pub damage: Option<FileError>,
}

impl Diagnosis {
    /// `keep` gets each record, until it returns false.
    pub fn of(files: Vec<CaptureFile>, mut keep: impl FnMut(&Record) -> bool) -> Self {
        let mut diagnosis = Self {
            packets: 0,
            sessions: BTreeMap::new(),
            unlisted_sessions: 0,
            findings: RecentFindings::default(),
            sorts: BTreeMap::new(),
            health: Health::default(),
            timeline: Timeline::new(SystemTime::UNIX_EPOCH),
            damage: None,
        };
        let (mut replay, mut live) = (None::<Replay>, BTreeMap::new());
        let read = capture::dissect(files, Intake::Observed, |found| match found {
            Found::Time(time) => {
                let told = replay.as_mut().map(|replay| replay.advance(time)).unwrap_or_default();
                told.iter().all(|record| diagnosis.note(record, &mut keep))
            }
            Found::Connection(observed) => {
                let replay = replay.get_or_insert_with(|| Replay::new(observed.started));
                replay.observe(observed.clone());
                match observed.ending {
                    None => drop(live.insert(observed.labels.connection, observed.clone())),
                    Some(_) => {
                        live.remove(&observed.labels.connection);
                        diagnosis.list(observed);
                    }
                }
                true
            }
            Found::Record(record) => {
                replay.iter_mut().for_each(Replay::note_traffic);
                diagnosis.note(record, &mut keep)
            }
        });
        live.values().for_each(|observed| diagnosis.list(observed));
        if let Some(replay) = replay {
            let told;
            (diagnosis.timeline, diagnosis.health, told) = replay.finish();
            let _ = told.iter().all(|record| diagnosis.note(record, &mut keep));
        }
        match read {
            Ok(summary) => diagnosis.packets = summary.packets,
            Err(error) => diagnosis.damage = Some(error),
        }
        diagnosis
    }

    fn note(&mut self, record: &Record, keep: &mut impl FnMut(&Record) -> bool) -> bool {
        if let Some(event) = record.event().filter(|event| event.is_finding()) {
            self.findings.add(record.clone());
            let sort = self.sorts.entry((event.name, event.party.map(Party::name)));
            let sort = sort.or_insert_with(|| Sort { at_least: 0, first: record.clone() });
            sort.at_least += 1;
            if sort.first.view().severity() < Some(event.severity) {
                sort.first = record.clone();
            }
        }
        keep(record)
    }

    fn list(&mut self, observed: &Observed) {
        let mut view = SessionView::of_observed(observed);
        for connection in &mut view.connections {
            connection.negotiation.clone_from(&observed.journal.lock().negotiated);
        }
        let is_faulty =
            observed.ending.as_ref().is_some_and(|(it, _)| it.severity >= Severity::Warning);
        let room = if is_faulty || view.violations > 0 { 2 * MOST_SESSIONS } else { MOST_SESSIONS };
        let has_room = self.sessions.len() < room;
        match self.sessions.get_mut(&view.id) {
            Some((session, _)) => {
                session.add(view);
                session.connections.truncate(MOST_CONNECTIONS);
            }
            None if has_room => {
                drop(self.sessions.insert(view.id, (view, ends_of_observed(observed))))
            }
            None => self.unlisted_sessions += 1,
        }
    }
}
