//! Each part's load over the whole of a capture, whose length is not known beforehand.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use super::part::{Part, PartKind};
use super::recorder::{Period, add_up};
use super::sample::Sample;
use crate::monitor::counts::{Counts, Packed};

/// Periods start this short, and double whenever there would be more than [`MOST_PERIODS`].
pub const SHORTEST_PERIOD: Duration = Duration::from_micros(1500);
const MOST_PERIODS: u128 = 300;
/// Further parts count only toward the whole. Sessions have room of their own, and only their totals.
const MAX_PARTS: usize = 4096;
const MAX_SESSIONS: usize = 20_000;

/// Times are given as how long after `start` they are, and never go back.
pub struct Timeline {
    pub start: SystemTime,
    pub length: Duration,
    pub period: Duration,
    /// The periods in which a part did anything, each with its number.
    parts: BTreeMap<Part, Vec<(u128, Packed)>>,
    sessions: usize,
}

fn add_to(periods: &mut Vec<(u128, Packed)>, number: u128, counts: Packed) {
    match periods.last_mut() {
        Some((last, sum)) if *last == number => {
            *sum = [&*sum, &counts].into_iter().collect::<Counts>().pack()
        }
        _ => periods.push((number, counts)),
    }
}

impl Timeline {
    pub fn new(start: SystemTime) -> Self {
        let (length, parts) = (Duration::ZERO, [(Part::switch(), Vec::new())].into());
        Self { start, length, period: SHORTEST_PERIOD, parts, sessions: 0 }
    }

    fn last_number(&self) -> u128 {
        self.length.as_nanos() / self.period.as_nanos()
    }

    /// Takes what was done in the period that holds `time`.
    pub fn add(&mut self, time: Duration, samples: &[Sample]) {
        self.length = time;
        while self.last_number() >= MOST_PERIODS {
            self.period = self.period.saturating_mul(2);
            for periods in self.parts.values_mut() {
                let shorter = std::mem::take(periods).into_iter();
                shorter.for_each(|(number, counts)| add_to(periods, number / 2, counts));
            }
        }
        for (part, counts) in add_up(samples, |part| self.parts.contains_key(part)) {
            let is_session = part.kind == PartKind::Session;
            if !self.parts.contains_key(&part) {
                match is_session {
                    true if self.sessions < MAX_SESSIONS => self.sessions += 1,
                    false if self.parts.len() - self.sessions < MAX_PARTS => {}
                    _ => continue,
                }
            }
            let number = if is_session { 0 } else { self.last_number() };
            add_to(self.parts.entry(part).or_default(), number, counts.pack());
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.parts.keys()
    }

    pub fn has(&self, part: &Part) -> bool {
        self.parts.contains_key(part)
    }

    /// All that a part has done, and the time that it had for that.
    pub fn total(&self, part: &Part) -> (Counts, Duration) {
        let periods = self.parts.get(part).into_iter().flatten();
        (periods.map(|(_, counts)| counts).collect(), self.length)
    }

    /// Oldest first, with those in which it did nothing.
    pub fn periods(&self, part: &Part) -> Vec<Period> {
        let mut used = self.parts.get(part).into_iter().flatten().peekable();
        let (mut end, whole_end) = (self.start, self.start + self.length);
        let period = |number| {
            let counts =
                used.next_if(|(used, _)| *used == number).map(|(_, counts)| counts.clone());
            // The last is cut short, and a tiny one would give a wild rate.
            let left = whole_end.duration_since(end).unwrap_or_default();
            let length = left.clamp(self.period / 2, self.period);
            end += length;
            Period { end, length, counts: counts.unwrap_or_default() }
        };
        (0..=self.last_number()).map(period).collect()
    }
}
