//! How a model initiator takes what it receives, and recovers from wrong digests at level 1.

use super::context::{Checked, Context, check};
use super::initiator::{Initiator, Task};
use super::ledger::Fate;
use super::network::Network;
use super::requests::{Purpose, Request};
use crate::login::Key;
use crate::pdu::{
    AsyncEvent, Direction, Header, Opcode, Pdu, RejectReason, Sn, SnackType, Tag, TaskResponse,
    flag,
};
use crate::scsi::{Sense, Status};

fn snack(kind: SnackType, tag: Tag, first: u32) -> Pdu {
    let header = Header::new(Opcode::SNACK).with_flags(flag::FINAL | kind.0).with_itt(tag);
    header.with_ttt(Tag::RESERVED).with_beg_run(first).with_run_length(1).into()
}

fn fate_of(response: &Pdu) -> Fate {
    let sense = response.data().get(2..).and_then(Sense::parse);
    match Status(response.header().scsi_status()) {
        Status::GOOD => Fate::Acknowledged,
        Status::TASK_ABORTED => Fate::Aborted,
        // ABORTED COMMAND
        _ if sense.is_some_and(|sense| sense.key == 0x0b) => Fate::Aborted,
        _ => Fate::Refused,
    }
}

impl Initiator {
    /// Reads once from a connection. Returns whether anything came.
    pub fn receive(&mut self, cid: u16, network: &mut Network, cx: &mut Context) -> Checked<bool> {
        let Some(path) = self.connections.get(&cid).map(|connection| connection.path) else {
            return Ok(false);
        };
        let count =
            network.paths[path].wires[0].streams[Direction::ToInitiator].read(&mut cx.choices);
        while self.connections.contains_key(&cid)
            && let Some(pdu) = network.paths[path].receive(cx)?
        {
            self.handle(cid, &pdu, network, cx)?;
        }
        if self.connections.contains_key(&cid)
            && network.paths[path].wires[0].has_ended(Direction::ToInitiator)
        {
            self.drop_session(network, cx);
            return Ok(true);
        }
        Ok(count > 0)
    }

    fn handle(&mut self, cid: u16, pdu: &Pdu, network: &mut Network, cx: &mut Context) -> Checked {
        let (header, agreed) = (*pdu.header(), self.connections[&cid].agreed);
        if !pdu.header_intact() || (!pdu.data_intact() && agreed[Key::ErrorRecoveryLevel] == 0) {
            self.drop_session(network, cx);
            return Ok(());
        }
        if self.max_cmd_sn.precedes(header.max_cmd_sn()) {
            self.max_cmd_sn = header.max_cmd_sn();
        }
        if header.takes_stat_sn() && self.has_seen(cid, header.stat_sn()) {
            return Ok(());
        } else if !pdu.data_intact() {
            return self.ask_again(cid, &header, network, cx);
        }
        let task = self.tasks.get_mut(&header.itt().0);
        match (header.opcode(), task) {
            (Opcode::NOP_IN, None) if header.ttt() != Tag::RESERVED => {
                let answer =
                    Pdu::ping_answer(&header).edit(|answer| answer.with_cmd_sn(self.cmd_sn));
                return self.send(cid, answer, network, cx);
            }
            (Opcode::ASYNC_MESSAGE, _) => {
                self.connections.entry(cid).and_modify(|connection| {
                    connection.is_asked_to_log_out |=
                        header.async_event() == AsyncEvent::REQUEST_LOGOUT
                });
            }
            (Opcode::REJECT, _) => return self.rejected(cid, pdu, network, cx),
            (_, None) => {
                check!(
                    !self.reuses_tags || header.itt() == Tag::RESERVED,
                    "a {} came for task {:#x}, which has ended",
                    header.opcode(),
                    header.itt().0
                );
            }
            (Opcode::R2T, Some(task)) => {
                let pieces =
                    Pdu::data_out(&header, &task.request.data, agreed.target_segment as usize);
                return pieces
                    .into_iter()
                    .flatten()
                    .try_for_each(|piece| self.send(cid, piece, network, cx));
            }
            (opcode, Some(task)) => {
                if opcode == Opcode::DATA_IN {
                    task.data.insert(header.buffer_offset(), pdu.data().to_vec());
                    task.damaged.remove(&header.data_sn());
                }
                if header.takes_stat_sn() {
                    task.status = Some(pdu.clone());
                }
                return match task.status.take_if(|_| task.damaged.is_empty()) {
                    Some(status) => self.complete(cid, &status, network, cx),
                    None => Ok(()),
                };
            }
        }
        if header.takes_stat_sn() {
            self.acknowledge(cid, header.stat_sn());
        }
        Ok(())
    }

    fn has_seen(&self, cid: u16, stat_sn: Sn) -> bool {
        let connection = &self.connections[&cid];
        stat_sn.precedes(connection.exp_stat_sn) || connection.seen.contains(&stat_sn.0)
    }

    fn acknowledge(&mut self, cid: u16, stat_sn: Sn) {
        let Some(connection) = self.connections.get_mut(&cid) else { return };
        connection.seen.insert(stat_sn.0);
        while connection.seen.remove(&connection.exp_stat_sn.0) {
            connection.exp_stat_sn.take();
        }
    }

    fn ask_again(
        &mut self,
        cid: u16,
        damaged: &Header,
        network: &mut Network,
        cx: &mut Context,
    ) -> Checked {
        self.reuses_tags = false;
        let request = match self.tasks.get_mut(&damaged.itt().0) {
            Some(task) if damaged.opcode() == Opcode::DATA_IN => {
                task.damaged.insert(damaged.data_sn());
                snack(SnackType::DATA_OR_R2T, damaged.itt(), damaged.data_sn())
            }
            None if damaged.opcode() == Opcode::DATA_IN => {
                damaged.takes_stat_sn().then(|| self.acknowledge(cid, damaged.stat_sn()));
                return Ok(());
            }
            _ => snack(SnackType::STATUS, Tag::RESERVED, damaged.stat_sn().0),
        };
        self.send(cid, request, network, cx)
    }

    fn rejected(
        &mut self,
        cid: u16,
        reject: &Pdu,
        network: &mut Network,
        cx: &mut Context,
    ) -> Checked {
        self.acknowledge(cid, reject.header().stat_sn());
        let quoted = Header(reject.data().first_chunk().copied().unwrap_or([0; Header::LEN]));
        let reason = reject.header().reject_reason();
        let task = self.tasks.get(&quoted.itt().0);
        if reason != RejectReason::DATA_DIGEST_ERROR {
            // Data and SNACKs may cross the end of their task.
            let is_late = !quoted.opcode().is_request()
                && (task.is_none()
                    || self.is_being_aborted(quoted.itt())
                    || cx.may_have_bad_digests);
            check!(is_late, "a sound {} was rejected: {reason}", quoted.opcode());
        }
        let recovers = self.connections[&cid].agreed[Key::ErrorRecoveryLevel] > 0;
        match task {
            // The target asks for damaged data again by itself.
            _ if quoted.opcode() == Opcode::DATA_OUT => Ok(()),
            None if quoted.opcode() == Opcode::SNACK => Ok(()),
            Some(task)
                if recovers
                    && quoted.opcode().is_request()
                    && task.first_pdu.header().is_final() =>
            {
                self.reuses_tags = false;
                self.send(cid, task.first_pdu.clone(), network, cx)
            }
            _ => {
                self.drop_session(network, cx);
                Ok(())
            }
        }
    }

    fn complete(
        &mut self,
        cid: u16,
        response: &Pdu,
        network: &mut Network,
        cx: &mut Context,
    ) -> Checked {
        let header = response.header();
        self.acknowledge(cid, header.stat_sn());
        let Some(task) = self.tasks.remove(&header.itt().0) else { return Ok(()) };
        let is_fitting = match task.request.purpose {
            Purpose::Read(_) | Purpose::Write(..) | Purpose::Query => header.has_scsi_status(),
            _ => header.opcode().0 == task.request.header.opcode().0 | 0x20,
        };
        check!(
            is_fitting && cid == task.cid,
            "a {} answered a {}",
            header.opcode(),
            task.request.header.opcode()
        );
        match task.request.purpose.clone() {
            Purpose::Read(blocks) if !header.tells_of_failure() => {
                let data: Vec<_> = task.data.into_values().flatten().collect();
                check!(
                    cx.ledger.lock().holds(&blocks, &data),
                    "a read of {blocks:?} returned wrong data"
                );
            }
            Purpose::Write(_, id) => cx.ledger.lock().end(id, fate_of(response)),
            Purpose::Abort(ends)
                if matches!(
                    header.task_response(),
                    TaskResponse::COMPLETE | TaskResponse::NO_SUCH_TASK
                ) =>
            {
                ends.into_iter().for_each(|(tag, cmd_sn)| self.end_aborted(tag, Sn(cmd_sn), cx));
            }
            Purpose::SendTargets if !header.is_final() => {
                self.follow_ups.push_back((cid, header.itt(), Request::send_targets(header.ttt())));
                self.tasks.insert(header.itt().0, task);
            }
            Purpose::Logout if self.connections.len() == 1 => self.drop_session(network, cx),
            Purpose::Logout => {
                let path = self.connections.remove(&cid).map(|connection| connection.path);
                path.into_iter().for_each(|path| network.paths[path].wires[0].is_closed = true);
            }
            _ => {}
        }
        Ok(())
    }

    fn end_aborted(&mut self, tag: Tag, cmd_sn: Sn, cx: &Context) {
        if self.tasks.get(&tag.0).is_none_or(|task| task.request.header.cmd_sn() != cmd_sn) {
            return;
        }
        let Some(Task { request, cid, status, .. }) = self.tasks.remove(&tag.0) else { return };
        self.follow_ups.retain(|(_, of, _)| *of != tag);
        self.reuses_tags &= request.header.opcode() == Opcode::SCSI_COMMAND;
        status.into_iter().for_each(|status| self.acknowledge(cid, status.header().stat_sn()));
        if let Purpose::Write(_, id) = request.purpose {
            cx.ledger.lock().end(id, Fate::Aborted);
        }
    }
}
