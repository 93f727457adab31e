//! Carries syslog messages over UDP, TCP, TLS and the local socket, and reconnects.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket, UnixDatagram, UnixStream};

use super::cpu_throttle::CpuThrottle;
use super::message::Formatter;
use super::{Plan, Shipment};
use crate::net::{Host, HostPort, socket};
use crate::table::Destination;

const PROVING_TIME: Duration = Duration::from_millis(500);
const CONNECT_TIME: Duration = Duration::from_secs(5);
const DEAD_COLLECTOR_TIME: Duration = Duration::from_secs(30);

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

enum Connection {
    Udp(UdpSocket),
    Local(UnixDatagram),
    /// Messages end with a newline.
    LocalStream(Box<dyn Stream>),
    /// Messages start with their length (RFC 6587, 3.4.1).
    Counted(Box<dyn Stream>),
}

async fn tcp(address: &HostPort) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address.to_string()).await?;
    socket::tune(&stream, DEAD_COLLECTOR_TIME).map(|()| stream)
}

impl Connection {
    async fn open(plan: &Plan) -> io::Result<Self> {
        Ok(match (&plan.sink.url, &plan.tls) {
            (Destination::Udp(address), _) => {
                let peer = tokio::net::lookup_host(address.to_string())
                    .await?
                    .min_by_key(SocketAddr::is_ipv6)
                    .ok_or(io::ErrorKind::NotFound)?;
                let any = if peer.is_ipv4() {
                    SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))
                } else {
                    (Ipv6Addr::UNSPECIFIED, 0).into()
                };
                let socket = UdpSocket::bind(any).await?;
                socket.connect(peer).await.map(|()| Self::Udp(socket))?
            }
            (Destination::Tcp(address), _) => Self::Counted(Box::new(tcp(address).await?)),
            (Destination::Tls(address), Some(config)) => {
                let name = match &address.host {
                    Host::Ip(ip) => ServerName::from(*ip),
                    Host::Name(name) => {
                        ServerName::try_from(name.to_string()).map_err(io::Error::other)?
                    }
                };
                Self::Counted(Box::new(
                    tokio_rustls::TlsConnector::from(config.clone())
                        .connect(name, tcp(address).await?)
                        .await?,
                ))
            }
            (Destination::Unix(path), _) => {
                let socket = UnixDatagram::unbound()?;
                match socket.connect(path) {
                    Ok(()) => Self::Local(socket),
                    Err(_) => Self::LocalStream(Box::new(UnixStream::connect(path).await?)),
                }
            }
            _ => return Err(io::ErrorKind::Unsupported.into()),
        })
    }

    /// Takes what it has sent off `messages`. After an error, a stream's are all sent again.
    async fn send(&mut self, messages: &mut VecDeque<Vec<u8>>) -> io::Result<()> {
        let is_counted = matches!(self, Self::Counted(_));
        while let Some(message) = messages.front() {
            match self {
                Self::Udp(socket) => socket.send(message).await?,
                Self::Local(socket) => socket.send(message).await?,
                Self::LocalStream(stream) | Self::Counted(stream) => {
                    let frame = |message: &Vec<u8>| match is_counted {
                        true => [format!("{} ", message.len()).as_bytes(), message].concat(),
                        false => [message, &b"\n"[..]].concat(),
                    };
                    stream
                        .write_all(&messages.iter().map(frame).collect::<Vec<_>>().concat())
                        .await?;
                    return stream.flush().await.map(|()| messages.clear());
                }
            };
            messages.pop_front();
        }
        Ok(())
    }

    /// Waits for the collector to close the connection. Otherwise the first records after its
    /// restart would be written to a dead socket and lost.
    async fn closed(&mut self) -> io::Error {
        let (Self::LocalStream(stream) | Self::Counted(stream)) = self else {
            return std::future::pending().await;
        };
        while stream.read(&mut [0; 512]).await.is_ok_and(|count| count > 0) {}
        io::Error::other("the collector closed the connection")
    }
}

async fn deliver(
    plan: &Plan,
    shipment: &Shipment,
    unsent: &mut VecDeque<Vec<u8>>,
    has_news: &mut bool,
) -> io::Result<()> {
    let (formatter, mut cpu_throttle) = (Formatter::new(&plan.sink), CpuThrottle::default());
    let mut connection = tokio::time::timeout(CONNECT_TIME, Connection::open(plan)).await??;
    // Only a second datagram learns that the first was refused, and a stream may be closed at once.
    let (is_udp, mut is_proven) = (matches!(connection, Connection::Udp(_)), false);
    let mut has_lasted = std::pin::pin!(tokio::time::sleep(PROVING_TIME));
    loop {
        let count = unsent.len();
        let sent = connection.send(unsent).await;
        shipment.count_sent(count - unsent.len());
        if sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
            && is_udp
            // A lost gap report is not counted as a loss. That would cause another report, without
            // end.
            && std::mem::take(has_news)
        {
            shipment.sent.fetch_sub(1, Relaxed);
            shipment.records.lose(1);
        }
        sent?;
        if is_proven {
            shipment.succeed();
        }
        is_proven |= is_udp && count > 0;
        let batch = tokio::select! {
            biased;
            error = connection.closed() => return Err(error),
            () = &mut has_lasted, if !is_udp && !is_proven => {
                is_proven = true;
                continue;
            }
            batch = shipment.records.next() => batch,
        };
        let Some(batch) = batch else { break };
        *has_news |= batch.iter().any(|record| !record.is_gap());
        cpu_throttle
            .work(batch.len(), || {
                unsent.extend(batch.iter().map(|record| formatter.format(record)))
            })
            .await;
    }
    match &mut connection {
        Connection::LocalStream(stream) | Connection::Counted(stream) => stream.shutdown().await,
        _ => Ok(()),
    }
}

pub async fn ship(plan: &Plan, shipment: &Shipment) {
    let (mut unsent, mut has_news) = (VecDeque::new(), false);
    while let Err(error) = deliver(plan, shipment, &mut unsent, &mut has_news).await {
        shipment.fail(format!("cannot deliver to {}: {error}", plan.sink.url)).await;
    }
}
