//! The end of an accelerated trunk that is next to the target.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::credit::{Budget, Credit};
use super::held_write::{HeldWrite, Step};
use super::note::{Note, NoteReader, Received, send_literally};
use crate::login::Key;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Header, LunField, Opcode, Pdu, Sn, Tag, TaskFunction};

/// Of one connection. The near end keeps to it too.
pub const MAX_WRITES: usize = 1024;

/// After this long without a byte, the trunk may be cut and the initiator on another path, with newer
/// data. The near end must then answer before any held data goes to the target.
const TRUSTED_SILENCE: Duration = Duration::from_secs(1);

/// tgt cannot abort a write that lacks data, and would run it after saying that it is gone. So while
/// task management is under way, an R2T is left unanswered, as open-iscsi leaves it.
#[derive(Clone, Copy)]
struct Pause {
    request: Tag,
    /// Other targets answer only once they have the data (RFC 7143, 4.2.3.3), so it comes after this.
    patience: Duration,
    until: Option<Instant>,
}

impl Pause {
    fn by(request: &Header) -> Self {
        let millis = if request.task_function() == TaskFunction::ABORT_TASK { 5000 } else { 500 };
        Self { request: request.itt(), patience: Duration::from_millis(millis), until: None }
    }
}

struct Entry {
    cost: u32,
    lun: LunField,
    pause: Option<Pause>,
    /// None once its task has ended. Data that is still on its way is dropped until the near end knows.
    write: Option<HeldWrite>,
    is_due: bool,
}

/// Holds the data of accelerated writes, and answers the target's R2Ts with it.
///
/// All that comes from the trunk goes through [`receive`](Self::receive), and all that is bound for it
/// through [`send`](Self::send) and [`poll_trunk`](Self::poll_trunk). What
/// [`next_input`](Self::next_input) gives is to be handled as if it had come from the trunk.
pub struct FarEnd {
    notes: NoteReader,
    credit: Credit,
    /// The cost of the write that comes next.
    announced: Option<u32>,
    writes: foldhash::HashMap<Tag, Entry>,
    /// The writes that may have something for the target.
    due: VecDeque<Tag>,
    trunk: VecDeque<Pdu>,
    /// The initiator's latest, so that held PDUs do not take back an acknowledgement.
    exp_stat_sn: Sn,
    r2ts_at_once: u32,
    /// None while an answer from the near end is awaited.
    last_heard: Option<Instant>,
    /// No pause ends before this.
    next_timeout: Option<Instant>,
    /// What the switch in front has done that ends the connection.
    pub fault: Option<&'static str>,
}

impl FarEnd {
    pub fn new(
        budgets: (Arc<Budget>, Arc<Budget>),
        exp_stat_sn: Sn,
        monitor: &ConnectionMonitor,
    ) -> Self {
        Self {
            notes: NoteReader::default(),
            credit: Credit::new(budgets.0, budgets.1),
            announced: None,
            writes: Default::default(),
            due: VecDeque::new(),
            trunk: VecDeque::new(),
            exp_stat_sn,
            r2ts_at_once: monitor.negotiated.parameters[Key::MaxOutstandingR2T].max(1),
            last_heard: None,
            next_timeout: None,
            fault: None,
        }
    }

    /// Returns the PDU if the relay is to have it now.
    pub fn receive(&mut self, pdu: Pdu, now: Instant) -> Option<Pdu> {
        self.last_heard = Some(now);
        let outcome = match self.notes.read(pdu) {
            Received::Pdu(pdu) => self.take_request(pdu),
            Received::Note(note) => self.take_note(note).map(|()| None),
            Received::Nothing => Ok(None),
        };
        outcome.inspect_err(|fault| self.fault = Some(fault)).ok().flatten()
    }

    fn take_note(&mut self, note: Note) -> Result<(), &'static str> {
        match note {
            Note::Begin { cost } => self.announced = Some(cost),
            Note::Asking { tag, first_ttt, start, burst_len } => {
                if let Some(write) = self.wake(tag) {
                    write.start(first_ttt, start, burst_len)?;
                }
            }
            Note::HandBack { tag } => {
                self.wake(tag).into_iter().for_each(|it| it.is_handed_back = true)
            }
            Note::End { tag } => {
                self.release(tag);
                self.writes.remove(&tag);
                self.due.retain(|due| *due != tag);
            }
            Note::Want { bytes } => self.credit.want(bytes),
            Note::Heeded { serial } => self.credit.note_heeded(serial),
            Note::Credit { .. } | Note::Saved { .. } => {}
        }
        Ok(())
    }

    fn take_request(&mut self, pdu: Pdu) -> Result<Option<Pdu>, &'static str> {
        let (header, announced) = (*pdu.header(), self.announced.take());
        if !pdu.header_intact() {
            return Ok(Some(pdu));
        } else if self.exp_stat_sn.precedes(header.exp_stat_sn()) {
            self.exp_stat_sn = header.exp_stat_sn();
        }
        let tag = header.itt();
        if let Some(cost) = announced {
            let has_place = self.writes.len() < MAX_WRITES && !self.writes.contains_key(&tag);
            if !has_place || !self.credit.spend(cost) {
                return Err("accelerated a write without credit");
            }
            let write = Some(HeldWrite::new(header.expected_length(), cost));
            self.writes
                .insert(tag, Entry { cost, lun: header.lun(), pause: None, write, is_due: false });
        } else if header.opcode() == Opcode::TASK_REQUEST {
            for (tag, entry) in &mut self.writes {
                if header.aborts_task(*tag, |lun| lun == entry.lun) {
                    entry.pause = Some(Pause::by(&header));
                }
            }
        } else if header.opcode() == Opcode::DATA_OUT
            && header.ttt() != Tag::RESERVED
            && self.is_accelerated(tag)
        {
            return self.wake(tag).map_or(Ok(None), |write| write.take_data(pdu));
        }
        Ok(Some(pdu))
    }

    fn is_accelerated(&self, tag: Tag) -> bool {
        let entry = self.writes.get(&tag);
        entry.is_some_and(|entry| entry.write.as_ref().is_none_or(|write| !write.is_handed_back))
    }

    /// The write with this tag, which [`next_input`](Self::next_input) will then look at.
    fn wake(&mut self, tag: Tag) -> Option<&mut HeldWrite> {
        let entry = self.writes.get_mut(&tag).filter(|entry| entry.write.is_some())?;
        if !std::mem::replace(&mut entry.is_due, true) {
            self.due.push_back(tag);
        }
        entry.write.as_mut()
    }

    /// Frees a write's data. Returns how many R2Ts it has answered.
    fn release(&mut self, tag: Tag) -> Option<u32> {
        let entry = self.writes.get_mut(&tag)?;
        let write = entry.write.take()?;
        self.credit.refund(entry.cost);
        Some(write.answered)
    }

    /// Takes what the relay has for the initiator.
    pub fn send(&mut self, mut pdu: Pdu) {
        let header = *pdu.header();
        match (header.opcode(), pdu.rejected()) {
            _ if self.writes.is_empty() || !pdu.header_intact() => {}
            (Opcode::R2T, _) if self.writes.contains_key(&header.itt()) => {
                if self.wake(header.itt()).is_some_and(|write| !write.take_r2t(header)) {
                    self.fault = Some("has a target that sends R2Ts without end");
                }
                return;
            }
            (_, Some(quoted)) if quoted.opcode() == Opcode::DATA_OUT && pdu.data_intact() => {
                let write = self.writes.get(&quoted.itt()).and_then(|entry| entry.write.as_ref());
                if let Some(write) = write {
                    pdu = Pdu::new(header, write.as_sent(quoted).0.to_vec());
                }
            }
            (Opcode::TASK_RESPONSE | Opcode::REJECT, quoted) => {
                self.resume(|pause| pause.request == quoted.unwrap_or(header).itt())
            }
            _ if header.has_scsi_status() => {
                let answered = self.release(header.itt()).filter(|answered| *answered > 0);
                let round_trips = answered.map(|answered| answered.div_ceil(self.r2ts_at_once));
                self.trunk
                    .extend(round_trips.map(|round_trips| Note::Saved { round_trips }.into()));
            }
            _ => {}
        }
        send_literally(pdu, &mut self.trunk);
    }

    fn resume(&mut self, is_over: impl Fn(&Pause) -> bool) {
        let mut resumed: Vec<_> = (self.writes.iter_mut())
            .filter_map(|(tag, entry)| entry.pause.take_if(|pause| is_over(pause)).map(|_| *tag))
            .collect();
        resumed.sort_unstable_by_key(|tag| tag.0);
        for tag in resumed {
            self.wake(tag);
        }
        self.next_timeout = self.writes.values().filter_map(|entry| entry.pause?.until).min();
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.next_timeout
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.next_timeout.is_some_and(|due| due <= now) {
            self.resume(|pause| pause.until.is_some_and(|until| until <= now));
        }
    }

    #[inline]
    pub fn has_output(&self) -> bool {
        !self.trunk.is_empty() || self.credit.has_news()
    }

    #[inline]
    pub fn poll_trunk(&mut self) -> Option<Pdu> {
        self.trunk.pop_front().or_else(|| self.credit.take_news().map(Pdu::from))
    }

    #[inline]
    pub fn has_input(&self) -> bool {
        !self.due.is_empty() && self.last_heard.is_some()
    }

    /// The next Data-Out for the target. None is given for a task that has ended.
    pub fn next_input(&mut self, monitor: &ConnectionMonitor, now: Instant) -> Option<Pdu> {
        if self.last_heard.take_if(|heard| *heard + TRUSTED_SILENCE < now).is_some() {
            self.credit.repeat();
            return None;
        }
        while let Some(&tag) = self.due.front() {
            let entry = self.writes.get_mut(&tag)?;
            if let Some(pause) = &mut entry.pause
                && entry.write.as_ref().is_some_and(HeldWrite::is_asked_for)
            {
                let until = *pause.until.get_or_insert(now + pause.patience);
                self.next_timeout = Some(self.next_timeout.map_or(until, |due| due.min(until)));
            }
            let may_go = entry.pause.is_none() && monitor.is_under_way(tag);
            let write = entry.write.as_mut().filter(|_| may_go);
            match write.and_then(|write| write.next_step(&monitor.negotiated.parameters)) {
                Some(Step::ToTarget(data)) => {
                    return Some(
                        data.edit(|header: Header| header.with_exp_stat_sn(self.exp_stat_sn)),
                    );
                }
                Some(Step::ToInitiator(r2t)) => self.trunk.push_back(r2t.into()),
                None => {
                    entry.is_due = false;
                    self.due.pop_front();
                }
            }
        }
        None
    }

    /// Frees the data of tasks that have ended without a status, as by an abort on any connection.
    pub fn forget_ended(&mut self, monitor: &ConnectionMonitor) {
        let ended = self.writes.keys().filter(|tag| !monitor.is_under_way(**tag));
        for tag in ended.copied().collect::<Vec<_>>() {
            self.release(tag);
        }
    }

    pub fn review_credit(&mut self) {
        self.credit.review();
    }

    pub fn holds_nothing(&self) -> bool {
        self.writes.values().all(|entry| entry.write.is_none())
    }
}
