//! The requests of one connection that await their responses.

use std::time::{Duration, SystemTime};

use crate::pdu::{Header, Opcode, Pdu, Sn, Tag, TaskResponse, flag};
use crate::scsi::Lun;
use crate::trace::record::Command;

/// Far above any command window.
const MAX_TASKS: usize = 8192;
/// How long a task that needs no response is kept, for PDUs of it that are still on their way.
const KEEP_FINISHED_FOR: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
pub struct Task {
    pub started: SystemTime,
    pub opcode: Opcode,
    pub cmd_sn: Sn,
    pub command: Option<Command>,
    pub expected: u32,
    pub reads: bool,
    pub writes: bool,
    /// Aborted, rejected or answered early: whether more of it comes is anybody's guess.
    pub needs_no_response: bool,
    /// Set when an abort of it was declined, so that its response is due after all.
    pub is_still_owed: bool,
    pub is_answered: bool,
    /// Whether a rule holds it, and when one was last seen to.
    pub is_held: bool,
    pub last_held: Option<SystemTime>,
    /// The task management request that may end it, and whether one has.
    managed_by: Option<Tag>,
    pub is_aborted: bool,
    pub is_reported_late: bool,
    pub progress: Progress,
}

/// How far its data has come, for the health checker.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// The checker judges only tasks of which it has missed nothing.
    pub epoch: u32,
    pub read: u32,
    pub read_in_burst: u32,
    pub written: u32,
    /// Of the next Data-In or R2T.
    pub data_sn: u32,
    pub open_bursts: u32,
    /// Where the last R2T ended.
    pub solicited: Option<u32>,
}

impl Task {
    /// The task that this PDU begins.
    pub fn opened_by(pdu: &Pdu, now: SystemTime) -> Option<Self> {
        let header = pdu.header();
        if !header.opcode().is_request() || header.itt() == Tag::RESERVED {
            return None;
        }
        let is_command = header.opcode() == Opcode::SCSI_COMMAND;
        Some(Self {
            started: now,
            opcode: header.opcode(),
            cmd_sn: header.cmd_sn(),
            command: is_command.then(|| Command::of(pdu)),
            expected: if is_command { header.expected_length() } else { 0 },
            reads: is_command && header.has(flag::READ),
            writes: is_command && header.has(flag::WRITE),
            needs_no_response: false,
            is_still_owed: false,
            is_answered: false,
            is_held: false,
            last_held: None,
            managed_by: None,
            is_aborted: false,
            is_reported_late: false,
            progress: Progress::default(),
        })
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        now.duration_since(self.started).unwrap_or_default()
    }

    pub fn expect_no_response(&mut self) {
        (self.needs_no_response, self.is_still_owed) = (true, false);
    }

    pub fn name(&self) -> String {
        self.command.map_or_else(|| self.opcode.to_string(), |command| command.cdb.name().into())
    }
}

#[derive(Default)]
pub struct Tasks {
    pub by_tag: foldhash::HashMap<Tag, Task>,
}

impl Tasks {
    /// Makes room for one more. Returns whether tasks were forgotten for it.
    pub fn make_room(&mut self) -> bool {
        let is_full = self.by_tag.len() >= MAX_TASKS;
        if is_full {
            let mut starts: Vec<_> = self.by_tag.values().map(|task| task.started).collect();
            let median = *starts.select_nth_unstable(MAX_TASKS / 2).1;
            self.by_tag.retain(|_, task| task.started > median);
        }
        is_full
    }

    pub fn note_held(&mut self, tags: impl Iterator<Item = Tag>, now: SystemTime) {
        self.by_tag.values_mut().for_each(|task| task.is_held = false);
        for tag in tags {
            if let Some(task) = self.by_tag.get_mut(&tag) {
                (task.is_held, task.last_held) = (true, Some(now));
            }
        }
    }

    pub fn forget_finished(&mut self, now: SystemTime) {
        self.by_tag.retain(|_, task| {
            !task.needs_no_response || task.is_still_owed || task.age(now) < KEEP_FINISHED_FOR
        });
    }

    pub fn expect_no_response(&mut self, tag: Tag) {
        if let Some(task) = self.by_tag.get_mut(&tag) {
            task.expect_no_response();
        }
    }

    /// Excuses the tasks that a task management request may end.
    pub fn manage(&mut self, request: &Header) {
        for (tag, task) in &mut self.by_tag {
            if task.command.is_some_and(|command| {
                request.aborts_task(*tag, |field| Lun::decode(field.0) == command.lun)
            }) {
                task.expect_no_response();
                task.managed_by = Some(request.itt());
            }
        }
    }

    pub fn settle(&mut self, response: &Header) {
        let is_ended =
            matches!(response.task_response(), TaskResponse::COMPLETE | TaskResponse::NO_SUCH_TASK);
        for task in self.by_tag.values_mut() {
            if task.managed_by.take_if(|tag| *tag == response.itt()).is_some() {
                task.is_aborted |= is_ended;
                task.is_still_owed = !task.is_aborted && !task.is_answered;
            }
        }
    }
}
