//! One write's data at the far end, and the answers to the target's R2Ts.
//!
//! Nearly every target asks for the same bursts as the near end did. It then gets the initiator's own
//! PDUs under its transfer tag, so digests hold from end to end and a wrong PDU stays wrong. For any
//! other R2T the data is cut anew.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::credit::PDU_COST;
use super::plan::{MAX_BURSTS, Plan, number};
use crate::login::Parameters;
use crate::pdu::{Header, Opcode, Pdu, Tag, flag};

/// The PDUs of one of the near end's bursts.
#[derive(Default)]
struct HeldBurst {
    pdus: Vec<Pdu>,
    /// The transfer tag under which the target gets them, and how many it has had.
    replay: Option<(Tag, usize)>,
}

/// What a write has for one of its neighbours.
pub enum Step {
    ToTarget(Pdu),
    /// An R2T that only the initiator can answer.
    ToInitiator(Header),
}

pub struct HeldWrite {
    length: u32,
    /// What is left of its credit.
    room: u32,
    /// None until the near end starts asking.
    plan: Option<Plan>,
    bursts: Vec<HeldBurst>,
    /// The target's R2Ts that have not been begun, oldest first.
    wanted: VecDeque<Header>,
    replaying: Option<usize>,
    /// Pieces that were cut anew, and PDUs that came after the target had all of their burst.
    ready: VecDeque<Pdu>,
    has_sent_short: bool,
    /// Once the initiator has been given one of the target's R2Ts, the rest goes the ordinary way.
    pub is_handed_back: bool,
    pub answered: u32,
}

/// Exchanges two transfer tags, so that a wrong tag cannot turn into the right one.
fn swapped(header: Header, one: Tag, other: Tag) -> Header {
    match header.ttt() {
        ttt if ttt == one => header.with_ttt(other),
        ttt if ttt == other => header.with_ttt(one),
        _ => header,
    }
}

fn asked_by(r2t: &Header) -> Range<u32> {
    r2t.buffer_offset()..r2t.buffer_offset().saturating_add(r2t.desired_length())
}

impl HeldWrite {
    pub fn new(length: u32, cost: u32) -> Self {
        Self {
            length,
            room: cost,
            plan: None,
            bursts: Vec::new(),
            wanted: VecDeque::new(),
            replaying: None,
            ready: VecDeque::new(),
            has_sent_short: false,
            is_handed_back: false,
            answered: 0,
        }
    }

    pub fn start(
        &mut self,
        first_ttt: Tag,
        start: u32,
        burst_len: u32,
    ) -> Result<(), &'static str> {
        let plan = Plan::new(first_ttt, start..self.length, burst_len);
        let plan =
            plan.filter(|_| self.plan.is_none()).ok_or("asked for data that a write lacks")?;
        self.charge(number(plan.count()) * PDU_COST)?;
        self.bursts.resize_with(plan.count(), HeldBurst::default);
        self.plan = Some(plan);
        Ok(())
    }

    fn charge(&mut self, bytes: u32) -> Result<(), &'static str> {
        let left = self.room.checked_sub(bytes);
        self.room =
            left.ok_or("sent too much data, or too many tiny PDUs, for an accelerated write")?;
        Ok(())
    }

    /// Keeps a solicited Data-Out. Returns it if the near end cannot have asked for it.
    pub fn take_data(&mut self, data: Pdu) -> Result<Option<Pdu>, &'static str> {
        let Some(plan) = &mut self.plan else { return Ok(Some(data)) };
        let index = plan.follow(data.header());
        let own_ttt = plan.ttt_of(index);
        self.charge(number(data.header().data_len() + data.header().ahs_len()) + PDU_COST)?;
        let (data, burst) = (data.detached(), &mut self.bursts[index]);
        match burst.replay.filter(|_| self.replaying != Some(index)) {
            Some((ttt, _)) => self.ready.push_back(data.edit(|it| swapped(it, own_ttt, ttt))),
            None => burst.pdus.push(data),
        }
        Ok(None)
    }

    /// False if the target has more R2Ts open than any write could need.
    pub fn take_r2t(&mut self, r2t: Header) -> bool {
        self.wanted.push_back(r2t);
        self.wanted.len() <= MAX_BURSTS as usize
    }

    pub fn is_asked_for(&self) -> bool {
        !self.wanted.is_empty() || self.replaying.is_some() || !self.ready.is_empty()
    }

    /// A Data-Out's header that the target quotes, as the initiator sent it.
    pub fn as_sent(&self, quoted: Header) -> Header {
        let Some(plan) = &self.plan else { return quoted };
        let offset = quoted.buffer_offset();
        let burst = plan.covering(&(offset..offset.saturating_add(1))).map(|bursts| bursts.start);
        match burst.or(self.replaying).and_then(|at| Some((at, self.bursts[at].replay?.0))) {
            Some((burst, ttt)) => swapped(quoted, plan.ttt_of(burst), ttt),
            None => quoted,
        }
    }

    /// None while it waits for data or for an R2T.
    pub fn next_step(&mut self, agreed: &Parameters) -> Option<Step> {
        loop {
            if let Some(pdu) = self.ready.pop_front() {
                return Some(Step::ToTarget(pdu));
            }
            if self.is_handed_back {
                return self.wanted.pop_front().map(Step::ToInitiator);
            }
            let plan = self.plan.as_ref()?;
            if let Some(index) = self.replaying {
                let HeldBurst { pdus, replay } = &mut self.bursts[index];
                let (ttt, sent) = replay.as_mut()?;
                if let Some(pdu) = pdus.get(*sent).cloned() {
                    *sent += 1;
                    return Some(Step::ToTarget(
                        pdu.edit(|it| swapped(it, plan.ttt_of(index), *ttt)),
                    ));
                }
                self.replaying.take_if(|_| plan.has_ended(index))?;
                self.has_sent_short |= plan.has_ended_short(index);
            }
            let r2t = *self.wanted.front()?;
            if self.answer(&r2t, agreed)? {
                self.answered = self.answered.saturating_add(1);
                self.wanted.pop_front();
                continue;
            }
            // The initiator must not have more R2Ts open than was agreed.
            self.plan.as_ref().filter(|plan| plan.ended() == plan.count())?;
            self.is_handed_back = true;
        }
    }

    /// Begins the answer to an R2T. False if the data for it will never be here, and None if not yet.
    fn answer(&mut self, r2t: &Header, agreed: &Parameters) -> Option<bool> {
        let (plan, asked) = (self.plan.as_ref()?, asked_by(r2t));
        let Some(bursts) = plan.covering(&asked) else { return Some(false) };
        let first = &mut self.bursts[bursts.start];
        if plan.range_of(bursts.start) == asked && first.replay.is_none() {
            (first.replay, self.replaying) = (Some((r2t.ttt(), 0)), Some(bursts.start));
            return Some(true);
        } else if !bursts.clone().all(|burst| plan.has_ended(burst)) {
            return None;
        }
        let pdus = self.bursts[bursts.clone()].iter().flat_map(|burst| &burst.pdus);
        let (mut pieces, end) = cut(r2t, pdus, agreed.target_segment.max(1));
        if end < asked.end {
            // After an abort an initiator may end its bursts early, and the target must learn that.
            let is_short = bursts.into_iter().any(|burst| plan.has_ended_short(burst));
            if !is_short || std::mem::replace(&mut self.has_sent_short, true) {
                return Some(false);
            }
            pieces.extend(pieces.is_empty().then_some((end, Bytes::new(), true)));
        }
        let (count, header) = (pieces.len(), Header::new(Opcode::DATA_OUT));
        let header = header.with_lun(r2t.lun()).with_itt(r2t.itt()).with_ttt(r2t.ttt());
        self.ready.extend(pieces.into_iter().enumerate().map(
            |(index, (offset, data, is_intact))| {
                let header = header.with_data_sn(number(index)).with_buffer_offset(offset);
                let pdu = Pdu::new(header.with_flag(flag::FINAL, index + 1 == count), data);
                if is_intact { pdu } else { pdu.with_wrong_digest(agreed.digests(), false) }
            },
        ));
        Some(true)
    }
}

/// The bytes that an R2T asks for, as far as the PDUs have them without a gap: each piece with its
/// offset and whether its digest was right. Also returns where they end.
fn cut<'a>(
    r2t: &Header,
    pdus: impl Iterator<Item = &'a Pdu>,
    segment: u32,
) -> (Vec<(u32, Bytes, bool)>, u32) {
    let (Range { start: mut next, end }, mut pieces) = (asked_by(r2t), Vec::new());
    for pdu in pdus {
        let start = pdu.header().buffer_offset();
        let stop = start.saturating_add(number(pdu.data().len())).min(end);
        let is_intact = (start..stop).contains(&next) && pdu.data_intact();
        while (start..stop).contains(&next) {
            let until = stop.min(next.saturating_add(segment));
            let data = pdu.shared_data().slice((next - start) as usize..(until - start) as usize);
            pieces.push((next, data, is_intact));
            next = until;
        }
    }
    (pieces, next)
}
