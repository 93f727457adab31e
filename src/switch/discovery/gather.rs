//! Collects a list from each upstream for one SendTargets: a fresh one, or else the last.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::background::off_the_worker;
use super::login::{Authenticating, LoggedIn};
use super::merge::Merge;
use super::places::locate;
use super::query::{self, Answer, Failure, MAX_FINDINGS, QUERY_TIME, Query};
use super::sources::Sources;
use crate::pdu::IscsiName;
use crate::relay::close_reason::CloseReason;
use crate::switch::login::context::LoginContext;
use crate::switch::upstream::listings::{LastListing, LastListings, Listing, UpstreamKey};
use crate::trace::{Event, Party};

/// Answers gathered for the login serve a SendTargets that follows this soon.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// The reply to one SendTargets, by the table as it is now.
pub async fn list(
    login: &mut LoginContext<'_>,
    state: &mut LoggedIn,
    wanted: Option<IscsiName>,
) -> Result<Vec<u8>, CloseReason> {
    let sources = Sources::of(login).await;
    let own_key = state.authenticating.as_ref().map(|own| UpstreamKey::of(&own.dialer.route));
    let mut answers = match state.answers.take().filter(|early| early.time.elapsed() < FRESH_FOR) {
        Some(fresh) => fresh,
        None => query::ask_all(login, &sources, own_key.as_ref()).await,
    };
    let shows_guarded = state.offers_chap;
    if let Some((own, own_key)) = state.authenticating.as_mut().zip(own_key) {
        let answer = own.list(&sources).await;
        answers.by_upstream.remove(&own_key);
        let has_others =
            !sources.local.is_empty() || answers.by_upstream.values().any(Result::is_ok);
        if let (Err(failure), false) = (&answer, has_others) {
            return Err(CloseReason::fault(Party::Target, &failure.reason));
        }
        // Its list also serves for the same host reached from another source address.
        let host = |key: &UpstreamKey| key.via.first().map(|hop| hop.address.clone());
        for (key, other) in &mut answers.by_upstream {
            if other.as_ref().is_err_and(Failure::wants_authentication)
                && host(key) == host(&own_key)
            {
                other.clone_from(&answer);
            }
        }
        answers.by_upstream.insert(own_key, answer);
    } else if sources.local.is_empty() {
        answers.check_any(login)?;
    }

    let (switch, labels) = (login.switch.clone(), login.leg.monitor.labels.clone());
    let chap_user = login.chap_user.clone();
    let (reply, findings) = off_the_worker(move || {
        let memory = &switch.next_hops.last_listings;
        let (listings, mut findings) =
            fill_gaps(answers.by_upstream, &sources, memory, shows_guarded);
        let rules = switch.table.in_force().rules.clone();
        let (reply, barred) = Merge { sources, listings, rules, labels, chap_user, wanted }.reply();
        findings.extend(barred);
        (reply, findings)
    })
    .await;
    findings.into_iter().for_each(|finding| login.leg.monitor.tell(finding));
    Ok(reply)
}

/// Takes the last list of each upstream that is down. One that took CHAP to get is given only if
/// `shows_guarded`.
fn fill_gaps(
    mut answers: HashMap<UpstreamKey, Answer>,
    sources: &Sources,
    memory: &LastListings,
    shows_guarded: bool,
) -> (HashMap<UpstreamKey, Arc<Listing>>, Vec<Event>) {
    let (mut listings, mut findings) = (HashMap::new(), Vec::new());
    for route in &sources.upstreams {
        let Some((key, answer)) = answers.remove_entry(&UpstreamKey::of(route)) else { continue };
        let listing = answer.map(Some).unwrap_or_else(|failure| {
            let last = memory.recall(&sources.asker(route));
            let last =
                last.filter(|last| failure.is_outage() && (shows_guarded || !last.is_behind_chap));
            if findings.len() < MAX_FINDINGS {
                findings.push(failure.event(match last {
                    Some(_) => "discovery gives its last known list",
                    None => "discovery could not list its targets",
                }));
            }
            last.map(|last| last.listing)
        });
        listings.extend(listing.map(|listing| (key, listing)));
    }
    (listings, findings)
}

impl Authenticating {
    async fn list(&mut self, sources: &Arc<Sources>) -> Answer {
        let (next_hops, path) = (&self.dialer.next_hops, &self.path);
        let asker = sources.asker(&self.dialer.route);
        let Some(mut session) = self.session.take() else {
            let last = next_hops.last_listings.recall(&asker);
            return Ok(last.map(|last| last.listing).unwrap_or_default());
        };
        let deadline = Instant::now() + next_hops.settings.upstream_time();
        let records = timeout_at(deadline, session.send_targets())
            .await
            .map_err(|_| Failure::outage(format!("{path} did not list its targets in time")))?
            .map_err(|error| Failure::outage(format!("{path} {error}")))?;
        // A fixed source port serves one connection at a time, and the initiator is about to need it.
        match path.hop.has_fixed_port() {
            true => query::log_out(session).await,
            false => self.session = Some(session),
        }
        let (dialer, wanted_by) = (self.dialer.clone(), Instant::now() + QUERY_TIME);
        let listing = locate(&dialer, sources, path, records, wanted_by).await;
        let query = Query { dialer, sources: sources.clone(), wanted_by, deadline: wanted_by };
        let listing = query.or_from_backups(listing, path.hop.clone()).await;
        let last = LastListing { listing: listing.clone(), is_behind_chap: self.has_used_chap };
        next_hops.last_listings.remember(asker, last);
        Ok(listing)
    }
}
