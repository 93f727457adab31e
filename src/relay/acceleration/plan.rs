//! The bursts in which the near end asks for one write's data. Both ends follow the same PDUs with
//! one of these, and so agree on which burst each belongs to and on when it has ended.

use std::ops::Range;

use crate::pdu::{Header, Tag};

/// Of one write.
pub const MAX_BURSTS: u32 = 4096;
/// Between the transfer tags of two bursts, so that a tag which is off by one names no other burst.
pub const TTT_STEP: u32 = 256;

#[derive(Clone, Copy, Default)]
struct Burst {
    received: u32,
    has_ended: bool,
}

pub struct Plan {
    first_ttt: Tag,
    range: Range<u32>,
    burst_len: u32,
    bursts: Vec<Burst>,
    /// All before it have ended.
    first_open: usize,
}

impl Plan {
    /// None if that makes no burst, or too many.
    pub fn new(first_ttt: Tag, range: Range<u32>, burst_len: u32) -> Option<Self> {
        let count =
            range.end.checked_sub(range.start).filter(|_| burst_len > 0)?.div_ceil(burst_len);
        (1..=MAX_BURSTS).contains(&count).then(|| {
            let bursts = vec![Burst::default(); count as usize];
            Self { first_ttt, range, burst_len, bursts, first_open: 0 }
        })
    }

    pub fn count(&self) -> usize {
        self.bursts.len()
    }

    /// How many have ended before the oldest one that is open.
    pub fn ended(&self) -> usize {
        self.first_open
    }

    pub fn has_ended(&self, burst: usize) -> bool {
        self.bursts[burst].has_ended
    }

    pub fn has_ended_short(&self, burst: usize) -> bool {
        self.has_ended(burst) && (self.bursts[burst].received as usize) < self.range_of(burst).len()
    }

    pub fn ttt_of(&self, burst: usize) -> Tag {
        Tag(self.first_ttt.0.wrapping_add(number(burst) * TTT_STEP))
    }

    pub fn range_of(&self, burst: usize) -> Range<u32> {
        let start = self.range.start + number(burst) * self.burst_len;
        start..self.range.end.min(start.saturating_add(self.burst_len))
    }

    /// The bursts that cover these bytes. None if some lie outside the plan.
    pub fn covering(&self, bytes: &Range<u32>) -> Option<Range<usize>> {
        let is_inside = self.range.start <= bytes.start && bytes.end <= self.range.end;
        let burst_at = |offset: u32| ((offset - self.range.start) / self.burst_len) as usize;
        (is_inside && !bytes.is_empty()).then(|| burst_at(bytes.start)..burst_at(bytes.end - 1) + 1)
    }

    /// Takes a solicited Data-Out, and returns its burst. With a wrong transfer tag, that is the one
    /// which is due.
    pub fn follow(&mut self, data: &Header) -> usize {
        let distance = data.ttt().0.wrapping_sub(self.first_ttt.0);
        let named = Some((distance / TTT_STEP) as usize)
            .filter(|burst| distance.is_multiple_of(TTT_STEP) && *burst < self.count());
        let index = named.unwrap_or(self.first_open.min(self.count() - 1));
        let (len, burst) = (self.range_of(index).len(), &mut self.bursts[index]);
        burst.received = burst.received.saturating_add(number(data.data_len()));
        burst.has_ended |= data.is_final() || burst.received as usize >= len;
        while self.bursts.get(self.first_open).is_some_and(|burst| burst.has_ended) {
            self.first_open += 1;
        }
        index
    }
}

/// A count of bursts or a segment's length, both far below 2^32.
pub fn number(small: usize) -> u32 {
    small.try_into().unwrap_or(u32::MAX)
}
