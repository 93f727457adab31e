//! The end of an accelerated trunk that is next to the initiator.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::credit::{PDU_COST, SESSION_MEMORY, cost_of};
use super::far::MAX_WRITES;
use super::note::{Note, NoteReader, Received, send_literally};
use super::plan::{MAX_BURSTS, Plan, TTT_STEP, number};
use crate::login::{Key, Parameters};
use crate::monitor::ConnectionMonitor;
use crate::net::savings::{Hindrance, Savings};
use crate::pdu::{Header, Opcode, Pdu, Sn, Tag, flag};
use crate::relay::form::{first_burst, has_unsolicited_data};

/// How long a status waits for an initiator that has stopped sending the data that we asked for.
const STATUS_PATIENCE: Duration = Duration::from_secs(5);

/// What is read on behind a status that waits. A target that cannot send may stop reading, and the
/// awaited data would then never leave.
const MAX_BEHIND_STATUS: usize = 16 << 20;

fn held_len(pdu: &Pdu) -> usize {
    pdu.data().len() + PDU_COST as usize
}

/// The session's command window.
pub struct Window {
    pub exp_cmd_sn: Sn,
    pub max_cmd_sn: Sn,
    /// Whether other connections take CmdSNs too.
    pub is_shared: bool,
}

struct Write {
    command: Header,
    cost: u32,
    /// The bytes that came unasked, and whether more are due.
    unsolicited: u32,
    awaits_unsolicited: bool,
    /// None until those have come, or if they were wrong.
    plan: Option<Plan>,
    /// The bursts of the plan that have been asked for.
    asked: usize,
    /// With those of the target that the far end could not answer.
    r2ts: u32,
    /// Whether it is being aborted, or has been sent wrong data. The initiator may then never finish.
    is_in_doubt: bool,
}

impl Write {
    fn has_open_burst(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.ended() < self.asked)
    }
}

/// Asks the initiator for each write's data without waiting for the target.
///
/// All that is bound for the trunk goes through [`send`](Self::send) and
/// [`poll_trunk`](Self::poll_trunk), and all that comes from it into [`receive`](Self::receive). The
/// relay handles what [`next_input`](Self::next_input) gives in its place.
pub struct NearEnd {
    agreed: Parameters,
    savings: Arc<Savings>,
    /// Why no write of this connection can be accelerated.
    bar: Option<Hindrance>,
    is_wanted: bool,
    notes: NoteReader,
    writes: foldhash::HashMap<Tag, Write>,
    /// Ended with a burst open. Their data is dropped, since the target never asked for it.
    ended_early: foldhash::HashSet<Tag>,
    /// The writes that may need an R2T.
    due: VecDeque<Tag>,
    trunk: VecDeque<Pdu>,
    /// Notes that go with the next PDU, which saves a packet for each write.
    later: Vec<Note>,
    /// From the trunk. A status at its head waits until the bursts of its task have ended.
    arrived: VecDeque<Pdu>,
    arrived_bytes: usize,
    status_due: Option<Instant>,
    credit: u32,
    in_use: u32,
    awaits_credit: bool,
    /// The serial number of a credit that the far end does not yet know to be heeded.
    to_confirm: Option<u32>,
    /// The highest CmdSN that a request has taken.
    last_cmd_sn: Option<Sn>,
    next_stat_sn: Sn,
    next_ttt: u32,
    /// Whether the target counts its R2Ts in ExpDataSN, as RFC 3720 had it.
    counts_r2ts: bool,
}

impl NearEnd {
    /// `knows_keys` is false if the target may have come to other keys than the switch.
    pub fn new(
        agreed: Parameters,
        knows_keys: bool,
        next_stat_sn: Sn,
        savings: Arc<Savings>,
    ) -> Self {
        let bars = [
            (!knows_keys, Hindrance::UnknownKeys),
            (agreed[Key::ErrorRecoveryLevel] > 0, Hindrance::RecoveryLevel),
            (agreed[Key::DataPDUInOrder] == 0, Hindrance::UnorderedData),
        ];
        let bar = bars.into_iter().find_map(|(applies, bar)| applies.then_some(bar));
        savings.set_hindrance(bar);
        Self {
            agreed,
            savings,
            bar,
            is_wanted: true,
            notes: NoteReader::default(),
            writes: Default::default(),
            ended_early: Default::default(),
            due: VecDeque::new(),
            trunk: VecDeque::new(),
            later: Vec::new(),
            arrived: VecDeque::new(),
            arrived_bytes: 0,
            status_due: None,
            credit: 0,
            in_use: 0,
            awaits_credit: true,
            to_confirm: None,
            last_cmd_sn: None,
            next_stat_sn,
            next_ttt: 0,
            counts_r2ts: false,
        }
    }

    /// Follows the table. Writes that are under way are finished either way.
    pub fn set_wanted(&mut self, is_wanted: bool) {
        if std::mem::replace(&mut self.is_wanted, is_wanted) != is_wanted {
            self.savings.set_hindrance(self.standing_hindrance());
        }
    }

    fn standing_hindrance(&self) -> Option<Hindrance> {
        self.bar.or((!self.is_wanted).then_some(Hindrance::TurnedOff))
    }

    /// Takes what the relay has for the target.
    pub fn send(&mut self, pdu: Pdu, window: impl FnOnce() -> Window, now: Instant) {
        let (header, mut is_asking) = (*pdu.header(), false);
        let is_numbered = header.opcode().is_request() && !header.is_immediate() && pdu.is_intact();
        let is_ignored = is_numbered && !self.take_cmd_sn(header.cmd_sn(), window());
        match header.opcode() {
            _ if !pdu.header_intact() => {}
            Opcode::SCSI_COMMAND => is_asking = self.take_command(&pdu, is_ignored),
            Opcode::DATA_OUT => {
                self.status_due.iter_mut().for_each(|due| *due = now + STATUS_PATIENCE);
                if header.ttt() != Tag::RESERVED && self.ended_early.contains(&header.itt()) {
                    return;
                }
                is_asking = self.take_data(&header);
            }
            Opcode::TASK_REQUEST | Opcode::LOGOUT_REQUEST => {
                for (tag, write) in &mut self.writes {
                    write.is_in_doubt |= header.opcode() == Opcode::LOGOUT_REQUEST
                        || header.aborts_task(*tag, |lun| lun == write.command.lun());
                }
            }
            _ => {}
        }
        self.trunk.extend(self.later.drain(..).map(Pdu::from));
        send_literally(pdu, &mut self.trunk);
        if is_asking {
            self.start_asking(header.itt());
        }
    }

    /// Returns whether its data can be asked for at once.
    fn take_command(&mut self, pdu: &Pdu, is_ignored: bool) -> bool {
        let (command, tag) = (*pdu.header(), pdu.header().itt());
        if self.writes.get(&tag).is_some_and(|write| write.command.cmd_sn() == command.cmd_sn()) {
            return false;
        }
        self.end(tag);
        self.ended_early.remove(&tag);
        let awaits_more = has_unsolicited_data(&command, &self.agreed);
        let immediate = number(command.data_len());
        let unasked = if awaits_more { first_burst(&command, &self.agreed) } else { immediate };
        // A command that also reads numbers its R2Ts together with its Data-In PDUs.
        if !command.has(flag::WRITE)
            || command.has(flag::READ)
            || command.expected_length() <= unasked
        {
            return false;
        }
        // The target would never ask for the data of these.
        let allowed = first_burst(&command, &self.agreed) * self.agreed[Key::ImmediateData];
        if is_ignored || tag == Tag::RESERVED || immediate > allowed || !pdu.data_intact() {
            return false;
        }
        let outcome = self.take_credit(command.expected_length());
        self.savings.count_write(outcome.err());
        let Ok(cost) = outcome else { return false };
        self.later.push(Note::Begin { cost });
        let write = Write {
            command,
            cost,
            unsolicited: immediate,
            awaits_unsolicited: awaits_more,
            plan: None,
            asked: 0,
            r2ts: 0,
            is_in_doubt: false,
        };
        self.writes.insert(tag, write);
        !awaits_more
    }

    /// Whether the target will act on a request with this CmdSN: it is in the window, no duplicate, and
    /// not ahead of one that is missing.
    fn take_cmd_sn(&mut self, cmd_sn: Sn, window: Window) -> bool {
        let Window { exp_cmd_sn, max_cmd_sn, is_shared } = window;
        let is_in_window =
            |number: Sn| !number.precedes(exp_cmd_sn) && !max_cmd_sn.precedes(number);
        let next = self
            .last_cmd_sn
            .filter(|last| is_in_window(*last))
            .map_or(exp_cmd_sn, |last| last.plus(1));
        let is_new = is_in_window(cmd_sn) && !cmd_sn.precedes(next);
        self.last_cmd_sn = is_new.then_some(cmd_sn).or(self.last_cmd_sn);
        is_new && (cmd_sn == next || is_shared)
    }

    fn burst_len(&self) -> u32 {
        self.agreed[Key::MaxBurstLength].max(1)
    }

    fn take_credit(&mut self, length: u32) -> Result<u32, Hindrance> {
        self.standing_hindrance().map_or(Ok(()), Err)?;
        let bursts = length.div_ceil(self.burst_len());
        let cost = cost_of(length, bursts);
        let needed = self.in_use.saturating_add(cost);
        if bursts > MAX_BURSTS || cost > SESSION_MEMORY {
            return Err(Hindrance::TooLarge);
        } else if needed > self.credit || self.writes.len() >= MAX_WRITES {
            if !std::mem::replace(&mut self.awaits_credit, true) {
                self.later.push(Note::Want { bytes: needed });
            }
            let is_full = needed > SESSION_MEMORY || self.writes.len() >= MAX_WRITES;
            return Err(if is_full { Hindrance::SessionFull } else { Hindrance::NoCredit });
        }
        self.in_use = needed;
        Ok(cost)
    }

    /// Returns whether it ends the data that comes unasked.
    fn take_data(&mut self, data: &Header) -> bool {
        let Some(write) = self.writes.get_mut(&data.itt()) else { return false };
        match (&mut write.plan, data.ttt()) {
            (None, ttt) if write.awaits_unsolicited => {
                let is_next = ttt == Tag::RESERVED && data.buffer_offset() == write.unsolicited;
                write.unsolicited = write.unsolicited.saturating_add(number(data.data_len()));
                let left = first_burst(&write.command, &self.agreed).checked_sub(write.unsolicited);
                let is_right = is_next && left.is_some_and(|left| data.is_final() == (left == 0));
                write.awaits_unsolicited = is_right && !data.is_final();
                self.later.extend((!is_right).then_some(Note::HandBack { tag: data.itt() }));
                return is_right && data.is_final();
            }
            (None, _) | (_, Tag::RESERVED) => write.is_in_doubt = true,
            (Some(plan), ttt) => {
                let (ended, burst) = (plan.ended(), plan.follow(data));
                write.is_in_doubt |= ttt != plan.ttt_of(burst);
                self.due.extend((plan.ended() > ended).then_some(data.itt()));
            }
        }
        false
    }

    fn start_asking(&mut self, tag: Tag) {
        let (first_ttt, burst_len) = (Tag(self.next_ttt), self.burst_len());
        let Some(write) = self.writes.get_mut(&tag) else { return };
        let start = write.unsolicited;
        write.plan = Plan::new(first_ttt, start..write.command.expected_length(), burst_len);
        let bursts = write.plan.as_ref().map_or(0, Plan::count);
        self.next_ttt = self.next_ttt.wrapping_add(number(bursts) * TTT_STEP);
        self.trunk.push_back(Note::Asking { tag, first_ttt, start, burst_len }.into());
        self.due.push_back(tag);
    }

    fn end(&mut self, tag: Tag) -> Option<Write> {
        let write = self.writes.remove(&tag)?;
        self.in_use -= write.cost;
        self.later.push(Note::End { tag });
        if write.has_open_burst() {
            if self.ended_early.len() >= MAX_WRITES {
                self.ended_early.clear();
            }
            self.ended_early.insert(tag);
        }
        Some(write)
    }

    /// Ends the writes that have ended without a status, as by an abort on any connection.
    pub fn forget_ended(&mut self, monitor: &ConnectionMonitor) {
        let mut ended: Vec<_> = self.writes.keys().copied().collect();
        ended.retain(|tag| !monitor.is_under_way(*tag));
        ended.sort_unstable_by_key(|tag| tag.0);
        for tag in ended {
            self.end(tag);
        }
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        !self.trunk.is_empty() || self.to_confirm.is_some()
    }

    #[inline]
    pub fn poll_trunk(&mut self) -> Option<Pdu> {
        let confirm = || self.to_confirm.take().map(|serial| Note::Heeded { serial }.into());
        self.trunk.pop_front().or_else(confirm)
    }

    pub fn receive(&mut self, pdu: Pdu, now: Instant) {
        match self.notes.read(pdu) {
            Received::Pdu(pdu) => {
                // The connection is lost, and nothing may keep the initiator from learning that.
                if !pdu.header_intact() {
                    self.writes.values_mut().for_each(|write| write.is_in_doubt = true);
                }
                self.arrived_bytes += held_len(&pdu);
                self.arrived.push_back(pdu);
                if self.status_due.is_none() && self.waiting_status().is_some() {
                    self.status_due = Some(now + STATUS_PATIENCE);
                }
            }
            Received::Note(Note::Credit { bytes, serial }) => {
                (self.credit, self.awaits_credit, self.to_confirm) = (bytes, false, Some(serial));
            }
            Received::Note(Note::Saved { round_trips }) => self.savings.count_saved(round_trips),
            _ => {}
        }
    }

    /// The task whose status is next but must wait. A target sends none while a burst is open (RFC 7143,
    /// 11.4.2), and initiators that are still sending may free the data under their own feet.
    fn waiting_status(&self) -> Option<Tag> {
        let tag = ended_by(self.arrived.front().filter(|_| !self.writes.is_empty())?)?;
        self.writes
            .get(&tag)
            .filter(|write| write.has_open_burst() && !write.is_in_doubt)
            .map(|_| tag)
    }

    #[inline]
    pub fn wants_trunk(&self) -> bool {
        self.arrived_bytes < MAX_BEHIND_STATUS
    }

    #[inline]
    pub fn has_input(&self) -> bool {
        !self.due.is_empty() || (!self.arrived.is_empty() && self.waiting_status().is_none())
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.status_due
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.status_due.take_if(|due| *due <= now).is_some()
            && let Some(tag) = self.waiting_status()
        {
            self.writes.entry(tag).and_modify(|write| write.is_in_doubt = true);
        }
    }

    /// The next PDU from the trunk, or else an R2T of our own.
    pub fn next_input(
        &mut self,
        monitor: &ConnectionMonitor,
        window: impl FnOnce() -> Window,
        now: Instant,
    ) -> Option<Pdu> {
        let refused = self.waiting_status();
        self.status_due = refused.map(|_| self.status_due.unwrap_or(now + STATUS_PATIENCE));
        if refused.is_none()
            && let Some(pdu) = self.arrived.pop_front()
        {
            self.arrived_bytes -= held_len(&pdu);
            return Some(self.take_response(pdu));
        }
        while let Some(&tag) = self.due.front() {
            let is_live = Some(tag) != refused && monitor.is_under_way(tag);
            if let Some(r2t) = is_live.then(|| self.next_r2t(tag)).flatten() {
                let Window { exp_cmd_sn, max_cmd_sn, .. } = window();
                return Some(r2t.with_exp_cmd_sn(exp_cmd_sn).with_max_cmd_sn(max_cmd_sn).into());
            }
            self.due.pop_front();
        }
        None
    }

    fn next_r2t(&mut self, tag: Tag) -> Option<Header> {
        let write = self.writes.get_mut(&tag)?;
        let (plan, at_once) = (write.plan.as_ref()?, self.agreed[Key::MaxOutstandingR2T].max(1));
        let burst = write.asked.max(plan.ended());
        if burst >= plan.count().min(plan.ended() + at_once as usize) {
            return None;
        }
        let (bytes, r2t_sn) = (plan.range_of(burst), write.r2ts);
        (write.asked, write.r2ts) = (burst + 1, r2t_sn.wrapping_add(1));
        Some(
            Header::new(Opcode::R2T)
                .with_lun(write.command.lun())
                .with_itt(tag)
                .with_ttt(plan.ttt_of(burst))
                .with_stat_sn(self.next_stat_sn)
                .with_data_sn(r2t_sn)
                .with_buffer_offset(bytes.start)
                .with_desired_length(bytes.end - bytes.start),
        )
    }

    fn take_response(&mut self, pdu: Pdu) -> Pdu {
        let header = *pdu.header();
        if !pdu.header_intact() {
            return pdu;
        } else if header.takes_stat_sn() {
            self.next_stat_sn = header.stat_sn().plus(1);
        }
        if header.opcode() == Opcode::R2T {
            self.ended_early.remove(&header.itt());
            let Some(write) = self.writes.get_mut(&header.itt()) else { return pdu };
            let r2t_sn = write.r2ts;
            write.r2ts = r2t_sn.wrapping_add(1);
            // The far end has kept it for a while.
            return pdu.edit(|r2t| r2t.with_data_sn(r2t_sn).with_stat_sn(self.next_stat_sn));
        }
        let write = ended_by(&pdu).and_then(|tag| self.end(tag));
        match write.filter(|_| header.opcode() == Opcode::SCSI_RESPONSE && header.response() == 0) {
            Some(write) => {
                self.counts_r2ts |= header.data_sn() != 0;
                pdu.edit(|status| {
                    status.with_data_sn(if self.counts_r2ts { write.r2ts } else { 0 })
                })
            }
            None => pdu,
        }
    }

    pub fn has_no_tasks(&self) -> bool {
        self.writes.is_empty() && self.in_use == 0
    }
}

/// The command that a PDU of the target ends.
fn ended_by(pdu: &Pdu) -> Option<Tag> {
    let rejected = pdu.rejected().filter(|quoted| quoted.opcode() == Opcode::SCSI_COMMAND);
    let status = Some(*pdu.header()).filter(Header::has_scsi_status);
    status.or(rejected).filter(|_| pdu.header_intact()).map(|header| header.itt())
}
