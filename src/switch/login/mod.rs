//! Takes a connection from its first bytes to the end of its login.

mod chap_termination;
pub mod context;
mod denial;
pub mod initiator_leg;
pub mod local;
pub mod passthrough;
pub mod preamble;
pub mod routed;
