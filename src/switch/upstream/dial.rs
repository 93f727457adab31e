//! Finds a next hop that answers a first login request, following its redirects.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::connect::{self, Upstream, resolve};
use super::error::{HopError, HopErrorKind};
use super::loop_detection::{LOOP_STATUS, VisitedPortals};
use super::next_hops::NextHops;
use crate::initiator::{self, TargetAddress};
use crate::login::Key;
use crate::net::trunk::Introduction;
use crate::pdu::{Pdu, text};
use crate::switch::path::Path;
use crate::table::{NextHop, Route, Snapshot};
use crate::trace::{Event, Labels, Party, Severity};

const MAX_REDIRECTS: u8 = 4;
/// The most that one next hop gets to connect and answer, and one that is known to be cut off.
const HOP_TIME: Duration = Duration::from_secs(5);
const CUT_HOP_TIME: Duration = Duration::from_secs(1);

/// An upstream's answer to the first request.
pub struct FirstResponse {
    pub upstream: Upstream,
    pub response: Pdu,
}

/// Why none of a route's next hops served.
#[derive(Debug, thiserror::Error)]
#[error("route {route}: {}", failures.join("; "))]
pub struct RouteError {
    route: String,
    failures: Vec<String>,
}

/// Opens upstream connections along one route, on behalf of one login.
#[derive(Clone)]
pub struct Dialer {
    pub next_hops: Arc<NextHops>,
    pub route: Arc<Route>,
    trail: VisitedPortals,
    labels: Arc<Labels>,
}

/// Whether the initiator has to answer something before the login can move on.
fn needs_answer(request: &Pdu, response: &Pdu) -> bool {
    text::pairs(response.data()).any(|pair| match Key::named(&pair.key) {
        Some(key) => !key.is_declared() && text::value(request.data(), &pair.key).is_none(),
        None => pair.key == "AuthMethod" && pair.value != "None",
    })
}

impl Dialer {
    pub fn new(
        next_hops: Arc<NextHops>,
        route: Arc<Route>,
        trail: VisitedPortals,
        labels: Arc<Labels>,
    ) -> Self {
        Self { next_hops, route, trail, labels }
    }

    /// `first`, then the route's next hops that are not drained. Those that would cost a wait, or have
    /// just failed this initiator, come last.
    fn candidates(&self, first: Option<Path>) -> Vec<(NextHop, Option<Path>, Option<HopError>)> {
        let remembered = first.map(|path| (path.hop.clone(), Some(path)));
        let all =
            remembered.into_iter().chain(self.route.via.iter().map(|hop| (hop.clone(), None)));
        let with_health = |(hop, path)| {
            let error = self
                .next_hops
                .health
                .last_error(&hop)
                .filter(|error| error.kind != HopErrorKind::Refusing);
            (hop, path, error)
        };
        let mut candidates: Vec<_> =
            all.filter(|(hop, _)| !self.route.is_drained(hop)).map(with_health).collect();
        let pair = self.labels.initiator.clone().map(|name| (name, self.labels.target.clone()));
        let failure =
            |hop: &NextHop| self.next_hops.paths.recent_failure(pair.clone()?, hop.clone());
        candidates.sort_by_cached_key(|(hop, _, error)| (error.is_some(), failure(hop)));
        candidates
    }

    /// Tries the candidates in order, sharing `time` among them.
    ///
    /// A leg that is given up is reset. A path may deliver its request late all the same, so where there
    /// are backups that request cannot end the login, and with it the session that the backup has begun.
    pub async fn reach(
        &self,
        first: Option<Path>,
        request: &Pdu,
        time: Duration,
    ) -> Result<FirstResponse, RouteError> {
        // Our backup must have its turn before the switch in front of us gives up.
        let patience = self.labels.trunk.as_ref().and_then(|trunk| trunk.patience);
        let deadline =
            Instant::now() + patience.map_or(time, |patience| time.min(patience.mul_f64(0.8)));
        // The count of redirects carries over to the other candidates. Otherwise a dead destination
        // would have the initiator redirected for ever.
        let redirects = first.as_ref().map_or(0, |path| path.redirects);
        let header = request.header();
        let holds_back =
            self.route.via.len() > 1 && self.labels.target.is_some() && header.transit().is_some();
        let opening = request
            .clone()
            .edit(|h| if holds_back { h.with_stages(h.current_stage(), None) } else { h });
        let (candidates, mut failures) = (self.candidates(first), Vec::new());
        let count = u32::try_from(candidates.len()).unwrap_or(u32::MAX);
        for ((hop, path, error), left) in candidates.into_iter().zip((1..=count).rev()) {
            let most = match error {
                Some(error) if self.has_backup_in_front() => {
                    failures.push(error.message);
                    continue;
                }
                Some(HopError { kind: HopErrorKind::Unreachable, .. }) => CUT_HOP_TIME,
                _ => HOP_TIME,
            };
            let share = most.min(deadline.saturating_duration_since(Instant::now()) / left);
            let mut outcome = self.try_hop(&hop, path, &opening, share).await;
            if self.trail.is_second_lap() {
                return Err(self.failed(vec![format!("{hop} leads round a loop")]));
            }
            if let (true, Ok(contact)) = (holds_back, &mut outcome) {
                let Ok(completed) = timeout(HOP_TIME, Self::ask_transit(contact, request)).await
                else {
                    let error = HopError::silent(&hop, HOP_TIME);
                    self.next_hops.health.note(&hop, Err(error.clone()));
                    failures.push(error.message);
                    break;
                };
                outcome = completed.and(outcome);
            }
            match outcome {
                Ok(contact)
                    if contact.response.header().login_status().is_target_error() && left > 1 =>
                {
                    failures.push(format!(
                        "{hop} answered {}",
                        contact.response.header().login_status()
                    ));
                }
                Ok(mut contact) => {
                    contact.upstream.path.redirects =
                        contact.upstream.path.redirects.max(redirects);
                    self.tell_of_backup(&hop, failures);
                    return Ok(contact);
                }
                Err(failure) => failures.push(failure.message),
            }
        }
        failures.extend(self.route.drained.iter().map(|address| format!("{address} is drained")));
        Err(self.failed(failures))
    }

    fn failed(&self, failures: Vec<String>) -> RouteError {
        RouteError { route: self.route.name.to_string(), failures }
    }

    /// Whether a switch before this one is waiting to try another way.
    fn has_backup_in_front(&self) -> bool {
        self.labels.trunk.as_ref().is_some_and(|trunk| trunk.has_backup)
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

    /// Tries one path and no other.
    pub async fn reach_only(&self, path: Path, request: &Pdu) -> Result<FirstResponse, HopError> {
        self.try_hop(&path.hop.clone(), Some(path), request, HOP_TIME).await
    }

    pub async fn reach_hop(&self, hop: &NextHop, request: &Pdu) -> Result<FirstResponse, HopError> {
        self.try_hop(hop, None, request, HOP_TIME).await
    }

    /// Its response is never a redirect.
    async fn try_hop(
        &self,
        hop: &NextHop,
        remembered: Option<Path>,
        request: &Pdu,
        time: Duration,
    ) -> Result<FirstResponse, HopError> {
        let (start, is_redirected) =
            (Instant::now(), remembered.as_ref().is_some_and(|path| path.redirects > 0));
        let connected = match remembered {
            Some(path) => connect::connect(path, time).await,
            None => connect::connect_any(hop, time).await,
        };
        let is_open = AtomicBool::new(false);
        let attempt = async {
            let mut upstream =
                Upstream::open(&self.next_hops, connected?, &self.introduction(hop, time)).await?;
            is_open.store(true, Relaxed);
            loop {
                let response =
                    initiator::exchange(&mut upstream.link, self.trail.mark(request)).await;
                let response = self
                    .trail
                    .unmark(response.map_err(|error| format!("{} {error}", upstream.path))?);
                if !response.header().login_status().is_redirect() {
                    return Ok(FirstResponse { upstream, response });
                }
                let next = self.redirect(&upstream.path, &response).await?;
                drop(upstream);
                let connected =
                    connect::connect(next, time).await.map_err(|error| error.message)?;
                upstream =
                    Upstream::open(&self.next_hops, connected, &self.introduction(hop, time))
                        .await?;
            }
        };
        let mut outcome = timeout_at(start + time, attempt)
            .await
            .unwrap_or_else(|_| Err(HopError::silent(hop, time)));
        // A switch that took the handshake may only be waiting for one slow target, so it is not
        // marked as silent. The next probe decides.
        if let (Err(error @ HopError { kind: HopErrorKind::Silent, .. }), true) =
            (&mut outcome, is_open.into_inner() && hop.trunk.is_some())
        {
            error.kind = HopErrorKind::Refusing;
        }
        // Three failures do not count against the hop: one after a very short time-out, one at a
        // redirect's destination, and a discovery that came back round a loop.
        let status = outcome.as_ref().map(|contact| contact.response.header().login_status());
        let has_come_back = self.labels.target.is_none() && matches!(status, Ok(LOOP_STATUS));
        if !has_come_back && (outcome.is_ok() || (time >= CUT_HOP_TIME && !is_redirected)) {
            self.next_hops
                .health
                .note(hop, status.map(|status| (status, start.elapsed())).map_err(HopError::clone));
        }
        outcome
    }

    fn introduction(&self, hop: &NextHop, time: Duration) -> Introduction {
        let earlier = self.labels.trunk.iter().flat_map(|trunk| &trunk.path);
        let path = earlier.chain([&self.next_hops.settings.name]).cloned().collect();
        let origin = match &self.labels.trunk {
            Some(trunk) => trunk.origin.clone(),
            None => hop.trunk.as_ref().and_then(|_| {
                self.next_hops
                    .sessions
                    .origin(self.labels.connection, self.next_hops.settings.trunk_key.fingerprint)
            }),
        };
        Introduction {
            origin,
            has_backup: self.route.via.len() > 1 || self.has_backup_in_front(),
            patience_ms: u64::try_from(time.as_millis()).ok(),
            from: self.labels.from,
            path,
            trail: self.trail.text.clone(),
        }
    }

    /// Where a redirect leads, if the route allows it.
    pub async fn redirect(&self, from: &Path, response: &Pdu) -> Result<Path, HopError> {
        if from.redirects >= MAX_REDIRECTS {
            return Err(format!(
                "{} redirected the login more than {MAX_REDIRECTS} times",
                from.hop
            )
            .into());
        }
        let address = text::value(response.data(), "TargetAddress")
            .and_then(|value| TargetAddress::parse(&value).address)
            .ok_or_else(|| format!("{from} redirected the login without a usable TargetAddress"))?;
        let destination = NextHop { address, ..from.hop.clone() };
        let own_addresses = resolve(&from.hop).await.unwrap_or_default();
        let allowed = resolve(&destination).await?.into_iter().find(|address| {
            own_addresses.iter().any(|own| own.ip() == address.ip())
                || self.route.allows_redirect(&destination.address.host, *address)
        });
        let Some(address) = allowed else {
            return Err(format!(
                "{from} redirected the login to {}, another host; to allow that, give the route \
                 redirects = [\"{}\"]",
                destination.address, destination.address.host
            )
            .into());
        };
        self.tell("redirect", Severity::Info, format!("upstream: {from} redirects to {address}"));
        Ok(Path { hop: from.hop.clone(), address, redirects: from.redirects + 1, key: None })
    }

    pub fn table(&self) -> Arc<Snapshot> {
        self.next_hops.table.snapshot()
    }

    pub fn tell(&self, name: &'static str, severity: Severity, message: String) {
        self.next_hops
            .tracer
            .tell(Some(&self.labels), Event::new(name, severity, message).by(Party::Target));
    }
}
