//! Decides the race between a command that runs and its abort.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use super::outcome::{Fault, Outcome, require};

const CANCELLED: u8 = 1;
const WORKING: u8 = 2;

/// Shared by a command on the pool and its session. The command works in steps, and an abort stops
/// it before the next.
#[derive(Clone, Default)]
pub struct Ticket(Arc<AtomicU8>);

impl Ticket {
    /// Keeps the command from taking another step. False if it is in one, which it will finish; it
    /// then completes.
    pub fn cancel(&self) -> bool {
        self.0.fetch_or(CANCELLED, SeqCst) & WORKING == 0
    }

    pub(super) fn begin_step(&self) -> Outcome<()> {
        let unless_cancelled = |state| (state & CANCELLED == 0).then_some(WORKING);
        require(self.0.fetch_update(SeqCst, SeqCst, unless_cancelled).is_ok(), Fault::ABORTED)
    }

    /// Comes before any wait for others, so that an abort need not wait for them too.
    pub(super) fn end_step(&self) -> Outcome<()> {
        require(self.0.fetch_and(!WORKING, SeqCst) & CANCELLED == 0, Fault::ABORTED)
    }
}
