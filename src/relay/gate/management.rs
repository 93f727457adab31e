//! Task management, pings and logouts: what may overtake the queue, and what that does to it.
//!
//! A target answers an abort only once it has every earlier CmdSN, and the queue may hold some of them.
//!
//! - On a session's only connection, the abort goes ahead under the first held CmdSN. The commands that
//!   it overtook are dropped if the target accepts it, and go on if not.
//! - With several connections, later commands may be upstream already, and a lower CmdSN would spare
//!   them. So the abort keeps its CmdSN, and each connection drops the held commands that it names. If
//!   the target then declines, those are answered with BUSY, and the initiator sends them again.

use super::queue::{Content, Waiting};
use super::requests::{awaits_stand_in, leaves_siblings};
use super::state::{Gate, PduContext};
use super::task::{Role, Task};
use crate::monitor::RequestId;
use crate::pdu::{Header, Opcode, Pdu, Tag, TaskFunction, TaskResponse};
use crate::relay::aborts::{AbortCount, Fate};
use crate::rules::answer::{Refusal, managed};
use crate::scsi::Status;
use crate::trace::PduRecord;

impl Gate {
    /// Any request but a SCSI command.
    pub(super) fn other_request(
        &mut self,
        pdu: Pdu,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) {
        let is_text = pdu.opcode() == Opcode::TEXT_REQUEST;
        let pdu = if is_text { at.send_targets.for_upstream(pdu) } else { pdu };
        let (header, since) = (*pdu.header(), at.aborts.count());
        let (mut out, verdict) = self.treat(pdu, record, at);
        let (holds, agreed) = (std::mem::take(&mut out.holds), at.monitor.negotiated.parameters);
        let answer = match (header.opcode(), verdict.refusal) {
            (Opcode::TASK_REQUEST, Some(refusal)) => Some(refusal.answer(&header, &agreed)),
            (Opcode::TASK_REQUEST, None) => self.answer_management(&header, at),
            (Opcode::TEXT_REQUEST, _) => at
                .send_targets
                .handle_request(&out.pdu, agreed.initiator_segment())
                .map(|answer| vec![answer]),
            (Opcode::LOGOUT_REQUEST, _) if header.is_immediate() && at.monitor.is_logging_out => {
                self.drop_held(|_| true, at);
                None
            }
            _ => None,
        };
        let is_in_targets_place = answer.is_some() && header.opcode() == Opcode::TASK_REQUEST;
        if header.itt() != Tag::RESERVED && (is_in_targets_place || verdict.marks.is_some()) {
            let role = if is_in_targets_place { Role::Answering } else { Role::Passing };
            self.tasks.insert(
                header.itt(),
                Task { marks: verdict.marks, ..Task::new(header, role, since) },
            );
        }
        self.advance_queue(at);
        let is_urgent = header.is_immediate()
            || matches!(header.opcode(), Opcode::NOP_OUT | Opcode::TASK_REQUEST);
        // If the copy that overtakes were rejected for its data digest, the plug would bar the retry.
        let may_need_retry =
            !header.is_immediate() && header.data_len() > 0 && agreed.digests().data;
        let overtakes = !may_need_retry
            && is_urgent
            && holds.is_free()
            && !self.queue.is_empty()
            && !awaits_stand_in(&header, at)
            && !leaves_siblings(&header, at);
        let mut sent = header;
        if overtakes {
            let cmd_sn =
                if at.numbers.has_siblings() { header.cmd_sn() } else { at.numbers.next_cmd_sn() };
            sent = header.with_immediate(true).with_cmd_sn(cmd_sn);
            out.pdu = out.pdu.edit(|_| sent);
        }
        if header.opcode() == Opcode::TASK_REQUEST && answer.is_none() {
            at.aborts.begin(at.numbers.key(), header, sent.cmd_sn());
        }
        let content = answer.map_or(Content::Pdus(vec![out]), Content::Answer);
        if !overtakes {
            return self
                .send_in_turn(Waiting { holds, ..Waiting::new(header, content, since) }, at);
        }
        self.send_content(&sent, content, at);
        if !header.is_immediate() {
            self.queue.push(Waiting::new(header, Content::Plug, since));
        }
    }

    /// Our answer to a task management request that the upstream is not to get.
    fn answer_management(&mut self, request: &Header, at: &PduContext<'_>) -> Option<Vec<Pdu>> {
        match request.task_function() {
            // The task would go on here without the verdict that its own connection gave.
            TaskFunction::TASK_REASSIGN if self.matcher.has_own_policy => {
                Some(managed(request, TaskResponse::REASSIGNMENT_UNSUPPORTED))
            }
            TaskFunction::ABORT_TASK => {
                let dropped =
                    self.drop_held(|held| held.request.itt() == request.referenced_tag(), at);
                (!dropped.is_empty()).then(|| managed(request, TaskResponse::COMPLETE))
            }
            _ => None,
        }
    }

    /// Leaves only the CmdSNs of those commands in the queue, and returns the commands.
    fn drop_held(
        &mut self,
        is_picked: impl Fn(&Waiting) -> bool,
        at: &PduContext<'_>,
    ) -> Vec<(Header, AbortCount)> {
        let dropped = self.queue.drop_commands(is_picked);
        for (command, _) in &dropped {
            if let Some(task) = self.tasks.get_mut(&command.itt()) {
                (task.role, task.aborted) = (Role::Dropped, Some(at.now.instant));
            }
        }
        dropped
    }

    /// Brings the connection's tasks in line with the session's task management.
    pub fn apply_aborts(&mut self, at: &mut PduContext<'_>) {
        let fate = |request: &Header, since| at.aborts.fate(&RequestId::of(request), since);
        let dropped = self.drop_held(|held| fate(&held.request, held.since) >= Fate::Blocking, at);
        let mut declined = Vec::new();
        for (command, since) in std::mem::take(&mut self.dropped).into_iter().chain(dropped) {
            match fate(&command, since) {
                Fate::Aborted => {}
                Fate::Unaffected => declined.push(command),
                _ => self.dropped.push((command, since)),
            }
        }
        for task in self.tasks.values_mut().filter(|task| task.aborted.is_none()) {
            if fate(&task.request, task.since) == Fate::Aborted {
                task.aborted = Some(at.now.instant);
            }
        }
        let is_aborted = |id: &RequestId| {
            let since = self.tasks.get(&id.tag).map_or(at.aborts.count(), |task| task.since);
            at.aborts.fate(id, since) == Fate::Aborted
        };
        at.numbers.cancel_answers(|request| is_aborted(&RequestId::of(request)), at.now.instant);
        at.monitor.note_aborted(is_aborted);
        self.advance_queue(at);
        for command in declined {
            let busy = Refusal::Status(Status::BUSY, None)
                .answer(&command, &at.monitor.negotiated.parameters);
            self.send_own_ping(busy, at);
        }
    }
}
