//! One probe: a discovery login and its logout, which leave no error in a target's log.
//!
//! A hop has at most one probe under way, shared by all who ask. Once connected it waits long, because
//! a new connection for each try would fill the listen queue of a target that has paused.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::connect::{self, Upstream};
use super::error::{HopError, HopErrorKind};
use super::next_hops::NextHops;
use super::probes::{Answer, LONGEST_REST, State, grown};
use crate::initiator::{self, Session, TargetError};
use crate::login::chap::Accounts;
use crate::login::{Offer, Requester};
use crate::net::trunk::Introduction;
use crate::net::{Bind, Link};
use crate::pdu::{IscsiName, Pdu};
use crate::table::NextHop;

/// The probes in a row that a hop may hang up on and still count as down.
const MOST_HANG_UPS: u32 = 8;

/// A switch answers this name itself.
pub const PROBE_NAME: &str = "iqn.2026-12.iscsi-switch:probe";
/// In path time-outs, how long the first probe of a silent hop waits. Each later one waits four times as long.
const FIRST_WAIT: u32 = 6;

/// Probes a hop, unless that has just been done, and waits `time` for the answer.
pub async fn ask(
    next_hops: &Arc<NextHops>,
    hop: &NextHop,
    accounts: Option<Accounts>,
    time: Duration,
) -> Answer {
    let fresh_for = next_hops.settings.path_timeout / 10;
    let is_fresh = |state: &State| state.last.is_some_and(|(time, _)| time.elapsed() < fresh_for);
    let state = next_hops.probes.of(hop);
    let is_needed = state.send_if_modified(|state| {
        let is_needed = state.started.is_none() && !is_fresh(state);
        if is_needed {
            (state.started, state.last) = (Some(Instant::now()), None);
        }
        is_needed
    });
    let mut changes = state.subscribe();
    if is_needed {
        tokio::spawn(Probe { next_hops: next_hops.clone(), hop: hop.clone(), state }.run(accounts));
    }
    let answered = timeout(time, changes.wait_for(|state| state.last.is_some())).await;
    answered.ok().and_then(|state| state.ok()?.last).map_or(Answer::None, |(_, answer)| answer)
}

/// The login of a probe.
pub fn offer() -> Offer {
    initiator::discovery_offer(&IscsiName::new(PROBE_NAME).expect("the probe's name is valid"))
}

/// A fixed source port is for the session.
pub fn from_any_port(hop: &NextHop) -> NextHop {
    NextHop { bind: hop.bind.map(|bind| Bind((bind.0.ip(), 0).into())), ..hop.clone() }
}

pub fn introduction(next_hops: &NextHops, from: SocketAddr) -> Introduction {
    Introduction {
        origin: None,
        features: Default::default(),
        patience_ms: None,
        has_backup: false,
        from,
        path: vec![next_hops.settings.name.clone()],
        trail: String::new(),
    }
}

struct Probe {
    next_hops: Arc<NextHops>,
    hop: NextHop,
    state: Arc<watch::Sender<State>>,
}

/// However the probe ends, another may follow.
impl Drop for Probe {
    fn drop(&mut self) {
        self.state.send_modify(|state| {
            state.started = None;
            state.last.get_or_insert((Instant::now(), Answer::None));
        });
    }
}

impl Probe {
    async fn run(self, accounts: Option<Accounts>) {
        let (next_hops, hop, start) = (&*self.next_hops, &self.hop, Instant::now());
        let requester = Requester::new(Offer { accounts, ..offer() });
        let (link, response) = match self.first_response(requester.first()).await {
            Ok(answered) => answered,
            Err(error) => return self.fail(error),
        };
        let response = match response {
            Ok(response) => response,
            Err(error) => return self.hung_up(&error),
        };
        let status = response.header().login_status();
        // A target must answer AuthMethod. A switch sends an empty response, and closes.
        let is_switch = status.is_success()
            && response.data().is_empty()
            && response.header().transit().is_none();
        next_hops.note_health(hop, Ok((status, start.elapsed())));
        self.publish(if is_switch { Answer::Switch } else { Answer::Target(status) });
        link.close_without_reset();
        let finish = async {
            Session::finish_login(link, requester, response).await?.log_out().await;
            Ok::<_, TargetError>(())
        };
        let finished = timeout(next_hops.settings.login_timeout, finish).await;
        let limit = next_hops.settings.path_timeout;
        self.state.send_modify(|state| {
            state.has_answered = true;
            match finished {
                _ if status.is_target_error() => state.back_off(limit),
                Ok(Err(_)) if !is_switch && !status.is_redirect() => {
                    state.rest = limit * LONGEST_REST;
                }
                _ => (state.rest, state.failures) = (Duration::ZERO, 0),
            }
        });
    }

    fn publish(&self, answer: Answer) {
        self.state.send_modify(|state| state.last = Some((Instant::now(), answer)));
    }

    fn fail(&self, error: HopError) {
        let was_connected = error.kind == HopErrorKind::Silent;
        self.next_hops.note_health(&self.hop, Err(error));
        self.state.send_modify(|state| {
            state.rest = Duration::ZERO;
            state.failures = state.failures.saturating_add(was_connected.into());
        });
    }

    /// A hop that has never answered a probe may only dislike them, so its logins must tell its health.
    /// So must those of one that keeps hanging up: its discovery may have been given CHAP since.
    fn hung_up(&self, error: &TargetError) {
        let (hop, limit) = (&self.hop, self.next_hops.settings.path_timeout);
        let is_down = (self.state.borrow().has_answered
            && self.state.borrow().failures < MOST_HANG_UPS)
            || hop.trunk.is_some()
            || !matches!(error, TargetError::Link(_));
        let error = self.next_hops.why_hung_up(hop, error);
        match is_down {
            true => self.next_hops.note_health(hop, Err(format!("{hop} {error}").into())),
            false => self.next_hops.health.forget_error(hop),
        }
        self.publish(Answer::HungUp);
        self.state.send_modify(|state| match is_down {
            // A switch logs no probe that it can read, and a mended trunk should serve at once.
            true if hop.trunk.is_some() => {}
            true => state.back_off(limit),
            false => state.rest = limit * LONGEST_REST,
        });
    }

    async fn first_response(
        &self,
        request: Pdu,
    ) -> Result<(Link, Result<Pdu, TargetError>), HopError> {
        let (next_hops, hop) = (&*self.next_hops, &self.hop);
        let limit = next_hops.settings.path_timeout;
        let connected = connect::connect_any(next_hops, &from_any_port(hop), limit / 2).await?;
        let from = connected.0.tcp().local_addr().map_err(|error| error.to_string())?;
        let (address, start) = (connected.1.address, Instant::now());
        let mut exchange = pin!(async {
            let introduction = introduction(next_hops, from);
            let mut link = Upstream::open(next_hops, connected, introduction).await?.link;
            let response = initiator::exchange(&mut link, request).await;
            Ok((link, response))
        });
        let longest = limit * grown(FIRST_WAIT, self.state.borrow().failures);
        let mut pause = limit / 2 + next_hops.health.allowance(hop);
        loop {
            tokio::select! {
                outcome = &mut exchange => return outcome,
                () = sleep(pause) => pause = limit / 2,
            }
            let error = HopError::silent(hop, start.elapsed());
            let has_moved =
                next_hops.resolver.resolve(hop).await.is_ok_and(|now| !now.contains(&address));
            if has_moved || start.elapsed() > longest {
                return Err(error);
            }
            next_hops.note_health(hop, Err(error));
        }
    }
}
