//! Adds the samples of each step up for each part, and keeps the last steps.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use super::part::{Part, PartKind};
use super::sample::Sample;
use crate::clock::Now;
use crate::monitor::counts::{Counts, Packed, Spread, Sum};
use crate::pdu::Direction;

/// Five minutes at the usual step.
const STEPS_KEPT: usize = 100;
/// Of each kind. Past it, those that have been idle for all the kept steps make room.
const MAX_PARTS: usize = 8192;

/// What was counted over some time.
#[derive(Clone)]
pub struct Period {
    pub end: SystemTime,
    pub length: Duration,
    pub counts: Packed,
}

/// One step of every part that did anything, but for the sessions.
pub struct Step {
    pub end: SystemTime,
    pub length: Duration,
    pub parts: Vec<(Part, Packed)>,
}

/// The steps of one part in which it did anything, each with its number.
type Steps = VecDeque<(u64, Packed)>;

/// The last steps of every part.
pub struct Recorder {
    /// The steps that a session is kept for.
    window: usize,
    /// When each step ended and how long it was. The last has the number `step`.
    times: VecDeque<(SystemTime, Duration)>,
    step: u64,
    last_end: Instant,
    parts: HashMap<PartKind, HashMap<String, Steps>>,
}

fn add_segments(counts: &mut Counts, sample: &Sample) {
    for (direction, sent, resent) in [
        (Direction::ToInitiator, Sum::SentToHost, Sum::ResentToHost),
        (Direction::ToTarget, Sum::SentToHop, Sum::ResentToHop),
    ] {
        counts.add(sent, sample.usage.legs[direction].sent.into());
        counts.add(resent, sample.usage.legs[direction].resent.into());
    }
}

/// A host that scans also asks after LUNs that do not exist, and those are not worth listing.
fn shows_a_device(counts: &Counts) -> bool {
    counts.total(Spread::Depths) > 0 || counts.get(Sum::Failed) > 0
}

/// What each part has done. A LUN that shows no device counts only if it `is_known`.
pub(super) fn add_up(
    samples: &[Sample],
    is_known: impl Fn(&Part) -> bool,
) -> HashMap<Part, Counts> {
    let mut sums = HashMap::<Part, Counts>::new();
    for sample in samples.iter().filter(|sample| !sample.usage.luns.is_empty()) {
        let mut whole = Counts::default();
        for (lun, tally) in &sample.usage.luns {
            whole.merge(&tally.counts);
            let part = Part::lun(&sample.ends.target, *lun);
            if shows_a_device(&tally.counts) || is_known(&part) {
                let sum = sums.entry(part).or_default();
                sum.merge(&tally.counts);
                add_segments(sum, sample);
            }
        }
        add_segments(&mut whole, sample);
        sample.ends.parts().for_each(|part| sums.entry(part).or_default().merge(&whole));
    }
    sums
}

impl Recorder {
    pub fn new(window: usize, start: Instant) -> Self {
        Self { window, times: VecDeque::new(), step: 0, last_end: start, parts: HashMap::new() }
    }

    fn steps_of(&self, part: &Part) -> Option<&Steps> {
        self.parts.get(&part.kind)?.get(&part.name)
    }

    pub fn record(&mut self, samples: &[Sample], now: Now) -> Step {
        let start = std::mem::replace(&mut self.last_end, now.instant);
        let (end, length) = (now.wall, now.instant.saturating_duration_since(start));
        self.step += 1;
        self.times.push_back((end, length));
        self.times.drain(..self.times.len().saturating_sub(STEPS_KEPT));
        for (kind, parts) in &mut self.parts {
            let kept = if *kind == PartKind::Session { self.window } else { STEPS_KEPT };
            // Nothing else knows that an array has a LUN, so an idle one stays while there is room.
            let keeps_idle = *kind == PartKind::Lun && parts.len() < MAX_PARTS;
            parts.retain(|_, steps| {
                steps.pop_front_if(|(step, _)| self.step - *step >= kept as u64);
                keeps_idle || !steps.is_empty()
            });
        }
        let mut step = Step { end, length, parts: Vec::new() };
        for (part, counts) in add_up(samples, |part| self.steps_of(part).is_some()) {
            let parts = self.parts.entry(part.kind).or_default();
            if parts.len() < MAX_PARTS || parts.contains_key(&part.name) {
                let packed = counts.pack();
                parts.entry(part.name.clone()).or_default().push_back((self.step, packed.clone()));
                step.parts.extend((part.kind != PartKind::Session).then_some((part, packed)));
            }
        }
        step
    }

    /// Those that have done anything lately.
    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.parts.iter().flat_map(|(kind, parts)| {
            parts.keys().map(|name| Part { kind: *kind, name: name.clone() })
        })
    }

    /// The last `most` steps of a part, oldest first, with those in which it did nothing.
    pub fn periods(&self, part: &Part, most: usize) -> Vec<Period> {
        let most = if part.kind == PartKind::Session { most.min(self.window) } else { most };
        let mut used = self.steps_of(part).into_iter().flatten().rev().peekable();
        let nothing = Packed::default();
        let period = |(&(end, length), number)| {
            let counts = used.next_if(|(step, _)| *step == number).map_or(&nothing, |it| &it.1);
            Period { end, length, counts: counts.clone() }
        };
        let numbered = self.times.iter().rev().zip((0..=self.step).rev());
        let mut periods: Vec<_> = numbered.take(most).map(period).collect();
        periods.reverse();
        periods
    }

    /// The steps that health judges by.
    pub fn window(&self, part: &Part) -> Vec<Period> {
        self.periods(part, self.window)
    }
}
