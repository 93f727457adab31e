//! Next hops: connecting to them, choosing among them, and knowing whether they answer.

pub mod backup_check;
pub mod connect;
pub mod dial;
pub mod discovery_isid;
pub mod error;
pub mod health;
pub mod loop_detection;
pub mod next_hops;
pub mod prober;
