//! Discovery sessions. The switch always answers SendTargets itself, from what the upstreams list.
//!
//! The login is passed through to one upstream if that is the initiator's only upstream
//! or demands authentication. Every other upstream is asked separately, without authentication.

pub mod listing;
pub mod query;
mod session;

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, timeout};

use super::login::context::LoginContext;
use super::login::passthrough;
use super::path::Path;
use super::portal::ReachablePortal;
use super::upstream::dial::Dialer;
use super::upstream::discovery_isid;
use super::upstream::loop_detection::LOOP_STATUS;
use crate::initiator;
use crate::login::chap::Authenticator;
use crate::login::{Kind, Refusal, Responder, Wishes};
use crate::pdu::{Direction, Header, IscsiName, LoginStatus, Pdu, text};
use crate::relay::close_reason::{CloseReason, initiator_lost};
use crate::table;
use crate::target::PORTAL_GROUP_TAG;
use crate::trace::{Event, Labels, Party, Severity};
use query::{Failure, Listing, UpstreamKey};
use session::{DiscoverySession, Step};

/// Answers gathered for the login serve a SendTargets that follows this soon.
const FRESH_FOR: Duration = Duration::from_secs(2);
const LISTING_TIME: Duration = Duration::from_secs(5);
/// How long an initiator that no route admits may keep its empty session.
const STRANGER_TIME: Duration = Duration::from_secs(15);

/// The upstream that the initiator's own login was passed to.
struct AuthenticatingUpstream {
    dialer: Dialer,
    path: Path,
    /// None once it has been let go; `listing` then stands.
    session: Option<initiator::Session>,
    listing: Listing,
}

struct Answers {
    is_for_a_switch: bool,
    time: Instant,
    by_upstream: HashMap<UpstreamKey, Result<Listing, Failure>>,
}

pub async fn serve(mut login: LoginContext<'_>, request: Pdu) -> Result<Infallible, CloseReason> {
    let upstreams = upstreams(&login);
    // The route is a label that rules may name, and is known by now only if there is no choice.
    if let [only] = upstreams.as_slice()
        && local_targets(&login).is_empty()
    {
        login.leg.label(|labels| labels.route = Some(only.route.name.to_string()));
    }
    login.pass_rules(&request)?;
    let has_local = !local_targets(&login).is_empty();
    let mut answers = None;
    let authenticator_dialer = match upstreams.as_slice() {
        [only] if !has_local && !only.route.terminates() => Some(only),
        // The routes' upstream accounts are not used until the initiator has authenticated itself.
        all if !all.is_empty() && all.iter().all(|dialer| dialer.route.terminates()) => None,
        _ => {
            let asked = answers.insert(ask(&login, &upstreams).await);
            match choose_authenticating(&upstreams, asked, &request) {
                None if !has_local => all_failed(asked).map_or(Ok(None), Err)?,
                authenticating => authenticating,
            }
        }
    };
    login.leg.label(|labels| {
        labels.route = authenticator_dialer.map(|dialer| dialer.route.name.to_string())
    });
    login.registration.identify(
        &login.leg.monitor,
        &login.identity,
        Default::default(),
        &login.switch.table,
    );
    let (last_response, authenticating) = match authenticator_dialer {
        Some(dialer) => pass_through(&mut login, dialer, &request).await?,
        None => {
            let response = answer_login(&mut login, request).await?;
            if answers.is_none() && !has_local {
                all_failed(answers.insert(ask(&login, &upstreams).await)).map_or(Ok(()), Err)?;
            }
            let header = *response.header();
            login.respond(response).await.map(|()| (header, None))?
        }
    };
    login.logged_in(
        last_response.tsih(),
        authenticating.as_ref().map(|authenticating| &authenticating.path),
    );

    let agreed = login.leg.monitor.negotiated.parameters;
    login.leg.link.framer.digests = agreed.digests();
    login.leg.link.framer.max_data_len = text::MAX_TEXT;
    let session =
        DiscoverySession::new(&last_response, login.identity.cid, agreed.initiator_segment());
    let patience = if upstreams.is_empty() && !has_local { STRANGER_TIME } else { Duration::MAX };
    let ended =
        timeout(patience, answer_requests(&mut login, session, authenticating, answers)).await;
    ended.unwrap_or_else(|_| {
        Err(CloseReason::ordinary(Party::Switch, "no route admits this initiator"))
    })
}

async fn answer_requests(
    login: &mut LoginContext<'_>,
    mut session: DiscoverySession,
    mut authenticating: Option<AuthenticatingUpstream>,
    mut answers: Option<Answers>,
) -> Result<Infallible, CloseReason> {
    login.leg.link.flush().await.map_err(initiator_lost)?;
    loop {
        let request = login.leg.link.receive().await;
        // Many initiators end discovery without a logout.
        let request = request.map_err(|error| CloseReason::ordinary(Party::Initiator, error))?;
        login.leg.monitor.see(Direction::ToTarget, &request, SystemTime::now());
        let step = match session.handle(&request)? {
            Step::List(wanted) => {
                session.answer(list(login, authenticating.as_mut(), answers.take(), wanted).await?)
            }
            step => step,
        };
        match step {
            Step::Respond(response) => login.leg.respond(response).await?,
            Step::LoggedOut(response) => {
                if let Some(session) =
                    authenticating.and_then(|authenticating| authenticating.session)
                {
                    query::log_out(session).await;
                }
                login.leg.respond(response).await?;
                return Err(CloseReason::ordinary(Party::Initiator, "logged out"));
            }
            Step::Ignore | Step::List(_) => {}
        }
    }
}

/// The switch's own targets that admit the initiator.
fn local_targets(login: &LoginContext) -> Vec<Arc<table::Target>> {
    let table = login.switch.table.snapshot();
    table.targets().iter().filter(|target| target.admits(&login.arrival)).cloned().collect()
}

/// One dialer for each upstream that the initiator can reach at any portal.
fn upstreams(login: &LoginContext) -> Vec<Dialer> {
    let table = login.switch.table.snapshot();
    let reachable = login.portals();
    let mut seen = HashSet::new();
    let routes = reachable.iter().flat_map(|portal| table.reachable(&portal.arrival));
    routes
        .filter(|route| seen.insert(UpstreamKey::of(route)))
        .map(|route| login.dialer(route.clone()))
        .collect()
}

async fn ask(login: &LoginContext<'_>, upstreams: &[Dialer]) -> Answers {
    let answers = query::ask_all(upstreams, &login.portals(), login.identity.isid).await;
    let by_upstream =
        upstreams.iter().map(|dialer| UpstreamKey::of(&dialer.route)).zip(answers).collect();
    Answers {
        time: Instant::now(),
        by_upstream,
        is_for_a_switch: discovery_isid::is_of_a_switch(login.identity.isid),
    }
}

fn wants_authentication(answer: Option<&Result<Listing, Failure>>) -> bool {
    matches!(answer, Some(Err(Failure { status: Some(LoginStatus::AUTHENTICATION_FAILURE), .. })))
}

fn choose_authenticating<'a>(
    upstreams: &'a [Dialer],
    answers: &Answers,
    request: &Pdu,
) -> Option<&'a Dialer> {
    let can_authenticate =
        text::value(request.data(), "AuthMethod").is_some_and(|methods| methods != "None");
    upstreams.iter().find(|dialer| {
        can_authenticate
            && !dialer.route.terminates()
            && wants_authentication(answers.by_upstream.get(&UpstreamKey::of(&dialer.route)))
    })
}

/// An empty list would make initiators forget their targets, so a total failure must be an error.
fn all_failed(answers: &Answers) -> Option<CloseReason> {
    let failures: Vec<_> =
        answers.by_upstream.values().map(|answer| answer.as_ref().err()).collect::<Option<_>>()?;
    let shared_status = failures
        .first()?
        .status
        .filter(|status| failures.iter().all(|f| f.status == Some(*status)));
    let status = shared_status.unwrap_or(LoginStatus::SERVICE_UNAVAILABLE);
    let is_routine = status == LOOP_STATUS && answers.is_for_a_switch;
    let severity = if is_routine { Severity::Info } else { Severity::Warning };
    Some(CloseReason {
        severity,
        ..CloseReason::refused(
            Party::Target,
            Refusal::new(status, "no upstream listed its targets"),
        )
    })
}

async fn pass_through(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    request: &Pdu,
) -> Result<(Header, Option<AuthenticatingUpstream>), CloseReason> {
    let contact = passthrough::send_first_request(login, dialer, None, request).await?;
    let passed = passthrough::carry(login, dialer, contact).await?;
    let agreed = login.leg.monitor.negotiated.parameters;
    let session =
        Some(initiator::Session::logged_in(passed.upstream.link, &passed.last_response, agreed));
    let authenticating = AuthenticatingUpstream {
        dialer: dialer.clone(),
        path: passed.upstream.path,
        session,
        listing: Listing::default(),
    };
    Ok((passed.last_response, Some(authenticating)))
}

/// CHAP is demanded if all that the initiator could see lies behind it.
fn authenticator(login: &LoginContext) -> Authenticator {
    let (table, local) = (login.switch.table.snapshot(), local_targets(login));
    let routes: Vec<_> =
        login.portals().iter().flat_map(|portal| table.reachable(&portal.arrival)).collect();
    let mut accounts: Vec<_> = routes.iter().flat_map(|route| route.accounts()).collect();
    let is_wanted = !accounts.is_empty();
    accounts.extend(local.iter().filter_map(|target| target.accounts()));
    match is_wanted {
        true if local.is_empty() && routes.iter().all(|route| !route.serves(None)) => {
            Authenticator::demanding(accounts)
        }
        true => Authenticator::preferring(accounts),
        false => Authenticator::offering(accounts),
    }
}

/// Returns the last response, unsent.
async fn answer_login(login: &mut LoginContext<'_>, mut request: Pdu) -> Result<Pdu, CloseReason> {
    if login.identity.tsih != 0 {
        return Err(Refusal::new(
            LoginStatus::NO_SUCH_SESSION,
            "a discovery session has one connection",
        )
        .into());
    }
    let authenticator = authenticator(login);
    let mut responder =
        Responder::new(Kind::Discovery, Wishes::standard(), authenticator, Vec::new());
    loop {
        let response = login.answer(&mut responder, &request)?;
        if responder.is_complete() {
            login.chap_user = responder.chap_user();
            return Ok(response.edit(|header| header.with_tsih(rand::random_range(1..=u16::MAX))));
        }
        login.respond(response).await?;
        request = login.next_request().await?;
    }
}

impl AuthenticatingUpstream {
    async fn refresh(&mut self, reachable: &[ReachablePortal]) -> Result<(), CloseReason> {
        let Some(session) = &mut self.session else { return Ok(()) };
        let failed =
            |what: String| CloseReason::fault(Party::Target, format!("{} {what}", self.path));
        let records = timeout(LISTING_TIME, session.send_targets())
            .await
            .map_err(|_| failed("did not list its targets in time".to_owned()))?
            .map_err(|error| failed(error.to_string()))?;
        // A fixed source port serves one connection at a time, and the initiator is about to need it.
        if let Some(session) = self.session.take_if(|_| self.path.hop.has_fixed_port()) {
            query::log_out(session).await;
        }
        self.listing = query::with_tags(&self.dialer, reachable, &self.path, records).await;
        Ok(())
    }
}

/// The reply to one SendTargets, by the table as it is now.
async fn list(
    login: &mut LoginContext<'_>,
    mut authenticating: Option<&mut AuthenticatingUpstream>,
    earlier: Option<Answers>,
    wanted: Option<IscsiName>,
) -> Result<Vec<u8>, CloseReason> {
    let upstreams = upstreams(login);
    let is_authenticating = |dialer: &Dialer| {
        authenticating.as_ref().is_some_and(|authenticating| {
            UpstreamKey::of(&authenticating.dialer.route) == UpstreamKey::of(&dialer.route)
        })
    };
    let others: Vec<_> =
        upstreams.iter().filter(|dialer| !is_authenticating(dialer)).cloned().collect();
    let answers = match earlier.filter(|answers| answers.time.elapsed() < FRESH_FOR) {
        Some(fresh) => fresh,
        None => ask(login, &others).await,
    };
    let local = local_targets(login);
    match &mut authenticating {
        Some(authenticating) => match authenticating.refresh(&login.portals()).await {
            Err(failure)
                if !local.is_empty() || answers.by_upstream.values().any(Result::is_ok) =>
            {
                login.leg.monitor.tell(Event { name: "discovery-failed", ..failure.event() });
                (authenticating.session, authenticating.listing) = (None, Listing::default());
            }
            other => other?,
        },
        None if local.is_empty() => all_failed(&answers).map_or(Ok(()), Err)?,
        None => {}
    }
    let listing_of = |route: &table::Route| {
        let upstream = UpstreamKey::of(route);
        let answer = answers.by_upstream.get(&upstream);
        // Its list also serves for the same host reached from another source address.
        let by_authenticating = authenticating.as_deref().filter(|authenticating| {
            let authenticating = UpstreamKey::of(&authenticating.dialer.route);
            authenticating == upstream
                || (authenticating.via.first().map(|hop| &hop.address)
                    == upstream.via.first().map(|hop| &hop.address)
                    && wants_authentication(answer))
        });
        by_authenticating
            .map(|authenticating| &authenticating.listing)
            .or_else(|| answer?.as_ref().ok())
    };
    let names = upstreams
        .iter()
        .filter_map(|dialer| listing_of(&dialer.route))
        .flat_map(|listing| &listing.names);
    let names = local.iter().map(|target| &target.name).chain(names);
    let names = names.filter(|name| wanted.as_ref().is_none_or(|wanted| wanted == *name));
    let table = login.switch.table.snapshot();
    let admits = |name: &IscsiName, portal: &ReachablePortal| {
        let route = table
            .lookup(&portal.arrival, name)
            .filter(|_| table.local_target(name).is_none())
            .map(|route| route.name.to_string());
        login.switch.table.rules.admits(&Labels {
            portal: portal.arrival.portal,
            target: Some(name.clone()),
            route,
            ..(*login.leg.monitor.labels).clone()
        })
    };
    Ok(listing::reply(names, &login.portals(), |name, portal| match table.local_target(name) {
        _ if !admits(name, portal) => None,
        Some(target) => target.admits(&portal.arrival).then_some(PORTAL_GROUP_TAG),
        None => {
            let route = table
                .lookup(&portal.arrival, name)
                .filter(|route| route.serves(login.chap_user.as_deref()))?;
            listing_of(route)?.tags.get(name).copied()
        }
    }))
}
