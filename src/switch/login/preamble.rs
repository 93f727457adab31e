//! What may come before a connection's first PDU: a load balancer's header, and a trunk's handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::SockRef;
use tokio::net::TcpStream;

use crate::net::trunk::Secured;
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
    /// Another switch has dialled it for this one to use.
    StandingBy(Box<Secured>),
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
        Some(tls::FIRST_BYTE) => Box::pin(answer_trunk(switch, tcp)).await,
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

fn trunk_failed(error: io::Error) -> io::Error {
    io::Error::other(format!("its trunk failed: {error}"))
}

async fn answer_trunk(switch: &Switch, tcp: TcpStream) -> io::Result<Opening> {
    let table = switch.table.snapshot();
    let trusted = table.stored.trunks.iter().flat_map(|trunk| trunk.key.clone()).collect();
    let secured = switch.settings.trunk_key.answer(tcp, trusted).await.map_err(trunk_failed)?;
    match secured.is_standing_by() {
        true => Ok(Opening::StandingBy(Box::new(secured))),
        false => read_introduction(switch, secured).await,
    }
}

pub async fn read_introduction(switch: &Switch, secured: Secured) -> io::Result<Opening> {
    let key = secured.key;
    let (stream, introduction) = secured.be_introduced().await.map_err(trunk_failed)?;
    let table = switch.table.snapshot();
    let trunk = table.stored.trunk_with_key(&key).ok_or(io::ErrorKind::PermissionDenied)?;
    let name = trunk.name.to_string();
    let trunk = Some(Arc::new(Trunked {
        name,
        key,
        path: introduction.path,
        origin: introduction.origin,
        has_backup: introduction.has_backup,
        is_accelerated: introduction.features.accelerate,
        patience: introduction.patience_ms.map(Duration::from_millis),
    }));
    let (from, trail) = (canonical(introduction.from), introduction.trail);
    Ok(Opening::Login(Accepted { stream, from, trunk, trail }))
}
