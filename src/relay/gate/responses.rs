//! What the upstream sends, on its way to the initiator.

use super::output_queue::PDU_BYTES;
use super::queue::{MAX_REQUESTS, USUAL_BYTES};
use super::state::{Gate, PduContext};
use super::task::{Role, Task};
use crate::login::Key;
use crate::pdu::{AsyncEvent, Direction, Header, Opcode, Pdu, TaskResponse, flag};
use crate::relay::numbering::Renumbered;
use crate::rules::answer::{WHOLE_LUN_LIST, lun_list, nothing_moved, returned};
use crate::rules::verdict::transfer_len;
use crate::scsi::{Cdb, Lun};
use crate::trace::{Labels, Party};

const WRITE_PROTECT: u8 = 0x80;

impl Gate {
    pub fn take_response(&mut self, pdu: Pdu, at: &mut PduContext<'_>) {
        if !pdu.header_intact() {
            if self.is_holding() || self.tasks.values().any(Task::is_guarded) {
                self.end(
                    Party::Target,
                    "it sent a header with a wrong digest while a rule had a task in hand",
                );
            }
            return self.send_to_initiator(pdu, at);
        }
        let is_hidden = self.is_of_hidden_lun(pdu.header(), &at.monitor.labels);
        match at.numbers.toward_initiator(pdu, is_hidden) {
            Renumbered::Ours(ours) => {
                ours.into_iter().for_each(|pdu| self.deliver(pdu, at));
                // A request may have waited for the tag of the stand-in that this ended.
                self.advance_queue(at);
            }
            Renumbered::Theirs(pdu) => match self.in_place_of(&pdu, at) {
                None => self.deliver(pdu, at),
                Some(ours) => ours.into_iter().for_each(|pdu| self.deliver(pdu, at)),
            },
        }
    }

    fn is_of_hidden_lun(&self, header: &Header, labels: &Labels) -> bool {
        let lun = Lun::decode(header.lun().0);
        (header.opcode(), header.async_event()) == (Opcode::ASYNC_MESSAGE, AsyncEvent::SCSI)
            && self.matcher.hides
            && lun != Lun(0)
            && self.matcher.hiding(labels, lun).is_some()
    }

    /// Sends a PDU to the initiator, and ends the task or the abort that it ends.
    fn deliver(&mut self, pdu: Pdu, at: &mut PduContext<'_>) {
        let (header, rejected) = (*pdu.header(), pdu.rejected());
        self.send_to_initiator(pdu, at);
        // A Reject of a Data-Out or a SNACK leaves its task alive.
        if !header.takes_stat_sn()
            || rejected.is_some_and(|rejected| !rejected.opcode().is_request())
        {
            return;
        }
        let tag = rejected.unwrap_or(header).itt();
        // Data may still come for a command that was dropped.
        let may_get_data = |task: &Task| matches!(task.role, Role::Dropped);
        if self.tasks.get(&tag).is_some_and(|task| !may_get_data(task)) && !self.queue.has(tag) {
            self.tasks.remove(&tag);
        }
        let is_response = header.opcode() == Opcode::TASK_RESPONSE;
        let is_done = is_response
            && matches!(
                header.task_response(),
                TaskResponse::COMPLETE | TaskResponse::NO_SUCH_TASK
            );
        if (is_response || rejected.is_some())
            && let Some(request) = at.aborts.settle(at.numbers.key(), tag, is_done)
        {
            if is_response && header.task_response() == TaskResponse::NO_SUCH_TASK {
                self.bursts.note_missed(request.referenced_tag());
            }
            self.apply_aborts(at);
        }
    }

    /// What the initiator gets in place of a PDU of the upstream. None if it passes.
    fn in_place_of(&mut self, pdu: &Pdu, at: &mut PduContext<'_>) -> Option<Vec<Pdu>> {
        let (header, agreed) = (*pdu.header(), &at.monitor.negotiated.parameters);
        if header.opcode() == Opcode::TEXT_RESPONSE {
            let ours = at.send_targets.handle_response(pdu, agreed.initiator_segment())?;
            return Some(at.numbers.replace(&header, &[ours]));
        }
        let task = self.tasks.get_mut(&pdu.rejected().unwrap_or(header).itt())?;
        let request = task.request;
        if header.has_scsi_status() {
            let short = if header.has(flag::UNDERFLOW) { header.residual() } else { 0 };
            // A tape ends every short read with CHECK CONDITION.
            let is_tape =
                at.monitor.command_of(header.itt()).is_some_and(|command| command.is_for_tape());
            let moved = if header.tells_of_failure() && !is_tape {
                0
            } else {
                transfer_len(&request).saturating_sub(short)
            };
            task.charges.drain(..).for_each(|charge| charge.settle(moved));
        }
        let ours = match (&task.role, header.opcode()) {
            (Role::Listing(_), Opcode::REJECT) if pdu.rejected()?.opcode() == request.opcode() => {
                Pdu::new(header, request.0.to_vec())
            }
            (Role::Listing(_), Opcode::DATA_IN | Opcode::SCSI_RESPONSE) => {
                return self.filter_lun_list(pdu, at);
            }
            (Role::Supplying { list, .. }, Opcode::R2T) => {
                let pieces = Pdu::data_out(&header, list, agreed.target_segment as usize);
                if pieces.is_none() {
                    self.end(Party::Target, "it asked for data that the command does not have");
                }
                for piece in pieces.into_iter().flatten() {
                    let piece =
                        piece.edit(|piece| piece.with_exp_stat_sn(at.numbers.exp_stat_sn()));
                    self.send_upstream(piece, at);
                }
                return Some(Vec::new());
            }
            (Role::Supplying { r2ts, .. }, Opcode::SCSI_RESPONSE) if header.data_sn() != 0 => {
                pdu.clone().edit(|header| header.with_data_sn(*r2ts))
            }
            (Role::Protecting(offset), Opcode::DATA_IN) => {
                let index = offset.checked_sub(header.buffer_offset() as usize)?;
                pdu.clone().alter_data(|data| {
                    data.get_mut(index).into_iter().for_each(|byte| *byte |= WRITE_PROTECT)
                })
            }
            _ => return None,
        };
        Some(vec![ours])
    }

    /// Gathers the reply to REPORT LUNS, and at its end gives the initiator the LUNs that it may see.
    fn filter_lun_list(&mut self, pdu: &Pdu, at: &mut PduContext<'_>) -> Option<Vec<Pdu>> {
        let header = pdu.header();
        let Task { request, role: Role::Listing(list), marks, .. } =
            self.tasks.get_mut(&header.itt())?
        else {
            return None;
        };
        if header.opcode() == Opcode::DATA_IN {
            let is_next = pdu.data_intact()
                && header.buffer_offset() as usize == list.len()
                && list.len() + pdu.data().len() <= WHOLE_LUN_LIST as usize;
            if !is_next {
                self.end(Party::Target, "it sent a LUN list that is damaged or out of order");
                return Some(Vec::new());
            }
            list.extend_from_slice(pdu.data());
        }
        let answer = if !header.has_scsi_status() {
            return Some(Vec::new());
        } else if header.tells_of_failure() {
            vec![pdu.clone().detached().edit(|header| nothing_moved(header, request))]
        } else {
            let mut first_hider = None;
            let shown = lun_list(list, |lun| {
                let hider = self.matcher.hiding(&at.monitor.labels, lun);
                first_hider = first_hider.or(hider);
                hider.is_none()
            });
            if let Some(active) = first_hider {
                active.count_hit();
                marks.get_or_insert_with(|| active.mark.clone());
            }
            let allocation = Cdb::new(&request.cdb(), &[]).length(6, 4);
            returned(request, shown, allocation, &at.monitor.negotiated.parameters)
        };
        Some(at.numbers.replace(header, &answer))
    }

    pub(super) fn send_to_initiator(&mut self, mut pdu: Pdu, at: &mut PduContext<'_>) {
        if self.matcher.holds {
            // All that the window lets in must fit the queue, or pings behind it would go unread.
            let agreed = &at.monitor.negotiated.parameters;
            let most = (USUAL_BYTES as usize
                / (agreed[Key::FirstBurstLength] as usize + 2 * PDU_BYTES))
                .clamp(1, MAX_REQUESTS / 2);
            let (_, told) = at.numbers.window();
            let limit = pdu.header().exp_cmd_sn().plus(u32::try_from(most - 1).unwrap_or(0));
            let limit = if limit.precedes(told) { told } else { limit };
            pdu = pdu.edit(|header| {
                if limit.precedes(header.max_cmd_sn()) {
                    header.with_max_cmd_sn(limit)
                } else {
                    header
                }
            });
        }
        if pdu.header_intact() {
            at.numbers.note_told(pdu.header());
            self.bursts.follow_response(pdu.header());
        }
        at.monitor.is_asked_to_log_out = self.logout_deadline.is_some();
        let mut record = at.monitor.observe(Direction::ToInitiator, &pdu, at.now.wall);
        self.check_strictly(at);
        let out = if pdu.header_intact() { self.treat(pdu, &mut record, at).0 } else { pdu.into() };
        record.is_at_switch = self.answers(record.header.itt());
        at.monitor.publish(record, &out.pdu, at.now.wall);
        self.push(Direction::ToInitiator, out);
    }
}
