//! The switch proper. The life of a connection:
//!
//! 1. `listener` accepts it and hands it to a worker thread, where it stays.
//! 2. `greeting` takes a PROXY header or a trunk's handshake, `front` reads the first login request,
//!    and `connection` looks it up in the table.
//! 3. `dial` finds a next hop that answers, following redirects.
//! 4. `passthrough` carries the rest of the login between the two legs, after `terminate` if the route
//!    has accounts.
//! 5. `pump` moves PDUs both ways, and `relay` decides what becomes of each, by the rules.
//!
//! A discovery session leaves this path for `discovery`, which answers from what the upstreams list.

mod admission;
mod backups;
mod batching;
mod connection;
mod control;
mod demands;
mod dial;
mod directory;
mod discovery;
mod discovery_session;
mod ending;
mod flow;
mod front;
mod greeting;
mod history;
mod hops;
mod keeper;
mod listener;
mod local;
mod passthrough;
mod paths;
mod portal;
mod prober;
mod pump;
mod relay;
mod send_targets;
mod session_lists;
mod session_orders;
mod session_view;
mod sessions;
mod sharing;
mod stat_sn;
mod survey;
mod terminate;
mod trail;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

pub use hops::HopView;
pub use keeper::{Applied, ChangeError, Keeper, Terms};
pub use listener::Listeners;
pub use portal::{Advertise, Portal};
pub use prober::watch_hops;
pub use session_view::SessionView;
pub use sharing::{Sharing, follow_shared_table};

use crate::attempts::Attempts;
use crate::net::AddressPattern;
use crate::net::trunk::TrunkKey;
use crate::rules::Rules;
use crate::sinks::Sinks;
use crate::trace::Tracer;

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
    pub table: Keeper,
    pub sessions: sessions::Sessions,
    pub tracer: Arc<Tracer>,
    pub sinks: Sinks,
    pub rules: Rules,
    pub hops: hops::Hops,
    paths: paths::Paths,
    loops: trail::Loops,
    attempts: Attempts,
    backups: backups::Backups,
}

impl Switch {
    pub fn new(settings: Settings, portals: Vec<Portal>, table: Keeper) -> Arc<Self> {
        let (sessions, sinks, hops, paths, loops, backups, attempts) = Default::default();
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
            attempts,
        })
    }
}
