//! Decides who answers a discovery login: the switch, or one upstream with its own secrets.

use std::sync::Arc;

use super::query::{self, Answers, Failure};
use super::sources::Sources;
use crate::initiator::Session;
use crate::login::{Kind, Refusal, Responder, Wishes};
use crate::pdu::{Header, LoginStatus, Pdu, text};
use crate::relay::close_reason::CloseReason;
use crate::relay::key_policy;
use crate::switch::login::context::LoginContext;
use crate::switch::login::passthrough;
use crate::switch::path::Path;
use crate::switch::upstream::dial::{Dialer, FirstResponse};
use crate::table::Requirement;
use crate::trace::Party;

/// How many upstreams are offered the login of an initiator that insists on CHAP.
const MAX_OFFERS: usize = 4;

/// The upstream that the initiator's own login was passed to.
pub struct Authenticating {
    pub dialer: Dialer,
    pub path: Path,
    /// None once it has been let go.
    pub session: Option<Session>,
    pub has_used_chap: bool,
}

/// A discovery login that is complete.
pub struct LoggedIn {
    pub last_response: Header,
    pub authenticating: Option<Authenticating>,
    /// If the upstreams had to be asked on the way.
    pub answers: Option<Answers>,
    pub offers_chap: bool,
    pub is_stranger: bool,
}

/// Who goes on with the login, and its response to the last request, unsent.
#[expect(clippy::large_enum_variant, reason = "there is one for each login, briefly")]
enum Answerer {
    Upstream(Dialer, FirstResponse),
    Switch(Box<Responder>, Pdu),
}

pub async fn log_in(login: &mut LoginContext<'_>, request: Pdu) -> Result<LoggedIn, CloseReason> {
    let sources = &Sources::of(login).await;
    let (upstreams, has_local) = (&sources.upstreams, !sources.local.is_empty());
    // The route is a label that rules may name, and is known by now only if there is no choice.
    if let ([only], false) = (upstreams.as_slice(), has_local) {
        login.leg.label(|labels| labels.route = Some(only.name.to_string()));
    }
    login.pass_rules(&request)?;
    let mut answers = None;
    let answerer = match upstreams.as_slice() {
        [only] if !has_local && !only.terminates() => {
            pass_to(login, login.dialer(only.clone()), &request).await?
        }
        // The routes' upstream accounts are not used until the initiator has authenticated itself.
        all if all.iter().all(|route| route.terminates()) => {
            answer(login, responder(login, sources).await?, &request)?
        }
        _ => {
            let asked = answers.insert(query::ask_all(login, sources, None).await);
            choose(login, sources, asked, &request).await?
        }
    };
    login.leg.label(|labels| {
        labels.route = match &answerer {
            Answerer::Upstream(dialer, _) => Some(dialer.route.name.to_string()),
            Answerer::Switch(..) => None,
        }
    });
    let (monitor, table) = (&login.leg.monitor, &login.switch.table);
    login.registration.identify(monitor, &login.identity, Default::default(), table);
    let (last_response, authenticating) = match answerer {
        Answerer::Upstream(dialer, contact) => finish_upstream(login, dialer, contact).await?,
        Answerer::Switch(responder, response) => {
            let response = finish_here(login, *responder, response).await?;
            if answers.is_none() && !has_local {
                answers.insert(query::ask_all(login, sources, None).await).check_any(login)?;
            }
            let header = *response.header();
            login.respond(response).await.map(|()| (header, None))?
        }
    };
    login.logged_in(last_response.tsih(), authenticating.as_ref().map(|upstream| &upstream.path));
    let (offers_chap, is_stranger) = (offers(&request, "CHAP"), upstreams.is_empty() && !has_local);
    Ok(LoggedIn { last_response, authenticating, answers, offers_chap, is_stranger })
}

fn offers(request: &Pdu, method: &str) -> bool {
    let methods = text::value(request.data(), "AuthMethod");
    methods.is_some_and(|methods| methods.split(',').any(|offer| offer == method))
}

/// Chooses among several sources, once the upstreams have been asked without authentication.
async fn choose(
    login: &mut LoginContext<'_>,
    sources: &Arc<Sources>,
    answers: &Answers,
    request: &Pdu,
) -> Result<Answerer, CloseReason> {
    let can_authenticate =
        text::value(request.data(), "AuthMethod").is_some_and(|methods| methods != "None");
    let passing = sources.upstreams.iter().filter(|route| can_authenticate && !route.terminates());
    let mut demanding = passing.clone();
    if let Some(route) =
        demanding.find(|route| answers.failure_of(route).is_some_and(Failure::wants_authentication))
    {
        return pass_to(login, login.dialer(route.clone()), request).await;
    } else if sources.local.is_empty() {
        answers.check_any(login)?;
    }
    let responder = responder(login, sources).await?;
    if !can_authenticate || offers(request, "None") {
        return answer(login, responder, request);
    }

    // It insists on authentication, as ESXi does. Its secret may be known only to an upstream.
    let answering = passing.clone().filter(|route| answers.failure_of(route).is_none());
    for route in answering.take(MAX_OFFERS).cloned().collect::<Vec<_>>() {
        let dialer = login.dialer(route);
        let offered = passthrough::send_first_request(login, &dialer, None, request).await;
        let is_taken = |FirstResponse { response, .. }: &FirstResponse| {
            response.header().login_status().is_success() && !offers(response, "Reject")
        };
        if let Some(contact) = offered.ok().filter(is_taken) {
            return share_challenge(login, dialer, contact, responder, request.clone()).await;
        }
    }
    let outage = passing.filter_map(|route| answers.failure_of(route)).find(|f| f.is_outage());
    answer(login, responder, request).map_err(|refusal| match outage {
        // "Authentication failure" would be final.
        Some(Failure { reason, .. }) => CloseReason::unavailable(
            Party::Target,
            format!("{reason}, and only an upstream can authenticate this initiator"),
        ),
        None => refusal,
    })
}

async fn pass_to(
    login: &mut LoginContext<'_>,
    dialer: Dialer,
    request: &Pdu,
) -> Result<Answerer, CloseReason> {
    let contact = passthrough::send_first_request(login, &dialer, None, request).await?;
    Ok(Answerer::Upstream(dialer, contact))
}

/// Whose account the initiator has shows only in its answer to the challenge. So the upstream's
/// challenge serves the switch too, which takes over if one of its own accounts fits.
async fn share_challenge(
    login: &mut LoginContext<'_>,
    dialer: Dialer,
    FirstResponse { mut upstream, mut response }: FirstResponse,
    mut responder: Responder,
    mut request: Pdu,
) -> Result<Answerer, CloseReason> {
    login.leg.stat_sn.get_or_insert(response.header().stat_sn());
    while response.header().login_status().is_success()
        && response.header().transit().is_none()
        && text::value(request.data(), "CHAP_N").is_none()
        && responder.respond(&request).is_ok()
    {
        responder.authenticator.adopt_challenge(response.data());
        let exp_stat_sn = response.header().stat_sn().plus(1);
        login.respond(response).await?;
        request = login.next_request().await?;
        let user = text::value(request.data(), "CHAP_N");
        if user.is_some_and(|user| responder.authenticator.has_user(&user))
            && let Ok(own) = login.answer(&mut responder, &request)
        {
            return Ok(Answerer::Switch(responder.into(), own));
        }
        request = request.edit(|header| header.with_exp_stat_sn(exp_stat_sn));
        response = passthrough::pass_on(login, &dialer, &mut upstream, &request).await?;
    }
    Ok(Answerer::Upstream(dialer, FirstResponse { upstream, response }))
}

async fn responder(
    login: &LoginContext<'_>,
    sources: &Arc<Sources>,
) -> Result<Responder, CloseReason> {
    if login.identity.tsih != 0 {
        let reason = "a discovery session has one connection";
        return Err(Refusal::new(LoginStatus::NO_SUCH_SESSION, reason).into());
    }
    let authenticator = sources.clone().authenticator().await;
    Ok(Responder::new(Kind::Discovery, Wishes::standard(), authenticator, Vec::new()))
}

fn answer(
    login: &LoginContext<'_>,
    mut responder: Responder,
    request: &Pdu,
) -> Result<Answerer, CloseReason> {
    let response = login.answer(&mut responder, request)?;
    Ok(Answerer::Switch(responder.into(), response))
}

/// Returns the last response, unsent.
async fn finish_here(
    login: &mut LoginContext<'_>,
    mut responder: Responder,
    mut response: Pdu,
) -> Result<Pdu, CloseReason> {
    while !responder.is_complete() {
        login.respond(response).await?;
        let request = login.next_request().await?;
        response = login.answer(&mut responder, &request)?;
    }
    login.chap_user = responder.chap_user();
    Ok(response.edit(|header| header.with_tsih(rand::random_range(1..=u16::MAX))))
}

async fn finish_upstream(
    login: &mut LoginContext<'_>,
    dialer: Dialer,
    contact: FirstResponse,
) -> Result<(Header, Option<Authenticating>), CloseReason> {
    let passed = passthrough::carry(login, &dialer, contact).await?;
    let agreed = login.leg.monitor.negotiated.parameters;
    let said = login.leg.monitor.journal.lock().negotiated.clone();
    let has_used_chap = key_policy::requirements_met(&agreed, &said).contains(&Requirement::Chap);
    let session = Some(Session::logged_in(passed.upstream.link, &passed.last_response, agreed));
    let path = passed.upstream.path;
    Ok((passed.last_response, Some(Authenticating { dialer, path, session, has_used_chap })))
}
