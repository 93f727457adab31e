//! Whom a connection and each of its tasks wait for, other than the target.
//!
//! Times are in microseconds, and wrap after 71 minutes. Only their differences are used.

use std::time::{Duration, SystemTime};

/// What keeps a connection's bytes from moving at one moment.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Obstacles {
    /// It takes no more data, or is in the middle of sending a PDU.
    pub host: bool,
    /// It takes no more data, so the host's goes unread.
    pub upstream: bool,
    /// A rule holds PDUs that were about to leave.
    pub rule: bool,
}

#[derive(Default)]
struct Stopwatch {
    total: u32,
    running_since: Option<SystemTime>,
}

/// How long each of the [`Obstacles`] has stood.
#[derive(Default)]
pub struct Waits {
    host: Stopwatch,
    upstream: Stopwatch,
    rule: Stopwatch,
}

/// The waits of one task.
#[derive(Clone, Copy, Default)]
pub struct TaskWaits {
    /// The connection's stopwatches when it began.
    host_at_start: u32,
    rule_at_start: u32,
    in_queue: u32,
    /// The bursts that an R2T has asked for or the command has announced, and since when.
    bursts_owed: u16,
    owed_since: u32,
    for_data: u32,
    round_trips: u16,
}

/// Where a finished command has waited, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Waited {
    pub at_switch: u64,
    /// For its own data.
    pub for_data: u64,
    /// Besides that, while the host held up the whole connection.
    pub behind_host: u64,
    /// How often the target asked for data and had to wait for it.
    pub round_trips: u64,
}

fn micros(time: Duration) -> u32 {
    u32::try_from(time.as_micros() & u128::from(u32::MAX)).unwrap_or_default()
}

impl Stopwatch {
    fn running_for(&self, now: SystemTime) -> Duration {
        self.running_since.and_then(|since| now.duration_since(since).ok()).unwrap_or_default()
    }

    #[inline]
    fn read(&self, now: SystemTime) -> u32 {
        match self.running_since {
            None => self.total,
            Some(_) => self.total.wrapping_add(micros(self.running_for(now))),
        }
    }

    fn run(&mut self, is_running: bool, now: SystemTime) {
        if is_running != self.running_since.is_some() {
            (self.total, self.running_since) = (self.read(now), is_running.then_some(now));
        }
    }
}

impl Waits {
    pub fn note(&mut self, obstacles: Obstacles, now: SystemTime) {
        self.host.run(obstacles.host, now);
        self.upstream.run(obstacles.upstream, now);
        self.rule.run(obstacles.rule, now);
    }

    #[inline]
    pub(super) fn begin_task(&self, now: SystemTime) -> TaskWaits {
        let (host_at_start, rule_at_start) = (self.host.read(now), self.rule.read(now));
        TaskWaits { host_at_start, rule_at_start, ..TaskWaits::default() }
    }

    /// A task's age, on a clock that stands while the host's data goes unread.
    fn time_to_send(&self, age: Duration, now: SystemTime) -> u32 {
        micros(age).wrapping_sub(self.upstream.read(now))
    }

    /// Whether it is the host that has kept this task waiting for that long.
    pub(super) fn is_stuck_at_host(
        &self,
        task: &TaskWaits,
        time: Duration,
        now: SystemTime,
    ) -> bool {
        self.host.running_for(now) >= time
            || (task.bursts_owed > 0 && self.upstream.running_since.is_none())
    }
}

impl TaskWaits {
    pub(super) fn leave_queue(&mut self, age: Duration) {
        self.in_queue = micros(age);
    }

    pub(super) fn owe_burst(
        &mut self,
        is_asked: bool,
        age: Duration,
        all: &Waits,
        now: SystemTime,
    ) {
        if self.bursts_owed == 0 {
            self.owed_since = all.time_to_send(age, now);
            self.round_trips = self.round_trips.saturating_add(is_asked.into());
        }
        self.bursts_owed = self.bursts_owed.saturating_add(1);
    }

    pub(super) fn end_burst(&mut self, age: Duration, all: &Waits, now: SystemTime) {
        if self.bursts_owed == 1 {
            let waited = all.time_to_send(age, now).wrapping_sub(self.owed_since);
            // Rounding can make a wait of nothing slightly negative.
            self.for_data = self.for_data.saturating_add_signed(waited.cast_signed().max(0));
        }
        self.bursts_owed = self.bursts_owed.saturating_sub(1);
    }

    /// The parts never add up to more than `latency`.
    #[inline]
    pub(super) fn finish(&self, mut latency: u64, all: &Waits, now: SystemTime) -> Waited {
        let mut take = |micros: u32| {
            let part = latency.min(u64::from(micros) * 1000);
            latency -= part;
            part
        };
        let behind_rule = all.rule.read(now).wrapping_sub(self.rule_at_start);
        let behind_host = all.host.read(now).wrapping_sub(self.host_at_start);
        Waited {
            at_switch: take(self.in_queue.max(behind_rule)),
            for_data: take(self.for_data),
            behind_host: take(behind_host.saturating_sub(self.for_data)),
            round_trips: self.round_trips.into(),
        }
    }
}
