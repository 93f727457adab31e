//! The connections that are only watched. They are listed and sampled like the others, and nothing can
//! be done to them.

use std::time::Instant;

use super::history::{Entry, Kind};
use super::registry::Sessions;
use super::samples::{MAX_ENDED, sample};
use super::view::SessionView;
use crate::load::{Broken, Ends, Sample};
use crate::monitor::Observed;
use crate::trace::Severity;

/// None for a discovery. Addresses stand in for the names of a session whose login was not seen.
pub fn ends_of_observed(observed: &Observed) -> Option<Ends> {
    let labels = &observed.labels;
    let [initiator, target] =
        [&labels.initiator, &labels.target].map(|it| it.as_ref().map(|it| it.folded()));
    (!observed.is_discovery()).then(|| Ends {
        session: labels.session,
        initiator: initiator.map_or_else(|| labels.from.ip().to_string(), str::to_owned),
        target: target.map_or_else(|| labels.portal.to_string(), str::to_owned),
        hop: Some(labels.portal.to_string()),
        trunk: None,
    })
}

pub(super) fn entry_of_observed(observed: &Observed) -> Entry {
    let Observed { labels, journal, .. } = observed.clone();
    Entry { view: SessionView::of_observed(observed), labels, journal }
}

pub(super) fn sample_of_observed(observed: &Observed, now: Instant) -> Option<Sample> {
    let ending = observed.ending.as_ref().filter(|(event, _)| event.severity >= Severity::Warning);
    let broken = ending.and_then(|(event, time)| {
        Some(Broken {
            party: event.party?,
            why: event.message.clone(),
            lived: observed.started..*time,
        })
    });
    let mut sample = sample(&observed.journal, || ends_of_observed(observed), broken, now)?;
    if observed.ending.is_some() {
        (sample.is_waiting, sample.usage.is_window_closed) = (false, false);
    }
    Some(sample)
}

impl Sessions {
    /// For a connection that is not registered.
    pub fn next_number(&self) -> u64 {
        let mut registry = self.0.lock();
        registry.last_id += 1;
        registry.last_id
    }

    /// Takes a connection's latest state.
    pub fn observe(&self, observed: Observed) {
        let number = observed.labels.connection;
        let Some((ending, _)) = &observed.ending else {
            return drop(self.0.lock().observed.insert(number, observed));
        };
        let kind = Kind::of(ending, observed.is_logged_in);
        let (entry, last) =
            (entry_of_observed(&observed), sample_of_observed(&observed, Instant::now()));
        let mut registry = self.0.lock();
        registry.observed.remove(&number);
        if registry.last_samples.len() < MAX_ENDED {
            registry.last_samples.extend(last);
        }
        registry.history.add(kind, entry);
    }

    pub fn forget_observed(&self) {
        self.0.lock().observed.clear();
    }

    /// Goes through those that are live, and lets logins have the lock in between.
    pub(super) fn gather_observed<T>(&self, of: impl Fn(&Observed) -> Option<T>) -> Vec<T> {
        self.gather_from(|registry| &registry.observed, of)
    }

    /// Whether a live session or connection with this number is only watched.
    pub fn is_observed(&self, id: u64) -> bool {
        self.0
            .lock()
            .observed
            .values()
            .any(|it| it.labels.session == id || it.labels.connection == id)
    }
}
