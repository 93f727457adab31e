//! One connection to a syslog collector: over UDP, TCP, TLS or the local socket.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::socket::getsockopt;
use nix::{getsockopt_impl, libc, sockopt_impl};
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, CertificateError, ClientConfig};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest};
use tokio::net::{TcpStream, UdpSocket, UnixDatagram, UnixStream};
use tokio_util::io::InspectWriter;

use crate::net::tls::{self, TlsError};
use crate::net::{Host, HostPort, socket};
use crate::table::{Destination, Framing, Sink};

const DEAD_COLLECTOR_TIME: Duration = Duration::from_secs(30);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// An open connection.
pub enum Collector {
    Udp(UdpSocket),
    Local(UnixDatagram),
    Stream { stream: Box<dyn Stream>, framing: Framing, tcp: Option<TcpProgress> },
}

/// `struct tcp_info` as far as `tcpi_bytes_acked`, which Linux has had since 4.1.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct TcpCounts {
    _others: [u64; 15],
    bytes_acked: u64,
}

sockopt_impl!(Counts, GetOnly, libc::IPPROTO_TCP, libc::TCP_INFO, TcpCounts);

/// How many bytes have been given to a TCP socket, and how many the other end has.
pub struct TcpProgress {
    socket: OwnedFd,
    written: Arc<AtomicU64>,
}

async fn tcp(address: &HostPort) -> io::Result<(impl Stream + use<>, TcpProgress)> {
    let stream = TcpStream::connect(address.to_string()).await?;
    socket::tune(&stream, DEAD_COLLECTOR_TIME)?;
    let progress =
        TcpProgress { socket: stream.as_fd().try_clone_to_owned()?, written: Arc::default() };
    let written = progress.written.clone();
    let count = move |bytes: &[u8]| {
        written.fetch_add(bytes.len() as u64, Relaxed);
    };
    Ok((InspectWriter::new(stream, count), progress))
}

async fn udp(address: &HostPort) -> io::Result<UdpSocket> {
    let found = tokio::net::lookup_host(address.to_string()).await?;
    let peer = found.min_by_key(SocketAddr::is_ipv6).ok_or(io::ErrorKind::NotFound)?;
    let any = match peer {
        SocketAddr::V4(_) => SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
    };
    let socket = UdpSocket::bind(any).await?;
    socket.connect(peer).await.map(|()| socket)
}

/// Reads a sink's certificates. An error comes with the key that is at fault.
pub fn tls_settings(sink: &Sink) -> Result<ClientConfig, (&'static str, TlsError)> {
    let config = tls::trusting(sink.ca.as_deref()).map_err(|why| ("ca", why))?;
    let Some(cert) = &sink.cert else { return Ok(config) };
    let chain = tls::certificates(cert).map_err(|why| ("cert", why))?;
    tls::with_certificate(config, chain, sink.key.as_ref().unwrap_or(cert))
        .map_err(|why| ("key", why))
}

impl Collector {
    pub async fn open(sink: &Sink) -> io::Result<Self> {
        let framing = sink.framing.unwrap_or(Framing::OctetCounting);
        Ok(match &sink.url {
            Destination::Udp(address) => Self::Udp(udp(address).await?),
            Destination::Tcp(address) => {
                let (stream, progress) = tcp(address).await?;
                Self::Stream { stream: Box::new(stream), framing, tcp: Some(progress) }
            }
            Destination::Tls(address) => {
                let (stream, progress) = tcp(address).await?;
                // Reading them each time lets a renewed certificate take effect.
                let config = tls_settings(sink).map_err(|(_, why)| io::Error::other(why))?;
                let name = match &address.host {
                    Host::Ip(ip) => ServerName::from(*ip),
                    Host::Name(name) => {
                        ServerName::try_from(name.to_string()).map_err(io::Error::other)?
                    }
                };
                let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
                let stream = Box::new(connector.connect(name, stream).await?);
                Self::Stream { stream, framing, tcp: Some(progress) }
            }
            Destination::Unix(path) => {
                let socket = UnixDatagram::unbound()?;
                match socket.connect(path) {
                    Ok(()) => Self::Local(socket),
                    Err(_) => {
                        let stream = Box::new(UnixStream::connect(path).await?);
                        Self::Stream { stream, framing: Framing::Newline, tcp: None }
                    }
                }
            }
            Destination::File(_) => return Err(io::ErrorKind::Unsupported.into()),
        })
    }

    pub fn is_tcp(&self) -> bool {
        matches!(self, Self::Stream { tcp: Some(_), .. })
    }

    /// The most messages that [`Self::send`] takes.
    pub fn at_once(&self) -> usize {
        if matches!(self, Self::Stream { .. }) { 64 } else { 1 }
    }

    pub async fn send(&mut self, messages: impl Iterator<Item = &Vec<u8>>) -> io::Result<()> {
        let mut messages = messages.peekable();
        let Some(first) = messages.peek() else { return Ok(()) };
        match self {
            Self::Udp(socket) => socket.send(first).await.map(drop),
            Self::Local(socket) => socket.send(first).await.map(drop),
            Self::Stream { stream, framing, .. } => {
                let frame = |message: &Vec<u8>| match framing {
                    Framing::OctetCounting => {
                        [format!("{} ", message.len()).as_bytes(), message].concat()
                    }
                    Framing::Newline => [message, &b"\n"[..]].concat(),
                };
                let frames: Vec<_> = messages.map(frame).collect();
                stream.write_all(&frames.concat()).await?;
                stream.flush().await
            }
        }
    }

    /// A position after all that has been sent, to compare with [`Self::acknowledged`].
    pub fn written(&self) -> u64 {
        match self {
            Self::Stream { tcp: Some(tcp), .. } => tcp.written.load(Relaxed),
            _ => 0,
        }
    }

    pub fn acknowledged(&self) -> u64 {
        match self {
            // The kernel counts the SYN as a byte.
            Self::Stream { tcp: Some(tcp), .. } => getsockopt(&tcp.socket, Counts)
                .map_or(u64::MAX, |counts| counts.bytes_acked.saturating_sub(1)),
            _ => u64::MAX,
        }
    }

    /// Waits for the collector to refuse or to leave. Ok if it has closed the connection in order.
    pub async fn ended(&mut self) -> io::Result<()> {
        match self {
            Self::Udp(socket) => {
                let refusal = || socket.take_error()?.ok_or(io::ErrorKind::WouldBlock.into());
                Err(socket.async_io(Interest::ERROR, refusal).await?)
            }
            Self::Local(_) => std::future::pending().await,
            Self::Stream { stream, .. } => loop {
                match stream.read(&mut [0; 512]).await {
                    Ok(1..) => {}
                    // Few collectors say farewell in TLS.
                    Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
                        return Err(error);
                    }
                    _ => return Ok(()),
                }
            },
        }
    }

    pub async fn close(&mut self) -> io::Result<()> {
        if let Self::Stream { stream, .. } = self { stream.shutdown().await } else { Ok(()) }
    }
}

/// What a collector's refusal of a new TLS connection most likely means.
pub fn likely_refusal(sink: &Sink) -> &'static str {
    match sink.cert {
        None => "it demands a client certificate; give the sink `cert` and `key`",
        Some(_) => "it does not accept the client certificate of `cert`; make it trust that",
    }
}

/// The cause of a failure, with what to do about it.
pub fn explain(sink: &Sink, error: &io::Error) -> String {
    use AlertDescription::{InternalError, ProtocolVersion};
    let hint = match tls::failure(error) {
        Some(rustls::Error::AlertReceived(InternalError | ProtocolVersion)) => None,
        Some(rustls::Error::AlertReceived(_)) => Some(likely_refusal(sink)),
        Some(rustls::Error::InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        )) => Some("give the sink `ca`, with the authority of the collector's certificate"),
        Some(rustls::Error::InvalidMessage(_)) => Some("if it does not speak TLS, write tcp://"),
        _ if error.kind() == io::ErrorKind::ConnectionRefused => {
            Some("is the collector listening there?")
        }
        _ if error.kind() == io::ErrorKind::ConnectionReset
            && matches!(sink.url, Destination::Tcp(_)) =>
        {
            Some("if that lasts, it may want tls:// or another `framing`")
        }
        _ => None,
    };
    hint.map_or(error.to_string(), |hint| format!("{error}; {hint}"))
}
