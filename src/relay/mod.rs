//! The full feature phase of one connection.

pub mod batching;
pub mod close_reason;
pub mod control;
mod direction;
pub mod driver;
pub mod gate;
pub mod key_policy;
pub mod send_targets;
mod splice;
mod stat_sn;
pub mod state;
