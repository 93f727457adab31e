//! What all parts of a run share.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::choices::Choices;
use super::ledger::Ledger;
use super::transcript::Transcript;
use crate::clock::Now;

/// A promise that the run has seen broken.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Broken(pub String);

/// Fails as soon as a promise is broken.
pub type Checked<T = ()> = Result<T, Broken>;

/// Ends the run unless the condition holds.
macro_rules! check {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::simulation::context::Broken(format!($($message)*)));
        }
    };
}
pub(super) use check;

/// The clock, the choices and the records of one run.
pub struct Context {
    pub choices: Choices,
    pub now: Now,
    pub transcript: Transcript,
    pub ledger: Arc<Mutex<Ledger>>,
    pub has_aborts: bool,
    /// True until a relay has had a reason to change what the initiator sends.
    pub is_untouched: bool,
    /// Set once a fault may have spoiled a digest, after which a connection may end for that.
    pub may_have_bad_digests: bool,
    /// Set once a target reset may have overtaken a write on another connection.
    pub may_have_skipped_writes: bool,
    /// Known at the end.
    pub accelerated_writes: u64,
}

impl Context {
    pub fn new(mut choices: Choices) -> Self {
        Self {
            has_aborts: !choices.one_in(5),
            choices,
            // Only differences from this instant matter, so every run is the same.
            now: Now { instant: Instant::now(), wall: SystemTime::UNIX_EPOCH },
            transcript: Transcript::default(),
            ledger: Ledger::new(),
            is_untouched: true,
            may_have_bad_digests: false,
            may_have_skipped_writes: false,
            accelerated_writes: 0,
        }
    }

    pub fn advance(&mut self, time: Duration) {
        self.now = Now { instant: self.now.instant + time, wall: self.now.wall + time };
        self.transcript.elapsed += time;
    }
}
