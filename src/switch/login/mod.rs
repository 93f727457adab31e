//! Takes a connection from its first bytes to the end of its login.

pub mod chap_termination;
pub mod initiator_leg;
pub mod local;
pub mod passthrough;
pub mod preamble;
