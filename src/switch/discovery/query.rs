//! Asks upstreams, in an initiator's name, which targets they have.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout, timeout_at};

use super::listing::{evident_tag, likeliest_tag};
use crate::initiator::{self, Listed, Session, TargetError};
use crate::login::{self, Offer, Requester};
use crate::pdu::{IscsiName, Isid, LoginStatus, text};
use crate::switch::path::Path;
use crate::switch::portal::ReachablePortal;
use crate::switch::upstream::backup_check::harmless_request;
use crate::switch::upstream::dial::{Dialer, FirstResponse};
use crate::switch::upstream::discovery_isid;
use crate::switch::upstream::loop_detection::LOOP_STATUS;
use crate::table::{NextHop, Route};
use crate::trace::Severity;

/// How long a silent upstream can hold up the others' answers.
const QUERY_TIME: Duration = Duration::from_secs(3);
const LOGOUT_TIME: Duration = Duration::from_millis(500);
const PROBE_TIME: Duration = Duration::from_secs(1);
const UPSTREAMS_AT_ONCE: usize = 128;
const PROBES_AT_ONCE: usize = 8;

/// One upstream's targets in its order, each with the tag that a login through us returns.
#[derive(Clone, Default)]
pub struct Listing {
    pub names: Vec<IscsiName>,
    pub tags: HashMap<IscsiName, u16>,
}

/// Why an upstream did not list its targets.
pub struct Failure {
    /// The upstream's own answer, if it refused the login.
    pub status: Option<LoginStatus>,
    pub reason: String,
}

/// What tells upstreams apart: a route's next hops, and who authenticates there.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UpstreamKey {
    pub via: Vec<NextHop>,
    is_terminated: bool,
    user: Option<String>,
}

impl UpstreamKey {
    pub fn of(route: &Route) -> Self {
        Self {
            via: route.via.clone(),
            is_terminated: route.terminates(),
            user: route.upstream_chap.as_ref().map(|chap| chap.user.clone()),
        }
    }
}

/// The answers, in the order of `sources`. A switch that asks by `isid` gets them before it gives up.
pub async fn ask_all(
    sources: &[Dialer],
    reachable: &[ReachablePortal],
    isid: Isid,
) -> Vec<Result<Listing, Failure>> {
    let patience = discovery_isid::patience(isid);
    let deadline = Instant::now()
        + patience.map_or(QUERY_TIME, |patience| QUERY_TIME.min(patience.mul_f64(0.8)));
    let asks = sources.iter().enumerate().map(|(index, dialer)| async move {
        let answer = ask(dialer, reachable, deadline).await;
        if let Err(failure) = &answer {
            let message =
                format!("upstream: {}; discovery could not list its targets", failure.reason);
            let severity = if failure.status == Some(LOOP_STATUS) {
                Severity::Info
            } else {
                Severity::Warning
            };
            dialer.tell("discovery-failed", severity, message);
        }
        (index, answer)
    });
    let mut answers: Vec<_> =
        stream::iter(asks.collect::<Vec<_>>()).buffer_unordered(UPSTREAMS_AT_ONCE).collect().await;
    answers.sort_by_key(|(index, _)| *index);
    answers.into_iter().map(|(_, answer)| answer).collect()
}

async fn ask(
    dialer: &Dialer,
    reachable: &[ReachablePortal],
    deadline: Instant,
) -> Result<Listing, Failure> {
    let accounts = dialer.route.upstream_accounts();
    let has_account = accounts.is_some();
    let time = deadline.saturating_duration_since(Instant::now());
    let mut offer =
        Offer { accounts, ..initiator::discovery_offer(&reachable[0].arrival.initiator) };
    let hops = u32::try_from(dialer.route.via.len()).unwrap_or(u32::MAX).max(1);
    discovery_isid::mark(&mut offer.identity.isid, time / hops);
    let requester = Requester::new(offer);
    let contact = dialer.reach(None, &requester.first(), time).await;
    let FirstResponse { upstream, response } =
        contact.map_err(|error| Failure { status: None, reason: error.to_string() })?;
    let path = upstream.path;
    if !has_account
        && text::value(response.data(), "AuthMethod").is_some_and(|method| method != "None")
    {
        return Err(Failure {
            status: Some(LoginStatus::AUTHENTICATION_FAILURE),
            reason: format!("{path} requires authentication"),
        });
    }
    let list = async {
        let mut session = Session::finish_login(upstream.link, requester, response).await?;
        Ok((session.send_targets().await?, session))
    };
    let (records, session) = match timeout_at(deadline, list).await {
        Ok(Ok(listed)) => listed,
        Ok(Err(error)) => {
            let status = if let TargetError::Refused(status) = error { Some(status) } else { None };
            return Err(Failure { status, reason: format!("{path} {error}") });
        }
        Err(_) => {
            return Err(Failure {
                status: None,
                reason: format!("{path} did not list its targets in time"),
            });
        }
    };
    log_out(session).await;
    Ok(with_tags(dialer, reachable, &path, records).await)
}

pub async fn log_out(session: Session) {
    let _ = timeout(LOGOUT_TIME, session.log_out()).await;
}

/// Finds each record's tag. Where the upstream lists several groups and none at the address that we
/// know it by, as behind NAT, the start of a login tells.
pub async fn with_tags(
    dialer: &Dialer,
    reachable: &[ReachablePortal],
    path: &Path,
    records: Vec<Listed>,
) -> Listing {
    let deadline = Instant::now() + PROBE_TIME;
    let table = &dialer.table();
    let may_reach =
        |name| reachable.iter().any(|portal| table.lookup(&portal.arrival, name).is_some());
    let at_once = if path.hop.has_fixed_port() { 1 } else { PROBES_AT_ONCE };
    let mut seen = HashSet::new();
    let tagged =
        records.iter().filter(|record| seen.insert(&record.name)).map(|record| async move {
            let tag = match evident_tag(record, path) {
                None if Instant::now() < deadline && may_reach(&record.name) => timeout_at(
                    deadline,
                    probe(dialer, &reachable[0].arrival.initiator, &record.name, path),
                )
                .await
                .ok()
                .flatten(),
                evident => evident,
            };
            (record.name.clone(), tag.unwrap_or_else(|| likeliest_tag(record, path)))
        });
    let tagged: Vec<_> = stream::iter(tagged.collect::<Vec<_>>()).buffered(at_once).collect().await;
    Listing {
        names: tagged.iter().map(|(name, _)| name.clone()).collect(),
        tags: tagged.into_iter().collect(),
    }
}

async fn probe(
    dialer: &Dialer,
    initiator: &IscsiName,
    target: &IscsiName,
    path: &Path,
) -> Option<u16> {
    let contact =
        dialer.reach_only(path.clone(), &harmless_request(initiator, target)).await.ok()?;
    login::portal_group_tag(contact.response.data())
}
