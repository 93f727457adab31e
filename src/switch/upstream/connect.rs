//! Opens a connection to one next hop.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::error::{HopError, HopErrorKind};
use super::next_hops::NextHops;
use crate::net::trunk::Introduction;
use crate::net::{Link, socket};
use crate::pdu::text;
use crate::switch::path::Path;
use crate::table::NextHop;

/// An open connection to a next hop.
pub struct Upstream {
    pub link: Link,
    pub path: Path,
}

/// Connects to the first of a name's addresses that accepts.
pub async fn connect_any(
    next_hops: &NextHops,
    hop: &NextHop,
    time: Duration,
) -> Result<(TcpStream, Path), HopError> {
    connect_first(hop, resolve(next_hops, hop, time).await?, |_| None, time).await
}

pub async fn resolve(
    next_hops: &NextHops,
    hop: &NextHop,
    time: Duration,
) -> Result<Vec<SocketAddr>, HopError> {
    let slow = |_| {
        Err(format!("cannot resolve {} in {:.1} s", hop.address.host, time.as_secs_f64()).into())
    };
    timeout(time, next_hops.resolver.resolve(hop)).await.unwrap_or_else(slow)
}

pub async fn connect_first(
    hop: &NextHop,
    addresses: Vec<SocketAddr>,
    host_for: impl Fn(SocketAddr) -> Option<IpAddr>,
    time: Duration,
) -> Result<(TcpStream, Path), HopError> {
    let share = time / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
    let mut outcome = Err(format!("{hop} has no address in the family of its bind address").into());
    for address in addresses {
        if outcome.is_err() {
            outcome = connect(Path::new(hop.clone(), address), host_for(address), share).await;
        }
    }
    outcome
}

/// With a `host`, it connects from that address, which is not this machine's.
pub async fn connect(
    path: Path,
    host: Option<IpAddr>,
    time: Duration,
) -> Result<(TcpStream, Path), HopError> {
    let connecting = async {
        match host {
            Some(host) => socket::connect_as(host, path.address).await,
            None => socket::connect(path.address, path.hop.bind).await,
        }
    };
    let hint = host.map_or("", |_| "; its answers to the host must cross this machine too");
    let (kind, message) = match timeout(time, connecting).await {
        Ok(Ok(tcp)) => return Ok((tcp, path)),
        Ok(Err(error)) => {
            let is_cut = matches!(
                error.kind(),
                ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable | ErrorKind::NetworkDown
            );
            (
                if is_cut { HopErrorKind::Unreachable } else { HopErrorKind::Refusing },
                format!("cannot connect to {path}: {error}"),
            )
        }
        Err(_) => (
            HopErrorKind::Unreachable,
            format!("{path} did not accept a connection in {:.1} s{hint}", time.as_secs_f64()),
        ),
    };
    Err(HopError { kind, message })
}

impl Upstream {
    /// Readies a new connection for PDUs. Only a trunk is given the introduction.
    pub async fn open(
        next_hops: &NextHops,
        (tcp, mut path): (TcpStream, Path),
        introduction: &Introduction,
    ) -> Result<Self, HopError> {
        socket::tune(&tcp, next_hops.settings.dead_peer_timeout)
            .map_err(|error| format!("cannot connect to {path}: {error}"))?;
        let Some(name) = &path.hop.trunk else {
            return Ok(Self { link: Link::new(tcp, text::MAX_TEXT), path });
        };
        let trusted =
            next_hops.table.snapshot().stored.trunk(name.as_str()).map(|trunk| trunk.key.clone());
        let called = Box::pin(next_hops.settings.trunk_key.call(
            tcp,
            trusted.unwrap_or_default(),
            introduction,
        ))
        .await;
        let (stream, key) =
            called.map_err(|error| format!("{path} failed the handshake: {error}"))?;
        path.key = Some(key);
        Ok(Self { link: Link::new(stream, text::MAX_TEXT), path })
    }
}
