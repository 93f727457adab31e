//! Decides whether sessions that answer no ping have a better path.
//!
//! They have one if their target does not answer by their own path, and does by another of their route.
//! An array that has paused answers by none, and one that is only busy answers by all, so both keep
//! their sessions.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

use super::backup_check::harmless_request;
use super::dial::Dialer;
use super::error::HopError;
use super::loop_detection::VisitedPortals;
use super::next_hops::NextHops;
use super::probe;
use super::probes::Answer;
use super::reach::{Question, Reach};
use crate::login;
use crate::pdu::{IscsiName, Pdu};
use crate::switch::sessions::activity::ActivitySample;
use crate::table::NextHop;

/// What an examination found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// Neither their own path nor another answers, and asking again costs the targets nothing.
    NoPath,
    /// Their own path answers. Asking again soon would be a load.
    Kept,
    /// It took a login to learn that no path serves. A partner may be about to take over.
    Refused,
    Ended,
}

struct Examination<'a> {
    next_hops: &'a Arc<NextHops>,
    session: &'a ActivitySample,
    initiator: &'a IscsiName,
    target: &'a IscsiName,
}

/// Whether the target answered, and whether a login was needed to learn that.
#[derive(Clone, Copy)]
struct Finding {
    answers: bool,
    took_login: bool,
}

/// Examines silent sessions that share a path, a route and a target, and ends them if they have a better path.
pub async fn examine(
    next_hops: Arc<NextHops>,
    sessions: Vec<ActivitySample>,
    is_known_silent: bool,
) -> Outcome {
    let Some(session) = sessions.first() else { return Outcome::Kept };
    let (Some(initiator), Some(target)) = (&session.labels.initiator, &session.labels.target)
    else {
        return Outcome::Kept;
    };
    let examination = Examination { next_hops: &next_hops, session, initiator, target };
    let limit = next_hops.settings.path_timeout;
    let (time, start) = (limit * 2 / 5, Instant::now());
    let own_time = if is_known_silent { time / 2 } else { time };
    let (own, _) = examination.paths().await;
    let at_first = examination.ask_own(&own, own_time).await;
    if at_first.answers {
        return Outcome::Kept;
    }
    // A refusal comes at once, and the ping is still owed its time.
    sleep_until(start + own_time).await;

    let (start, mut took_login) = (Instant::now(), at_first.took_login);
    let (own, others) = examination.paths().await;
    let mut asks: FuturesUnordered<_> =
        others.iter().map(async |hop| (hop, examination.ask_other(hop, time).await)).collect();
    let better = loop {
        match asks.next().await {
            Some((hop, Finding { answers: true, .. })) => break hop,
            Some((_, finding)) => took_login |= finding.took_login,
            None if took_login => return Outcome::Refused,
            None => return Outcome::NoPath,
        }
    };
    drop(asks);

    // The backup may be the same array, which has just woken. Then its own path is about to answer too.
    let grace = limit / 10 + start.elapsed();
    let end = Instant::now() + grace;
    if examination.ask_own(&own, grace).await.answers {
        return Outcome::Kept;
    }
    sleep_until(end).await;
    let reason = format!("the path is cut: {} does not answer, and {better} does", session.path);
    next_hops.sessions.end_if_silent(&sessions, &reason);
    Outcome::Ended
}

impl Examination<'_> {
    /// Where the sessions are, and where else their next login could go.
    async fn paths(&self) -> (NextHop, Vec<NextHop>) {
        let (path, route) = (&self.session.path, &self.session.route);
        let at = |address: std::net::SocketAddr| path.hop.at(address);
        let mut others: Vec<_> =
            route.via.iter().filter(|hop| **hop != path.hop).cloned().collect();
        let mut own = at(path.address);
        let is_listed = route.via.contains(&path.hop) && !route.is_drained(&path.hop);
        if path.redirects > 0 {
            // It may now redirect to another member of its group.
            others.extend(is_listed.then(|| path.hop.clone()));
        } else {
            let addresses = self.next_hops.resolver.resolve(&path.hop).await.unwrap_or_default();
            if addresses == [path.address] {
                own = path.hop.clone();
            } else if is_listed && !addresses.contains(&path.address) {
                others.extend(addresses.into_iter().map(at));
            }
        }
        others.retain(|hop| !route.is_drained(hop));
        (own, others)
    }

    async fn probe(&self, hop: &NextHop, time: Duration) -> Reach {
        let (route, from) = (&*self.session.route, self.session.labels.from);
        let question =
            Question { route, from, initiator: self.initiator, target: self.target, depth: 0 };
        question.ask(self.next_hops, hop, time).await
    }

    async fn ask_own(&self, hop: &NextHop, time: Duration) -> Finding {
        let (accounts, start) = (self.session.route.upstream_accounts(), Instant::now());
        let reach = match probe::ask(self.next_hops, hop, accounts, time).await {
            // Even "out of resources" shows a path that works.
            Answer::Target(_) => Reach::Yes,
            Answer::None => {
                if self.next_hops.health.dial_error(hop).is_none() && start.elapsed() >= time {
                    self.next_hops.note_health(hop, Err(HopError::silent(hop, time)));
                }
                Reach::No
            }
            Answer::Switch | Answer::HungUp => self.probe(hop, time).await,
        };
        let took_login = reach == Reach::Unknown;
        let answers = match took_login {
            true => self.log_in(hop, time).await.is_some(),
            false => reach == Reach::Yes,
        };
        Finding { answers, took_login }
    }

    /// A probe does not show whether the hop has the target now, or where it redirects to. So a hop that
    /// answers one is asked again, by a login.
    async fn ask_other(&self, hop: &NextHop, time: Duration) -> Finding {
        if self.probe(hop, time).await == Reach::No {
            return Finding { answers: false, took_login: false };
        }
        // A login to another portal group would not fence the writes that a paused array still holds.
        let would_fence = |response: Pdu| {
            let tags = login::portal_group_tag(response.data()).zip(self.session.portal_group_tag);
            // The hop that redirected them may now lead to any member of its group.
            (self.session.path.redirects > 0 && *hop == self.session.path.hop)
                || tags.is_none_or(|(its, ours)| its == ours)
        };
        Finding { answers: self.log_in(hop, time).await.is_some_and(would_fence), took_login: true }
    }

    /// The first response, if it is good. This is the last resort, since some targets log a login that is
    /// left unfinished.
    async fn log_in(&self, hop: &NextHop, time: Duration) -> Option<Pdu> {
        let ActivitySample { route, labels, .. } = self.session;
        let trail = VisitedPortals::default();
        let dialer = Dialer::new(self.next_hops.clone(), route.clone(), trail, labels.clone());
        let (hop, request) =
            (probe::from_any_port(hop), harmless_request(self.initiator, self.target));
        let in_turn = async {
            let _turn = self.next_hops.probes.turn_to_ask(&hop).await;
            dialer.aside().reach_hop(&hop, &request).await
        };
        let contact = timeout(time, in_turn).await.ok()?.ok()?;
        Some(contact.response).filter(|response| response.header().login_status().is_success())
    }
}
