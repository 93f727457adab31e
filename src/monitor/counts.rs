//! Counts of what commands have done, in a form that adds up over connections and over time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

/// The plain sums. The archive stores each by its number, so new ones go at the end.
#[derive(Clone, Copy)]
pub enum Sum {
    /// Commands that have their status.
    Reads,
    Writes,
    Others,
    BytesRead,
    BytesWritten,
    /// Those that failed through the device, rather than through what was asked of it.
    Failed,
    /// Answered with BUSY or TASK SET FULL.
    TurnedAway,
    /// Requests to abort or reset.
    Aborts,
    Sequential,
    Misaligned,
    /// The sums from here to `HopRoundTrip` are over the commands in [`Spread::Latencies`].
    /// This one is of the commands under way when each ended, and the others are in nanoseconds.
    Depth,
    Latency,
    AtHost,
    AtSwitch,
    InHostNetwork,
    InHopNetwork,
    HostRoundTrip,
    HopRoundTrip,
    /// TCP segments.
    SentToHost,
    ResentToHost,
    SentToHop,
    ResentToHop,
}

/// The histograms.
#[derive(Clone, Copy)]
pub enum Spread {
    /// Up to 512 bytes, up to 1 KiB and so on to 1 MiB, and more.
    ReadSizes,
    WriteSizes,
    /// 1, 2, up to 4 and so on to 128, and more.
    Depths,
    /// Of the reads and writes that succeeded on anything but a tape. Others may rightly take long.
    Latencies,
}

/// Latencies from 1 µs to 67 s, with four buckets to each doubling.
const PER_DOUBLING: usize = 4;
const LEN: usize = 171;

impl Spread {
    fn places(self) -> Range<usize> {
        match self {
            Self::ReadSizes => 32..45,
            Self::WriteSizes => 45..58,
            Self::Depths => 58..67,
            Self::Latencies => 67..LEN,
        }
    }
}

/// Every [`Sum`] and every [`Spread`].
#[derive(Clone)]
pub struct Counts(Box<[u64; LEN]>);

/// The counts that are not zero: for each, its place in one byte and its value in LEB128.
#[derive(Clone, Default)]
pub struct Packed(pub Arc<[u8]>);

impl Default for Counts {
    fn default() -> Self {
        Self(Box::new([0; LEN]))
    }
}

pub fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

fn latency_bucket(nanos: u64) -> usize {
    let quarter_micros = (nanos / 250).max(4);
    let doublings = quarter_micros.ilog2() - 2;
    doublings as usize * PER_DOUBLING + ((quarter_micros >> doublings) & 3) as usize
}

/// In seconds.
fn least_latency_in(bucket: usize) -> f64 {
    ((PER_DOUBLING + bucket % PER_DOUBLING) << (bucket / PER_DOUBLING)) as f64 / 4e6
}

impl Counts {
    #[inline]
    pub fn get(&self, sum: Sum) -> u64 {
        self.0[sum as usize]
    }

    #[inline]
    pub fn set(&mut self, sum: Sum, value: u64) {
        self.0[sum as usize] = value;
    }

    #[inline]
    pub fn add(&mut self, sum: Sum, value: u64) {
        self.set(sum, self.get(sum).saturating_add(value));
    }

    pub fn spread(&self, spread: Spread) -> &[u64] {
        &self.0[spread.places()]
    }

    pub fn total(&self, spread: Spread) -> u64 {
        self.spread(spread).iter().copied().fold(0, u64::saturating_add)
    }

    #[inline]
    fn count_in(&mut self, spread: Spread, bucket: usize) {
        let places = spread.places();
        self.0[(places.start + bucket).min(places.end - 1)] += 1;
    }

    /// For a histogram whose buckets end at 1, 2, 4 and so on.
    #[inline]
    pub fn count_by_doubling(&mut self, spread: Spread, value: u32) {
        self.count_in(spread, (u32::BITS - value.saturating_sub(1).leading_zeros()) as usize);
    }

    #[inline]
    pub fn count_latency(&mut self, nanos: u64) {
        self.count_in(Spread::Latencies, latency_bucket(nanos));
        self.add(Sum::Latency, nanos);
    }

    pub fn completed(&self) -> u64 {
        [Sum::Reads, Sum::Writes, Sum::Others]
            .map(|sum| self.get(sum))
            .into_iter()
            .fold(0, u64::saturating_add)
    }

    /// How many commands have a latency.
    pub fn timed(&self) -> u64 {
        self.total(Spread::Latencies)
    }

    /// A sum of nanoseconds as seconds for each timed command.
    pub fn mean(&self, sum: Sum) -> f64 {
        self.get(sum) as f64 / 1e9 / self.timed().max(1) as f64
    }

    /// The seconds that this share of the latencies stays under. It is off by a quarter at most.
    pub fn percentile(&self, share: f64) -> f64 {
        let mut rank = self.timed() as f64 * share;
        for (bucket, count) in self.spread(Spread::Latencies).iter().enumerate() {
            let count = *count as f64;
            if count > 0.0 && count >= rank {
                let (least, most) = (least_latency_in(bucket), least_latency_in(bucket + 1));
                return least + (most - least) * rank / count;
            }
            rank -= count;
        }
        0.0
    }

    /// How many commands surely took this long, and the seconds that they surely took together.
    pub fn at_least(&self, time: Duration) -> (u64, f64) {
        let buckets = self.spread(Spread::Latencies).iter().enumerate();
        let long = buckets.map(|(bucket, count)| (*count, least_latency_in(bucket)));
        long.filter(|(_, least)| *least >= time.as_secs_f64())
            .fold((0, 0.0), |(all, sum), (count, least)| (all + count, sum + count as f64 * least))
    }

    /// The latencies under 2 µs, under 4 µs and so on.
    pub fn latencies_by_doubling(&self) -> Vec<u64> {
        let sum = |buckets: &[u64]| buckets.iter().copied().fold(0, u64::saturating_add);
        self.spread(Spread::Latencies).chunks(PER_DOUBLING).map(sum).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|count| *count == 0)
    }

    pub fn merge(&mut self, other: &Self) {
        for (own, other) in self.0.iter_mut().zip(other.0.iter()) {
            *own = own.saturating_add(*other);
        }
    }

    pub fn pack(&self) -> Packed {
        let mut bytes = Vec::with_capacity(256);
        for (place, mut value) in (0..).zip(*self.0).filter(|(_, value)| *value > 0) {
            bytes.push(place);
            while value > 0x7f {
                bytes.push(value.to_le_bytes()[0] | 0x80);
                value >>= 7;
            }
            bytes.push(value.to_le_bytes()[0]);
        }
        Packed(bytes.into())
    }

    /// Any bytes are safe to give, since they may come from a damaged file.
    pub fn merge_packed(&mut self, Packed(bytes): &Packed) {
        let mut bytes = bytes.iter();
        while let Some(place) = bytes.next() {
            let mut value = 0;
            for (shift, byte) in (0..u64::BITS).step_by(7).zip(bytes.by_ref()) {
                value |= u64::from(byte & 0x7f) << shift;
                if byte & 0x80 == 0 {
                    break;
                }
            }
            if let Some(count) = self.0.get_mut(usize::from(*place)) {
                *count = count.saturating_add(value);
            }
        }
    }
}

impl<'a> FromIterator<&'a Packed> for Counts {
    fn from_iter<I: IntoIterator<Item = &'a Packed>>(all: I) -> Self {
        let mut counts = Self::default();
        all.into_iter().for_each(|packed| counts.merge_packed(packed));
        counts
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_percentile_is_within_a_quarter_of_the_truth(
            mut latencies in proptest::collection::vec(1_000..60_000_000_000u64, 100),
            percent in 1..=100usize,
        ) {
            let mut counts = Counts::default();
            latencies.iter().for_each(|nanos| counts.count_latency(*nanos));
            latencies.sort_unstable();
            let told = counts.percentile((percent as f64 - 1e-6) / 100.0);
            let ratio = told * 1e9 / latencies[percent - 1] as f64;
            prop_assert!((0.79..=1.26).contains(&ratio), "{ratio}");
        }

        #[test]
        fn counts_unpack_as_they_were_packed(values in proptest::collection::vec(any::<u64>(), LEN)) {
            let values: Vec<_> = values.iter().map(|value| value >> (value % 64) >> 1 << (value % 2)).collect();
            let counts = Counts(Box::new(values.try_into().unwrap()));
            prop_assert_eq!([counts.pack()].iter().collect::<Counts>().0, counts.0);
        }

        #[test]
        fn damaged_bytes_give_finite_figures(bytes: Vec<u8>) {
            let counts: Counts = [Packed(bytes.into())].iter().collect();
            prop_assert!(counts.percentile(0.99).is_finite() && counts.mean(Sum::Latency).is_finite());
        }
    }
}
