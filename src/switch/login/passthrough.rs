//! Carries a login between the two legs. Authentication passes through unread.

use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::context::LoginContext;
use crate::initiator;
use crate::login::{self, Refusal};
use crate::monitor::explain_refusal;
use crate::pdu::{Direction, Header, LoginStatus, Pdu, Stage, text};
use crate::relay::close_reason::CloseReason;
use crate::relay::key_policy;
use crate::switch::path::{InitiatorTarget, Path};
use crate::switch::upstream::choice::Plan;
use crate::switch::upstream::connect::Upstream;
use crate::switch::upstream::dial::{Dialer, FirstResponse};
use crate::switch::upstream::discovery_isid;
use crate::switch::upstream::loop_detection::LOOP_STATUS;
use crate::trace::Party;

/// An initiator that leaves after waiting this long has given up on the next hop.
const LONG_WAIT: Duration = Duration::from_secs(5);

/// A login that both sides have completed.
pub struct Passed {
    pub upstream: Upstream,
    /// As the upstream sent it.
    pub last_response: Header,
    /// Added to the upstream's StatSN, gives the initiator's.
    pub stat_sn_offset: u32,
    /// Why the target may have come to other keys than we did.
    pub doubt: Option<String>,
}

fn pair(login: &LoginContext) -> InitiatorTarget {
    (login.identity.initiator.clone(), login.identity.target.clone())
}

fn upstream_deadline(login: &LoginContext) -> Instant {
    login.deadline - login.switch.settings.login_reserve()
}

/// The request as the upstream gets it. A name in a discovery login was not checked against the
/// table, and could end a normal session of that name (RFC 7143, 7.4.2.2).
fn for_upstream(login: &LoginContext, dialer: &Dialer, request: &Pdu) -> Pdu {
    match login.identity.target {
        None => without_key(request.clone(), "TargetName"),
        Some(_) => key_policy::restrict_offers(&dialer.route, login.guard, request.clone()),
    }
}

fn without_key(pdu: Pdu, key: &str) -> Pdu {
    let has_key = text::items(pdu.data()).any(|item| text::has_key(item, key));
    match has_key {
        true => Pdu::new(*pdu.header(), text::without(pdu.data(), &[key])),
        false => pdu,
    }
}

/// Delivers the first request: to `only_path` for a connection that joins a session, else by the route.
pub async fn send_first_request(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    only_path: Option<Path>,
    request: &Pdu,
) -> Result<FirstResponse, CloseReason> {
    deliver(login, dialer, only_path, &for_upstream(login, dialer, request)).await
}

/// The same for a request of our own.
pub async fn deliver(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    only_path: Option<Path>,
    request: &Pdu,
) -> Result<FirstResponse, CloseReason> {
    let remembered =
        login.switch.next_hops.paths.recall(&pair(login)).filter(|path| {
            dialer.route.via.contains(&path.hop) && path.renamed == dialer.renamed()
        });
    let time = upstream_deadline(login).saturating_duration_since(Instant::now());
    let reach = async {
        match only_path {
            Some(own) => {
                let redirected = remembered
                    .filter(|path| (&path.hop, &path.renamed) == (&own.hop, &own.renamed));
                let path = redirected.unwrap_or(own);
                let late = format!("{path} did not answer in {:.1} s", time.as_secs_f64());
                let reached = timeout(time, dialer.reach_only(path, request)).await;
                reached.map_err(|_| late)?.map_err(|error| error.to_string())
            }
            None => {
                let mut plan = Plan { redirected: remembered, ..Plan::within(time) };
                // A switch that asks for a list waits less long than an initiator.
                if let Some(patience) = discovery_isid::patience(login.identity.isid) {
                    plan.head_starts = plan.head_starts.min(patience.mul_f64(0.8));
                }
                dialer.reach_target(plan, request).await.map_err(|error| error.to_string())
            }
        }
    };
    tokio::select! {
        biased;
        error = login.leg.link.gone() => Err(gave_up(error)),
        contact = reach => contact.map_err(|failure| match login.trail.is_second_lap() {
            true => CloseReason::refused(Party::Switch, Refusal::new(LOOP_STATUS, failure)),
            false => CloseReason::unavailable(Party::Target, failure),
        }),
    }
}

fn gave_up(error: crate::net::LinkError) -> CloseReason {
    CloseReason::fault(
        Party::Initiator,
        format!("{error}, while the upstream had its login request"),
    )
}

/// Passes responses and requests on until the login succeeds or fails.
pub async fn carry(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    contact: FirstResponse,
) -> Result<Passed, CloseReason> {
    let FirstResponse { mut upstream, mut response } = contact;
    login.registration.set_path(upstream.path.clone());
    login.leg.stat_sn.get_or_insert(response.header().stat_sn());
    let mut doubt = None;
    loop {
        let header = *response.header();
        let status = header.login_status();
        if status.is_redirect() && dialer.route.is_as_asked() {
            let to = text::value(response.data(), "TargetAddress").unwrap_or_default();
            let reason = format!("{} redirected the login to {to}", upstream.path);
            login.respond(response).await?;
            return Err(CloseReason::ordinary(Party::Target, reason));
        } else if status.is_redirect() {
            return Err(redirect_to_ourselves(login, dialer, &upstream.path, &response).await?);
        }
        let is_normal = login.identity.target.is_some();
        if is_normal {
            response = key_policy::restrict_offers(&dialer.route, login.guard, response);
            login.leg.audit.hear(Direction::ToInitiator, &response);
        }
        if status.is_success() && header.transit() == Some(Stage::FULL_FEATURE) {
            let negotiated = &login.leg.monitor.negotiated;
            if is_normal {
                let said = login.leg.monitor.journal.lock().negotiated.clone();
                key_policy::check(
                    &dialer.route,
                    negotiated,
                    &said,
                    &response,
                    login.identity.tsih == 0,
                )
                .map_err(|refusal| CloseReason::refused(Party::Switch, refusal))?;
                doubt = check_audit(login, &response)?;
            }
            let tag = negotiated.portal_group_tag.or(login::portal_group_tag(response.data()));
            login.registration.replace_older(tag).await;
        }
        if !dialer.route.is_as_asked() {
            response = without_key(response, "TargetAddress");
        }
        login.respond(response).await?;
        if !status.is_success() {
            let why = match upstream.path.renamed.as_ref().filter(|_| status.lacks_target()) {
                Some(name) => format!("it was asked for {name}, the route's upstream_target"),
                None => explain_refusal(status, &login.leg.monitor.journal.lock().negotiated)
                    .to_string(),
            };
            let reason = format!(
                "{} refused the login with {:#06x} ({status}); {why}",
                upstream.path, status.0
            );
            let is_routine = !is_normal
                && status == LOOP_STATUS
                && discovery_isid::is_of_a_switch(login.identity.isid);
            return Err(if is_routine {
                CloseReason::ordinary(Party::Target, reason)
            } else {
                CloseReason::fault(Party::Target, reason)
            });
        }
        let stat_sn_offset = login.leg.stat_sn.unwrap_or_default().since(header.stat_sn().plus(1));
        if header.transit() == Some(Stage::FULL_FEATURE) {
            return Ok(Passed { upstream, last_response: header, stat_sn_offset, doubt });
        }

        let request = login.next_request().await?;
        // Continued requests that the switch answered itself have moved the initiator's count on.
        let ahead = login.leg.stat_sn.unwrap_or_default().since(header.stat_sn().plus(1));
        let request = request.edit(|h| h.with_exp_stat_sn(h.exp_stat_sn().minus(ahead)));
        response = pass_on(login, dialer, &mut upstream, &request).await?;
    }
}

/// Refuses a login that a policy could not run on. Without a policy, returns what a later one must know.
fn check_audit(login: &LoginContext<'_>, last: &Pdu) -> Result<Option<String>, CloseReason> {
    let mut heard = login.leg.monitor.negotiated.clone();
    heard.hear(Direction::ToInitiator, last.data());
    let doubt = login.leg.audit.doubt(&heard.parameters, login.guard.has_policy);
    match login.guard.objection(&heard.parameters, doubt.as_deref()) {
        Some(why) => Err(Refusal::initiator_error(why).into()),
        None => Ok(doubt),
    }
}

/// Gives the upstream a later request of the initiator's.
pub async fn pass_on(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    upstream: &mut Upstream,
    request: &Pdu,
) -> Result<Pdu, CloseReason> {
    exchange(login, upstream, for_upstream(login, dialer, request)).await
}

pub async fn exchange(
    login: &mut LoginContext<'_>,
    upstream: &mut Upstream,
    request: Pdu,
) -> Result<Pdu, CloseReason> {
    let (start, deadline) = (Instant::now(), upstream_deadline(login));
    let request = upstream.path.addressed(request);
    let failed =
        |what: String| CloseReason::unavailable(Party::Target, format!("{} {what}", upstream.path));
    // The initiator may have given up and logged in again. Sent now, this request could end that session.
    if login.leg.link.has_hung_up() {
        return Err(gave_up(crate::net::LinkError::Closed));
    }
    let answer = tokio::select! {
        answer = timeout_at(deadline, initiator::exchange(&mut upstream.link, request)) => answer
            .map_err(|_| failed("stopped answering during the login".to_owned()))
            .and_then(|answer| answer.map_err(|error| failed(error.to_string()))),
        error = login.leg.link.gone() => match start.elapsed() < LONG_WAIT {
            true => return Err(gave_up(error)),
            false => Err(gave_up(error)),
        },
    };
    // This login cannot be replayed elsewhere, but the initiator's next one can go there.
    let status = answer.as_ref().ok().map(|response| response.header().login_status());
    if status.is_none_or(|status| status.is_target_error() || status.lacks_target()) {
        login.switch.next_hops.paths.note_failure(pair(login), upstream.path.hop.clone());
    }
    match status {
        // That status would keep the initiator from trying again.
        Some(status) if status.lacks_target() && has_untried_hop(login) => {
            Err(failed(format!("answered {status}; the next login takes a backup")))
        }
        _ => answer,
    }
}

/// Whether its route has a next hop that has not just failed this initiator.
fn has_untried_hop(login: &LoginContext) -> bool {
    let (table, paths) = (login.switch.table.snapshot(), &login.switch.next_hops.paths);
    let route = login.leg.monitor.labels.route.as_deref().and_then(|name| table.route_named(name));
    route.filter(|_| login.identity.tsih == 0).is_some_and(|route| {
        let mut usable = route.via.iter().filter(|hop| !route.is_drained(hop));
        usable.any(|hop| paths.recent_failure(pair(login), hop.clone()).is_none())
    })
}

/// A login cannot be replayed once the upstream has taken part, since a CHAP response fits only its
/// own challenge. So the initiator starts again at our portal, and we remember where to take it.
pub async fn redirect_to_ourselves(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    from: &Path,
    redirect: &Pdu,
) -> Result<CloseReason, CloseReason> {
    let path = dialer
        .redirect(from, redirect)
        .await
        .map_err(|why| CloseReason::unavailable(Party::Target, why))?;
    let reason =
        format!("redirected after authentication; the initiator's next login goes to {path}");
    login.switch.next_hops.paths.remember(pair(login), path);
    let Some(own) = login.portals().into_iter().next().and_then(|portal| portal.address) else {
        return Err(CloseReason::refused(
            Party::Target,
            Refusal::new(LoginStatus::SERVICE_UNAVAILABLE, reason),
        ));
    };
    let given = text::value(redirect.data(), "TargetAddress")
        .and_then(|v| initiator::TargetAddress::parse(&v).tag);
    let tag = given.or(login.leg.monitor.negotiated.portal_group_tag).unwrap_or(1);
    let mut keys = Vec::new();
    text::push(&mut keys, "TargetAddress", format_args!("{own},{tag}"));
    // Never "permanently": the initiator has nothing to store.
    let header = login::response_to(redirect.header())
        .with_flags(0)
        .with_exp_cmd_sn(redirect.header().exp_cmd_sn())
        .with_max_cmd_sn(redirect.header().max_cmd_sn())
        .with_login_status(LoginStatus::MOVED_TEMPORARILY);
    login.respond(Pdu::new(header, keys)).await?;
    Ok(CloseReason::ordinary(Party::Target, reason))
}
