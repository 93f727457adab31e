//! Terminated authentication: the switch runs the security stage with each side by itself. The rest of
//! the login then passes through as ever.

use super::context::LoginContext;
use super::passthrough;
use crate::login::chap::Authenticator;
use crate::login::{Kind, Offer, Refusal, Requester, Responder, Wishes};
use crate::pdu::{Header, LoginStatus, Pdu, Stage, text};
use crate::relay::close_reason::CloseReason;
use crate::switch::path::Path;
use crate::switch::upstream::connect::Upstream;
use crate::switch::upstream::dial::{Dialer, FirstResponse};
use crate::trace::Party;

const ABOUT_THE_INITIATOR: [&str; 4] =
    ["InitiatorName", "InitiatorAlias", "TargetName", "SessionType"];
const ABOUT_THE_TARGET: [&str; 2] = ["TargetPortalGroupTag", "TargetAlias"];

fn keys_of(pdu: &Pdu, is_wanted: impl Fn(&str) -> bool) -> Vec<u8> {
    let mut keys = Vec::new();
    text::pairs(pdu.data())
        .filter(|pair| is_wanted(&pair.key))
        .for_each(|pair| text::push(&mut keys, &pair.key, &pair.value));
    keys
}

fn is_operational(key: &str) -> bool {
    !Authenticator::handles(key) && !ABOUT_THE_INITIATOR.contains(&key)
}

/// Returns the upstream's answer to the initiator's first operational request.
pub async fn send_first_request(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    only_path: Option<Path>,
    mut request: Pdu,
) -> Result<FirstResponse, CloseReason> {
    let (route, first) = (&dialer.route, *request.header());
    let authenticator = Authenticator::demanding(route.accounts());
    if first.current_stage() != Stage::SECURITY {
        authenticator.check_passed()?;
    }
    let offer = Offer {
        identity: login.identity.clone(),
        cmd_sn: first.cmd_sn(),
        keys: Vec::new(),
        accounts: route.upstream_accounts(),
    };
    let mut requester = Requester::new(offer);
    // Our first response must name the portal group, which only the upstream knows. This request learns
    // it and stays in the security stage, so an initiator that has not authenticated can end no session.
    let opening = requester.first();
    let keys = [opening.data(), &keys_of(&request, |key| key == "InitiatorAlias")].concat();
    let opening =
        Pdu::new(opening.header().with_stages(Stage::SECURITY, None).with_itt(first.itt()), keys);
    let FirstResponse { mut upstream, response } =
        passthrough::deliver(login, dialer, only_path, &opening).await?;
    check_status(login, dialer, &upstream, &response).await?;
    let mut introduction = keys_of(&response, |key| ABOUT_THE_TARGET.contains(&key));

    let (mut deferred, mut last_response) = (Vec::new(), None);
    if first.current_stage() == Stage::SECURITY {
        let responder = Responder::new(
            Kind::Leading,
            Wishes::standard(),
            authenticator,
            std::mem::take(&mut introduction),
        );
        last_response =
            Some(authenticate(login, responder, &request, response.header(), &mut deferred).await?);
    }
    let last =
        authenticate_upstream(login, dialer, &mut upstream, &mut requester, response, &first)
            .await?;
    if let Some(response) = last_response {
        login.respond(response).await?;
        request = login.next_request().await?;
    }
    if request.header().current_stage() != Stage::OPERATIONAL {
        return Err(
            Refusal::initiator_error("the login's stages (CSG, NSG) are out of order").into()
        );
    }
    let header = request.header().with_exp_stat_sn(last.stat_sn().plus(1));
    let request = Pdu::new(header, [deferred, keys_of(&request, is_operational)].concat());
    let response = passthrough::pass_on(login, dialer, &mut upstream, &request).await?;
    let response = Pdu::new(*response.header(), [&introduction, response.data()].concat());
    Ok(FirstResponse { upstream, response })
}

/// Plays the target in the security stage. Returns the response that ends it, unsent.
async fn authenticate(
    login: &mut LoginContext<'_>,
    mut responder: Responder,
    first: &Pdu,
    window: &Header,
    deferred: &mut Vec<u8>,
) -> Result<Pdu, CloseReason> {
    let mut request = first.clone();
    loop {
        deferred.extend(keys_of(&request, is_operational));
        if deferred.len() > text::MAX_TEXT {
            return Err(
                Refusal::initiator_error("its security stage has too many other keys").into()
            );
        }
        // The upstream has yet to negotiate, so no stage may be skipped.
        let header = request.header();
        let header = header
            .with_stages(header.current_stage(), header.transit().and(Some(Stage::OPERATIONAL)));
        let response = login
            .answer(&mut responder, &Pdu::new(header, keys_of(&request, Authenticator::handles)))?;
        let response = response.edit(|header| {
            header.with_exp_cmd_sn(window.exp_cmd_sn()).with_max_cmd_sn(window.max_cmd_sn())
        });
        if response.header().transit().is_some() {
            login.chap_user = responder.chap_user();
            return Ok(response);
        }
        login.respond(response).await?;
        request = login.next_request().await?;
    }
}

/// Plays the initiator for the rest of the upstream's security stage. Returns its last response.
async fn authenticate_upstream(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    upstream: &mut Upstream,
    requester: &mut Requester,
    mut response: Pdu,
    first: &Header,
) -> Result<Header, CloseReason> {
    loop {
        let next = requester
            .next(&response)
            .map_err(|why| not_let_in(dialer, upstream, &why.to_string()))?;
        let Some(request) = next.filter(|_| response.header().transit().is_none()) else {
            return Ok(*response.header());
        };
        response = passthrough::exchange(
            login,
            upstream,
            request.edit(|header| header.with_itt(first.itt())),
        )
        .await?;
        check_status(login, dialer, upstream, &response).await?;
    }
}

/// The initiator's own credentials are not at fault, so it is not told that they are.
fn not_let_in(dialer: &Dialer, upstream: &Upstream, why: &str) -> CloseReason {
    let reason =
        format!("{}: {why}; check the upstream_chap of route {}", upstream.path, dialer.route.name);
    CloseReason::refused(Party::Target, Refusal::new(LoginStatus::TARGET_ERROR, reason))
}

async fn check_status(
    login: &mut LoginContext<'_>,
    dialer: &Dialer,
    upstream: &Upstream,
    response: &Pdu,
) -> Result<(), CloseReason> {
    Err(match response.header().login_status() {
        status if status.is_success() => return Ok(()),
        status if status.is_redirect() => {
            passthrough::redirect_to_ourselves(login, dialer, &upstream.path, response).await?
        }
        LoginStatus::AUTHENTICATION_FAILURE => {
            not_let_in(dialer, upstream, "it refused the switch's authentication")
        }
        status => CloseReason::refused(
            Party::Target,
            Refusal::new(status, format!("{} refused the login", upstream.path)),
        ),
    })
}
