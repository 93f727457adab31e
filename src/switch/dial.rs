//! Finds a next hop that answers a first login request, following its redirects.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::Switch;
use super::connection::Login;
use super::paths::{Outgoing, Path, Trail};
use crate::initiator::{self, TargetAddress};
use crate::net::{Link, canonical, socket};
use crate::pdu::{Pdu, text};
use crate::table::{NextHop, Route, Snapshot};
use crate::trace::{Event, Labels, Severity};

const MAX_REDIRECTS: u8 = 4;
/// The most that one next hop gets to connect and answer.
const HOP_TIME: Duration = Duration::from_secs(5);

pub struct Upstream {
    pub link: Link,
    pub path: Path,
    _outgoing: Outgoing,
}

/// An upstream's answer to the first request, which is never a redirect.
pub struct Contact {
    pub upstream: Upstream,
    pub response: Pdu,
}

#[derive(Clone)]
pub struct Dialer {
    switch: Arc<Switch>,
    pub route: Arc<Route>,
    trail: Trail,
    labels: Arc<Labels>,
}

impl Dialer {
    pub fn new(login: &Login, route: Arc<Route>) -> Self {
        let labels = login.front.watch.labels.clone();
        Self { switch: login.switch.clone(), route, trail: login.trail.clone(), labels }
    }

    /// Tries `first`, if given, and then the route's next hops in order, sharing `time` among them.
    /// A leg that is given up is reset, so that its login cannot arrive late.
    pub async fn reach(
        &self,
        first: Option<Path>,
        request: &Pdu,
        time: Duration,
    ) -> Result<Contact, String> {
        let deadline = Instant::now() + time;
        // A fallback goes on counting, or a dead destination would send the initiator round for ever.
        let redirects = first.as_ref().map_or(0, |path| path.redirects);
        let known = first.map(|path| (path.hop.clone(), Some(path)));
        let mut candidates: Vec<_> =
            known.into_iter().chain(self.route.via.iter().map(|hop| (hop.clone(), None))).collect();
        candidates.reverse();
        let mut failures = Vec::new();
        while let Some((hop, path)) = candidates.pop() {
            let sharing = u32::try_from(candidates.len() + 1).unwrap_or(u32::MAX);
            let share = HOP_TIME.min(deadline.saturating_duration_since(Instant::now()) / sharing);
            match self.try_hop(&hop, path, request, share).await {
                Ok(contact)
                    if contact.response.header().login_status().is_target_error()
                        && sharing > 1 =>
                {
                    failures.push(format!(
                        "{hop} answered {}",
                        contact.response.header().login_status()
                    ));
                }
                Ok(mut contact) => {
                    contact.upstream.path.redirects =
                        contact.upstream.path.redirects.max(redirects);
                    if !failures.is_empty() {
                        self.tell(
                            "backup",
                            Severity::Warning,
                            format!("upstream: {}; using {hop}", failures.join("; ")),
                        );
                    }
                    return Ok(contact);
                }
                Err(failure) => failures.push(failure),
            }
        }
        Err(format!("route {}: {}", self.route.name, failures.join("; ")))
    }

    /// Tries one path and no other.
    pub async fn reach_only(&self, path: Path, request: &Pdu) -> Result<Contact, String> {
        self.try_hop(&path.hop.clone(), Some(path), request, HOP_TIME).await
    }

    async fn try_hop(
        &self,
        hop: &NextHop,
        known: Option<Path>,
        request: &Pdu,
        time: Duration,
    ) -> Result<Contact, String> {
        let deadline = Instant::now() + time;
        let attempt = async {
            let mut upstream = match known {
                Some(path) => self.connect(path).await?,
                None => self.connect_any(hop, time).await?,
            };
            loop {
                let response = initiator::exchange(&mut upstream.link, request.clone()).await;
                let response = response.map_err(|error| format!("{} {error}", upstream.path))?;
                if !response.header().login_status().is_redirect() {
                    return Ok(Contact { upstream, response });
                }
                let next = self.redirect(&upstream.path, &response).await?;
                drop(upstream);
                upstream = self.connect(next).await?;
            }
        };
        let silent = |_| Err(format!("{hop} did not answer in {:.1} s", time.as_secs_f64()));
        let outcome = timeout_at(deadline, attempt).await.unwrap_or_else(silent);
        let status = outcome.as_ref().map(|contact| contact.response.header().login_status());
        let error = status.map_or_else(
            |error| Some(error.clone()),
            |status| status.is_target_error().then(|| format!("it answered {status}")),
        );
        self.switch.hops.note(&hop.address, error);
        outcome
    }

    /// Connects to the first of a name's addresses that accepts.
    async fn connect_any(&self, hop: &NextHop, time: Duration) -> Result<Upstream, String> {
        let addresses = resolve(hop).await?;
        let share = time / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
        let mut failure = format!("{hop} has no address in the family of its bind address");
        for address in addresses {
            match timeout(share, self.connect(Path { hop: hop.clone(), address, redirects: 0 }))
                .await
            {
                Ok(Ok(upstream)) => return Ok(upstream),
                Ok(Err(error)) => failure = error,
                Err(_) => {
                    failure =
                        format!("{hop} did not accept a connection in {:.1} s", share.as_secs_f64())
                }
            }
        }
        Err(failure)
    }

    async fn connect(&self, path: Path) -> Result<Upstream, String> {
        let open = async {
            let stream = socket::connect(path.address, path.hop.bind).await?;
            socket::tune(&stream, self.switch.settings.dead_peer_timeout)?;
            std::io::Result::Ok((canonical(stream.local_addr()?), stream))
        };
        let (local, stream) =
            open.await.map_err(|error| format!("cannot connect to {path}: {error}"))?;
        let outgoing = self.switch.paths.mark_outgoing((local, path.address), self.trail.clone());
        Ok(Upstream { link: Link::new(stream, text::MAX_TEXT), path, _outgoing: outgoing })
    }

    /// Where a redirect leads, if the route allows it.
    pub async fn redirect(&self, from: &Path, response: &Pdu) -> Result<Path, String> {
        if from.redirects >= MAX_REDIRECTS {
            return Err(format!(
                "{} redirected the login more than {MAX_REDIRECTS} times",
                from.hop
            ));
        }
        let address = text::value(response.data(), "TargetAddress")
            .and_then(|value| TargetAddress::parse(&value).address)
            .ok_or_else(|| format!("{from} redirected the login without a usable TargetAddress"))?;
        let destination = NextHop { address, bind: from.hop.bind };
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
            ));
        };
        self.tell("redirect", Severity::Info, format!("upstream: {from} redirects to {address}"));
        Ok(Path { hop: from.hop.clone(), address, redirects: from.redirects + 1 })
    }

    pub fn table(&self) -> Arc<Snapshot> {
        self.switch.table.snapshot()
    }

    pub fn tell(&self, name: &'static str, severity: Severity, message: String) {
        self.switch.tracer.tell(Some(&self.labels), Event::new(name, severity, message));
    }
}

/// The hop's addresses that its source address can reach.
async fn resolve(hop: &NextHop) -> Result<Vec<SocketAddr>, String> {
    let resolved = socket::resolve(&hop.address).await;
    let mut addresses =
        resolved.map_err(|error| format!("cannot resolve {}: {error}", hop.address.host))?;
    addresses.retain(|address| hop.bind.is_none_or(|bind| bind.0.is_ipv4() == address.is_ipv4()));
    Ok(addresses)
}
