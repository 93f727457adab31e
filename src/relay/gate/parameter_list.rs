//! Fetches an UNMAP's list with R2Ts of the switch's own before the command goes upstream, so that a
//! refused command unmaps nothing. A tape's MODE SELECT is judged in the same way.

use super::queue::{Content, Waiting};
use super::state::{Gate, PduContext};
use super::task::{Gathered, Role, Task};
use crate::login::Key;
use crate::pdu::{Header, Opcode, Pdu, Tag};
use crate::scsi::{Extent, unmap_extents};
use crate::trace::{Party, PduRecord};

/// All that an UNMAP's 16-bit length can say.
pub const MAX_LIST: u32 = 65535;
const OUR_TTT: Tag = Tag(0x5275_6c65);

/// An UNMAP's ranges, in order. Targets differ in which length they believe, so every descriptor that is
/// there counts.
pub fn listed_extents(list: &[u8]) -> Vec<Extent> {
    let mut whole = list.to_vec();
    whole.resize(whole.len().saturating_sub(8).next_multiple_of(16) + 8, 0);
    whole[2..4].fill(0xff);
    let mut extents: Vec<_> = unmap_extents(&whole).filter(|extent| extent.blocks > 0).collect();
    extents.sort_unstable_by_key(|extent| extent.lba);
    extents
}

impl Gate {
    pub(super) fn begin_gathering(
        &mut self,
        command: Pdu,
        ends_burst: bool,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) {
        let (header, since) = (*command.header(), at.aborts.count());
        let gathered = Gathered { command: record.clone(), list: Vec::new(), r2ts: 0 };
        self.tasks
            .insert(header.itt(), Task::new(header, Role::Gathering(Box::new(gathered)), since));
        self.queue.push(Waiting {
            awaits_data: true,
            ..Waiting::new(header, Content::Pdus(Vec::new()), since)
        });
        self.gather(command, ends_burst, record, at);
    }

    /// Takes a piece of a parameter list, and at the end of a burst asks for more or judges the command.
    pub(super) fn gather(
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
            self.own_r2t = Some(at.numbers.unnumbered(r2t));
        } else if ends_burst {
            self.judge_gathered(request, record, at);
        }
    }

    fn judge_gathered(&mut self, request: Header, record: &mut PduRecord, at: &mut PduContext<'_>) {
        let Some(Task { role: Role::Gathering(mut gathered), since, .. }) =
            self.tasks.remove(&request.itt())
        else {
            return;
        };
        let extents = listed_extents(&gathered.list);
        gathered.command.command =
            gathered.command.command.map(|command| command.with_list(&gathered.list));
        let mut verdict = self.matcher.verdict(
            &at.view(&gathered.command),
            Some(&extents),
            at.limiters,
            at.now.instant,
        );
        self.act_on_connection(&mut verdict, record, at);
        let Gathered { list, r2ts, .. } = *gathered;
        self.queue.change(request.itt(), |waiting| {
            (waiting.holds, waiting.awaits_data) = (verdict.holds, false);
            if let Some(refusal) = verdict.refusal {
                let answer = refusal.answer(&request, &at.monitor.negotiated.parameters);
                let counted = |pdu: Pdu| pdu.edit(|header| header.with_data_sn(r2ts));
                waiting.content = Content::Answer(answer.into_iter().map(counted).collect());
            }
        });
        let role = match verdict.refusal {
            Some(_) => Role::Answering,
            None => Role::Supplying { list: list.into(), r2ts },
        };
        self.tasks.insert(
            request.itt(),
            Task { marks: verdict.marks, ..Task::new(request, role, since) },
        );
    }
}
