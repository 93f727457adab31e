//! The gate's state, its timers and its output.

use std::time::{Duration, Instant};

use super::output_queue::{Outgoing, Output, OutputQueue};
use super::queue::Queue;
use super::task::Task;
use crate::clock::Now;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{AsyncEvent, Digests, Direction, Header, Opcode, Pdu, PerDirection, Sn, Tag};
use crate::relay::aborts::{AbortCount, Aborts};
use crate::relay::bursts::Bursts;
use crate::relay::control::Doubt;
use crate::relay::form::Form;
use crate::relay::key_policy::Guard;
use crate::relay::numbering::Numbers;
use crate::relay::send_targets::SendTargets;
use crate::rules::Verdict;
use crate::rules::hold::Holds;
use crate::rules::matcher::Matcher;
use crate::rules::throttle::SessionLimiters;
use crate::table::DigestKind;
use crate::trace::{Party, PduRecord, View};

/// How long an initiator has to log out when it is asked to.
const LOGOUT_TIME: Duration = Duration::from_secs(10);
/// How long an aborted task is remembered, for PDUs of it that are still on their way.
const KEEP_ABORTED_FOR: Duration = Duration::from_secs(300);

/// Holds PDUs back, answers them or damages them, as the rules ask.
///
/// The [`Relay`](crate::relay::state::Relay) gives it each PDU through [`take_request`](Self::take_request)
/// or [`take_response`](Self::take_response), and takes the result from [`output`](Self::output). While
/// it [`is_idle`](Self::is_idle), PDUs may go around it.
#[derive(Default)]
pub struct Gate {
    pub(super) matcher: Matcher,
    /// Whether a violation of the protocol ends the session.
    is_strict: bool,
    /// The tasks that rules have touched.
    pub(super) tasks: foldhash::HashMap<Tag, Task>,
    pub(super) queue: Queue,
    /// Commands that were dropped to let an abort through. If it is declined, they still need an answer.
    pub(super) dropped: Vec<(Header, AbortCount)>,
    pub bursts: Bursts,
    /// Why the target may no longer frame requests as we do. A policy that comes later must know.
    pub(super) doubt: Doubt,
    outputs: PerDirection<OutputQueue>,
    stalls: Holds,
    /// To be sent once the PDU that called for it is in the trace.
    pub(super) own_r2t: Option<Header>,
    pub(super) logout_deadline: Option<Instant>,
    /// Why the connection must end now.
    pub close_reason: Option<(Party, String)>,
}

/// What the gate borrows while it handles one PDU, order or time-out.
pub struct PduContext<'a> {
    pub monitor: &'a mut ConnectionMonitor,
    pub numbers: Numbers<'a>,
    pub aborts: &'a mut Aborts,
    pub limiters: &'a SessionLimiters,
    pub send_targets: &'a mut SendTargets,
    pub now: Now,
}

impl PduContext<'_> {
    pub(super) fn view<'b>(&'b self, pdu: &'b PduRecord) -> View<'b> {
        View {
            time: self.now.wall,
            labels: Some(&self.monitor.labels),
            pdu: Some(pdu),
            event: None,
        }
    }
}

impl Gate {
    pub fn new(doubt: Doubt) -> Self {
        Self { doubt, ..Self::default() }
    }

    pub fn set_rules(&mut self, matcher: Matcher, is_strict: bool, at: &mut PduContext<'_>) {
        (self.matcher, self.is_strict) = (matcher, is_strict);
        let objection = Guard::of(&self.matcher)
            .objection(&at.monitor.negotiated.parameters, self.doubt.get().map(String::as_str));
        if let Some(active) = self.matcher.denied_by.clone() {
            active.count_hit();
            self.end(Party::Switch, format!("rule {} denies this session", active.rule.name));
        } else if let Some(why) = objection {
            self.end(Party::Switch, why);
        } else if self.matcher.has_policy {
            self.judge_held_again(at);
        }
    }

    /// Whether it would pass every PDU on as it is.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.matcher.is_empty()
            && !self.is_strict
            && self.tasks.is_empty()
            && !self.is_holding()
            && self.close_reason.is_none()
    }

    /// Whether anything waits for time to pass.
    #[inline]
    pub fn is_holding(&self) -> bool {
        self.holds_pdus() || !self.stalls.is_free() || self.logout_deadline.is_some()
    }

    #[inline]
    pub fn holds_pdus(&self) -> bool {
        !self.queue.is_empty() || self.holds_output()
    }

    /// Whether it holds PDUs that were about to leave, and so all that follow them.
    #[inline]
    pub fn holds_output(&self) -> bool {
        !self.outputs.iter().all(OutputQueue::is_empty)
    }

    pub fn has_no_tasks(&self) -> bool {
        self.tasks.is_empty() && self.dropped.is_empty()
    }

    /// The tasks that wait for the switch, and not for the upstream.
    pub fn held_tags(&self) -> impl Iterator<Item = Tag> {
        let leaving = self.outputs.iter().flat_map(OutputQueue::headers);
        self.queue.requests().chain(leaving).map(Header::itt)
    }

    /// Whether a PDU with this header is sure to go straight on, so that its data need not be read.
    pub fn passes_unread(
        &self,
        direction: Direction,
        header: &Header,
        monitor: &ConnectionMonitor,
        window: (Sn, Sn),
        now: Now,
    ) -> bool {
        if self.is_idle() {
            return true;
        }
        let pdu = Pdu::bare(*header);
        let is_command = header.opcode() == Opcode::SCSI_COMMAND;
        let command = if is_command {
            Some(monitor.devices.command_in(&pdu))
        } else {
            monitor.command_of(header.itt())
        };
        let digests = monitor.negotiated.parameters.digests();
        let record = PduRecord { command, digests, ..PduRecord::bare(direction, &pdu) };
        let view =
            View { time: now.wall, labels: Some(&monitor.labels), pdu: Some(&record), event: None };
        command.is_some_and(|command| command.is_read() || command.is_write())
            && header.ahs_len() == 0
            && !(self.is_strict || self.is_holding() || self.close_reason.is_some())
            && !self.tasks.contains_key(&header.itt())
            && (!self.matcher.has_policy
                || direction.is_from_target()
                || self.form_of(&pdu, monitor, window) == Form::Sound)
            && self.matcher.ignores(&view)
    }

    /// Whether the only thing to write that way is a PDU whose data is still coming, and it may go now.
    pub fn lets_partial_through(&self, direction: Direction) -> bool {
        self.stalls.is_free() && self.outputs[direction].is_only_a_free_partial()
    }

    pub fn end(&mut self, party: Party, reason: impl Into<String>) {
        self.close_reason.get_or_insert((party, reason.into()));
    }

    pub(super) fn check_strictly(&mut self, at: &PduContext<'_>) {
        if let Some(event) = at.monitor.violation().filter(|_| self.is_strict) {
            let party = event.party.unwrap_or(Party::Switch);
            self.end(party, format!("the route is strict, and {}", event.message));
        }
    }

    /// Takes from a verdict all that concerns the connection rather than the task.
    pub(super) fn act_on_connection(
        &mut self,
        verdict: &mut Verdict,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) {
        if let Some(new) = &verdict.marks {
            let old = record.rules.take();
            record.rules =
                Some(old.map_or_else(|| new.clone(), |old| [&old[..], &new[..]].concat().into()));
        }
        verdict.findings.drain(..).for_each(|finding| at.monitor.note(finding));
        self.stalls.add_new_rules(&mut verdict.stalls);
        if let Some(rule) = verdict.disconnected_by.take() {
            self.end(Party::Switch, format!("the fault {rule} cut the connection"));
        }
        if verdict.asks_logout {
            self.ask_logout(at);
        }
    }

    /// Does to a PDU that is not a command what its task's rules and its own ask for.
    pub(super) fn treat(
        &mut self,
        pdu: Pdu,
        record: &mut PduRecord,
        at: &mut PduContext<'_>,
    ) -> (Outgoing, Verdict) {
        let mut out = Outgoing::from(pdu);
        if let Some(task) = self.tasks.get_mut(&record.header.itt()) {
            record.rules.clone_from(&task.marks);
            out.damage(&mut task.damage);
        }
        let touched = record.rules.as_ref().map_or(&[][..], |marks| marks);
        let mut verdict = self.matcher.verdict_without(
            &at.view(record),
            None,
            touched,
            at.limiters,
            at.now.instant,
        );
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

    pub(super) fn send_upstream(&mut self, out: impl Into<Outgoing>, at: &mut PduContext<'_>) {
        let mut out = out.into();
        out.pdu = at.numbers.toward_upstream(out.pdu);
        self.push(Direction::ToTarget, out);
    }

    pub(super) fn push(&mut self, direction: Direction, out: Outgoing) {
        self.outputs[direction].push(out, !self.stalls.is_free());
    }

    /// Sends the Async Message that asks the initiator to log out.
    pub fn ask_logout(&mut self, at: &mut PduContext<'_>) {
        if self.logout_deadline.is_none() && !at.monitor.logged_out {
            self.logout_deadline = Some(at.now.instant + LOGOUT_TIME);
            let message = Header::new(Opcode::ASYNC_MESSAGE)
                .with_itt(Tag::RESERVED)
                .with_async_event(AsyncEvent::REQUEST_LOGOUT)
                .with_async_seconds(u16::try_from(LOGOUT_TIME.as_secs()).unwrap_or(u16::MAX));
            self.send_own_ping(vec![message.into()], at);
        }
    }

    /// See [`Numbers::own_ping`]. A target takes nothing after a logout.
    pub fn send_own_ping(&mut self, answer: Vec<Pdu>, at: &mut PduContext<'_>) {
        if !at.monitor.is_logging_out {
            let ping = at.numbers.own_ping(answer, |tag| at.monitor.is_under_way(tag));
            self.send_upstream(ping, at);
        }
    }

    /// Lets go of what has waited long enough. Returns whether any of that is bound upstream.
    pub fn handle_timeout(&mut self, at: &mut PduContext<'_>) -> bool {
        let now = at.now.instant;
        if self.logout_deadline.is_some_and(|deadline| deadline <= now) {
            self.end(Party::Switch, "the initiator did not log out when it was asked to");
        }
        self.outputs[Direction::ToInitiator].handle_timeout(now);
        let is_freed = self.stalls.handle_timeout(now)
            | self.outputs[Direction::ToTarget].handle_timeout(now)
            | self.queue.handle_timeout(now);
        self.advance_queue(at);
        is_freed
    }

    /// Forgets the tasks that were aborted long ago, so that the gate can become idle again.
    pub fn forget_aborted(&mut self, at: &mut PduContext<'_>) {
        if let Some(before) = at.now.instant.checked_sub(KEEP_ABORTED_FOR) {
            self.tasks.retain(|_, task| task.aborted.is_none_or(|time| time >= before));
            at.numbers.forget_cancelled(before);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let others = [self.queue.poll_timeout(), self.stalls.poll_timeout(), self.logout_deadline];
        self.outputs.iter().map(OutputQueue::poll_timeout).chain(others).flatten().min()
    }

    /// Whether no more should be read in that direction for now.
    pub fn is_full(&self, direction: Direction) -> bool {
        // A request may be answered by the gate itself, so a full way back stops requests too.
        self.outputs[Direction::ToInitiator].is_full()
            || (direction == Direction::ToTarget
                && (self.queue.is_full() || self.outputs[direction].is_full()))
    }

    #[inline]
    pub fn has_output(&self, direction: Direction) -> bool {
        !self.outputs[direction].is_empty()
    }

    /// See [`OutputQueue::pop`].
    #[inline]
    pub fn output(
        &mut self,
        direction: Direction,
        digests: Digests,
        can_split: bool,
        now: Instant,
    ) -> Option<Output> {
        let may_go =
            self.has_output(direction) && self.stalls.is_free() && self.close_reason.is_none();
        may_go.then(|| self.outputs[direction].pop(digests, can_split, now))?
    }
}
