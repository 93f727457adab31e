//! What `run` fixes for the life of the switch.

use std::time::Duration;

use crate::net::AddressPattern;
use crate::net::trunk::TrunkKey;

/// The options of `run` that connections obey. `docs/limits.md` has the defaults.
pub struct Settings {
    pub name: String,
    pub trunk_key: TrunkKey,
    pub trusted_proxies: Vec<AddressPattern>,
    pub path_timeout: Duration,
    pub login_timeout: Duration,
    pub dead_peer_timeout: Duration,
    pub max_connections: usize,
    pub max_per_address: usize,
    pub stop_timeout: Duration,
    pub unanswered_after: Duration,
}
