//! Task management and logout (RFC 7143, 4.2.3, 11.5, 11.14). Each is answered only when no task
//! that it ended can write any more.

use std::time::{Duration, Instant};

use super::commands::{Abort, Arrival};
use super::connection::{Connection, ConnectionId, Outgoing};
use super::mailbox::Notice;
use super::sequencing::Early;
use super::session::Session;
use crate::disk::Reset;
use crate::pdu::{
    Header, LogoutReason, LogoutResponse, Opcode, RejectReason, Sn, TaskFunction, TaskResponse,
};
use crate::scsi::Lun;

/// How long to wait for data, commands and acknowledgments that the initiator owes. Linux stops
/// answering R2Ts once it has asked for a reset.
const INITIATOR_TIMEOUT: Duration = Duration::from_millis(2500);
const MAX_PENDING: usize = 32;

/// A task management or logout request that waits for its tasks to end.
pub struct Management {
    id: u64,
    pub connection: ConnectionId,
    request: Header,
    /// None for all units.
    lun: Option<Lun>,
    /// Whether it ends every earlier command on those units, including those still on their way.
    is_collective: bool,
    pub deadline: Instant,
    units_resetting: usize,
    /// What the other connections must acknowledge before the response, once that is known.
    fence: Option<Vec<(ConnectionId, Sn)>>,
}

impl Management {
    fn covers(&self, lun: Lun) -> bool {
        self.lun.is_none_or(|only| only == lun)
    }

    /// Whether a command that is only now delivered is one of those that this request ends.
    pub fn awaits(&self, arrival: &Arrival) -> bool {
        self.is_collective
            && self.covers(arrival.lun)
            && arrival.header.cmd_sn().precedes(self.request.cmd_sn())
    }
}

impl Session {
    fn wait(
        &mut self,
        connection: ConnectionId,
        request: &Header,
        lun: Option<Lun>,
        now: Instant,
    ) -> &mut Management {
        let id = self.new_id();
        let deadline = now + INITIATOR_TIMEOUT;
        let index = self.management.len();
        self.management.push(Management {
            id,
            connection,
            request: *request,
            lun,
            is_collective: false,
            deadline,
            units_resetting: 0,
            fence: None,
        });
        &mut self.management[index]
    }

    fn answer(&mut self, id: ConnectionId, request: &Header, response: TaskResponse) {
        self.respond(
            id,
            Header::new(Opcode::TASK_RESPONSE)
                .with_itt(request.itt())
                .with_task_response(response)
                .into(),
        );
    }

    pub(super) fn task_request(
        &mut self,
        id: ConnectionId,
        request: &Header,
        now: Instant,
    ) -> Result<(), RejectReason> {
        use TaskFunction as F;
        let lun = Lun::decode(request.lun().0);
        let response = match request.task_function() {
            _ if self.management.len() >= MAX_PENDING => Some(TaskResponse::REJECTED),
            F::ABORT_TASK => self.abort_task(id, request, now),
            F::ABORT_TASK_SET | F::CLEAR_ACA | F::CLEAR_TASK_SET | F::LOGICAL_UNIT_RESET
                if !self.nexus.has_unit(lun) =>
            {
                Some(TaskResponse::NO_SUCH_LUN)
            }
            // There is never an ACA condition to clear.
            F::CLEAR_ACA => Some(TaskResponse::COMPLETE),
            F::ABORT_TASK_SET => self.abort_many(id, request, Some(lun), None, now),
            F::CLEAR_TASK_SET => {
                self.abort_many(id, request, Some(lun), Some(Reset::ClearTaskSet(lun)), now)
            }
            F::LOGICAL_UNIT_RESET => {
                self.abort_many(id, request, Some(lun), Some(Reset::Unit(lun)), now)
            }
            F::TARGET_WARM_RESET => self.abort_many(id, request, None, Some(Reset::Warm), now),
            F::TARGET_COLD_RESET => self.abort_many(id, request, None, Some(Reset::Cold), now),
            F::TASK_REASSIGN => Some(TaskResponse::REASSIGNMENT_UNSUPPORTED),
            _ => Some(TaskResponse::UNSUPPORTED),
        };
        match response {
            Some(response) => self.answer(id, request, response),
            None => self.run_management(now),
        }
        Ok(())
    }

    /// The response, or None if it has to wait (11.6.1).
    fn abort_task(
        &mut self,
        id: ConnectionId,
        request: &Header,
        now: Instant,
    ) -> Option<TaskResponse> {
        let (tag, ref_cmd_sn) = (request.referenced_tag(), request.ref_cmd_sn());
        if tag == request.itt()
            || self.management.iter().any(|pending| pending.request.itt() == tag)
        {
            return Some(TaskResponse::REJECTED);
        }
        if let Some(command) =
            self.commands.list.iter_mut().rev().find(|command| command.arrival.header.itt() == tag)
        {
            command.aborted = Some(Abort::Now);
            let lun = command.arrival.lun;
            self.wait(id, request, Some(lun), now);
            return None;
        }
        let has_tag = |early: &&mut Early| match early {
            Early::Command(arrival) => arrival.header.itt() == tag,
            Early::Other(_, pdu) => pdu.header().itt() == tag,
            Early::Plugged => false,
        };
        if let Some(early) = self.early.values_mut().find(has_tag) {
            *early = Early::Plugged;
        } else if self.window.contains(ref_cmd_sn) && ref_cmd_sn.precedes(request.cmd_sn()) {
            self.plug(ref_cmd_sn);
            self.deliver_early(now);
        } else if !self.connection(id).is_some_and(|connection| connection.negotiation.abort(tag))
            && !self.settings.esxi_aborts
        {
            return Some(TaskResponse::NO_SUCH_TASK);
        }
        self.commands.note_ended(tag);
        Some(TaskResponse::COMPLETE)
    }

    fn abort_many(
        &mut self,
        id: ConnectionId,
        request: &Header,
        lun: Option<Lun>,
        reset: Option<Reset>,
        now: Instant,
    ) -> Option<TaskResponse> {
        let covers = |other: Lun| lun.is_none_or(|only| only == other);
        // A later command may have overtaken the request on another connection (11.5.1).
        let is_earlier = |arrival: &Arrival| {
            arrival.connection == id
                || arrival.header.is_immediate()
                || arrival.header.cmd_sn().precedes(request.cmd_sn())
        };
        for command in self
            .commands
            .list
            .iter_mut()
            .filter(|command| covers(command.arrival.lun) && is_earlier(&command.arrival))
        {
            command.aborted.get_or_insert(Abort::AfterData);
        }
        let is_read_data = |item: &Outgoing| matches!(item, Outgoing::Reply(reply, ..) if reply.data_len() > 0 && covers(Lun::decode(reply.lun.0)));
        let slots = self
            .connection(id)
            .map(|connection| connection.discard_output(is_read_data))
            .unwrap_or_default();
        slots.into_iter().for_each(|slot| self.release(slot));

        let (nexus, mailbox) = (self.nexus.clone(), self.mailbox.clone());
        let pending = self.wait(id, request, lun, now);
        let number = pending.id;
        pending.is_collective = true;
        pending.units_resetting = reset
            .map_or(0, |reset| nexus.reset(reset, move || mailbox.post(Notice::UnitReset(number))));
        // A target reset would only abort the missing commands, so it need not wait for them.
        if lun.is_none() {
            self.plug_before(request.cmd_sn(), now);
        }
        None
    }

    /// The CmdSNs in the window that precede `cmd_sn`.
    fn missing_before(&self, cmd_sn: Sn) -> impl Iterator<Item = Sn> {
        let upcoming = std::iter::successors(Some(self.window.exp_cmd_sn), |sn| Some(sn.plus(1)));
        upcoming.take_while(move |sn| sn.precedes(cmd_sn) && self.window.contains(*sn))
    }

    fn plug_before(&mut self, cmd_sn: Sn, now: Instant) {
        self.missing_before(cmd_sn)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|missing| self.plug(missing));
        self.deliver_early(now);
    }

    pub(super) fn unit_was_reset(&mut self, id: u64) {
        if let Some(pending) = self.management.iter_mut().find(|pending| pending.id == id) {
            pending.units_resetting -= 1;
        }
    }

    pub(super) fn logout(
        &mut self,
        id: ConnectionId,
        request: &Header,
        now: Instant,
    ) -> Result<(), RejectReason> {
        let named = self
            .connections
            .iter()
            .find(|open| open.cid == request.cid() && open.is_open())
            .map(|open| open.id);
        let closing: Result<Vec<_>, _> = match (request.logout_reason(), named) {
            _ if self.management.len() > MAX_PENDING => return Err(RejectReason::OUT_OF_RESOURCES),
            (LogoutReason::CLOSE_SESSION, _) => {
                Ok(self.connections.iter().map(|connection| connection.id).collect())
            }
            (LogoutReason::CLOSE_CONNECTION, named) => {
                named.map(|named| vec![named]).ok_or(LogoutResponse::NO_SUCH_CONNECTION)
            }
            (LogoutReason::RECOVERY, _) => Err(LogoutResponse::RECOVERY_UNSUPPORTED),
            _ => return Err(RejectReason::INVALID_FIELD),
        };
        let Ok(closing) = closing.inspect_err(|refusal| self.answer_logout(id, request, *refusal))
        else {
            return Ok(());
        };
        self.connections
            .iter_mut()
            .filter(|open| closing.contains(&open.id))
            .for_each(|open| open.logging_out = true);
        for other in closing {
            if other == id {
                self.end_tasks_of(id)
            } else {
                self.close(other, "the initiator logged it out")
            }
        }
        self.wait(id, request, None, now);
        self.run_management(now);
        Ok(())
    }

    fn answer_logout(&mut self, id: ConnectionId, request: &Header, response: LogoutResponse) {
        self.respond(
            id,
            Header::new(Opcode::LOGOUT_RESPONSE)
                .with_itt(request.itt())
                .with_logout_response(response)
                .into(),
        );
    }

    /// Answers the requests that have nothing left to wait for.
    pub(super) fn run_management(&mut self, now: Instant) {
        let ids: Vec<_> = self.management.iter().map(|pending| pending.id).collect();
        for id in ids {
            let overdue = self.management.iter().find(|pending| {
                pending.id == id && pending.is_collective && now >= pending.deadline
            });
            // On another connection a missing command may just be late, and be for another unit.
            if let Some(cmd_sn) = overdue
                .map(|pending| pending.request.cmd_sn())
                .filter(|_| self.connections.len() == 1)
            {
                self.plug_before(cmd_sn, now);
            }
            if let Some(index) = self.management.iter().position(|pending| pending.id == id)
                && self.is_done(index, now)
            {
                let done = self.management.remove(index);
                self.conclude(&done);
            }
        }
    }

    fn is_done(&mut self, index: usize, now: Instant) -> bool {
        let pending = &self.management[index];
        let patient = pending.is_collective && now < pending.deadline;
        let mut ended = self
            .commands
            .list
            .iter()
            .filter(|command| command.aborted.is_some() && pending.covers(command.arrival.lun));
        let waits_for_task = ended.any(|command| {
            command.may_still_write()
                || (patient
                    && command.aborted == Some(Abort::AfterData)
                    && command.arrival.data.is_receiving())
        });
        if waits_for_task
            || pending.units_resetting > 0
            || (pending.is_collective
                && self.missing_before(pending.request.cmd_sn()).next().is_some())
        {
            return false;
        }
        !patient || self.is_fenced(index)
    }

    /// Whether the responses that went on other connections have arrived, so that none can follow
    /// this one (4.2.2.3.3). A ping gets them acknowledged.
    fn is_fenced(&mut self, index: usize) -> bool {
        let Self { management, connections, last_ttt, .. } = self;
        let pending = &mut management[index];
        let mut others = connections
            .iter_mut()
            .filter(|other| other.id != pending.connection && other.is_open());
        match &pending.fence {
            Some(fence) => others.all(|other| {
                !fence.iter().any(|(id, sn)| *id == other.id && other.exp_stat_sn.precedes(*sn))
            }),
            None => {
                let unacknowledged =
                    others.filter(|other| other.exp_stat_sn != other.stat_sn_after_output());
                let ask = |other: &mut Connection| {
                    other.ping(last_ttt.advance());
                    (other.id, other.stat_sn_after_output())
                };
                pending.fence.insert(unacknowledged.map(ask).collect()).is_empty()
            }
        }
    }

    fn conclude(&mut self, done: &Management) {
        let Management { connection: id, request, .. } = done;
        for command in self
            .commands
            .list
            .iter_mut()
            .filter(|command| done.is_collective && done.covers(command.arrival.lun))
        {
            command.aborted = command.aborted.and(Some(Abort::Now));
        }
        // Their slots come free first, so that the response shows the open window.
        self.run_commands();
        let closing = if request.opcode() == Opcode::LOGOUT_REQUEST {
            self.answer_logout(*id, request, LogoutResponse::CLOSED);
            self.connection(*id)
                .is_some_and(|connection| connection.logging_out)
                .then_some("the initiator logged out")
        } else {
            self.answer(*id, request, TaskResponse::COMPLETE);
            self.wants_cold_reset |= request.task_function() == TaskFunction::TARGET_COLD_RESET;
            self.wants_cold_reset.then_some("the initiator asked for a cold reset")
        };
        if let Some((reason, connection)) = closing.zip(self.connection(*id)) {
            connection.close_after_output(reason);
            if !self.connections.iter().any(|connection| connection.is_open()) {
                self.end(reason);
            }
        }
    }
}
