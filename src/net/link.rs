//! One TCP connection, read and written in PDUs.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{BufMut, Bytes, BytesMut};
use rustix::event::{PollFd, PollFlags, Timespec};
use socket2::SockRef;
use tokio::net::TcpStream;

use super::outbox::Outbox;
use super::savings::Savings;
use super::{Leg, LinkError, Stream, buffers};
use crate::pdu::{Framer, Header, Opcode, Oversize, Pdu, Sink};

const SLICES_PER_WRITE: usize = 128;
/// With less room than this, a fresh buffer is cheaper than the short read.
const LEAST_ROOM: usize = 16 * 1024;
/// How long a closing connection may take to deliver its last PDUs.
const CLOSE_TIME: Duration = Duration::from_secs(2);

/// A TCP or TLS connection that reads and writes PDUs.
///
/// 1. During login, exchange single PDUs with [`Link::send`] and [`Link::receive`].
/// 2. When the login completes, set the agreed digests and segment limit in `framer`.
/// 3. Carry on the same way, or use the [`Leg`] methods to move many PDUs per system call.
/// 4. [`Link::close`] delivers what is queued. Dropping the link discards it, and resets an
///    outgoing connection unless [`Link::close_without_reset`] was called.
pub struct Link {
    stream: Stream,
    pub framer: Framer,
    inbox: BytesMut,
    /// Whether `inbox` is one of the pool's buffers.
    inbox_pooled: bool,
    outbox: Outbox,
}

impl Link {
    pub fn new(stream: impl Into<Stream>, max_data_len: usize) -> Self {
        let framer = Framer { max_data_len, ..Framer::default() };
        Self {
            stream: stream.into(),
            framer,
            inbox: BytesMut::new(),
            inbox_pooled: false,
            outbox: Outbox::default(),
        }
    }

    /// For the end of the login. It does nothing unless the trunk has `compress`.
    pub fn start_compressing(&mut self, savings: Option<Arc<Savings>>) {
        if let Some(frames) = self.stream.frames() {
            (frames.compresses, frames.savings) = (true, savings);
        }
    }

    /// Makes room for the rest of the PDU that has begun, so that it ends up in one piece.
    fn make_room(&mut self) {
        let shortfall = self.framer.shortfall(&self.inbox).filter(|missing| *missing > 0);
        // Grow the buffer only as bytes arrive, so that a header with a huge length cannot claim
        // memory.
        let most = self.inbox.len().max(buffers::CAPACITY);
        let wanted = shortfall.map_or(LEAST_ROOM, |missing| missing.min(most));
        if self.inbox.capacity() - self.inbox.len()
            >= if shortfall > Some(most) { LEAST_ROOM } else { wanted }
        {
            return;
        }
        let needed = self.inbox.len() + wanted;
        let pooled = needed <= buffers::CAPACITY;
        let mut fresh = if pooled { buffers::take() } else { BytesMut::with_capacity(needed) };
        fresh.extend_from_slice(&self.inbox);
        self.replace_inbox(fresh, pooled);
    }

    fn replace_inbox(&mut self, inbox: BytesMut, pooled: bool) {
        let old = std::mem::replace(&mut self.inbox, inbox);
        if std::mem::replace(&mut self.inbox_pooled, pooled) {
            buffers::give_back(old);
        }
    }

    pub async fn send(&mut self, pdu: Pdu) -> Result<(), LinkError> {
        self.queue(pdu);
        self.flush().await
    }

    pub async fn flush(&mut self) -> Result<(), LinkError> {
        poll_fn(|cx| self.poll_flush(cx, false)).await
    }

    /// The next PDU. Nothing is lost if the future is dropped.
    pub async fn receive(&mut self) -> Result<Pdu, LinkError> {
        loop {
            if let Some(pdu) = self.next_pdu(|_, _| false)? {
                return Ok(pdu);
            }
            poll_fn(|cx| self.poll_fill(cx, usize::MAX)).await?;
        }
    }

    /// The opcode of the next PDU, as soon as its first byte is there.
    pub async fn peek_opcode(&mut self) -> Result<Opcode, LinkError> {
        loop {
            if let Some(byte) = self.inbox.first() {
                return Ok(Opcode::of_first_byte(*byte));
            }
            poll_fn(|cx| self.poll_fill(cx, usize::MAX)).await?;
        }
    }

    /// Waits for the peer to go away. What it sends meanwhile is kept, up to one buffer.
    pub async fn gone(&mut self) -> LinkError {
        while self.inbox.len() < buffers::CAPACITY {
            if let Err(error) = poll_fn(|cx| self.poll_fill(cx, usize::MAX)).await {
                return error;
            }
        }
        std::future::pending().await
    }

    /// Whether the peer has closed or broken the connection, even behind bytes that are still unread.
    pub fn has_hung_up(&self) -> bool {
        let mut watched = [PollFd::new(self.stream.tcp(), PollFlags::RDHUP)];
        rustix::event::poll(&mut watched, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    /// Lets an outgoing connection end in order when it is dropped.
    pub fn close_without_reset(&self) {
        let _ = SockRef::from(self.stream.tcp()).set_linger(None);
    }

    /// Delivers what is queued, then closes in order.
    pub async fn close(&mut self) {
        let deliver = async {
            self.flush().await.map_err(io::Error::other)?;
            self.stream.close().await
        };
        let _ = tokio::time::timeout(CLOSE_TIME, deliver).await;
    }
}

impl Leg for Link {
    fn next_pdu(
        &mut self,
        take_early: impl FnOnce(&Header, usize) -> bool,
    ) -> Result<Option<Pdu>, Oversize> {
        self.framer.next(&mut self.inbox, take_early)
    }

    fn has_pdu(&self) -> bool {
        self.framer.shortfall(&self.inbox) == Some(0)
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>, most: usize) -> Poll<Result<usize, LinkError>> {
        if self.stream.may_have_bytes(cx)? {
            self.make_room();
            let mut room = (&mut self.inbox).limit(most);
            match self.stream.poll_read(cx, &mut room)? {
                Poll::Ready(0) if self.inbox.is_empty() => return Err(LinkError::Closed).into(),
                Poll::Ready(0) => return Err(LinkError::Truncated).into(),
                Poll::Ready(count) => return Ok(count).into(),
                Poll::Pending => {}
            }
        }
        if self.inbox.is_empty() {
            self.replace_inbox(BytesMut::new(), false);
        }
        Poll::Pending
    }

    fn queue(&mut self, pdu: Pdu) {
        pdu.encode(self.framer.digests, &mut self.outbox);
    }

    fn queue_piece(&mut self, bytes: Bytes) {
        self.outbox.share(bytes);
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>, more: bool) -> Poll<Result<(), LinkError>> {
        while !self.outbox.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            let used = self.outbox.fill(&mut slices);
            let count = ready!(self.stream.poll_write(cx, &slices[..used], more))?;
            self.outbox.advance(count);
        }
        self.stream.poll_flush(cx).map_err(LinkError::from)
    }

    fn socket(&self) -> Option<&TcpStream> {
        if let Stream::Plain(tcp) = &self.stream { Some(tcp) } else { None }
    }

    fn tcp(&self) -> Option<&TcpStream> {
        Some(self.stream.tcp())
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.replace_inbox(BytesMut::new(), false);
    }
}
