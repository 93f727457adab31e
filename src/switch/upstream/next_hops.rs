//! The state that dialling and probing share.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::dialled::Dialled;
use super::error::HopError;
use super::handover::Handover;
use super::health::{HopHealth, HopView, Outlook};
use super::listings::{LastListings, OtherPortals};
use super::probes::Probes;
use super::resolver::Resolver;
use crate::initiator::TargetError;
use crate::net::savings::{Features, Savings, SavingsView};
use crate::net::{LinkError, tls};
use crate::pdu::LoginStatus;
use crate::switch::live_table::LiveTable;
use crate::switch::path::PathCache;
use crate::switch::sessions::registry::Sessions;
use crate::switch::settings::Settings;
use crate::table::{NextHop, Snapshot};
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
    pub handover: Handover,
    pub paths: PathCache,
    pub other_portals: OtherPortals,
    pub last_listings: LastListings,
    pub dialled: Dialled,
    /// Of those that have `accelerate` or `compress`.
    pub savings: Mutex<HashMap<NextHop, Arc<Savings>>>,
    pub(super) probes: Probes,
    pub(super) resolver: Resolver,
}

fn is_alert(error: &rustls::Error) -> bool {
    matches!(error, rustls::Error::AlertReceived(_))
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
            handover: Handover::default(),
            paths: PathCache::default(),
            other_portals: OtherPortals::default(),
            last_listings: LastListings::default(),
            dialled: Dialled::default(),
            savings: Mutex::default(),
            probes: Probes::default(),
            resolver: Resolver::default(),
        }
    }

    pub fn list(&self, table: &Snapshot) -> Vec<HopView> {
        self.health.list(table, &self.savings_by_hop(table))
    }

    /// The totals of each next hop that asks for a feature. Those of other hops are forgotten.
    pub fn savings_by_hop(&self, table: &Snapshot) -> HashMap<NextHop, SavingsView> {
        let mut asked = HashMap::<&NextHop, Features>::new();
        for hop in
            table.routes().iter().flat_map(|route| &route.via).filter(|hop| hop.features.any())
        {
            let features = asked.entry(hop).or_default();
            features.accelerate |= hop.features.accelerate;
            features.compress |= hop.features.compress;
        }
        let mut totals = self.savings.lock();
        totals.retain(|hop, _| asked.contains_key(hop));
        let view = |(hop, features): (&NextHop, Features)| {
            let total = totals.get(hop).map(|total| total.view()).unwrap_or_default();
            (hop.clone(), SavingsView { features, ..total })
        };
        asked.into_iter().map(view).collect()
    }

    /// Why a login should try this hop last.
    pub(super) fn costly_error(&self, hop: &NextHop) -> Option<HopError> {
        let is_recent = self.settings.probes || self.health.last_try(hop)?.0 < UNPROBED_ERROR_TIME;
        self.health.last_error(hop).filter(|error| is_recent && error.is_costly())
    }

    pub fn outlook(&self, table: &Snapshot) -> Outlook {
        let error_time = if self.settings.probes { Duration::MAX } else { UNPROBED_ERROR_TIME };
        self.health.outlook(table, error_time, |hop| self.probes.is_refused(hop))
    }

    /// Why a first request got no answer. Under TLS 1.3, a caller learns only then that its key was
    /// refused, and a reset may overtake the alert.
    pub(super) fn why_hung_up(&self, hop: &NextHop, error: &TargetError) -> String {
        let remedy = || self.settings.trunk_key.how_to_be_trusted();
        match error {
            TargetError::Link(LinkError::Io(error))
                if tls::failure(error).is_some_and(is_alert) =>
            {
                format!("does not trust this switch; {}", remedy())
            }
            TargetError::Link(LinkError::Io(_)) if hop.trunk.is_some() => {
                format!("{error}; if it does not trust this switch yet, {}", remedy())
            }
            _ => error.to_string(),
        }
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
