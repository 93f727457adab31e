//! Accepts the console's connections, with TLS or without.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::serve::{Listener, ListenerExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::{Api, router};
use crate::net::socket;

const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 256;
/// After this, the streams of a browser that has vanished are given up.
const DEAD_CLIENT_TIME: Duration = Duration::from_secs(120);

struct TlsListener {
    tcp: TcpListener,
    acceptor: TlsAcceptor,
    /// They run side by side, so that a silent client holds up nobody.
    handshakes: JoinSet<Option<(TlsStream<TcpStream>, SocketAddr)>>,
}

impl Listener for TlsListener {
    type Io = TlsStream<TcpStream>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            tokio::select! {
                (stream, from) = Listener::accept(&mut self.tcp), if self.handshakes.len() < MAX_HANDSHAKES => {
                    let handshake = tokio::time::timeout(HANDSHAKE_TIME, self.acceptor.accept(stream));
                    self.handshakes.spawn(async move { Some((handshake.await.ok()?.ok()?, from)) });
                }
                Some(outcome) = self.handshakes.join_next() => {
                    if let Ok(Some(accepted)) = outcome {
                        return accepted;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }
}

fn tune(stream: &TcpStream) {
    let _ = socket::tune(stream, DEAD_CLIENT_TIME);
}

pub async fn serve(
    api: Api,
    tcp: TcpListener,
    stop: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    let app = router(api.clone()).into_make_service_with_connect_info::<SocketAddr>();
    let serving = async {
        match api.settings.tls.clone() {
            None => {
                axum::serve(tcp.tap_io(|stream| tune(stream)), app)
                    .with_graceful_shutdown(stop)
                    .await
            }
            Some(tls) => {
                let listener =
                    TlsListener { tcp, acceptor: tls.into(), handshakes: JoinSet::new() };
                axum::serve(listener.tap_io(|stream| tune(stream.get_ref().0)), app)
                    .with_graceful_shutdown(stop)
                    .await
            }
        }
    };
    tokio::select! {
        outcome = serving => outcome,
        never = api.traffic.sample(&api.switch) => match never {},
    }
}
