//! What may come before a connection's first PDU: a load balancer's header, and a trunk's handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;

use crate::net::{Stream, canonical, proxy, socket, tls};
use crate::switch::state::Switch;
use crate::trace::{Labels, Trunked};

const COPY_BYTES: usize = 64 * 1024;

/// A connection whose next byte begins its first PDU.
pub struct Accepted {
    pub stream: Stream,
    /// The initiator's address, as far as it can be believed.
    pub from: SocketAddr,
    pub trunk: Option<Arc<Trunked>>,
    pub trail: String,
}

async fn peek(tcp: &TcpStream) -> Option<u8> {
    let mut first = [0];
    tcp.peek(&mut first).await.ok().filter(|count| *count > 0).map(|_| first[0])
}

/// How a connection begins.
pub enum Opening {
    /// The peer has left without a word, as a load balancer's probe does.
    Nothing,
    Login(Accepted),
    /// An intercepted connection is a trunk between two other switches.
    ForeignTls(TcpStream),
}

pub async fn read_preamble(
    switch: &Switch,
    mut tcp: TcpStream,
    labels: &Labels,
) -> io::Result<Opening> {
    let (mut from, is_intercepted) = (labels.from, labels.is_intercepted());
    if !is_intercepted
        && switch.settings.trusted_proxies.iter().any(|proxy| proxy.matches(from))
        && peek(&tcp).await.is_some()
    {
        from = proxy::read_client(&mut tcp).await?.unwrap_or(from);
    }
    match peek(&tcp).await {
        None => Ok(Opening::Nothing),
        Some(tls::FIRST_BYTE) if is_intercepted && switch.settings.fails_closed => {
            Err(io::Error::other("no rule can apply to TLS, so --fail-closed does not let it pass"))
        }
        Some(tls::FIRST_BYTE) if is_intercepted => Ok(Opening::ForeignTls(tcp)),
        Some(tls::FIRST_BYTE) => Box::pin(answer_trunk(switch, tcp)).await.map(Opening::Login),
        Some(_) => Ok(Opening::Login(Accepted {
            stream: tcp.into(),
            from,
            trunk: None,
            trail: String::new(),
        })),
    }
}

/// Copies an intercepted connection to where it was going, until either end closes.
pub async fn pass_unread(switch: &Switch, mut tcp: TcpStream, labels: &Labels) -> io::Result<()> {
    let connecting = socket::connect_as(labels.from.ip(), labels.portal);
    let mut onward = tokio::time::timeout(switch.settings.login_timeout, connecting).await??;
    socket::tune(&onward, switch.settings.dead_peer_timeout)?;
    // An end that only pauses keeps its connection.
    [&tcp, &onward].iter().try_for_each(|leg| SockRef::from(*leg).set_tcp_user_timeout(None))?;
    tokio::io::copy_bidirectional_with_sizes(&mut tcp, &mut onward, COPY_BYTES, COPY_BYTES)
        .await
        .map(drop)
}

async fn answer_trunk(switch: &Switch, tcp: TcpStream) -> io::Result<Accepted> {
    let table = switch.table.snapshot();
    let trunks = &table.stored.trunks;
    let failed = |error| io::Error::other(format!("its trunk failed: {error}"));
    let trusted = trunks.iter().flat_map(|trunk| trunk.key.clone()).collect();
    let (stream, key, introduction) =
        switch.settings.trunk_key.answer(tcp, trusted).await.map_err(failed)?;
    let name = trunks
        .iter()
        .find(|trunk| trunk.key.contains(&key))
        .ok_or(io::ErrorKind::PermissionDenied)?
        .name
        .to_string();
    let trunk = Some(Arc::new(Trunked {
        name,
        key,
        path: introduction.path,
        origin: introduction.origin,
        has_backup: introduction.has_backup,
        patience: introduction.patience_ms.map(Duration::from_millis),
    }));
    Ok(Accepted { stream, from: canonical(introduction.from), trunk, trail: introduction.trail })
}
