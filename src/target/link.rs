//! One connection to the embedded target, shaped like a connection to any other.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::Sleep;

use super::Target;
use super::connection::{BATCH_BYTES, ConnectionId};
use super::session::Session;
use crate::net::{Leg, LinkError};
use crate::pdu::{Header, Opcode, Oversize, Pdu, Sn, flag};

const MOST_TURNS: usize = 4;
/// While an initiator's requests follow our responses this closely, the thread polls for the next one
/// rather than sleep, since waking it would take longer than serving the request.
const POLL_TIME: Duration = Duration::from_micros(300);

/// The [`Leg`] that leads to the embedded target. It drives one connection of a [`Session`].
pub struct LocalLink {
    target: Arc<Target>,
    session: Arc<Mutex<Session>>,
    connection: ConnectionId,
    to_target: VecDeque<Pdu>,
    /// How many turns the other direction gets before the next request is run.
    turns_to_send: usize,
    from_target: VecDeque<Pdu>,
    timer: Pin<Box<Sleep>>,
    last_response: Instant,
    is_quick: bool,
}

impl LocalLink {
    pub(super) fn new(
        target: Arc<Target>,
        session: Arc<Mutex<Session>>,
        connection: ConnectionId,
    ) -> Self {
        let timer = Box::pin(tokio::time::sleep_until(Instant::now().into()));
        Self {
            target,
            session,
            connection,
            to_target: VecDeque::new(),
            turns_to_send: 0,
            from_target: VecDeque::new(),
            timer,
            last_response: Instant::now(),
            is_quick: false,
        }
    }

    /// ExpCmdSN and MaxCmdSN, for the last login response.
    pub fn window(&self) -> (Sn, Sn) {
        self.session.lock().window.advertise()
    }
}

impl Leg for LocalLink {
    fn has_pdu(&self) -> bool {
        !self.from_target.is_empty()
    }

    fn next_pdu(
        &mut self,
        _: impl FnOnce(&Header, usize) -> bool,
    ) -> Result<Option<Pdu>, Oversize> {
        Ok(self.from_target.pop_front())
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>, _: usize) -> Poll<Result<usize, LinkError>> {
        let mut session = self.session.lock();
        let now = Instant::now();
        if now >= self.timer.deadline().into_std() {
            session.handle_timeout(self.connection, now);
        }
        let closed = session.transmit(self.connection, cx.waker(), now, &mut self.from_target);
        // The timer is only ever moved when it is late or has fired, not for every PDU.
        let next = session.next_timeout(self.connection, now);
        let cold_reset = std::mem::take(&mut session.wants_cold_reset);
        drop(session);
        if cold_reset {
            self.target.end_sessions("an initiator asked for a cold reset");
        }
        let deadline = self.timer.deadline().into_std();
        if next < deadline || now >= deadline {
            self.timer.as_mut().reset(next.into());
        }
        match closed {
            _ if self.has_pdu() => {
                self.last_response = now;
                Poll::Ready(Ok(self.from_target.len()))
            }
            Some(reason) => Poll::Ready(Err(LinkError::Ended(reason))),
            None if self.is_quick && now - self.last_response < POLL_TIME => {
                std::thread::yield_now();
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            None => self.timer.as_mut().poll(cx).map(|()| Ok(0)),
        }
    }

    fn queue(&mut self, pdu: Pdu) {
        self.to_target.push_back(pdu);
    }

    /// Pending while the initiator leaves too many responses unread. Reading them is the same
    /// task's other direction, so no waker is needed.
    fn poll_flush(&mut self, cx: &mut Context<'_>, _: bool) -> Poll<Result<(), LinkError>> {
        if self.to_target.is_empty() {
            return Poll::Ready(Ok(()));
        }
        let mut session = self.session.lock();
        if session.is_backlogged(self.connection) {
            return Poll::Pending;
        }
        let now = Instant::now();
        self.is_quick = now - self.last_response < POLL_TIME;
        // A large read is sent before the next is run, so that the initiator works meanwhile and the
        // data is still in the processor's cache.
        self.turns_to_send = self.turns_to_send.saturating_sub(1);
        while self.turns_to_send == 0
            && let Some(pdu) = self.to_target.pop_front()
        {
            let is_read = pdu.opcode() == Opcode::SCSI_COMMAND && pdu.header().has(flag::READ);
            let len = if is_read { pdu.header().expected_length() as usize } else { 0 };
            self.turns_to_send = (len / BATCH_BYTES).min(MOST_TURNS);
            session.handle(self.connection, pdu, now);
        }
        if self.to_target.is_empty() {
            self.turns_to_send = 0;
            return Poll::Ready(Ok(()));
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

impl Drop for LocalLink {
    fn drop(&mut self) {
        self.session.lock().disconnect(self.connection);
    }
}
