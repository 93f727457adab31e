//! The state that dialling and probing share.

use std::sync::Arc;
use std::time::Duration;

use super::error::HopError;
use super::health::HopHealth;
use super::listings::{LastListings, OtherPortals};
use super::probes::Probes;
use super::resolver::Resolver;
use crate::pdu::LoginStatus;
use crate::switch::live_table::LiveTable;
use crate::switch::path::PathCache;
use crate::switch::sessions::registry::Sessions;
use crate::switch::settings::Settings;
use crate::table::NextHop;
use crate::trace::{Event, Party, Severity, Tracer};

/// Without probes nothing else would ever give a hop that was down another try.
const UNPROBED_ERROR_TIME: Duration = Duration::from_secs(30);

/// What the switch knows of its next hops, and the handles needed to reach them.
pub struct NextHops {
    pub settings: Arc<Settings>,
    pub table: Arc<LiveTable>,
    pub sessions: Sessions,
    pub tracer: Arc<Tracer>,
    pub health: HopHealth,
    pub paths: PathCache,
    pub other_portals: OtherPortals,
    pub last_listings: LastListings,
    pub(super) probes: Probes,
    pub(super) resolver: Resolver,
}

impl NextHops {
    pub fn new(
        settings: Arc<Settings>,
        table: Arc<LiveTable>,
        sessions: Sessions,
        tracer: Arc<Tracer>,
    ) -> Self {
        Self {
            settings,
            table,
            sessions,
            tracer,
            health: HopHealth::default(),
            paths: PathCache::default(),
            other_portals: OtherPortals::default(),
            last_listings: LastListings::default(),
            probes: Probes::default(),
            resolver: Resolver::default(),
        }
    }

    /// Why a login should try this hop last.
    pub(super) fn costly_error(&self, hop: &NextHop) -> Option<HopError> {
        let is_recent = self.settings.probes || self.health.last_try(hop)?.0 < UNPROBED_ERROR_TIME;
        self.health.last_error(hop).filter(|error| is_recent && error.is_costly())
    }

    /// Records what a probe or a ping found, and tells of a change.
    pub(super) fn note_health(
        &self,
        hop: &NextHop,
        answer: Result<(LoginStatus, Duration), HopError>,
    ) {
        let was_down = self.health.note(hop, answer);
        match self.health.last_error(hop) {
            None if was_down => self.tell_of_recovery(hop),
            Some(error) if !was_down => {
                let event = Event::new("hop-down", Severity::Warning, format!("upstream: {error}"));
                self.tracer.tell(None, event.by(Party::Target));
            }
            _ => {}
        }
    }

    pub(super) fn note_traffic(&self, hop: &NextHop) {
        if self.health.note_traffic(hop) {
            self.tell_of_recovery(hop);
        }
    }

    fn tell_of_recovery(&self, hop: &NextHop) {
        let message = format!("upstream: {hop} answers again");
        self.tracer.tell(None, Event::new("hop-up", Severity::Info, message));
    }
}
