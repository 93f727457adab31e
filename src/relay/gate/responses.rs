//! What the upstream sends, on its way to the initiator.

use super::output_queue::PDU_BYTES;
use super::queue::{MAX_REQUESTS, USUAL_BYTES};
use super::task::{Role, Task};
use super::{Gate, PduContext};
use crate::clock::Now;
use crate::login::Key;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{AsyncEvent, Direction, Header, Opcode, Pdu, Tag, flag};
use crate::rules::answer::{WHOLE_LUN_LIST, lun_list, nothing_moved, returned};
use crate::rules::verdict::transfer_len;
use crate::scsi::{Cdb, Lun};
use crate::trace::Party;

/// Above any command window.
const MAX_ANSWERED: usize = 1024;
const WRITE_PROTECT: u8 = 0x80;

/// The tag of the task that a PDU is about.
fn subject(pdu: &Pdu) -> Tag {
    let quoted =
        pdu.data().first_chunk().copied().map(Header).filter(|_| pdu.opcode() == Opcode::REJECT);
    quoted.unwrap_or(*pdu.header()).itt()
}

/// Our answer, under the numbers of the PDU that it replaces.
fn numbered(ours: &Pdu, theirs: &Header) -> Pdu {
    ours.clone().edit(|header| {
        let header =
            header.with_exp_cmd_sn(theirs.exp_cmd_sn()).with_max_cmd_sn(theirs.max_cmd_sn());
        if header.has_stat_sn() { header.with_stat_sn(theirs.stat_sn()) } else { header }
    })
}

impl Gate {
    /// Whether the initiator must not get this response, which then leaves its numbering.
    pub fn withholds(&mut self, pdu: &Pdu, monitor: &ConnectionMonitor) -> bool {
        let header = pdu.header();
        match header.opcode() {
            _ if !pdu.header_intact() => false,
            Opcode::NOP_IN | Opcode::REJECT if header.takes_stat_sn() => {
                let is_unwanted = |task: &Task| {
                    matches!(task.role, Role::Plugging)
                        || (task.is_aborted && matches!(task.role, Role::Answering(_)))
                };
                self.tasks.get(&subject(pdu)).is_some_and(is_unwanted)
                    && self.tasks.remove(&subject(pdu)).is_some()
            }
            Opcode::ASYNC_MESSAGE
                if self.matcher.hides && header.async_event() == AsyncEvent::SCSI =>
            {
                let lun = Lun::decode(header.lun().0);
                lun != Lun(0) && self.matcher.hiding(&monitor.labels, lun).is_some()
            }
            _ => false,
        }
    }

    pub fn take_response(&mut self, pdu: Pdu, monitor: &mut ConnectionMonitor, now: Now) {
        let (header, tag, at) = (*pdu.header(), subject(&pdu), &mut PduContext::new(monitor, now));
        if !pdu.header_intact() {
            if self.is_holding() || self.tasks.values().any(Task::is_guarded) {
                self.end(
                    Party::Target,
                    "it sent a header with a wrong digest while a rule had a task in hand",
                );
            }
            return self.send_to_initiator(pdu, at);
        }
        if header.opcode() == Opcode::TASK_RESPONSE {
            self.settle_management(header.itt(), Some(header.task_response()));
        } else if header.opcode() == Opcode::REJECT {
            self.settle_management(tag, None);
        }
        let ours = match self.tasks.contains_key(&tag) {
            true => self.in_place_of(pdu, tag, at),
            false => match self
                .answered
                .iter()
                .find(|(answered, _)| *answered == tag && header.opcode() != Opcode::REJECT)
            {
                Some((_, answer)) => answer
                    .iter()
                    .filter(|_| header.takes_stat_sn())
                    .map(|ours| numbered(ours, &header))
                    .collect(),
                None => return self.send_to_initiator(pdu, at),
            },
        };
        ours.into_iter().for_each(|pdu| self.send_to_initiator(pdu, at));
        // A Reject of a Data-Out leaves its task alive.
        let lives_on = header.opcode() == Opcode::REJECT
            && self
                .tasks
                .get(&tag)
                .is_some_and(|task| matches!(task.role, Role::Supplying { .. } | Role::Passing));
        if header.takes_stat_sn() && !lives_on && !self.queue.has(tag) {
            self.tasks.remove(&tag);
        }
    }

    /// What the initiator gets for a PDU of a task that the gate knows.
    fn in_place_of(&mut self, pdu: Pdu, tag: Tag, at: &mut PduContext<'_>) -> Vec<Pdu> {
        let (header, agreed) = (*pdu.header(), at.monitor.negotiated.parameters);
        let Some(task) = self.tasks.get_mut(&tag) else { return vec![pdu] };
        let request = task.request;
        if header.has_scsi_status() {
            let short = if header.has(flag::UNDERFLOW) { header.residual() } else { 0 };
            let moved = if header.tells_of_failure() {
                0
            } else {
                transfer_len(&request).saturating_sub(short)
            };
            task.charges.drain(..).for_each(|charge| charge.settle(moved));
        }
        let answer = match (&mut task.role, header.opcode()) {
            (Role::Answering(answer), Opcode::NOP_IN) => std::mem::take(answer),
            // The Reject of an immediate stand-in has a StatSN too, and no CmdSN is left unspent.
            (Role::Answering(answer), Opcode::REJECT) if request.is_immediate() => {
                std::mem::take(answer)
            }
            (Role::Answering(_) | Role::Listing(_), Opcode::REJECT) => {
                return vec![Pdu::new(header, request.0.to_vec())];
            }
            (Role::Supplying { list, .. }, Opcode::R2T) => {
                let pieces = Pdu::data_out(&header, list, agreed.target_segment as usize);
                if pieces.is_none() {
                    self.end(Party::Target, "it asked for data that the command does not have");
                }
                for piece in pieces.into_iter().flatten() {
                    self.send_upstream(
                        piece.edit(|piece| piece.with_exp_stat_sn(self.exp_stat_sn)).into(),
                    );
                }
                return Vec::new();
            }
            (Role::Supplying { r2ts, .. }, Opcode::SCSI_RESPONSE) if header.data_sn() != 0 => {
                return vec![pdu.edit(|header| header.with_data_sn(*r2ts))];
            }
            (Role::Protecting(offset), Opcode::DATA_IN) => {
                let at = offset.checked_sub(header.buffer_offset() as usize);
                return vec![pdu.alter_data(|data| {
                    at.and_then(|at| data.get_mut(at))
                        .into_iter()
                        .for_each(|byte| *byte |= WRITE_PROTECT)
                })];
            }
            (Role::Listing(list), Opcode::DATA_IN | Opcode::SCSI_RESPONSE) => {
                if header.opcode() == Opcode::DATA_IN {
                    let is_next = pdu.data_intact()
                        && header.buffer_offset() as usize == list.len()
                        && list.len() + pdu.data().len() <= WHOLE_LUN_LIST as usize;
                    if !is_next {
                        self.end(
                            Party::Target,
                            "it sent a LUN list that is damaged or out of order",
                        );
                        return Vec::new();
                    }
                    list.extend_from_slice(pdu.data());
                }
                if !header.has_scsi_status() {
                    return Vec::new();
                } else if header.tells_of_failure() {
                    vec![pdu.detached().edit(|header| nothing_moved(header, &request))]
                } else {
                    let mut hiders = Vec::new();
                    let shown = lun_list(list, |lun| {
                        self.matcher
                            .hiding(&at.monitor.labels, lun)
                            .inspect(|active| hiders.push(*active))
                            .is_none()
                    });
                    if let Some(first) = hiders.first() {
                        first.count_hit();
                        task.marks.get_or_insert_with(|| first.mark.clone());
                    }
                    returned(&request, shown, Cdb::new(&request.cdb(), &[]).length(6, 4), &agreed)
                }
            }
            _ => return vec![pdu],
        };
        let answer: Vec<_> = answer.iter().map(|ours| numbered(ours, &header)).collect();
        // Only with error recovery can a response be asked for again.
        if agreed[Key::ErrorRecoveryLevel] > 0 {
            self.answered.truncate(MAX_ANSWERED - 1);
            self.answered.push_front((tag, answer.clone()));
        }
        answer
    }

    /// Drops the answers that a new request acknowledges, or whose tag it takes.
    pub(super) fn forget_answers(&mut self, request: &Header) {
        let is_acknowledged = |answer: &[Pdu]| {
            answer.last().is_none_or(|last| last.header().stat_sn().precedes(request.exp_stat_sn()))
        };
        self.answered.retain(|(tag, answer)| *tag != request.itt() && !is_acknowledged(answer));
    }

    pub(super) fn send_to_initiator(&mut self, mut pdu: Pdu, at: &mut PduContext<'_>) {
        if self.matcher.holds {
            // All that the window lets in must fit the queue, or pings behind it would go unread.
            let agreed = &at.monitor.negotiated.parameters;
            let most = (USUAL_BYTES as usize
                / (agreed[Key::FirstBurstLength] as usize + 2 * PDU_BYTES))
                .clamp(1, MAX_REQUESTS / 2);
            let limit = pdu.header().exp_cmd_sn().plus(u32::try_from(most - 1).unwrap_or(0));
            let limit = if limit.precedes(self.window.1) { self.window.1 } else { limit };
            pdu = pdu.edit(|header| {
                if limit.precedes(header.max_cmd_sn()) {
                    header.with_max_cmd_sn(limit)
                } else {
                    header
                }
            });
        }
        self.note(Direction::ToInitiator, pdu.header());
        at.monitor.is_asked_to_log_out = self.logout_deadline.is_some();
        let mut record = at.monitor.observe(Direction::ToInitiator, &pdu, at.time);
        self.check_strictly(at);
        let out = if pdu.header_intact() { self.treat(pdu, &mut record, at).0 } else { pdu.into() };
        record.is_at_switch = self.answers(record.header.itt());
        at.monitor.publish(record, &out.pdu, at.time);
        self.outputs[Direction::ToInitiator].push(out, !self.stalls.is_free());
    }
}
