//! SCSI commands and their data, on their way upstream.

use std::time::Instant;

use super::output_queue::Outgoing;
use super::queue::Waiting;
use super::task::{Gathered, Role, Task, stand_in};
use super::{Gate, PduContext};
use crate::login::Key;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Direction, Header, Opcode, Pdu, Tag, flag};
use crate::rules::Verdict;
use crate::rules::answer::{REPORT_LUNS, WHOLE_LUN_LIST};
use crate::rules::hold::Holds;
use crate::scsi::{Extent, unmap_extents};
use crate::trace::{Command, Party, PduRecord};

/// Far above any command window.
const MAX_TASKS: usize = 16 * 1024;
/// All that an UNMAP's 16-bit length can say.
const MAX_LIST: u32 = 65535;
const OUR_TTT: Tag = Tag(0x5275_6c65);

/// An UNMAP's ranges, in order. Targets differ in which length they believe, so every descriptor that is
/// there counts.
fn listed_extents(list: &[u8]) -> Vec<Extent> {
    let mut whole = list.to_vec();
    whole.resize(whole.len().saturating_sub(8).next_multiple_of(16) + 8, 0);
    whole[2..4].fill(0xff);
    let mut extents: Vec<_> = unmap_extents(&whole).filter(|extent| extent.blocks > 0).collect();
    extents.sort_unstable_by_key(|extent| extent.lba);
    extents
}

impl Gate {
    /// Whether a request may have its tag. One that is repeated while we have it in hand is dropped.
    pub(super) fn claim_tag(&mut self, request: &Header) -> bool {
        if self.tasks.len() >= MAX_TASKS {
            self.tasks.retain(|_, task| task.is_guarded());
        }
        let earlier = self
            .tasks
            .get(&request.itt())
            .filter(|task| task.is_guarded())
            .map(|task| &task.request);
        match earlier.or_else(|| self.queue.requests().find(|held| held.itt() == request.itt())) {
            _ if request.itt() == Tag::RESERVED && request.opcode() == Opcode::NOP_OUT => {
                return true;
            }
            Some(earlier) if earlier.cmd_sn() == request.cmd_sn() => {}
            Some(_) => {
                self.end(Party::Initiator, "it reused the tag of a task that a rule has in hand")
            }
            None if self.tasks.len() >= MAX_TASKS => {
                self.end(Party::Initiator, "it has too many refused commands unanswered")
            }
            None if request.itt() == Tag::RESERVED && self.matcher.has_policy => {
                self.end(Party::Initiator, "it sent a request with the reserved tag")
            }
            None => {
                if !self.tasks.is_empty() {
                    self.tasks.remove(&request.itt());
                }
                self.forget_answers(request);
                return true;
            }
        }
        false
    }

    pub(super) fn command(
        &mut self,
        pdu: Pdu,
        record: &mut PduRecord,
        is_tag_in_use: bool,
        at: &mut PduContext<'_>,
    ) {
        let (header, Some(command)) = (*pdu.header(), record.command) else {
            return self.send_upstream(pdu.into());
        };
        let awaits_data = header.has(flag::WRITE)
            && !header.is_final()
            && at.monitor.negotiated.parameters[Key::InitialR2T] == 0;
        let waiting = |pdus, holds, awaits_data| Waiting {
            request: header,
            pdus,
            holds,
            awaits_data,
            managed_by: None,
            since: at.now,
        };
        if self.matcher.needs_list(&command)
            && header.has(flag::WRITE)
            && header.expected_length() <= MAX_LIST
            && !is_tag_in_use
        {
            let gathered = Gathered { command: record.clone(), list: Vec::new(), r2ts: 0 };
            self.tasks.insert(header.itt(), Task::new(header, Role::Gathering(Box::new(gathered))));
            self.queue.push(waiting(Vec::new(), Holds::default(), true));
            return self.gather(pdu, !awaits_data, record, at);
        }
        let mut verdict = self.matcher.verdict(&at.view(record), None, &self.session.1, at.now);
        let mut out = Outgoing::from(pdu);
        let role = self.role_for(&command, &mut out, &mut verdict, at);
        if verdict.marks.is_none() && matches!(role, Role::Passing) && self.queue.is_empty() {
            return self.send_upstream(out);
        }
        // The earlier task's response would be taken for this one's, and the rest would pass unchecked.
        if is_tag_in_use && matches!(role, Role::Listing(_) | Role::Protecting(_)) {
            return self.end(Party::Initiator, "it reused the tag of a task that is under way");
        }
        let awaits_data = awaits_data && matches!(role, Role::Answering(_));
        out.damage(&mut verdict.damage);
        let waiting = Waiting {
            request: header,
            pdus: vec![out],
            holds: std::mem::take(&mut verdict.holds),
            awaits_data,
            managed_by: None,
            since: at.now,
        };
        self.act_on_connection(&mut verdict, record, at);
        self.tasks.insert(
            header.itt(),
            Task {
                marks: verdict.marks,
                damage: verdict.damage,
                charges: verdict.charges,
                ..Task::new(header, role)
            },
        );
        self.send_in_turn(waiting);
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
        if let Some(refusal) = verdict.refusal {
            *out = stand_in(&header);
            return Role::Answering(refusal.answer(&header, &at.monitor.negotiated.parameters));
        }
        match code {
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
                self.matcher.protecting(labels, command.lun).map_or(Role::Passing, |active| {
                    active.count_hit();
                    verdict.mark(active);
                    Role::Protecting(if code == 0x1a { 2 } else { 3 })
                })
            }
            _ => Role::Passing,
        }
    }

    /// A new policy also stops the commands that are waiting.
    pub(super) fn judge_held_again(&mut self, monitor: &ConnectionMonitor, now: Instant) {
        let agreed = &monitor.negotiated.parameters;
        for pdu in self.queue.commands() {
            let request = *pdu.header();
            let list = match self.tasks.get(&request.itt()).map(|task| &task.role) {
                Some(Role::Gathering(_)) => continue,
                Some(Role::Supplying { list, .. }) => Some(listed_extents(list)),
                _ => None,
            };
            let record = PduRecord {
                command: Some(Command::of(&pdu)),
                ..PduRecord::bare(Direction::ToTarget, &pdu)
            };
            let Verdict { refusal: Some(refusal), marks, .. } =
                self.matcher.second_verdict(&monitor.labels, &record, list.as_deref(), now)
            else {
                continue;
            };
            let answering = Role::Answering(refusal.answer(&request, agreed));
            self.tasks.insert(request.itt(), Task { marks, ..Task::new(request, answering) });
            self.queue.change(request.itt(), |waiting| {
                let has_all_data =
                    waiting.pdus.last().is_none_or(|last| last.pdu.header().is_final());
                waiting.awaits_data =
                    request.has(flag::WRITE) && !has_all_data && agreed[Key::InitialR2T] == 0;
                (waiting.pdus, waiting.holds) = (vec![stand_in(&request)], Holds::default());
            });
        }
    }

    pub(super) fn send_in_turn(&mut self, waiting: Waiting) {
        match self.queue.is_empty() && waiting.is_ready() {
            true => waiting.pdus.into_iter().for_each(|out| self.send_upstream(out)),
            false => self.queue.push(waiting),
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
            // The answer to a refused write follows its last unsolicited data (RFC 7143, 11.4.2).
            Some(_) => {
                self.queue.change(header.itt(), |waiting| waiting.awaits_data &= !header.is_final())
            }
        }
    }

    /// Takes a piece of a parameter list, and at the end of a burst asks for more or judges the command.
    fn gather(
        &mut self,
        pdu: Pdu,
        ends_burst: bool,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) {
        let header = *pdu.header();
        let Some(Task { request, role: Role::Gathering(gathered), .. }) =
            self.tasks.get_mut(&header.itt())
        else {
            return;
        };
        let (request, is_command) = (*request, header.opcode() == Opcode::SCSI_COMMAND);
        let (offset, expected) = (
            if is_command { 0 } else { header.buffer_offset() as usize },
            request.expected_length() as usize,
        );
        if !pdu.data_intact()
            || offset != gathered.list.len()
            || offset + pdu.data().len() > expected
        {
            return self.end(Party::Initiator, "it sent a parameter list that is damaged or out of order, which the rules cannot judge");
        }
        gathered.list.extend_from_slice(pdu.data());
        let (have, r2t_sn) =
            (u32::try_from(gathered.list.len()).unwrap_or(MAX_LIST), gathered.r2ts);
        if gathered.r2ts == 0 {
            self.queue.add_data(pdu.into());
        }
        if ends_burst && have < request.expected_length() {
            gathered.r2ts += 1;
            let len = (request.expected_length() - have)
                .min(at.monitor.negotiated.parameters[Key::MaxBurstLength]);
            let r2t = Header::new(Opcode::R2T)
                .with_lun(request.lun())
                .with_itt(request.itt())
                .with_ttt(OUR_TTT)
                .with_data_sn(r2t_sn)
                .with_buffer_offset(have)
                .with_desired_length(len);
            let r2t = r2t
                .with_stat_sn(self.next_stat_sn)
                .with_exp_cmd_sn(self.window.0)
                .with_max_cmd_sn(self.window.1);
            self.own_r2t = Some(r2t);
        } else if ends_burst {
            self.judge_gathered(request, record, at);
        }
    }

    fn judge_gathered(&mut self, request: Header, record: &mut PduRecord, at: &mut PduContext<'_>) {
        let Some(Task { role: Role::Gathering(gathered), .. }) = self.tasks.remove(&request.itt())
        else {
            return;
        };
        let extents = listed_extents(&gathered.list);
        let mut verdict = self.matcher.verdict(
            &at.view(&gathered.command),
            Some(&extents),
            &self.session.1,
            at.now,
        );
        self.act_on_connection(&mut verdict, record, at);
        let role = match verdict.refusal {
            Some(refusal) => {
                let counted = |pdu: Pdu| pdu.edit(|header| header.with_data_sn(gathered.r2ts));
                Role::Answering(
                    refusal
                        .answer(&request, &at.monitor.negotiated.parameters)
                        .into_iter()
                        .map(counted)
                        .collect(),
                )
            }
            None => Role::Supplying { list: gathered.list.into(), r2ts: gathered.r2ts },
        };
        self.queue.change(request.itt(), |waiting| {
            (waiting.holds, waiting.awaits_data) = (verdict.holds, false);
            if verdict.refusal.is_some() {
                waiting.pdus = vec![stand_in(&request)];
            }
        });
        self.tasks.insert(request.itt(), Task { marks: verdict.marks, ..Task::new(request, role) });
    }
}
