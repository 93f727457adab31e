//! Runs the health model and the record of the load on a capture's own clock.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use crate::health::{Health, Model, STEPS};
use crate::load::{SHORTEST_PERIOD, Sample, Timeline};
use crate::monitor::Observed;
use crate::switch::Sessions;
use crate::trace::Record;

/// About the 3 s of a running switch. Each period of the timeline divides it, or is a multiple of it.
const STEP: Duration = SHORTEST_PERIOD.saturating_mul(2048);
/// As `run` has it.
const SLOW_AFTER: Duration = Duration::from_millis(500);
/// Of the connections that have ended and wait to be sampled.
const MOST_ENDED: usize = 1024;
/// Each command may start counts of 2 KB for a further LUN. These two bound how many there are.
const RECORDS_PER_SAMPLE: usize = 20_000;
const MOST_IN_STEP: usize = 20_000;

/// Times are counted from the first connection's first PDU, and never go back.
pub struct Replay {
    sessions: Sessions,
    timeline: Timeline,
    model: Model,
    health: Health,
    /// What each session has done in this step.
    step: BTreeMap<u64, Sample>,
    now: Duration,
    /// When the last record came. Other traffic may go on for long after it.
    last_traffic: Duration,
    next_sample: Duration,
    /// Since the last sample.
    ended: usize,
    records: usize,
    /// The LUNs in `step`.
    in_step: usize,
}

fn number_of(time: Duration, period: Duration) -> u128 {
    time.as_nanos() / period.as_nanos()
}

impl Replay {
    pub fn new(start: SystemTime) -> Self {
        Self {
            sessions: Sessions::default(),
            timeline: Timeline::new(start),
            model: Model::new(STEP * STEPS, SLOW_AFTER),
            health: Health::default(),
            step: BTreeMap::new(),
            now: Duration::ZERO,
            last_traffic: Duration::ZERO,
            next_sample: SHORTEST_PERIOD,
            ended: 0,
            records: 0,
            in_step: 0,
        }
    }

    pub fn observe(&mut self, observed: Observed) {
        self.ended += usize::from(observed.ending.is_some());
        self.sessions.observe(observed);
        if self.ended >= MOST_ENDED {
            self.sample();
        }
    }

    pub fn note_traffic(&mut self) {
        self.last_traffic = self.now;
        self.records += 1;
        if self.records >= RECORDS_PER_SAMPLE {
            self.sample();
        }
    }

    fn sample(&mut self) {
        (self.ended, self.records) = (0, 0);
        let samples = self.sessions.samples(Instant::now());
        self.timeline.add(self.last_traffic, &samples);
        // These two say how a connection is now, and one that has no sample is well.
        for earlier in self.step.values_mut() {
            (earlier.is_waiting, earlier.usage.is_window_closed) = (false, false);
        }
        for mut sample in samples {
            let has_room = self.in_step.max(self.step.len()) < MOST_IN_STEP;
            if let Some(earlier) = self.step.get_mut(&sample.ends.session) {
                sample.usage.overdue.append(&mut earlier.usage.overdue);
                sample.usage.overdue.sort_by_key(|overdue| overdue.lun.0);
                sample.usage.overdue.dedup_by_key(|overdue| overdue.lun);
                self.in_step -= earlier.usage.luns.len();
                sample.usage.luns.retain(|lun, _| has_room || earlier.usage.luns.contains_key(lun));
                earlier.usage.absorb(sample.usage);
                self.in_step += earlier.usage.luns.len();
                (earlier.is_waiting, earlier.broken) =
                    (sample.is_waiting, sample.broken.or(earlier.broken.take()));
            } else if has_room {
                self.in_step += sample.usage.luns.len();
                self.step.insert(sample.ends.session, sample);
            }
        }
    }

    /// Returns the findings of the step that ends at `time`.
    fn judge(&mut self, time: Duration) -> Vec<Record> {
        let samples: Vec<_> = std::mem::take(&mut self.step).into_values().collect();
        self.in_step = 0;
        let time = self.timeline.start + time;
        let (health, events) = self.model.step(&samples, Vec::new(), time);
        self.health.absorb(health);
        events.into_iter().map(|event| Record { time, ..Record::of_switch(event) }).collect()
    }

    /// Call it before each packet. Returns the health model's findings.
    pub fn advance(&mut self, time: SystemTime) -> Vec<Record> {
        let later = time.duration_since(self.timeline.start).unwrap_or_default().max(self.now);
        let mut told = Vec::new();
        if later >= self.next_sample {
            self.sample();
            // After a whole window without traffic, further steps would change nothing.
            let steps =
                (number_of(later, STEP) - number_of(self.now, STEP)).min(u128::from(STEPS) + 2);
            let mut end = self.now;
            for _ in 0..steps {
                told.append(&mut self.judge(end));
                end = later.min(end + STEP);
            }
            let period = self.timeline.period.min(STEP);
            let into_period = Duration::from_nanos_u128(later.as_nanos() % period.as_nanos());
            self.next_sample = later - into_period + period;
        }
        self.now = later;
        told
    }

    pub fn finish(mut self) -> (Timeline, Health, Vec<Record>) {
        self.sample();
        let told = self.judge(self.now);
        (self.timeline, self.health, told)
    }
}
