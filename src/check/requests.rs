//! The requests that cases send, and the exchanges that many of them share.

use std::ops::Range;

use bytes::Bytes;

use super::answer::{Answer, sense_of};
use super::connection::Station;
use super::{Step, ensure, equal, fail};
use crate::pdu::{
    Direction, Header, LunField, Opcode, Pdu, RejectReason, SnackType, Tag, TaskFunction, flag,
};
use crate::scsi::{Sense, Status, number};
use crate::trace::summary;

/// The bytes that a write carries at these offsets.
pub fn filler(range: Range<u32>) -> Bytes {
    range.map(|offset| (offset % 251).to_le_bytes()[0]).collect()
}

/// One Data-Out. `tags` are those of an R2T, or of a command for unsolicited data.
pub fn data_out(tags: &Header, data_sn: u32, range: Range<u32>, is_final: bool) -> Pdu {
    let ttt = if tags.opcode() == Opcode::R2T { tags.ttt() } else { Tag::RESERVED };
    let header = Header::new(Opcode::DATA_OUT)
        .with_flag(flag::FINAL, is_final)
        .with_lun(tags.lun())
        .with_itt(tags.itt());
    Pdu::new(
        header.with_ttt(ttt).with_data_sn(data_sn).with_buffer_offset(range.start),
        filler(range),
    )
}

pub fn snack(kind: SnackType, task: &Header, beg_run: u32, run_length: u32) -> Header {
    let header = Header::new(Opcode::SNACK)
        .with_flags(flag::FINAL | kind.0)
        .with_lun(task.lun())
        .with_itt(task.itt());
    header.with_ttt(Tag::RESERVED).with_beg_run(beg_run).with_run_length(run_length)
}

/// Checks the form of a Reject (11.17).
pub fn check_reject(reject: &Pdu, rejected: &Pdu) -> Step {
    let header = reject.header();
    ensure(
        header.flags() == flag::FINAL && header.itt() == Tag::RESERVED,
        "a Reject with the F bit and task tag 0xffffffff",
        summary(Direction::ToInitiator, reject),
    )?;
    ensure(
        header.reject_reason().name().is_some(),
        "a reject reason that the RFC defines",
        header.reject_reason(),
    )?;
    ensure(
        reject.data().starts_with(&rejected.header().0),
        "the rejected header in the Reject",
        difference(rejected.header(), reject.data()),
    )
}

/// Where a copy of a header departs from it.
pub fn difference(header: &Header, copy: &[u8]) -> String {
    match (0..header.0.len()).find(|at| copy.get(*at) != header.0.get(*at)) {
        None => "the same header".to_owned(),
        Some(at) if at == copy.len() => format!("only {at} bytes"),
        Some(at) => {
            format!("{:#04x} for {:#04x} in byte {at} of the header", copy[at], header.0[at])
        }
    }
}

impl Station<'_> {
    pub fn task(&mut self, opcode: Opcode) -> Header {
        Header::new(opcode).with_itt(self.last_itt.advance())
    }

    /// A command that returns up to `expected` bytes.
    pub fn command(&mut self, cdb: &[u8], expected: u32) -> Header {
        let header =
            self.task(Opcode::SCSI_COMMAND).with_lun(LunField(self.lab.options.url.lun.encode()));
        header
            .with_flag(flag::SIMPLE, true)
            .with_flag(flag::READ, expected > 0)
            .with_expected_length(expected)
            .with_cdb(cdb)
    }

    /// A READ(10) at the start of the disk, of at least one block.
    pub fn read(&mut self, bytes: u32) -> Header {
        let blocks = bytes.div_ceil(self.lab.block);
        let [.., high, low] = blocks.to_be_bytes();
        self.command(&[0x28, 0, 0, 0, 0, 0, 0, high, low], blocks * self.lab.block)
    }

    /// A WRITE(10) at the start of the disk, with the F bit and no data.
    pub fn write(&mut self, blocks: u32) -> Header {
        let read = self.read(blocks * self.lab.block);
        read.with_cdb(&[0x2a]).with_flag(flag::READ, false).with_flag(flag::WRITE, true)
    }

    pub fn ping(&mut self, immediate: bool) -> Header {
        self.task(Opcode::NOP_OUT).with_immediate(immediate).with_ttt(Tag::RESERVED)
    }

    pub fn manage(&mut self, function: TaskFunction) -> Header {
        let lun = if function.0 <= TaskFunction::LOGICAL_UNIT_RESET.0 {
            self.lab.options.url.lun.encode()
        } else {
            0
        };
        self.task(Opcode::TASK_REQUEST)
            .with_flags(flag::FINAL | function.0)
            .with_lun(LunField(lun))
            .with_ttt(Tag::RESERVED)
    }

    /// Sends a write, and returns it with its first R2T.
    pub fn start_write(&mut self, blocks: u32) -> Step<(Pdu, Header)> {
        let write = self.write(blocks);
        Ok((self.send(write)?, *self.expect(Opcode::R2T)?.header()))
    }

    /// Sends the rest of what an R2T asks for, from this DataSN and this many bytes into it.
    pub fn supply_from(&mut self, r2t: &Header, first_data_sn: u32, done: u32) -> Step {
        let end = r2t
            .buffer_offset()
            .checked_add(r2t.desired_length())
            .filter(|end| *end <= 1 << 20 && r2t.desired_length() > done);
        let Some(end) = end else {
            return fail(
                "an R2T for the command's data",
                summary(Direction::ToInitiator, &(*r2t).into()),
            );
        };
        let segment = self.agreed.target_segment;
        for (offset, data_sn) in
            (r2t.buffer_offset() + done..end).step_by(segment as usize).zip(first_data_sn..)
        {
            self.send(data_out(
                r2t,
                data_sn,
                offset..end.min(offset + segment),
                offset + segment >= end,
            ))?;
        }
        Ok(())
    }

    /// Serves these commands until each has its status. `other` judges any PDU for none of them.
    pub fn finish_with(
        &mut self,
        tasks: &[Tag],
        mut other: impl FnMut(Pdu) -> Step,
    ) -> Step<Vec<Answer>> {
        let mut answers: Vec<Answer> = tasks.iter().map(|_| Answer::default()).collect();
        while answers.iter().any(|answer| answer.last.is_none()) {
            let pdu = self.receive("the command to go on to its status")?;
            let header = *pdu.header();
            let open = tasks
                .iter()
                .zip(&mut answers)
                .find(|(itt, answer)| **itt == header.itt() && answer.last.is_none());
            match (header.opcode(), open) {
                (Opcode::R2T, Some((_, answer))) => {
                    answer.r2ts.push(header);
                    self.supply_from(&header, 0, 0)?;
                }
                (Opcode::DATA_IN | Opcode::SCSI_RESPONSE, Some((_, answer))) => {
                    answer.last = header.has_scsi_status().then(|| pdu.clone());
                    answer.data_in.extend((header.opcode() == Opcode::DATA_IN).then_some(pdu));
                }
                _ => other(pdu)?,
            }
        }
        Ok(answers)
    }

    pub fn finish_all(&mut self, tasks: &[Tag]) -> Step<Vec<Answer>> {
        self.finish_with(tasks, |stray| {
            fail("only PDUs for the commands under way", summary(Direction::ToInitiator, &stray))
        })
    }

    pub fn finish(&mut self, task: &Pdu) -> Step<Answer> {
        Ok(self.finish_all(&[task.header().itt()])?.pop().unwrap_or_default())
    }

    pub fn run(&mut self, command: impl Into<Pdu>) -> Step<Answer> {
        let sent = self.send(command)?;
        self.finish(&sent)
    }

    pub fn run_read(&mut self, bytes: u32) -> Step<Answer> {
        let read = self.read(bytes);
        self.run(read)?.good()?.whole(read.expected_length())
    }

    pub fn run_write(&mut self, blocks: u32) -> Step<Answer> {
        let write = self.write(blocks);
        self.run(write)?.good()?.solicited(write.expected_length())
    }

    pub fn inquire(&mut self, allocation: u16, expected: u32) -> Step<Answer> {
        let inquiry =
            self.command(&[&[0x12, 0, 0][..], &allocation.to_be_bytes()].concat(), expected);
        self.run(inquiry)
    }

    /// Repeats TEST UNIT READY until the unit attentions are gone.
    pub fn become_ready(&mut self) -> Step {
        for _ in 0..8 {
            let test = self.command(&[0], 0);
            if self.run(test)?.good_or_attention()?.is_good() {
                return Ok(());
            }
        }
        fail("the unit to become ready", "unit attentions without end")
    }

    pub fn capacity(&mut self) -> Step<Vec<u8>> {
        self.become_ready()?;
        let read_capacity = self.command(&[0x25], 8);
        Ok(self.run(read_capacity)?.good()?.data())
    }

    /// Prepares the session for a case. An error here fails the case, even one that the case would
    /// allow later.
    pub fn warm_up(&mut self) -> Step {
        let warmed = self.inquire(96, 96).and_then(Answer::good).and_then(|_| self.capacity());
        match warmed {
            Err(super::Stop::Ended { expected, how }) => {
                fail(expected, format_args!("none: the target {how}"))
            }
            other => other.map(drop),
        }
    }

    /// Expects the command to end in CHECK CONDITION with this ASC and ASCQ. Rejects and data may
    /// come first.
    pub fn expect_sense(&mut self, command: &Pdu, expected: Sense) -> Step {
        let wanted =
            format!("CHECK CONDITION with ASC/ASCQ {:02x}/{:02x}", expected.asc, expected.ascq);
        loop {
            let pdu = self.receive(&wanted)?;
            if pdu.opcode() != Opcode::REJECT
                && (pdu.opcode() != Opcode::DATA_IN || pdu.header().has_scsi_status())
            {
                let fits = sense_of(&pdu)
                    .is_some_and(|sense| (sense.asc, sense.ascq) == (expected.asc, expected.ascq));
                let is_check = pdu.header().itt() == command.header().itt()
                    && Status(pdu.header().scsi_status()) == Status::CHECK_CONDITION;
                ensure(fits && is_check, &wanted, summary(Direction::ToInitiator, &pdu))?;
                let length = number(pdu.data(), 0, 2).unwrap_or(0);
                return ensure(
                    length + 2 <= pdu.data().len() as u64,
                    "SenseLength within the data segment",
                    length,
                );
            }
        }
    }

    pub fn expect_reject(&mut self, rejected: &Pdu, reason: RejectReason) -> Step<Header> {
        let reject = self.expect(Opcode::REJECT)?;
        equal("reject reason", reject.header().reject_reason(), reason)?;
        check_reject(&reject, rejected).map(|()| *reject.header())
    }

    /// Checks all that has come so far: each response takes the next StatSN.
    pub fn check_stat_sns(&self) -> Step {
        let numbered: Vec<_> =
            self.history.iter().filter(|header| header.takes_stat_sn()).collect();
        numbered.windows(2).try_for_each(|pair| {
            equal(
                &format!("{} with StatSN", pair[1].opcode()),
                pair[1].stat_sn().0,
                pair[0].stat_sn().plus(1).0,
            )
        })
    }

    /// Checks all that has come so far: ExpCmdSN and MaxCmdSN never go back.
    pub fn check_window_advances(&self) -> Step {
        let after_login: Vec<_> = self
            .history
            .iter()
            .filter(|header| header.opcode() != Opcode::LOGIN_RESPONSE)
            .collect();
        after_login.windows(2).try_for_each(|pair| {
            let [old, new] =
                [pair[0], pair[1]].map(|header| (header.exp_cmd_sn(), header.max_cmd_sn()));
            let expected = format!("ExpCmdSN and MaxCmdSN of at least {} and {}", old.0.0, old.1.0);
            ensure(
                !new.0.precedes(old.0) && !new.1.precedes(old.1),
                expected,
                format_args!("{} and {} in {}", new.0.0, new.1.0, pair[1].opcode()),
            )
        })
    }
}
