//! What is wrong now, and whose fault it is. No I/O.
//!
//! Every few seconds the switch gives [`Model::step`] what each connection has done, and the problems
//! that it knows of itself. `symptoms` finds what is amiss in that one step. `cases` adds steps up into
//! problems, and forgets them. `causes` leaves out the problems that another one explains.

mod cases;
mod causes;
mod pace;
mod problem;
mod symptoms;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::trace::Event;
use cases::Cases;
use symptoms::Examiner;

pub use problem::{Health, Kind, Problem, State, Subject};
pub use symptoms::Sample;

/// The steps in one window.
pub const STEPS: u32 = 20;

/// The health of one switch.
pub struct Model {
    examiner: Examiner,
    cases: Cases,
    /// The problems of the last step, and when each began.
    known: HashMap<(Kind, Subject), (State, SystemTime)>,
}

impl Model {
    /// A command that takes longer than `slow_after` is slow on any LUN.
    pub fn new(window: Duration, slow_after: Duration) -> Self {
        Self {
            examiner: Examiner::new(window / STEPS, slow_after),
            cases: Cases::default(),
            known: HashMap::new(),
        }
    }

    /// `standing` are the problems that need no traffic to be seen. Returns the health, and a finding for
    /// each problem of the traffic that has begun, worsened or ended.
    pub fn step(
        &mut self,
        samples: &[Sample],
        standing: Vec<Problem>,
        now: SystemTime,
    ) -> (Health, Vec<Event>) {
        let of_traffic = self.cases.step(self.examiner.examine(samples));
        let mut problems =
            causes::without_effects(standing, of_traffic, &self.examiner.busy_luns());
        let (mut earlier, mut events) = (std::mem::take(&mut self.known), Vec::new());
        for problem in &mut problems {
            let key = (problem.kind, problem.subject.clone());
            let was = earlier.remove(&key);
            problem.since = was.map_or(now, |(_, since)| since);
            if problem.kind.is_of_traffic() && was.is_none_or(|(state, _)| state < problem.state) {
                events.push(problem.finding());
            }
            // The worst is kept, so that a problem at the edge of two states is told once.
            let worst = was.map_or(problem.state, |(state, _)| state.max(problem.state));
            self.known.insert(key, (worst, problem.since));
        }
        let ended = earlier.into_keys().filter(|(kind, _)| kind.is_of_traffic());
        events.extend(ended.map(|(kind, subject)| kind.recovery(&subject)));
        (Health::of(problems), events)
    }
}
