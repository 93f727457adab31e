//! TCP connections that carry PDUs: addresses, socket options, buffers and splicing.

mod address;
mod buffers;
mod link;
mod outbox;
pub mod socket;
mod splice;

pub use address::{Bind, Host, HostPort, ISCSI_PORT, canonical};
pub use link::{Link, LinkError};
pub use splice::{Pipe, SpliceError};
