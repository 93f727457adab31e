//! The bytes under a link: plain TCP, or a trunk's TLS.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::BufMut;
use rustix::net::{SendAncillaryBuffer, SendFlags};
use tokio::io::{AsyncWrite, AsyncWriteExt, BufReader, Interest};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::io::poll_read_buf;

/// How much is encrypted for one system call.
const TLS_WRITE: usize = 256 * 1024;

/// A connection's byte stream: plain TCP, or TLS on a trunk.
pub enum Stream {
    Plain(TcpStream),
    Secure(Box<TlsStream<BufReader<TcpStream>>>),
}

impl From<TcpStream> for Stream {
    fn from(tcp: TcpStream) -> Self {
        Self::Plain(tcp)
    }
}

impl Stream {
    pub(super) fn secure(mut stream: TlsStream<BufReader<TcpStream>>) -> Self {
        match &mut stream {
            TlsStream::Client(client) => client.get_mut().1.set_buffer_limit(Some(TLS_WRITE)),
            TlsStream::Server(server) => server.get_mut().1.set_buffer_limit(Some(TLS_WRITE)),
        }
        Self::Secure(Box::new(stream))
    }

    pub(super) fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(tcp) => tcp,
            Self::Secure(tls) => tls.get_ref().0.get_ref(),
        }
    }

    /// Whether a read is worth a buffer.
    pub(super) fn may_have_bytes(&self, cx: &mut Context<'_>) -> io::Result<bool> {
        match self {
            Self::Plain(tcp) => Ok(tcp.poll_read_ready(cx)?.is_ready()),
            Self::Secure(_) => Ok(true),
        }
    }

    /// Reads what has come. Zero is the end.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        room: &mut impl BufMut,
    ) -> Poll<io::Result<usize>> {
        let tls = match self {
            Self::Plain(tcp) => return poll_read_buf(Pin::new(tcp), cx, room),
            Self::Secure(tls) => tls,
        };
        let mut count = 0;
        // Each call gives one record. An end or an error shows again at the next read.
        loop {
            match poll_read_buf(Pin::new(&mut *tls), cx, room) {
                Poll::Ready(Ok(more @ 1..)) => count += more,
                _ if count > 0 => return Ok(count).into(),
                // Treat a missing TLS close_notify as a normal end. Framing already detects a PDU
                // that is cut short.
                Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    return Ok(0).into();
                }
                outcome => return outcome,
            }
        }
    }

    /// With `more`, the kernel holds a last short segment back.
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
        more: bool,
    ) -> Poll<io::Result<usize>> {
        let tcp = match self {
            Self::Plain(tcp) => tcp,
            Self::Secure(tls) => return Pin::new(tls).poll_write_vectored(cx, slices),
        };
        let flags = SendFlags::NOSIGNAL | if more { SendFlags::MORE } else { SendFlags::empty() };
        loop {
            ready!(tcp.poll_write_ready(cx))?;
            let sent = tcp.try_io(Interest::WRITABLE, || {
                Ok(match slices {
                    [only] => rustix::net::send(&*tcp, only, flags)?,
                    many => rustix::net::sendmsg(
                        &*tcp,
                        many,
                        &mut SendAncillaryBuffer::default(),
                        flags,
                    )?,
                })
            });
            if !sent.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
                return sent.into();
            }
        }
    }

    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self {
            Self::Plain(_) => Ok(()).into(),
            Self::Secure(tls) => Pin::new(tls).poll_flush(cx),
        }
    }

    /// Closing over unread bytes sends a reset, which can overtake our last PDU, so they are read.
    pub(super) async fn close(&mut self) -> io::Result<u64> {
        let tcp = match self {
            Self::Plain(tcp) => tcp.shutdown().await.map(|()| tcp)?,
            Self::Secure(tls) => tls.shutdown().await.map(|()| tls.get_mut().0.get_mut())?,
        };
        tokio::io::copy(tcp, &mut tokio::io::sink()).await
    }
}
