//! Tells a dead peer from one that has only stopped reading.
//!
//! TCP_USER_TIMEOUT cannot: it also fires when a live peer keeps its window closed. So a relayed
//! connection drops that option, and asks the kernel when the peer last acknowledged anything.

use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, setsockopt};
use nix::{getsockopt_impl, libc, setsockopt_impl, sockopt_impl};
use socket2::SockRef;
use tokio::net::TcpStream;

use super::LinkError;

/// The kernel probes no oftener than once a second, so a shorter limit would blame live peers.
const SHORTEST_LIMIT: Duration = Duration::from_secs(2);
/// Its keepalive takes four such steps.
const SHORTEST_KEEPALIVE: Duration = Duration::from_secs(4);
/// From `linux/tcp.h`, since Linux 6.15.
const TCP_RTO_MAX_MS: libc::c_int = 44;
/// A live peer skips a probe that comes too soon after another, and the next may be on its way.
const LOST_PROBES: u8 = 3;
const TCP_CLOSE: u8 = 7;

/// `struct tcp_info` as far as `tcpi_notsent_bytes`, which Linux has had since 4.6.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct TcpInfo {
    state: u8,
    _ca_state: u8,
    retransmits: u8,
    probes: u8,
    _backoff_to_segment_size: [u32; 5],
    unacked: u32,
    _sacked_to_last_sent: [u32; 6],
    last_data_recv_ms: u32,
    last_ack_recv_ms: u32,
    _path_mtu_to_segments: [u32; 21],
    notsent_bytes: u32,
}

sockopt_impl!(Info, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, TcpInfo);
sockopt_impl!(LongestRetry, SetOnly, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, u32);

/// Watches one connection. Call [`Self::check`] when it is [due](Self::due).
pub struct DeadPeerWatch {
    limit: Duration,
    next_check: Instant,
    /// When a ping was sent, and how long its acknowledgement may take.
    ping: Option<(Instant, Duration)>,
    /// Whether something was unanswered at the last check already.
    is_suspected: bool,
    /// Whether all that was written had been acknowledged at the last check.
    is_settled: bool,
}

impl DeadPeerWatch {
    /// Takes over the time-out that [`tune`](super::socket::tune) gave the kernel. Where the kernel
    /// does not tell what it has heard, the time-out stays with it.
    pub fn take_over(tcp: &TcpStream, now: Instant) -> Option<Self> {
        let socket = SockRef::from(tcp);
        let limit = socket.tcp_user_timeout().ok()??.max(SHORTEST_LIMIT);
        getsockopt(tcp, Info).ok()?;
        socket.set_tcp_user_timeout(None).ok()?;
        // Probes of a closed window back off to two minutes, and a death between two goes unseen.
        // An older kernel refuses the option, and finds that death at its next probe.
        let longest = u32::try_from((limit / 4).as_millis()).unwrap_or(u32::MAX);
        let _ = setsockopt(tcp, LongestRetry, &longest.clamp(1000, 120_000));
        Some(Self {
            limit,
            next_check: now + limit / 2,
            ping: None,
            is_suspected: false,
            is_settled: false,
        })
    }

    pub fn expect_acknowledgement(&mut self, now: Instant, patience: Duration) {
        self.ping.get_or_insert((now, patience));
    }

    /// While it rests, no check is needed: the kernel's keepalive finds the death of an idle peer.
    pub fn is_resting(&self) -> bool {
        self.is_settled && self.ping.is_none() && self.limit >= SHORTEST_KEEPALIVE
    }

    /// Call it after a write.
    pub fn wake(&mut self) {
        self.is_settled = false;
    }

    /// Puts the kernel's finding of a dead peer in the words of a check.
    pub fn explain(&self, error: LinkError) -> LinkError {
        match error {
            LinkError::Io(error) if error.kind() == std::io::ErrorKind::TimedOut => {
                LinkError::Dead(self.limit)
            }
            other => other,
        }
    }

    #[inline]
    pub fn due(&self) -> Instant {
        self.ping.map_or(self.next_check, |(sent, patience)| self.next_check.min(sent + patience))
    }

    pub fn check(&mut self, tcp: &TcpStream, now: Instant) -> Result<(), LinkError> {
        if now < self.due() {
            return Ok(());
        }
        let info = getsockopt(tcp, Info).unwrap_or_default();
        let silence =
            Duration::from_millis(info.last_ack_recv_ms.min(info.last_data_recv_ms).into());
        // A live peer with a closed window is probed, and nothing is sent to it again. The kernel also
        // probes when our own link is down, and then no probe is answered.
        if let Some((_, patience)) = self.ping.take_if(|(sent, patience)| *sent + *patience <= now)
            && (info.retransmits > 0 || info.probes >= LOST_PROBES)
            && silence >= patience
        {
            return Err(LinkError::Cut);
        }
        let is_owed = info.retransmits > 0 || info.probes > 0 || info.state == TCP_CLOSE;
        self.is_settled = !is_owed && info.unacked == 0 && info.notsent_bytes == 0;
        match self.next_check <= now && self.judge(silence, is_owed, now) {
            true => Err(LinkError::Dead(self.limit)),
            false => Ok(()),
        }
    }

    /// It takes two checks, since at one the answer to a probe may be on its way.
    fn judge(&mut self, silence: Duration, is_owed: bool, now: Instant) -> bool {
        let until_suspect = (self.limit * 3 / 4).saturating_sub(silence);
        let was_suspected =
            std::mem::replace(&mut self.is_suspected, is_owed && until_suspect.is_zero());
        self.next_check =
            now + if until_suspect.is_zero() { self.limit / 4 } else { until_suspect };
        was_suspected && self.is_suspected
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_gap_between_answered_probes_is_no_death() {
        let (limit, now) = (Duration::from_secs(30), Instant::now());
        let mut watch = DeadPeerWatch {
            limit,
            next_check: now,
            ping: None,
            is_suspected: false,
            is_settled: false,
        };
        let checks = [(60, false), (120, true), (7, false), (23, true), (30, true)];
        let verdicts = checks
            .map(|(silence, is_owed)| watch.judge(Duration::from_secs(silence), is_owed, now));
        assert_eq!(verdicts, [false, false, false, false, true]);
    }
}
