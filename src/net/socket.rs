//! Listening, connecting and the options that every iSCSI connection needs.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::Bind;

/// A whole site may reconnect at once. The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 4096;
const KEEPALIVE_PROBES: u32 = 3;

/// A port that is ours but takes no connections yet.
pub struct Reserved {
    socket: Socket,
    pub address: SocketAddr,
}

impl Reserved {
    /// `[::]` takes IPv4 too, unless `ipv6_only` leaves that to another socket.
    pub fn bind(address: SocketAddr, ipv6_only: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(ipv6_only)?;
        }
        unpace_loopback(&socket, address);
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket, address })
    }

    pub fn listen(self) -> io::Result<TcpListener> {
        self.socket.listen(BACKLOG)?;
        TcpListener::from_std(self.socket.into())
    }
}

/// Loopback has no congestion, and where BBR is the default, its pacing timers take a third of the
/// CPU time of a large transfer. Pacing cannot be undone once a connection is made.
fn unpace_loopback(socket: &Socket, address: SocketAddr) {
    if address.ip().is_loopback() {
        // Reno is in every kernel and open to every user. Without it, the default serves.
        let _ = socket.set_tcp_congestion(b"reno");
    }
}

/// Turns Nagle's algorithm off, and has the kernel give up on a peer that stays silent for
/// `dead_peer_timeout`, whether or not data is in flight. That also ends a peer that keeps its
/// window closed so long, which is why a relay hands over to a [`DeadPeerWatch`](super::DeadPeerWatch).
pub fn tune(stream: &TcpStream, dead_peer_timeout: Duration) -> io::Result<()> {
    let socket = SockRef::from(stream);
    let interval = (dead_peer_timeout / (KEEPALIVE_PROBES + 1)).max(Duration::from_secs(1));
    let keepalive = TcpKeepalive::new()
        .with_time(interval)
        .with_interval(interval)
        .with_retries(KEEPALIVE_PROBES);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&keepalive)?;
    socket.set_tcp_user_timeout(Some(dead_peer_timeout))
}

/// Connects with SO_LINGER 0: however the connection ends, a crash included, it is reset, so that
/// bytes queued on it never arrive after the initiator has logged in again.
pub async fn connect(address: SocketAddr, bind: Option<Bind>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    unpace_loopback(&SockRef::from(&socket), address);
    let Some(bind) = bind else { return socket.connect(address).await };
    let fixed_port = bind.0.port() != 0;
    socket.set_reuseaddr(fixed_port)?;
    socket
        .bind(bind.0)
        .map_err(|e| io::Error::new(e.kind(), format!("cannot bind {bind}: {e}")))?;
    socket.connect(address).await.map_err(|error| match error.kind() {
        kind @ io::ErrorKind::AddrNotAvailable if fixed_port => io::Error::new(
            kind,
            format!("another connection uses the source port of {bind}; bind without a port"),
        ),
        _ => error,
    })
}
