//! Opens a connection to one next hop.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::error::{HopError, HopErrorKind};
use super::next_hops::NextHops;
use crate::net::savings::Features;
use crate::net::standby::Purpose;
use crate::net::trunk::{Introduction, Secured};
use crate::net::{Fingerprint, Link, socket};
use crate::pdu::text;
use crate::switch::path::Path;
use crate::table::NextHop;

/// An open connection to a next hop.
pub struct Upstream {
    pub link: Link,
    pub path: Path,
    /// Those that the other end of a trunk has agreed to.
    pub features: Features,
}

/// A connection on which nothing has been said yet.
pub enum Connected {
    Tcp(TcpStream),
    /// The next hop had dialled it.
    Dialled(Box<Secured>),
}

impl Connected {
    pub fn tcp(&self) -> &TcpStream {
        match self {
            Self::Tcp(tcp) => tcp,
            Self::Dialled(secured) => secured.tcp(),
        }
    }
}

/// Connects to the first of a name's addresses that accepts.
pub async fn connect_any(
    next_hops: &NextHops,
    hop: &NextHop,
    time: Duration,
) -> Result<(Connected, Path), HopError> {
    connect_first(next_hops, hop, resolve(next_hops, hop, time).await?, |_| None, time).await
}

pub async fn resolve(
    next_hops: &NextHops,
    hop: &NextHop,
    time: Duration,
) -> Result<Vec<SocketAddr>, HopError> {
    let slow = |_| {
        let host = hop.address.portal().map(|portal| portal.host.to_string()).unwrap_or_default();
        Err(format!("cannot resolve {host} in {:.1} s", time.as_secs_f64()).into())
    };
    timeout(time, next_hops.resolver.resolve(hop)).await.unwrap_or_else(slow)
}

pub async fn connect_first(
    next_hops: &NextHops,
    hop: &NextHop,
    addresses: Vec<SocketAddr>,
    host_for: impl Fn(SocketAddr) -> Option<IpAddr>,
    time: Duration,
) -> Result<(Connected, Path), HopError> {
    let share = time / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
    let mut outcome = Err(format!("{hop} has no address in the family of its bind address").into());
    for address in addresses {
        if outcome.is_err() {
            outcome =
                connect(next_hops, Path::new(hop.clone(), address), host_for(address), share).await;
        }
    }
    outcome
}

/// With a `host`, it connects from that address, which is not this machine's.
pub async fn connect(
    next_hops: &NextHops,
    path: Path,
    host: Option<IpAddr>,
    time: Duration,
) -> Result<(Connected, Path), HopError> {
    if path.hop.address.is_dialled() {
        return Box::pin(take_dialled(next_hops, path, time)).await;
    }
    let connecting = async {
        match host {
            Some(host) => socket::connect_as(host, path.address).await,
            None => socket::connect(path.address, path.hop.bind).await,
        }
    };
    let hint = host.map_or("", |_| "; its answers to the host must cross this machine too");
    let (kind, message) = match timeout(time, connecting).await {
        Ok(Ok(tcp)) => return Ok((Connected::Tcp(tcp), path)),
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

fn trusted_keys(next_hops: &NextHops, hop: &NextHop) -> Vec<Fingerprint> {
    let table = next_hops.table.snapshot();
    let trunk = hop.trunk.as_ref().and_then(|name| table.stored.trunk(name.as_str()));
    trunk.map(|trunk| trunk.key.clone()).unwrap_or_default()
}

async fn take_dialled(
    next_hops: &NextHops,
    path: Path,
    time: Duration,
) -> Result<(Connected, Path), HopError> {
    // A further connection of a session must reach the same switch of its site.
    let mut keys = trusted_keys(next_hops, &path.hop);
    keys.retain(|key| path.key.is_none_or(|wanted| wanted == *key));
    match timeout(time, next_hops.dialled.take(&keys, Purpose::Session)).await {
        Ok(Some(secured)) => Ok((Connected::Dialled(Box::new(secured)), path)),
        Ok(None) if next_hops.dialled.knows(&keys) => {
            Err(format!("{path} no longer dials in; that switch or its link is down").into())
        }
        Ok(None) => Err(format!(
            "{path} has not dialled in since this switch started; `trunk list` there says why, if its \
             trunk has `dial`"
        )
        .into()),
        Err(_) => Err(HopError {
            kind: HopErrorKind::Unreachable,
            message: format!("{path} answered on no connection in {:.1} s", time.as_secs_f64()),
        }),
    }
}

impl Upstream {
    /// Readies a new connection for PDUs. Only a trunk is given the introduction.
    pub async fn open(
        next_hops: &NextHops,
        (connected, mut path): (Connected, Path),
        introduction: Introduction,
    ) -> Result<Self, HopError> {
        socket::tune(connected.tcp(), next_hops.settings.dead_peer_timeout)
            .map_err(|error| format!("cannot connect to {path}: {error}"))?;
        let connected = match connected {
            Connected::Tcp(tcp) if path.hop.trunk.is_none() => {
                let link = Link::new(tcp, text::MAX_TEXT);
                return Ok(Self { link, path, features: Features::default() });
            }
            trunk => trunk,
        };
        let trusted = trusted_keys(next_hops, &path.hop);
        let call = Box::pin(async {
            let secured = match connected {
                Connected::Tcp(tcp) => next_hops.settings.trunk_key.call(tcp, trusted).await?,
                Connected::Dialled(secured) => *secured,
            };
            std::io::Result::Ok((secured.key, secured.introduce(introduction).await?))
        });
        let (key, (stream, features)) =
            call.await.map_err(|error| format!("{path} failed the handshake: {error}"))?;
        path.key = Some(key);
        Ok(Self { link: Link::new(stream, text::MAX_TEXT), path, features })
    }
}
