//! The switch proper. The life of a connection:
//!
//! 1. `listener` accepts it and hands it to a worker thread, where it stays.
//! 2. `greeting` takes a PROXY header or a trunk's handshake, `leg` reads the first login request,
//!    and `connection` looks it up in the table.
//! 3. `dial` finds a next hop that answers, following redirects.
//! 4. `passthrough` carries the rest of the login between the two legs, after `terminate` if the route
//!    has accounts.
//! 5. `pump` moves PDUs both ways, and `relay` decides what becomes of each, by the rules.
//!
//! A discovery session leaves this path for `discovery`, which answers from what the upstreams list.

mod accept;
mod connection;
mod discovery;
pub mod login;
mod path;
mod portal;
mod reconfigure;
mod sessions;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use crate::auth_failures::AuthFailures;
use crate::net::AddressPattern;
use crate::net::trunk::TrunkKey;
use crate::rules::Rules;
use crate::sinks::Sinks;
use crate::trace::Tracer;

pub use accept::Listeners;
pub use portal::{Advertise, Portal};
pub use reconfigure::{Applied, ChangeError, ChangeOptions, LiveTable, follow_shared_table};
pub use sessions::view::SessionView;
pub use upstream::health::HopView;
pub use upstream::prober::watch_hops;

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
    pub allow_faults: bool,
    pub unanswered_after: Duration,
}

pub struct Switch {
    pub settings: Settings,
    pub portals: Vec<Portal>,
    pub table: LiveTable,
    pub sessions: sessions::registry::Sessions,
    pub tracer: Arc<Tracer>,
    pub sinks: Sinks,
    pub rules: Rules,
    pub hops: upstream::health::HopHealth,
    paths: path::PathCache,
    loops: upstream::loop_detection::LoopDetector,
    auth_failures: AuthFailures,
    backups: upstream::backup_check::BackupChecks,
}

impl Switch {
    pub fn new(settings: Settings, portals: Vec<Portal>, table: LiveTable) -> Arc<Self> {
        let (sessions, sinks, hops, paths, loops, backups, auth_failures) = Default::default();
        let rules = Rules::new(settings.allow_faults);
        Arc::new(Self {
            rules,
            settings,
            portals,
            table,
            sessions,
            tracer: Tracer::start(),
            sinks,
            hops,
            paths,
            loops,
            backups,
            auth_failures,
        })
    }
}
