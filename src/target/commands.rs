//! A session's SCSI commands, from delivery to reply.
//!
//! Commands run concurrently, but one waits for every earlier one whose blocks it overlaps, even if
//! that is still waiting for its data. Other sessions never wait for this one's data.

use std::collections::VecDeque;

use super::connection::ConnectionId;
use super::reply::Reply;
use super::sequencing::{Early, Window};
use super::session::Session;
use super::write_data::WriteData;
use crate::disk::{Access, Attribute, Completion, MAX_TRANSFER, Started, Task, Ticket};
use crate::login::{Key, Parameters};
use crate::pdu::{Header, Pdu, RejectReason, Tag, flag};
use crate::scsi::{Cdb, Lun, Sense};

/// The memory for solicited data and read data. Commands get it in order, so none can starve.
const BUDGET: usize = MAX_TRANSFER;
/// How many tags of ended tasks are remembered. Data for such a task may still be in flight, and is
/// not an error.
const ENDED_TAGS_KEPT: usize = 1024;

/// A command that has been received, but perhaps not yet in its turn.
pub struct Arrival {
    pub connection: ConnectionId,
    pub header: Header,
    pub lun: Lun,
    pub data: WriteData,
    cdb: Cdb,
}

impl Arrival {
    pub fn new(connection: ConnectionId, pdu: &Pdu, agreed: &Parameters) -> Self {
        let header = *pdu.header();
        let cdb = Cdb::new(&header.cdb(), pdu.extended_cdb());
        Self {
            connection,
            header,
            lun: Lun::decode(header.lun().0),
            data: WriteData::new(pdu, agreed),
            cdb,
        }
    }

    fn buffer_len(&self) -> u32 {
        if self.header.has(flag::WRITE) { self.header.expected_length() } else { 0 }
    }

    fn attribute(&self) -> Attribute {
        match self.header.flags() & 7 {
            0 | 1 => Attribute::Simple,
            2 => Attribute::Ordered,
            3 => Attribute::HeadOfQueue,
            _ => Attribute::Invalid,
        }
    }
}

/// What a command holds until its status has been sent.
pub struct Slot {
    immediate: bool,
    budget: usize,
}

/// When an aborted command ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Abort {
    /// After the data that has been asked for has come (4.2.3.3).
    AfterData,
    Now,
}

/// A command that has been delivered to the SCSI layer and has not been answered yet.
pub struct Command {
    id: u64,
    pub arrival: Arrival,
    /// None while the disk has it, or if it was aborted before it was admitted.
    task: Option<Task>,
    /// Set while the disk has it.
    running: Option<Ticket>,
    access: Access,
    /// The bytes that the CDB asks for, and those of them that the initiator has.
    data_out: usize,
    wanted: u32,
    /// The memory that it needs, and whether it has been given it.
    budget: usize,
    has_budget: bool,
    pub aborted: Option<Abort>,
}

impl Command {
    /// For an aborted command, which this keeps from starting if it has not yet. The abort is
    /// complete only when this is false.
    pub fn may_still_write(&self) -> bool {
        self.running.as_ref().is_some_and(|ticket| !ticket.cancel())
            && !matches!(self.access, Access::Nothing | Access::Read(_) | Access::Flush)
    }

    fn must_follow(&self, earlier: &Self) -> bool {
        let same_unit = self.arrival.lun == earlier.arrival.lun;
        let either_spans_units =
            self.access == Access::AnyUnit || earlier.access == Access::AnyUnit;
        let may_overtake = self.arrival.attribute() == Attribute::HeadOfQueue;
        let matters = if earlier.aborted.is_some() {
            earlier.running.as_ref().is_some_and(|ticket| !ticket.cancel())
        } else {
            !may_overtake
        };
        matters && (either_spans_units || (same_unit && self.access.follows(&earlier.access)))
    }

    fn slot(&self) -> Slot {
        Slot {
            immediate: self.arrival.header.is_immediate(),
            budget: if self.has_budget { self.budget } else { 0 },
        }
    }
}

/// A session's unanswered commands, and the memory that they use.
#[derive(Default)]
pub struct Commands {
    /// In the order of delivery.
    pub list: VecDeque<Command>,
    budget_used: usize,
    ended_tags: VecDeque<Tag>,
}

impl Commands {
    pub fn release(&mut self, slot: Slot, window: &mut Window) {
        self.budget_used -= slot.budget;
        window.vacate(slot.immediate);
    }

    pub fn note_ended(&mut self, itt: Tag) {
        if self.ended_tags.len() == ENDED_TAGS_KEPT {
            self.ended_tags.pop_front();
        }
        self.ended_tags.push_back(itt);
    }
}

impl Session {
    pub(super) fn release(&mut self, slot: Slot) {
        self.commands.release(slot, &mut self.window);
    }

    /// The command that has this tag and may still receive data.
    pub(super) fn arrival(&mut self, itt: Tag) -> Option<&mut Arrival> {
        let delivered = self
            .commands
            .list
            .iter_mut()
            .rev()
            .filter(|command| command.aborted != Some(Abort::Now));
        let early = self.early.values_mut().filter_map(|early| match early {
            Early::Command(arrival) => Some(&mut **arrival),
            _ => None,
        });
        delivered
            .map(|command| &mut command.arrival)
            .chain(early)
            .find(|arrival| arrival.header.itt() == itt)
    }

    pub(super) fn is_in_progress(&mut self, itt: Tag) -> bool {
        self.arrival(itt).is_some()
    }

    pub(super) fn data_out(&mut self, id: ConnectionId, pdu: &Pdu, intact: bool) {
        let (header, recovers) = (pdu.header(), self.recovers());
        let arrival = self.arrival(header.itt()).filter(|arrival| arrival.connection == id);
        let outcome = arrival
            .map(|arrival| arrival.data.receive(pdu, intact, arrival.buffer_len(), recovers));
        let was_ended = || {
            self.commands
                .ended_tags
                .contains(&header.itt())
                .then_some(())
                .ok_or(RejectReason::INVALID_FIELD)
        };
        let outcome = outcome.unwrap_or_else(was_ended);
        // A wrong digest has been rejected already.
        if let (Err(reason), true) = (outcome, intact) {
            self.reject(id, reason, header);
        }
    }

    /// Delivers a command to the SCSI layer, unless task management has already ended it.
    pub(super) fn admit(&mut self, mut arrival: Arrival) {
        self.window.occupy(arrival.header.is_immediate());
        let aborted = self
            .management
            .iter()
            .any(|request| request.awaits(&arrival))
            .then_some(Abort::AfterData);
        let buffer_len = arrival.buffer_len();
        let task = aborted.is_none().then(|| {
            Task::admit(
                &self.nexus,
                arrival.lun,
                arrival.cdb,
                arrival.attribute(),
                buffer_len as usize,
            )
        });
        let (access, data_out, data_in) = task
            .as_ref()
            .map_or((Access::Nothing, 0, 0), |t| (t.access.clone(), t.data_out, t.data_in));
        // Fail a command whose R and W bits contradict its CDB. GOOD would claim a transfer that
        // never happened.
        let header = &arrival.header;
        let wrong_way = match (header.has(flag::READ), header.has(flag::WRITE)) {
            (true, true) => true,
            (_, writes) => data_out > 0 && !writes,
        };
        if wrong_way && header.expected_length() > 0 {
            arrival.data.fail(Sense::INVALID_FIELD_IN_COMMAND);
        }
        let wanted = buffer_len.min(data_out.try_into().unwrap_or(u32::MAX));
        let budget = data_in + if arrival.data.is_settled(wanted) { 0 } else { wanted as usize };
        let id = self.new_id();
        self.commands.list.push_back(Command {
            id,
            arrival,
            task,
            running: None,
            access,
            data_out,
            wanted,
            budget,
            has_budget: false,
            aborted,
        });
    }

    /// Moves every command on as far as it can go.
    pub(super) fn run_commands(&mut self) {
        let (mut index, mut out_of_budget) = (0, false);
        while let Some(command) = self.commands.list.get_mut(index) {
            if !command.has_budget && command.aborted.is_none() {
                out_of_budget |= self.commands.budget_used + command.budget > BUDGET;
                command.has_budget = command.budget == 0 || !out_of_budget;
                self.commands.budget_used += if command.has_budget { command.budget } else { 0 };
            }
            match command.aborted {
                aborted if command.running.is_some() => {
                    if let Some(ticket) = aborted.and(command.running.as_ref()) {
                        ticket.cancel();
                    }
                    index += 1;
                }
                Some(Abort::AfterData) if command.arrival.data.is_receiving() => index += 1,
                Some(_) => self.finish(index, None),
                None if !command.has_budget => index += 1,
                None => match self.step(index) {
                    Some(completion) => self.finish(index, Some(completion)),
                    None => index += 1,
                },
            }
        }
    }

    /// Asks for a command's data, or starts it.
    fn step(&mut self, index: usize) -> Option<Completion> {
        let Self {
            commands: Commands { list, .. }, connections, agreed, last_ttt, mailbox, ..
        } = self;
        let Command { arrival, wanted, task, .. } = list.get_mut(index)?;
        let connection =
            connections.iter_mut().find(|connection| connection.id == arrival.connection)?;
        while let Some(r2t) = arrival.data.solicit(&arrival.header, *wanted, agreed, last_ttt) {
            connection.solicit(r2t);
        }
        if !arrival.data.is_settled(*wanted) {
            return None;
        }
        if let Some(sense) = arrival.data.failure {
            return Some(task.take()?.fail(sense));
        }
        // Start no read while enough is queued to send, so that data is still in the processor's
        // cache when it leaves.
        if task.as_ref()?.data_in > 0 && connection.has_enough_to_send() {
            return None;
        }
        if list.range(..index).any(|earlier| list[index].must_follow(earlier)) {
            return None;
        }
        let command = list.get_mut(index)?;
        let data = command.arrival.data.take(command.wanted);
        match command.task.take()?.start(data, || mailbox.expect(command.id)) {
            Started::Done(completion) => return Some(completion),
            Started::Later(ticket) => command.running = Some(ticket),
        }
        None
    }

    pub(super) fn completed(&mut self, id: u64, completion: Completion) {
        if let Some(index) = self.commands.list.iter().position(|command| command.id == id) {
            let wanted = self.commands.list[index].aborted.is_none();
            self.finish(index, wanted.then_some(completion));
        }
    }

    /// Removes a command, and queues its reply if it has one.
    fn finish(&mut self, index: usize, completion: Option<Completion>) {
        let Some(command) = self.commands.list.remove(index) else { return };
        let Arrival { connection, header, lun, .. } = command.arrival;
        if let Some(unreported) = command.task.as_ref().and_then(Task::attention) {
            self.nexus.tell(lun, unreported);
        }
        if header.has(flag::WRITE)
            && !completion.as_ref().is_some_and(|completion| completion.status.is_good())
        {
            self.commands.note_ended(header.itt());
        }
        let (burst, recovers) = (self.agreed[Key::MaxBurstLength] as usize, self.recovers());
        match completion
            .zip(self.connections.iter_mut().find(|open| open.id == connection && open.is_open()))
        {
            Some((completion, connection)) => {
                let mut reply =
                    Reply::new(&header, command.data_out, completion, connection.segment, burst);
                reply.ack_tag =
                    (recovers && reply.has_several_bursts()).then(|| self.last_ttt.advance());
                connection.reply(reply, command.slot());
            }
            None => self.release(command.slot()),
        }
    }

    /// Ends the tasks of a connection that is closing (7.6). Their CmdSNs stay open for a retry.
    pub(super) fn end_tasks_of(&mut self, id: ConnectionId) {
        self.early.retain(|_, early| match early {
            Early::Command(arrival) => arrival.connection != id,
            Early::Other(connection, _) => *connection != id,
            Early::Plugged => true,
        });
        let others_remain =
            self.connections.iter().any(|other| other.id != id && other.takes_requests());
        for command in
            self.commands.list.iter_mut().filter(|command| command.arrival.connection == id)
        {
            if command.aborted.replace(Abort::Now).is_none() && others_remain {
                self.nexus.tell(command.arrival.lun, Sense::CLEARED_BY_PROTOCOL_EVENT);
            }
        }
    }
}
