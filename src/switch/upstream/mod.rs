//! Next hops: connecting to them, choosing among them, and knowing whether they answer.
//!
//! A login goes through `other_portals`, `choice`, `dial` and `connect`. The `prober` watches: `pings` finds silent
//! sessions, and `failover` decides their fate with `reach` and `probe`.

pub mod backup_check;
pub mod choice;
pub mod connect;
pub mod dial;
pub mod dialled;
pub mod discovery_isid;
pub mod error;
mod failover;
mod handover;
pub mod health;
pub mod listings;
pub mod loop_detection;
pub mod next_hops;
pub mod other_portals;
mod pings;
pub mod probe;
pub mod prober;
mod probes;
pub mod reach;
mod resolver;
