//! A command's Data-In PDUs and status (RFC 7143, 11.4, 11.7). Any of them can be made from its
//! number alone, so a reply is cut up only as it is sent, and can be sent again.

use std::ops::Range;

use bytes::Bytes;

use crate::disk::Completion;
use crate::pdu::{Header, LunField, Opcode, Pdu, Sn, Tag, flag};
use crate::scsi::Status;

/// A finished command's data and status, from which any of its PDUs can be built.
#[derive(Clone)]
pub struct Reply {
    pub itt: Tag,
    pub lun: LunField,
    status: Status,
    data: ReadData,
    sense: Bytes,
    /// The O or U bit, and the count.
    residual: (u8, u32),
    segment: usize,
    burst: usize,
    /// Where the present segmentation starts: a DataSN and its offset.
    origin: (u32, usize),
    /// Set if the initiator is asked to acknowledge each burst.
    pub ack_tag: Option<Tag>,
    /// The DataSN below which it has.
    pub acknowledged: u32,
    snack_tag: Option<Tag>,
    /// Set once the status has been sent.
    pub stat_sn: Option<Sn>,
}

/// The data of a read, in the pieces that the disk gave.
#[derive(Clone, Default)]
struct ReadData {
    first: Bytes,
    others: Vec<Bytes>,
    len: usize,
}

impl ReadData {
    fn new(first: Bytes, others: Vec<Bytes>) -> Self {
        Self { len: first.len() + others.iter().map(Bytes::len).sum::<usize>(), first, others }
    }

    fn len(&self) -> usize {
        self.len
    }

    fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// It is copied only if it lies in several pieces.
    fn slice(&self, wanted: Range<usize>) -> Bytes {
        let (mut start, mut joined) = (0, Vec::new());
        for piece in [&self.first].into_iter().chain(&self.others) {
            let within = |offset: usize| offset.saturating_sub(start).min(piece.len());
            let part = within(wanted.start)..within(wanted.end);
            if part.len() == wanted.len() {
                return piece.slice(part);
            } else if !part.is_empty() {
                joined.reserve(wanted.len() - joined.len());
                joined.extend_from_slice(&piece[part]);
            }
            start += piece.len();
        }
        joined.into()
    }
}

fn to_u32(value: usize) -> u32 {
    value.try_into().unwrap_or(u32::MAX)
}

impl Reply {
    /// `data_out` is what the CDB asked the initiator for.
    pub fn new(
        command: &Header,
        data_out: usize,
        completion: Completion,
        segment: usize,
        burst: usize,
    ) -> Self {
        let Completion { status, data, more_data, needed } = completion;
        let (mut data, sense) = if status.is_good() {
            (ReadData::new(data, more_data), Bytes::new())
        } else {
            (ReadData::default(), data)
        };
        let presented = if status.is_good() { data_out.max(data.len()) } else { needed };
        let direction = if data.is_empty() { flag::READ | flag::WRITE } else { flag::READ };
        let expected = if command.has(direction) { command.expected_length() as usize } else { 0 };
        if data.len() > expected {
            // A slice would keep the whole buffer alive without its being counted.
            data = ReadData::new(Bytes::copy_from_slice(&data.slice(0..expected)), Vec::new());
        }
        let residual = match presented.cmp(&expected) {
            std::cmp::Ordering::Greater => (flag::OVERFLOW, to_u32(presented - expected)),
            std::cmp::Ordering::Less => (flag::UNDERFLOW, to_u32(expected - presented)),
            std::cmp::Ordering::Equal => (0, 0),
        };
        Self {
            itt: command.itt(),
            lun: command.lun(),
            status,
            data,
            sense,
            residual,
            // Only a sequence's last PDU may need padding (11.7.7).
            segment: segment & !3,
            burst,
            origin: (0, 0),
            ack_tag: None,
            acknowledged: 0,
            snack_tag: None,
            stat_sn: None,
        }
    }

    pub fn data_len(&self) -> usize {
        self.data.len()
    }

    pub fn has_several_bursts(&self) -> bool {
        self.data.len() > self.burst
    }

    /// One past the last DataSN.
    pub fn end_data_sn(&self) -> u32 {
        let len = self.data.len() - self.origin.1;
        let count = len / self.burst * self.burst.div_ceil(self.segment)
            + (len % self.burst).div_ceil(self.segment);
        self.origin.0 + to_u32(count)
    }

    /// The number of the PDU that carries the status: the last Data-In, or a response after it.
    pub fn status_number(&self) -> u32 {
        self.end_data_sn() - u32::from(!self.data.is_empty() && self.snack_tag.is_none())
    }

    fn bytes_of(&self, data_sn: u32) -> Range<usize> {
        let (index, per_burst) =
            (data_sn.saturating_sub(self.origin.0) as usize, self.burst.div_ceil(self.segment));
        let burst_start = self.origin.1 + index / per_burst * self.burst;
        let start = (burst_start + index % per_burst * self.segment).min(self.data.len());
        start..(start + self.segment).min(burst_start + self.burst).min(self.data.len())
    }

    /// Starts over after the acknowledged data, for an R-Data SNACK (11.16.3).
    pub fn resegment(&mut self, segment: usize, snack_tag: Tag) {
        self.origin = (self.acknowledged, self.bytes_of(self.acknowledged).start);
        (self.segment, self.snack_tag) = (segment & !3, Some(snack_tag));
    }

    /// The PDU with this number, still without ExpCmdSN and MaxCmdSN.
    pub fn pdu(&self, number: u32) -> Pdu {
        let with_status = |header: Header| {
            let header = header.with_flag(self.residual.0, true).with_residual(self.residual.1);
            header.with_scsi_status(self.status.0).with_stat_sn(self.stat_sn.unwrap_or_default())
        };
        if number >= self.end_data_sn() {
            let header = Header::new(Opcode::SCSI_RESPONSE)
                .with_itt(self.itt)
                .with_ttt(self.snack_tag.unwrap_or_default());
            let length =
                u16::try_from(self.sense.len()).ok().filter(|len| *len > 0).map(u16::to_be_bytes);
            let sense = length.map_or_else(Vec::new, |length| [&length[..], &self.sense].concat());
            return Pdu::new(with_status(header.with_data_sn(self.end_data_sn())), sense);
        }
        let bytes = self.bytes_of(number);
        let is_last = bytes.end == self.data.len();
        let ends_burst = is_last || (bytes.end - self.origin.1).is_multiple_of(self.burst);
        let mut header = Header::new(Opcode::DATA_IN)
            .with_flag(flag::FINAL, ends_burst)
            .with_itt(self.itt)
            .with_ttt(Tag::RESERVED)
            .with_data_sn(number)
            .with_buffer_offset(to_u32(bytes.start));
        if let Some(tag) = self.ack_tag.filter(|_| ends_burst && !is_last) {
            header = header.with_flag(flag::ACKNOWLEDGE, true).with_ttt(tag).with_lun(self.lun);
        }
        if number == self.status_number() {
            header = with_status(header.with_flag(flag::STATUS, true));
        }
        Pdu::new(header, self.data.slice(bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_pdus_cover_the_data_within_both_limits(len in 1..20_000usize, segment in 512..5000usize, burst in 512..5000usize) {
            let command = Header::new(Opcode::SCSI_COMMAND).with_flag(flag::READ, true).with_expected_length(to_u32(len));
            let data: Vec<u8> = rand::random_iter().take(len).collect();
            let mut pieces = data.chunks(3000).map(Bytes::copy_from_slice);
            let completion = Completion { status: Status::GOOD, data: pieces.next().unwrap(), more_data: pieces.collect(), needed: 0 };
            let reply = Reply::new(&command, 0, completion, segment, burst);
            let (mut offset, mut in_burst) = (0, 0);
            for number in 0..=reply.status_number() {
                let pdu = reply.pdu(number);
                prop_assert_eq!(pdu.header().buffer_offset() as usize, offset);
                prop_assert!(pdu.data() == &data[offset..][..pdu.data().len()]);
                (offset, in_burst) = (offset + pdu.data().len(), in_burst + pdu.data().len());
                prop_assert!((1..=segment).contains(&pdu.data().len()) && in_burst <= burst);
                prop_assert_eq!(pdu.header().has(flag::STATUS), offset == len);
                if pdu.header().is_final() {
                    in_burst = 0;
                }
            }
            prop_assert_eq!((offset, in_burst), (len, 0));
        }
    }
}
