//! Keeps the health of next hops up to date, and has silent sessions examined.
//!
//! Traffic shows that a hop is well. Without traffic a session is pinged, and without sessions the hop
//! is probed. It all runs on a thread of its own, so that a table change cannot delay a failover.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};

use super::error::{HopError, HopErrorKind};
use super::failover::{self, Outcome};
use super::next_hops::NextHops;
use super::pings::{Earlier, Pings, ROUTINE_FACTOR};
use super::probe;
use super::probes::Answer;
use crate::pdu::IscsiName;
use crate::switch::sessions::activity::ActivitySample;
use crate::table::{HopAddress, NextHop, Route, Snapshot};

const LONGEST_TICK: Duration = Duration::from_millis(250);
/// The table's hops may be many, so they are gone through only at every few ticks.
const TICKS_PER_ROUTINE: u64 = 2;
/// Probes for silent sessions do not count against this, nor do those that have timed out and wait on.
const ROUTINE_AT_ONCE: usize = 64;
/// In path time-outs, the longest rest from probes while the switch's readiness hangs on them.
const REST_IN_DOUBT: u32 = 3;
/// In path time-outs, the longest pause between two examinations of the same sessions.
const LONGEST_PAUSE: u32 = 24;

/// What the routes say of a next hop.
#[derive(Default)]
struct Listed {
    has_backup: bool,
    /// Some route has not drained it.
    takes_logins: bool,
    /// A route that has an account there.
    with_account: Option<Arc<Route>>,
}

/// Sessions with the same next hop, address, route and target fare alike.
type Group = (NextHop, SocketAddr, String, Option<IscsiName>);

/// The examinations of one group, for as long as it is silent.
struct Case {
    running: Option<JoinHandle<Outcome>>,
    last: Option<Outcome>,
    next: Instant,
    pause: Duration,
}

struct Prober {
    next_hops: Arc<NextHops>,
    limit: Duration,
    table: Arc<Snapshot>,
    changed: Instant,
    hops: HashMap<NextHop, Listed>,
    /// By next hop, address and whether a redirect led there, as of that count of changes.
    pings: (u64, HashMap<(NextHop, SocketAddr, bool), Pings>),
    cases: HashMap<Group, Case>,
    routine: JoinSet<Answer>,
}

/// Starts the prober. It stops when the future is dropped.
pub fn watch_hops(next_hops: Arc<NextHops>) -> io::Result<impl Future<Output = Infallible>> {
    let (keep_running, stopped) = oneshot::channel::<Infallible>();
    if next_hops.settings.probes {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("prober".to_owned()).spawn(move || {
            runtime.spawn(Prober::new(next_hops).run());
            let _ = runtime.block_on(stopped);
        })?;
    }
    Ok(async move {
        let _keep_running = keep_running;
        std::future::pending().await
    })
}

fn hops_of(table: &Snapshot) -> HashMap<NextHop, Listed> {
    let mut hops = HashMap::<_, Listed>::new();
    for route in table.routes() {
        for hop in &route.via {
            let listed = hops.entry(hop.clone()).or_default();
            listed.has_backup |= route.via.len() > 1;
            listed.takes_logins |= !route.is_drained(hop);
            if route.upstream_chap.is_some() {
                listed.with_account.get_or_insert_with(|| route.clone());
            }
        }
    }
    hops
}

impl Prober {
    fn new(next_hops: Arc<NextHops>) -> Self {
        let (limit, table) = (next_hops.settings.path_timeout, next_hops.table.snapshot());
        Self {
            hops: hops_of(&table),
            next_hops,
            limit,
            table,
            changed: Instant::now(),
            pings: Default::default(),
            cases: HashMap::new(),
            routine: JoinSet::new(),
        }
    }

    async fn run(mut self) {
        let mut ticks = interval(LONGEST_TICK.min(self.limit / 20));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for tick in 0u64.. {
            // The time of the tick rather than of the waking, so that whole ticks add up exactly.
            let now = ticks.tick().await.into_std();
            let with_sessions = self.watch_sessions(now);
            if tick % TICKS_PER_ROUTINE == 0 {
                self.follow_table(&with_sessions);
                self.probe_routinely(&with_sessions);
            }
        }
    }

    fn follow_table(&mut self, with_sessions: &HashSet<NextHop>) {
        let table = self.next_hops.table.snapshot();
        if !Arc::ptr_eq(&self.table, &table) {
            (self.hops, self.table, self.changed) = (hops_of(&table), table, Instant::now());
            let is_wanted =
                |hop: &NextHop| self.hops.contains_key(hop) || with_sessions.contains(hop);
            self.next_hops.probes.forget_others(is_wanted);
        }
    }

    fn follow_sessions(&mut self, now: Instant) {
        let (sessions, (changes, pings)) = (&self.next_hops.sessions, &mut self.pings);
        if std::mem::replace(changes, sessions.relayed_changes()) != *changes {
            let earlier: Earlier = std::mem::take(pings).into_values().collect();
            for session in sessions.activity() {
                let key =
                    (session.path.hop.clone(), session.path.address, session.path.redirects > 0);
                pings.entry(key).or_default().add(session, &earlier, now);
            }
        }
    }

    /// Returns the hops that have sessions.
    fn watch_sessions(&mut self, now: Instant) -> HashSet<NextHop> {
        self.follow_sessions(now);
        let mut silent = HashMap::<Group, Vec<_>>::new();
        // For each hop: whether it was heard, and for how long all its addresses have been stalled.
        let mut hops = HashMap::<NextHop, (bool, Option<Duration>)>::new();
        for ((hop, address, is_redirected), pings) in &mut self.pings.1 {
            let review = pings.review(self.limit, now);
            review.to_ping.iter().for_each(|session| session.control.ping(self.limit * 7 / 10));
            for session in review.silent {
                let (route, target) =
                    (session.route.name.to_string(), session.labels.target.clone());
                silent
                    .entry((hop.clone(), *address, route, target))
                    .or_default()
                    .push(session.clone());
            }
            // A redirected session says nothing of the hop that sent it on.
            if !is_redirected {
                let (was_heard, stalled_for) =
                    hops.entry(hop.clone()).or_insert((false, review.stalled_for));
                *was_heard |= review.was_heard;
                *stalled_for = review.stalled_for.min(*stalled_for);
            }
        }
        for (hop, (was_heard, stalled_for)) in &hops {
            if *was_heard {
                self.next_hops.note_traffic(hop);
            } else if stalled_for.is_some_and(|time| time > self.limit / 2)
                && self.next_hops.health.last_error(hop).is_none()
            {
                let message = format!("{hop} does not answer pings");
                self.next_hops
                    .note_health(hop, Err(HopError { kind: HopErrorKind::Stalled, message }));
            }
        }
        self.cases.retain(|group, _| silent.contains_key(group));
        silent.into_iter().for_each(|(group, sessions)| self.examine(group, sessions, now));
        hops.into_keys().collect()
    }

    fn examine(&mut self, group: Group, sessions: Vec<ActivitySample>, now: Instant) {
        let new = Case { running: None, last: None, next: now, pause: self.limit / 2 };
        let case = self.cases.entry(group).or_insert(new);
        if let Some(finished) = case.running.take_if(|running| running.is_finished()) {
            case.last = finished.now_or_never().and_then(Result::ok);
            let (pause, next_pause) = match case.last {
                Some(Outcome::Kept) => (case.pause, case.pause * 2),
                Some(Outcome::Refused) => (case.pause, case.pause * 17 / 16),
                _ => (self.limit / 10, case.pause),
            };
            (case.next, case.pause) = (now + pause, next_pause.min(self.limit * LONGEST_PAUSE));
        }
        if case.running.is_none() && case.next <= now {
            let is_known_silent = case.last == Some(Outcome::NoPath);
            let examination = failover::examine(self.next_hops.clone(), sessions, is_known_silent);
            case.running = Some(tokio::spawn(examination));
        }
    }

    /// Whether the connections that a hop has dialled contradict its health.
    fn has_come_or_gone(&self, hop: &NextHop) -> bool {
        let HopAddress::Dialled(name) = &hop.address else { return false };
        let trunk = self.table.stored.trunk(name.as_str());
        let is_here = trunk.is_some_and(|trunk| self.next_hops.dialled.count(&trunk.key) > 0);
        match self.next_hops.health.dial_error(hop) {
            Some(error) => is_here && error.kind == HopErrorKind::Refusing,
            None => !is_here,
        }
    }

    fn probe_routinely(&mut self, with_sessions: &HashSet<NextHop>) {
        while self.routine.try_join_next().is_some() {}
        let (health, probes, limit) = (&self.next_hops.health, &self.next_hops.probes, self.limit);
        let is_looked_at = health.is_looked_at(limit);
        // One hop that answers makes the switch ready, so it is enough to ask one at a time.
        let mut is_unproven = health.is_outlook_stale(limit * ROUTINE_FACTOR, limit);
        // A switch that is not ready gets no logins, so only probes can show that a hop is back. And
        // what took one hop down may have taken those that refuse probes too.
        let is_in_doubt = is_unproven && health.has_failure();
        for (hop, listed) in &self.hops {
            if self.routine.len() >= ROUTINE_AT_ONCE {
                return;
            }
            let last_try = health.last_try(hop);
            let failed_ago = last_try.filter(|(_, is_down)| *is_down).map(|(age, _)| age);
            let is_due = match (last_try, failed_ago) {
                (Some((age, _)), _) if age > limit / 10 && self.has_come_or_gone(hop) => true,
                // Its sessions cannot show that it takes new connections again.
                (_, Some(age)) if health.dial_error(hop).is_some() => age > limit / 2,
                _ if with_sessions.contains(hop) => false,
                (_, Some(_)) => true,
                _ if is_unproven && listed.takes_logins && !probes.is_resting(hop, None) => {
                    std::mem::take(&mut is_unproven)
                }
                (Some((age, _)), _) => age > limit * ROUTINE_FACTOR,
                (None, _) => {
                    let factor = if listed.has_backup { 1 } else { ROUTINE_FACTOR };
                    is_looked_at || self.changed.elapsed() > limit * factor
                }
            };
            let is_overdue = is_in_doubt
                && listed.takes_logins
                && !with_sessions.contains(hop)
                && probes.has_rested(hop, limit * REST_IN_DOUBT);
            if is_overdue || (is_due && !probes.is_resting(hop, failed_ago)) {
                let (next_hops, hop) = (self.next_hops.clone(), hop.clone());
                let accounts =
                    listed.with_account.as_ref().and_then(|route| route.upstream_accounts());
                self.routine
                    .spawn(async move { probe::ask(&next_hops, &hop, accounts, limit / 2).await });
            }
        }
    }
}
