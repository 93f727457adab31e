//! Moves bytes from one socket to another through a pipe, without copying them.

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::task::{Context, Poll, ready};

use rustix::pipe::{self, PipeFlags, SpliceFlags};
use tokio::io::Interest;
use tokio::net::TcpStream;

use super::LinkError;

/// Holds the usual largest data segment. An unprivileged user may be given less.
const PIPE_SIZE: usize = 256 * 1024;
const MOST_POOLED: usize = 8;

thread_local! {
    static POOL: RefCell<Vec<Pipe>> = const { RefCell::new(Vec::new()) };
}

/// Which of the two sockets failed during a splice.
pub enum SpliceError {
    Source(LinkError),
    Destination(LinkError),
}

/// The kernel pipe through which `splice` moves bytes between two sockets.
pub struct Pipe {
    read_end: OwnedFd,
    write_end: OwnedFd,
    held: usize,
}

impl Pipe {
    pub fn take() -> io::Result<Self> {
        if let Some(pooled) = POOL.with_borrow_mut(Vec::pop) {
            return Ok(pooled);
        }
        let (read_end, write_end) = pipe::pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
        // A smaller pipe only takes more calls.
        let _ = pipe::fcntl_setpipe_size(&write_end, PIPE_SIZE);
        Ok(Self { read_end, write_end, held: 0 })
    }

    pub fn give_back(self) {
        POOL.with_borrow_mut(|pool| {
            if self.held == 0 && pool.len() < MOST_POOLED {
                pool.push(self);
            }
        });
    }

    /// Whether bytes are waiting for the destination.
    pub fn is_holding(&self) -> bool {
        self.held > 0
    }

    /// Moves `remaining` bytes, counting them down as they leave `source`. The kernel keeps a last
    /// short packet back for the next PDU to fill, until another write or [`push`].
    pub fn poll_move(
        &mut self,
        cx: &mut Context<'_>,
        source: &TcpStream,
        destination: &TcpStream,
        remaining: &mut usize,
    ) -> Poll<Result<(), SpliceError>> {
        let at_source = |error: io::Error| SpliceError::Source(error.into());
        let at_destination = |error: io::Error| SpliceError::Destination(error.into());
        // Fill the pipe only when it is empty. "Would block" then always refers to the socket, not
        // the pipe.
        while self.held > 0 || *remaining > 0 {
            if self.held == 0 {
                ready!(source.poll_read_ready(cx)).map_err(at_source)?;
                let call = || splice(source, &self.write_end, *remaining);
                match unless_blocked(source.try_io(Interest::READABLE, call)).map_err(at_source)? {
                    Some(0) => return Poll::Ready(Err(SpliceError::Source(LinkError::Truncated))),
                    Some(count) => (self.held, *remaining) = (count, *remaining - count),
                    None => {}
                }
            } else {
                ready!(destination.poll_write_ready(cx)).map_err(at_destination)?;
                let call = || splice(&self.read_end, destination, self.held);
                let sent = unless_blocked(destination.try_io(Interest::WRITABLE, call));
                self.held -= sent.map_err(at_destination)?.unwrap_or(0);
            }
        }
        Poll::Ready(Ok(()))
    }
}

/// Sends what a splice has left waiting. Setting TCP_NODELAY does that, even where it is set.
pub fn push(destination: &TcpStream) {
    // On failure, the kernel's own timer sends it.
    let _ = destination.set_nodelay(true);
}

fn splice(from: impl AsFd, to: impl AsFd, len: usize) -> io::Result<usize> {
    let flags = SpliceFlags::MOVE | SpliceFlags::NONBLOCK | SpliceFlags::MORE;
    Ok(pipe::splice(from, None, to, None, len, flags)?)
}

fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}
