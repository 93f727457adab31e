//! Where a login went, where one was redirected, and where one failed.

use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::expiring_map::ExpiringMap;
use crate::net::Fingerprint;
use crate::pdu::text::{self, Pair};
use crate::pdu::{IscsiName, Pdu};
use crate::table::{NextHop, Route};

/// Covers an initiator's pause before it follows a redirect.
const REDIRECT_MEMORY: Duration = Duration::from_secs(30);
/// Covers its pause before it tries again.
const FAILURE_MEMORY: Duration = Duration::from_secs(120);

/// A next hop, and the address that it came down to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub hop: NextHop,
    /// Unspecified if the next hop dials this switch.
    pub address: SocketAddr,
    /// How many redirects led here.
    pub redirects: u8,
    /// What the far end of a trunk showed.
    pub key: Option<Fingerprint>,
    /// The target's name there, if the route gave it another. A session keeps it through table changes.
    pub renamed: Option<IscsiName>,
}

impl Path {
    /// Whether a login by that route could take it too.
    pub fn is_of(&self, route: &Route) -> bool {
        route.via.contains(&self.hop) && route.upstream_target == self.renamed
    }

    pub fn new(hop: NextHop, address: SocketAddr) -> Self {
        Self { hop, address, redirects: 0, key: None, renamed: None }
    }

    /// What tells its far end from that of another path.
    pub fn end(&self) -> (SocketAddr, Option<Fingerprint>) {
        (self.address, self.key.filter(|_| self.hop.address.is_dialled()))
    }

    /// A login request with the target's name as it is at the end of this path.
    pub fn addressed(&self, request: Pdu) -> Pdu {
        // In any spelling, since some targets would act on it.
        let is_name = |pair: &Pair<'_>| pair.key.trim().eq_ignore_ascii_case("TargetName");
        let rename = |name: &IscsiName| text::with_value(request.data(), name.as_str(), is_name);
        match self.renamed.as_ref().and_then(rename) {
            Some(keys) => Pdu::new(*request.header(), keys),
            None => request,
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.redirects {
            0 => write!(f, "{}", self.hop),
            _ => write!(f, "{} (redirected from {})", self.address, self.hop),
        }
    }
}

/// An initiator and the target that it wants. Some pick a new ISID for each attempt.
pub type InitiatorTarget = (IscsiName, Option<IscsiName>);

/// What an initiator's next login should know of its last one.
#[derive(Default)]
pub struct PathCache {
    redirected: Mutex<ExpiringMap<InitiatorTarget, Path>>,
    /// When a next hop failed a login half way. Probes do not get that far, and find it well.
    failed: Mutex<ExpiringMap<(InitiatorTarget, NextHop), Instant>>,
}

impl PathCache {
    pub fn note_failure(&self, pair: InitiatorTarget, hop: NextHop) {
        let now = Instant::now();
        self.failed.lock().insert((pair, hop), now, now + FAILURE_MEMORY, now);
    }

    pub fn recent_failure(&self, pair: InitiatorTarget, hop: NextHop) -> Option<Instant> {
        self.failed.lock().get(&(pair, hop), Instant::now()).copied()
    }

    pub fn remember(&self, pair: InitiatorTarget, path: Path) {
        let now = Instant::now();
        self.redirected.lock().insert(pair, path, now + REDIRECT_MEMORY, now);
    }

    pub fn recall(&self, pair: &InitiatorTarget) -> Option<Path> {
        self.redirected.lock().remove(pair, Instant::now())
    }
}
