//! What is remembered of each next hop's probes, and how they back off.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::Instant;

use crate::pdu::LoginStatus;
use crate::table::NextHop;

/// In path time-outs: an hour by default.
pub const LONGEST_REST: u32 = 720;
/// The connections to one hop that ask about single targets.
const QUESTIONS_AT_ONCE: usize = 64;

/// What became of a probe's first request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// From a switch, which says nothing of the targets behind it.
    Switch,
    Target(LoginStatus),
    /// It closed without a word. LIO does that when its discovery demands CHAP.
    HungUp,
    None,
}

#[derive(Default)]
pub struct State {
    /// When the probe that is under way began.
    pub started: Option<Instant>,
    pub last: Option<(Instant, Answer)>,
    /// How long after the last probe no routine one may follow.
    pub rest: Duration,
    /// The probes in a row that connected and did not end well.
    pub failures: u32,
    pub has_answered: bool,
    questions: Option<Arc<Semaphore>>,
}

/// The probes of each next hop.
#[derive(Default)]
pub struct Probes(Mutex<HashMap<NextHop, Arc<watch::Sender<State>>>>);

impl Probes {
    pub fn of(&self, hop: &NextHop) -> Arc<watch::Sender<State>> {
        self.0.lock().entry(hop.clone()).or_default().clone()
    }

    /// Each hop has a queue of its own, so that a silent one cannot hold up the questions to its backup.
    pub async fn turn_to_ask(&self, hop: &NextHop) -> Option<OwnedSemaphorePermit> {
        let mut questions = None;
        self.of(hop).send_if_modified(|state| {
            let new = || Arc::new(Semaphore::new(QUESTIONS_AT_ONCE));
            questions = Some(state.questions.get_or_insert_with(new).clone());
            false
        });
        questions?.acquire_owned().await.ok()
    }

    /// Whether a routine probe is unwanted: one is under way, or the last was refused and no login
    /// has failed since.
    pub fn is_resting(&self, hop: &NextHop, failed_ago: Option<Duration>) -> bool {
        self.0.lock().get(hop).is_some_and(|state| {
            let state = state.borrow();
            let is_recent = |(time, _): (Instant, Answer)| {
                time.elapsed() < state.rest && failed_ago.is_none_or(|ago| ago >= time.elapsed())
            };
            state.started.is_some() || state.last.is_some_and(is_recent)
        })
    }

    /// Whether no probe is under way, and the last one ended at least that long ago.
    pub fn has_rested(&self, hop: &NextHop, time: Duration) -> bool {
        self.0.lock().get(hop).is_some_and(|state| {
            let state = state.borrow();
            state.started.is_none() && state.last.is_some_and(|(last, _)| last.elapsed() >= time)
        })
    }

    /// Whether it refuses discovery by strangers.
    pub fn is_refused(&self, hop: &NextHop) -> bool {
        self.0.lock().get(hop).is_some_and(|state| {
            let state = state.borrow();
            !state.rest.is_zero() && state.last.is_some()
        })
    }

    pub fn forget_others(&self, is_wanted: impl Fn(&NextHop) -> bool) {
        self.0.lock().retain(|hop, state| is_wanted(hop) || state.borrow().started.is_some());
    }
}

impl State {
    pub fn back_off(&mut self, limit: Duration) {
        self.rest = limit / 2 * grown(1, self.failures).min(LONGEST_REST / 6);
        self.failures = self.failures.saturating_add(1);
    }
}

/// Four times as much for each failure.
pub fn grown(first: u32, failures: u32) -> u32 {
    first.saturating_mul(4u32.saturating_pow(failures)).min(LONGEST_REST)
}
