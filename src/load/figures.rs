//! Counts as the API shows them. Times are in seconds.

use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::recorder::Period;
use crate::monitor::counts::{Counts, Spread, Sum};

/// The rates and latency of some time.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct Figures {
    /// These five are for each second.
    pub reads: f64,
    pub writes: f64,
    pub others: f64,
    pub read_bytes: f64,
    pub written_bytes: f64,
    /// These three are totals: failures of the device, BUSY or TASK SET FULL, and aborts or resets.
    pub failed: u64,
    pub turned_away: u64,
    pub aborts: u64,
    /// Of the reads and writes that succeeded. Null without any, and for a tape.
    pub latency: Option<Latency>,
}

/// From a command to its status.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct Latency {
    pub mean: f64,
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
}

/// The mean latency of reads and writes, in four parts that add up to it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct TimeSplit {
    /// Waiting for the host to send or take data.
    pub host: f64,
    /// Held by a rule.
    pub switch: f64,
    /// In round trips on both legs.
    pub network: f64,
    /// The rest: the target, and any switch behind this one.
    pub target: f64,
    pub host_leg: Leg,
    /// Null for a local target.
    pub hop_leg: Option<Leg>,
}

/// The network on one side of the switch, as TCP sees it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[schema(as = NetworkLeg)]
pub struct Leg {
    /// Its part of `network`.
    pub time: f64,
    /// 0 for an observed session.
    pub round_trip: f64,
    /// The segments that the switch has sent, and those that it had to send again.
    pub sent: u64,
    pub resent: u64,
}

/// What the reads and writes look like, as numbers of commands.
#[derive(Serialize, ToSchema)]
pub struct Shape {
    /// Up to 512 bytes, up to 1 KiB and so on to 1 MiB, and more.
    read_sizes: Vec<u64>,
    write_sizes: Vec<u64>,
    /// By the commands under way on their connection and LUN: 1, 2, up to 4 and so on to 128, and more.
    depths: Vec<u64>,
    /// Those that start where one of the last eight streams ended.
    pub sequential: u64,
    /// Those whose start or length is no multiple of 4 KiB.
    pub misaligned: u64,
}

/// One point of a chart.
#[derive(Serialize, ToSchema)]
pub struct Point {
    /// When it ended, in seconds since 1970.
    time: f64,
    /// For how much of it the switch was running.
    seconds: f64,
    #[serde(flatten)]
    figures: Figures,
    /// The commands that took under 2 µs, under 4 µs and so on, as far as there were any.
    latencies: Vec<u64>,
}

impl Period {
    pub fn sum(periods: &[Self]) -> (Counts, Duration) {
        let length =
            periods.iter().map(|it| it.length).fold(Duration::ZERO, Duration::saturating_add);
        (periods.iter().map(|period| &period.counts).collect(), length)
    }
}

impl Figures {
    pub fn of((counts, length): &(Counts, Duration)) -> Self {
        let rate = |sum| counts.get(sum) as f64 / length.as_secs_f64().max(0.001);
        Self {
            reads: rate(Sum::Reads),
            writes: rate(Sum::Writes),
            others: rate(Sum::Others),
            read_bytes: rate(Sum::BytesRead),
            written_bytes: rate(Sum::BytesWritten),
            failed: counts.get(Sum::Failed),
            turned_away: counts.get(Sum::TurnedAway),
            aborts: counts.get(Sum::Aborts),
            latency: (counts.timed() > 0).then(|| Latency {
                mean: counts.mean(Sum::Latency),
                p50: counts.percentile(0.5),
                p90: counts.percentile(0.9),
                p99: counts.percentile(0.99),
            }),
        }
    }

    pub fn commands(&self) -> f64 {
        self.reads + self.writes + self.others
    }
}

impl TimeSplit {
    pub fn of(counts: &Counts) -> Option<Self> {
        let leg = |time, round_trip, sent, resent| Leg {
            time: counts.mean(time),
            round_trip: counts.mean(round_trip),
            sent: counts.get(sent),
            resent: counts.get(resent),
        };
        let host_leg =
            leg(Sum::InHostNetwork, Sum::HostRoundTrip, Sum::SentToHost, Sum::ResentToHost);
        let hop_leg = leg(Sum::InHopNetwork, Sum::HopRoundTrip, Sum::SentToHop, Sum::ResentToHop);
        let (host, switch) = (counts.mean(Sum::AtHost), counts.mean(Sum::AtSwitch));
        let network = host_leg.time + hop_leg.time;
        (counts.timed() > 0).then(|| Self {
            host,
            switch,
            network,
            target: (counts.mean(Sum::Latency) - host - switch - network).max(0.0),
            host_leg,
            hop_leg: (hop_leg.round_trip > 0.0 || hop_leg.sent > 0).then_some(hop_leg),
        })
    }
}

impl Shape {
    pub fn of(counts: &Counts) -> Self {
        Self {
            read_sizes: counts.spread(Spread::ReadSizes).to_vec(),
            write_sizes: counts.spread(Spread::WriteSizes).to_vec(),
            depths: counts.spread(Spread::Depths).to_vec(),
            sequential: counts.get(Sum::Sequential),
            misaligned: counts.get(Sum::Misaligned),
        }
    }
}

impl Point {
    /// One point for the periods that end in the same `step` of the clock.
    pub fn series(periods: &[Period], step: Duration) -> Vec<Self> {
        let since_1970 =
            |period: &Period| period.end.duration_since(UNIX_EPOCH).unwrap_or_default();
        let slot = |period| since_1970(period).as_millis().div_ceil(step.as_millis().max(1));
        let point = |periods: &[Period]| {
            let sum = Period::sum(periods);
            let mut latencies = sum.0.latencies_by_doubling();
            while latencies.pop_if(|count| *count == 0).is_some() {}
            Self {
                time: periods.last().map(since_1970).unwrap_or_default().as_secs_f64(),
                seconds: sum.1.as_secs_f64(),
                figures: Figures::of(&sum),
                latencies,
            }
        };
        let slots: Vec<_> = periods.iter().map(slot).collect();
        let mut rest = periods;
        let next_point = |same: &[u128]| rest.split_off(..same.len()).map(point);
        slots.chunk_by(PartialEq::eq).filter_map(next_point).collect()
    }
}
