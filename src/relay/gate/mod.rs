//! Carries out the rules on one connection.
//!
//! To answer a request itself, the gate sends upstream a NOP-Out with the same CmdSN and tag, and
//! gives the NOP-In's numbers to its own response. A command that must wait goes into the `queue`,
//! and so does every later one. If it is aborted there, a NOP-Out plugs its CmdSN, and the relay
//! leaves that NOP-In out of the initiator's numbering.

mod commands;
mod management;
pub mod output_queue;
mod queue;
mod responses;
mod session;
mod task;

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use crate::clock::Now;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{AsyncEvent, Digests, Direction, Header, Opcode, Pdu, PerDirection, Sn, Tag};
use crate::rules::hold::Holds;
use crate::rules::matcher::{Matcher, session_denial};
use crate::rules::{RuleSet, Verdict};
use crate::table::DigestKind;
use crate::trace::{Command, Party, PduRecord, View};
use output_queue::{Outgoing, Output, OutputQueue};
use queue::Queue;
use task::{Role, Task};

pub use session::SessionState;

/// How long an initiator has to log out when it is asked to.
const LOGOUT_TIME: Duration = Duration::from_secs(10);

pub struct Gate {
    matcher: Matcher,
    /// Whether a violation of the protocol ends the session.
    is_strict: bool,
    session: SessionState,
    /// The tasks that rules have touched, and the switch's own NOPs.
    tasks: foldhash::HashMap<Tag, Task>,
    queue: Queue,
    outputs: PerDirection<OutputQueue>,
    stalls: Holds,
    /// Our answers, in case a SNACK makes the upstream repeat what they stand for.
    answered: VecDeque<(Tag, Vec<Pdu>)>,
    /// Task management requests that await their responses.
    managing: Vec<Header>,
    /// The numbers as the two sides last heard them, for the PDUs that we make.
    next_cmd_sn: Sn,
    exp_stat_sn: Sn,
    next_stat_sn: Sn,
    window: (Sn, Sn),
    last_own_tag: u32,
    /// To be sent once the PDU that called for it is in the trace.
    own_r2t: Option<Header>,
    logout_deadline: Option<Instant>,
    /// Why the connection must end now.
    pub close_reason: Option<(Party, String)>,
}

/// The moment at which a PDU is handled, with the watch that it passes.
struct PduContext<'a> {
    monitor: &'a mut ConnectionMonitor,
    time: SystemTime,
    now: Instant,
}

impl<'a> PduContext<'a> {
    fn new(monitor: &'a mut ConnectionMonitor, now: Now) -> Self {
        Self { monitor, time: now.wall, now: now.instant }
    }

    fn view<'b>(&'b self, pdu: &'b PduRecord) -> View<'b> {
        View { time: self.time, labels: Some(&self.monitor.labels), pdu: Some(pdu), event: None }
    }
}

impl Gate {
    /// `login` is the last login response, as the initiator got it.
    pub fn new(login: &Header, session: SessionState) -> Self {
        Self {
            matcher: Matcher::default(),
            is_strict: false,
            session,
            tasks: Default::default(),
            queue: Queue::default(),
            outputs: Default::default(),
            stalls: Holds::default(),
            answered: VecDeque::new(),
            managing: Vec::new(),
            next_cmd_sn: login.exp_cmd_sn(),
            exp_stat_sn: login.stat_sn().plus(1),
            next_stat_sn: login.stat_sn().plus(1),
            window: (login.exp_cmd_sn(), login.max_cmd_sn()),
            last_own_tag: 0,
            own_r2t: None,
            logout_deadline: None,
            close_reason: None,
        }
    }

    pub fn set_rules(
        &mut self,
        rule_set: &RuleSet,
        is_strict: bool,
        monitor: &ConnectionMonitor,
        now: Instant,
    ) {
        (self.matcher, self.is_strict) = (Matcher::new(rule_set, &monitor.labels, now), is_strict);
        if let Some(active) = session_denial(rule_set, &monitor.labels) {
            active.count_hit();
            self.end(Party::Switch, format!("rule {} denies this session", active.rule.name));
        } else if self.matcher.has_policy {
            self.judge_held_again(monitor, now);
        }
    }

    /// Whether PDUs may go around the gate, so long as it is told of them by [`Self::note`].
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.matcher.is_empty()
            && !self.is_strict
            && self.tasks.is_empty()
            && self.answered.is_empty()
            && !self.is_holding()
            && self.close_reason.is_none()
    }

    /// Whether anything waits for time to pass.
    #[inline]
    pub fn is_holding(&self) -> bool {
        !(self.queue.is_empty()
            && self.outputs.iter().all(OutputQueue::is_empty)
            && self.stalls.is_free()
            && self.logout_deadline.is_none())
    }

    /// The tasks that wait for the switch, and not for the upstream.
    pub fn held_tags(&self) -> impl Iterator<Item = Tag> {
        self.queue
            .requests()
            .chain(self.outputs.iter().flat_map(OutputQueue::headers))
            .map(Header::itt)
    }

    /// Follows the numbers of a PDU that goes to the initiator, or upstream.
    #[inline]
    pub fn note(&mut self, direction: Direction, header: &Header) {
        if direction.is_from_target() {
            self.window = (header.exp_cmd_sn(), header.max_cmd_sn());
            if header.takes_stat_sn() && !header.stat_sn().precedes(self.next_stat_sn) {
                self.next_stat_sn = header.stat_sn().plus(1);
            }
        } else {
            self.exp_stat_sn = header.exp_stat_sn();
            if header.opcode().is_request()
                && !header.is_immediate()
                && !header.cmd_sn().precedes(self.next_cmd_sn)
            {
                self.next_cmd_sn = header.cmd_sn().plus(1);
            }
        }
    }

    /// Whether a PDU with this header would go straight on, so that its data need not be read.
    pub fn passes_unread(
        &self,
        direction: Direction,
        header: &Header,
        monitor: &ConnectionMonitor,
        time: SystemTime,
    ) -> bool {
        if self.is_idle() {
            return true;
        }
        let pdu = Pdu::bare(*header);
        let is_command = header.opcode() == Opcode::SCSI_COMMAND;
        let command =
            if is_command { Some(Command::of(&pdu)) } else { monitor.command_of(header.itt()) };
        let record = PduRecord {
            command,
            digests: monitor.negotiated.parameters.digests(),
            ..PduRecord::bare(direction, &pdu)
        };
        let view = View { time, labels: Some(&monitor.labels), pdu: Some(&record), event: None };
        command.is_some_and(|command| command.cdb.is_read() || command.cdb.is_write())
            && header.ahs_len() == 0
            && !(self.is_strict
                || self.is_holding()
                || self.tasks.contains_key(&header.itt())
                || self.close_reason.is_some())
            && self.answered.iter().all(|(tag, _)| *tag != header.itt())
            && self.matcher.ignores(&view)
    }

    pub fn end(&mut self, party: Party, reason: impl Into<String>) {
        self.close_reason.get_or_insert((party, reason.into()));
    }

    pub fn take_request(&mut self, pdu: Pdu, monitor: &mut ConnectionMonitor, now: Now) {
        let time = now.wall;
        let (header, at) = (*pdu.header(), &mut PduContext::new(monitor, now));
        let is_tag_in_use = at.monitor.is_under_way(header.itt());
        let mut record = at.monitor.observe(Direction::ToTarget, &pdu, time);
        let is_known = header.opcode().name().is_some()
            && !header.opcode().is_from_target()
            && header.opcode() != Opcode::LOGIN_REQUEST;
        self.check_strictly(at);
        // A target might find a command in what the rules cannot read.
        if !pdu.header_intact() && (self.matcher.has_policy || self.is_holding()) {
            self.end(
                Party::Initiator,
                "it sent a header with a wrong digest, which the rules cannot judge",
            );
        } else if !is_known && self.matcher.has_policy {
            self.end(
                Party::Initiator,
                format!("it sent a {}, which the rules cannot judge", header.opcode()),
            );
        }
        let original = pdu.clone();
        match header.opcode() {
            _ if self.close_reason.is_some() => {}
            _ if !pdu.header_intact() || !is_known => self.send_upstream(pdu.into()),
            Opcode::DATA_OUT => self.data_out(pdu, &mut record, at),
            Opcode::SNACK => self.pass(pdu, &mut record, at),
            _ if !self.claim_tag(&header) => {}
            Opcode::SCSI_COMMAND => self.command(pdu, &mut record, is_tag_in_use, at),
            _ => self.other_request(pdu, &mut record, at),
        }
        record.is_at_switch = self.answers(header.itt());
        at.monitor.publish(record, &original, time);
        if let Some(r2t) = self.own_r2t.take() {
            self.send_to_initiator(r2t.into(), at);
        }
        self.advance_queue();
    }

    fn answers(&self, tag: Tag) -> bool {
        self.tasks.get(&tag).is_some_and(|task| matches!(task.role, Role::Answering(_)))
    }

    fn check_strictly(&mut self, at: &PduContext<'_>) {
        if let Some(event) = at.monitor.violation().filter(|_| self.is_strict) {
            self.end(
                event.party.unwrap_or(Party::Switch),
                format!("the route is strict, and {}", event.message),
            );
        }
    }

    /// Takes from a verdict all that concerns the connection rather than the task.
    fn act_on_connection(
        &mut self,
        verdict: &mut Verdict,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) {
        if let Some(new) = &verdict.marks {
            record.rules = Some(
                record
                    .rules
                    .take()
                    .map_or_else(|| new.clone(), |old| [&old[..], &new[..]].concat().into()),
            );
        }
        verdict.findings.drain(..).for_each(|finding| at.monitor.note(finding));
        self.stalls.add_new_rules(&mut verdict.stalls);
        if let Some(rule) = verdict.disconnected_by.take() {
            self.end(Party::Switch, format!("the fault {rule} cut the connection"));
        }
        if verdict.asks_logout {
            self.ask_logout(at.monitor, at.now);
        }
    }

    /// Does to a PDU that is not a command what its task's rules and its own ask for.
    fn treat(
        &mut self,
        pdu: Pdu,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) -> (Outgoing, Verdict) {
        let (mut out, task) = (Outgoing::from(pdu), self.tasks.get_mut(&record.header.itt()));
        if let Some(task) = task {
            record.rules.clone_from(&task.marks);
            out.damage(&mut task.damage);
        }
        let touched = record.rules.as_ref().map_or(&[][..], |marks| marks);
        let mut verdict =
            self.matcher.verdict_without(&at.view(record), None, touched, &self.session.1, at.now);
        if verdict.marks.is_some() {
            self.act_on_connection(&mut verdict, record, at);
            out.damage(&mut verdict.damage);
            out.holds = std::mem::take(&mut verdict.holds);
        }
        if record.direction.is_from_target() {
            record.header_intact &= out.bad_digest != Some(DigestKind::Header);
            record.data_intact &= out.bad_digest != Some(DigestKind::Data);
        }
        (out, verdict)
    }

    fn pass(&mut self, pdu: Pdu, record: &mut PduRecord, at: &mut PduContext<'_>) {
        let (out, _) = self.treat(pdu, record, at);
        self.send_upstream(out);
    }

    fn send_upstream(&mut self, out: Outgoing) {
        if self.close_reason.is_none() {
            self.note(Direction::ToTarget, out.pdu.header());
            self.outputs[Direction::ToTarget].push(out, !self.stalls.is_free());
        }
    }

    /// A tag from a range that no known initiator uses.
    fn own_tag(&mut self) -> Tag {
        loop {
            self.last_own_tag = (self.last_own_tag + 1) % (1 << 20);
            let tag = Tag(0xfe50_0000 | self.last_own_tag);
            if !self.tasks.contains_key(&tag) {
                return tag;
            }
        }
    }

    /// Buys a StatSN for the Async Message that asks the initiator to log out.
    pub fn ask_logout(&mut self, monitor: &ConnectionMonitor, now: Instant) {
        if self.logout_deadline.is_none() && !monitor.logged_out {
            self.logout_deadline = Some(now + LOGOUT_TIME);
            let seconds = u16::try_from(LOGOUT_TIME.as_secs()).unwrap_or(u16::MAX);
            let message = Header::new(Opcode::ASYNC_MESSAGE)
                .with_itt(Tag::RESERVED)
                .with_async_event(AsyncEvent::REQUEST_LOGOUT)
                .with_async_seconds(seconds);
            self.send_own_nop(Role::Answering(vec![message.into()]));
        }
    }

    /// Makes an idle upstream show that it is there.
    pub fn ping(&mut self) {
        self.send_own_nop(Role::Plugging);
    }

    fn send_own_nop(&mut self, role: Role) {
        let request = Header::new(Opcode::NOP_OUT)
            .with_immediate(true)
            .with_itt(self.own_tag())
            .with_cmd_sn(self.next_cmd_sn)
            .with_exp_stat_sn(self.exp_stat_sn);
        self.tasks.insert(request.itt(), Task::new(request, role));
        self.send_upstream(task::stand_in(&request));
    }

    /// Lets go of what has waited long enough. Returns whether any of that is bound upstream.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        if self.logout_deadline.is_some_and(|deadline| deadline <= now) {
            self.end(Party::Switch, "the initiator did not log out when it was asked to");
        }
        self.outputs[Direction::ToInitiator].handle_timeout(now);
        let is_freed = self.stalls.handle_timeout(now)
            | self.outputs[Direction::ToTarget].handle_timeout(now)
            | self.queue.handle_timeout(now);
        self.advance_queue();
        is_freed
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let [upstream, initiator] =
            Direction::BOTH.map(|direction| self.outputs[direction].poll_timeout());
        [
            upstream,
            initiator,
            self.queue.poll_timeout(),
            self.stalls.poll_timeout(),
            self.logout_deadline,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Whether no more should be read from that side for now.
    pub fn is_full(&self, direction: Direction) -> bool {
        self.outputs[direction].is_full()
            || (direction == Direction::ToTarget
                && (self.queue.is_full() || self.outputs[Direction::ToInitiator].is_full()))
    }

    pub fn has_output(&self, direction: Direction) -> bool {
        !self.outputs[direction].is_empty()
    }

    /// See [`OutputQueue::pop`].
    pub fn output(
        &mut self,
        direction: Direction,
        digests: Digests,
        can_split: bool,
        now: Instant,
        finish: impl FnOnce(Pdu) -> Pdu,
    ) -> Option<Output> {
        if !self.stalls.is_free() || self.close_reason.is_some() {
            return None;
        }
        self.outputs[direction].pop(digests, can_split, now, finish)
    }
}
