//! Follows every PDU of one connection, inline, on state that is the connection's own.

pub mod counts;
mod devices;
mod doubtful_tags;
mod health;
mod inquiries;
mod journal;
mod observed;
pub mod tally;
mod tasks;
pub mod usage;
mod waits;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::login::{Key, Observer};
use crate::pdu::{
    AsyncEvent, Direction, LoginStatus, LogoutReason, LogoutResponse, LunField, Opcode, Pdu,
    PerDirection, Stage, Tag, flag,
};
use crate::trace::keys::{self, PairJoiner};
use crate::trace::metrics::Meter;
use crate::trace::record::Kept;
use crate::trace::{
    Body, Command, Event, Intake, Labels, Party, PduRecord, Record, Severity, Tracer,
};
use health::{Checker, Seen};
use inquiries::Inquiry;
use tally::Finished;
use tasks::{Task, Tasks};

pub use devices::{DeviceCache, Devices};
pub use health::{duplicate_initiator, explain_refusal};
pub use journal::{Journal, JournalData};
pub use observed::Observed;
pub use tasks::{OpenCommand, RequestId};
pub use waits::{Obstacles, Waits};

/// Where records go.
enum Outlet {
    Live(Arc<Tracer>, Meter),
    /// For whoever reads a capture to take.
    Kept(Vec<Record>),
    #[cfg(any(test, feature = "fuzz"))]
    Nowhere,
}

/// Follows one connection: its login, its tasks, its counters and its health.
///
/// Every PDU goes to [`see`](Self::see), as the initiator sent or got it. To act on a PDU before it is
/// in the trace, call [`observe`](Self::observe) and then [`publish`](Self::publish) instead. Call
/// [`review`](Self::review) every [`review_period`](Self::review_period), and [`close`](Self::close)
/// at the end.
///
/// It is the owner of what a login agreed, of the table of tasks, and of whether a logout is under
/// way. The relay reads those from here, so that the trace and the relay cannot disagree.
pub struct ConnectionMonitor {
    outlet: Outlet,
    pub labels: Arc<Labels>,
    pub journal: Journal,
    pub negotiated: Observer,
    /// Its own, until it is given those of its initiator and target from a [`DeviceCache`].
    pub devices: Devices,
    /// False where a capture lacks some of the login.
    pub knows_keys: bool,
    pub is_logged_in: bool,
    /// The status with which the login failed.
    pub refusal: Option<LoginStatus>,
    /// Whether the target has agreed to a logout of this connection.
    pub logged_out: bool,
    /// Whether the initiator has asked for that.
    pub is_logging_out: bool,
    /// Whether the switch has asked it to.
    pub is_asked_to_log_out: bool,
    login_violation: Option<Event>,
    cid: Option<u16>,
    pdus: u32,
    pub waits: Waits,
    /// Of the last task that got its status.
    finished: Finished,
    /// Whether it sees copies of packets, of which some may be missing.
    is_passive: bool,
    tasks: Tasks,
    health: Checker,
    /// How long a request may go unanswered before that is a finding.
    patience: Duration,
    next_review: SystemTime,
    joiners: PerDirection<PairJoiner>,
}

impl ConnectionMonitor {
    /// Before most initiators give up on a command, which they do after 30 seconds.
    pub const USUAL_PATIENCE: Duration = Duration::from_secs(20);

    pub fn live(tracer: Arc<Tracer>, labels: Labels, patience: Duration) -> Self {
        Self::new(Outlet::Live(tracer, Meter::default()), labels, patience)
    }

    pub fn of_capture(labels: Labels) -> Self {
        Self::new(Outlet::Kept(Vec::new()), labels, Self::USUAL_PATIENCE)
    }

    /// Like a live one, but its records go nowhere.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn unpublished(labels: Labels) -> Self {
        Self::new(Outlet::Nowhere, labels, Self::USUAL_PATIENCE)
    }

    /// Takes the new name of a route or a trunk.
    pub fn relabel(&mut self, labels: &Arc<Labels>) {
        if let Outlet::Live(_, meter) = &mut self.outlet
            && labels.route != self.labels.route
        {
            *meter = Meter::default();
        }
        self.labels = labels.clone();
    }

    /// From now on another connection of the session may take CmdSNs that this one does not see.
    pub fn note_siblings(&mut self) {
        self.health.has_siblings = true;
    }

    fn new(outlet: Outlet, labels: Labels, patience: Duration) -> Self {
        Self {
            is_passive: matches!(outlet, Outlet::Kept(_)) || labels.intake == Intake::Observed,
            outlet,
            labels: Arc::new(labels),
            journal: Journal::default(),
            negotiated: Observer::default(),
            devices: Devices::default(),
            knows_keys: true,
            is_logged_in: false,
            refusal: None,
            logged_out: false,
            is_logging_out: false,
            is_asked_to_log_out: false,
            login_violation: None,
            cid: None,
            pdus: 0,
            waits: Waits::default(),
            finished: Default::default(),
            tasks: Tasks::default(),
            health: Checker::default(),
            patience,
            next_review: SystemTime::UNIX_EPOCH,
            joiners: Default::default(),
        }
    }

    pub fn see(&mut self, direction: Direction, pdu: &Pdu, now: SystemTime) {
        let record = self.observe(direction, pdu, now);
        self.publish(record, pdu, now);
    }

    /// Follows a PDU. Its record must then be published.
    pub fn observe(&mut self, direction: Direction, pdu: &Pdu, now: SystemTime) -> PduRecord {
        let mut record = PduRecord::bare(direction, pdu);
        self.pdus = self.pdus.wrapping_add(1);
        record.number = self.pdus;
        if self.is_logged_in {
            record.digests = self.negotiated.parameters.digests();
        }
        let is_sound = self.health.is_sound(&record);
        // Across a gap, the tag may have passed to a task that moves block data.
        let is_data = matches!(pdu.opcode(), Opcode::DATA_IN | Opcode::DATA_OUT);
        let is_doubtful = is_data
            && self.health.has_lost_track()
            && self
                .tasks
                .by_tag
                .get(&pdu.header().itt())
                .is_some_and(|task| !self.health.has_followed(task));
        let lun_field = is_sound.then(|| self.follow_task(&mut record, pdu, now));
        match pdu.opcode().carries_text() {
            true => self.follow_text(&mut record, pdu),
            false if is_doubtful => {}
            false => record.keep_protocol_data(pdu),
        }
        if let Some(lun_field) = lun_field {
            if record.kept.is_some() && direction.is_from_target() {
                inquiries::heed_sense(&record, lun_field, &self.devices);
            }
            self.follow_connection(&record, now);
        }
        record
    }

    pub fn publish(&mut self, mut record: PduRecord, pdu: &Pdu, now: SystemTime) {
        {
            let mut journal = self.journal.lock();
            journal.add_pdu(now, &record);
            journal.usage.count(&record, self.finished, self.tasks.awaited());
            // The news that the window has opened may come on another connection.
            journal.usage.is_window_closed &= !self.health.has_siblings;
            journal.is_waiting = self.tasks.awaited() > 0;
        }
        let labelled = |record| Record {
            time: now,
            labels: Some(self.labels.clone()),
            body: Body::Pdu(record),
        };
        match &mut self.outlet {
            #[cfg(any(test, feature = "fuzz"))]
            Outlet::Nowhere => {}
            Outlet::Kept(records) => records.push(labelled(record)),
            Outlet::Live(tracer, meter) => {
                meter.count(&tracer.metrics, &self.labels, &record);
                if tracer.is_wanted() {
                    if tracer.is_user_data_wanted()
                        && record.data().len() < pdu.data().len()
                        && !pdu.opcode().carries_text()
                    {
                        record.user_data = Some(pdu.data().into());
                    }
                    tracer.push(labelled(record));
                }
            }
        }
        if self.health.has_found() {
            self.report(now);
        }
    }

    /// How the PDU that has been observed, and not yet published, broke the protocol, or the login did.
    pub fn violation(&self) -> Option<&Event> {
        self.login_violation.as_ref().or(self.health.violation())
    }

    /// Tells of an event once that PDU is published.
    pub fn note(&mut self, event: Event) {
        self.health.note(event);
    }

    pub fn command_of(&self, tag: Tag) -> Option<Command> {
        self.tasks.by_tag.get(&tag)?.command
    }

    /// Also those that have ended and are still remembered.
    pub fn has_tasks(&self) -> bool {
        !self.tasks.by_tag.is_empty()
    }

    pub fn tasks_under_way(&self) -> usize {
        self.tasks.awaited()
    }

    /// Whether a task with this tag may still be answered.
    pub fn is_under_way(&self, tag: Tag) -> bool {
        self.tasks.by_tag.get(&tag).is_some_and(|task| !task.is_finished())
    }

    pub fn open_command(&self, tag: Tag) -> Option<OpenCommand> {
        let task = self
            .tasks
            .by_tag
            .get(&tag)
            .filter(|task| task.command.is_some() && !task.is_finished())?;
        Some(OpenCommand { cmd_sn: task.cmd_sn, is_in_doubt: task.needs_no_response })
    }

    /// Whether a capture is running that needs every byte to pass through memory.
    pub fn needs_user_data(&self) -> bool {
        matches!(&self.outlet, Outlet::Live(tracer, _) if tracer.is_user_data_wanted())
    }

    /// How often [`Self::review`] is due.
    pub fn review_period(&self) -> Duration {
        self.patience / 4
    }

    /// For a capture, which has no timer.
    pub fn is_review_due(&self, now: SystemTime) -> bool {
        now >= self.next_review
    }

    pub fn held_bytes(&self) -> usize {
        self.tasks.by_tag.capacity() * size_of::<(Tag, Task)>()
    }

    /// Takes the tasks that a rule is holding, whose delay is not the target's.
    pub fn note_held(&mut self, tags: impl Iterator<Item = Tag>, now: SystemTime) {
        self.tasks.note_held(tags, now);
    }

    /// Takes a task that a rule has held until now.
    pub fn note_released(&mut self, tag: Tag, now: SystemTime) {
        if let Some(task) = self.tasks.by_tag.get_mut(&tag) {
            task.waits.leave_queue(task.age(now));
        }
    }

    /// Takes the tasks that task management has ended, also on another connection of the session.
    pub fn note_aborted(&mut self, is_aborted: impl Fn(&RequestId) -> bool) {
        self.tasks.abort(is_aborted);
        self.journal.lock().is_waiting = self.tasks.awaited() > 0;
    }

    /// Looks for requests that are overdue.
    pub fn review(&mut self, now: SystemTime) {
        self.next_review = now.checked_add(self.review_period()).unwrap_or(now);
        self.tasks.forget_finished(now);
        self.health.check_overdue(&mut self.tasks, self.patience, now);
        let is_judged = |task: &Task| !self.is_passive || self.health.has_followed(task);
        self.journal.lock().usage.overdue =
            self.tasks.overdue(self.patience / 2, &self.waits, is_judged, now);
        self.report(now);
    }

    fn report(&mut self, now: SystemTime) {
        for (event, is_shown) in self.health.take_found() {
            if is_shown {
                self.tell_at(event, now);
            } else if let Outlet::Live(tracer, _) = &self.outlet {
                tracer.metrics.count_finding(&event);
                self.journal.lock().counters.count_event(&event);
            }
        }
    }

    pub fn tell(&mut self, event: Event) {
        self.tell_at(event, SystemTime::now());
    }

    pub fn tell_at(&mut self, event: Event, time: SystemTime) {
        self.journal.lock().add_event(time, &event);
        let record = Record { time, labels: Some(self.labels.clone()), body: Body::Event(event) };
        match &mut self.outlet {
            Outlet::Live(tracer, _) => tracer.announce(record),
            #[cfg(any(test, feature = "fuzz"))]
            Outlet::Nowhere => {}
            Outlet::Kept(records) => records.push(record),
        }
    }

    /// Records how the connection ended, with what it left unanswered.
    pub fn close(&mut self, mut ending: Event, now: SystemTime) -> Event {
        if !self.logged_out && self.is_logged_in {
            self.health.check_abandoned(&self.tasks, ending.party, now);
            self.report(now);
        } else if !self.is_logged_in && self.refusal.is_none() {
            ending.message += health::explain_broken_login(&self.journal.lock().negotiated);
        }
        self.tell_at(ending.clone(), now);
        ending
    }

    /// PDUs may have passed unseen, so nothing can be concluded from what came before.
    pub fn lose_track(&mut self) {
        self.knows_keys &= self.is_logged_in;
        self.joiners = Default::default();
        self.health.lose_track();
        let usage = &mut self.journal.lock().usage;
        usage.overdue.clear();
        usage.is_window_closed = false;
    }

    /// Of a passive one: the tasks whose responses may have been missed no longer count as under way.
    pub fn forget_unfollowed(&mut self, now: SystemTime) {
        let is_stale =
            |task: &Task| !self.health.has_followed(task) && task.age(now) > self.patience;
        self.tasks.forget(is_stale);
    }

    /// The records of a capture since the last call.
    pub fn take_records(&mut self, into: &mut Vec<Record>) {
        if let Outlet::Kept(records) = &mut self.outlet {
            into.append(records);
        }
    }

    /// Returns the LUN field of the PDU's task, or else its own.
    fn follow_task(&mut self, record: &mut PduRecord, pdu: &Pdu, now: SystemTime) -> LunField {
        let header = pdu.header();
        self.devices.refresh();
        let agreed = (self.knows_keys && self.is_logged_in).then_some(&self.negotiated.parameters);
        let seen = Seen {
            header,
            party: Party::sender(record.direction),
            agreed,
            is_logged_in: self.is_logged_in,
            now,
        };
        if let Some(mut task) = Task::opened_by(pdu, &self.devices, now) {
            if self.tasks.make_room() {
                self.health.lose_track();
            }
            self.health.check(&seen, Some(&mut task), true);
            record.command = task.command;
            task.waits = self.waits.begin_task(now);
            task.follow_bursts(header, &self.waits, now);
            if let Some(earlier) = self.tasks.add(header.itt(), task) {
                self.health.check_reused_tag(header, &earlier);
            }
            return header.lun();
        }
        let mut task = self.tasks.by_tag.get_mut(&header.itt());
        self.health.check(&seen, task.as_deref_mut(), false);
        let Some(task) = task else { return header.lun() };
        record.command = task.command;
        let lun_field = task.lun_field;
        if task.inquiry != Inquiry::No {
            // Gaps are common in a capture, and no policy rests on what is learnt from one.
            let is_whole = match self.is_passive {
                true => self.health.has_followed(task),
                false => !self.health.has_lost_track(),
            };
            let is_sure = is_whole && !self.tasks.doubtful.has(header.itt());
            inquiries::follow(task, pdu, is_sure, &self.devices);
        }
        task.follow_bursts(header, &self.waits, now);
        if header.takes_stat_sn() && !task.is_answered {
            let latency = task.age(now);
            record.latency = Some(latency);
            let waited = task.waits.finish(counts::nanos(latency), &self.waits, now);
            // Across a gap, the response may be to a later task with the same tag.
            let is_timed = !self.is_passive || self.health.has_followed(task);
            self.finished = Finished { bytes: task.expected, waited, is_timed };
            self.tasks.answer(header.itt());
        }
        lun_field
    }

    fn follow_text(&mut self, record: &mut PduRecord, pdu: &Pdu) {
        let joiner = &mut self.joiners[record.direction];
        let continues = pdu.header().has(flag::CONTINUE);
        let data = joiner.overwrite_secrets(pdu.data(), continues);
        let pairs = joiner.add(pdu.data(), continues);
        self.negotiated.hear(record.direction, &pairs);
        let keys = keys::masked(&pairs);
        if !self.is_logged_in {
            keys::note(&mut self.journal.lock().negotiated, record.direction, &keys);
        }
        record.kept = Some(Arc::new(Kept { ahs: pdu.ahs().to_vec(), data, keys }));
    }

    fn follow_connection(&mut self, record: &PduRecord, now: SystemTime) {
        let header = &record.header;
        match header.opcode() {
            Opcode::LOGIN_REQUEST => self.cid = Some(header.cid()),
            Opcode::LOGIN_RESPONSE if !header.login_status().is_success() => {
                self.refusal = Some(header.login_status())
            }
            Opcode::LOGIN_RESPONSE
                if header.transit() == Some(Stage::FULL_FEATURE) && !self.is_logged_in =>
            {
                self.complete_login()
            }
            Opcode::LOGOUT_REQUEST => {
                self.is_logging_out = header.logout_reason() == LogoutReason::CLOSE_SESSION
                    || self.cid.is_none_or(|cid| cid == header.cid());
            }
            Opcode::LOGOUT_RESPONSE => {
                self.logged_out |=
                    self.is_logging_out && header.logout_response() == LogoutResponse::CLOSED
            }
            Opcode::TASK_REQUEST => self.tasks.manage(header),
            Opcode::TASK_RESPONSE => self.tasks.settle(header),
            Opcode::SNACK => self.tasks.note_snack(header),
            Opcode::REJECT => {
                record.rejected().inspect(|rejected| self.tasks.reject(rejected));
                self.health.note_reject(record, now);
            }
            Opcode::ASYNC_MESSAGE if header.async_event() != AsyncEvent::SCSI => {
                let is_ours =
                    self.is_asked_to_log_out && header.async_event() == AsyncEvent::REQUEST_LOGOUT;
                self.health.note_async(header, if is_ours { Party::Switch } else { Party::Target })
            }
            _ => {}
        }
    }

    fn complete_login(&mut self) {
        self.is_logged_in = true;
        let (agreed, mut journal) = (&self.negotiated.parameters, self.journal.lock());
        if self.is_passive {
            // A capture need not hold every connection of a session.
            self.health.has_siblings |= !self.knows_keys || agreed[Key::MaxConnections] > 1;
        }
        if self.knows_keys {
            keys::settle(&mut journal.negotiated, agreed);
            let is_leading_normal =
                self.labels.target.is_some() && self.labels.session == self.labels.connection;
            self.health.check_login(&journal.negotiated, agreed, is_leading_normal);
            self.login_violation = self.health.violation().cloned();
            self.health.note(Event::new(
                "negotiated",
                Severity::Info,
                keys::describe(&journal.negotiated),
            ));
        }
    }
}
