//! Makes writes durable, letting concurrent flushes share one sync.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::medium::{Medium, may_sync_again};

/// Runs the syncs of one unit, one at a time, and remembers if one has failed.
#[derive(Default)]
pub struct Flusher {
    state: Mutex<State>,
    finished: Notify,
}

#[derive(Default)]
struct State {
    started: u64,
    finished: u64,
    failure: Option<(io::ErrorKind, String)>,
}

impl Flusher {
    /// The error of the sync that failed, if one has.
    pub fn failure(&self) -> Option<String> {
        self.state.lock().failure.as_ref().map(|(_, message)| message.clone())
    }

    /// Succeeds only if a sync that began after this call did.
    ///
    /// The kernel reports lost writes to one `fdatasync` and then forgets them, so the next would
    /// succeed with the data gone. Hence syncs run one at a time, and a failure is for good.
    pub async fn flush(&self, medium: &dyn Medium) -> io::Result<()> {
        let needed = self.state.lock().started + 1;
        loop {
            let finished = self.finished.notified();
            let is_ours = {
                let mut state = self.state.lock();
                match &state.failure {
                    _ if state.finished >= needed => return Ok(()),
                    Some((kind, _)) => {
                        let message = "an earlier flush failed, so written data may be lost";
                        return Err(io::Error::new(*kind, message));
                    }
                    None => {}
                }
                let is_idle = state.started == state.finished;
                state.started += u64::from(is_idle);
                is_idle
            };
            if is_ours {
                return self.sync(medium);
            }
            finished.await;
        }
    }

    fn sync(&self, medium: &dyn Medium) -> io::Result<()> {
        let synced = catch_unwind(AssertUnwindSafe(|| medium.sync()))
            .unwrap_or_else(|_| Err(io::Error::other("the switch has a fault")));
        let mut state = self.state.lock();
        match &synced {
            Ok(()) => state.finished += 1,
            Err(error) if may_sync_again(error) => state.started -= 1,
            Err(error) => state.failure = Some((error.kind(), error.to_string())),
        }
        drop(state);
        self.finished.notify_waiters();
        synced
    }
}
