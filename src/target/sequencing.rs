//! The command window, and delivery in CmdSN order (RFC 7143, 4.2.2.1).

use std::time::Instant;

use super::commands::Arrival;
use super::connection::ConnectionId;
use super::session::Session;
use crate::pdu::{Opcode, Pdu, RejectReason, Sn};

/// Immediate commands are outside the window, so they have a limit of their own.
const MAX_IMMEDIATE: u32 = 16;

/// A session's command window: ExpCmdSN, MaxCmdSN and the commands that use it up.
pub struct Window {
    pub exp_cmd_sn: Sn,
    max_cmd_sn: Sn,
    depth: u32,
    /// Commands that have been delivered, and whose status has not been sent.
    queued: u32,
    queued_immediate: u32,
    /// Whether the initiator has used the window up since it was last announced.
    was_closed: bool,
    /// A request that was rejected, and so did not use up its CmdSN.
    rejected: Option<Sn>,
}

/// A request that arrived before its turn, and waits for the missing CmdSNs.
pub enum Early {
    Command(Box<Arrival>),
    Other(ConnectionId, Pdu),
    /// Counts as received, and there is nothing to do (11.6.1).
    Plugged,
}

impl Window {
    pub fn new(cmd_sn: Sn, depth: u32) -> Self {
        let max_cmd_sn = cmd_sn.plus(depth).minus(1);
        Self {
            exp_cmd_sn: cmd_sn,
            max_cmd_sn,
            depth,
            queued: 0,
            queued_immediate: 0,
            was_closed: false,
            rejected: None,
        }
    }

    pub fn contains(&self, cmd_sn: Sn) -> bool {
        cmd_sn.since(self.exp_cmd_sn) < self.max_cmd_sn.plus(1).since(self.exp_cmd_sn)
    }

    fn is_closed(&self) -> bool {
        !self.contains(self.exp_cmd_sn)
    }

    /// ExpCmdSN and MaxCmdSN for a PDU that is being sent. The window never shrinks.
    pub fn advertise(&mut self) -> (Sn, Sn) {
        let limit = self.exp_cmd_sn.plus(self.depth.saturating_sub(self.queued)).minus(1);
        if self.max_cmd_sn.precedes(limit) {
            self.max_cmd_sn = limit;
        }
        (self.exp_cmd_sn, self.max_cmd_sn)
    }

    /// Whether a NOP-In must say that the window is open, there being no other PDU to (11.4.11).
    pub fn needs_announcing(&mut self) -> bool {
        let needed =
            (self.is_closed() && self.queued < self.depth) || (self.was_closed && self.queued == 0);
        self.was_closed &= !needed;
        needed
    }

    pub fn occupy(&mut self, immediate: bool) {
        *if immediate { &mut self.queued_immediate } else { &mut self.queued } += 1;
    }

    pub fn vacate(&mut self, immediate: bool) {
        *if immediate { &mut self.queued_immediate } else { &mut self.queued } -= 1;
    }

    fn step(&mut self) {
        self.exp_cmd_sn = self.exp_cmd_sn.plus(1);
        self.was_closed |= self.is_closed();
        self.rejected = None;
    }
}

impl Session {
    /// Takes a request that has a CmdSN.
    pub(super) fn sequence(&mut self, id: ConnectionId, pdu: Pdu, now: Instant) {
        let header = *pdu.header();
        let (cmd_sn, immediate) = (header.cmd_sn(), header.is_immediate());
        if !immediate && (!self.window.contains(cmd_sn) || self.early.contains_key(&cmd_sn)) {
            return;
        }
        let request = match header.opcode() {
            Opcode::SCSI_COMMAND if self.is_in_progress(header.itt()) => {
                return self.reject(id, RejectReason::TASK_IN_PROGRESS, &header);
            }
            Opcode::SCSI_COMMAND if immediate && self.window.queued_immediate >= MAX_IMMEDIATE => {
                return self.reject(id, RejectReason::TOO_MANY_IMMEDIATE, &header);
            }
            Opcode::SCSI_COMMAND => {
                let arrival = Arrival::new(id, &pdu, &self.agreed);
                if immediate {
                    return self.admit(arrival);
                }
                if cmd_sn == self.window.exp_cmd_sn {
                    self.window.step();
                    self.admit(arrival);
                    return self.deliver_early(now);
                }
                Early::Command(Box::new(arrival))
            }
            _ if immediate => {
                return self
                    .execute(id, &pdu, now)
                    .unwrap_or_else(|reason| self.reject(id, reason, &header));
            }
            _ => Early::Other(id, pdu),
        };
        // The RFC has the initiator use a rejected request's CmdSN again, but some just carry on.
        if let Some(skipped) = self
            .window
            .rejected
            .filter(|rejected| rejected.plus(1) == cmd_sn && self.connections.len() == 1)
        {
            self.plug(skipped);
        }
        self.early.insert(cmd_sn, request);
        self.deliver_early(now);
    }

    /// Counts a missing CmdSN as received. [`Session::deliver_early`] must follow.
    pub(super) fn plug(&mut self, cmd_sn: Sn) {
        if self.window.contains(cmd_sn) {
            self.early.entry(cmd_sn).or_insert(Early::Plugged);
        }
    }

    pub(super) fn deliver_early(&mut self, now: Instant) {
        while !self.early.is_empty()
            && let Some(request) = self.early.remove(&self.window.exp_cmd_sn)
        {
            self.window.step();
            match request {
                Early::Command(arrival) => self.admit(*arrival),
                Early::Other(id, pdu) => {
                    if let Err(reason) = self.execute(id, &pdu, now) {
                        self.reject(id, reason, pdu.header());
                        // Its CmdSN does not count as received (7.3), unless later ones wait behind it.
                        if self.early.is_empty() {
                            self.window.exp_cmd_sn = pdu.header().cmd_sn();
                            self.window.rejected = Some(self.window.exp_cmd_sn);
                        }
                    }
                }
                Early::Plugged => {}
            }
        }
    }
}
