//! Listening, connecting and the options that every iSCSI connection needs.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

use super::Bind;

/// A whole site may reconnect at once. The kernel caps this at `net.core.somaxconn`.
const BACKLOG: i32 = 4096;
const KEEPALIVE_PROBES: u32 = 3;
/// For connections from a host's address. They lie below the ports that Linux and Windows choose, since
/// a clash with a direct connection of the host's own would reset that one.
pub const BORROWED_PORTS: Range<u16> = 1024..9000;
const PORT_TRIES: usize = 64;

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
        Self::with(socket, address)
    }

    /// If `is_transparent`, it takes what the firewall hands it, whichever address that was sent to.
    pub fn for_any_address(address: SocketAddr, is_transparent: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
            // Loopback may have no IPv6 address.
            socket.set_freebind_v6(true)?;
        }
        if is_transparent {
            allow_any_address(&socket, address)?;
        }
        Self::with(socket, address)
    }

    fn with(socket: Socket, address: SocketAddr) -> io::Result<Self> {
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

fn allow_any_address(socket: &Socket, family_of: SocketAddr) -> io::Result<()> {
    match family_of {
        SocketAddr::V4(_) => socket.set_ip_transparent_v4(true),
        SocketAddr::V6(_) => socket.set_ip_transparent_v6(true),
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

/// With SO_LINGER 0: however the connection ends, a crash included, it is reset, so that bytes queued
/// on it never arrive after the initiator has logged in again.
fn outgoing(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
    unpace_loopback(&SockRef::from(&socket), address);
    Ok(socket)
}

/// Connects from the address of an intercepted host.
pub async fn connect_as(host: IpAddr, address: SocketAddr) -> io::Result<TcpStream> {
    use io::ErrorKind::{AddrInUse, AddrNotAvailable};
    let attempt = async |port| {
        let socket = outgoing(address)?;
        allow_any_address(&SockRef::from(&socket), address)?;
        socket.set_reuseaddr(true)?;
        socket.bind(SocketAddr::new(host, port))?;
        socket.connect(address).await
    };
    for _ in 0..PORT_TRIES {
        let port = rand::random_range(BORROWED_PORTS);
        match attempt(port).await {
            Err(error) if matches!(error.kind(), AddrInUse | AddrNotAvailable) => {}
            outcome => return outcome,
        }
    }
    Err(io::Error::new(AddrInUse, format!("{host} has no source port left")))
}

pub async fn connect(address: SocketAddr, bind: Option<Bind>) -> io::Result<TcpStream> {
    let socket = outgoing(address)?;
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
