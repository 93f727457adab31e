//! Gives a first login request to one next hop, and follows its redirects.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::connect::{self, Connected, Upstream};
use super::error::{HopError, HopErrorKind};
use super::loop_detection::{LOOP_STATUS, VisitedPortals};
use super::next_hops::NextHops;
use crate::initiator::{self, TargetAddress, TargetError};
use crate::net::trunk::Introduction;
use crate::pdu::{IscsiName, Pdu, text};
use crate::switch::path::Path;
use crate::table::{NextHop, Route};
use crate::trace::{Event, Labels, Party, Severity};

const MAX_REDIRECTS: u8 = 4;
/// How long a next hop may take before it counts as down, and to connect if it is known to be cut off.
pub(super) const HOP_TIME: Duration = Duration::from_secs(5);
const CUT_HOP_TIME: Duration = Duration::from_secs(1);

/// An upstream's answer to the first request.
pub struct FirstResponse {
    pub upstream: Upstream,
    pub response: Pdu,
}

/// How long one next hop is waited for.
#[derive(Clone, Copy)]
pub(super) struct Patience {
    /// After this it counts as down, though its answer is still taken.
    pub usual: Duration,
    pub most: Duration,
    /// Whether no packet got through the last time.
    pub is_cut: bool,
}

/// Opens upstream connections along one route, on behalf of one login.
#[derive(Clone)]
pub struct Dialer {
    pub next_hops: Arc<NextHops>,
    pub route: Arc<Route>,
    pub(super) trail: VisitedPortals,
    pub(super) labels: Arc<Labels>,
    notes_health: bool,
}

impl Dialer {
    pub fn new(
        next_hops: Arc<NextHops>,
        route: Arc<Route>,
        trail: VisitedPortals,
        labels: Arc<Labels>,
    ) -> Self {
        // It cannot lead round a loop of our making, so the array is spared the key.
        let trail = if route.is_as_asked() { VisitedPortals::default() } else { trail };
        Self { next_hops, route, trail, labels, notes_health: true }
    }

    /// The address to connect from, if it is the host's own: only the array that the host asked for is
    /// known to answer it through this machine.
    fn host_for(&self, hop: &NextHop, address: SocketAddr) -> Option<IpAddr> {
        let Labels { portal, from, .. } = *self.labels;
        let is_plain = hop.bind.is_none() && hop.trunk.is_none();
        (self.labels.is_intercepted() && address == portal && is_plain).then_some(from.ip())
    }

    async fn connect(&self, path: Path, time: Duration) -> Result<(Connected, Path), HopError> {
        let host = self.host_for(&path.hop, path.address);
        connect::connect(&self.next_hops, path, host, time).await
    }

    /// Our answer must reach the switch in front of us before it gives up.
    pub(super) fn within_callers_patience(&self, time: Duration) -> Duration {
        let patience = self.labels.trunk.as_ref().and_then(|trunk| trunk.patience);
        patience.map_or(time, |patience| time.min(patience.mul_f64(0.8)))
    }

    /// Whether a switch before this one is waiting to try another way.
    pub(super) fn has_backup_in_front(&self) -> bool {
        self.labels.trunk.as_ref().is_some_and(|trunk| trunk.has_backup)
    }

    /// Discovery goes by one of the routes that share an upstream, and so renames nothing.
    pub fn renamed(&self) -> Option<IscsiName> {
        self.labels.target.as_ref().and(self.route.upstream_target.clone())
    }

    /// Tries one path and no other.
    pub async fn reach_only(&self, path: Path, request: &Pdu) -> Result<FirstResponse, HopError> {
        self.try_hop(&path.hop.clone(), Some(path), request, self.patience_for_one()).await
    }

    pub async fn reach_hop(&self, hop: &NextHop, request: &Pdu) -> Result<FirstResponse, HopError> {
        self.try_hop(hop, None, request, self.patience_for_one()).await
    }

    pub fn along(&self, route: Arc<Route>) -> Self {
        Self { route, ..self.clone() }
    }

    /// For questions that a healthy hop may refuse. What it hears does not count toward the hop's health.
    pub fn aside(&self) -> Self {
        Self { notes_health: false, ..self.clone() }
    }

    fn patience_for_one(&self) -> Patience {
        let most = self.next_hops.settings.upstream_time();
        Patience { usual: HOP_TIME.min(most), most, is_cut: false }
    }

    /// Its response is a redirect only for an intercepted host, which can follow it itself.
    pub(super) async fn try_hop(
        &self,
        hop: &NextHop,
        remembered: Option<Path>,
        request: &Pdu,
        Patience { usual, most: time, is_cut }: Patience,
    ) -> Result<FirstResponse, HopError> {
        let (start, is_redirected) =
            (Instant::now(), remembered.as_ref().is_some_and(|path| path.redirects > 0));
        // Two failures do not count against the hop: one after a very short time-out, and one at a
        // redirect's destination.
        let note_failure = |error: &HopError| {
            if usual >= CUT_HOP_TIME && !is_redirected && self.notes_health {
                self.next_hops.health.note(hop, Err(error.clone()));
            }
        };
        let connect_time = if is_cut { usual.min(CUT_HOP_TIME) } else { usual };
        let connect = async {
            match remembered {
                Some(path) => self.connect(path, connect_time).await,
                None => match connect::resolve(&self.next_hops, hop, time).await {
                    Ok(addresses) => connect::connect_first(
                        &self.next_hops,
                        hop,
                        addresses,
                        |to| self.host_for(hop, to),
                        connect_time,
                    )
                    .await
                    .map(|(tcp, path)| (tcp, Path { renamed: self.renamed(), ..path })),
                    Err(error) => Err(error),
                },
            }
        };
        // Only a hop that is down is given up, and that says nothing new of it.
        let is_down = is_cut || self.next_hops.health.dial_error(hop).is_some();
        let connected = tokio::select! {
            biased;
            connected = connect => connected,
            () = self.next_hops.handover.is_due(is_cut), if is_down => return Err(HopError {
                kind: HopErrorKind::Unreachable,
                message: format!("{hop} accepts no connection, and this switch is no longer ready"),
            }),
        };
        let is_open = AtomicBool::new(false);
        let attempt = async {
            let left = time.saturating_sub(start.elapsed());
            let mut upstream =
                Upstream::open(&self.next_hops, connected?, self.introduction(hop, left)).await?;
            is_open.store(true, Relaxed);
            loop {
                let request = upstream.path.addressed(self.trail.mark(request));
                let response = initiator::exchange(&mut upstream.link, request).await;
                let response = self.trail.unmark(response.map_err(|error| HopError {
                    kind: match error {
                        TargetError::Link(_) => HopErrorKind::HungUp,
                        _ => HopErrorKind::Refusing,
                    },
                    message: format!(
                        "{} {}",
                        upstream.path,
                        self.next_hops.why_hung_up(hop, &error)
                    ),
                })?);
                if !response.header().login_status().is_redirect() || self.route.is_as_asked() {
                    return Ok(FirstResponse { upstream, response });
                }
                let next = self.redirect(&upstream.path, &response).await?;
                drop(upstream);
                let connected =
                    self.connect(next, HOP_TIME.min(time)).await.map_err(|error| error.message)?;
                upstream = Upstream::open(&self.next_hops, connected, self.introduction(hop, time))
                    .await?;
            }
        };
        // A switch that took the handshake may only be waiting for one slow target, so it is not
        // marked as silent. The next probe decides.
        let silent = |time| match is_open.load(Relaxed) && hop.trunk.is_some() {
            true => HopError { kind: HopErrorKind::Refusing, ..HopError::silent(hop, time) },
            false => HopError::silent(hop, time),
        };
        let mut attempt = pin!(timeout_at(start + time, attempt));
        let usual = usual.max(self.next_hops.health.allowance(hop));
        let outcome = match timeout_at(start + usual, &mut attempt).await {
            Ok(outcome) => outcome,
            Err(_) => {
                // Noted now, since a backup's answer or the initiator's leaving would drop this attempt.
                note_failure(&silent(usual));
                attempt.await
            }
        };
        let outcome = outcome.unwrap_or_else(|_| Err(silent(time)));
        match outcome.as_ref().map(|contact| contact.response.header().login_status()) {
            _ if !self.notes_health || is_redirected => {}
            // A discovery that came back round a loop says nothing of the hop.
            Ok(LOOP_STATUS) if self.labels.target.is_none() => {}
            Ok(status) => drop(self.next_hops.health.note(hop, Ok((status, start.elapsed())))),
            Err(error) => note_failure(error),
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
            // A discovery session is not relayed, and has nothing to gain.
            features: self
                .labels
                .target
                .as_ref()
                .map(|_| self.route.features_of(hop))
                .unwrap_or_default(),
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
            .filter(|_| !from.hop.address.is_dialled())
            .ok_or_else(|| format!("{from} redirected the login without a usable TargetAddress"))?;
        let (destination, named) = (from.hop.at(address.clone()), address);
        let resolver = &self.next_hops.resolver;
        let own_addresses = resolver.resolve(&from.hop).await.unwrap_or_default();
        let allowed = resolver.resolve(&destination).await?.into_iter().find(|address| {
            own_addresses.iter().any(|own| own.ip() == address.ip())
                || self.route.allows_redirect(&named.host, *address)
        });
        let Some(address) = allowed else {
            let message = format!(
                "{from} redirected the login to {named}, another host; to allow that, give the route \
                 redirects = [\"{}\"]",
                named.host
            );
            return Err(HopError { kind: HopErrorKind::Forbidden, message });
        };
        self.tell("redirect", Severity::Info, format!("upstream: {from} redirects to {address}"));
        Ok(Path { address, redirects: from.redirects + 1, key: None, ..from.clone() })
    }

    pub fn tell(&self, name: &'static str, severity: Severity, message: String) {
        self.next_hops
            .tracer
            .tell(Some(&self.labels), Event::new(name, severity, message).by(Party::Target));
    }
}
