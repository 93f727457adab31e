//! Connections that have ended, with their last PDUs.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::view::SessionView;
use crate::monitor::Journal;
use crate::trace::{Event, Labels, Severity};

/// Each kind of ending has room of its own, so that routine ones cannot push a fault out.
const KEPT_OF_KIND: usize = 256;
/// An initiator that retries all night keeps its first endings and its last.
const KEPT_OF_PEER: usize = 16;

/// How a connection ended.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Ordinary,
    FailedLogin,
    Fault,
}

impl Kind {
    pub fn of(ending: &Event, was_logged_in: bool) -> Self {
        match ending.severity {
            Severity::Info => Self::Ordinary,
            _ if was_logged_in => Self::Fault,
            _ => Self::FailedLogin,
        }
    }
}

/// A connection as it was at one moment, with its last PDUs.
#[derive(Clone)]
pub struct Entry {
    pub view: SessionView,
    pub labels: Arc<Labels>,
    pub journal: Journal,
}

/// Ended connections, oldest first within each [`Kind`].
#[derive(Default)]
pub struct History([VecDeque<Arc<Entry>>; 3]);

impl History {
    pub fn add(&mut self, kind: Kind, entry: Entry) {
        let (entries, new) = (&mut self.0[kind as usize], &entry.labels);
        let is_same_peer = |old: &Labels| {
            old.from.ip() == new.from.ip()
                && (&old.initiator, &old.target) == (&new.initiator, &new.target)
        };
        let of_peer: Vec<_> =
            (0..entries.len()).filter(|index| is_same_peer(&entries[*index].labels)).collect();
        if of_peer.len() >= KEPT_OF_PEER {
            entries.remove(of_peer[KEPT_OF_PEER / 4]);
        } else if entries.len() >= KEPT_OF_KIND {
            entries.pop_front();
        }
        entries.push_back(Arc::new(entry));
    }

    pub fn with_kinds(&self) -> Vec<(Kind, Arc<Entry>)> {
        let of_kind = |kind| self.0[kind as usize].iter().map(move |entry| (kind, entry.clone()));
        [Kind::Ordinary, Kind::FailedLogin, Kind::Fault].into_iter().flat_map(of_kind).collect()
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.0.iter().flatten().cloned().collect()
    }
}
