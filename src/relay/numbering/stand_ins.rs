//! One connection's NOP-Outs that went upstream in place of something else, and the answers that the
//! switch has given.

use std::collections::VecDeque;
use std::time::Instant;

use crate::pdu::{Header, Opcode, Pdu, Sn, SnackType, Tag, flag};

/// Above any command window.
const MAX_KEPT: usize = 1024;

struct StandIn {
    /// What it stands for. An abort of that cancels it.
    request: Header,
    /// Replaces the NOP-In. If it is empty, the NOP-In is withheld.
    answer: Vec<Pdu>,
    cancelled: Option<Instant>,
}

/// The stand-ins that await their NOP-In, by the tag that they have upstream.
pub struct StandIns {
    awaited: foldhash::HashMap<Tag, StandIn>,
    /// Our answers that have not been acknowledged, in case a SNACK makes the upstream repeat what they
    /// replaced. Each has the tag that the upstream knows. None without error recovery.
    kept: Option<VecDeque<(Tag, Vec<Pdu>)>>,
}

/// Our PDU, under the numbers of the one that it replaces.
pub fn numbered(ours: &Pdu, theirs: &Header) -> Pdu {
    ours.clone().edit(|header| {
        let header =
            header.with_exp_cmd_sn(theirs.exp_cmd_sn()).with_max_cmd_sn(theirs.max_cmd_sn());
        if header.has_stat_sn() { header.with_stat_sn(theirs.stat_sn()) } else { header }
    })
}

/// A NOP-Out with a request's place in the numbering.
pub fn ping(tag: Tag, request: &Header) -> Header {
    Header::new(Opcode::NOP_OUT)
        .with_immediate(request.is_immediate())
        .with_itt(tag)
        .with_ttt(Tag::RESERVED)
        .with_cmd_sn(request.cmd_sn())
        .with_exp_stat_sn(request.exp_stat_sn())
}

/// The tag of the NOP-Out that a PDU answers or rejects.
fn answered_ping(pdu: &Pdu) -> Option<Tag> {
    match pdu.opcode() {
        Opcode::NOP_IN => Some(pdu.header().itt()),
        _ => pdu
            .rejected()
            .filter(|quoted| quoted.opcode() == Opcode::NOP_OUT)
            .map(|quoted| quoted.itt()),
    }
}

fn status_of(answer: &[Pdu]) -> Option<&Header> {
    answer.last().map(Pdu::header)
}

impl StandIns {
    pub fn new(recovers: bool) -> Self {
        Self { awaited: Default::default(), kept: recovers.then(VecDeque::new) }
    }

    pub fn count(&self) -> usize {
        self.awaited.len()
    }

    pub fn knows(&self, tag: Tag) -> bool {
        self.awaited.contains_key(&tag) || self.kept.iter().flatten().any(|(kept, _)| *kept == tag)
    }

    pub fn is_using(&self, tag: Tag) -> bool {
        self.awaited.get(&tag).is_some_and(|stand_in| stand_in.cancelled.is_none())
    }

    pub fn has_any_from(&self, cmd_sn: Sn) -> bool {
        let is_from =
            |request: &Header| !request.is_immediate() && !request.cmd_sn().precedes(cmd_sn);
        self.awaited.values().any(|stand_in| is_from(&stand_in.request))
    }

    /// Returns the NOP-Out.
    pub fn add(&mut self, tag: Tag, request: Header, answer: Vec<Pdu>) -> Pdu {
        self.awaited.insert(tag, StandIn { request, answer, cancelled: None });
        ping(tag, &request).into()
    }

    pub fn cancel(&mut self, is_aborted: impl Fn(&Header) -> bool, now: Instant) {
        let live = self.awaited.values_mut().filter(|stand_in| stand_in.cancelled.is_none());
        for stand_in in live.filter(|stand_in| is_aborted(&stand_in.request)) {
            (stand_in.answer, stand_in.cancelled) = (Vec::new(), Some(now));
        }
    }

    pub fn forget_cancelled(&mut self, before: Instant) {
        self.awaited.retain(|_, stand_in| stand_in.cancelled.is_none_or(|time| time >= before));
    }

    /// Forgets the answers that a request acknowledges, or whose tag it takes.
    #[inline]
    pub fn toward_upstream(&mut self, pdu: Pdu) -> Pdu {
        let header = *pdu.header();
        if header.opcode() == Opcode::NOP_OUT
            && self.awaited.get(&header.itt()).is_some_and(|old| old.cancelled.is_some())
        {
            self.awaited.remove(&header.itt());
        }
        let Some(kept) = self.kept.as_mut().filter(|kept| !kept.is_empty()) else { return pdu };
        let is_for_this_tag =
            |answer: &[Pdu]| status_of(answer).is_some_and(|status| status.itt() == header.itt());
        kept.retain(|(_, answer)| {
            let is_acknowledged = status_of(answer)
                .is_none_or(|status| status.stat_sn().precedes(header.exp_stat_sn()));
            !(is_acknowledged
                || (header.opcode() == Opcode::SCSI_COMMAND && is_for_this_tag(answer)))
        });
        // The upstream does not have our data. Its repeated status makes us repeat the whole answer.
        let wants_data =
            header.opcode() == Opcode::SNACK && header.snack_type() == SnackType::DATA_OR_R2T;
        match kept
            .iter()
            .find(|(_, answer)| wants_data && is_for_this_tag(answer))
            .and_then(|(_, answer)| status_of(answer))
        {
            None => pdu,
            Some(status) => pdu.edit(|snack| {
                let snack =
                    snack.with_flags(flag::FINAL | SnackType::STATUS.0).with_itt(Tag::RESERVED);
                snack.with_beg_run(status.stat_sn().0).with_run_length(1)
            }),
        }
    }

    /// Whether this ends a stand-in that has no answer. If so, the stand-in is forgotten.
    #[inline]
    pub fn take_unanswered(&mut self, pdu: &Pdu) -> bool {
        let is_unanswered =
            |tag: &Tag| self.awaited.get(tag).is_some_and(|stand_in| stand_in.answer.is_empty());
        !self.awaited.is_empty()
            && answered_ping(pdu)
                .filter(is_unanswered)
                .and_then(|tag| self.awaited.remove(&tag))
                .is_some()
    }

    /// What replaces a PDU that ends a stand-in, or that repeats one which was replaced.
    #[inline]
    pub fn in_place_of(&mut self, pdu: &Pdu) -> Option<Vec<Pdu>> {
        let header = pdu.header();
        let is_it = |(tag, answer): &&(Tag, Vec<Pdu>)| {
            *tag == header.itt()
                && (!header.takes_stat_sn()
                    || status_of(answer).is_some_and(|status| status.stat_sn() == header.stat_sn()))
        };
        if let Some((_, answer)) = self.kept.iter().flatten().find(is_it) {
            let repeated = answer.iter().filter(|_| header.takes_stat_sn());
            return Some(repeated.map(|ours| numbered(ours, header)).collect());
        }
        let tag = (!self.awaited.is_empty()).then(|| answered_ping(pdu))??;
        let StandIn { request, answer, .. } = self.awaited.remove(&tag)?;
        // A rejected request has not used up its CmdSN, so the initiator must hear of the Reject. An
        // immediate one has none, and the Reject's StatSN serves as well as a NOP-In's.
        if header.opcode() == Opcode::REJECT && !request.is_immediate() {
            return Some(vec![Pdu::new(*header, request.0.to_vec())]);
        }
        Some(self.replace(tag, header, &answer))
    }

    pub fn replace(&mut self, tag: Tag, theirs: &Header, ours: &[Pdu]) -> Vec<Pdu> {
        let ours: Vec<_> = ours.iter().map(|pdu| numbered(pdu, theirs)).collect();
        if let Some(kept) = &mut self.kept {
            kept.truncate(MAX_KEPT - 1);
            kept.push_front((tag, ours.clone()));
        }
        ours
    }
}
