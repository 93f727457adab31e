//! A login to one of the switch's own targets.

use std::time::Duration;

use tokio::time::timeout_at;

use super::context::LoginContext;
use crate::login::chap::Authenticator;
use crate::login::{self, Kind, Refusal, Responder};
use crate::pdu::{Header, LoginStatus, Pdu, Sn, text};
use crate::relay::close_reason::CloseReason;
use crate::table::{self, Period};
use crate::target::{Admitted, LocalLink, PORTAL_GROUP_TAG, Settings};
use crate::trace::Party;

pub async fn log_in(
    login: &mut LoginContext<'_>,
    config: &table::Target,
    mut request: Pdu,
) -> Result<LocalLink, CloseReason> {
    let refused =
        |status, reason: &str| CloseReason::refused(Party::Switch, Refusal::new(status, reason));
    let target = login.switch.table.storage.target(&config.name);
    let target = target
        .ok_or_else(|| refused(LoginStatus::TARGET_REMOVED, "the target has just been removed"))?;

    let joined =
        (login.identity.tsih != 0).then(|| target.joinable(&login.identity)).transpose()?;
    let mut introduction = Vec::new();
    text::push(&mut introduction, "TargetPortalGroupTag", PORTAL_GROUP_TAG);
    config.alias.iter().for_each(|alias| text::push(&mut introduction, "TargetAlias", alias));
    let kind = joined.as_ref().map_or(Kind::Leading, |session| Kind::Joining(session.agreed));
    let authenticator = Authenticator::demanding(config.accounts());
    let mut responder = Responder::new(
        kind,
        config.wishes().unwrap_or(login::Wishes::fast()),
        authenticator,
        introduction,
    );
    let with_window = |header: Header, (exp_cmd_sn, max_cmd_sn): (Sn, Sn)| {
        header.with_exp_cmd_sn(exp_cmd_sn).with_max_cmd_sn(max_cmd_sn)
    };
    let response = loop {
        let response = login.answer(&mut responder, &request)?;
        if responder.is_complete() {
            break response;
        }
        login
            .respond(response.edit(|header| {
                joined.as_ref().map_or(header, |session| with_window(header, session.window))
            }))
            .await?;
        request = login.next_request().await?;
    };

    login.chap_user = responder.chap_user();
    let agreed = responder.agreed;
    let stat_sn = login::split(response.clone())
        .iter()
        .fold(*login.leg.next_stat_sn(), |stat_sn, _| stat_sn.plus(1));
    let admitted = Admitted {
        identity: &login.identity,
        account: login.chap_user.as_deref(),
        agreed,
        settings: settings(config, login.switch.sessions.connection_count()),
        cmd_sn: request.header().cmd_sn(),
        stat_sn,
    };
    let still_writing = |_| {
        CloseReason::unavailable(
            Party::Switch,
            "the disk has not finished the old session's commands",
        )
    };
    let (tsih, link) =
        timeout_at(login.deadline, target.connect(admitted)).await.map_err(still_writing)??;
    login.registration.replace_older(Some(PORTAL_GROUP_TAG)).await;
    login
        .respond(response.edit(|header| with_window(header.with_tsih(tsih), link.window())))
        .await?;

    login.leg.monitor.negotiated.parameters = agreed;
    login.leg.link.framer.digests = agreed.digests();
    login.leg.link.framer.max_data_len =
        (agreed.target_segment as usize).max(text::DEFAULT_SEGMENT);
    login.logged_in(tsih, None);
    Ok(link)
}

fn settings(config: &table::Target, connections: usize) -> Settings {
    let or_seconds = |period: Option<Period>, seconds| {
        period.map_or(Duration::from_secs(seconds), |period| period.0)
    };
    // Where no time-out hangs on them, the pings of thousands of idle hosts would only cost time.
    let usual_ping =
        if config.ping_timeout.is_some() { 15 } else { (connections as u64 / 25).max(15) };
    Settings {
        queue_depth: config.queue_depth.unwrap_or(128),
        ping_interval: or_seconds(config.ping_interval, usual_ping),
        ping_timeout: config.ping_timeout.map(|period| period.0),
        text_timeout: or_seconds(config.text_timeout, 30),
        esxi_aborts: config.esxi,
    }
}
