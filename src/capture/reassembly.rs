//! One direction of a TCP connection, put back in order.

use std::collections::BTreeMap;

use super::packets::Segment;

/// How much may wait behind a hole for its retransmission, when no acknowledgement settles it.
const MAX_WAITING_BYTES: usize = 8 << 20;
const ENTRY_BYTES: usize = 64;

/// The next part of a reassembled stream: bytes, or a run that the capture lacks.
pub enum Piece<'a> {
    Bytes(&'a [u8]),
    /// So many bytes passed that the capture lacks.
    Gap(usize),
}

/// Puts the segments of one direction in order. Its positions count from an arbitrary start and,
/// unlike sequence numbers, never wrap.
#[derive(Default)]
pub struct Reassembly {
    next: Option<u64>,
    /// What the receiver has acknowledged.
    acknowledged: u64,
    /// The same, while no byte has been seen and so there are no positions.
    first_ack: Option<u32>,
    /// Where the sender has said that it is.
    sent: u64,
    /// Payloads that came early, each with what was cut from it.
    waiting: BTreeMap<u64, (Vec<u8>, usize)>,
    pub waiting_bytes: usize,
    fin: Option<u64>,
}

impl Reassembly {
    fn position(next: u64, seq: u32) -> u64 {
        let [.., a, b, c, d] = next.to_be_bytes();
        next.saturating_add_signed(
            seq.wrapping_sub(u32::from_be_bytes([a, b, c, d])).cast_signed().into(),
        )
    }

    pub fn add(&mut self, segment: &Segment<'_>, take: &mut impl FnMut(Piece<'_>)) {
        let seq = segment.seq.wrapping_add(segment.syn.into());
        // A keep-alive probe lies one byte back, so it cannot say where the stream is.
        if self.next.is_none()
            && !segment.syn
            && !segment.fin
            && segment.payload.len() + segment.cut <= 1
        {
            return;
        }
        let next = *self.next.get_or_insert((1 << 32) + u64::from(seq));
        if let Some(ack) = self.first_ack.take() {
            self.acknowledged = Self::position(next, ack);
        }
        let (start, len) = (Self::position(next, seq), segment.payload.len() + segment.cut);
        if segment.fin {
            self.fin = Some(start + len as u64);
        }
        if start <= next {
            self.deliver(start, segment.payload, segment.cut, take);
        } else if len > 0
            && self.waiting.get(&start).is_none_or(|(known, _)| known.len() < segment.payload.len())
        {
            self.waiting_bytes += segment.payload.len() + ENTRY_BYTES;
            let replaced = self.waiting.insert(start, (segment.payload.to_vec(), segment.cut));
            self.waiting_bytes -= replaced.map_or(0, |(payload, _)| payload.len() + ENTRY_BYTES);
        }
        self.release(false, take);
    }

    /// Notes that the receiver has every byte before `ack`. A hole there is final, since nothing
    /// will be retransmitted.
    pub fn acknowledge(&mut self, ack: u32, take: &mut impl FnMut(Piece<'_>)) {
        if let Some(next) = self.next {
            self.acknowledged = self.acknowledged.max(Self::position(next, ack));
            self.release(false, take);
        } else if self.first_ack.is_none_or(|known| ack.wrapping_sub(known).cast_signed() > 0) {
            self.first_ack = Some(ack);
        }
    }

    /// Whether these bytes come after the receiver has acknowledged them.
    pub fn is_late(&self, segment: &Segment<'_>) -> bool {
        let is_acknowledged = |ack: u32| ack.wrapping_sub(segment.seq).cast_signed() > 0;
        segment.payload.len() + segment.cut > 0
            && if self.has_begun() {
                self.is_behind()
            } else {
                self.first_ack.is_some_and(is_acknowledged)
            }
    }

    /// Whether the receiver has bytes that we have not seen.
    pub fn is_behind(&self) -> bool {
        self.next.is_none_or(|next| self.acknowledged > next + u64::from(self.fin == Some(next)))
    }

    /// Whether `ack` is the first news of bytes that we have not seen.
    pub fn would_fall_behind(&self, ack: u32) -> bool {
        self.next.is_some_and(|next| {
            Self::position(next, ack)
                > self.acknowledged.max(next + u64::from(self.fin == Some(next)))
        })
    }

    /// Notes that the sender has sent every byte before `seq`.
    pub fn note_sent(&mut self, seq: u32) {
        if let Some(next) = self.next {
            self.sent = self.sent.max(Self::position(next, seq));
        }
    }

    /// Whether the receiver has all that we have seen.
    pub fn is_acknowledged(&self) -> bool {
        self.next.is_some_and(|next| self.acknowledged >= next)
    }

    pub fn has_begun(&self) -> bool {
        self.next.is_some()
    }

    /// Whether either end has shown that there are bytes which we have not seen.
    pub fn lacks_some(&self) -> bool {
        self.next.is_some_and(|next| {
            let end = next + u64::from(self.fin == Some(next));
            self.is_behind() || self.fin > self.next || self.sent > end || !self.waiting.is_empty()
        })
    }

    /// Whether a reset with this number could be within the receiver's window.
    pub fn is_near(&self, seq: u32) -> bool {
        self.next.is_none_or(|next| {
            Self::position(next, seq).abs_diff(next.max(self.acknowledged))
                <= MAX_WAITING_BYTES as u64
        })
    }

    /// Delivers all that waits, across any holes.
    pub fn finish(&mut self, take: &mut impl FnMut(Piece<'_>)) {
        self.release(true, take);
        // The last number acknowledged may be that of a FIN that was not captured.
        let end = self.fin.unwrap_or(self.acknowledged.saturating_sub(1));
        self.deliver(end, &[], 0, take);
    }

    fn release(&mut self, is_last_chance: bool, take: &mut impl FnMut(Piece<'_>)) {
        while let Some(first) = self.waiting.first_entry()
            && (is_last_chance
                || self.waiting_bytes > MAX_WAITING_BYTES
                || Some(*first.key()) <= self.next.max(Some(self.acknowledged)))
        {
            let (start, (payload, cut)) = first.remove_entry();
            self.waiting_bytes -= payload.len() + ENTRY_BYTES;
            self.deliver(start, &payload, cut, take);
        }
    }

    fn deliver(
        &mut self,
        start: u64,
        payload: &[u8],
        cut: usize,
        take: &mut impl FnMut(Piece<'_>),
    ) {
        let Some(next) = &mut self.next else { return };
        let distance =
            |from: u64, to: u64| usize::try_from(to.saturating_sub(from)).unwrap_or(usize::MAX);
        let (payload_end, end) =
            (start + payload.len() as u64, start + (payload.len() + cut) as u64);
        let fresh = payload.get(distance(start, *next)..).unwrap_or_default();
        for piece in [
            Piece::Gap(distance(*next, start)),
            Piece::Bytes(fresh),
            Piece::Gap(distance(payload_end.max(*next), end)),
        ] {
            if !matches!(piece, Piece::Gap(0) | Piece::Bytes([])) {
                take(piece);
            }
        }
        *next = end.max(*next);
    }
}
