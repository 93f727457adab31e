//! Socket buffers that let one connection fill a long, fast link.
//!
//! Linux grows a buffer by itself only up to `tcp_wmem` or `tcp_rmem`, often 4 and 6 MiB. A size that
//! is set ends that growth, so one is set only where it comes out larger.

use nix::sys::socket::{setsockopt, sockopt};
use nix::{libc, setsockopt_impl, sockopt_impl};
use socket2::SockRef;
use tokio::net::TcpStream;

use super::tcp_info::TcpInfo;

/// 10 Gbit/s.
const BYTES_PER_MICROSECOND: usize = 1250;
const MOST_BUFFER: usize = 64 << 20;
/// No kernel's own limit is lower.
const LEAST_BUFFER: usize = 2 << 20;
/// A large buffer is for data in flight. If the link is thin after all, a ping or an abort must not
/// wait behind seconds of unsent data.
const MOST_UNSENT: u32 = 1 << 20;

sockopt_impl!(WindowClamp, SetOnly, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, usize);

/// The last number in a file of `/proc/sys/net`.
fn limit(name: &str) -> Option<usize> {
    let text = std::fs::read_to_string(format!("/proc/sys/net/{name}")).ok()?;
    text.split_whitespace().last()?.parse().ok()
}

/// Sets a buffer if that beats the kernel's own growth. The kernel doubles what it is given, and only
/// CAP_NET_ADMIN may go over the limit in `core`.
fn enlarge(
    wanted: usize,
    (grows_to, allowed): (&str, &str),
    force: impl FnOnce(usize) -> bool,
    set: impl FnOnce(usize) -> bool,
) -> bool {
    let is_gain = |size: usize| limit(grows_to).is_some_and(|most| 2 * size > most);
    let allowed = || Some(limit(allowed)?.min(wanted)).filter(|size| is_gain(*size));
    is_gain(wanted) && (force(wanted) || allowed().is_some_and(set))
}

/// Call it once a round trip has been measured.
pub fn size_buffers(tcp: &TcpStream) {
    let Some(info) = TcpInfo::of(tcp) else { return };
    let wanted =
        info.least_round_trip_micros().saturating_mul(BYTES_PER_MICROSECOND).min(MOST_BUFFER);
    if wanted < LEAST_BUFFER {
        return;
    }
    let socket = SockRef::from(tcp);
    let force = |size| setsockopt(tcp, sockopt::SndBufForce, &size).is_ok();
    let set = |size| socket.set_send_buffer_size(size).is_ok();
    if enlarge(wanted, ("ipv4/tcp_wmem", "core/wmem_max"), force, set) {
        let _ = socket.set_tcp_notsent_lowat(MOST_UNSENT);
    }
    let force = |size| setsockopt(tcp, sockopt::RcvBufForce, &size).is_ok();
    let set = |size| socket.set_recv_buffer_size(size).is_ok();
    if enlarge(wanted, ("ipv4/tcp_rmem", "core/rmem_max"), force, set) {
        // Older kernels would keep the window at the size that it has now.
        let _ = setsockopt(tcp, WindowClamp, &wanted);
    }
}
