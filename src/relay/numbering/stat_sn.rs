//! StatSN as each leg counts it. The two differ by what their logins took, and by the responses
//! that the initiator was not given. No I/O.

use std::collections::VecDeque;

use crate::pdu::{Header, Opcode, Pdu, Sn, SnackType};

/// Only an initiator that never acknowledges reaches this.
const MAX_WITHHELD: usize = 4096;

/// Translates one connection's StatSNs between its legs.
pub struct StatSns {
    /// Added to an upstream StatSN that precedes all of `withheld`, gives the initiator's.
    offset: u32,
    /// In the upstream's numbering, until the initiator's ExpStatSN has passed them.
    withheld: VecDeque<Sn>,
}

impl StatSns {
    pub fn new(offset: u32) -> Self {
        Self { offset, withheld: VecDeque::new() }
    }

    fn are_equal(&self) -> bool {
        self.offset == 0 && self.withheld.is_empty()
    }

    pub fn withhold(&mut self, stat_sn: Sn) {
        if self.withheld.len() == MAX_WITHHELD {
            self.forget_first();
        }
        self.withheld.push_back(stat_sn);
    }

    /// Whether this repeats a response that was withheld.
    pub fn is_withheld(&self, header: &Header) -> bool {
        !self.withheld.is_empty()
            && header.takes_stat_sn()
            && self.withheld.contains(&header.stat_sn())
    }

    fn forget_first(&mut self) {
        self.withheld.pop_front();
        self.offset = self.offset.wrapping_sub(1);
    }

    pub fn upstream(&self, stat_sn: Sn) -> Sn {
        self.withheld.iter().fold(stat_sn.minus(self.offset), |ours, withheld| {
            if ours.precedes(*withheld) { ours } else { ours.plus(1) }
        })
    }

    fn initiator(&self, stat_sn: Sn) -> Sn {
        self.withheld
            .iter()
            .filter(|withheld| withheld.precedes(stat_sn))
            .fold(stat_sn.plus(self.offset), |theirs, _| theirs.minus(1))
    }

    #[inline]
    pub fn toward_upstream(&mut self, pdu: Pdu) -> Pdu {
        if self.are_equal() {
            return pdu;
        }
        let pdu = pdu.edit(|header| shift_request(header, |stat_sn| self.upstream(stat_sn)));
        while pdu.header_intact()
            && pdu.opcode() != Opcode::SNACK
            && self.withheld.front().is_some_and(|first| first.precedes(pdu.header().exp_stat_sn()))
        {
            self.forget_first();
        }
        pdu
    }

    #[inline]
    pub fn toward_initiator(&self, pdu: Pdu) -> Pdu {
        if self.are_equal() || !pdu.header().has_stat_sn() {
            return pdu;
        }
        let pdu = pdu.edit(|header| header.with_stat_sn(self.initiator(header.stat_sn())));
        // A Reject quotes the header, which the initiator must recognise as the one that it sent.
        match pdu.data().split_first_chunk() {
            Some((quoted, rest)) if pdu.opcode() == Opcode::REJECT && pdu.is_intact() => Pdu::new(
                *pdu.header(),
                [&shift_request(Header(*quoted), |stat_sn| self.initiator(stat_sn)).0, rest]
                    .concat(),
            ),
            _ => pdu,
        }
    }
}

fn shift_request(header: Header, shift: impl Fn(Sn) -> Sn) -> Header {
    let shifted = header.with_exp_stat_sn(shift(header.exp_stat_sn()));
    // A run of zero from zero means "all that is unacknowledged", not StatSN 0 (11.16.6).
    let names_stat_sn = header.opcode() == Opcode::SNACK
        && header.snack_type() == SnackType::STATUS
        && (header.beg_run(), header.run_length()) != (0, 0);
    if !names_stat_sn {
        return shifted;
    }
    let first = shift(Sn(header.beg_run()));
    let run_length = header
        .run_length()
        .checked_sub(1)
        .map_or(0, |more| shift(Sn(header.beg_run()).plus(more)).since(first).wrapping_add(1));
    shifted.with_beg_run(first.0).with_run_length(run_length)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn withheld_responses_leave_no_hole_and_are_acknowledged_with_the_next() {
        let mut numbers = StatSns::new(10);
        [u32::MAX, 0, 3].into_iter().for_each(|stat_sn| numbers.withhold(Sn(stat_sn)));
        let passed = [u32::MAX - 1, 1, 2, 4];
        assert_eq!(passed.map(|stat_sn| numbers.initiator(Sn(stat_sn)).0), [8, 9, 10, 11]);
        for (expected, upstream) in (8..).zip(passed) {
            let request = Header::new(Opcode::NOP_OUT).with_exp_stat_sn(Sn(expected));
            assert_eq!(
                numbers.toward_upstream(request.into()).header().exp_stat_sn(),
                Sn(upstream)
            );
        }
        assert!(numbers.withheld.is_empty() && numbers.initiator(Sn(5)) == Sn(12));
    }
}
