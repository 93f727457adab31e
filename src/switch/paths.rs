//! What the switch remembers about its outgoing connections: where a login was redirected, and
//! which connections are its own.

use std::collections::HashMap;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ending::{Ending, Side};
use crate::login::Refusal;
use crate::pdu::{IscsiName, LoginStatus};
use crate::table::{Arrival, NextHop};

/// Covers an initiator's pause before it follows a redirect.
const REDIRECT_MEMORY: Duration = Duration::from_secs(30);
const MAX_REMEMBERED: usize = 16 * 1024;

/// A next hop, and the address that it came down to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Path {
    pub hop: NextHop,
    pub address: SocketAddr,
    /// How many redirects led here.
    pub redirects: u8,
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
pub type Visitor = (IscsiName, Option<IscsiName>);

/// The portals of this switch that a login has come through.
pub type Trail = Arc<[SocketAddr]>;

type Ends = (SocketAddr, SocketAddr);

#[derive(Default)]
pub struct Paths {
    redirected: Mutex<HashMap<Visitor, (Path, Instant)>>,
    outgoing: Arc<Mutex<HashMap<Ends, Trail>>>,
}

/// Marks a connection as ours until it is dropped.
pub struct Outgoing {
    all: Arc<Mutex<HashMap<Ends, Trail>>>,
    ends: Ends,
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.all.lock().remove(&self.ends);
    }
}

impl Paths {
    pub fn remember(&self, visitor: Visitor, path: Path) {
        let mut redirected = self.redirected.lock();
        if redirected.len() >= MAX_REMEMBERED {
            redirected.retain(|_, (_, since)| since.elapsed() < REDIRECT_MEMORY);
        }
        if redirected.len() < MAX_REMEMBERED {
            redirected.insert(visitor, (path, Instant::now()));
        }
    }

    pub fn recall(&self, visitor: &Visitor) -> Option<Path> {
        let (path, since) = self.redirected.lock().remove(visitor)?;
        (since.elapsed() < REDIRECT_MEMORY).then_some(path)
    }

    pub fn mark_outgoing(&self, ends: Ends, trail: Trail) -> Outgoing {
        self.outgoing.lock().insert(ends, trail);
        Outgoing { all: self.outgoing.clone(), ends }
    }

    /// The trail up to this arrival, unless the switch has led the login back to the same portal.
    pub fn trail(&self, arrival: &Arrival) -> Result<Trail, Ending> {
        let earlier =
            self.outgoing.lock().get(&(arrival.from, arrival.portal)).cloned().unwrap_or_default();
        if earlier.contains(&arrival.portal) {
            let reason =
                format!("routing loop: the next hop {} is this switch itself", arrival.portal);
            return Err(Ending::refused(
                Side::Switch,
                Refusal::new(LoginStatus::TARGET_ERROR, reason),
            ));
        }
        Ok(earlier.iter().copied().chain([arrival.portal]).collect())
    }
}
