//! Task management, pings and logouts: what may overtake the queue, and what that does to it.

use super::output_queue::Outgoing;
use super::queue::Waiting;
use super::task::{Role, Task, stand_in};
use super::{Gate, PduContext};
use crate::pdu::{Header, Opcode, Pdu, Tag, TaskFunction, TaskResponse};
use crate::rules::answer::managed;
use crate::rules::hold::Holds;
use crate::scsi::Lun;
use crate::trace::PduRecord;

const MAX_MANAGING: usize = 256;

/// Whether a task management request ends a command: one that it names, or one before it in its set.
pub fn aborts(request: &Header, command: &Header) -> bool {
    let is_earlier =
        !request.cmd_sn().precedes(command.cmd_sn().plus((!command.is_immediate()).into()));
    command.opcode() == Opcode::SCSI_COMMAND
        && (is_earlier
            || (request.task_function() == TaskFunction::ABORT_TASK
                && request.ref_cmd_sn() == command.cmd_sn()))
        && request
            .aborts_task(command.itt(), |lun| Lun::decode(lun.0) == Lun::decode(command.lun().0))
}

impl Gate {
    pub(super) fn other_request(
        &mut self,
        pdu: Pdu,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) {
        let header = *pdu.header();
        let (mut out, verdict) = self.treat(pdu, record, at);
        let holds = std::mem::take(&mut out.holds);
        let answer = match header.opcode() {
            Opcode::TASK_REQUEST => match verdict.refusal {
                Some(refusal) => Some(refusal.answer(&header, &at.monitor.negotiated.parameters)),
                None => self.manage(&header, holds.is_free(), at),
            },
            Opcode::LOGOUT_REQUEST if header.is_immediate() && at.monitor.is_logging_out => {
                self.abort_held(|_| true);
                None
            }
            _ => None,
        };
        if answer.is_some() {
            out = stand_in(&header);
        }
        if header.itt() != Tag::RESERVED && (answer.is_some() || verdict.marks.is_some()) {
            let task = Task::new(header, answer.map_or(Role::Passing, Role::Answering));
            self.tasks.insert(header.itt(), Task { marks: verdict.marks, ..task });
        }
        self.advance_queue();
        let is_urgent = header.is_immediate()
            || matches!(header.opcode(), Opcode::NOP_OUT | Opcode::TASK_REQUEST);
        let waiting = |request, pdus, holds| Waiting {
            request,
            pdus,
            holds,
            awaits_data: false,
            managed_by: None,
            since: at.now,
        };
        if self.queue.is_empty() || !is_urgent || !holds.is_free() {
            return self.send_in_turn(waiting(header, vec![out], holds));
        }
        // It goes ahead as an immediate request, and a plug keeps its place in the numbering.
        out.pdu = out.pdu.edit(|header| header.with_immediate(true).with_cmd_sn(self.next_cmd_sn));
        self.send_upstream(out);
        if !header.is_immediate() {
            self.queue.push(waiting(header.with_itt(Tag::RESERVED), Vec::new(), Holds::default()));
        }
    }

    /// Ends the held commands that a request aborts. Returns our answer, if the upstream is not to get it.
    fn manage(
        &mut self,
        request: &Header,
        goes_at_once: bool,
        at: &mut PduContext<'_>,
    ) -> Option<Vec<Pdu>> {
        // The task would go on here without the verdict that its own connection gave.
        if request.task_function() == TaskFunction::TASK_REASSIGN && self.matcher.has_policy {
            return Some(managed(request, TaskResponse::REASSIGNMENT_UNSUPPORTED));
        }
        self.session.note_management(*request, at.now);
        if self.managing.len() == MAX_MANAGING {
            self.managing.remove(0);
        }
        self.managing.push(*request);
        let is_meant = |held: &Header| {
            request.aborts_task(held.itt(), |lun| Lun::decode(lun.0) == Lun::decode(held.lun().0))
        };
        if request.task_function() == TaskFunction::ABORT_TASK {
            return self.abort_held(is_meant).then(|| managed(request, TaskResponse::COMPLETE));
        } else if !goes_at_once {
            self.abort_held(is_meant);
        }
        for tag in self.held_commands(is_meant) {
            self.queue.change(tag, |waiting| waiting.managed_by = Some(request.itt()));
        }
        None
    }

    fn held_commands(&self, is_meant: impl Fn(&Header) -> bool) -> Vec<Tag> {
        let commands = self
            .queue
            .requests()
            .filter(|held| held.opcode() == Opcode::SCSI_COMMAND && held.itt() != Tag::RESERVED);
        commands.filter(|held| is_meant(held)).map(Header::itt).collect()
    }

    /// Leaves only the CmdSNs of those commands in the queue. Returns whether there were any.
    fn abort_held(&mut self, is_aborted: impl Fn(&Header) -> bool) -> bool {
        let tags = self.held_commands(is_aborted);
        for tag in &tags {
            self.queue.change(*tag, |waiting| {
                *waiting = Waiting {
                    request: waiting.request.with_itt(Tag::RESERVED),
                    pdus: Vec::new(),
                    holds: Holds::default(),
                    awaits_data: false,
                    managed_by: None,
                    since: waiting.since,
                };
            });
            self.swallow_rest_of(*tag);
        }
        !tags.is_empty()
    }

    /// The upstream never had this task, so data that is still on its way must not reach it.
    fn swallow_rest_of(&mut self, tag: Tag) {
        if let Some(task) = self.tasks.get_mut(&tag) {
            (task.role, task.is_aborted) = (Role::Plugging, true);
        }
    }

    pub(super) fn advance_queue(&mut self) {
        while let Some(Waiting { request, mut pdus, since, .. }) = self.queue.pop_ready() {
            if request.opcode() == Opcode::SCSI_COMMAND
                && !pdus.is_empty()
                && self.session.is_aborted(&request, since)
            {
                pdus.clear();
                self.swallow_rest_of(request.itt());
            }
            if pdus.is_empty() && !request.is_immediate() {
                pdus.push(self.plug(&request));
            }
            pdus.into_iter().for_each(|out| self.send_upstream(out));
        }
    }

    fn plug(&mut self, request: &Header) -> Outgoing {
        let request = request.with_itt(self.own_tag());
        self.tasks.insert(request.itt(), Task::new(request, Role::Plugging));
        stand_in(&request)
    }

    /// Once an abort is answered, the initiator may use its tasks' tags again. Without a `response`,
    /// it was rejected.
    pub(super) fn settle_management(&mut self, tag: Tag, response: Option<TaskResponse>) {
        let Some(index) = self.managing.iter().position(|request| request.itt() == tag) else {
            return;
        };
        let (request, held) = (self.managing.remove(index), self.queue.settle(tag));
        if matches!(response, Some(TaskResponse::COMPLETE | TaskResponse::NO_SUCH_TASK)) {
            self.abort_held(|command| held.contains(&command.itt()));
            self.tasks
                .values_mut()
                .for_each(|task| task.is_aborted |= aborts(&request, &task.request));
        } else {
            self.session.forget_management(&request);
        }
        self.advance_queue();
    }
}
