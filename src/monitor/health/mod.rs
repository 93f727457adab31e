//! The health checker: follows a connection's numbers and transfers, and says which side broke
//! which clause of RFC 7143. It judges only what it has seen whole. No I/O.

mod findings;
mod login;
mod numbering;
mod transfer;

use std::time::{Duration, SystemTime};

use super::tasks::{Task, Tasks};
use crate::login::Parameters;
use crate::pdu::{Direction, Header, Opcode, PerDirection, Tag, TaskFunction, text};
use crate::trace::finding_names::Finding;
use crate::trace::{Event, Party, PduRecord};
use findings::Findings;
use numbering::Numbering;
use transfer::Bursts;

pub use login::{duplicate_initiator, explain_broken_login, explain_refusal};

const RECOVERY_TIME: Duration = Duration::from_secs(120);

/// A PDU with a sound header, and what was in force when it passed.
pub struct Seen<'a> {
    pub header: &'a Header,
    pub party: Party,
    pub agreed: Option<&'a Parameters>,
    pub is_logged_in: bool,
    pub now: SystemTime,
}

/// One connection's checker. The monitor asks [`is_sound`](Self::is_sound) of each PDU, then gives it to
/// [`check`](Self::check), and reports what [`take_found`](Self::take_found) returns.
#[derive(Default)]
pub struct Checker {
    pub has_siblings: bool,
    found: Findings,
    numbering: Numbering,
    bursts: Bursts,
    /// Grows whenever PDUs may have passed unseen.
    epoch: u32,
    /// After a SNACK, a Reject or a reassignment, PDUs may for a while come twice or for tasks that we
    /// do not know.
    recovering_until: Option<SystemTime>,
    /// The longest segments that each receiver has ever allowed, since a lower limit takes time to act.
    longest_allowed: PerDirection<usize>,
}

/// Who must take the task's next step, and what that is.
fn awaited_of(task: &Task) -> (Party, &'static str) {
    match task.progress.open_bursts {
        _ if task.is_held => (Party::Switch, "passed on, because of a rule,"),
        0 => (Party::Target, "answered"),
        _ => (Party::Initiator, "sent the data for"),
    }
}

impl Checker {
    pub fn has_found(&self) -> bool {
        !self.found.events.is_empty()
    }

    /// Each event, and whether it is to be shown or only counted.
    pub fn take_found(&mut self) -> Vec<(Event, bool)> {
        std::mem::take(&mut self.found.events)
    }

    /// The first that has not been taken.
    pub fn violation(&self) -> Option<&Event> {
        self.found.events.iter().map(|(event, _)| event).find(|event| event.is_violation())
    }

    pub fn note(&mut self, event: Event) {
        self.found.events.push((event, true));
    }

    pub fn lose_track(&mut self) {
        self.epoch = self.epoch.wrapping_add(1).max(1);
        (self.numbering, self.bursts) = Default::default();
    }

    /// Whether the header can be believed.
    pub fn is_sound(&mut self, pdu: &PduRecord) -> bool {
        let (party, opcode) = (Party::sender(pdu.direction), pdu.header.opcode());
        if !pdu.header_intact {
            self.found.add(
                Finding::HeaderDigest,
                party,
                format_args!("sent a header whose digest is wrong, or the network damaged it"),
            );
            self.lose_track();
            return false;
        }
        if !pdu.data_intact {
            self.found.add(
                Finding::DataDigest,
                party,
                format_args!(
                    "sent a {opcode} whose data digest is wrong, or the network damaged it"
                ),
            );
        }
        let is_own = opcode.is_from_target() == pdu.direction.is_from_target();
        if !is_own || opcode.name().is_none() {
            if !is_own || !opcode.is_vendor_specific() {
                self.found.add(
                    Finding::Opcode,
                    party,
                    format_args!(
                        "sent opcode {:#04x}, which is not one that it may send",
                        opcode.0
                    ),
                );
            }
            self.lose_track();
            return false;
        }
        true
    }

    /// `task` is the one that the PDU belongs to, or begins if `opens`.
    pub fn check(&mut self, seen: &Seen<'_>, mut task: Option<&mut Task>, opens: bool) {
        let (header, opcode) = (seen.header, seen.header.opcode());
        if opcode == Opcode::SNACK
            || (opcode == Opcode::TASK_REQUEST
                && header.task_function() == TaskFunction::TASK_REASSIGN)
        {
            self.recovering_until = seen.now.checked_add(RECOVERY_TIME);
        }
        self.recovering_until.take_if(|end| *end < seen.now);
        self.numbering.check(
            seen,
            !self.has_siblings,
            self.recovering_until.is_some(),
            &mut self.found,
        );
        self.check_segment(seen);
        match &mut task {
            Some(task) if opens => task.progress.epoch = self.epoch,
            Some(_) => {}
            None => self.check_unknown_tag(seen),
        }
        if let Some(task) = task.filter(|task| task.progress.epoch == self.epoch) {
            self.bursts.check(seen, task, &mut self.found);
        }
    }

    fn check_segment(&mut self, seen: &Seen<'_>) {
        let (opcode, len) = (seen.header.opcode(), seen.header.data_len());
        let limit = match seen.agreed {
            Some(agreed) => {
                for (direction, allowed) in [
                    (Direction::ToTarget, agreed.target_segment as usize),
                    (Direction::ToInitiator, agreed.initiator_segment()),
                ] {
                    self.longest_allowed[direction] = allowed.max(self.longest_allowed[direction]);
                }
                self.longest_allowed[match seen.party {
                    Party::Target => Direction::ToInitiator,
                    _ => Direction::ToTarget,
                }]
            }
            None if matches!(opcode, Opcode::LOGIN_REQUEST | Opcode::LOGIN_RESPONSE) => {
                text::DEFAULT_SEGMENT
            }
            None => return,
        };
        if len > limit {
            self.found.add(Finding::OversizeSegment, seen.party, format_args!("sent a {opcode} with {len} bytes of data; the receiver's MaxRecvDataSegmentLength is {limit}"));
        }
    }

    fn check_unknown_tag(&mut self, seen: &Seen<'_>) {
        let (opcode, tag) = (seen.header.opcode(), seen.header.itt());
        let needs_task = match opcode {
            Opcode::DATA_IN
            | Opcode::DATA_OUT
            | Opcode::R2T
            | Opcode::SCSI_RESPONSE
            | Opcode::TASK_RESPONSE
            | Opcode::TEXT_RESPONSE
            | Opcode::LOGOUT_RESPONSE => true,
            Opcode::NOP_IN => tag != Tag::RESERVED,
            _ => false,
        };
        if needs_task && self.epoch == 0 && self.recovering_until.is_none() {
            self.found.add(
                Finding::UnknownTag,
                seen.party,
                format_args!(
                    "sent a {opcode} for task {:#x}, which is not under way on this connection",
                    tag.0
                ),
            );
        }
    }

    pub fn has_lost_track(&self) -> bool {
        self.epoch != 0
    }

    /// Whether no PDU has passed unseen since the task began.
    pub fn has_followed(&self, task: &Task) -> bool {
        task.progress.epoch == self.epoch
    }

    fn is_open(&self, task: &Task) -> bool {
        (!task.needs_no_response || task.is_still_owed) && self.has_followed(task)
    }

    pub fn check_reused_tag(&mut self, request: &Header, earlier: &Task) {
        let is_retry = request.cmd_sn() == earlier.cmd_sn;
        if self.is_open(earlier)
            && earlier.command.is_some()
            && !earlier.is_reported_late
            && !is_retry
            && !self.has_siblings
        {
            self.found.add(
                Finding::TagReused,
                Party::Initiator,
                format_args!(
                    "gave a {} the tag {:#x} of a {} that is still under way",
                    request.opcode(),
                    request.itt().0,
                    earlier.name()
                ),
            );
        }
    }

    pub fn check_overdue(&mut self, tasks: &mut Tasks, patience: Duration, now: SystemTime) {
        let open = tasks.by_tag.values().filter(|task| self.is_open(task));
        let busy = super::tasks::longest_times(open.filter_map(|task| task.command));
        for (tag, task) in &mut tasks.by_tag {
            let command = task.command.filter(|_| awaited_of(task).0 == Party::Target);
            let longest = command.and_then(|command| busy.get(&command.lun));
            let patience = longest.map_or(patience, |longest| patience.max(*longest));
            if self.is_open(task)
                && task.has_waited(patience, now)
                && !std::mem::replace(&mut task.is_reported_late, true)
            {
                let (party, what) = awaited_of(task);
                self.found.add(
                    Finding::Unanswered,
                    party,
                    format_args!(
                        "has not {what} {} (task {:#x}) in {:.1?}",
                        task.name(),
                        tag.0,
                        task.age(now)
                    ),
                );
            }
        }
    }

    /// Where the switch has cut the connection, commands that were not yet late are nobody's fault.
    pub fn check_abandoned(&mut self, tasks: &Tasks, closed_by: Option<Party>, now: SystemTime) {
        let open: Vec<_> = tasks
            .by_tag
            .values()
            .filter(|task| self.is_open(task) && task.command.is_some())
            .filter(|task| task.is_reported_late || closed_by != Some(Party::Switch))
            .collect();
        if let Some(oldest) = open.iter().min_by_key(|task| task.started) {
            let (count, name, age) = (open.len(), oldest.name(), oldest.age(now));
            let (party, what) = awaited_of(oldest);
            self.found.add(Finding::Abandoned, party, format_args!("had not {what} {count} of its commands when the connection ended; the oldest, {name}, had waited {age:.1?}"));
        }
    }

    pub fn note_reject(&mut self, reject: &PduRecord, now: SystemTime) {
        self.recovering_until = now.checked_add(RECOVERY_TIME);
        let what = reject.rejected().map_or("PDU".to_owned(), |header| {
            format!("{} (task {:#x})", header.opcode(), header.itt().0)
        });
        self.found.add(
            Finding::Rejected,
            Party::Target,
            format_args!("rejected a {what}: {}", reject.header.reject_reason()),
        );
    }

    pub fn note_async(&mut self, header: &Header, party: Party) {
        self.found.add(
            Finding::Announced,
            party,
            format_args!("announced: {}", header.async_event()),
        );
    }
}
