//! A command's data: what may be sent unasked, bursts, offsets and residuals.

use super::Seen;
use super::findings::Findings;
use crate::login::{Key, Parameters};
use crate::monitor::tasks::Task;
use crate::pdu::{Header, Opcode, Tag, flag};
use crate::trace::Party::{Initiator, Target};
use crate::trace::finding_names::Finding;

/// Far above what any target has outstanding. Those of aborted tasks stay until it is reached.
const MAX_BURSTS: usize = 16 * 1024;

/// Write data that is due: asked for by an R2T, or promised by a command.
struct Burst {
    offset: u32,
    left: u32,
    data_sn: u32,
}

/// By task tag and transfer tag.
#[derive(Default)]
pub struct Bursts {
    open: foldhash::HashMap<(Tag, Tag), Burst>,
    has_forgotten: bool,
}

fn data_len(header: &Header) -> u32 {
    header.data_len().try_into().unwrap_or(u32::MAX)
}

fn is_in_order(agreed: Option<&Parameters>) -> bool {
    agreed.is_some_and(|agreed| {
        agreed[Key::DataPDUInOrder] == 1 && agreed[Key::DataSequenceInOrder] == 1
    })
}

impl Bursts {
    pub fn check(&mut self, seen: &Seen<'_>, task: &mut Task, found: &mut Findings) {
        let header = seen.header;
        if matches!(header.opcode(), Opcode::SCSI_COMMAND | Opcode::DATA_OUT) {
            task.progress.written = task.progress.written.saturating_add(data_len(header));
        }
        if task.needs_no_response || task.command.is_none() {
            return;
        }
        match header.opcode() {
            Opcode::SCSI_COMMAND => self.command(seen, task, found),
            Opcode::R2T => self.r2t(seen, task, found),
            Opcode::DATA_OUT => self.data_out(seen, task, found),
            Opcode::DATA_IN => data_in(seen, task, found),
            // Too few is common: LIO always says 0.
            Opcode::SCSI_RESPONSE if header.data_sn() > task.progress.data_sn => found.add(
                Finding::ExpDataSn,
                Target,
                format_args!(
                    "sent ExpDataSN {} for task {:#x} after {} Data-In and R2T PDUs",
                    header.data_sn(),
                    header.itt().0,
                    task.progress.data_sn
                ),
            ),
            _ => {}
        }
        if header.has_scsi_status() {
            residual(seen, task, found);
        }
    }

    fn open(&mut self, tags: (Tag, Tag), task: &mut Task, offset: u32, left: u32) {
        if self.open.len() >= MAX_BURSTS {
            *self = Self { has_forgotten: true, ..Self::default() };
        }
        self.open.insert(tags, Burst { offset, left, data_sn: 0 });
        task.progress.open_bursts = task.progress.open_bursts.saturating_add(1);
    }

    fn command(&mut self, seen: &Seen<'_>, task: &mut Task, found: &mut Findings) {
        let (header, len) = (seen.header, data_len(seen.header));
        let expected = if task.writes { task.expected } else { 0 };
        let first_burst = seen.agreed.map_or(u32::MAX, |agreed| agreed[Key::FirstBurstLength]);
        if len > 0 && seen.agreed.is_some_and(|agreed| agreed[Key::ImmediateData] == 0) {
            found.add(
                Finding::ImmediateData,
                Initiator,
                format_args!("sent {len} bytes with a command, though ImmediateData=No was agreed"),
            );
        } else if len > first_burst {
            found.add(
                Finding::OversizeFirstBurst,
                Initiator,
                format_args!("sent {len} bytes with a command; FirstBurstLength is {first_burst}"),
            );
        } else if len > expected {
            found.add(
                Finding::Length,
                Initiator,
                format_args!("sent {len} bytes with a command that writes {expected}"),
            );
        }
        let may_follow = seen.agreed.is_none_or(|agreed| agreed[Key::InitialR2T] == 0);
        if task.writes && !header.is_final() && may_follow {
            self.open(
                (header.itt(), Tag::RESERVED),
                task,
                len,
                expected.min(first_burst).saturating_sub(len),
            );
        }
    }

    fn r2t(&mut self, seen: &Seen<'_>, task: &mut Task, found: &mut Findings) {
        let header = seen.header;
        let (offset, len, due) =
            (header.buffer_offset(), header.desired_length(), task.progress.data_sn);
        if header.data_sn() != due {
            found.add(
                Finding::R2tSn,
                Target,
                format_args!(
                    "sent R2TSN {} for task {:#x} where {due} was due",
                    header.data_sn(),
                    header.itt().0
                ),
            );
        }
        task.progress.data_sn = header.data_sn().wrapping_add(1);
        let expected = if task.writes { task.expected } else { 0 };
        if len == 0 || offset.checked_add(len).is_none_or(|end| end > expected) {
            found.add(
                Finding::Length,
                Target,
                format_args!(
                    "asked for {len} bytes at offset {offset} of a command that writes {expected}"
                ),
            );
        }
        let last_end = task.progress.solicited.replace(offset.saturating_add(len));
        if let Some(agreed) = seen.agreed {
            // With error recovery, an R2T may ask for lost data again.
            let must_follow =
                agreed[Key::DataSequenceInOrder] == 1 && agreed[Key::ErrorRecoveryLevel] == 0;
            if let Some(due) = last_end.filter(|due| must_follow && *due != offset) {
                found.add(
                    Finding::R2tOffset,
                    Target,
                    format_args!(
                        "asked for data at offset {offset} of task {:#x} where {due} was due",
                        header.itt().0
                    ),
                );
            }
            let (longest, most) = (agreed[Key::MaxBurstLength], agreed[Key::MaxOutstandingR2T]);
            if len > longest {
                found.add(
                    Finding::OversizeBurst,
                    Target,
                    format_args!("asked for {len} bytes in one R2T; MaxBurstLength is {longest}"),
                );
            }
            let unsolicited = u32::from(self.open.contains_key(&(header.itt(), Tag::RESERVED)));
            if task.progress.open_bursts.saturating_sub(unsolicited) >= most
                && agreed[Key::ErrorRecoveryLevel] == 0
                && !self.has_forgotten
            {
                found.add(
                    Finding::TooManyR2ts,
                    Target,
                    format_args!(
                        "has more R2Ts outstanding for task {:#x} than MaxOutstandingR2T={most}",
                        header.itt().0
                    ),
                );
            }
        }
        self.open((header.itt(), header.ttt()), task, offset, len);
    }

    fn data_out(&mut self, seen: &Seen<'_>, task: &mut Task, found: &mut Findings) {
        let (header, len) = (seen.header, data_len(seen.header));
        let (tags, itt) = ((header.itt(), header.ttt()), header.itt().0);
        let is_unsolicited = header.ttt() == Tag::RESERVED;
        let Some(burst) = self.open.get_mut(&tags).filter(|_| task.progress.open_bursts > 0) else {
            return match (is_unsolicited, seen.agreed.map(|agreed| agreed[Key::InitialR2T])) {
                _ if self.has_forgotten => {}
                (true, Some(1)) => found.add(Finding::UnsolicitedData, Initiator, format_args!("sent Data-Out for task {itt:#x} without an R2T, though InitialR2T=Yes was agreed")),
                (true, _) => found.add(Finding::UnsolicitedData, Initiator, format_args!("sent unsolicited Data-Out for task {itt:#x} after its F bit")),
                (false, _) => found.add(Finding::UnknownTransferTag, Initiator, format_args!("sent Data-Out with transfer tag {:#x}, which no open R2T of task {itt:#x} has", header.ttt().0)),
            };
        };
        if header.data_sn() != burst.data_sn {
            found.add(
                Finding::DataSn,
                Initiator,
                format_args!(
                    "sent DataSN {} for task {itt:#x} where {} was due",
                    header.data_sn(),
                    burst.data_sn
                ),
            );
        }
        if header.buffer_offset() != burst.offset && is_in_order(seen.agreed) {
            found.add(
                Finding::Offset,
                Initiator,
                format_args!(
                    "sent data at offset {} of task {itt:#x} where {} was due",
                    header.buffer_offset(),
                    burst.offset
                ),
            );
        }
        if len > burst.left {
            let (finding, limit) = match is_unsolicited {
                true => (Finding::OversizeFirstBurst, "FirstBurstLength and the command allow"),
                false => (Finding::Length, "the R2T asked for"),
            };
            found.add(
                finding,
                Initiator,
                format_args!("sent {} bytes more for task {itt:#x} than {limit}", len - burst.left),
            );
        } else if header.is_final() && len < burst.left && !is_unsolicited {
            found.add(
                Finding::Length,
                Initiator,
                format_args!(
                    "ended a burst of task {itt:#x} {} bytes short of what the R2T asked for",
                    burst.left - len
                ),
            );
        }
        *burst = Burst {
            offset: header.buffer_offset().saturating_add(len),
            left: burst.left.saturating_sub(len),
            data_sn: header.data_sn().wrapping_add(1),
        };
        if header.is_final() {
            self.open.remove(&tags);
            task.progress.open_bursts -= 1;
        }
    }
}

fn data_in(seen: &Seen<'_>, task: &mut Task, found: &mut Findings) {
    let (header, len, itt) = (seen.header, data_len(seen.header), seen.header.itt().0);
    let progress = &mut task.progress;
    if header.data_sn() != progress.data_sn {
        found.add(
            Finding::DataSn,
            Target,
            format_args!(
                "sent DataSN {} for task {itt:#x} where {} was due",
                header.data_sn(),
                progress.data_sn
            ),
        );
    }
    progress.data_sn = header.data_sn().wrapping_add(1);
    if header.buffer_offset() != progress.read && len > 0 && is_in_order(seen.agreed) {
        found.add(
            Finding::Offset,
            Target,
            format_args!(
                "sent data at offset {} of task {itt:#x} where {} was due",
                header.buffer_offset(),
                progress.read
            ),
        );
    }
    progress.read = progress.read.saturating_add(len);
    // A bidirectional command has its read length elsewhere.
    let expected = if task.reads { task.expected } else { 0 };
    if progress.read > expected && !(task.reads && task.writes) {
        found.add(
            Finding::Length,
            Target,
            format_args!("sent {} bytes for task {itt:#x}, which reads {expected}", progress.read),
        );
    }
    progress.read_in_burst = progress.read_in_burst.saturating_add(len);
    let longest = seen.agreed.map_or(u32::MAX, |agreed| agreed[Key::MaxBurstLength]);
    if progress.read_in_burst > longest {
        found.add(
            Finding::UnmarkedBurst,
            Target,
            format_args!(
                "sent a burst of over MaxBurstLength={longest} bytes of read data without an F bit"
            ),
        );
        progress.read_in_burst = 0;
    }
    if header.is_final() {
        progress.read_in_burst = 0;
    }
}

/// Only a good status promises that the residual accounts for every byte.
fn residual(seen: &Seen<'_>, task: &Task, found: &mut Findings) {
    let header = seen.header;
    if header.tells_of_failure() || task.reads == task.writes {
        return;
    }
    let short = if header.has(flag::UNDERFLOW) { header.residual() } else { 0 };
    let claimed = task
        .expected
        .checked_sub(short)
        .filter(|_| !(header.has(flag::UNDERFLOW) && header.has(flag::OVERFLOW)));
    let moved = if task.reads { task.progress.read } else { task.progress.written };
    // A target may be sent more than it uses.
    if claimed.is_none_or(|claimed| {
        if task.reads { claimed != moved.min(task.expected) } else { claimed > moved }
    }) {
        let (name, expected) = (task.name(), task.expected);
        found.add(Finding::Residual, Target, format_args!("ended {name} with GOOD and an underflow of {short}, but {moved} of {expected} bytes were transferred"));
    }
}
