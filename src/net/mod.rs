//! TCP connections that carry PDUs: addresses, socket options, buffers and splicing.

mod address;
mod buffers;
mod compression;
mod dead_peer;
mod interface;
mod leg;
mod link;
mod long_link;
mod outbox;
mod pattern;
pub mod proxy;
pub mod savings;
pub mod socket;
mod splice;
pub mod standby;
mod stream;
mod tcp_info;
pub mod tls;
pub mod trunk;

pub use address::{Bind, Host, HostPort, ISCSI_PORT, canonical};
pub use dead_peer::DeadPeerWatch;
pub use interface::{InterfaceName, interface_names, is_own_address};
pub use leg::{Leg, LinkError};
pub use link::Link;
pub use pattern::AddressPattern;
pub use splice::{Pipe, SpliceError, push};
pub use stream::Stream;
pub use tcp_info::{LegSample, TcpInfo};
pub use tls::Fingerprint;
