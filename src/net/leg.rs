//! What the relay needs of either side of a connection, be it a socket or the embedded target.

use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use tokio::net::TcpStream;

use crate::pdu::{Header, Oversize, Pdu};

/// Why a connection cannot be used any more. The message continues a sentence about the peer.
#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("closed the connection")]
    Closed,
    #[error("closed the connection in the middle of a PDU")]
    Truncated,
    #[error("broke the connection: {0}")]
    Io(#[from] io::Error),
    #[error("has acknowledged nothing for {} (--dead-peer-timeout)", humantime::format_duration(*.0))]
    Dead(Duration),
    #[error("acknowledges no packet, so the path is cut (--path-timeout)")]
    Cut,
    #[error("sent too much: {0}")]
    Oversize(#[from] Oversize),
    #[error("closed the connection: {0}")]
    Ended(&'static str),
}

/// One side of a relayed connection: a [`Link`](super::Link), or a connection to the embedded
/// target.
///
/// To read, call [`Leg::next_pdu`] until it returns None, then [`Leg::poll_fill`]. To write,
/// [`Leg::queue`] any number of PDUs, then [`Leg::poll_flush`].
pub trait Leg {
    /// Whether a whole PDU has been read and not yet taken.
    fn has_pdu(&self) -> bool;

    /// The next PDU among those already read. See [`crate::pdu::Framer::next`] for `take_early`.
    fn next_pdu(
        &mut self,
        take_early: impl FnOnce(&Header, usize) -> bool,
    ) -> Result<Option<Pdu>, Oversize>;

    /// Reads once, `most` bytes at most, and returns how many came.
    fn poll_fill(&mut self, cx: &mut Context<'_>, most: usize) -> Poll<Result<usize, LinkError>>;

    fn queue(&mut self, pdu: Pdu);

    /// Queues part of an encoded PDU. Only a leg with a socket is given any.
    fn queue_piece(&mut self, _: Bytes) {}

    /// Writes all that is queued. With `more`, the kernel holds a last short segment back for the
    /// bytes that the caller is about to splice.
    fn poll_flush(&mut self, cx: &mut Context<'_>, more: bool) -> Poll<Result<(), LinkError>>;

    /// The socket, if bytes can be spliced to and from it.
    fn socket(&self) -> Option<&TcpStream> {
        None
    }

    /// The TCP connection underneath, be it plain or a trunk.
    fn tcp(&self) -> Option<&TcpStream> {
        None
    }
}
