//! What TCP knows of the network under a connection: its round trip, and its losses.

use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::{getsockopt_impl, libc, sockopt_impl};
use tokio::net::TcpStream;

/// A peer that has no answer yet holds its acknowledgement back for up to this long.
const DELAYED_ACK: Duration = Duration::from_millis(45);

/// `struct tcp_info` as far as `tcpi_data_segs_out`, which Linux has had since 4.6. The counts wrap.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct TcpInfo {
    _state_to_threshold: [u32; 17],
    rtt: u32,
    _variance_to_space: [u32; 7],
    total_retrans: u32,
    _rates_to_unsent: [u32; 11],
    min_rtt: u32,
    _data_segs_in: u32,
    data_segs_out: u32,
}

sockopt_impl!(WholeInfo, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, TcpInfo);

/// One leg of a connection over some time.
#[derive(Clone, Copy, Default)]
pub struct LegSample {
    /// The segments with data that the switch has sent. A bare acknowledgement is never sent again,
    /// and under large reads those would hide every loss.
    pub sent: u32,
    pub resent: u32,
    /// At the last reading.
    pub round_trip: Duration,
}

impl TcpInfo {
    /// Zero if none has been measured.
    pub fn least_round_trip_micros(&self) -> usize {
        if self.min_rtt == u32::MAX { 0 } else { self.min_rtt as usize }
    }

    pub fn of(tcp: &TcpStream) -> Option<Self> {
        getsockopt(tcp, WholeInfo).ok()
    }

    /// The smoothed round trip includes the peer's time to answer, so it counts only past what a
    /// delayed acknowledgement explains. The least one is u32::MAX until there is any.
    fn round_trip(&self) -> Duration {
        let [least, smoothed] =
            [self.min_rtt.min(self.rtt), self.rtt].map(|time| Duration::from_micros(time.into()));
        least.max(smoothed.saturating_sub(DELAYED_ACK))
    }
}

impl LegSample {
    /// Adds what has happened between two readings.
    pub fn add(&mut self, earlier: TcpInfo, later: TcpInfo) {
        self.sent =
            self.sent.saturating_add(later.data_segs_out.wrapping_sub(earlier.data_segs_out));
        self.resent =
            self.resent.saturating_add(later.total_retrans.wrapping_sub(earlier.total_retrans));
        self.round_trip = later.round_trip();
    }
}
