//! The health of next hops, from logins and probes.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::HopError;
use crate::pdu::LoginStatus;
use crate::table::{NextHop, Snapshot};

/// The outcome of the last login or probe at each next hop.
#[derive(Default)]
pub struct HopHealth {
    health: Mutex<HashMap<NextHop, Health>>,
    /// When somebody last asked, which makes hops without a backup worth probing sooner.
    last_look: Mutex<Option<Instant>>,
}

#[derive(Clone)]
struct Health {
    tried: SystemTime,
    /// How long its answer took, or why there was none.
    outcome: Result<Duration, HopError>,
    /// With the route that it is about.
    warning: Option<(String, String)>,
}

/// A next hop with its health.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct HopView {
    #[serde(flatten)]
    pub hop: HopName,
    /// `up`, `down`, or `unknown` before the first login or probe.
    pub state: String,
    pub drained: bool,
    pub tried: Option<String>,
    /// From connecting to its first answer, in seconds.
    pub latency: Option<f64>,
    pub error: Option<String>,
    /// Why it is no safe backup.
    pub warning: Option<String>,
}

/// A next hop as a route names it.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct HopName {
    pub address: String,
    pub bind: Option<String>,
    pub trunk: Option<String>,
}

fn in_table(table: &Snapshot) -> impl Iterator<Item = &NextHop> {
    let mut seen = HashSet::new();
    table.routes().iter().flat_map(|route| &route.via).filter(move |hop| seen.insert(*hop))
}

impl HopHealth {
    /// Takes the status of a first response and how long that took. Returns whether the hop was down.
    pub fn note(&self, hop: &NextHop, answer: Result<(LoginStatus, Duration), HopError>) -> bool {
        let outcome = answer.and_then(|(status, time)| match status.is_target_error() {
            true => Err(format!("{hop} answered {status}").into()),
            false => Ok(time),
        });
        let mut all = self.health.lock();
        let earlier = all.remove(hop);
        let was_down = earlier.as_ref().is_some_and(|health| health.outcome.is_err());
        all.insert(
            hop.clone(),
            Health {
                tried: SystemTime::now(),
                outcome,
                warning: earlier.and_then(|health| health.warning),
            },
        );
        was_down
    }

    pub fn warn(&self, hop: &NextHop, route: &str, warning: &str) {
        self.health
            .lock()
            .get_mut(hop)
            .into_iter()
            .for_each(|health| health.warning = Some((route.to_owned(), warning.to_owned())));
    }

    pub fn last_error(&self, hop: &NextHop) -> Option<HopError> {
        self.health.lock().get(hop)?.outcome.clone().err()
    }

    /// How long ago it was tried, and whether it was down then.
    pub fn last_try(&self, hop: &NextHop) -> Option<(Duration, bool)> {
        self.health.lock().get(hop).map(|health| {
            (health.tried.elapsed().unwrap_or(Duration::MAX), health.outcome.is_err())
        })
    }

    pub fn is_looked_at(&self, within: Duration) -> bool {
        self.last_look.lock().is_some_and(|time| time.elapsed() < within)
    }

    pub fn forget_others(&self, table: &Snapshot, has_changed: impl Fn(&str) -> bool) {
        let listed: HashSet<_> = in_table(table).collect();
        self.health.lock().retain(|hop, health| {
            health.warning.take_if(|(route, _)| has_changed(route));
            listed.contains(hop)
        });
    }

    /// Those that have been tried, and whether each is up.
    pub fn known<'a>(&'a self, table: &'a Snapshot) -> impl Iterator<Item = (&'a NextHop, bool)> {
        in_table(table).filter_map(|hop| Some((hop, !self.last_try(hop)?.1)))
    }

    pub fn list(&self, table: &Snapshot) -> Vec<HopView> {
        *self.last_look.lock() = Some(Instant::now());
        let all = self.health.lock().clone();
        let drained: HashSet<_> = table.routes().iter().flat_map(|route| &route.drained).collect();
        let view = |hop: &NextHop| {
            let health = all.get(hop);
            let outcome = health.map(|health| health.outcome.as_ref());
            HopView {
                hop: HopName {
                    address: hop.address.to_string(),
                    bind: hop.bind.map(|bind| bind.to_string()),
                    trunk: hop.trunk.as_ref().map(ToString::to_string),
                },
                state: outcome
                    .map_or("unknown", |outcome| if outcome.is_ok() { "up" } else { "down" })
                    .to_owned(),
                drained: drained.contains(&hop.address),
                tried: health
                    .map(|health| humantime::format_rfc3339_seconds(health.tried).to_string()),
                latency: outcome.and_then(Result::ok).map(Duration::as_secs_f64),
                error: outcome.and_then(Result::err).map(|error| error.message.clone()),
                warning: health.and_then(|health| Some(health.warning.clone()?.1)),
            }
        };
        in_table(table).map(view).collect()
    }
}
