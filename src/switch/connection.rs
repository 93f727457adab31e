//! One initiator connection, from accept to close.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::Switch;
use super::discovery::{self, listing};
use super::login::initiator_leg::InitiatorLeg;
use super::login::preamble::read_preamble;
use super::login::{chap_termination, local, passthrough};
use super::path::Path;
use super::portal::{ReachablePortal, reachable_portals};
use super::sessions::registry::{Registration, SessionInfo};
use super::upstream::connect::Upstream;
use super::upstream::dial::Dialer;
use super::upstream::loop_detection::VisitedPortals;
use super::upstream::prober::PROBE_NAME;
use crate::auth_failures::MAX_FAILURES;
use crate::login::{self, Identity, Refusal, Responder};
use crate::monitor::ConnectionMonitor;
use crate::net::{Link, canonical, socket};
use crate::pdu::{Direction, IscsiName, LoginStatus, MAX_DATA_SEGMENT, Pdu, text};
use crate::relay::close_reason::CloseReason;
use crate::relay::gate::Gate;
use crate::relay::send_targets::{Rewrite, SendTargets};
use crate::relay::stat_sn::StatSns;
use crate::relay::{Relay, driver};
use crate::table::{Arrival, Route, Snapshot};
use crate::trace::{Event, Labels, Party, PduRecord, Severity};

/// How long a connection over the limit may take to send the request that we then refuse.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// A connection whose first login request has been read.
pub struct LoginContext<'a> {
    pub switch: &'a Arc<Switch>,
    pub leg: &'a mut InitiatorLeg,
    pub registration: &'a Registration,
    pub identity: Identity,
    pub arrival: Arrival,
    pub trail: VisitedPortals,
    pub deadline: Instant,
    /// The account by which the switch itself has authenticated it.
    pub chap_user: Option<String>,
}

pub async fn serve(switch: Arc<Switch>, stream: std::net::TcpStream, over_limit: Option<&str>) {
    let prepare = || {
        let stream = TcpStream::from_std(stream)?;
        socket::tune(&stream, switch.settings.dead_peer_timeout)?;
        std::io::Result::Ok((
            canonical(stream.peer_addr()?),
            canonical(stream.local_addr()?),
            stream,
        ))
    };
    // This fails when the peer is gone already.
    let Ok((from, portal, stream)) = prepare() else { return };
    let (registration, mut stop) = switch.sessions.register();
    let mut labels = Labels::unnamed(registration.id, from, portal);
    let deadline = Instant::now()
        + if over_limit.is_some() { REFUSAL_TIME } else { switch.settings.login_timeout };
    let accepted = tokio::select! {
        biased;
        Ok(_) = &mut stop => return,
        accepted = timeout_at(deadline, read_preamble(&switch, stream, from)) => accepted,
    };
    let accepted =
        match accepted.unwrap_or_else(|_| Err(std::io::Error::other(too_slow(&switch).reason))) {
            Ok(Some(accepted)) => accepted,
            Ok(None) => return,
            Err(why) => {
                let event = Event::new("refused", Severity::Warning, format!("initiator: {why}"));
                return switch.tracer.tell(Some(&Arc::new(labels)), event.by(Party::Initiator));
            }
        };
    (labels.from, labels.trunk) = (accepted.from, accepted.trunk);
    let monitor =
        ConnectionMonitor::live(switch.tracer.clone(), labels, switch.settings.unanswered_after);
    let mut leg = InitiatorLeg::new(Link::new(accepted.stream, text::DEFAULT_SEGMENT), monitor);
    let close_reason = tokio::select! {
        biased;
        Ok(close_reason) = &mut stop => close_reason,
        Err(close_reason) = converse(&switch, &mut leg, &registration, over_limit, deadline, &accepted.trail) => close_reason,
    };
    match close_reason.severity {
        Severity::Debug => drop(registration),
        _ => {
            let close_reason = leg.conclude(close_reason);
            registration.end(&leg.monitor, &close_reason);
        }
    }
    leg.link.close().await;
}

/// Never succeeds: every conversation has an ending.
pub type Conversation = Result<std::convert::Infallible, CloseReason>;

async fn converse(
    switch: &Arc<Switch>,
    leg: &mut InitiatorLeg,
    registration: &Registration,
    over_limit: Option<&str>,
    deadline: Instant,
    visited_by_trunk: &str,
) -> Conversation {
    if let Some(reason) = over_limit {
        let _ = timeout_at(deadline, leg.login_request()).await;
        return Err(CloseReason::refused(
            Party::Switch,
            Refusal::new(LoginStatus::OUT_OF_RESOURCES, reason),
        ));
    }
    let request =
        timeout_at(deadline, leg.login_request()).await.map_err(|_| too_slow(switch))??;
    let identity = Identity::of_first_request(&request)?;
    if identity.target.is_none() && identity.initiator.as_str() == PROBE_NAME {
        return Err(leg.answer_unrecorded(login::response_to(request.header()).into()));
    }
    leg.label(|labels| {
        (labels.initiator, labels.target) =
            (Some(identity.initiator.clone()), identity.target.clone())
    });
    let arrival = super::sessions::registry::arrival(&leg.monitor.labels, &identity);
    let (trail, waiting) = switch.loops.enter(
        &switch.settings.name,
        arrival.portal,
        &identity,
        &request,
        visited_by_trunk,
    )?;
    let mut login = LoginContext {
        switch,
        leg,
        registration,
        identity,
        arrival,
        trail,
        deadline,
        chap_user: None,
    };
    // The login's state is large and short-lived, so it does not stay in the connection's task.
    let Some(target) = login.identity.target.clone() else {
        return Box::pin(discovery::serve(login, request)).await;
    };
    let local = switch.table.snapshot().local_target(&target).cloned();
    if let Some(target) = local {
        drop(waiting);
        let (mut link, relay) = Box::pin(local::log_in(&mut login, &target, request)).await?;
        return Err(driver::run(login.leg, &mut link, "the local target".to_owned(), relay).await);
    }
    let (mut upstream, relay) = Box::pin(login.relay_login(&target, request)).await?;
    drop(waiting);
    let close_reason =
        driver::run(login.leg, &mut upstream.link, upstream.path.to_string(), relay).await;
    if login.leg.monitor.logged_out {
        upstream.link.close_without_reset();
    }
    Err(close_reason)
}

fn too_slow(switch: &Switch) -> CloseReason {
    let limit = humantime::format_duration(switch.settings.login_timeout);
    Refusal::initiator_error(format!("it did not finish its login in {limit} (--login-timeout)"))
        .into()
}

impl LoginContext<'_> {
    pub fn portals(&self) -> Vec<ReachablePortal> {
        reachable_portals(&self.switch.portals, &self.arrival)
    }

    /// The next login request, which must come in time and from the same party.
    pub async fn next_request(&mut self) -> Result<Pdu, CloseReason> {
        let request = timeout_at(self.deadline, self.leg.login_request()).await;
        let request = request.map_err(|_| too_slow(self.switch))??;
        self.leg.record_request();
        self.identity.confirm(&request)?;
        Ok(request)
    }

    pub async fn respond(&mut self, response: Pdu) -> Result<(), CloseReason> {
        let sent = timeout_at(self.deadline, self.leg.respond_whole(response)).await;
        sent.map_err(|_| too_slow(self.switch))?
    }

    /// The response to a request of a login in which the switch is the target.
    pub fn answer(&self, responder: &mut Responder, request: &Pdu) -> Result<Pdu, CloseReason> {
        let Some(user) = text::value(request.data(), "CHAP_N") else {
            return Ok(responder.respond(request)?);
        };
        let (auth_failures, from, now) =
            (&self.switch.auth_failures, self.arrival.from.ip(), std::time::Instant::now());
        if auth_failures.are_used_up(from, &user, now) {
            let reason = format!(
                "its CHAP account has failed {MAX_FAILURES} times from this address, and is locked for up to a minute"
            );
            return Err(CloseReason::unavailable(Party::Initiator, reason));
        }
        Ok(responder.respond(request).inspect_err(|_| auth_failures.fail(from, &user, now))?)
    }

    /// Registers a normal login that the table admits, and returns the session that it joins.
    pub fn enter(
        &mut self,
        route: Option<&Route>,
        chap_user: Option<String>,
        request: &Pdu,
    ) -> Result<Option<SessionInfo>, CloseReason> {
        let joined = self.switch.sessions.find(&self.identity);
        self.leg.label(|labels| {
            labels.route = route.map(|route| route.name.to_string());
            labels.session = joined.as_ref().map_or(labels.session, |session| session.id);
        });
        self.leg.monitor.journal.lock().has_siblings = self.identity.tsih != 0;
        self.pass_rules(request)?;
        self.registration.identify(
            &self.leg.monitor,
            &self.identity,
            chap_user,
            &self.switch.table,
        );
        self.registration.warn_of_clone(&mut self.leg.monitor, &self.identity);
        Ok(joined)
    }

    /// Judges the whole first request, and passes it to the watch.
    pub fn pass_rules(&mut self, request: &Pdu) -> Result<(), CloseReason> {
        let verdict = self
            .switch
            .rules
            .judge_login(&self.leg.monitor.labels, &PduRecord::alone(Direction::ToTarget, request));
        verdict.findings.into_iter().for_each(|finding| self.leg.monitor.note(finding));
        self.leg.record_marked_request(verdict.marks);
        let denied = |rule| {
            CloseReason::refused(
                Party::Switch,
                Refusal::new(
                    LoginStatus::AUTHORIZATION_FAILURE,
                    format!("rule {rule} denies this login"),
                ),
            )
        };
        verdict.refused_by.map_or(Ok(()), |rule| Err(denied(rule)))
    }

    /// The relay for a login that is complete.
    pub fn relay(&self, stat_sn_offset: u32, rewrite: Rewrite) -> Relay {
        Relay {
            switch: self.switch.clone(),
            control: self.registration.control.clone(),
            gate: Box::new(Gate::new(&self.leg.last_response, self.registration.state())),
            stat_sns: StatSns::new(stat_sn_offset),
            send_targets: SendTargets::new(rewrite),
            drops_new_commands: false,
        }
    }

    async fn relay_login(
        &mut self,
        target: &IscsiName,
        request: Pdu,
    ) -> Result<(Upstream, Relay), CloseReason> {
        let table = self.switch.table.snapshot();
        let route =
            table.lookup(&self.arrival, target).cloned().ok_or_else(|| no_route(&table, target))?;
        drop(table);
        let joined = self.enter(Some(&route), None, &request)?;
        let dialer = Dialer::new(self, route);
        let only_path = joined.as_ref().and_then(|session| session.path.clone());
        let contact = match dialer.route.terminates() {
            true => chap_termination::send_first_request(self, &dialer, only_path, request).await?,
            false => passthrough::send_first_request(self, &dialer, only_path, &request).await?,
        };
        let passed = passthrough::carry(self, &dialer, contact).await?;
        let mut upstream = passed.upstream;

        let negotiated = &mut self.leg.monitor.negotiated;
        if let Some(session) = &joined {
            negotiated.parameters.inherit(&session.parameters);
            negotiated.portal_group_tag = negotiated.portal_group_tag.or(session.portal_group_tag);
        }
        for link in [&mut self.leg.link, &mut upstream.link] {
            link.framer.digests = negotiated.parameters.digests();
            link.framer.max_data_len = MAX_DATA_SEGMENT;
        }
        let own_tag = negotiated.portal_group_tag;
        self.switch.backups.compare_soon(&dialer, &self.identity, &upstream.path.hop, own_tag);
        let rewrite = listing::in_session(self, target.clone(), own_tag, upstream.path.clone());
        self.logged_in(passed.last_response.tsih(), Some(&upstream.path));
        Ok((upstream, self.relay(passed.stat_sn_offset, rewrite)))
    }

    pub fn logged_in(&mut self, tsih: u16, path: Option<&Path>) {
        let monitor = &mut self.leg.monitor;
        let message = match (path, &monitor.labels.route) {
            (Some(path), Some(route)) => format!("logged in by route {route}, at {path}"),
            _ => "logged in".to_owned(),
        };
        monitor.tell(Event::new("login", Severity::Info, message));
        self.registration.establish(monitor, tsih, &self.switch.table);
    }
}

fn no_route(table: &Snapshot, target: &IscsiName) -> CloseReason {
    let (status, reason) = match table.routes().iter().any(|route| route.covers_target(target)) {
        true => {
            (LoginStatus::AUTHORIZATION_FAILURE, "no route admits this initiator to this target")
        }
        false => (LoginStatus::NOT_FOUND, "no route leads to this target"),
    };
    CloseReason::refused(
        Party::Switch,
        Refusal::new(status, format!("{reason}; `iscsi-switch route explain` says why")),
    )
}
