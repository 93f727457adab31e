//! A model initiator: its session, and what it sends. `responses` handles what comes back.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use super::context::{Checked, Context};
use super::ledger::{Blocks, Fate, LUNS, WriteId};
use super::network::{Network, SessionKeys, choose_keys};
use super::requests::{Purpose, Request};
use crate::login::{Identity, Key, Parameters};
use crate::pdu::{Header, IscsiName, Isid, Opcode, Pdu, Sn, Tag, TaskFunction, flag};

const MOST_TASKS: usize = 12;

/// A request that awaits its response.
pub struct Task {
    pub request: Request,
    /// As it was sent, to send it again.
    pub first_pdu: Pdu,
    pub cid: u16,
    /// Read data by offset, and the DataSNs that have been asked for again.
    pub data: BTreeMap<u32, Vec<u8>>,
    pub damaged: BTreeSet<u32>,
    /// A status that came while data was missing.
    pub status: Option<Pdu>,
}

/// The initiator's side of one connection.
pub struct Connection {
    pub path: usize,
    pub agreed: Parameters,
    pub exp_stat_sn: Sn,
    /// StatSNs above ExpStatSN that have been dealt with.
    pub seen: BTreeSet<u32>,
    pub is_asked_to_log_out: bool,
}

/// One session at a time, with one to four connections. If any breaks, it drops them all and logs in
/// again. It never has two commands under way for the same block.
pub struct Initiator {
    name: IscsiName,
    keys: String,
    connection_count: u16,
    /// The blocks that it alone uses.
    blocks: Range<u32>,
    pub session: Option<SessionKeys>,
    pub connections: BTreeMap<u16, Connection>,
    pub tasks: BTreeMap<u32, Task>,
    /// Further requests of a task, which wait for the window.
    pub follow_ups: VecDeque<(u16, Tag, Request)>,
    pub cmd_sn: Sn,
    pub max_cmd_sn: Sn,
    /// Cleared when PDUs of an ended task may still come, so that its tag cannot be used again.
    pub reuses_tags: bool,
    last_tag: u32,
    /// Writes of a lost session, which may land until the next login is complete.
    unsettled: Vec<WriteId>,
}

impl Initiator {
    pub fn new(number: u32, blocks: Range<u32>, cx: &mut Context) -> Self {
        let (keys, connection_count) = (choose_keys(cx), cx.choices.pick(&[1, 1, 2, 2, 3, 4]));
        cx.transcript.settings +=
            &format!("\nhost{number}: {connection_count} connections, {keys}");
        Self {
            name: IscsiName::new(&format!("host{number}")).expect("a valid name"),
            keys,
            connection_count,
            blocks,
            session: None,
            connections: BTreeMap::new(),
            tasks: BTreeMap::new(),
            follow_ups: VecDeque::new(),
            cmd_sn: Sn(0),
            max_cmd_sn: Sn(0),
            reuses_tags: false,
            last_tag: 0,
            unsettled: Vec::new(),
        }
    }

    /// Logs in one more connection, if it lacks any. Returns whether it tried.
    pub fn connect(&mut self, network: &mut Network, cx: &mut Context) -> Checked<bool> {
        let Some(cid) = (0..self.connection_count).find(|cid| !self.connections.contains_key(cid))
        else {
            return Ok(false);
        };
        let tsih = self.session.as_ref().map_or(0, |session| session.tsih);
        if tsih == 0 {
            self.cmd_sn = Sn(cx.choices.pick(&[1, u32::MAX - 8]));
            self.reuses_tags = self.connection_count == 1 && !cx.choices.one_in(4);
        }
        let target = Some(self.name.clone());
        let identity =
            Identity { initiator: self.name.clone(), target, isid: Isid::default(), tsih, cid };
        let Some(login) =
            network.log_in(&identity, &self.keys, self.cmd_sn, &mut self.session, cx)?
        else {
            self.drop_session(network, cx);
            return Ok(true);
        };
        if tsih == 0 {
            self.max_cmd_sn = login.response.max_cmd_sn();
            self.unsettled.drain(..).for_each(|id| cx.ledger.lock().end(id, Fate::Aborted));
        }
        let connection = Connection {
            path: login.path,
            agreed: login.agreed,
            exp_stat_sn: login.response.stat_sn().plus(1),
            seen: BTreeSet::new(),
            is_asked_to_log_out: false,
        };
        self.connections.insert(cid, connection);
        Ok(true)
    }

    pub fn drop_session(&mut self, network: &mut Network, cx: &mut Context) {
        cx.transcript.note(format!("{} drops its session", self.name));
        for connection in std::mem::take(&mut self.connections).into_values() {
            network.paths[connection.path].wires[0].is_closed = true;
        }
        for task in std::mem::take(&mut self.tasks).into_values() {
            if let Purpose::Write(_, id) = task.request.purpose {
                self.unsettled.push(id);
            }
        }
        self.session = None;
        self.follow_ups.clear();
    }

    fn is_window_open(&self) -> bool {
        !self.max_cmd_sn.precedes(self.cmd_sn)
    }

    /// Sends what was waiting for the window, and logs out where that was asked for and all is done.
    pub fn carry_on(&mut self, network: &mut Network, cx: &mut Context) -> Checked<bool> {
        let is_due = |(cid, connection): &(&u16, &Connection)| {
            connection.is_asked_to_log_out
                && self.tasks.values().all(|task| {
                    task.cid != **cid && !matches!(task.request.purpose, Purpose::Abort(_))
                })
        };
        if let Some((&cid, _)) = self.connections.iter().find(is_due) {
            let (mut logout, tag) = (Request::close_connection(cid), self.new_tag());
            logout.header = logout.header.with_immediate(true);
            self.submit(cid, tag, logout, network, cx)?;
        } else if self.is_window_open()
            && let Some((cid, tag, request)) = self.follow_ups.pop_front()
        {
            self.submit(cid, tag, request, network, cx)?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Begins a task, if the one that it chooses is possible now.
    pub fn begin_task(&mut self, network: &mut Network, cx: &mut Context) -> Checked {
        let usable =
            self.connections.iter().filter(|(_, connection)| !connection.is_asked_to_log_out);
        let usable: Vec<_> = usable.map(|(cid, _)| *cid).collect();
        if usable.is_empty() || self.tasks.len() >= MOST_TASKS {
            return Ok(());
        }
        let (mut cid, lun) = (cx.choices.pick(&usable), cx.choices.pick(&[0, 1, LUNS - 1]));
        let start = cx.choices.within(self.blocks.start..=self.blocks.end - 1);
        let blocks = Blocks {
            lun,
            range: start..self.blocks.end.min(start + cx.choices.pick(&[1, 1, 2, 4, 9])),
        };
        let is_busy = self.tasks.values().any(|task| {
            matches!(&task.request.purpose, Purpose::Read(used) | Purpose::Write(used, _) if used.overlaps(&blocks))
        });
        let (kind, is_immediate) = (cx.choices.below(20), !cx.choices.one_in(4));
        let is_immediate = is_immediate && kind >= 16;
        if !self.is_window_open() && !is_immediate {
            return Ok(());
        }
        let is_listing =
            self.tasks.values().any(|task| matches!(task.request.purpose, Purpose::SendTargets));
        let mut request = match kind {
            0..=12 if is_busy => return Ok(()),
            0..=4 => Request::read(blocks),
            5..=11 => Request::write(blocks, cx),
            12 => Request::unmap(blocks, cx),
            15 if !is_listing => Request::send_targets(Tag::RESERVED),
            13..=15 => Request::query(lun, cx),
            16 => Request::ping(cx.choices.pick(&[0, 10])),
            _ => match self.choose_abort(lun, &mut cid, cx) {
                Some(request) => request,
                None => return Ok(()),
            },
        };
        request.header = request.header.with_immediate(is_immediate);
        let tag = self.new_tag();
        self.submit(cid, tag, request, network, cx)
    }

    /// ABORT TASK goes on its task's connection (RFC 7143, 11.5.1), so this may change `cid`.
    fn choose_abort(&self, lun: u16, cid: &mut u16, cx: &mut Context) -> Option<Request> {
        use TaskFunction as F;
        let aborts =
            self.tasks.values().filter(|task| matches!(task.request.purpose, Purpose::Abort(_)));
        let commands =
            self.tasks.values().filter(|task| task.request.header.opcode() == Opcode::SCSI_COMMAND);
        let commands: Vec<_> = commands.collect();
        if !cx.has_aborts
            || commands.is_empty()
            || aborts.count() > usize::from(cx.choices.one_in(4))
        {
            return None;
        }
        let id = |task: &Task| (task.request.header.itt(), task.request.header.cmd_sn().0);
        let functions = [
            F::ABORT_TASK,
            F::ABORT_TASK,
            F::ABORT_TASK_SET,
            F::ABORT_TASK_SET,
            F::CLEAR_TASK_SET,
            F::LOGICAL_UNIT_RESET,
            F::TARGET_WARM_RESET,
        ];
        let function = cx.choices.pick(&functions);
        if function == F::ABORT_TASK {
            let task = cx.choices.pick(&commands);
            *cid = task.cid;
            return Some(Request::abort(function, lun, Some(&task.request.header), vec![id(task)]));
        }
        cx.may_have_skipped_writes |=
            function == F::TARGET_WARM_RESET && self.connections.len() > 1;
        // A target reset may skip any request that has not arrived (RFC 7143, 4.2.3.3).
        let is_meant = |task: &&Task| match (function, &task.request.header) {
            (F::TARGET_WARM_RESET, header) => !header.is_immediate(),
            (_, header) => {
                header.opcode() == Opcode::SCSI_COMMAND && header.lun().0 >> 48 == u64::from(lun)
            }
        };
        Some(Request::abort(
            function,
            lun,
            None,
            self.tasks.values().filter(is_meant).map(id).collect(),
        ))
    }

    /// Whether task management that is under way may end the task with this tag.
    pub fn is_being_aborted(&self, tag: Tag) -> bool {
        self.tasks.values().any(|task| matches!(&task.request.purpose, Purpose::Abort(ends) if ends.iter().any(|(ended, _)| *ended == tag)))
    }

    fn new_tag(&mut self) -> Tag {
        let first = if self.reuses_tags { 1 } else { self.last_tag + 1 };
        let tag = (first..)
            .find(|tag| !self.tasks.contains_key(tag) && !self.is_being_aborted(Tag(*tag)))
            .unwrap_or(0);
        self.last_tag = self.last_tag.max(tag);
        Tag(tag)
    }

    fn submit(
        &mut self,
        cid: u16,
        tag: Tag,
        mut request: Request,
        network: &mut Network,
        cx: &mut Context,
    ) -> Checked {
        let cmd_sn = if request.header.is_immediate() { self.cmd_sn } else { self.cmd_sn.take() };
        request.header = request.header.with_itt(tag).with_cmd_sn(cmd_sn);
        let (agreed, mut unsolicited) = (self.connections[&cid].agreed, Vec::new());
        let mut first_pdu = Pdu::new(request.header, request.data.clone());
        if request.header.opcode() == Opcode::SCSI_COMMAND && !request.data.is_empty() {
            let burst = request.header.expected_length().min(agreed[Key::FirstBurstLength]);
            let immediate = burst.min(agreed.target_segment) * agreed[Key::ImmediateData];
            if agreed[Key::InitialR2T] == 0 {
                let as_if_asked = request
                    .header
                    .with_ttt(Tag::RESERVED)
                    .with_buffer_offset(immediate)
                    .with_desired_length(burst - immediate);
                unsolicited =
                    Pdu::data_out(&as_if_asked, &request.data, agreed.target_segment as usize)
                        .unwrap_or_default();
            }
            let header = request.header.with_flag(flag::FINAL, unsolicited.is_empty());
            first_pdu = Pdu::new(header, request.data.slice(..immediate as usize));
        }
        let task = Task {
            request,
            first_pdu: first_pdu.clone(),
            cid,
            data: BTreeMap::new(),
            damaged: BTreeSet::new(),
            status: None,
        };
        self.tasks.insert(tag.0, task);
        [first_pdu]
            .into_iter()
            .chain(unsolicited)
            .try_for_each(|pdu| self.send(cid, pdu, network, cx))
    }

    pub fn send(&self, cid: u16, pdu: Pdu, network: &mut Network, cx: &mut Context) -> Checked {
        let connection = &self.connections[&cid];
        let pdu = pdu.edit(|header: Header| header.with_exp_stat_sn(connection.exp_stat_sn));
        network.paths[connection.path].send(pdu, cx)
    }
}
