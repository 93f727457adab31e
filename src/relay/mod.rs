//! The full feature phase of one connection.

mod aborts;
pub mod acceleration;
mod bursts;
pub mod close_reason;
pub mod control;
mod direction;
pub mod driver;
mod form;
pub mod gate;
pub mod key_policy;
mod numbering;
pub mod send_targets;
pub mod session;
mod splice;
pub mod state;
mod trunk_ends;
