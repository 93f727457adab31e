//! The bytes under a link: plain TCP, or a trunk's TLS.

use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{BufMut, Bytes};
use rustix::net::{SendAncillaryBuffer, SendFlags};
use tokio::io::{AsyncWrite, AsyncWriteExt, BufReader, Interest};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::io::poll_read_buf;

use super::compression::Frames;

/// How much is encrypted for one system call.
const TLS_WRITE: usize = 256 * 1024;

/// A trunk connection whose handshake is done.
pub type Tls = TlsStream<BufReader<TcpStream>>;

/// A connection's byte stream: plain TCP, or TLS on a trunk.
pub enum Stream {
    Plain(TcpStream),
    Secure(Box<Secure>),
}

pub struct Secure {
    tls: Tls,
    /// With `compress`.
    frames: Option<Frames>,
}

impl From<TcpStream> for Stream {
    fn from(tcp: TcpStream) -> Self {
        Self::Plain(tcp)
    }
}

fn poll_read_tls(
    tls: &mut Tls,
    cx: &mut Context<'_>,
    room: &mut impl BufMut,
) -> Poll<io::Result<usize>> {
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

impl Secure {
    fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        room: &mut impl BufMut,
    ) -> Poll<io::Result<usize>> {
        let Some(frames) = &mut self.frames else { return poll_read_tls(&mut self.tls, cx, room) };
        loop {
            if let count @ 1.. = frames.unpack(room)? {
                return Ok(count).into();
            }
            let wanted = frames.shortfall();
            frames.incoming.reserve(wanted);
            match poll_read_tls(&mut self.tls, cx, &mut (&mut frames.incoming).limit(wanted))? {
                Poll::Ready(0) => return Ok(0).into(),
                Poll::Ready(_) => {}
                Poll::Pending => {
                    frames.free_buffers();
                    return Poll::Pending;
                }
            }
        }
    }

    fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_write_frame(cx))?;
        match &mut self.frames {
            Some(frames) => Ok(frames.pack(slices)).into(),
            None => Pin::new(&mut self.tls).poll_write_vectored(cx, slices),
        }
    }

    fn poll_write_frame(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(Frames { outgoing, .. }) = &mut self.frames else { return Ok(()).into() };
        while !outgoing.is_empty() {
            let count = ready!(Pin::new(&mut self.tls).poll_write(cx, outgoing))?;
            *outgoing = if count < outgoing.len() { outgoing.slice(count..) } else { Bytes::new() };
        }
        Ok(()).into()
    }
}

impl Stream {
    pub(super) fn secure(mut tls: Tls, has_frames: bool) -> Self {
        match &mut tls {
            TlsStream::Client(client) => client.get_mut().1.set_buffer_limit(Some(TLS_WRITE)),
            TlsStream::Server(server) => server.get_mut().1.set_buffer_limit(Some(TLS_WRITE)),
        }
        Self::Secure(Box::new(Secure { tls, frames: has_frames.then(Frames::default) }))
    }

    /// Has this thread's runtime watch a connection that was made on another.
    pub fn move_here(tls: &mut Tls) -> io::Result<()> {
        let tcp = tls.get_mut().0.get_mut();
        *tcp = TcpStream::from_std(tcp.as_fd().try_clone_to_owned()?.into())?;
        Ok(())
    }

    pub(super) fn frames(&mut self) -> Option<&mut Frames> {
        if let Self::Secure(secure) = self { secure.frames.as_mut() } else { None }
    }

    pub(super) fn tcp(&self) -> &TcpStream {
        match self {
            Self::Plain(tcp) => tcp,
            Self::Secure(secure) => secure.tls.get_ref().0.get_ref(),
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
        match self {
            Self::Plain(tcp) => poll_read_buf(Pin::new(tcp), cx, room),
            Self::Secure(secure) => secure.poll_read(cx, room),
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
            Self::Secure(secure) => return secure.poll_write(cx, slices),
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
            Self::Secure(secure) => {
                ready!(secure.poll_write_frame(cx))?;
                Pin::new(&mut secure.tls).poll_flush(cx)
            }
        }
    }

    /// Closing over unread bytes sends a reset, which can overtake our last PDU, so they are read.
    pub(super) async fn close(&mut self) -> io::Result<u64> {
        let tcp = match self {
            Self::Plain(tcp) => tcp.shutdown().await.map(|()| tcp)?,
            Self::Secure(secure) => {
                secure.tls.shutdown().await?;
                secure.tls.get_mut().0.get_mut()
            }
        };
        tokio::io::copy(tcp, &mut tokio::io::sink()).await
    }
}
