//! One connection to the embedded target, shaped like a connection to any other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use parking_lot::Mutex;

use super::Target;
use super::connection::{BATCH_BYTES, ConnectionId};
use super::polling::Polling;
use super::session::Session;
use crate::cores;
use crate::net::{Leg, LinkError};
use crate::pdu::{Header, Opcode, Oversize, Pdu, Sn, flag};
use crate::timer::Timer;

const MOST_TURNS: usize = 4;
/// With a core to spare, the initiator works on these responses while the next are made.
const COMMANDS_PER_WRITE: usize = 16;

/// The [`Leg`] that leads to the embedded target. It drives one connection of a [`Session`].
pub struct LocalLink {
    target: Arc<Target>,
    session: Arc<Mutex<Session>>,
    connection: ConnectionId,
    to_target: VecDeque<Pdu>,
    /// How many turns the other direction gets before the next request is run.
    turns_to_send: usize,
    from_target: VecDeque<Pdu>,
    timer: Timer,
    next_timeout: Instant,
    polling: Polling,
}

impl LocalLink {
    pub(super) fn new(
        target: Arc<Target>,
        session: Arc<Mutex<Session>>,
        connection: ConnectionId,
    ) -> Self {
        Self {
            target,
            session,
            connection,
            to_target: VecDeque::new(),
            turns_to_send: 0,
            from_target: VecDeque::new(),
            timer: Timer::default(),
            next_timeout: Instant::now(),
            polling: Polling::new(Instant::now()),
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
        if now >= self.next_timeout {
            session.handle_timeout(self.connection, now);
        }
        let closed = session.transmit(self.connection, cx.waker(), now, &mut self.from_target);
        self.next_timeout = session.next_timeout(self.connection, now);
        let cold_reset = std::mem::take(&mut session.wants_cold_reset);
        drop(session);
        if cold_reset {
            self.target.end_sessions("an initiator asked for a cold reset");
        }
        match closed {
            _ if self.has_pdu() => {
                self.polling.note_response(now);
                Poll::Ready(Ok(self.from_target.len()))
            }
            Some(reason) => Poll::Ready(Err(LinkError::Ended(reason))),
            None if self.polling.goes_on(now) => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            None => self.timer.poll_until(cx, self.next_timeout).map(|()| Ok(0)),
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
        self.polling.note_request(now);
        // A large read is sent before the next is run, so that the initiator works meanwhile and the
        // data is still in the processor's cache.
        self.turns_to_send = self.turns_to_send.saturating_sub(1);
        let mut left = if cores::has_one_to_spare(now) { COMMANDS_PER_WRITE } else { usize::MAX };
        while self.turns_to_send == 0
            && left > 0
            && let Some(pdu) = self.to_target.pop_front()
        {
            let is_read = pdu.opcode() == Opcode::SCSI_COMMAND && pdu.header().has(flag::READ);
            let len = if is_read { pdu.header().expected_length() as usize } else { 0 };
            self.turns_to_send = (len / BATCH_BYTES).min(MOST_TURNS);
            left -= usize::from(pdu.opcode() == Opcode::SCSI_COMMAND);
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
