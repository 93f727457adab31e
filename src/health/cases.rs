//! Adds the symptoms of a window's steps up, and decides which of them are problems.

use std::collections::{BTreeMap, VecDeque};

use super::STEPS;
use super::problem::{Kind, Problem, State, Subject};
use super::symptoms::{LEAST_SLOW_COMMANDS, Symptom, Symptoms};

/// Further symptoms are ignored until some have ended.
const MAX_CASES: usize = 16_384;

/// The steps of each symptom that has been seen in this window, oldest first.
#[derive(Default)]
pub struct Cases(BTreeMap<(Kind, Subject), VecDeque<Symptom>>);

/// A symptom over several steps.
struct Sum<'a> {
    bad: u64,
    total: u64,
    /// How many of the steps had anything bad.
    bad_steps: usize,
    /// The most of them with no good one in between.
    bad_run: usize,
    /// The last step that had anything bad.
    last: &'a Symptom,
}

/// For how many steps a symptom counts. Rare events are added up over the whole window. A condition
/// shows in every step, so its end is known sooner.
fn steps_of(kind: Kind) -> usize {
    let steps = STEPS as usize;
    match kind {
        Kind::Stalled | Kind::WindowClosed => steps / 5,
        Kind::SlowLink | Kind::Slow | Kind::SlowHost | Kind::Held => steps / 2,
        _ => steps,
    }
}

/// Each step is judged by its own share. The trouble itself slows the traffic, so in a sum the well
/// moments before it would outweigh it.
fn is_within_the_usual(kind: Kind, symptom: &Symptom) -> bool {
    let least_percent = match kind {
        Kind::LossyLink => 2,
        Kind::Busy => 5,
        _ => 0,
    };
    symptom.bad * 100 < symptom.total * least_percent
}

fn judge(
    kind: Kind,
    subject: &Subject,
    Sum { bad, total, bad_steps, bad_run, last }: Sum,
) -> Option<(State, String)> {
    use State::{Degraded, Failing};
    let detail = last.detail.as_str();
    let is_slow = bad_run >= 2 && bad >= LEAST_SLOW_COMMANDS;
    Some(match kind {
        Kind::Errors => (
            if bad >= 3 && last.bad * 2 >= last.total { Failing } else { Degraded },
            format!("{bad} of {total} commands failed, the last with {detail}"),
        ),
        Kind::Stalled => (
            Failing,
            match subject {
                Subject::Host(_) | Subject::Trunk(_) => {
                    format!("a command has waited {detail} for it to send or take data")
                }
                Subject::Rule(_) => format!("it has held a command for {detail}"),
                _ => format!("a command has had no answer for {detail}"),
            },
        ),
        Kind::WindowClosed if bad_steps >= 3 => {
            (Failing, "it has closed its command window, so hosts can send nothing".to_owned())
        }
        Kind::ReconnectLoop => (Degraded, detail.to_owned()),
        Kind::Aborts if bad >= 3 => (
            Degraded,
            format!("hosts have asked {bad} times to abort or reset, as they do after a time-out"),
        ),
        Kind::Busy if bad_run >= 2 && bad >= 10 => (
            Degraded,
            format!(
                "{bad} of {total} commands got BUSY or TASK SET FULL; lower the hosts' queue depth"
            ),
        ),
        Kind::LossyLink if bad_run >= 2 && bad >= 10 => (
            Degraded,
            format!("the network to it loses packets: {bad} of {total} had to be sent again"),
        ),
        Kind::Slow if is_slow => (Degraded, detail.to_owned()),
        Kind::SlowLink if is_slow => (Degraded, format!("round trips to it are long, so {detail}")),
        Kind::SlowHost if is_slow => {
            (Degraded, format!("it is slow to send or take data, so its {detail}"))
        }
        Kind::Held if bad_steps >= 2 => (
            Degraded,
            "it keeps commands waiting most of the time; see `iscsi-switch rule list`".to_owned(),
        ),
        _ => return None,
    })
}

impl Cases {
    pub fn step(&mut self, Symptoms(mut new): Symptoms) -> Vec<Problem> {
        let usual = new.iter_mut().filter(|((kind, _), it)| is_within_the_usual(*kind, it));
        usual.for_each(|(_, symptom)| symptom.bad = 0);
        self.0.retain(|key, steps| {
            steps.push_back(new.remove(key).unwrap_or_default());
            steps.drain(..steps.len().saturating_sub(steps_of(key.0)));
            steps.iter().any(|step| step.bad > 0)
        });
        let room = MAX_CASES.saturating_sub(self.0.len());
        let fresh = new.into_iter().filter(|(_, symptom)| symptom.bad > 0).take(room);
        self.0.extend(fresh.map(|(key, symptom)| (key, [symptom].into())));
        self.0
            .iter()
            .filter_map(|((kind, subject), steps)| problem(*kind, subject, steps))
            .collect()
    }
}

fn problem(kind: Kind, subject: &Subject, steps: &VecDeque<Symptom>) -> Option<Problem> {
    let bad_ones = || steps.iter().filter(|step| step.bad > 0);
    let runs = steps.iter().filter(|step| step.total > 0).scan(0, |run, step| {
        *run = if step.bad > 0 { *run + 1 } else { 0 };
        Some(*run)
    });
    let sum = Sum {
        bad: steps.iter().map(|step| step.bad).sum(),
        total: steps.iter().map(|step| step.total).sum(),
        bad_steps: bad_ones().count(),
        bad_run: runs.max().unwrap_or(0),
        last: bad_ones().next_back()?,
    };
    let (state, message) = judge(kind, subject, sum)?;
    let sessions = bad_ones().flat_map(|step| step.sessions.iter().copied()).collect();
    let failure = bad_ones().next_back()?.failure;
    let latency = bad_ones().map(|step| step.latency).sum::<f64>() / bad_ones().count() as f64;
    Some(Problem {
        sessions,
        failure,
        latency,
        ..Problem::new(kind, subject.clone(), state, message)
    })
}
