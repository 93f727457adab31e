//! The requests of one connection that await their responses.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use super::devices::Devices;
use super::doubtful_tags::DoubtfulTags;
use super::inquiries::Inquiry;
use super::usage::Overdue;
use super::waits::{TaskWaits, Waits};
use crate::pdu::{
    Header, LunField, Opcode, Pdu, Sn, SnackType, Tag, TaskFunction, TaskResponse, flag,
};
use crate::scsi::Lun;
use crate::trace::{Command, Party};

/// Far above any command window.
const MAX_TASKS: usize = 8192;
const MAX_MANAGING: usize = 64;
/// How long a task that needs no response is kept, for PDUs of it that are still on their way.
const KEEP_FINISHED_FOR: Duration = Duration::from_secs(300);

/// As much of a request as task management goes by.
#[derive(Clone, Copy)]
pub struct RequestId {
    pub tag: Tag,
    pub cmd_sn: Sn,
    pub is_immediate: bool,
    /// Only a SCSI command has one.
    pub lun: Option<Lun>,
}

impl RequestId {
    pub fn of(request: &Header) -> Self {
        let lun = (request.opcode() == Opcode::SCSI_COMMAND).then(|| Lun::decode(request.lun().0));
        Self {
            tag: request.itt(),
            cmd_sn: request.cmd_sn(),
            is_immediate: request.is_immediate(),
            lun,
        }
    }

    /// Whether a later task management request leaves it without a response. That can happen to any
    /// kind of request that is named, or whose CmdSN the target then skips (RFC 7143, 4.2.3.3, 11.5.1).
    pub fn is_ended_by(&self, request: &Header) -> bool {
        let is_named =
            request.aborts_task(self.tag, |field| self.lun == Some(Lun::decode(field.0)));
        let is_skipped = request.task_function() == TaskFunction::ABORT_TASK
            && request.ref_cmd_sn() == self.cmd_sn;
        match self.lun {
            Some(_) => is_named,
            None => !self.is_immediate && (is_named || is_skipped),
        }
    }
}

/// A SCSI command that has not ended.
#[derive(Clone, Copy)]
pub struct OpenCommand {
    pub cmd_sn: Sn,
    /// Whether task management or a Reject may be about to end it.
    pub is_in_doubt: bool,
}

/// A request that awaits its response, or has only just had it.
#[derive(Clone, Copy)]
pub struct Task {
    pub started: SystemTime,
    pub opcode: Opcode,
    pub cmd_sn: Sn,
    is_immediate: bool,
    pub command: Option<Command>,
    pub lun_field: LunField,
    pub inquiry: Inquiry,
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
    /// How many tasks the connection had begun before it.
    position: u64,
    /// Set by task management, or by a Reject of the request itself.
    pub is_aborted: bool,
    pub is_reported_late: bool,
    pub progress: Progress,
    pub waits: TaskWaits,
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
    pub fn opened_by(pdu: &Pdu, devices: &Devices, now: SystemTime) -> Option<Self> {
        let header = pdu.header();
        if !header.opcode().is_request() || header.itt() == Tag::RESERVED {
            return None;
        }
        let is_command = header.opcode() == Opcode::SCSI_COMMAND;
        Some(Self {
            started: now,
            opcode: header.opcode(),
            cmd_sn: header.cmd_sn(),
            is_immediate: header.is_immediate(),
            command: is_command.then(|| devices.command_in(pdu)),
            lun_field: header.lun(),
            inquiry: Inquiry::of(header),
            expected: if is_command { header.expected_length() } else { 0 },
            reads: is_command && header.has(flag::READ),
            writes: is_command && header.has(flag::WRITE),
            needs_no_response: false,
            is_still_owed: false,
            is_answered: false,
            is_held: false,
            last_held: None,
            position: 0,
            is_aborted: false,
            is_reported_late: false,
            progress: Progress::default(),
            waits: TaskWaits::default(),
        })
    }

    /// Whether the target owes nothing more for it.
    pub fn is_finished(&self) -> bool {
        self.is_answered || self.is_aborted
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        now.duration_since(self.started).unwrap_or_default()
    }

    /// Once a rule has let it go, the time that the rule held it does not count.
    pub fn has_waited(&self, limit: Duration, now: SystemTime) -> bool {
        let since = self.last_held.filter(|_| !self.is_held).unwrap_or(self.started);
        now.duration_since(since).is_ok_and(|waited| waited >= limit)
    }

    /// Notes when it starts and stops waiting for the host's data.
    #[inline]
    pub fn follow_bursts(&mut self, header: &Header, all: &Waits, now: SystemTime) {
        match header.opcode() {
            Opcode::R2T => self.waits.owe_burst(true, self.age(now), all, now),
            Opcode::SCSI_COMMAND if self.writes && !header.has(flag::FINAL) => {
                self.waits.owe_burst(false, Duration::ZERO, all, now)
            }
            Opcode::DATA_OUT if header.has(flag::FINAL) => {
                self.waits.end_burst(self.age(now), all, now)
            }
            _ => {}
        }
    }

    pub fn expect_no_response(&mut self) {
        (self.needs_no_response, self.is_still_owed) = (true, false);
    }

    pub fn name(&self) -> String {
        self.command.map_or_else(|| self.opcode.to_string(), |command| command.name().into())
    }
}

/// How long each LUN may take with these commands under way. A drive or a robot does one thing at a
/// time, so a long command excuses the others of its LUN.
pub fn longest_times(commands: impl Iterator<Item = Command>) -> foldhash::HashMap<Lun, Duration> {
    let mut longest = foldhash::HashMap::<Lun, Duration>::default();
    for (lun, time) in commands.filter_map(|it| Some((it.lun, it.longest_time()?))) {
        let known = longest.entry(lun).or_default();
        *known = time.max(*known);
    }
    longest
}

/// The table of one connection.
#[derive(Default)]
pub struct Tasks {
    pub by_tag: foldhash::HashMap<Tag, Task>,
    /// The tags of tasks that left the table without a response.
    pub doubtful: DoubtfulTags,
    /// How many tasks are finished, and kept only for PDUs that are still on their way.
    finished: usize,
    begun: u64,
    /// The task management requests that await their responses, each with its position.
    managing: VecDeque<(Header, u64)>,
}

impl Tasks {
    /// How many await a response.
    pub fn awaited(&self) -> usize {
        self.by_tag.len() - self.finished
    }

    fn count_finished(&mut self) {
        self.finished = self.by_tag.values().filter(|task| task.is_finished()).count();
    }

    /// Returns the task that had the tag before.
    pub fn add(&mut self, tag: Tag, mut task: Task) -> Option<Task> {
        (task.position, self.begun) = (self.begun, self.begun + 1);
        let earlier = self.by_tag.insert(tag, task)?;
        self.finished -= usize::from(earlier.is_finished());
        if !earlier.is_answered && earlier.opcode != Opcode::LOGIN_REQUEST {
            self.doubtful.add(tag);
        }
        Some(earlier)
    }

    /// Takes the first response to a task.
    pub fn answer(&mut self, tag: Tag) {
        let Some(task) = self.by_tag.get_mut(&tag) else { return };
        self.finished += usize::from(!task.is_finished());
        task.is_answered = true;
        task.expect_no_response();
        // A write that is answered early may still have data on its way.
        if !task.writes || task.progress.written >= task.expected {
            self.by_tag.remove(&tag);
            self.finished -= 1;
        }
    }

    /// Ends the tasks that will get no response.
    pub fn abort(&mut self, is_aborted: impl Fn(&RequestId) -> bool) {
        for (tag, task) in self.by_tag.iter_mut().filter(|(_, task)| !task.is_finished()) {
            let lun = task.command.map(|command| command.lun);
            if is_aborted(&RequestId {
                tag: *tag,
                cmd_sn: task.cmd_sn,
                is_immediate: task.is_immediate,
                lun,
            }) {
                task.expect_no_response();
                task.is_aborted = true;
            }
        }
        self.count_finished();
    }

    /// A Reject of a request ends its task. One of its data or of a SNACK does not.
    pub fn reject(&mut self, rejected: &Header) {
        let Some(task) = self.by_tag.get_mut(&rejected.itt()) else { return };
        task.expect_no_response();
        if rejected.opcode() == task.opcode && !task.is_finished() {
            task.is_aborted = true;
            self.finished += 1;
        }
    }

    /// Makes room for one more. Returns whether tasks were forgotten for it.
    pub fn make_room(&mut self) -> bool {
        let is_full = self.by_tag.len() >= MAX_TASKS;
        if is_full {
            let mut starts: Vec<_> = self.by_tag.values().map(|task| task.started).collect();
            let median = *starts.select_nth_unstable(MAX_TASKS / 2).1;
            self.by_tag.retain(|_, task| task.started > median);
            self.count_finished();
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

    /// Each LUN's oldest command that is older than `limit`, and than what the target may take for it.
    pub fn overdue(
        &self,
        limit: Duration,
        waits: &Waits,
        is_judged: impl Fn(&Task) -> bool,
        now: SystemTime,
    ) -> Vec<Overdue> {
        let open = || {
            let open =
                self.by_tag.values().filter(|task| !task.is_finished() && !task.needs_no_response);
            open.filter(|task| is_judged(task)).filter_map(|task| Some((task, task.command?)))
        };
        let longest = longest_times(open().map(|(_, command)| command));
        let mut oldest = foldhash::HashMap::<Lun, Overdue>::default();
        for (task, command) in open() {
            let (lun, age) = (command.lun, task.age(now));
            let party = match task.is_held {
                true => Party::Switch,
                false if waits.is_stuck_at_host(&task.waits, limit / 2, now) => Party::Initiator,
                false => Party::Target,
            };
            let allowed = longest.get(&lun).copied().or(command.longest_time_on_disk());
            let limit = allowed.filter(|_| party == Party::Target).unwrap_or(limit).max(limit);
            if task.has_waited(limit, now) && oldest.get(&lun).is_none_or(|known| known.age < age) {
                oldest.insert(lun, Overdue { lun, age, party });
            }
        }
        oldest.into_values().collect()
    }

    pub fn forget_finished(&mut self, now: SystemTime) {
        self.by_tag.retain(|tag, task| {
            let is_kept =
                !task.needs_no_response || task.is_still_owed || task.age(now) < KEEP_FINISHED_FOR;
            if !is_kept && !task.is_answered {
                self.doubtful.add(*tag);
            }
            is_kept
        });
        self.count_finished();
    }

    pub fn forget(&mut self, is_meant: impl Fn(&Task) -> bool) {
        self.by_tag.retain(|_, task| !is_meant(task));
        self.count_finished();
    }

    fn expect_no_response(&mut self, tag: Tag) {
        if let Some(task) = self.by_tag.get_mut(&tag) {
            task.expect_no_response();
        }
    }

    /// What a SNACK asks for again may come after its tag has passed to another task.
    pub fn note_snack(&mut self, snack: &Header) {
        self.expect_no_response(snack.itt());
        if snack.snack_type() != SnackType::DATA_ACK {
            self.doubtful.add_all();
        }
    }

    /// The tasks that a task management request may end need no response, unless it is declined.
    pub fn manage(&mut self, request: &Header) {
        if request.task_function() == TaskFunction::TASK_REASSIGN {
            self.doubtful.add(request.referenced_tag());
        }
        self.managing.truncate(MAX_MANAGING - 1);
        self.managing.push_front((*request, self.begun));
        self.named_by(request, self.begun).for_each(Task::expect_no_response);
    }

    pub fn settle(&mut self, response: &Header) {
        let index = self.managing.iter().position(|(request, _)| request.itt() == response.itt());
        let Some((request, position)) = index.and_then(|index| self.managing.remove(index)) else {
            return;
        };
        let is_ended =
            matches!(response.task_response(), TaskResponse::COMPLETE | TaskResponse::NO_SUCH_TASK);
        for task in self.named_by(&request, position) {
            task.is_aborted |= is_ended;
            task.is_still_owed = !task.is_finished();
        }
        for (request, position) in self.managing.clone() {
            self.named_by(&request, position).for_each(Task::expect_no_response);
        }
        self.count_finished();
    }

    fn named_by(&mut self, request: &Header, position: u64) -> impl Iterator<Item = &mut Task> {
        let is_named = move |(tag, task): &(&Tag, &mut Task)| {
            let has_lun = |command: Command| {
                request.aborts_task(**tag, |field| Lun::decode(field.0) == command.lun)
            };
            task.position < position && task.command.is_some_and(has_lun)
        };
        self.by_tag.iter_mut().filter(is_named).map(|(_, task)| task)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scsi::Device;

    /// The ages in minutes at which a LUN with these commands under way is overdue.
    fn overdue_at(device: Device, codes: &[u8], is_held: bool) -> Vec<u64> {
        let (mut tasks, start) = (Tasks::default(), SystemTime::UNIX_EPOCH);
        for code in codes {
            let header = Header::new(Opcode::SCSI_COMMAND).with_itt(Tag((*code).into()));
            let pdu = header.with_cdb(&[*code]).into();
            let mut task = Task::opened_by(&pdu, &Devices::default(), start).unwrap();
            task.command.as_mut().unwrap().device = Some(device);
            tasks.add(header.itt(), Task { is_held, ..task });
        }
        let is_overdue = |minutes: &u64| {
            let now = start + Duration::from_secs(minutes * 60 + 30);
            !tasks.overdue(Duration::from_secs(10), &Waits::default(), |_| true, now).is_empty()
        };
        [0, 1, 60].into_iter().filter(is_overdue).collect()
    }

    #[test]
    fn a_long_command_is_overdue_only_after_its_own_time() {
        let [test_unit_ready, write_6, unmap] = [0x00, 0x0a, 0x42];
        assert_eq!(overdue_at(Device::Tape, &[write_6, test_unit_ready], false), [60]);
        assert_eq!(overdue_at(Device::Tape, &[write_6], true), [0, 1, 60]);
        assert_eq!(overdue_at(Device::Disk, &[unmap], false), [1, 60]);
        assert_eq!(overdue_at(Device::Disk, &[unmap, write_6], false), [0, 1, 60]);
    }
}
