//! The health of next hops, from logins, probes and traffic.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::error::{HopError, HopErrorKind};
use crate::net::savings::SavingsView;
use crate::pdu::LoginStatus;
use crate::table::{NextHop, Snapshot};

/// The outcome of the last login or probe at each next hop.
#[derive(Default)]
pub struct HopHealth {
    health: Mutex<HashMap<NextHop, Health>>,
    /// When somebody last asked, which makes hops without a backup worth probing sooner.
    last_look: Mutex<Option<Instant>>,
    /// When the switch's readiness last rested on its next hops alone.
    last_outlook: Mutex<Option<Instant>>,
}

/// The best state among the next hops that take logins.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outlook {
    /// It answered, or it refuses probes and so cannot be asked.
    Up,
    Unknown,
    Down,
}

#[derive(Clone)]
struct Health {
    tried: SystemTime,
    /// How long its answer took, or why there was none.
    outcome: Result<Duration, HopError>,
    /// How long its last answer took, even if it has failed since.
    latency: Duration,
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
    /// If it has `accelerate` or `compress`: the totals since the switch started.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub savings: Option<SavingsView>,
}

/// A next hop as a route names it.
#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct HopName {
    /// `trunk:NAME` for a switch that dials this one.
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
                latency: match (&outcome, &earlier) {
                    (Ok(latency), _) => *latency,
                    (Err(_), earlier) => {
                        earlier.as_ref().map_or(Duration::ZERO, |health| health.latency)
                    }
                },
                outcome,
                warning: earlier.and_then(|health| health.warning),
            },
        );
        was_down
    }

    /// Its sessions were heard, which does not show that it takes logins. Returns whether they had stalled.
    pub fn note_traffic(&self, hop: &NextHop) -> bool {
        let mut all = self.health.lock();
        let Some(health) = all.get_mut(hop) else { return false };
        let kind = health.outcome.as_ref().err().map(|error| error.kind);
        if kind.is_none_or(|kind| kind == HopErrorKind::Stalled) {
            (health.tried, health.outcome) = (SystemTime::now(), Ok(health.latency));
        }
        kind == Some(HopErrorKind::Stalled)
    }

    /// Makes a hop that was down unknown.
    pub fn forget_error(&self, hop: &NextHop) {
        let mut all = self.health.lock();
        if all.get(hop).is_some_and(|health| health.outcome.is_err()) {
            all.remove(hop);
        }
    }

    /// How much longer than others it may take before it counts as silent, since it has been slow before.
    pub fn allowance(&self, hop: &NextHop) -> Duration {
        const MOST: Duration = Duration::from_secs(15);
        self.health.lock().get(hop).map_or(Duration::ZERO, |health| MOST.min(health.latency * 2))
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

    /// Why its last login or probe failed.
    pub fn dial_error(&self, hop: &NextHop) -> Option<HopError> {
        self.last_error(hop).filter(|error| error.kind != HopErrorKind::Stalled)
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

    /// A failure counts for `error_time`.
    pub fn outlook(
        &self,
        table: &Snapshot,
        error_time: Duration,
        refuses_probes: impl Fn(&NextHop) -> bool,
    ) -> Outlook {
        *self.last_outlook.lock() = Some(Instant::now());
        let mut best = Outlook::Down;
        let routes = table.routes().iter();
        for hop in routes.flat_map(|route| route.via.iter().filter(|hop| !route.is_drained(hop))) {
            match self.last_try(hop) {
                Some((_, false)) => return Outlook::Up,
                Some((age, true)) if age < error_time => {}
                _ if refuses_probes(hop) => return Outlook::Up,
                _ => best = Outlook::Unknown,
            }
        }
        best
    }

    /// Why each hop is down that was found so `within` that time.
    pub fn errors(&self, within: Duration) -> HashMap<NextHop, String> {
        let error = |(hop, health): (&NextHop, &Health)| {
            let is_recent = health.tried.elapsed().unwrap_or_default() < within;
            Some((
                hop.clone(),
                health.outcome.as_ref().err().filter(|_| is_recent)?.message.clone(),
            ))
        };
        self.health.lock().iter().filter_map(error).collect()
    }

    pub fn has_failure(&self) -> bool {
        self.health.lock().values().any(|health| health.outcome.is_err())
    }

    /// Whether somebody keeps asking for the outlook, and no hop has answered `within` that time.
    pub fn is_outlook_stale(&self, asked_within: Duration, within: Duration) -> bool {
        let is_fresh = |health: &Health| {
            health.outcome.is_ok() && health.tried.elapsed().is_ok_and(|age| age <= within)
        };
        self.last_outlook.lock().is_some_and(|time| time.elapsed() < asked_within)
            && !self.health.lock().values().any(is_fresh)
    }

    pub fn forget_others(&self, table: &Snapshot, has_changed: impl Fn(&str) -> bool) {
        let listed: HashSet<_> = in_table(table).collect();
        self.health.lock().retain(|hop, health| {
            health.warning.take_if(|(route, _)| has_changed(route));
            listed.contains(hop)
        });
    }

    /// Forgets the hops that are in no route and were last tried longer ago than `age`.
    pub fn forget_unlisted(&self, table: &Snapshot, age: Duration) {
        let listed: HashSet<_> = in_table(table).collect();
        let is_recent = |health: &Health| health.tried.elapsed().unwrap_or_default() < age;
        self.health.lock().retain(|hop, health| listed.contains(hop) || is_recent(health));
    }

    /// Those that have been tried, and whether each is up.
    pub fn known<'a>(&'a self, table: &'a Snapshot) -> impl Iterator<Item = (&'a NextHop, bool)> {
        in_table(table).filter_map(|hop| Some((hop, !self.last_try(hop)?.1)))
    }

    pub fn list(&self, table: &Snapshot, savings: &HashMap<NextHop, SavingsView>) -> Vec<HopView> {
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
                savings: savings.get(hop).cloned(),
            }
        };
        in_table(table).map(view).collect()
    }
}
