//! The problems as the API gives them, and the state that they put each part in.

use std::cmp::Reverse;
use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::problem::{Kind, Problem, State};
use crate::load::Part;

/// Further problems are only counted, and further sessions of one problem are left out.
const MOST_LISTED: usize = 200;
const MOST_SESSIONS: usize = 8192;
/// Of the parts in a whole capture.
const MOST_TROUBLED: usize = 65_536;

/// What is wrong now, worst first.
#[derive(Clone, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Health {
    pub state: State,
    pub problems: Vec<ProblemView>,
    /// How many more problems there are than are listed.
    pub unlisted: usize,
    /// The worst problem of each part that has any.
    #[serde(skip)]
    troubled: HashMap<Part, (State, Kind)>,
}

/// One cause of trouble, as the API shows it.
#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ProblemView {
    pub kind: String,
    pub subject: String,
    pub message: String,
    pub since: String,
    pub state: State,
    /// `array`, `network`, `switch` or `host`.
    pub side: String,
    /// The numbers of the sessions that have felt it.
    pub sessions: Vec<u64>,
    /// The subject as `/load` names it, if it has a load.
    pub part: Option<Part>,
}

impl Health {
    pub(super) fn of(mut problems: Vec<Problem>) -> Self {
        problems.sort_by_cached_key(|it| (Reverse((it.state, it.sessions.len())), it.key()));
        let mut troubled = HashMap::new();
        for problem in &problems {
            let subjects = problem.effects.iter().map(|(_, it)| it).chain([&problem.subject]);
            let sessions = problem.sessions.iter().copied().map(Part::session);
            for part in subjects.flat_map(|it| it.parts()).chain(sessions).chain([Part::switch()]) {
                troubled.entry(part).or_insert((problem.state, problem.kind));
            }
        }
        let view = |problem: &Problem| ProblemView {
            kind: problem.kind.name().to_owned(),
            subject: problem.subject.to_string(),
            message: problem.message_with_count(),
            since: humantime::format_rfc3339_seconds(problem.since).to_string(),
            state: problem.state,
            side: problem.side().to_owned(),
            sessions: problem.sessions.iter().copied().take(MOST_SESSIONS).collect(),
            part: problem.subject.parts().into_iter().next(),
        };
        Self {
            state: problems.first().map_or(State::Ok, |worst| worst.state),
            problems: problems.iter().take(MOST_LISTED).map(view).collect(),
            unlisted: problems.len().saturating_sub(MOST_LISTED),
            troubled,
        }
    }

    /// For a capture, whose health is all that was ever wrong in it. Each problem stays at its worst.
    pub fn absorb(&mut self, later: Self) {
        for (part, worst) in later.troubled {
            if self.troubled.len() >= MOST_TROUBLED && !self.troubled.contains_key(&part) {
                continue;
            }
            let known = self.troubled.entry(part).or_insert(worst);
            *known = if worst.0 > known.0 { worst } else { *known };
        }
        for mut problem in later.problems {
            let is_same = |it: &&mut ProblemView| {
                (&it.kind, &it.subject) == (&problem.kind, &problem.subject)
            };
            let Some(known) = self.problems.iter_mut().find(is_same) else {
                self.problems.push(problem);
                continue;
            };
            problem.sessions.append(&mut known.sessions);
            problem.sessions.sort_unstable();
            problem.sessions.dedup();
            problem.sessions.truncate(MOST_SESSIONS);
            known.sessions = problem.sessions;
            if problem.state > known.state {
                (known.state, known.message) = (problem.state, problem.message);
            }
        }
        self.problems.sort_by_key(|problem| Reverse(problem.state));
        self.unlisted =
            self.unlisted.max(later.unlisted + self.problems.len().saturating_sub(MOST_LISTED));
        self.problems.truncate(MOST_LISTED);
        self.state = self.state.max(later.state);
    }

    /// A session has the problems that it feels. Any other part has those that lie in it or behind it.
    pub fn worst_of(&self, part: &Part) -> Option<(State, Kind)> {
        self.troubled.get(part).copied()
    }

    pub fn troubled_parts(&self) -> impl Iterator<Item = &Part> {
        self.troubled.keys()
    }
}
