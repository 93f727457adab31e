//! A login that a route leads to a next hop.

use std::sync::Arc;

use super::chap_termination;
use super::context::LoginContext;
use super::passthrough::{self, Passed};
use crate::login::{Key, Refusal};
use crate::pdu::{LoginStatus, MAX_DATA_SEGMENT, Pdu};
use crate::relay::close_reason::CloseReason;
use crate::switch::sessions::info::SessionInfo;
use crate::table::Route;
use crate::trace::Party;

/// Completes an admitted login at a next hop.
pub async fn log_in(
    login: &mut LoginContext<'_>,
    route: Arc<Route>,
    joined: Option<SessionInfo>,
    request: Pdu,
) -> Result<Passed, CloseReason> {
    // Only the first login of a session says which lengths and recovery level it has.
    let is_of_unknown_session = login.identity.tsih != 0 && joined.is_none();
    let doubt =
        is_of_unknown_session.then_some("it joins a session that did not begin at this switch");
    let agreed = joined.as_ref().map(|session| session.parameters).unwrap_or_default();
    if let Some(why) = login.guard.objection(&agreed, doubt) {
        return Err(CloseReason::refused(
            Party::Switch,
            Refusal::new(LoginStatus::NO_SUCH_SESSION, why),
        ));
    }
    // A login that reinstates a connection says what it had received on the old one.
    let of_old = |session: &SessionInfo| {
        session.state.upstream_stat_sn(login.identity.cid, request.header().exp_stat_sn())
    };
    let recovers = |session: &&SessionInfo| session.parameters[Key::ErrorRecoveryLevel] == 2;
    let request = match joined.as_ref().filter(recovers).and_then(of_old) {
        Some(stat_sn) => request.edit(|header| header.with_exp_stat_sn(stat_sn)),
        None => request,
    };
    let dialer = login.dialer(route);
    // A further connection of an intercepted session may have asked for another of the array's ports.
    let only_path = joined.as_ref().and_then(|session| session.path.clone());
    let only_path = only_path.filter(|_| !dialer.route.is_as_asked());
    let contact = match dialer.route.terminates() {
        true => chap_termination::send_first_request(login, &dialer, only_path, request).await?,
        false => passthrough::send_first_request(login, &dialer, only_path, &request).await?,
    };
    let mut passed = passthrough::carry(login, &dialer, contact).await?;
    passed.doubt = passed.doubt.or(doubt.map(str::to_owned));
    let upstream = &mut passed.upstream;

    let negotiated = &mut login.leg.monitor.negotiated;
    if let Some(session) = &joined {
        negotiated.parameters.inherit(&session.parameters);
        negotiated.portal_group_tag = negotiated.portal_group_tag.or(session.portal_group_tag);
    }
    for link in [&mut login.leg.link, &mut upstream.link] {
        link.framer.digests = negotiated.parameters.digests();
        link.framer.max_data_len = MAX_DATA_SEGMENT;
    }
    let own_tag = negotiated.portal_group_tag;
    login.switch.backups.compare_soon(&dialer, &login.identity, &upstream.path.hop, own_tag);
    if let Some(target) = &login.identity.target {
        let target = upstream.path.renamed.as_ref().unwrap_or(target);
        let (way, ways) =
            (upstream.path.hop.to_string(), dialer.route.via.iter().map(ToString::to_string));
        login.leg.monitor.devices =
            login.switch.devices.open(&login.identity.initiator, target, way, ways);
    }
    login.logged_in(passed.last_response.tsih(), Some(&upstream.path));
    Ok(passed)
}
