//! Brings results from the disk threads to a session, and wakes the connections that drive it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use super::connection::ConnectionId;
use crate::disk::Completion;

/// A result from a disk thread. The number identifies the command or task management request.
pub enum Notice {
    Completed(u64, Completion),
    UnitReset(u64),
}

/// The queue of [`Notice`]s for one session. Disk threads post to it without the session's lock.
#[derive(Default)]
pub struct Mailbox(Mutex<State>);

#[derive(Default)]
struct State {
    notices: Vec<Notice>,
    /// Commands that the disk has not finished.
    running: usize,
    /// The wakers of connections. An entry without a connection waits in [`Mailbox::drained`].
    wakers: Vec<(Option<ConnectionId>, Waker)>,
}

impl State {
    fn listen(&mut self, connection: Option<ConnectionId>, waker: &Waker) {
        if !self.wakers.iter().any(|(_, known)| known.will_wake(waker)) {
            self.wakers.push((connection, waker.clone()));
        }
    }
}

impl Mailbox {
    /// Counts a command as running until the returned function is called.
    pub fn expect(self: &Arc<Self>, command: u64) -> impl FnOnce(Completion) + use<> {
        self.0.lock().running += 1;
        let mailbox = self.clone();
        move |completion| mailbox.post(Notice::Completed(command, completion))
    }

    pub fn post(&self, notice: Notice) {
        let mut state = self.0.lock();
        state.running -= usize::from(matches!(notice, Notice::Completed(..)));
        state.notices.push(notice);
        let wakers = std::mem::take(&mut state.wakers);
        drop(state);
        wakers.into_iter().for_each(|(_, waker)| waker.wake());
    }

    /// Takes the waiting notices, and has `waker` woken by the next one.
    pub fn collect(&self, connection: ConnectionId, waker: &Waker) -> Vec<Notice> {
        let mut state = self.0.lock();
        state.listen(Some(connection), waker);
        std::mem::take(&mut state.notices)
    }

    pub fn wake(&self, connection: ConnectionId) {
        self.0
            .lock()
            .wakers
            .extract_if(.., |(id, _)| *id == Some(connection))
            .for_each(|(_, waker)| waker.wake());
    }

    pub async fn drained(&self) {
        poll_fn(|cx| {
            let mut state = self.0.lock();
            if state.running == 0 {
                return Poll::Ready(());
            }
            state.listen(None, cx.waker());
            Poll::Pending
        })
        .await;
    }
}
