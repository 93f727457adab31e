//! One initiator connection, from accept to close.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

use super::admission::Destination;
use super::discovery;
use super::discovery::listing::{self, OwnSession};
use super::login::context::{LoginContext, too_slow};
use super::login::initiator_leg::InitiatorLeg;
use super::login::passthrough::Passed;
use super::login::preamble::{Opening, pass_unread, read_introduction, read_preamble};
use super::login::{local, routed};
use super::portal::Accepts;
use super::sessions::info::arrival;
use super::sessions::registry::Registration;
use super::state::Switch;
use super::upstream::connect::Upstream;
use super::upstream::probe::PROBE_NAME;
use super::upstream::reach;
use crate::login::{Identity, Refusal};
use crate::monitor::ConnectionMonitor;
use crate::net::savings::Savings;
use crate::net::trunk::Secured;
use crate::net::{ISCSI_PORT, Leg, Link, Stream, canonical, socket};
use crate::pdu::{LoginStatus, text};
use crate::relay::close_reason::CloseReason;
use crate::relay::driver;
use crate::relay::key_policy::Guard;
use crate::relay::send_targets::SendTargets;
use crate::relay::state::{Acceleration, Setup};
use crate::table::{NextHop, Route};
use crate::trace::{Event, Intake, Labels, Party, Severity};

/// How long a connection over the limit may take to send the request that we then refuse.
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// A new connection.
pub enum Incoming {
    Accepted(std::net::TcpStream, Accepts),
    /// This switch has dialled it, and the other has taken it for a session.
    Claimed(Box<Secured>),
}

/// The same, on its worker.
enum Ready {
    Tcp(TcpStream),
    Trunk(Box<Secured>),
}

impl Incoming {
    /// With the peer's address and the portal's. None if the peer is gone already.
    fn take_up(self, switch: &Switch) -> Option<(Ready, SocketAddr, SocketAddr, Intake)> {
        let ends = |tcp: &TcpStream| {
            socket::tune(tcp, switch.settings.dead_peer_timeout).ok()?;
            Some((canonical(tcp.peer_addr().ok()?), canonical(tcp.local_addr().ok()?)))
        };
        match self {
            Self::Accepted(stream, accepts) => {
                let tcp = TcpStream::from_std(stream).ok()?;
                let (from, portal) = ends(&tcp)?;
                Some((Ready::Tcp(tcp), from, portal, accepts.intake(&switch.portals, portal)?))
            }
            Self::Claimed(mut secured) => {
                Stream::move_here(&mut secured.tls).ok()?;
                let (from, local) = ends(secured.tcp())?;
                // It counts as having come to the first portal, since its own port means nothing.
                let first = switch.portals.first().map(|portal| portal.listen);
                let portal = match first.unwrap_or((local.ip(), ISCSI_PORT).into()) {
                    any if any.ip().is_unspecified() => (local.ip(), any.port()).into(),
                    first => first,
                };
                Some((Ready::Trunk(secured), from, portal, Intake::Portal))
            }
        }
    }
}

pub async fn serve(switch: Arc<Switch>, incoming: Incoming, over_limit: Option<&str>) {
    let Some((ready, from, portal, intake)) = incoming.take_up(&switch) else { return };
    let (registration, mut stop) = switch.sessions.register();
    let mut labels = Labels { intake, ..Labels::unnamed(registration.id, from, portal) };
    let deadline = Instant::now()
        + if over_limit.is_some() { REFUSAL_TIME } else { switch.settings.login_timeout };
    let opening = async {
        match ready {
            Ready::Tcp(tcp) => read_preamble(&switch, tcp, &labels).await,
            Ready::Trunk(secured) => Box::pin(read_introduction(&switch, *secured)).await,
        }
    };
    let accepted = tokio::select! {
        biased;
        Ok(_) = &mut stop => return,
        accepted = timeout_at(deadline, opening) => accepted,
    };
    let accepted =
        match accepted.unwrap_or_else(|_| Err(std::io::Error::other(too_slow(&switch).reason))) {
            Ok(Opening::Login(accepted)) => accepted,
            Ok(Opening::Nothing) => return,
            // It is no initiator's connection, so it neither counts as one nor holds up a stop.
            Ok(Opening::StandingBy(secured)) => {
                let next_hops = switch.next_hops.clone();
                return drop(tokio::spawn(async move {
                    let is_trusted =
                        |key: &_| next_hops.table.snapshot().stored.trunk_with_key(key).is_some();
                    next_hops.dialled.keep(*secured, is_trusted).await
                }));
            }
            Ok(Opening::ForeignTls(_)) if over_limit.is_some() => return,
            Ok(Opening::ForeignTls(stream)) => {
                tokio::select! {
                    _ = stop => {}
                    _ = Box::pin(pass_unread(&switch, stream, &labels)) => {}
                }
                return;
            }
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
        Err(close_reason) = run(&switch, &mut leg, &registration, over_limit, deadline, &accepted.trail) => close_reason,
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

/// Runs the connection until it ends. It never returns Ok, which lets `?` give the reason.
async fn run(
    switch: &Arc<Switch>,
    leg: &mut InitiatorLeg,
    registration: &Registration,
    over_limit: Option<&str>,
    deadline: Instant,
    visited_by_trunk: &str,
) -> Result<Infallible, CloseReason> {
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
    let is_probe = identity.target.is_none() && identity.initiator.as_str() == PROBE_NAME;
    if is_probe && !leg.monitor.labels.is_intercepted() {
        let arrival = arrival(&leg.monitor.labels, &identity);
        let response = Box::pin(reach::answer_probe(&switch.next_hops, arrival, &request)).await;
        return Err(leg.answer_unrecorded(response));
    }
    leg.label(|labels| {
        (labels.initiator, labels.target) =
            (Some(identity.initiator.clone()), identity.target.clone())
    });
    let arrival = arrival(&leg.monitor.labels, &identity);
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
        waiting: Some(waiting),
        deadline,
        chap_user: None,
        guard: Guard::default(),
    };
    // The login's state is large and short-lived, so it does not stay in the connection's task.
    let Some(target) = login.identity.target.clone() else {
        return Box::pin(discovery::serve(login, request)).await;
    };
    let (route, joined) = match login.enter(&target, &request)? {
        (Destination::Routed(route), joined) => (route, joined),
        (Destination::Local(target), _) => {
            login.waiting = None;
            let mut link = Box::pin(local::log_in(&mut login, &target, request)).await?;
            login.leg.monitor.devices =
                switch.devices.open(&login.identity.initiator, &target.name, String::new(), []);
            let send_targets = listing::in_local_session(&login);
            let setup = setup(&login, send_targets);
            return Err(relay(&mut login, &mut link, "the local target", setup).await);
        }
    };
    let is_as_asked = route.is_as_asked();
    let Passed { mut upstream, stat_sn_offset, doubt, .. } =
        Box::pin(routed::log_in(&mut login, route.clone(), joined, request)).await?;
    login.waiting = None;
    let own = OwnSession {
        target,
        portal_group_tag: login.leg.monitor.negotiated.portal_group_tag,
        path: upstream.path.clone(),
        chap_user: login.chap_user.clone(),
    };
    let send_targets = match is_as_asked {
        true => discovery::intercepted::in_session(&login),
        false => listing::in_session(&login, own),
    };
    let name = upstream.path.to_string();
    let mut setup = Setup { stat_sn_offset, doubt, ..setup(&login, send_targets) };
    setup.acceleration.as_near_end = start_features(&login, &route, &mut upstream);
    let close_reason = relay(&mut login, &mut upstream.link, &name, setup).await;
    if login.leg.monitor.logged_out {
        upstream.link.close_without_reset();
    }
    Err(close_reason)
}

/// Turns on what the route asks of a trunk. Returns what acceleration needs, if that is agreed.
fn start_features(
    login: &LoginContext<'_>,
    route: &Route,
    upstream: &mut Upstream,
) -> Option<(NextHop, Arc<Savings>)> {
    let hop = &upstream.path.hop;
    let asked = Some(route.features_of(hop)).filter(|asked| asked.any())?;
    let total = login.switch.next_hops.savings.lock().entry(hop.clone()).or_default().clone();
    let savings = Savings::within(total, asked);
    savings.note_release(!upstream.features.any());
    login.leg.monitor.journal.lock().savings = Some(savings.clone());
    upstream.link.start_compressing(Some(savings.clone()));
    upstream.features.accelerate.then(|| (hop.clone(), savings))
}

fn setup(login: &LoginContext<'_>, send_targets: SendTargets) -> Setup {
    let came_over = login.leg.monitor.labels.trunk.as_ref();
    let is_far_end = came_over.is_some_and(|trunk| trunk.is_accelerated);
    let as_far_end = is_far_end.then(|| login.switch.write_memory.clone());
    Setup {
        last_response: login.leg.last_response,
        cid: login.identity.cid,
        stat_sn_offset: 0,
        doubt: None,
        send_targets,
        control: login.registration.control.clone(),
        session: login.registration.state(),
        acceleration: Acceleration { as_far_end, as_near_end: None },
    }
}

/// Runs the full feature phase of a login that is complete.
async fn relay(
    login: &mut LoginContext<'_>,
    upstream: &mut impl Leg,
    upstream_name: &str,
    setup: Setup,
) -> CloseReason {
    let InitiatorLeg { link, monitor, .. } = &mut *login.leg;
    link.start_compressing(None);
    driver::run(link, monitor, upstream, upstream_name, setup).await
}
