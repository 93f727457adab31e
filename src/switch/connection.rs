//! One initiator connection, from accept to close.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::Switch;
use super::discovery::{self, listing};
use super::login::initiator_leg::Front;
use super::login::preamble::greet;
use super::login::{chap_termination, local, passthrough};
use super::path::Path;
use super::portal::{Door, doors};
use super::sessions::registry::{Joined, Registration};
use super::upstream::connect::Upstream;
use super::upstream::dial::Dialer;
use super::upstream::loop_detection::Trail;
use super::upstream::prober::PROBE_NAME;
use crate::auth_failures::MAX_FAILURES;
use crate::login::{self, Identity, Refusal, Responder};
use crate::monitor::Watch;
use crate::net::{Link, canonical, socket};
use crate::pdu::{IscsiName, LoginStatus, MAX_DATA_SEGMENT, Pdu, text};
use crate::relay::close_reason::{Ending, Side};
use crate::relay::gate::Gate;
use crate::relay::send_targets::{Rewrite, SendTargets};
use crate::relay::stat_sn::StatSns;
use crate::relay::{Relay, driver};
use crate::table::{Arrival, Route, Snapshot};
use crate::trace::{Event, Labels, Party, PduRecord, Severity};

/// How long a connection over the limit may take to send the request that we then refuse.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// A connection whose first login request has been read.
pub struct Login<'a> {
    pub switch: &'a Arc<Switch>,
    pub front: &'a mut Front,
    pub registration: &'a Registration,
    pub identity: Identity,
    pub arrival: Arrival,
    pub trail: Trail,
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
    let greeted = tokio::select! {
        biased;
        Ok(_) = &mut stop => return,
        greeted = timeout_at(deadline, greet(&switch, stream, from)) => greeted,
    };
    let greeted =
        match greeted.unwrap_or_else(|_| Err(std::io::Error::other(too_slow(&switch).reason))) {
            Ok(Some(greeted)) => greeted,
            Ok(None) => return,
            Err(why) => {
                let event = Event::new("refused", Severity::Warning, format!("initiator: {why}"));
                return switch.tracer.tell(Some(&Arc::new(labels)), event.by(Party::Initiator));
            }
        };
    (labels.from, labels.trunk) = (greeted.from, greeted.trunk);
    let watch = Watch::live(switch.tracer.clone(), labels, switch.settings.unanswered_after);
    let mut front = Front::new(Link::new(greeted.stream, text::DEFAULT_SEGMENT), watch);
    let ending = tokio::select! {
        biased;
        Ok(ending) = &mut stop => ending,
        Err(ending) = converse(&switch, &mut front, &registration, over_limit, deadline, &greeted.trail) => ending,
    };
    match ending.severity {
        Severity::Debug => drop(registration),
        _ => {
            let ending = front.conclude(ending);
            registration.end(&front.watch, &ending);
        }
    }
    front.link.close().await;
}

/// Never succeeds: every conversation has an ending.
pub type Conversation = Result<std::convert::Infallible, Ending>;

async fn converse(
    switch: &Arc<Switch>,
    front: &mut Front,
    registration: &Registration,
    over_limit: Option<&str>,
    deadline: Instant,
    trail_by_trunk: &str,
) -> Conversation {
    if let Some(reason) = over_limit {
        let _ = timeout_at(deadline, front.login_request()).await;
        return Err(Ending::refused(
            Side::Switch,
            Refusal::new(LoginStatus::OUT_OF_RESOURCES, reason),
        ));
    }
    let request =
        timeout_at(deadline, front.login_request()).await.map_err(|_| too_slow(switch))??;
    let identity = Identity::of_first_request(&request)?;
    if identity.target.is_none() && identity.initiator.as_str() == PROBE_NAME {
        return Err(front.answer_unwatched(login::response_to(request.header()).into()));
    }
    front.label(|labels| {
        (labels.initiator, labels.target) =
            (Some(identity.initiator.clone()), identity.target.clone())
    });
    let arrival = super::sessions::registry::arrival(&front.watch.labels, &identity);
    let (trail, waiting) = switch.loops.enter(
        &switch.settings.name,
        arrival.portal,
        &identity,
        &request,
        trail_by_trunk,
    )?;
    let mut login =
        Login { switch, front, registration, identity, arrival, trail, deadline, chap_user: None };
    // The login's state is large and short-lived, so it does not stay in the connection's task.
    let Some(target) = login.identity.target.clone() else {
        return Box::pin(discovery::serve(login, request)).await;
    };
    let local = switch.table.snapshot().local_target(&target).cloned();
    if let Some(target) = local {
        drop(waiting);
        let (mut link, relay) = Box::pin(local::log_in(&mut login, &target, request)).await?;
        return Err(driver::run(login.front, &mut link, "the local target".to_owned(), relay).await);
    }
    let (mut upstream, relay) = Box::pin(login.relay_login(&target, request)).await?;
    drop(waiting);
    let ending =
        driver::run(login.front, &mut upstream.link, upstream.path.to_string(), relay).await;
    if login.front.watch.logged_out {
        upstream.link.close_without_reset();
    }
    Err(ending)
}

fn too_slow(switch: &Switch) -> Ending {
    let limit = humantime::format_duration(switch.settings.login_timeout);
    Refusal::initiator_error(format!("it did not finish its login in {limit} (--login-timeout)"))
        .into()
}

impl Login<'_> {
    pub fn doors(&self) -> Vec<Door> {
        doors(&self.switch.portals, &self.arrival)
    }

    /// The next login request, which must come in time and from the same party.
    pub async fn next_request(&mut self) -> Result<Pdu, Ending> {
        let request = timeout_at(self.deadline, self.front.login_request()).await;
        let request = request.map_err(|_| too_slow(self.switch))??;
        self.front.watch_request();
        self.identity.confirm(&request)?;
        Ok(request)
    }

    pub async fn respond(&mut self, response: Pdu) -> Result<(), Ending> {
        let sent = timeout_at(self.deadline, self.front.respond_whole(response)).await;
        sent.map_err(|_| too_slow(self.switch))?
    }

    /// The response to a request of a login in which the switch is the target.
    pub fn answer(&self, responder: &mut Responder, request: &Pdu) -> Result<Pdu, Ending> {
        let Some(user) = text::value(request.data(), "CHAP_N") else {
            return Ok(responder.respond(request)?);
        };
        let (attempts, from, now) =
            (&self.switch.attempts, self.arrival.from.ip(), std::time::Instant::now());
        if attempts.are_used_up(from, &user, now) {
            let reason = format!(
                "its CHAP account has failed {MAX_FAILURES} times from this address, and is locked for up to a minute"
            );
            return Err(Ending::unavailable(Side::Initiator, reason));
        }
        Ok(responder.respond(request).inspect_err(|_| attempts.fail(from, &user, now))?)
    }

    /// Registers a normal login that the table admits, and returns the session that it joins.
    pub fn enter(
        &mut self,
        route: Option<&Route>,
        chap_user: Option<String>,
        request: &Pdu,
    ) -> Result<Option<Joined>, Ending> {
        let joined = self.switch.sessions.find(&self.identity);
        self.front.label(|labels| {
            labels.route = route.map(|route| route.name.to_string());
            labels.session = joined.as_ref().map_or(labels.session, |session| session.id);
        });
        self.front.watch.journal.lock().has_siblings = self.identity.tsih != 0;
        self.pass_rules(request)?;
        self.registration.identify(
            &self.front.watch,
            &self.identity,
            chap_user,
            &self.switch.table,
        );
        self.registration.warn_of_clone(&mut self.front.watch, &self.identity);
        Ok(joined)
    }

    /// Judges the whole first request, and passes it to the watch.
    pub fn pass_rules(&mut self, request: &Pdu) -> Result<(), Ending> {
        let verdict = self
            .switch
            .rules
            .judge_login(&self.front.watch.labels, &PduRecord::alone(false, request));
        verdict.findings.into_iter().for_each(|finding| self.front.watch.note(finding));
        self.front.watch_marked_request(verdict.marks);
        let denied = |rule| {
            Ending::refused(
                Side::Switch,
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
            gate: Box::new(Gate::new(&self.front.last_response, self.registration.shared())),
            stat_sns: StatSns::new(stat_sn_offset),
            send_targets: SendTargets::new(rewrite),
            drops_new_commands: false,
        }
    }

    async fn relay_login(
        &mut self,
        target: &IscsiName,
        request: Pdu,
    ) -> Result<(Upstream, Relay), Ending> {
        let table = self.switch.table.snapshot();
        let route =
            table.lookup(&self.arrival, target).cloned().ok_or_else(|| no_route(&table, target))?;
        drop(table);
        let joined = self.enter(Some(&route), None, &request)?;
        let dialer = Dialer::new(self, route);
        let only_path = joined.as_ref().and_then(|session| session.path.clone());
        let contact = match dialer.route.terminates() {
            true => chap_termination::contact(self, &dialer, only_path, request).await?,
            false => passthrough::contact(self, &dialer, only_path, &request).await?,
        };
        let passed = passthrough::carry(self, &dialer, contact).await?;
        let mut upstream = passed.upstream;

        let negotiated = &mut self.front.watch.negotiated;
        if let Some(session) = &joined {
            negotiated.parameters.inherit(&session.parameters);
            negotiated.portal_group_tag = negotiated.portal_group_tag.or(session.portal_group_tag);
        }
        for link in [&mut self.front.link, &mut upstream.link] {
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
        let watch = &mut self.front.watch;
        let message = match (path, &watch.labels.route) {
            (Some(path), Some(route)) => format!("logged in by route {route}, at {path}"),
            _ => "logged in".to_owned(),
        };
        watch.tell(Event::new("login", Severity::Info, message));
        self.registration.establish(watch, tsih, &self.switch.table);
    }
}

fn no_route(table: &Snapshot, target: &IscsiName) -> Ending {
    let (status, reason) = match table.routes().iter().any(|route| route.covers_target(target)) {
        true => {
            (LoginStatus::AUTHORIZATION_FAILURE, "no route admits this initiator to this target")
        }
        false => (LoginStatus::NOT_FOUND, "no route leads to this target"),
    };
    Ending::refused(
        Side::Switch,
        Refusal::new(status, format!("{reason}; `iscsi-switch route explain` says why")),
    )
}
