//! SCSI commands and their data, on their way upstream.

use super::output_queue::Outgoing;
use super::parameter_list::{MAX_LIST, listed_extents};
use super::queue::{Content, Waiting};
use super::state::{Gate, PduContext};
use super::task::{Role, Task};
use crate::login::Key;
use crate::pdu::{Direction, Header, Pdu, flag};
use crate::relay::form::Form;
use crate::rules::Verdict;
use crate::rules::answer::{REPORT_LUNS, WHOLE_LUN_LIST};
use crate::rules::hold::Holds;
use crate::trace::{Command, Party, PduRecord};

impl Gate {
    pub(super) fn command(
        &mut self,
        pdu: Pdu,
        record: &mut PduRecord,
        is_tag_in_use: bool,
        form: Form,
        at: &mut PduContext<'_>,
    ) {
        let (header, Some(command)) = (*pdu.header(), record.command) else {
            return self.send_upstream(pdu, at);
        };
        let (agreed, since) = (&at.monitor.negotiated.parameters, at.aborts.count());
        let awaits_data =
            header.has(flag::WRITE) && !header.is_final() && agreed[Key::InitialR2T] == 0;
        let is_unsafe = matches!(form, Form::Unsafe(_));
        if self.matcher.needs_list(&command)
            && header.has(flag::WRITE)
            && header.expected_length() <= MAX_LIST
            && !is_tag_in_use
            && !is_unsafe
        {
            return self.begin_gathering(pdu, !awaits_data, record, at);
        }
        let mut verdict = self.matcher.verdict(&at.view(record), None, at.limiters, at.now.instant);
        if is_unsafe {
            self.matcher.refuse_unsafe(&mut verdict);
        }
        let mut out = Outgoing::from(pdu);
        let role = self.role_for(&command, &mut out, &mut verdict, at);
        if verdict.marks.is_none()
            && matches!(role, Role::Passing)
            && self.queue.is_empty()
            && !at.aborts.is_late(&header)
            && !at.numbers.is_using(header.itt())
        {
            return self.send_upstream(out, at);
        }
        // The earlier task's response would be taken for this one's, and the rest would pass unchecked.
        if is_tag_in_use && matches!(role, Role::Listing(_) | Role::Protecting(_)) {
            return self.end(Party::Initiator, "it reused the tag of a task that is under way");
        }
        let content = match verdict.refusal {
            Some(refusal) => Content::Answer(refusal.answer(&header, agreed)),
            None => {
                out.damage(&mut verdict.damage);
                Content::Pdus(vec![out])
            }
        };
        let waiting = Waiting {
            holds: std::mem::take(&mut verdict.holds),
            // The answer to a refused write follows its last unsolicited data (RFC 7143, 11.4.2).
            awaits_data: awaits_data && verdict.refusal.is_some(),
            ..Waiting::new(header, content, since)
        };
        self.act_on_connection(&mut verdict, record, at);
        let Verdict { marks, damage, charges, .. } = verdict;
        self.tasks.insert(
            header.itt(),
            Task { marks, damage, charges, ..Task::new(header, role, since) },
        );
        self.send_in_turn(waiting, at);
    }

    /// Decides what the gate does for a command, and changes what goes upstream to suit.
    fn role_for(
        &self,
        command: &Command,
        out: &mut Outgoing,
        verdict: &mut Verdict,
        at: &PduContext<'_>,
    ) -> Role {
        let (header, code, labels) = (*out.pdu.header(), command.cdb.code(), &at.monitor.labels);
        match code {
            _ if verdict.refusal.is_some() => Role::Answering,
            REPORT_LUNS if self.matcher.hides => {
                let mut cdb = header.cdb();
                cdb[6..10].copy_from_slice(&WHOLE_LUN_LIST.to_be_bytes());
                let flags = header.flags() & 0x07 | flag::FINAL | flag::READ;
                out.pdu = header
                    .with_flags(flags)
                    .with_cdb(&cdb)
                    .with_expected_length(WHOLE_LUN_LIST)
                    .into();
                Role::Listing(Vec::new())
            }
            0x1a | 0x5a if self.matcher.protects => {
                let Some(offset) = command.write_protect_offset() else { return Role::Passing };
                self.matcher.protecting(labels, command).map_or(Role::Passing, |active| {
                    active.count_hit();
                    verdict.mark(active);
                    Role::Protecting(offset)
                })
            }
            _ => Role::Passing,
        }
    }

    /// A new policy also stops the commands that are waiting.
    pub(super) fn judge_held_again(&mut self, at: &PduContext<'_>) {
        let agreed = &at.monitor.negotiated.parameters;
        for pdu in self.queue.commands() {
            let request = *pdu.header();
            let list = match self.tasks.get(&request.itt()).map(|task| &task.role) {
                Some(Role::Gathering(_)) => continue,
                Some(Role::Supplying { list, .. }) => Some(list),
                _ => None,
            };
            let command = at.monitor.devices.command_in(&pdu);
            let record = PduRecord {
                command: Some(list.map_or(command, |list| command.with_list(list))),
                ..PduRecord::bare(Direction::ToTarget, &pdu)
            };
            let verdict = self.matcher.second_verdict(
                &at.monitor.labels,
                &record,
                list.map(|list| listed_extents(list)).as_deref(),
                at.now.instant,
            );
            let Verdict { refusal: Some(refusal), marks, .. } = verdict else { continue };
            self.queue.change(request.itt(), |waiting| {
                let has_all_data =
                    waiting.pdus().last().is_none_or(|last| last.pdu.header().is_final());
                waiting.awaits_data =
                    request.has(flag::WRITE) && !has_all_data && agreed[Key::InitialR2T] == 0;
                (waiting.content, waiting.holds) =
                    (Content::Answer(refusal.answer(&request, agreed)), Holds::default());
                self.tasks.insert(
                    request.itt(),
                    Task { marks, ..Task::new(request, Role::Answering, waiting.since) },
                );
            });
        }
    }

    pub(super) fn data_out(&mut self, pdu: Pdu, record: &mut PduRecord, at: &mut PduContext<'_>) {
        let header = *pdu.header();
        let task = self.tasks.get(&header.itt());
        record.rules = task.and_then(|task| task.marks.clone());
        match task.map(|task| &task.role) {
            Some(Role::Gathering(_)) => self.gather(pdu, header.is_final(), record, at),
            Some(Role::Passing) if self.queue.has(header.itt()) => {
                let (out, _) = self.treat(pdu, record, at);
                self.queue.add_data(out);
            }
            None | Some(Role::Passing) => self.pass(pdu, record, at),
            Some(_) => self.drop_data(&header),
        }
    }

    /// The answer to a refused write may have been waiting for this.
    pub(super) fn drop_data(&mut self, data: &Header) {
        if data.is_final() && self.answers(data.itt()) {
            self.queue.change(data.itt(), |waiting| waiting.awaits_data = false);
        }
    }
}
