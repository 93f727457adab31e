//! What is wrong now, and whose fault it is. No I/O.
//!
//! Every few seconds the switch gives [`Model::step`] what each connection has done, and the problems
//! that it knows of itself. `symptoms` finds what is amiss in that one step. `cases` adds steps up into
//! problems, and forgets them. `causes` leaves out the problems that another one explains.

mod cases;
mod causes;
mod pace;
mod problem;
mod report;
mod symptoms;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::load::Sample;
use crate::trace::Event;
use cases::Cases;
use symptoms::Examiner;

pub use problem::{Kind, Problem, State, Subject};
pub use report::Health;

/// The steps in one window.
pub const STEPS: u32 = 20;
/// Further problems that begin in one step are told in the next.
const MOST_TOLD: usize = 100;

#[derive(Clone, Copy)]
struct Known {
    since: SystemTime,
    /// The worst that was told of it, so that a problem at the edge of two states is told once.
    told: State,
}

/// The health of one switch.
pub struct Model {
    examiner: Examiner,
    cases: Cases,
    /// The problems of the last step, with those that another explained.
    known: HashMap<(Kind, Subject), Known>,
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
    /// each problem that has begun, worsened or ended.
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
            problem.since = now;
            for key in problem.effects.iter().cloned().chain([problem.key()]) {
                let known = earlier.remove(&key).unwrap_or(Known { since: now, told: State::Ok });
                // A cause of another kind may be younger than what it now explains.
                let is_the_same = key.0 == problem.kind;
                let since = self.known.entry(key).or_insert(known).since;
                problem.since = if is_the_same { problem.since.min(since) } else { problem.since };
            }
            let Some(known) = self.known.get_mut(&problem.key()) else { continue };
            known.since = problem.since;
            if problem.is_told {
                known.told = problem.state;
            } else if known.told < problem.state && events.len() < MOST_TOLD {
                known.told = problem.state;
                events.push(problem.finding());
            }
        }
        let ended = earlier.into_iter().filter(|(_, known)| known.told > State::Ok);
        events.extend(ended.map(|((kind, subject), _)| kind.recovery(&subject)));
        (Health::of(problems), events)
    }
}
