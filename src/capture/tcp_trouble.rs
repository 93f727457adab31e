//! What TCP's own headers show of a connection: loss in the network, a target that cannot be reached, and a
//! direction that was not captured.
//!
//! Each rests on what an end has said, so a packet that the capture lacks or repeats cannot cause it.

use std::time::{Duration, SystemTime};

use super::packets::Segment;

/// A host repeats an unanswered SYN after a second. A capture's duplicate comes at once.
const SYN_PAUSE: Duration = Duration::from_millis(900);
const SYNS_OF_SILENCE: u8 = 3;
/// So many acknowledgements of unseen bytes are more than a capture that began a moment late.
const ACKS_OF_ONE_WAY: u8 = 16;

/// What one segment shows.
pub enum Sign {
    /// The other end's data was lost on its way to this one.
    Loss,
    Refused,
    Unanswered,
    OneWay,
}

/// Its arrays are indexed by the sender.
#[derive(Default)]
pub struct TcpTrouble {
    /// The SYN's sequence number, when it was last sent, and how often.
    syn: Option<(u32, SystemTime, u8)>,
    last_hole: [Option<u32>; 2],
    last_ack: [Option<u32>; 2],
    acks_of_unseen: u8,
}

fn is_after(number: u32, earlier: Option<u32>) -> bool {
    earlier.is_none_or(|earlier| number.wrapping_sub(earlier).cast_signed() > 0)
}

impl TcpTrouble {
    /// `has_begun` says of this end and of the other whether any byte or SYN of theirs has been seen.
    pub fn take(
        &mut self,
        sender: usize,
        segment: &Segment<'_>,
        has_begun: [bool; 2],
    ) -> Option<Sign> {
        let Some(ack) = segment.ack else {
            return self.take_syn(segment).filter(|_| !has_begun[1]);
        };
        if segment.rst {
            let answers_syn = self.syn.is_some_and(|(seq, ..)| seq.wrapping_add(1) == ack);
            return (answers_syn && !has_begun[0] && segment.seq == 0).then_some(Sign::Refused);
        }
        if !has_begun[1] && is_after(ack, self.last_ack[sender].replace(ack)) {
            self.acks_of_unseen = self.acks_of_unseen.saturating_add(1);
            return (self.acks_of_unseen == ACKS_OF_ONE_WAY).then_some(Sign::OneWay);
        }
        let is_new_hole = segment.reports_hole && is_after(ack, self.last_hole[sender]);
        is_new_hole.then(|| {
            self.last_hole[sender] = Some(ack);
            Sign::Loss
        })
    }

    fn take_syn(&mut self, segment: &Segment<'_>) -> Option<Sign> {
        if !segment.syn {
            return None;
        }
        let (_, last, count) = self.syn.get_or_insert((segment.seq, segment.time, 1));
        if segment.time.duration_since(*last).is_ok_and(|pause| pause >= SYN_PAUSE) {
            (*last, *count) = (segment.time, count.saturating_add(1));
        }
        (*count >= SYNS_OF_SILENCE).then_some(Sign::Unanswered)
    }
}
