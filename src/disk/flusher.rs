//! Makes writes durable, letting concurrent flushes share one `fdatasync`.

use std::io;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Medium;

/// Runs the syncs of one unit, one at a time, and remembers if one has failed.
#[derive(Default)]
pub struct Flusher {
    state: Mutex<State>,
    finished: Condvar,
}

#[derive(Default)]
struct State {
    started: u64,
    finished: u64,
    failure: Option<io::ErrorKind>,
}

impl Flusher {
    /// Succeeds only if a sync that began after this call did.
    ///
    /// The kernel reports lost writes to one `fdatasync` and then forgets them, so the next would
    /// succeed with the data gone. Hence syncs run one at a time, and a failure is for good.
    pub fn flush(&self, medium: &dyn Medium) -> io::Result<()> {
        let mut state = self.state.lock();
        let needed = state.started + 1;
        while state.finished < needed {
            if let Some(kind) = state.failure {
                return Err(io::Error::new(
                    kind,
                    "an earlier flush failed, so written data may be lost",
                ));
            }
            if state.started > state.finished {
                self.finished.wait(&mut state);
                continue;
            }
            state.started += 1;
            let synced = MutexGuard::unlocked(&mut state, || medium.sync());
            self.finished.notify_all();
            synced.inspect_err(|error| state.failure = Some(error.kind()))?;
            state.finished += 1;
        }
        Ok(())
    }
}
