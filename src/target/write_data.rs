//! Gathers one command's data: immediate, unsolicited and solicited (RFC 7143, 4.2.5.2, 11.7, 11.8).

use std::ops::Range;

use bytes::Bytes;

use crate::login::{Key, Parameters};
use crate::pdu::{Header, Opcode, Pdu, RejectReason, Tag, flag};
use crate::scsi::Sense;

/// A segment keeps its whole read buffer alive, so smaller ones are copied out.
const KEEP_FROM: usize = 128 * 1024;
/// How often one command's data is asked for again before the command fails.
const MAX_RECOVERIES: u8 = 8;

/// The data of one write so far, and the sequences of Data-Out PDUs that it still expects.
#[derive(Default)]
pub struct WriteData {
    /// With their offsets.
    pieces: Vec<(u32, Bytes)>,
    /// The sequences that have not seen their F bit, oldest first.
    open: Vec<Sequence>,
    /// Everything below has been received or asked for.
    requested: u32,
    /// Lost data, to be asked for again.
    lost: Vec<Range<u32>>,
    recoveries: u8,
    pub next_r2t_sn: u32,
    pub failure: Option<Sense>,
}

struct Sequence {
    /// Reserved for unsolicited data.
    ttt: Tag,
    r2t_sn: u32,
    range: Range<u32>,
    next_offset: u32,
    next_data_sn: u32,
    /// A PDU has been lost, so the rest of the sequence is ignored.
    broken: bool,
    /// Small segments that end at `next_offset`.
    copied: Vec<u8>,
}

fn len32(data: &[u8]) -> u32 {
    data.len().try_into().unwrap_or(u32::MAX)
}

impl Sequence {
    fn new(ttt: Tag, r2t_sn: u32, range: Range<u32>) -> Self {
        Self {
            ttt,
            r2t_sn,
            next_offset: range.start,
            range,
            next_data_sn: 0,
            broken: false,
            copied: Vec::new(),
        }
    }

    fn r2t(&self, command: &Header) -> Pdu {
        let header = Header::new(Opcode::R2T)
            .with_lun(command.lun())
            .with_itt(command.itt())
            .with_ttt(self.ttt);
        let header = header.with_data_sn(self.r2t_sn).with_buffer_offset(self.range.start);
        header.with_desired_length(self.range.end - self.range.start).into()
    }

    fn move_copied_to(&mut self, pieces: &mut Vec<(u32, Bytes)>) {
        if !self.copied.is_empty() {
            pieces.push((
                self.next_offset - len32(&self.copied),
                std::mem::take(&mut self.copied).into(),
            ));
        }
    }
}

impl WriteData {
    pub fn new(command: &Pdu, agreed: &Parameters) -> Self {
        let header = command.header();
        let expected = if header.has(flag::WRITE) { header.expected_length() } else { 0 };
        let (immediate, first_burst) =
            (len32(command.data()), expected.min(agreed[Key::FirstBurstLength]));
        let mut data = Self { requested: immediate, ..Self::default() };
        if immediate > first_burst || (immediate > 0 && agreed[Key::ImmediateData] == 0) {
            data.failure = Some(Sense::UNEXPECTED_UNSOLICITED_DATA);
        } else if immediate > 0 {
            data.pieces.push((0, command.shared_data()));
        }
        // Ignore a clear F bit if the negotiated keys allow no further unsolicited data.
        if !header.is_final() && agreed[Key::InitialR2T] == 0 && immediate < first_burst {
            data.open.push(Sequence::new(Tag::RESERVED, 0, immediate..first_burst));
            data.requested = first_burst;
        }
        data
    }

    /// Whether the initiator still owes PDUs. No status may be sent until it has sent them (11.4.2).
    pub fn is_receiving(&self) -> bool {
        !self.open.is_empty()
    }

    /// Whether `wanted` bytes have come, or the command has failed and nothing more will.
    pub fn is_settled(&self, wanted: u32) -> bool {
        self.open.is_empty()
            && (self.failure.is_some() || (self.requested >= wanted && self.lost.is_empty()))
    }

    pub fn fail(&mut self, sense: Sense) {
        self.failure.get_or_insert(sense);
    }

    /// The next R2T, if one is due.
    pub fn solicit(
        &mut self,
        command: &Header,
        wanted: u32,
        agreed: &Parameters,
        last_ttt: &mut Tag,
    ) -> Option<Pdu> {
        // With recovery, sequences stay in order only one at a time (13.19).
        let most = if agreed[Key::ErrorRecoveryLevel] > 0 {
            1
        } else {
            agreed[Key::MaxOutstandingR2T] as usize
        };
        let awaits_unsolicited = self.open.first().is_some_and(|first| first.ttt == Tag::RESERVED);
        if self.failure.is_some() || self.open.len() >= most || awaits_unsolicited {
            return None;
        }
        let up_to_a_burst = |range: Range<u32>| {
            range.start..range.end.min(range.start.saturating_add(agreed[Key::MaxBurstLength]))
        };
        let range = match self.lost.pop() {
            Some(lost) => {
                let range = up_to_a_burst(lost.clone());
                self.lost.extend(Some(range.end..lost.end).filter(|rest| !rest.is_empty()));
                range
            }
            None if self.requested < wanted => {
                let range = up_to_a_burst(self.requested..wanted);
                self.requested = range.end;
                range
            }
            None => return None,
        };
        self.open.push(Sequence::new(last_ttt.advance(), self.next_r2t_sn, range));
        self.next_r2t_sn += 1;
        self.open.last().map(|sequence| sequence.r2t(command))
    }

    /// The R2Ts that have not been answered in full.
    pub fn outstanding(&self, command: &Header) -> impl Iterator<Item = Pdu> {
        self.open
            .iter()
            .filter(|sequence| sequence.ttt != Tag::RESERVED)
            .map(|sequence| sequence.r2t(command))
    }

    /// Takes a Data-Out of the command, whose expected length is `expected`.
    pub fn receive(
        &mut self,
        pdu: &Pdu,
        intact: bool,
        expected: u32,
        recovers: bool,
    ) -> Result<(), RejectReason> {
        let header = pdu.header();
        let Some(index) = self.open.iter().position(|sequence| sequence.ttt == header.ttt()) else {
            if header.ttt() != Tag::RESERVED {
                return Err(RejectReason::INVALID_FIELD);
            }
            self.fail(Sense::UNEXPECTED_UNSOLICITED_DATA);
            // An initiator that believes that it has sent its data will not answer an R2T.
            if header.is_final() {
                self.open.clear();
            }
            return Ok(());
        };
        let sequence = &mut self.open[index];
        let end = header
            .buffer_offset()
            .checked_add(len32(pdu.data()))
            .filter(|end| *end <= sequence.range.end);
        // A gap in DataSN or offset means that a PDU was lost (7.9).
        sequence.broken |= !intact
            || header.data_sn() != sequence.next_data_sn
            || header.buffer_offset() != sequence.next_offset;
        sequence.next_data_sn = sequence.next_data_sn.wrapping_add(1);
        match end {
            None => drop(self.failure.get_or_insert(Sense::INCORRECT_AMOUNT_OF_DATA)),
            Some(_) if sequence.broken || self.failure.is_some() => {}
            Some(end) if pdu.data().len() < KEEP_FROM => {
                sequence.copied.extend_from_slice(pdu.data());
                sequence.next_offset = end;
            }
            Some(end) => {
                sequence.move_copied_to(&mut self.pieces);
                self.pieces.push((sequence.next_offset, pdu.shared_data()));
                sequence.next_offset = end;
            }
        }
        if header.is_final() {
            let sequence = self.open.remove(index);
            self.close(sequence, expected, recovers);
        }
        Ok(())
    }

    fn close(&mut self, mut sequence: Sequence, expected: u32, recovers: bool) {
        sequence.move_copied_to(&mut self.pieces);
        let missing = sequence.next_offset..sequence.range.end;
        if missing.is_empty() {
            return;
        }
        if sequence.broken && recovers && self.recoveries < MAX_RECOVERIES {
            self.recoveries += 1;
            self.lost.push(missing);
        } else if sequence.broken {
            self.fail(Sense::PROTOCOL_SERVICE_CRC_ERROR);
        } else if sequence.ttt == Tag::RESERVED && sequence.range.end == expected {
            // A short first burst is an error only if the command is longer than that burst (11.4.7.2).
            self.requested = missing.start;
        } else {
            self.fail(Sense::INCORRECT_AMOUNT_OF_DATA);
        }
    }

    /// The first `wanted` bytes, in order.
    pub fn take(&mut self, wanted: u32) -> Vec<Bytes> {
        self.pieces.sort_unstable_by_key(|(offset, _)| *offset);
        let cut = |(offset, mut piece): (u32, Bytes)| {
            piece.truncate(wanted.saturating_sub(offset) as usize);
            Some(piece).filter(|piece| !piece.is_empty())
        };
        std::mem::take(&mut self.pieces).into_iter().filter_map(cut).collect()
    }
}
