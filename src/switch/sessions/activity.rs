//! What the prober sees of relayed connections, and how it ends them.

use std::sync::Arc;

use super::registry::{Connection, Sessions};
use crate::monitor::Journal;
use crate::relay::close_reason::CloseReason;
use crate::relay::control::Control;
use crate::switch::path::Path;
use crate::table::Route;
use crate::trace::{Labels, Party};

/// A relayed connection at one moment.
#[derive(Clone)]
pub struct ActivitySample {
    pub labels: Arc<Labels>,
    pub control: Arc<Control>,
    journal: Journal,
    pub route: Arc<Route>,
    pub path: Path,
    pub portal_group_tag: Option<u16>,
    pub pdus_heard: u64,
    pub is_waiting: bool,
    /// Whether its upstream goes unread because the initiator takes nothing.
    pub is_held_up: bool,
}

impl ActivitySample {
    fn of(connection: &Connection) -> Option<Self> {
        let info = connection.live()?;
        let agreed = info.negotiated.as_ref().filter(|_| info.identity.target.is_some())?;
        let (route, path) = (info.route.clone()?, info.path.clone()?);
        let journal = info.journal.lock();
        Some(Self {
            labels: info.labels.clone(),
            control: connection.control.clone(),
            journal: info.journal.clone(),
            route,
            path,
            portal_group_tag: agreed.portal_group_tag,
            pdus_heard: journal.counters.pdus_to_initiator,
            is_waiting: journal.is_waiting,
            is_held_up: connection.control.is_held_up(),
        })
    }

    /// Brings the counts up to date. Returns whether any has changed.
    pub fn refresh(&mut self) -> bool {
        let journal = self.journal.lock();
        let now =
            (journal.counters.pdus_to_initiator, journal.is_waiting, self.control.is_held_up());
        let before = (self.pdus_heard, self.is_waiting, self.is_held_up);
        (self.pdus_heard, self.is_waiting, self.is_held_up) = now;
        before != now
    }
}

impl Sessions {
    /// Differs whenever [`activity`](Self::activity) may give other connections, routes or paths.
    pub fn relayed_changes(&self) -> u64 {
        self.0.lock().relayed_changes
    }

    pub fn activity(&self) -> Vec<ActivitySample> {
        self.gather(ActivitySample::of)
    }

    /// Ends those that have heard nothing since they were seen.
    pub fn end_if_silent(&self, seen: &[ActivitySample], reason: &str) {
        for then in seen {
            let is_silent = |now: &&mut Connection| {
                ActivitySample::of(now)
                    .is_some_and(|now| now.pdus_heard == then.pdus_heard && !now.is_held_up)
            };
            let mut registry = self.0.lock();
            if let Some(silent) =
                registry.connections.get_mut(&then.labels.connection).filter(is_silent)
            {
                silent.end(CloseReason::fault(Party::Target, reason));
            }
        }
    }
}
