//! The write data that is due on one connection: promised by a command, or asked for by an R2T. No I/O.
//!
//! The health checker follows the same, but it gives a peer the benefit of the doubt after an abort, a
//! SNACK or a gap. A policy must not.

use std::collections::VecDeque;

use crate::pdu::{Header, Opcode, Sn, Tag};

/// Far above any command window. Only the bursts of aborted tasks pile up to this.
const MAX_BURSTS: usize = 16 * 1024;

#[derive(Clone, Copy)]
struct Burst {
    /// Reserved for unsolicited data.
    ttt: Tag,
    offset: u32,
    left: u32,
    data_sn: u32,
}

#[derive(Default)]
struct Write {
    /// An initiator must serve them in order (RFC 7143, 11.8).
    bursts: VecDeque<Burst>,
    /// Of a status that came before all of its data.
    status: Option<Sn>,
    /// Set when an abort did not find it. The abort may have named the wrong LUN.
    was_missed: bool,
}

/// How a Data-Out fits the data that is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fit {
    Exact,
    /// Its task has no data due, or it is empty.
    Needless,
    /// It would be exact, but it ends its burst early. An initiator may do that after an abort.
    Short,
    Wrong,
}

/// Follows the PDUs as the initiator sends and gets them.
#[derive(Default)]
pub struct Bursts {
    writes: foldhash::HashMap<Tag, Write>,
    count: usize,
}

impl Bursts {
    pub fn fit(&self, data: &Header) -> Fit {
        let due = self.writes.get(&data.itt()).and_then(|write| write.bursts.front());
        let (Some(due), Ok(len)) = (due, u32::try_from(data.data_len())) else {
            return Fit::Needless;
        };
        let is_next = (data.ttt(), data.buffer_offset(), data.data_sn())
            == (due.ttt, due.offset, due.data_sn);
        match (data.is_final(), len) {
            (false, 0) => Fit::Needless,
            (true, _) if is_next && len < due.left => Fit::Short,
            (is_final, _) if is_next && len <= due.left && is_final == (len == due.left) => {
                Fit::Exact
            }
            _ => Fit::Wrong,
        }
    }

    /// Whether the target may still have a write under this command's tag that lacks data. LIO keeps
    /// one until its status is acknowledged, and would judge the new command's data against it.
    #[inline]
    pub fn may_be_kept_by_target(&self, command: &Header) -> bool {
        let write = (self.count > 0).then(|| self.writes.get(&command.itt())).flatten();
        write.is_some_and(|write| {
            write.status.map_or(write.was_missed, |status| !status.precedes(command.exp_stat_sn()))
        })
    }

    /// The target has answered an ABORT TASK for this tag with "task does not exist".
    pub fn note_missed(&mut self, tag: Tag) {
        self.writes.entry(tag).and_modify(|write| write.was_missed = true);
    }

    /// A new task takes the tag. `unsolicited` is the range that will follow without an R2T.
    #[inline]
    pub fn follow_command(&mut self, tag: Tag, unsolicited: Option<(u32, u32)>) {
        if self.count > 0 {
            self.count -= self.writes.remove(&tag).map_or(0, |write| write.bursts.len());
        }
        if let Some((start, end)) = unsolicited {
            self.open(
                tag,
                Burst {
                    ttt: Tag::RESERVED,
                    offset: start,
                    left: end.saturating_sub(start),
                    data_sn: 0,
                },
            );
        }
    }

    /// Takes a Data-Out that is [`Fit::Exact`] or [`Fit::Short`].
    pub fn follow_data(&mut self, data: &Header) {
        let Some(Write { bursts, .. }) = self.writes.get_mut(&data.itt()) else { return };
        let len = u32::try_from(data.data_len()).unwrap_or(u32::MAX);
        if let Some(due) = bursts.front_mut() {
            (due.offset, due.left) = (due.offset.saturating_add(len), due.left.saturating_sub(len));
            due.data_sn = due.data_sn.wrapping_add(1);
        }
        self.count -= usize::from(bursts.pop_front_if(|_| data.is_final()).is_some());
        if bursts.is_empty() {
            self.writes.remove(&data.itt());
        }
    }

    #[inline]
    pub fn follow_response(&mut self, response: &Header) {
        let tag = response.itt();
        match response.opcode() {
            Opcode::R2T => {
                let (ttt, offset, left) =
                    (response.ttt(), response.buffer_offset(), response.desired_length());
                self.open(tag, Burst { ttt, offset, left, data_sn: 0 });
            }
            Opcode::SCSI_RESPONSE if self.count > 0 => {
                self.writes.entry(tag).and_modify(|write| write.status = Some(response.stat_sn()));
            }
            _ => {}
        }
    }

    fn open(&mut self, tag: Tag, burst: Burst) {
        let bursts = &mut self.writes.entry(tag).or_default().bursts;
        // A SNACK makes the target repeat an R2T.
        if !bursts.iter().any(|open| open.ttt == burst.ttt) {
            bursts.push_back(burst);
            self.count += 1;
        }
    }

    /// Forgets the tasks that have ended, once there are too many. If the rest are still too many, it
    /// forgets those too, and their data becomes [`Fit::Needless`].
    #[inline]
    pub fn make_room(&mut self, is_under_way: impl Fn(Tag) -> bool) {
        if self.count >= MAX_BURSTS {
            self.writes.retain(|tag, _| is_under_way(*tag));
            self.count = self.writes.values().map(|write| write.bursts.len()).sum();
            if self.count > MAX_BURSTS / 2 {
                *self = Self::default();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pdu::{Pdu, flag};

    fn data(ttt: Tag, data_sn: u32, offset: u32, len: usize, is_final: bool) -> Header {
        let header = Header::new(Opcode::DATA_OUT)
            .with_ttt(ttt)
            .with_data_sn(data_sn)
            .with_buffer_offset(offset);
        *Pdu::new(header.with_flag(flag::FINAL, is_final), vec![0; len]).header()
    }

    #[test]
    fn only_the_next_piece_of_the_oldest_burst_fits() {
        let (mut bursts, unasked, asked) = (Bursts::default(), Tag::RESERVED, Tag(5));
        bursts.follow_command(Tag(0), Some((512, 1536)));
        bursts.follow_response(
            &Header::new(Opcode::R2T)
                .with_ttt(asked)
                .with_buffer_offset(1536)
                .with_desired_length(512),
        );
        for wrong in [
            data(asked, 0, 1536, 512, true),
            data(unasked, 1, 512, 512, false),
            data(unasked, 0, 516, 512, false),
            data(unasked, 0, 512, 1024, false),
            data(unasked, 0, 512, 1028, true),
        ] {
            assert_eq!(bursts.fit(&wrong), Fit::Wrong, "{wrong:?}");
        }
        assert_eq!(bursts.fit(&data(unasked, 0, 512, 512, true)), Fit::Short);
        let pieces = [
            data(unasked, 0, 512, 512, false),
            data(unasked, 1, 1024, 512, true),
            data(asked, 0, 1536, 512, true),
        ];
        for piece in pieces {
            assert_eq!(bursts.fit(&piece), Fit::Exact);
            bursts.follow_data(&piece);
        }
        assert_eq!((bursts.fit(&pieces[2]), bursts.count), (Fit::Needless, 0));
    }
}
