//! Accepts connections, logs them in, and hands them to the [relay](crate::relay).
//!
//! The life of a connection, which `connection` drives:
//!
//! 1. `accept` takes it and gives it to a worker thread, where it stays.
//! 2. `login` reads the first request and asks `admission` where it may go.
//! 3. `upstream` finds a next hop that answers, and `login` carries the rest of the login there.
//! 4. The relay moves its PDUs until either leg ends.
//!
//! A discovery session goes to `discovery` after step 2. `sessions` lists every connection, and
//! `reconfigure` changes the table under them.
//!
//! Imports point one way: `accept` > `connection` > `discovery` > `login` > `state` > `upstream` >
//! `sessions` > `admission` > `path`.

mod accept;
mod admission;
mod archiving;
mod connection;
mod dial_state;
mod discovery;
mod disks;
mod health_watch;
mod live_table;
mod login;
mod path;
mod portal;
mod readiness;
mod reconfigure;
mod sessions;
mod settings;
mod state;
mod upstream;
mod watching;

pub use accept::Listeners;
pub use archiving::Archiving;
pub use disks::watch_disks;
pub use health_watch::watch_health;
pub use live_table::LiveTable;
pub use portal::{Accepts, Advertise, Portal};
pub use readiness::Unready;
pub use reconfigure::{
    Applied, ChangeError, ChangeOptions, Source, follow_shared_table, take_config,
};
pub use sessions::observed::ends_of_observed;
pub use sessions::registry::Sessions;
pub use sessions::view::SessionView;
pub use settings::Settings;
pub use state::Switch;
pub use upstream::health::HopView;
pub use upstream::prober::watch_hops;
pub use watching::watch_tap;
