//! Probes next hops, and ends the sessions whose path is cut.
//!
//! A probe is the first request of a discovery login, which starts no session. Traffic from a hop makes
//! probes needless. When one goes unanswered, the hop's sessions are pinged, and those that stay silent
//! too are ended, all within `--path-timeout`.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};

use super::connect::{self, Upstream};
use super::error::{HopError, HopErrorKind};
use super::next_hops::NextHops;
use crate::initiator;
use crate::login::{Offer, Requester};
use crate::net::Bind;
use crate::net::trunk::Introduction;
use crate::pdu::{IscsiName, LoginStatus, Pdu, Stage, text};
use crate::switch::sessions::control::ActivitySample;
use crate::table::{NextHop, Snapshot};
use crate::trace::{Event, Party, Severity};

/// A switch answers this name itself.
pub const PROBE_NAME: &str = "iqn.2026-12.iscsi-switch:probe";
const LONGEST_TICK: Duration = Duration::from_millis(500);
/// Probes for sessions that may be stuck do not count against this.
const ROUTINE_AT_ONCE: usize = 64;
/// How many path time-outs pass between the probes of a hop that nothing depends on at the moment.
const ROUTINE_FACTOR: u32 = 6;

/// Each next hop, and whether any route has an alternative to it.
fn hops_of(table: &Snapshot) -> HashMap<NextHop, bool> {
    let mut hops = HashMap::new();
    for route in table.routes() {
        route
            .via
            .iter()
            .for_each(|hop| *hops.entry(hop.clone()).or_default() |= route.via.len() > 1);
    }
    hops
}

pub async fn watch_hops(next_hops: Arc<NextHops>) -> Infallible {
    let limit = next_hops.settings.path_timeout;
    let (mut table, mut changed) = (next_hops.table.snapshot(), Instant::now());
    let (mut hops, mut probes, mut busy) = (hops_of(&table), JoinSet::new(), HashSet::new());
    // For each connection, its count of PDUs from upstream, and since when that has stood.
    let mut heard = HashMap::<u64, (u64, Instant)>::new();
    loop {
        sleep(LONGEST_TICK.min(limit / 10)).await;
        while let Some(done) = probes.try_join_next() {
            if let Ok(hop) = done {
                busy.remove(&hop);
            }
        }
        if !Arc::ptr_eq(&table, &next_hops.table.snapshot()) {
            (table, changed) = (next_hops.table.snapshot(), Instant::now());
            hops = hops_of(&table);
        }
        let mut activity = HashMap::<_, Vec<_>>::new();
        let before = std::mem::take(&mut heard);
        for session in next_hops.sessions.activity() {
            let same =
                before.get(&session.connection).filter(|(count, _)| *count == session.pdus_heard);
            let since = same.map_or_else(Instant::now, |(_, since)| *since);
            heard.insert(session.connection, (session.pdus_heard, since));
            activity.entry(session.hop.clone()).or_default().push((session, since.elapsed()));
        }
        // Sessions may be on a hop that the table no longer lists, and the next login then goes elsewhere.
        let unlisted: Vec<_> =
            activity.keys().filter(|hop| !hops.contains_key(hop)).cloned().collect();
        for (hop, has_backup) in hops.iter().chain(unlisted.iter().map(|hop| (hop, &true))) {
            let sessions = activity.remove(hop).unwrap_or_default();
            let quiet_for = sessions.iter().map(|(_, time)| *time).min();
            let (age, is_down) = next_hops
                .health
                .last_try(hop)
                .map_or((None, false), |(age, is_down)| (Some(age), is_down));
            let is_urgent = sessions
                .iter()
                .any(|(session, _)| *has_backup || session.came_by_trunk || session.is_waiting)
                && quiet_for > Some(limit / 5)
                && age.is_none_or(|age| age > limit / 5);
            let is_due = match age {
                Some(age) if is_down => age > limit / 2,
                Some(age) => age.min(quiet_for.unwrap_or(age)) > limit * ROUTINE_FACTOR,
                None => {
                    next_hops.health.is_looked_at(limit)
                        || changed.elapsed() > limit * if *has_backup { 1 } else { ROUTINE_FACTOR }
                }
            };
            if (is_urgent || (is_due && busy.len() < ROUTINE_AT_ONCE)) && busy.insert(hop.clone()) {
                let sessions = sessions.into_iter().map(|(session, _)| session).collect();
                probes.spawn(examine(next_hops.clone(), hop.clone(), *has_backup, sessions));
            }
        }
    }
}

async fn examine(
    next_hops: Arc<NextHops>,
    hop: NextHop,
    has_backup: bool,
    mut sessions: Vec<ActivitySample>,
) -> NextHop {
    let (limit, start) = (next_hops.settings.path_timeout, Instant::now());
    let answer = probe(&next_hops, &hop, limit / 2).await.map(|status| (status, start.elapsed()));
    let was_down = next_hops.health.note(&hop, answer);
    let Some(error) = next_hops.health.last_error(&hop) else {
        if was_down {
            next_hops.tracer.tell(
                None,
                Event::new("hop-up", Severity::Info, format!("upstream: {hop} answers again")),
            );
        }
        return hop;
    };
    if !was_down {
        next_hops.tracer.tell(
            None,
            Event::new("hop-down", Severity::Warning, format!("upstream: {}", error.message))
                .by(Party::Target),
        );
    }
    // A target that is merely slow keeps its sessions, unless they have somewhere else to go.
    sessions.retain(|session| match error.kind {
        HopErrorKind::Unreachable => true,
        HopErrorKind::Silent => has_backup || session.came_by_trunk,
        HopErrorKind::Refusing => false,
    });
    if !sessions.is_empty() {
        next_hops.sessions.ping_if_silent(&sessions);
        sleep(limit / 5).await;
        next_hops.sessions.end_if_silent(&sessions, &format!("the path is cut: {}", error.message));
    }
    hop
}

async fn probe(
    next_hops: &NextHops,
    hop: &NextHop,
    time: Duration,
) -> Result<LoginStatus, HopError> {
    let deadline = Instant::now() + time;
    // A fixed source port is for the session.
    let any_port =
        NextHop { bind: hop.bind.map(|bind| Bind((bind.0.ip(), 0).into())), ..hop.clone() };
    let connected = connect::connect_any(&any_port, time).await?;
    let from = connected.0.local_addr().map_err(|error| error.to_string())?;
    let introduction = Introduction {
        origin: None,
        patience_ms: None,
        has_backup: false,
        from,
        path: vec![next_hops.settings.name.clone()],
        trail: String::new(),
    };
    let request = Requester::new(Offer::new(
        IscsiName::new(PROBE_NAME).map_err(|why| why.to_string())?,
        None,
    ))
    .first();
    let ask = async {
        let mut link = Upstream::open(next_hops, connected, &introduction).await?.link;
        let response = initiator::exchange(
            &mut link,
            request.edit(|header| header.with_stages(Stage::SECURITY, None)),
        )
        .await;
        link.close_without_reset();
        Ok(response.map_err(|error| format!("{hop} {error}"))?.header().login_status())
    };
    timeout_at(deadline, ask).await.unwrap_or_else(|_| Err(HopError::silent(hop, time)))
}

/// A first login request that stays in the security stage, so that it can neither start a session nor end one.
pub fn harmless_request(initiator: &IscsiName, target: &IscsiName) -> Pdu {
    let first = Requester::new(Offer::new(initiator.clone(), Some(target.clone()))).first();
    let mut keys = text::without(first.data(), &["AuthMethod"]);
    text::push(&mut keys, "AuthMethod", "CHAP,None");
    Pdu::new(first.header().with_stages(Stage::SECURITY, None), keys)
}
