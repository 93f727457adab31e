//! What becomes of each PDU of a relayed session. No I/O.
//!
//! Nearly every PDU passes untouched. The exceptions are a SendTargets reply, and the StatSN offset
//! that remains when the legs took different numbers of PDUs to log in.

use std::time::SystemTime;

use super::send_targets::SendTargets;
use crate::pdu::{Header, Opcode, Pdu, Sn, SnackType};
use crate::trace::Watch;

pub struct Relay {
    /// Added to the upstream's StatSN, gives the initiator's.
    stat_sn_offset: u32,
    send_targets: SendTargets,
}

impl Relay {
    pub fn new(stat_sn_offset: u32, send_targets: SendTargets) -> Self {
        Self { stat_sn_offset, send_targets }
    }

    pub fn toward_upstream(&mut self, pdu: Pdu, watch: &mut Watch, now: SystemTime) -> Pdu {
        watch.see(false, &pdu, now);
        let pdu = self.send_targets.toward_upstream(pdu);
        match self.stat_sn_offset {
            0 => pdu,
            offset => pdu.edit(|header| shift_request(header, offset.wrapping_neg())),
        }
    }

    pub fn toward_initiator(&mut self, pdu: Pdu, watch: &mut Watch, now: SystemTime) -> Pdu {
        let pdu = match self.stat_sn_offset {
            0 => pdu,
            offset => shift_response(pdu, offset),
        };
        let pdu = self
            .send_targets
            .toward_initiator(pdu, watch.negotiated.parameters.initiator_segment());
        watch.see(true, &pdu, now);
        pdu
    }
}

fn shift_request(header: Header, offset: u32) -> Header {
    let shifted = header.with_exp_stat_sn(header.exp_stat_sn().plus(offset));
    // A run of zero from zero means "all that is unacknowledged", not StatSN 0 (11.16.6).
    let names_stat_sn = header.opcode() == Opcode::SNACK
        && header.snack_type() == SnackType::STATUS
        && (header.beg_run(), header.run_length()) != (0, 0);
    if names_stat_sn { shifted.with_beg_run(Sn(header.beg_run()).plus(offset).0) } else { shifted }
}

fn shift_response(pdu: Pdu, offset: u32) -> Pdu {
    if !pdu.header().has_stat_sn() {
        return pdu;
    }
    let pdu = pdu.edit(|header| header.with_stat_sn(header.stat_sn().plus(offset)));
    // A Reject quotes the header, which the initiator must recognise as the one that it sent.
    match pdu.data().split_first_chunk() {
        Some((quoted, rest)) if pdu.opcode() == Opcode::REJECT && pdu.is_intact() => {
            Pdu::new(*pdu.header(), [&shift_request(Header(*quoted), offset).0, rest].concat())
        }
        _ => pdu,
    }
}
