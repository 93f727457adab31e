//! Discovery sessions. The switch always answers SendTargets itself, from what the upstreams list.
//!
//! The login is passed through to one upstream, the gate, if that is the initiator's only upstream
//! or demands authentication. Every other upstream is asked separately, without authentication.

pub mod listing;
pub mod query;
mod session;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, timeout};

use super::connection::{Conversation, Login};
use super::login::passthrough;
use super::path::Path;
use super::portal::Door;
use super::upstream::dial::Dialer;
use super::upstream::loop_detection::LOOP_STATUS;
use crate::initiator;
use crate::login::chap::Authenticator;
use crate::login::{Kind, Refusal, Responder, Wishes};
use crate::pdu::{Header, IscsiName, LoginStatus, Pdu, text};
use crate::relay::close_reason::{Ending, Side, initiator_lost};
use crate::table;
use crate::target::PORTAL_GROUP_TAG;
use crate::trace::{Event, Labels, Severity};
use query::{Failure, Listing, Source};
use session::{DiscoverySession, Step};

/// Answers gathered for the login serve a SendTargets that follows this soon.
const FRESH_FOR: Duration = Duration::from_secs(2);
const GATE_TIME: Duration = Duration::from_secs(5);
/// How long an initiator that no route admits may keep its empty session.
const STRANGER_TIME: Duration = Duration::from_secs(15);

struct Gate {
    dialer: Dialer,
    path: Path,
    /// None once it has been let go; `listing` then stands.
    session: Option<initiator::Session>,
    listing: Listing,
}

struct Answers {
    is_for_a_switch: bool,
    time: Instant,
    by_upstream: HashMap<Source, Result<Listing, Failure>>,
}

pub async fn serve(mut login: Login<'_>, request: Pdu) -> Conversation {
    let upstreams = upstreams(&login);
    // The route is a label that rules may name, and is known by now only if there is no choice.
    if let [only] = upstreams.as_slice()
        && local_targets(&login).is_empty()
    {
        login.front.label(|labels| labels.route = Some(only.route.name.to_string()));
    }
    login.pass_rules(&request)?;
    let has_local = !local_targets(&login).is_empty();
    let mut answers = None;
    let gate_dialer = match upstreams.as_slice() {
        [only] if !has_local && !only.route.terminates() => Some(only),
        // Their credentials are not used for an initiator that has yet to show its own.
        all if !all.is_empty() && all.iter().all(|dialer| dialer.route.terminates()) => None,
        _ => {
            let asked = answers.insert(ask(&login, &upstreams).await);
            match choose_gate(&upstreams, asked, &request) {
                None if !has_local => all_failed(asked).map_or(Ok(None), Err)?,
                gate => gate,
            }
        }
    };
    login
        .front
        .label(|labels| labels.route = gate_dialer.map(|dialer| dialer.route.name.to_string()));
    login.registration.identify(&login.front.watch, &login.identity, None, &login.switch.table);
    let (last_response, gate) = match gate_dialer {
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
    login.logged_in(last_response.tsih(), gate.as_ref().map(|gate| &gate.path));

    let agreed = login.front.watch.negotiated.parameters;
    login.front.link.framer.digests = agreed.digests();
    login.front.link.framer.max_data_len = text::MAX_TEXT;
    let session =
        DiscoverySession::new(&last_response, login.identity.cid, agreed.initiator_segment());
    let patience = if upstreams.is_empty() && !has_local { STRANGER_TIME } else { Duration::MAX };
    let ended = timeout(patience, converse(&mut login, session, gate, answers)).await;
    ended.unwrap_or_else(|_| Err(Ending::ordinary(Side::Switch, "no route admits this initiator")))
}

async fn converse(
    login: &mut Login<'_>,
    mut session: DiscoverySession,
    mut gate: Option<Gate>,
    mut answers: Option<Answers>,
) -> Conversation {
    login.front.link.flush().await.map_err(initiator_lost)?;
    loop {
        let request = login.front.link.receive().await;
        // Many initiators end discovery without a logout.
        let request = request.map_err(|error| Ending::ordinary(Side::Initiator, error))?;
        login.front.watch.see(false, &request, SystemTime::now());
        let step = match session.handle(&request)? {
            Step::List(wanted) => {
                session.answer(list(login, gate.as_mut(), answers.take(), wanted).await?)
            }
            step => step,
        };
        match step {
            Step::Respond(response) => login.front.respond(response).await?,
            Step::LoggedOut(response) => {
                if let Some(session) = gate.and_then(|gate| gate.session) {
                    query::log_out(session).await;
                }
                login.front.respond(response).await?;
                return Err(Ending::ordinary(Side::Initiator, "logged out"));
            }
            Step::Ignore | Step::List(_) => {}
        }
    }
}

/// The switch's own targets that admit the initiator.
fn local_targets(login: &Login) -> Vec<Arc<table::Target>> {
    let table = login.switch.table.snapshot();
    table.targets().iter().filter(|target| target.admits(&login.arrival)).cloned().collect()
}

/// One dialer for each upstream that the initiator can reach at any portal.
fn upstreams(login: &Login) -> Vec<Dialer> {
    let table = login.switch.table.snapshot();
    let doors = login.doors();
    let mut seen = HashSet::new();
    let routes = doors.iter().flat_map(|door| table.reachable(&door.arrival));
    routes
        .filter(|route| seen.insert(Source::of(route)))
        .map(|route| Dialer::new(login, route.clone()))
        .collect()
}

async fn ask(login: &Login<'_>, upstreams: &[Dialer]) -> Answers {
    let answers = query::ask_all(upstreams, &login.doors(), login.identity.isid).await;
    let by_upstream =
        upstreams.iter().map(|dialer| Source::of(&dialer.route)).zip(answers).collect();
    Answers {
        time: Instant::now(),
        by_upstream,
        is_for_a_switch: query::is_of_a_switch(login.identity.isid),
    }
}

fn wants_authentication(answer: Option<&Result<Listing, Failure>>) -> bool {
    matches!(answer, Some(Err(Failure { status: Some(LoginStatus::AUTHENTICATION_FAILURE), .. })))
}

fn choose_gate<'a>(
    upstreams: &'a [Dialer],
    answers: &Answers,
    request: &Pdu,
) -> Option<&'a Dialer> {
    let can_authenticate =
        text::value(request.data(), "AuthMethod").is_some_and(|methods| methods != "None");
    upstreams.iter().find(|dialer| {
        can_authenticate
            && !dialer.route.terminates()
            && wants_authentication(answers.by_upstream.get(&Source::of(&dialer.route)))
    })
}

/// An empty list would make initiators forget their targets, so a total failure must be an error.
fn all_failed(answers: &Answers) -> Option<Ending> {
    let failures: Vec<_> =
        answers.by_upstream.values().map(|answer| answer.as_ref().err()).collect::<Option<_>>()?;
    let shared_status = failures
        .first()?
        .status
        .filter(|status| failures.iter().all(|f| f.status == Some(*status)));
    let status = shared_status.unwrap_or(LoginStatus::SERVICE_UNAVAILABLE);
    let is_routine = status == LOOP_STATUS && answers.is_for_a_switch;
    let severity = if is_routine { Severity::Info } else { Severity::Warning };
    Some(Ending {
        severity,
        ..Ending::refused(Side::Upstream, Refusal::new(status, "no upstream listed its targets"))
    })
}

async fn pass_through(
    login: &mut Login<'_>,
    dialer: &Dialer,
    request: &Pdu,
) -> Result<(Header, Option<Gate>), Ending> {
    let contact = passthrough::contact(login, dialer, None, request).await?;
    let passed = passthrough::carry(login, dialer, contact).await?;
    let agreed = login.front.watch.negotiated.parameters;
    let session =
        Some(initiator::Session::logged_in(passed.upstream.link, &passed.last_response, agreed));
    let gate = Gate {
        dialer: dialer.clone(),
        path: passed.upstream.path,
        session,
        listing: Listing::default(),
    };
    Ok((passed.last_response, Some(gate)))
}

/// CHAP is demanded if all that the initiator could see lies behind it.
fn authenticator(login: &Login) -> Authenticator {
    let (table, local) = (login.switch.table.snapshot(), local_targets(login));
    let routes: Vec<_> =
        login.doors().iter().flat_map(|door| table.reachable(&door.arrival)).collect();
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
async fn answer_login(login: &mut Login<'_>, mut request: Pdu) -> Result<Pdu, Ending> {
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

impl Gate {
    async fn refresh(&mut self, doors: &[Door]) -> Result<(), Ending> {
        let Some(session) = &mut self.session else { return Ok(()) };
        let failed = |what: String| Ending::fault(Side::Upstream, format!("{} {what}", self.path));
        let records = timeout(GATE_TIME, session.send_targets())
            .await
            .map_err(|_| failed("did not list its targets in time".to_owned()))?
            .map_err(|error| failed(error.to_string()))?;
        // A fixed source port serves one connection at a time, and the initiator is about to need it.
        if let Some(session) = self.session.take_if(|_| self.path.hop.has_fixed_port()) {
            query::log_out(session).await;
        }
        self.listing = query::with_tags(&self.dialer, doors, &self.path, records).await;
        Ok(())
    }
}

/// The reply to one SendTargets, by the table as it is now.
async fn list(
    login: &mut Login<'_>,
    mut gate: Option<&mut Gate>,
    earlier: Option<Answers>,
    wanted: Option<IscsiName>,
) -> Result<Vec<u8>, Ending> {
    let upstreams = upstreams(login);
    let is_gate = |dialer: &Dialer| {
        gate.as_ref()
            .is_some_and(|gate| Source::of(&gate.dialer.route) == Source::of(&dialer.route))
    };
    let others: Vec<_> = upstreams.iter().filter(|dialer| !is_gate(dialer)).cloned().collect();
    let answers = match earlier.filter(|answers| answers.time.elapsed() < FRESH_FOR) {
        Some(fresh) => fresh,
        None => ask(login, &others).await,
    };
    let local = local_targets(login);
    match &mut gate {
        Some(gate) => match gate.refresh(&login.doors()).await {
            Err(failure)
                if !local.is_empty() || answers.by_upstream.values().any(Result::is_ok) =>
            {
                login.front.watch.tell(Event { name: "discovery-failed", ..failure.event() });
                (gate.session, gate.listing) = (None, Listing::default());
            }
            other => other?,
        },
        None if local.is_empty() => all_failed(&answers).map_or(Ok(()), Err)?,
        None => {}
    }
    let listing_of = |route: &table::Route| {
        let upstream = Source::of(route);
        let answer = answers.by_upstream.get(&upstream);
        // The gate also speaks for the same host reached from another source address.
        let by_gate = gate.as_deref().filter(|gate| {
            let gate = Source::of(&gate.dialer.route);
            gate == upstream
                || (gate.via.first().map(|hop| &hop.address)
                    == upstream.via.first().map(|hop| &hop.address)
                    && wants_authentication(answer))
        });
        by_gate.map(|gate| &gate.listing).or_else(|| answer?.as_ref().ok())
    };
    let names = upstreams
        .iter()
        .filter_map(|dialer| listing_of(&dialer.route))
        .flat_map(|listing| &listing.names);
    let names = local.iter().map(|target| &target.name).chain(names);
    let names = names.filter(|name| wanted.as_ref().is_none_or(|wanted| wanted == *name));
    let table = login.switch.table.snapshot();
    let admits = |name: &IscsiName, door: &Door| {
        let route = table
            .lookup(&door.arrival, name)
            .filter(|_| table.local_target(name).is_none())
            .map(|route| route.name.to_string());
        login.switch.rules.admits(&Labels {
            portal: door.arrival.portal,
            target: Some(name.clone()),
            route,
            ..(*login.front.watch.labels).clone()
        })
    };
    Ok(listing::reply(names, &login.doors(), |name, door| match table.local_target(name) {
        _ if !admits(name, door) => None,
        Some(target) => target.admits(&door.arrival).then_some(PORTAL_GROUP_TAG),
        None => {
            let route = table
                .lookup(&door.arrival, name)
                .filter(|route| route.serves(login.chap_user.as_deref()))?;
            listing_of(route)?.tags.get(name).copied()
        }
    }))
}
