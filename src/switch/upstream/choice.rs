//! Chooses among a route's next hops for one login.
//!
//! A hop that is slow to answer is not given up. After a head start the next is tried beside it, and the
//! first good answer wins. So a slow array has all the initiator's time, and a backup still has its turn.

use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::dial::{Dialer, FirstResponse, HOP_TIME, Patience};
use super::error::{HopError, HopErrorKind};
use crate::initiator;
use crate::login::Key;
use crate::pdu::{LoginStatus, Pdu, Stage, text};
use crate::switch::path::Path;
use crate::table::NextHop;
use crate::trace::Severity;

/// What the head starts add up to at most, which leaves the last hop a good part of an initiator's 15 s.
const HEAD_STARTS: Duration = Duration::from_secs(8);

/// Why none of a route's next hops served.
#[derive(Debug, thiserror::Error)]
#[error("route {route}: {}", failures.join("; "))]
pub struct RouteError {
    route: String,
    failures: Vec<String>,
    /// Whether some hop took the request and closed the connection.
    pub has_hung_up: bool,
}

/// Where a login goes before the route's own next hops, and how long it may take.
#[derive(Clone)]
pub struct Plan {
    /// Where this initiator's last login was redirected.
    pub redirected: Option<Path>,
    /// The other portals at which next hops have listed the target.
    pub listed: Vec<Path>,
    /// By when the last candidate has been started.
    pub head_starts: Duration,
    pub time: Duration,
}

impl Plan {
    pub fn within(time: Duration) -> Self {
        Self { redirected: None, listed: Vec::new(), head_starts: HEAD_STARTS, time }
    }
}

struct Candidate {
    hop: NextHop,
    /// Where it has sent such a login on to.
    remembered: Option<Path>,
    error: Option<HopError>,
}

/// Whether the initiator has to answer something before the login can move on.
fn needs_answer(request: &Pdu, response: &Pdu) -> bool {
    text::pairs(response.data()).any(|pair| match Key::named(&pair.key) {
        Some(key) => !key.is_declared() && text::value(request.data(), &pair.key).is_none(),
        None => pair.key == "AuthMethod" && pair.value != "None",
    })
}

impl Dialer {
    /// `first`, then the route's next hops that are not drained. Those that would cost a wait, or have
    /// just failed this initiator, come last.
    fn candidates(&self, first: impl Iterator<Item = Path>) -> Vec<Candidate> {
        let remembered = first.map(|path| (path.hop.clone(), Some(path)));
        let all = remembered.chain(self.route.via.iter().map(|hop| (hop.clone(), None)));
        let with_health = |(hop, remembered)| Candidate {
            error: self.next_hops.costly_error(&hop),
            hop,
            remembered,
        };
        let mut candidates: Vec<_> =
            all.filter(|(hop, _)| !self.route.is_drained(hop)).map(with_health).collect();
        let pair = self.labels.initiator.clone().map(|name| (name, self.labels.target.clone()));
        let failure =
            |hop: &NextHop| self.next_hops.paths.recent_failure(pair.clone()?, hop.clone());
        candidates.sort_by_cached_key(|one| (one.error.is_some(), failure(&one.hop)));
        candidates
    }

    /// Finds the first candidate that takes the request in time.
    ///
    /// A leg that is given up is reset. A path may deliver its request late all the same, so where there
    /// are backups that request cannot end the login, and with it the session that the backup has begun.
    pub async fn reach(
        &self,
        Plan { redirected, listed, head_starts, time }: Plan,
        request: &Pdu,
    ) -> Result<FirstResponse, RouteError> {
        let time = self.within_callers_patience(time);
        let (deadline, last_start) =
            (Instant::now() + time, Instant::now() + time.min(head_starts));
        // The count of redirects carries over to the other candidates. Otherwise a dead destination
        // would have the initiator redirected for ever.
        let redirects = redirected.as_ref().map_or(0, |path| path.redirects);
        let (header, is_normal) = (request.header(), self.labels.target.is_some());
        let has_choice = self.route.via.len() > 1 || !listed.is_empty();
        let holds_back = has_choice && is_normal && header.transit().is_some();
        let opening = &request
            .clone()
            .edit(|h| if holds_back { h.with_stages(h.current_stage(), None) } else { h });
        // Two requests that could each complete the login must not be under way together.
        let may_overlap = !is_normal || opening.header().transit() != Some(Stage::FULL_FEATURE);

        let mut candidates = self.candidates(redirected.into_iter().chain(listed));
        let (mut failures, mut has_hung_up) = (Vec::new(), false);
        if self.has_backup_in_front() {
            let known_down = candidates.extract_if(.., |candidate| candidate.error.is_some());
            failures.extend(known_down.filter_map(|candidate| Some(candidate.error?.message)));
        }
        let (mut untried, mut attempts) = (candidates.iter().enumerate(), FuturesUnordered::new());
        let mut under_way = Vec::new();
        // "Not found" is final for an initiator, so it is passed on only if no hop can have the target.
        let mut all_lack_target = failures.is_empty() && self.route.drained.is_empty();
        let (mut next_start, mut target_error) = (Instant::now(), None);
        loop {
            let (index, mut outcome) = tokio::select! {
                biased;
                Some(finished) = attempts.next() => finished,
                () = sleep_until(next_start), if untried.len() > 0 => {
                    let (left, now) = (u32::try_from(untried.len()).unwrap_or(u32::MAX), Instant::now());
                    let Some((index, candidate)) = untried.next() else { continue };
                    let most = deadline.saturating_duration_since(now);
                    let share = last_start.saturating_duration_since(now) / left;
                    let usual = HOP_TIME.min(if left > 1 { share } else { most });
                    let most = if may_overlap || left == 1 { most } else { usual };
                    let is_cut = candidate.error.as_ref().is_some_and(|error| error.kind == HopErrorKind::Unreachable);
                    let (hop, path) = (&candidate.hop, candidate.remembered.clone());
                    attempts.push(async move {
                        (index, self.try_hop(hop, path, opening, Patience { usual, most, is_cut }).await)
                    });
                    under_way.push((index, now));
                    next_start = if may_overlap { now + usual } else { deadline };
                    continue;
                }
                else => break,
            };
            let hop = &candidates[index].hop;
            under_way.retain(|(other, _)| *other != index);
            next_start = Instant::now();
            if self.trail.is_second_lap() {
                return Err(self.failed(vec![format!("{hop} leads round a loop")]));
            }
            if let (true, Ok(contact)) = (holds_back, &mut outcome) {
                match self.complete_transit(contact, request, deadline).await {
                    Err(error) if error.kind == HopErrorKind::Silent => {
                        failures.push(error.message);
                        return Err(self.failed(failures));
                    }
                    completed => outcome = completed.and(outcome),
                }
            }
            let mut contact = match outcome {
                Ok(contact) => contact,
                Err(failure) => {
                    has_hung_up |= failure.kind == HopErrorKind::HungUp;
                    failures.push(failure.message);
                    (all_lack_target, target_error) = (false, None);
                    continue;
                }
            };
            contact.upstream.path.redirects = contact.upstream.path.redirects.max(redirects);
            let status = contact.response.header().login_status();
            all_lack_target &= status.lacks_target();
            if status.is_target_error() || status.lacks_target() {
                if all_lack_target && under_way.is_empty() && untried.len() == 0 {
                    return Ok(contact);
                }
                failures.push(format!("{hop} answered {status}"));
                target_error = status.is_target_error().then_some(contact);
                continue;
            }
            let has_others = untried.len() > 0 || !under_way.is_empty();
            if status == LoginStatus::AUTHORIZATION_FAILURE
                && has_others
                && self.lists_elsewhere(&contact.upstream.path)
            {
                failures.push(format!("{hop} lists the target only at another portal"));
                continue;
            }
            let overtaken = under_way.iter().filter(|(other, _)| *other < index);
            failures.extend(overtaken.map(|(other, start)| {
                HopError::silent(&candidates[*other].hop, start.elapsed()).message
            }));
            self.tell_of_backup(hop, failures);
            return Ok(contact);
        }
        failures.extend(self.route.drained.iter().map(|address| format!("{address} is drained")));
        target_error.ok_or_else(|| RouteError { has_hung_up, ..self.failed(failures) })
    }

    fn failed(&self, failures: Vec<String>) -> RouteError {
        RouteError { route: self.route.name.to_string(), failures, has_hung_up: false }
    }

    fn tell_of_backup(&self, chosen: &NextHop, mut failures: Vec<String>) {
        if failures.is_empty() {
            let passed_over = self
                .route
                .via
                .iter()
                .take_while(|hop| *hop != chosen)
                .filter(|hop| !self.route.is_drained(hop));
            failures.extend(
                passed_over.filter_map(|hop| Some(self.next_hops.health.last_error(hop)?.message)),
            );
        }
        if !failures.is_empty() {
            self.tell(
                "backup",
                Severity::Warning,
                format!("upstream: {}; using {chosen}", failures.join("; ")),
            );
        }
    }

    /// No other hop may be tried once this one could complete the login. If it is slow, the initiator's
    /// next login starts elsewhere, in case this one is given up.
    async fn complete_transit(
        &self,
        contact: &mut FirstResponse,
        request: &Pdu,
        deadline: Instant,
    ) -> Result<(), HopError> {
        let (hop, start) = (contact.upstream.path.hop.clone(), Instant::now());
        let mut transit = pin!(timeout_at(deadline, ask_transit(contact, request)));
        let in_usual_time = timeout(HOP_TIME, &mut transit).await;
        if let (Err(_) | Ok(Err(_)), Some(initiator)) = (&in_usual_time, &self.labels.initiator) {
            let pair = (initiator.clone(), self.labels.target.clone());
            self.next_hops.paths.note_failure(pair, hop.clone());
        }
        let finished = match in_usual_time {
            Ok(finished) => finished,
            Err(_) => transit.await,
        };
        finished.unwrap_or_else(|_| Err(HopError::silent(&hop, start.elapsed())))
    }
}

/// Sends the transit that was held back, and makes one response of the two.
async fn ask_transit(contact: &mut FirstResponse, request: &Pdu) -> Result<(), HopError> {
    let FirstResponse { upstream, response } = contact;
    let header = response.header();
    if header.login_status().is_success()
        && header.transit().is_none()
        && !needs_answer(request, response)
    {
        let transit = request.header().with_exp_stat_sn(header.stat_sn().plus(1));
        let last = initiator::exchange(&mut upstream.link, Pdu::new(transit, Vec::new()))
            .await
            .map_err(|error| format!("{} {error}", upstream.path))?;
        let keys = text::items(response.data())
            .chain(text::items(last.data()))
            .flat_map(|item| [item, b"\0"]);
        *response = Pdu::new(*last.header(), keys.collect::<Vec<_>>().concat());
    }
    Ok(())
}
