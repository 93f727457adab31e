//! Carries out the rules on one connection. No I/O.
//!
//! To answer a request itself, the gate sends a [stand-in](super::numbering) upstream. A command that
//! must wait goes into the `queue`, and so does every later one. If it is aborted there, a stand-in
//! uses up its CmdSN.
//!
//! - `state`: the gate's fields, and what it sends of its own accord
//! - `requests`, `commands`, `parameter_list`: PDUs on their way upstream
//! - `management`: what overtakes the queue, and what an abort does to it
//! - `responses`: PDUs on their way to the initiator

mod commands;
mod management;
pub mod output_queue;
mod parameter_list;
mod queue;
mod requests;
mod responses;
mod state;
mod task;

pub use state::{Gate, PduContext};
