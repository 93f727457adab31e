//! The registry's sessions, live and ended, for those who ask.

use std::sync::Arc;
use std::time::SystemTime;

use super::history::{Entry, Kind};
use super::info::ConnectionInfo;
use super::registry::{Connection, Registration, Sessions};
use super::samples::{MAX_ENDED, last_sample};
use super::view::SessionView;
use crate::monitor::ConnectionMonitor;
use crate::trace::{Event, Record, Severity};

const NEWEST_CONNECTIONS: usize = 200;

fn entry(info: &ConnectionInfo) -> Entry {
    Entry {
        view: SessionView::of(&info.labels, &info.journal, Some(info)),
        labels: info.labels.clone(),
        journal: info.journal.clone(),
    }
}

impl Sessions {
    /// Normal sessions that have logged in; with `all`, discovery sessions and logins too.
    pub fn list(&self, all: bool) -> Vec<SessionView> {
        let live =
            self.live(|info| all || (info.negotiated.is_some() && info.identity.target.is_some()));
        SessionView::merged(live.iter().map(|info| entry(info).view))
    }

    /// Whether any normal session is logged in at a next hop.
    pub fn has_relayed(&self) -> bool {
        let registry = self.0.lock();
        let mut live = registry.connections.values().filter_map(Connection::live);
        live.any(|info| info.route.is_some() && info.proof.is_some())
    }

    /// The latest to end comes first.
    pub fn list_ended(&self) -> Vec<SessionView> {
        let entries = self.0.lock().history.entries();
        let mut sessions = SessionView::merged(entries.iter().map(|entry| entry.view.clone()));
        sessions.sort_by_cached_key(|session| {
            std::cmp::Reverse(session.ended.as_ref().map(|ended| ended.time.clone()))
        });
        sessions
    }

    /// What the newest connections remember from before `time`, in order.
    pub fn records_before(&self, time: SystemTime) -> Vec<Record> {
        let ended = self
            .0
            .lock()
            .history
            .entries()
            .into_iter()
            .map(|entry| (entry.labels.clone(), entry.journal.clone()));
        let mut journals: Vec<_> = self
            .live(|_| true)
            .into_iter()
            .map(|info| (info.labels, info.journal))
            .chain(ended)
            .collect();
        journals.sort_by_key(|(labels, _)| std::cmp::Reverse(labels.connection));
        journals.dedup_by_key(|(labels, _)| labels.connection);
        let mut records: Vec<_> = journals
            .iter()
            .take(NEWEST_CONNECTIONS)
            .flat_map(|(labels, journal)| journal.lock().records(labels))
            .filter(|record| record.time < time)
            .collect();
        records.sort_by_key(|record| record.time);
        records
    }

    /// A session with its negotiation, and its last PDUs and events.
    pub fn describe(&self, id: u64) -> Option<(SessionView, Vec<Record>)> {
        let mut entries: Vec<_> = self
            .live(|info| info.labels.session == id)
            .iter()
            .map(|info| Arc::new(entry(info)))
            .collect();
        entries.extend(
            self.0.lock().history.entries().into_iter().filter(|entry| entry.view.id == id),
        );
        entries.sort_by_key(|entry| entry.labels.connection);
        entries.reverse();
        entries.dedup_by_key(|entry| entry.labels.connection);
        let mut records: Vec<_> =
            entries.iter().flat_map(|entry| entry.journal.lock().records(&entry.labels)).collect();
        records.sort_by_key(|record| record.time);
        let with_keys = |entry: &Arc<Entry>| {
            let mut view = entry.view.clone();
            view.connections.iter_mut().for_each(|connection| {
                connection.negotiation.clone_from(&entry.journal.lock().negotiated)
            });
            view
        };
        Some((SessionView::merged(entries.iter().rev().map(with_keys)).pop()?, records))
    }
}

impl Registration {
    /// Moves the connection into the history.
    pub fn end(self, monitor: &ConnectionMonitor, close_reason: &Event) {
        let kind = match close_reason.severity {
            Severity::Info => Kind::Ordinary,
            _ if monitor.is_logged_in => Kind::Fault,
            _ => Kind::FailedLogin,
        };
        let info = self.registry.lock().info_mut(self.id).cloned();
        let mut view = SessionView::of(&monitor.labels, &monitor.journal, info.as_ref());
        view.end(close_reason);
        let last = last_sample(monitor, info.as_ref(), close_reason);
        let mut registry = self.registry.lock();
        if registry.last_samples.len() < MAX_ENDED {
            registry.last_samples.extend(last);
        }
        registry.history.add(
            kind,
            Entry { view, labels: monitor.labels.clone(), journal: monitor.journal.clone() },
        );
    }
}
