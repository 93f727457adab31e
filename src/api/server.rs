//! Accepts the console's connections, with TLS or without.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ConnectInfo;
use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::net::trunk::Secured;
use crate::net::{Stream, socket, tls};

/// The time limit for a TLS handshake and for each request's headers, so that silent clients do not
/// use up the connection limit.
const HEADER_TIME: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 128 * 1024;
const MAX_CONNECTIONS: usize = 1024;
/// The pause after `accept` fails, as it does without a free descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// After this, the streams of a browser that has vanished are given up.
const DEAD_CLIENT_TIME: Duration = Duration::from_secs(120);

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    app: Router,
    stop: CancellationToken,
) {
    let mut settings = http1::Builder::new();
    settings
        .timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIME)
        .max_buf_size(MAX_HEADER_BYTES);
    let mut connection =
        pin!(settings.serve_connection(TokioIo::new(stream), TowerToHyperService::new(app)));
    if stop.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}

fn for_client(app: &Router, from: SocketAddr) -> Router {
    Router::new().fallback_service(app.clone()).layer(Extension(ConnectInfo(from)))
}

/// Serves the switches that this one has dialled, until it is dropped. They need a token like anyone.
pub async fn serve_dialled(
    app: Router,
    calls: &mut mpsc::Receiver<Secured>,
    stop: CancellationToken,
) -> std::convert::Infallible {
    let mut connections = JoinSet::new();
    while let Some(mut secured) = calls.recv().await {
        while connections.try_join_next().is_some() {}
        let from = Stream::move_here(&mut secured.tls).and_then(|()| secured.tcp().peer_addr());
        if let Some(from) = from.ok().filter(|_| connections.len() < MAX_CONNECTIONS) {
            connections.spawn(converse(secured.tls, for_client(&app, from), stop.clone()));
        }
    }
    std::future::pending().await
}

/// With `tls` comes what is answered without it.
pub async fn serve(
    app: Router,
    tls: Option<(Arc<rustls::ServerConfig>, Router)>,
    tcp: TcpListener,
    stop: CancellationToken,
) {
    let mut connections = JoinSet::new();
    let accept = async {
        loop {
            let Ok((stream, from)) = tcp.accept().await else {
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS
                || socket::tune(&stream, DEAD_CLIENT_TIME).is_err()
            {
                continue;
            }
            let app = for_client(&app, from);
            let (tls, stop) = (tls.clone(), stop.clone());
            connections.spawn(async move {
                let Some((tls, plain)) = tls else { return converse(stream, app, stop).await };
                let mut first = [0];
                if timeout(HEADER_TIME, stream.peek(&mut first)).await.is_err() {
                    return;
                } else if first != [tls::FIRST_BYTE] {
                    return converse(stream, plain, stop).await;
                }
                if let Ok(Ok(stream)) =
                    timeout(HEADER_TIME, TlsAcceptor::from(tls).accept(stream)).await
                {
                    converse(stream, app, stop).await;
                }
            });
        }
    };
    tokio::select! {
        () = accept => {}
        () = stop.cancelled() => {}
    }
    drop(tcp);
    while connections.join_next().await.is_some() {}
}
