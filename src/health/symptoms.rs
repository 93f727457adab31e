//! What is amiss in one step, and whose doing it is.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use super::STEPS;
use super::pace::{Pace, Usual};
use super::problem::{Kind, Subject};
use crate::monitor::usage::{Tally, Usage};
use crate::pdu::Direction;
use crate::scsi::{Lun, Sense};
use crate::trace::Party;

/// The LUNs whose usual pace is known. Past this, those that have been idle longest are forgotten.
const MAX_LUNS: usize = 65_536;

/// What one connection of a normal session has done in a step.
pub struct Sample {
    pub session: u64,
    pub initiator: String,
    pub target: String,
    /// None for a local target.
    pub hop: Option<String>,
    /// The trunk that it came over.
    pub trunk: Option<String>,
    pub usage: Usage,
    /// Whether a request awaits its response.
    pub is_waiting: bool,
    /// How long it has been logged in.
    pub age: Duration,
    /// If it ended without a logout: by whose doing, and why.
    pub broken: Option<(Party, String)>,
}

/// How much of something went wrong in a step, out of how much.
#[derive(Default)]
pub struct Symptom {
    pub bad: u64,
    pub total: u64,
    /// What was last seen, for the message.
    pub detail: String,
    pub failure: Option<Sense>,
    pub sessions: BTreeSet<u64>,
}

/// The symptoms of one step. One without anything bad only adds to a total.
#[derive(Default)]
pub struct Symptoms(pub BTreeMap<(Kind, Subject), Symptom>);

/// Finds symptoms, and learns each LUN's usual pace.
pub struct Examiner {
    step_time: Duration,
    slow_after: Duration,
    step: u64,
    /// With the step in which it last had a command.
    luns: HashMap<Subject, (Usual, u64)>,
}

impl Symptoms {
    fn count(
        &mut self,
        key: (Kind, Subject),
        (bad, total): (u64, u64),
        sessions: impl IntoIterator<Item = u64>,
        detail: impl FnOnce() -> String,
    ) -> &mut Symptom {
        let symptom = self.0.entry(key).or_default();
        (symptom.bad, symptom.total) = (symptom.bad + bad, symptom.total + total);
        if bad > 0 {
            symptom.sessions.extend(sessions);
            symptom.detail = detail();
        }
        symptom
    }

    fn note(
        &mut self,
        kind: Kind,
        subject: Subject,
        sample: &Sample,
        detail: impl FnOnce() -> String,
    ) {
        self.count((kind, subject), (1, 1), [sample.session], detail);
    }
}

impl Sample {
    fn lun(&self, lun: Lun) -> Subject {
        Subject::Lun { target: self.target.clone(), lun, hop: self.hop.clone() }
    }

    fn whole_target(&self) -> Subject {
        Subject::Target { target: self.target.clone(), hop: self.hop.clone() }
    }

    fn host(&self) -> Subject {
        Subject::Host(self.initiator.clone())
    }

    fn rule(&self) -> Subject {
        Subject::Rule(
            self.usage.rules.as_ref().map_or("on this session".to_owned(), |all| all.join(", ")),
        )
    }

    /// Whom it spent most of its waiting on.
    fn awaited(&self, step_time: Duration) -> Party {
        let latencies = self.usage.luns.values().map(|tally| tally.latency_sum);
        let waited = match latencies.fold(Duration::ZERO, Duration::saturating_add) {
            Duration::ZERO => step_time,
            _ if !self.usage.overdue.is_empty() => step_time,
            sum => sum.min(step_time),
        };
        match (self.usage.at_switch, self.usage.at_initiator) {
            (held, _) if held * 2 >= waited => Party::Switch,
            (_, late) if late * 2 >= waited => Party::Initiator,
            _ => Party::Target,
        }
    }
}

fn in_words(seconds: f64) -> String {
    match seconds {
        1.0.. => format!("{seconds:.1} s"),
        0.01.. => format!("{:.0} ms", seconds * 1000.0),
        _ => format!("{:.2} ms", seconds * 1000.0),
    }
}

fn slowness(tally: &Tally, usual: &Usual) -> String {
    let now = Pace::of(tally).unwrap_or_default().mean;
    let usual = usual.pace().map(|usual| format!(", and usually {}", in_words(usual.mean)));
    format!("reads and writes take {}{}", in_words(now), usual.unwrap_or_default())
}

impl Examiner {
    pub fn new(step_time: Duration, slow_after: Duration) -> Self {
        Self { step_time, slow_after, step: 0, luns: HashMap::new() }
    }

    /// The LUNs that have had a command in this window.
    pub fn busy_luns(&self) -> Vec<&Subject> {
        let is_busy = |(_, (_, last)): &(_, &(Usual, u64))| self.step - last < STEPS.into();
        self.luns.iter().filter(is_busy).map(|(lun, _)| lun).collect()
    }

    pub fn examine(&mut self, samples: &[Sample]) -> Symptoms {
        self.step += 1;
        let mut symptoms = Symptoms::default();
        // Of the connections that waited for the target, since only their latency is the LUN's own.
        let mut latencies = HashMap::<Subject, (Tally, Vec<u64>)>::new();
        for sample in samples {
            let awaited = sample.awaited(self.step_time);
            self.examine_connection(sample, awaited, &mut symptoms);
            for (lun, tally) in &sample.usage.luns {
                let subject = sample.lun(*lun);
                count_failures(sample, &subject, tally, &mut symptoms);
                if tally.latencies.count() == 0 {
                    continue;
                }
                let (usual, last) = self.luns.entry(subject.clone()).or_default();
                *last = self.step;
                match awaited {
                    Party::Initiator if usual.is_slow(tally, self.slow_after) => {
                        symptoms
                            .note(Kind::SlowHost, sample.host(), sample, || slowness(tally, usual));
                    }
                    Party::Target => {
                        let (all, sessions) = latencies.entry(subject).or_default();
                        all.add_latencies(tally);
                        sessions.push(sample.session);
                    }
                    _ => {}
                }
            }
        }
        for (subject, (tally, sessions)) in latencies {
            let Some((usual, _)) = self.luns.get_mut(&subject) else { continue };
            match usual.is_slow(&tally, self.slow_after) {
                true => {
                    symptoms
                        .count((Kind::Slow, subject), (1, 1), sessions, || slowness(&tally, usual));
                }
                false => usual.learn(&tally),
            }
        }
        self.count_reconnects(samples, &mut symptoms);
        if self.luns.len() > MAX_LUNS {
            let mut steps: Vec<_> = self.luns.values().map(|(_, last)| *last).collect();
            let oldest_kept = *steps.select_nth_unstable(self.luns.len() - MAX_LUNS / 2).1;
            self.luns.retain(|_, (_, last)| *last > oldest_kept);
        }
        symptoms
    }

    /// Counts the short connections of the host that lost most. Many hosts that each lose one, or a host
    /// that loses all its old ones, have met one event and are in no loop.
    fn count_reconnects(&self, samples: &[Sample], symptoms: &mut Symptoms) {
        let mut lost = HashMap::<_, u64>::new();
        for sample in samples.iter().filter(|sample| sample.age < self.step_time * STEPS) {
            let Some((party, why)) = &sample.broken else { continue };
            let subject =
                if *party == Party::Target { sample.whole_target() } else { sample.host() };
            let count = lost.entry((&sample.initiator, &sample.target)).or_default();
            *count += 1;
            let symptom = symptoms.0.entry((Kind::ReconnectLoop, subject)).or_default();
            (symptom.bad, symptom.detail) = (symptom.bad.max(*count), why.clone());
            symptom.sessions.insert(sample.session);
        }
    }

    fn examine_connection(&self, sample: &Sample, awaited: Party, symptoms: &mut Symptoms) {
        let usage = &sample.usage;
        // A rule that holds the odd command for a moment is not felt.
        if usage.at_switch * 2 >= self.step_time {
            symptoms.note(Kind::Held, sample.rule(), sample, String::new);
        }
        for (lun, age) in usage.overdue.iter().filter(|_| sample.is_waiting) {
            let subject = match awaited {
                Party::Switch => sample.rule(),
                Party::Initiator => sample.host(),
                _ => sample.lun(*lun),
            };
            symptoms.note(Kind::Stalled, subject, sample, || in_words(age.as_secs_f64()));
        }
        if usage.is_window_closed && !sample.is_waiting && sample.broken.is_none() {
            symptoms.note(Kind::WindowClosed, sample.whole_target(), sample, String::new);
        }
        let caller = sample.trunk.clone().map_or_else(|| sample.host(), Subject::Trunk);
        let legs = [
            (Direction::ToInitiator, Some(caller)),
            (Direction::ToTarget, sample.hop.clone().map(Subject::NextHop)),
        ];
        for (segments, subject) in
            legs.into_iter().filter_map(|(way, end)| Some((usage.segments[way], end?)))
        {
            if segments.sent > 0 {
                let counts = (segments.resent.into(), segments.sent.into());
                symptoms.count((Kind::LossyLink, subject), counts, [sample.session], String::new);
            }
        }
    }
}

fn count_failures(sample: &Sample, lun: &Subject, tally: &Tally, symptoms: &mut Symptoms) {
    let culprit =
        tally.failed_by.as_ref().map_or(lun.clone(), |rules| Subject::Rule(rules.join(", ")));
    let failure = || {
        let words = |sense: Sense| format!("{}, {} ({sense})", sense.key_name(), sense.meaning());
        tally.failure.map_or("a failure of the target".to_owned(), words)
    };
    let (sessions, all) = ([sample.session], tally.completed);
    let errors = symptoms.count((Kind::Errors, culprit), (tally.failed, all), sessions, failure);
    errors.failure = tally.failure.or(errors.failure);
    symptoms.count((Kind::Busy, lun.clone()), (tally.turned_away, all), sessions, String::new);
    symptoms.count((Kind::Aborts, lun.clone()), (tally.aborts, all), sessions, String::new);
}
