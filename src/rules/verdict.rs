//! What the rules that a PDU met want done with it.

use std::sync::Arc;
use std::time::Instant;

use rand::RngExt;

use super::active::{ActiveRule, FaultRng};
use super::answer::{REPORT_LUNS, Refusal};
use super::hold::{Hold, Holds};
use super::throttle::{Charge, SessionLimiters};
use crate::pdu::{Header, Opcode, flag};
use crate::scsi::{Lun, Sense, Status};
use crate::table::{Action, DigestKind, Per};
use crate::trace::{Event, Marks, Party, PduRecord, Severity};

const MOST_CORRUPTED: usize = 10;
/// A command's length is only a claim, so a throttle charges what is above this once it has moved.
const MOST_IN_ADVANCE: u32 = 32 << 20;

/// The bytes that a request says it will move.
pub fn transfer_len(request: &Header) -> u32 {
    let moves_data =
        request.opcode() == Opcode::SCSI_COMMAND && request.has(flag::READ | flag::WRITE);
    if moves_data { request.expected_length() } else { 0 }
}

/// What is still to be done to the PDUs of a task.
#[derive(Default)]
pub struct Damage {
    /// Offsets in its data.
    pub corrupt: Vec<usize>,
    pub digest: Option<DigestKind>,
    pub split: Option<FaultRng>,
}

/// What the rules that one PDU met want done with it. The relay's gate carries it out.
#[derive(Default)]
pub struct Verdict {
    pub marks: Option<Marks>,
    pub findings: Vec<Event>,
    /// The first rule that refuses it.
    pub refused_by: Option<String>,
    pub refusal: Option<Refusal>,
    pub holds: Holds,
    pub stalls: Holds,
    pub charges: Vec<Charge>,
    pub damage: Damage,
    pub disconnected_by: Option<String>,
    pub asks_logout: bool,
}

impl Verdict {
    pub fn mark(&mut self, active: &ActiveRule) {
        match &mut self.marks {
            None => self.marks = Some(active.mark.clone()),
            Some(marks) if marks.contains(&active.mark[0]) => {}
            Some(marks) => Arc::make_mut(marks).push(active.mark[0].clone()),
        }
    }

    /// A policy's refusal replaces an injected error, and a hidden LUN is absent before all else.
    fn refuse(&mut self, active: &ActiveRule, refusal: Refusal) {
        if self.refused_by.is_none() || refusal == Refusal::Absent {
            (self.refusal, self.refused_by) = (Some(refusal), Some(active.rule.name.to_string()));
        }
    }

    pub fn hide(&mut self, active: &ActiveRule) {
        active.count_hit();
        self.mark(active);
        self.refuse(active, Refusal::Absent);
    }

    pub fn bar_copy(&mut self, active: &ActiveRule) {
        if self.refused_by.is_none() {
            active.count_hit();
            self.mark(active);
            self.refuse(active, refusal_of(active));
        }
    }

    pub fn add(&mut self, active: &Arc<ActiveRule>, pdu: &PduRecord, now: Instant) {
        let (rule, opcode) = (&active.rule, pdu.header.opcode());
        if rule.action.is_fault() {
            return active.strike(now).map_or((), |rng| self.strike(active, pdu, rng, now));
        } else if rule.action == Action::Allow
            && !matches!(
                opcode,
                Opcode::SCSI_COMMAND | Opcode::TASK_REQUEST | Opcode::LOGIN_REQUEST
            )
        {
            return;
        }
        active.count_hit();
        self.mark(active);
        match rule.action {
            // LUN 0 lists the others even when it is hidden itself.
            Action::Hide
                if pdu.command.is_some_and(|command| {
                    (command.cdb.code(), command.lun) == (REPORT_LUNS, Lun(0))
                }) => {}
            Action::Hide => self.refuse(active, Refusal::Absent),
            Action::Deny | Action::ReadOnly => self.refuse(active, refusal_of(active)),
            Action::Alert if active.may_show_finding(now) => {
                let message = format!("rule {} matched: {pdu}", rule.name);
                self.findings.push(
                    Event::new("alert", Severity::Warning, message)
                        .by(Party::sender(pdu.direction)),
                );
            }
            _ => {}
        }
    }

    /// Charges a request that will go upstream.
    pub fn throttle(
        &mut self,
        active: &Arc<ActiveRule>,
        pdu: &PduRecord,
        limiters: &SessionLimiters,
        now: Instant,
    ) {
        let cost = active.cost(transfer_len(&pdu.header).min(MOST_IN_ADVANCE));
        let limiter = match active.rule.per {
            Some(Per::Session) => limiters.of(active),
            _ => active.limiter.clone(),
        };
        let start = limiter.lock().book(cost, now);
        self.charges.extend(active.rule.bandwidth.map(|_| Charge {
            by: active.clone(),
            limiter: limiter.clone(),
            cost,
        }));
        self.holds.0.extend((start > now).then(|| Hold::booked(active, limiter, cost, start)));
    }

    fn strike(
        &mut self,
        active: &Arc<ActiveRule>,
        pdu: &PduRecord,
        mut rng: FaultRng,
        now: Instant,
    ) {
        self.mark(active);
        let (rule, header) = (&active.rule, &pdu.header);
        let mut hold = || {
            Hold::new(
                active,
                rule.delay.as_ref().map(|delay| now + rng.random_range(delay.0.clone())),
            )
        };
        match rule.action {
            Action::Delay => self.holds.0.push(hold()),
            Action::Stall => self.stalls.0.push(hold()),
            Action::Split => self.damage.split = Some(rng),
            Action::Disconnect => self.disconnected_by = Some(rule.name.to_string()),
            Action::Logout => self.asks_logout = true,
            Action::Error => drop(self.refusal.get_or_insert(Refusal::Status(
                rule.status.unwrap_or(Status::CHECK_CONDITION),
                rule.sense,
            ))),
            Action::BadDigest => {
                self.damage.digest = rule.digest.or(Some(if pdu.digests.data {
                    DigestKind::Data
                } else {
                    DigestKind::Header
                }))
            }
            _ => {
                let (start, len) = match header.opcode() {
                    Opcode::SCSI_COMMAND => (0, header.expected_length() as usize),
                    _ => (header.buffer_offset() as usize, header.data_len()),
                };
                let count = rng.random_range(1..=MOST_CORRUPTED).min(len);
                self.damage.corrupt =
                    (0..count).map(|_| start + rng.random_range(0..len)).collect();
            }
        }
    }
}

fn refusal_of(active: &ActiveRule) -> Refusal {
    let usual = if active.rule.action == Action::ReadOnly {
        Sense::WRITE_PROTECTED
    } else {
        Sense::ACCESS_DENIED
    };
    Refusal::Status(Status::CHECK_CONDITION, Some(active.rule.sense.unwrap_or(usual)))
}
