//! Sessions as the API shows them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::info::ConnectionInfo;
use crate::health::State;
use crate::load::TimeSplit;
use crate::login::{Identity, Key, Observer};
use crate::monitor::{Journal, Observed};
use crate::net::savings::SavingsView;
use crate::trace::{Event, Intake, Labels, Negotiated};

/// A session with its counters and connections.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct SessionView {
    pub id: u64,
    /// `normal` or `discovery`.
    #[serde(rename = "type")]
    pub kind: String,
    /// `login`, `active` or `ended`.
    pub state: String,
    /// Empty if it never gave a name.
    pub initiator: String,
    pub alias: Option<String>,
    pub target: Option<String>,
    pub isid: String,
    pub tsih: u16,
    #[schema(value_type = String)]
    pub from: SocketAddr,
    pub route: Option<String>,
    #[schema(value_type = Option<String>)]
    pub next_hop: Option<SocketAddr>,
    /// That next hop as its route names it.
    pub via: Option<String>,
    /// The trunk that it came over, and the switches before this one.
    pub trunk: Option<String>,
    pub path: Vec<String>,
    /// Whether the host had connected to an array, and `--intercept` took the connection over.
    #[serde(default)]
    pub intercepted: bool,
    /// Whether it is only watched, by `--tap` or in a capture. Its names are unknown if its login was not seen.
    #[serde(default)]
    pub observed: bool,
    pub started: String,
    /// How its last connection ended, if none is left.
    pub ended: Option<Ended>,
    pub commands: u64,
    /// Commands that have their status, and those of them that failed.
    pub completed: u64,
    pub errors: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Over the completed commands, in seconds.
    pub latency_sum: f64,
    pub latency_max: f64,
    pub findings: u64,
    pub violations: u64,
    pub connections: Vec<ConnectionView>,
    /// While it is live: the state that the worst problem it feels puts it in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub health: Option<State>,
    /// Where the time of its last minute went. Only a single live session is shown with it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<TimeSplit>,
    /// If its next hop has `accelerate` or `compress`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub savings: Option<SavingsView>,
}

/// One connection of a session.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ConnectionView {
    pub id: u64,
    pub cid: u16,
    #[schema(value_type = String)]
    pub from: SocketAddr,
    #[schema(value_type = String)]
    pub portal: SocketAddr,
    pub pdus_from_initiator: u64,
    pub pdus_to_initiator: u64,
    /// As agreed at login.
    pub keys: BTreeMap<String, String>,
    /// What each side said at login. Only a single session is shown with it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub negotiation: Vec<Negotiated>,
    pub ended: Option<Ended>,
}

/// When and why a connection ended.
#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Ended {
    pub time: String,
    /// `initiator`, `target` or `switch`; `capture` if an observed connection's end was not seen.
    pub side: String,
    pub severity: String,
    pub reason: String,
}

impl SessionView {
    /// A session of one connection.
    pub fn of(labels: &Labels, journal: &Journal, info: Option<&ConnectionInfo>) -> Self {
        let (identity, negotiated) =
            (info.map(|info| &info.identity), info.and_then(|info| info.negotiated.as_ref()));
        let started = info.map_or_else(SystemTime::now, |info| info.started);
        let path = info.and_then(|info| info.path.as_ref());
        Self {
            next_hop: path.filter(|path| !path.hop.address.is_dialled()).map(|path| path.address),
            via: path.map(|path| path.hop.address.to_string()),
            ..Self::without_path(labels, journal, identity, negotiated, started)
        }
    }

    pub fn of_observed(observed: &Observed) -> Self {
        let Observed { labels, journal, identity, negotiated, started, .. } = observed;
        let mut view = Self {
            state: if observed.is_logged_in { "active" } else { "login" }.to_owned(),
            next_hop: Some(labels.portal),
            via: Some(labels.portal.to_string()),
            ..Self::without_path(labels, journal, identity.as_ref(), negotiated.as_ref(), *started)
        };
        observed.ending.iter().for_each(|(event, time)| view.end(event, *time));
        view
    }

    fn without_path(
        labels: &Labels,
        journal: &Journal,
        identity: Option<&Identity>,
        negotiated: Option<&Observer>,
        started: SystemTime,
    ) -> Self {
        let mut keys = BTreeMap::new();
        if let Some(agreed) = negotiated.map(|heard| &heard.parameters) {
            keys.extend(
                Key::ALL.iter().map(|key| (key.name().to_owned(), key.format(agreed[*key]))),
            );
            keys.insert(
                "TargetMaxRecvDataSegmentLength".to_owned(),
                agreed.target_segment.to_string(),
            );
        }
        let counters = journal.lock().counters;
        Self {
            id: labels.session,
            kind: if labels.target.is_some() || labels.initiator.is_none() {
                "normal"
            } else {
                "discovery"
            }
            .to_owned(),
            state: if negotiated.is_some() { "active" } else { "login" }.to_owned(),
            initiator: labels.initiator.as_ref().map(ToString::to_string).unwrap_or_default(),
            alias: negotiated.and_then(|heard| heard.initiator_alias.clone()),
            target: labels.target.as_ref().map(ToString::to_string),
            isid: identity.map(|identity| identity.isid.to_string()).unwrap_or_default(),
            tsih: identity.map_or(0, |identity| identity.tsih),
            from: labels.from,
            route: labels.route.clone(),
            next_hop: None,
            via: None,
            started: humantime::format_rfc3339_seconds(started).to_string(),
            trunk: labels.trunk.as_ref().map(|trunk| trunk.name.clone()),
            path: labels.trunk.as_ref().map(|trunk| trunk.path.clone()).unwrap_or_default(),
            intercepted: labels.is_intercepted(),
            observed: labels.intake == Intake::Observed,
            ended: None,
            commands: counters.commands,
            completed: counters.completed,
            errors: counters.errors,
            bytes_read: counters.bytes_read,
            bytes_written: counters.bytes_written,
            latency_sum: counters.latency_sum.as_secs_f64(),
            latency_max: counters.latency_max.as_secs_f64(),
            findings: counters.findings,
            violations: counters.violations,
            health: None,
            time: None,
            savings: journal.lock().savings.as_ref().map(|savings| savings.view()),
            connections: vec![ConnectionView {
                id: labels.connection,
                cid: identity.map_or(0, |identity| identity.cid),
                from: labels.from,
                portal: labels.portal,
                pdus_from_initiator: counters.pdus_from_initiator,
                pdus_to_initiator: counters.pdus_to_initiator,
                keys,
                negotiation: Vec::new(),
                ended: None,
            }],
        }
    }

    pub fn end(&mut self, event: &Event, time: SystemTime) {
        self.state = "ended".to_owned();
        self.ended = Some(Ended {
            time: humantime::format_rfc3339_micros(time).to_string(),
            side: event.party.map(|party| party.name().to_owned()).unwrap_or_default(),
            severity: event.severity.name().to_owned(),
            reason: event.message.clone(),
        });
        self.connections.iter_mut().for_each(|connection| connection.ended.clone_from(&self.ended));
    }

    /// One view for each session that these connections belong to, in order of number.
    pub fn merged(connections: impl Iterator<Item = Self>) -> Vec<Self> {
        let mut sessions = BTreeMap::<u64, Self>::new();
        for view in connections {
            match sessions.get_mut(&view.id) {
                Some(session) => session.add(view),
                None => drop(sessions.insert(view.id, view)),
            }
        }
        sessions.into_values().collect()
    }

    /// Takes in another connection of the same session.
    pub fn add(&mut self, mut other: Self) {
        let outlasts =
            |ours: &Ended| other.ended.as_ref().is_none_or(|theirs| theirs.time > ours.time);
        if self.ended.as_ref().is_some_and(outlasts) {
            (self.state, self.ended) = (other.state, other.ended);
        }
        self.commands += other.commands;
        self.completed += other.completed;
        self.errors += other.errors;
        self.bytes_read += other.bytes_read;
        self.bytes_written += other.bytes_written;
        self.latency_sum += other.latency_sum;
        self.latency_max = self.latency_max.max(other.latency_max);
        self.findings += other.findings;
        self.violations += other.violations;
        self.savings =
            self.savings.take().into_iter().chain(other.savings).reduce(SavingsView::plus);
        self.connections.append(&mut other.connections);
    }
}
