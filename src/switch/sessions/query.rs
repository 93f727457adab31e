//! The registry's sessions, live and ended, for those who ask.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::history::{Entry, Kind};
use super::info::ConnectionInfo;
use super::observed::{ends_of_observed, entry_of_observed, sample_of_observed};
use super::registry::{Connection, Registration, Sessions};
use super::samples::{MAX_ENDED, ends, last_sample, sample_of};
use super::view::SessionView;
use crate::load::{Ends, Sample};
use crate::monitor::{ConnectionMonitor, Observed};
use crate::trace::{Event, Record};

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
        let observed = self.observed(|it| all || (it.is_logged_in && !it.is_discovery()));
        SessionView::merged(live.iter().map(entry).chain(observed).map(|entry| entry.view))
    }

    fn observed(&self, is_wanted: impl Fn(&Observed) -> bool) -> impl Iterator<Item = Entry> {
        let wanted = self.gather_observed(|it| is_wanted(it).then(|| it.clone()));
        wanted.into_iter().map(|it| entry_of_observed(&it))
    }

    /// Since the last call, also of the connections that have ended meanwhile.
    pub fn samples(&self, now: Instant) -> Vec<Sample> {
        let mut samples = self.gather(|connection| sample_of(connection.live()?, None, now));
        samples.append(&mut self.gather_observed(|it| sample_of_observed(it, now)));
        samples.append(&mut self.0.lock().last_samples);
        samples.iter_mut().for_each(|sample| sample.usage.settle());
        samples
    }

    /// Of each normal session that is logged in, in order of number.
    pub fn ends(&self) -> Vec<Ends> {
        let mut all = self.gather(|connection| ends(connection.live()?));
        all.append(
            &mut self.gather_observed(|it| ends_of_observed(it).filter(|_| it.is_logged_in)),
        );
        all.sort_by_key(|ends| ends.session);
        all.dedup_by_key(|ends| ends.session);
        all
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
            .chain(self.gather_observed(|it| Some((it.labels.clone(), it.journal.clone()))))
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
            .map(entry)
            .chain(self.observed(|it| it.labels.session == id))
            .map(Arc::new)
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
        let kind = Kind::of(close_reason, monitor.is_logged_in);
        let info = self.registry.lock().info_mut(self.id).cloned();
        let mut view = SessionView::of(&monitor.labels, &monitor.journal, info.as_ref());
        view.end(close_reason, SystemTime::now());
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
