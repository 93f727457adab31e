//! What `run` fixes for the life of the switch.

use std::path::PathBuf;
use std::time::Duration;

use crate::net::AddressPattern;
use crate::net::trunk::TrunkKey;

/// The options of `run` that connections obey. `docs/limits.md` has the defaults.
pub struct Settings {
    pub name: String,
    /// The file that is applied at each start and reload.
    pub config: Option<PathBuf>,
    pub trunk_key: TrunkKey,
    pub trusted_proxies: Vec<AddressPattern>,
    /// The interfaces of `--intercept`.
    pub intercepts: Vec<String>,
    pub fails_closed: bool,
    pub path_timeout: Duration,
    /// Whether the switch pings and probes next hops of its own accord.
    pub probes: bool,
    pub login_timeout: Duration,
    pub dead_peer_timeout: Duration,
    pub max_connections: usize,
    pub max_per_address: usize,
    pub accelerate_memory: u32,
    pub stop_timeout: Duration,
    pub unanswered_after: Duration,
    pub slow_after: Duration,
    pub health_window: Duration,
}

impl Settings {
    /// What to tell of a route or a local target, which may take an intercepted host's logins.
    pub fn caution_of_moves(&self) -> Option<String> {
        (!self.intercepts.is_empty() && !self.fails_closed).then(|| {
            "while the switch is not running, intercepted hosts reach the array that they ask for, whatever \
             the table says; if a target has moved, remove it from the old array, or give `run` --fail-closed"
                .to_owned()
        })
    }

    /// The end of a login's time is kept back, so that the initiator still hears why it failed.
    pub fn login_reserve(&self) -> Duration {
        self.login_timeout / 15
    }

    /// The most that an upstream gets to answer a login request.
    pub fn upstream_time(&self) -> Duration {
        self.login_timeout - self.login_reserve()
    }
}
