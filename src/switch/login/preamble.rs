//! What may come before a connection's first PDU: a load balancer's header, and a trunk's handshake.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;

use crate::net::{Stream, canonical, proxy, tls};
use crate::switch::state::Switch;
use crate::trace::Trunked;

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

/// None if the peer leaves without a word, as a load balancer's probe does.
pub async fn read_preamble(
    switch: &Switch,
    mut tcp: TcpStream,
    mut from: SocketAddr,
) -> io::Result<Option<Accepted>> {
    if switch.settings.trusted_proxies.iter().any(|proxy| proxy.matches(from))
        && peek(&tcp).await.is_some()
    {
        from = proxy::read_client(&mut tcp).await?.unwrap_or(from);
    }
    match peek(&tcp).await {
        None => Ok(None),
        Some(tls::FIRST_BYTE) => Box::pin(answer_trunk(switch, tcp)).await.map(Some),
        Some(_) => {
            Ok(Some(Accepted { stream: tcp.into(), from, trunk: None, trail: String::new() }))
        }
    }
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
