//! What is amiss in one step, and whose doing it is.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, SystemTime};

use super::STEPS;
use super::pace::{Pace, Slowness, Usual};
use super::problem::{Kind, Subject};
use crate::load::{Broken, Sample};
use crate::monitor::counts::{Counts, Sum};
use crate::monitor::tally::{Failures, Tally};
use crate::pdu::Direction;
use crate::printable::seconds;
use crate::scsi::{Lun, Sense};
use crate::trace::Party;

/// The LUNs and hosts whose usual pace is known. Past this, those idle longest are forgotten.
const MAX_KNOWN: usize = 65_536;
/// The slow commands that make a problem. Two that are over the bound are enough.
pub const LEAST_SLOW_COMMANDS: u64 = 5;
const WEIGHT_OVER_BOUND: u64 = 3;
const CONNECTIONS_OF_LOOP: u64 = 5;

/// How much of something went wrong in a step, out of how much.
#[derive(Default)]
pub struct Symptom {
    pub bad: u64,
    pub total: u64,
    /// What was last seen, for the message.
    pub detail: String,
    pub failure: Option<Sense>,
    /// Of what is slow, in seconds.
    pub latency: f64,
    pub sessions: BTreeSet<u64>,
}

/// The symptoms of one step. One without anything bad only adds to a total.
#[derive(Default)]
pub struct Symptoms(pub BTreeMap<(Kind, Subject), Symptom>);

/// Finds symptoms, and learns the usual pace of each LUN and host.
pub struct Examiner {
    step_time: Duration,
    slow_after: Duration,
    step: u64,
    /// With the step in which it last had a command.
    known: HashMap<Subject, (Usual, u64)>,
    /// By initiator and target.
    streaks: HashMap<(String, String), Streak>,
}

/// Short connections that have ended one after the other, each within a window of the last.
struct Streak {
    count: u64,
    last_end: SystemTime,
    last_step: u64,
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
        self.count((kind, subject), (1, 1), [sample.ends.session], detail);
    }
}

impl Sample {
    fn lun(&self, lun: Lun) -> Subject {
        Subject::Lun { target: self.ends.target.clone(), lun, hop: self.ends.hop.clone() }
    }

    fn whole_target(&self) -> Subject {
        Subject::Target { target: self.ends.target.clone(), hop: self.ends.hop.clone() }
    }

    /// Behind a trunk, a slow host cannot be told from the switch and the link in between.
    fn caller(&self) -> Subject {
        let host = || Subject::Host(self.ends.initiator.clone());
        self.ends.trunk.clone().map_or_else(host, Subject::Trunk)
    }

    fn culprit(&self, party: Party, lun: Lun) -> Subject {
        match party {
            Party::Switch => self.rule(),
            Party::Initiator => self.caller(),
            _ => self.lun(lun),
        }
    }

    fn rule(&self) -> Subject {
        Subject::Rule(
            self.usage.rules.as_ref().map_or("on this session".to_owned(), |all| all.join(", ")),
        )
    }
}

/// Whom these commands spent most of their time on. The network to the target counts as the target.
fn awaited(counts: &Counts) -> Party {
    let (at_switch, at_host) = (counts.get(Sum::AtSwitch), counts.get(Sum::AtHost));
    let upstream = [at_switch, at_host, counts.get(Sum::InHostNetwork)]
        .into_iter()
        .fold(counts.get(Sum::Latency), u64::saturating_sub);
    match upstream.max(at_switch).max(at_host) {
        most if most == upstream => Party::Target,
        most if most == at_switch => Party::Switch,
        _ => Party::Initiator,
    }
}

fn in_words(slowness: Option<Slowness>, counts: &Counts, usual: &Usual) -> String {
    let now = match slowness {
        Some(Slowness::Stalls(count)) => {
            format!("up to {} ({count} of {})", seconds(counts.percentile(1.0)), counts.timed())
        }
        _ => seconds(Pace::of(counts).unwrap_or_default().mean),
    };
    let usual = usual.pace().map(|usual| format!(", and usually {}", seconds(usual.mean)));
    format!("reads and writes take {now}{}", usual.unwrap_or_default())
}

/// The reads and writes of one LUN or host in a step.
#[derive(Default)]
struct Work {
    counts: Counts,
    sessions: Vec<u64>,
}

impl Work {
    fn add(&mut self, sample: &Sample, tally: &Tally) {
        self.counts.merge(&tally.counts);
        self.sessions.push(sample.ends.session);
    }
}

impl Examiner {
    pub fn new(step_time: Duration, slow_after: Duration) -> Self {
        Self { step_time, slow_after, step: 0, known: HashMap::new(), streaks: HashMap::new() }
    }

    /// The LUNs that have had a read, a write or a failure in this window.
    pub fn busy_luns(&self) -> Vec<&Subject> {
        let is_busy = |(subject, (_, last)): &(&Subject, &(Usual, u64))| {
            matches!(subject, Subject::Lun { .. }) && self.step - last < STEPS.into()
        };
        self.known.iter().filter(is_busy).map(|(lun, _)| lun).collect()
    }

    fn usual(&mut self, subject: Subject) -> &mut Usual {
        let (usual, last) = self.known.entry(subject).or_default();
        *last = self.step;
        usual
    }

    pub fn examine(&mut self, samples: &[Sample]) -> Symptoms {
        self.step += 1;
        let mut symptoms = Symptoms::default();
        // Only the time that a LUN or a host was waited for can make it slow. A host's other commands
        // show what is usual for it.
        let (mut judged, mut unjudged) = (HashMap::<_, Work>::new(), HashMap::<_, Work>::new());
        for sample in samples {
            self.examine_connection(sample, &mut symptoms);
            for (lun, tally) in &sample.usage.luns {
                let (subject, counts) = (sample.lun(*lun), &tally.counts);
                count_failures(sample, *lun, tally, &mut symptoms);
                if counts.timed() + counts.get(Sum::Failed) + counts.get(Sum::TurnedAway) > 0 {
                    self.usual(subject.clone());
                }
                match awaited(counts) {
                    _ if counts.timed() == 0 => {}
                    Party::Initiator => {
                        judged.entry(sample.caller()).or_default().add(sample, tally)
                    }
                    Party::Target => {
                        judged.entry(subject).or_default().add(sample, tally);
                        unjudged.entry(sample.caller()).or_default().add(sample, tally);
                    }
                    _ => {}
                }
            }
        }
        let slow_after = self.slow_after;
        for (subject, Work { counts, sessions }) in judged {
            let usual = self.usual(subject.clone());
            let slowness = usual.judge(&counts, slow_after);
            let weight = match slowness {
                None => 0,
                Some(Slowness::OverUsual) => counts.timed(),
                Some(Slowness::OverBound) => counts.timed() * WEIGHT_OVER_BOUND,
                Some(Slowness::Stalls(count)) => count * WEIGHT_OVER_BOUND,
            };
            let is_link = counts.get(Sum::InHopNetwork) >= counts.get(Sum::Latency) / 2;
            let key = match subject.hop().filter(|_| is_link && weight > 0) {
                Some(hop) => (Kind::SlowLink, Subject::NextHop(hop.clone())),
                None if matches!(subject, Subject::Lun { .. }) => (Kind::Slow, subject),
                None => (Kind::SlowHost, subject),
            };
            let told = || in_words(slowness, &counts, usual);
            symptoms.count(key, (weight, counts.timed()), sessions, told).latency =
                counts.mean(Sum::Latency);
        }
        for (host, Work { counts, .. }) in unjudged {
            self.usual(host.clone()).judge(&counts, slow_after);
            symptoms.count((Kind::SlowHost, host), (0, counts.timed()), [], String::new);
        }
        self.count_reconnects(samples, &mut symptoms);
        if self.known.len() > MAX_KNOWN {
            let mut steps: Vec<_> = self.known.values().map(|(_, last)| *last).collect();
            let oldest_kept = *steps.select_nth_unstable(self.known.len() - MAX_KNOWN / 2).1;
            self.known.retain(|_, (_, last)| *last > oldest_kept);
        }
        symptoms
    }

    /// Counts the short connections that one host has lost to one target, one after the other. Many
    /// hosts that each lose one, or a host that loses several at once, have met one event.
    fn count_reconnects(&mut self, samples: &[Sample], symptoms: &mut Symptoms) {
        let (window, step) = (self.step_time * STEPS, self.step);
        let is_short = |Broken { lived, .. }: &&Broken| {
            lived.end.duration_since(lived.start).is_ok_and(|age| age < window)
        };
        self.streaks.retain(|_, streak| step - streak.last_step <= STEPS.into());
        for sample in samples {
            let Some(Broken { party, why, lived }) = sample.broken.as_ref().filter(is_short) else {
                continue;
            };
            let (initiator, target) = (sample.ends.initiator.clone(), sample.ends.target.clone());
            let first = Streak { count: 0, last_end: lived.start, last_step: step };
            let streak = self.streaks.entry((initiator.clone(), target)).or_insert(first);
            if streak.last_end > lived.start {
                continue;
            }
            *streak = Streak { count: streak.count + 1, last_end: lived.end, last_step: step };
            if streak.count >= CONNECTIONS_OF_LOOP {
                let culprit = match party {
                    Party::Target => sample.whole_target(),
                    Party::Switch if sample.usage.rules.is_some() => sample.rule(),
                    _ => Subject::Host(initiator),
                };
                let told = || {
                    format!(
                        "{} connections in a row were refused or ended without a logout; the last one: {why}",
                        streak.count
                    )
                };
                symptoms.note(Kind::ReconnectLoop, culprit, sample, told);
            }
        }
    }

    fn examine_connection(&self, sample: &Sample, symptoms: &mut Symptoms) {
        let usage = &sample.usage;
        // A rule that holds the odd command for a moment is not felt.
        if usage.held * 2 >= self.step_time {
            symptoms.note(Kind::Held, sample.rule(), sample, String::new);
        }
        for overdue in usage.overdue.iter().filter(|_| sample.is_waiting) {
            let subject = sample.culprit(overdue.party, overdue.lun);
            symptoms.note(Kind::Stalled, subject, sample, || seconds(overdue.age.as_secs_f64()));
        }
        if usage.is_window_closed && !sample.is_waiting && sample.broken.is_none() {
            symptoms.note(Kind::WindowClosed, sample.whole_target(), sample, String::new);
        }
        for (direction, end) in [
            (Direction::ToInitiator, Some(sample.caller())),
            (Direction::ToTarget, sample.ends.hop.clone().map(Subject::NextHop)),
        ] {
            let leg = usage.legs[direction];
            if let Some(end) = end.filter(|_| leg.sent > 0) {
                let counts = (leg.resent.into(), leg.sent.into());
                symptoms.count((Kind::LossyLink, end), counts, [sample.ends.session], String::new);
            }
        }
    }
}

fn count_failures(sample: &Sample, lun: Lun, tally: &Tally, symptoms: &mut Symptoms) {
    let (sessions, all) = ([sample.ends.session], tally.counts.completed());
    let rules = tally.injected_by.as_ref().map(|rules| Subject::Rule(rules.join(", ")));
    for (culprit, Failures { failed, turned_away, last }) in
        [(sample.lun(lun), tally.of_device)].into_iter().chain(rules.map(|it| (it, tally.injected)))
    {
        let words = |sense: Sense| format!("{}, {} ({sense})", sense.key_name(), sense.meaning());
        let failure = || last.map_or("a failure of the target".to_owned(), words);
        let errors =
            symptoms.count((Kind::Errors, culprit.clone()), (failed, all), sessions, failure);
        errors.failure = last.or(errors.failure);
        symptoms.count((Kind::Busy, culprit), (turned_away, all), sessions, String::new);
    }
    // A host aborts what has timed out, so the fault lies with whoever that waited for.
    let aborts = tally.counts.get(Sum::Aborts);
    if aborts > 0 {
        let overdue = sample.usage.overdue.iter().find(|overdue| overdue.lun == lun);
        let unless_overdue =
            if sample.usage.held.is_zero() { Party::Target } else { Party::Switch };
        let culprit = sample.culprit(overdue.map_or(unless_overdue, |it| it.party), lun);
        symptoms.count((Kind::Aborts, culprit), (aborts, all), sessions, String::new);
    }
}
