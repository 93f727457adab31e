//! Where a login went, where one was redirected, and where one failed.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::net::Fingerprint;
use crate::pdu::IscsiName;
use crate::table::NextHop;

/// Covers an initiator's pause before it follows a redirect.
const REDIRECT_MEMORY: Duration = Duration::from_secs(30);
/// Covers its pause before it tries again.
const FAILURE_MEMORY: Duration = Duration::from_secs(120);
const MAX_REMEMBERED: usize = 16 * 1024;

/// A next hop, and the address that it came down to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub hop: NextHop,
    pub address: SocketAddr,
    /// How many redirects led here.
    pub redirects: u8,
    /// What the far end of a trunk showed.
    pub key: Option<Fingerprint>,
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

#[derive(Default)]
pub struct PathCache {
    redirected: Mutex<HashMap<InitiatorTarget, (Path, Instant)>>,
    /// Next hops that failed a login half way. Probes do not get that far, and find them well.
    failed: Mutex<HashMap<(InitiatorTarget, NextHop), Instant>>,
}

impl PathCache {
    pub fn note_failure(&self, pair: InitiatorTarget, hop: NextHop) {
        let mut failed = self.failed.lock();
        if failed.len() >= MAX_REMEMBERED {
            failed.retain(|_, since| since.elapsed() < FAILURE_MEMORY);
        }
        if failed.len() < MAX_REMEMBERED {
            failed.insert((pair, hop), Instant::now());
        }
    }

    pub fn recent_failure(&self, pair: InitiatorTarget, hop: NextHop) -> Option<Instant> {
        self.failed
            .lock()
            .get(&(pair, hop))
            .copied()
            .filter(|since| since.elapsed() < FAILURE_MEMORY)
    }

    pub fn remember(&self, pair: InitiatorTarget, path: Path) {
        let mut redirected = self.redirected.lock();
        if redirected.len() >= MAX_REMEMBERED {
            redirected.retain(|_, (_, since)| since.elapsed() < REDIRECT_MEMORY);
        }
        if redirected.len() < MAX_REMEMBERED {
            redirected.insert(pair, (path, Instant::now()));
        }
    }

    pub fn recall(&self, pair: &InitiatorTarget) -> Option<Path> {
        let (path, since) = self.redirected.lock().remove(pair)?;
        (since.elapsed() < REDIRECT_MEMORY).then_some(path)
    }
}
