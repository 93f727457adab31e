//! A normal session: its connections, and the way from a received PDU to whatever handles it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Instant;

use super::commands::Commands;
use super::connection::{Connection, ConnectionId};
use super::mailbox::{Mailbox, Notice};
use super::management::Management;
use super::sequencing::{Early, Window};
use super::{Admitted, Joinable, Settings, no_such_session};
use crate::disk::Nexus;
use crate::login::{Key, Parameters, Refusal};
use crate::pdu::{Header, IscsiName, LoginStatus, Opcode, Pdu, RejectReason, Sn, Tag};

/// A normal session of the embedded target, as a state machine without network I/O.
/// [`LocalLink`](super::link::LocalLink) drives it.
///
/// 1. [`Session::new`] makes it at the leading login. [`Session::connect`] adds each connection,
///    the first included, and returns the id that the other calls take.
/// 2. Give each received PDU to [`Session::handle`]. Stop reading while [`Session::is_backlogged`].
/// 3. Call [`Session::transmit`] after that, and whenever its waker is woken. It collects the
///    disks' results, yields the PDUs to send and says when the connection has closed.
/// 4. Call [`Session::handle_timeout`] at [`Session::next_timeout`], then `transmit` again.
/// 5. Call [`Session::disconnect`] when the transport has gone. The session ends with its last
///    connection, or at [`Session::end`].
pub struct Session {
    pub(super) target_name: IscsiName,
    pub(super) nexus: Arc<Nexus>,
    pub(super) mailbox: Arc<Mailbox>,
    pub(super) agreed: Parameters,
    pub(super) settings: Settings,
    pub(super) window: Window,
    /// Requests that came ahead of a gap in the CmdSNs.
    pub(super) early: foldhash::HashMap<Sn, Early>,
    pub(super) connections: Vec<Connection>,
    pub(super) commands: Commands,
    pub(super) management: Vec<Management>,
    pub(super) last_ttt: Tag,
    /// Set when every session of the target must end.
    pub(super) wants_cold_reset: bool,
    last_id: u64,
    ended: bool,
}

impl Session {
    pub fn new(
        target_name: IscsiName,
        nexus: Arc<Nexus>,
        mailbox: Arc<Mailbox>,
        login: &Admitted,
    ) -> Self {
        Self {
            target_name,
            nexus,
            mailbox,
            agreed: login.agreed,
            settings: login.settings,
            window: Window::new(login.cmd_sn, login.settings.queue_depth),
            early: foldhash::HashMap::default(),
            connections: Vec::new(),
            commands: Commands::default(),
            management: Vec::new(),
            last_ttt: Tag::default(),
            wants_cold_reset: false,
            last_id: 0,
            ended: false,
        }
    }

    pub(super) fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    /// Whether lost PDUs are sent again.
    pub(super) fn recovers(&self) -> bool {
        self.agreed[Key::ErrorRecoveryLevel] > 0
    }

    pub fn joinable(&mut self) -> Option<Joinable> {
        (!self.ended).then(|| Joinable { agreed: self.agreed, window: self.window.advertise() })
    }

    /// A login without an account gets here only once the target demands none.
    pub fn is_closed_to(&self, account: Option<&str>) -> bool {
        !self.ended
            && self.nexus.account().zip(account).is_some_and(|(ours, theirs)| ours != theirs)
    }

    /// Adds a connection, in place of any that has its CID (RFC 7143, 6.3.4).
    pub fn connect(&mut self, login: &Admitted, now: Instant) -> Result<ConnectionId, Refusal> {
        if self.ended {
            return Err(no_such_session());
        }
        if self.is_closed_to(login.account) {
            return Err(super::other_account());
        }
        let cid = login.identity.cid;
        let open = || self.connections.iter().filter(|connection| connection.is_open());
        let most = self.agreed[Key::MaxConnections] as usize;
        if open().filter(|connection| connection.cid != cid).count() >= most {
            let reason = format!("the session has its MaxConnections of {most}");
            return Err(Refusal::new(LoginStatus::TOO_MANY_CONNECTIONS, reason));
        }
        let replaced =
            open().find(|connection| connection.cid == cid).map(|connection| connection.id);
        let id = ConnectionId(self.new_id());
        self.connections.push(Connection::new(id, login, self.recovers(), now));
        if let Some(old) = replaced {
            self.close(old, "the initiator logged this connection in again");
        }
        Ok(id)
    }

    /// Forgets a connection whose transport has gone.
    pub fn disconnect(&mut self, id: ConnectionId) {
        self.close(id, "the connection was lost");
        self.connections.retain(|connection| connection.id != id);
        self.mailbox.wake(id);
        self.connections.iter().for_each(|other| self.mailbox.wake(other.id));
    }

    /// Ends a connection and its tasks at once, and with the last connection the session.
    pub(super) fn close(&mut self, id: ConnectionId, reason: &'static str) {
        self.end_tasks_of(id);
        self.management.retain(|request| request.connection != id);
        if let Some(connection) = self.connection(id) {
            let slots = connection.discard_output(|_| true);
            connection.close_after_output(reason);
            slots.into_iter().for_each(|slot| self.release(slot));
        }
        self.mailbox.wake(id);
        if !self.connections.iter().any(Connection::is_open) {
            self.end(reason);
        }
    }

    /// Ends the session. A connection that is closing already still sends its last response.
    pub fn end(&mut self, reason: &'static str) {
        if std::mem::replace(&mut self.ended, true) {
            return;
        }
        self.nexus.lose();
        let open: Vec<_> = self.connections.iter().filter(|c| c.is_open()).map(|c| c.id).collect();
        open.into_iter().for_each(|id| self.close(id, reason));
    }

    pub(super) fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|connection| connection.id == id)
    }

    pub fn is_backlogged(&mut self, id: ConnectionId) -> bool {
        self.connection(id).is_some_and(|connection| connection.is_backlogged())
    }

    pub(super) fn respond(&mut self, id: ConnectionId, response: Pdu) {
        if let Some(connection) = self.connection(id) {
            connection.respond(response);
        }
    }

    pub(super) fn reject(&mut self, id: ConnectionId, reason: RejectReason, request: &Header) {
        self.respond(id, Pdu::reject(reason, request));
    }

    pub fn handle(&mut self, id: ConnectionId, pdu: Pdu, now: Instant) {
        let Some(connection) = self.connection(id).filter(|connection| connection.takes_requests())
        else {
            return;
        };
        let header = *pdu.header();
        if !pdu.header_intact() {
            // The length may be wrong too, so the next PDU cannot be found (7.8).
            return self.close(id, "the initiator sent a wrong header digest");
        }
        if header.opcode().is_from_target() || header.opcode() == Opcode::LOGIN_REQUEST {
            return self.close(id, "the initiator sent a PDU that has no place in a session");
        }
        connection.heard(header.exp_stat_sn(), now);
        let intact = pdu.data_intact();
        if !intact {
            self.reject(id, RejectReason::DATA_DIGEST_ERROR, &header);
        }
        match header.opcode() {
            Opcode::DATA_OUT => self.data_out(id, &pdu, intact),
            _ if !intact => {}
            Opcode::SNACK => self.snack(id, &header),
            // It answers our ping, or only carries ExpStatSN.
            Opcode::NOP_OUT if header.itt() == Tag::RESERVED && header.is_immediate() => {}
            Opcode::NOP_OUT
            | Opcode::SCSI_COMMAND
            | Opcode::TASK_REQUEST
            | Opcode::TEXT_REQUEST
            | Opcode::LOGOUT_REQUEST => {
                self.sequence(id, pdu, now);
            }
            _ => self.reject(id, RejectReason::NOT_SUPPORTED, &header),
        }
    }

    /// Acts on a request other than a SCSI command, once its turn has come.
    pub(super) fn execute(
        &mut self,
        id: ConnectionId,
        request: &Pdu,
        now: Instant,
    ) -> Result<(), RejectReason> {
        // Commands that can end at once are answered before whatever followed them.
        self.run_commands();
        let header = request.header();
        match header.opcode() {
            Opcode::TASK_REQUEST => self.task_request(id, header, now),
            Opcode::LOGOUT_REQUEST => self.logout(id, header, now),
            Opcode::TEXT_REQUEST => self.text(id, request, now),
            _ => {
                if let Some(connection) =
                    self.connection(id).filter(|_| header.itt() != Tag::RESERVED)
                {
                    connection.echo(request);
                }
                Ok(())
            }
        }
    }

    /// Does all that can be done now, and moves this connection's next PDUs to `out`. Returns why the
    /// connection is closed, if it is. `waker` is woken when there may be more.
    pub fn transmit(
        &mut self,
        id: ConnectionId,
        waker: &Waker,
        now: Instant,
        out: &mut VecDeque<Pdu>,
    ) -> Option<&'static str> {
        for notice in self.mailbox.collect(id, waker) {
            match notice {
                Notice::Completed(command, completion) => self.completed(command, completion),
                Notice::UnitReset(request) => self.unit_was_reset(request),
            }
        }
        self.run_management(now);
        self.run_commands();
        let Self { connections, window, commands, mailbox, .. } = self;
        connections
            .iter()
            .filter(|other| other.id != id && other.has_output())
            .for_each(|other| mailbox.wake(other.id));
        let Some(connection) = connections.iter_mut().find(|connection| connection.id == id) else {
            return Some("the connection is gone");
        };
        if !connection.has_output() && window.needs_announcing() {
            connection.announce_window();
        }
        connection.transmit(window, commands, out)
    }

    pub fn handle_timeout(&mut self, id: ConnectionId, now: Instant) {
        let (settings, ttt) = (self.settings, self.last_ttt.advance());
        if self
            .connection(id)
            .is_some_and(|connection| !connection.check_liveness(&settings, ttt, now))
        {
            self.close(id, "the initiator did not answer a ping within the target's ping_timeout");
        }
    }

    pub fn next_timeout(&mut self, id: ConnectionId, now: Instant) -> Instant {
        let settings = self.settings;
        let ping = self
            .connection(id)
            .map_or(now + settings.ping_interval, |connection| connection.next_check(&settings));
        let waits = self
            .management
            .iter()
            .map(|request| request.deadline)
            .filter(|deadline| *deadline > now);
        waits.fold(ping, Instant::min)
    }
}
