//! How many of a TCP connection's segments had to be sent again.

use nix::sys::socket::getsockopt;
use nix::{getsockopt_impl, libc, sockopt_impl};
use tokio::net::TcpStream;

/// `struct tcp_info` as far as `tcpi_segs_out`, which Linux has had since 4.2.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct TcpSegments {
    _others: [u32; 25],
    total_retrans: u32,
    _rates_and_bytes: [u32; 8],
    segs_out: u32,
}

sockopt_impl!(Counts, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, TcpSegments);

/// Counts of the segments that one end has sent.
#[derive(Clone, Copy, Default)]
pub struct Segments {
    pub sent: u32,
    pub resent: u32,
}

impl Segments {
    /// Since the connection began. The counts wrap.
    pub fn of(tcp: &TcpStream) -> Option<Self> {
        let counts = getsockopt(tcp, Counts).ok()?;
        Some(Self { sent: counts.segs_out, resent: counts.total_retrans })
    }

    /// Adds what has been counted between two readings.
    pub fn add(&mut self, earlier: Self, later: Self) {
        self.sent = self.sent.saturating_add(later.sent.wrapping_sub(earlier.sent));
        self.resent = self.resent.saturating_add(later.resent.wrapping_sub(earlier.resent));
    }
}
