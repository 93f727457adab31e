//! Ended connections as the archive stores them. This is a stored format: keys may be added, and none
//! may change.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::history::{Entry, Kind};
use super::registry::Sessions;
use super::view::SessionView;
use crate::monitor::JournalData;
use crate::trace::Negotiated;
use crate::trace::stored::{StoredLabels, StoredRecord};

/// Browsers hold larger numbers only roughly. Only a damaged archive has one.
const HIGHEST_NUMBER: u64 = 1 << 52;

/// A connection of the history.
pub struct EndedConnection(Kind, Arc<Entry>);

/// The same, in the archive.
#[derive(Serialize, Deserialize)]
pub struct StoredConnection {
    ending: Kind,
    view: SessionView,
    labels: StoredLabels,
    negotiated: Vec<Negotiated>,
    records: Vec<StoredRecord>,
}

impl EndedConnection {
    pub fn number(&self) -> u64 {
        self.1.labels.connection
    }

    pub fn stored(&self) -> StoredConnection {
        let Self(ending, entry) = self;
        let journal = entry.journal.lock();
        StoredConnection {
            ending: *ending,
            view: entry.view.clone(),
            labels: StoredLabels::of(&entry.labels),
            negotiated: journal.negotiated.clone(),
            records: journal.records(&entry.labels).iter().map(StoredRecord::of).collect(),
        }
    }
}

impl Sessions {
    pub fn last_number(&self) -> u64 {
        self.0.lock().last_id
    }

    /// Faults first, then failed logins, and the latest of each first.
    pub fn ended_connections(&self) -> Vec<EndedConnection> {
        let entries = self.0.lock().history.with_kinds();
        entries.into_iter().rev().map(|(kind, entry)| EndedConnection(kind, entry)).collect()
    }

    /// Takes the connections of earlier runs, and goes on numbering after them. If the archive was
    /// opened late, this run has used some of their numbers. Those get new ones, by the function that
    /// it returns.
    pub fn restore(
        &self,
        last_number: u64,
        mut stored: Vec<StoredConnection>,
    ) -> impl Fn(u64) -> u64 + use<> {
        let (used, highest) = {
            let mut registry = self.0.lock();
            let (used, last_number) = (registry.last_id, last_number % HIGHEST_NUMBER);
            registry.last_id = used.max(last_number) + used.min(last_number);
            (used, used.max(last_number))
        };
        let renumber = move |number| if number <= used { number + highest } else { number };
        stored.sort_by_cached_key(|it| it.view.ended.as_ref().map(|ended| ended.time.clone()));
        for StoredConnection { ending, mut view, labels, negotiated, records } in stored {
            view.id = renumber(view.id);
            view.connections
                .iter_mut()
                .for_each(|connection| connection.id = renumber(connection.id));
            let records = records.into_iter().filter_map(StoredRecord::restore);
            let journal = Arc::new(JournalData::restored(negotiated, records).into());
            let entry = Entry { view, labels: labels.restore(renumber), journal };
            self.0.lock().history.add(ending, entry);
        }
        renumber
    }
}
