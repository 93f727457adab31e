//! The way of every request into the gate, and out of its queue.

use super::queue::{Content, Waiting};
use super::state::{Gate, PduContext};
use super::task::{Role, Task};
use crate::monitor::{ConnectionMonitor, RequestId};
use crate::pdu::{Direction, Header, LogoutReason, Opcode, Pdu, Sn, Tag};
use crate::relay::aborts::Fate;
use crate::relay::bursts::Fit;
use crate::relay::form::{self, Form, Limits};
use crate::trace::{Party, PduRecord};

/// Far above any command window.
const MAX_TASKS: usize = 16 * 1024;

/// Whether a request must wait until a NOP-Out of the switch's own has been answered.
pub(super) fn awaits_stand_in(request: &Header, at: &PduContext<'_>) -> bool {
    at.numbers.is_using(request.itt())
        || (leaves_siblings(request, at) && at.numbers.has_uncounted_stand_ins())
}

/// Whether it closes one connection of several. The target then forgets that connection's requests
/// which are not yet in turn. A stand-in that is lost so would leave the others waiting for its CmdSN.
pub(super) fn leaves_siblings(request: &Header, at: &PduContext<'_>) -> bool {
    request.opcode() == Opcode::LOGOUT_REQUEST
        && request.logout_reason() == LogoutReason::CLOSE_CONNECTION
        && at.monitor.is_logging_out
        && at.numbers.has_siblings()
}

impl Gate {
    pub(super) fn form_of(
        &self,
        request: &Pdu,
        monitor: &ConnectionMonitor,
        window: (Sn, Sn),
    ) -> Form {
        let (agreed, earlier) =
            (&monitor.negotiated.parameters, monitor.open_command(request.header().itt()));
        form::check(request, &Limits { agreed, window, bursts: &self.bursts, earlier })
    }

    /// Every request passes here before the monitor sees it, with or without a policy.
    #[inline]
    pub fn check_form(&mut self, request: &Pdu, at: &PduContext<'_>) -> Form {
        let (header, agreed) = (request.header(), &at.monitor.negotiated.parameters);
        let form = self.form_of(request, at.monitor, at.numbers.window());
        match (header.opcode(), form) {
            (Opcode::SCSI_COMMAND, Form::Needless(_)) => {}
            (Opcode::SCSI_COMMAND, _) => {
                let unsolicited = || {
                    Some((header.data_len().try_into().ok()?, form::first_burst(header, agreed)))
                };
                self.bursts.make_room(|tag| at.monitor.is_under_way(tag));
                self.bursts.follow_command(
                    header.itt(),
                    form::has_unsolicited_data(header, agreed).then(unsolicited).flatten(),
                );
            }
            (Opcode::DATA_OUT, Form::Sound) => self.bursts.follow_data(header),
            (Opcode::DATA_OUT, _) if self.bursts.fit(header) == Fit::Short => {
                self.bursts.follow_data(header)
            }
            _ => {}
        }
        match form {
            Form::Sound => {}
            // Every target reads and drops the data of a task that it does not have.
            Form::Needless(_)
                if header.opcode() == Opcode::DATA_OUT
                    && !at.monitor.is_under_way(header.itt()) => {}
            Form::Needless(what)
            | Form::Sloppy(what)
            | Form::Unsafe(what)
            | Form::Malformed(what) => {
                if !self.matcher.has_policy {
                    self.doubt.get_or_init(|| format!("it has sent {what}"));
                }
            }
        }
        if self.matcher.has_policy { form } else { Form::Sound }
    }

    pub fn take_request(&mut self, pdu: Pdu, at: &mut PduContext<'_>) {
        let (header, opcode) = (*pdu.header(), pdu.opcode());
        let (form, is_tag_in_use) =
            (self.check_form(&pdu, at), at.monitor.is_under_way(header.itt()));
        let mut record = at.monitor.observe(Direction::ToTarget, &pdu, at.now.wall);
        let is_known =
            opcode.name().is_some() && !opcode.is_from_target() && opcode != Opcode::LOGIN_REQUEST;
        self.check_strictly(at);
        if let Form::Malformed(what) = form {
            self.end(Party::Initiator, format!("it sent {what}, which the rules cannot judge"));
        } else if !pdu.header_intact() && self.is_holding() {
            self.end(
                Party::Initiator,
                "it sent a header with a wrong digest, which the rules cannot judge",
            );
        }
        let original = pdu.clone();
        let pdu = if matches!(form, Form::Sloppy(_)) { form::mended(pdu) } else { pdu };
        match opcode {
            _ if self.close_reason.is_some() => {}
            Opcode::DATA_OUT if matches!(form, Form::Needless(_)) => self.drop_data(&header),
            _ if matches!(form, Form::Needless(_)) => {}
            _ if !pdu.header_intact() || !is_known => self.send_upstream(pdu, at),
            Opcode::DATA_OUT => self.data_out(pdu, &mut record, at),
            Opcode::SNACK => self.pass(pdu, &mut record, at),
            _ if !self.claim_tag(&header, at) => {}
            Opcode::SCSI_COMMAND => self.command(pdu, &mut record, is_tag_in_use, form, at),
            _ => self.other_request(pdu, &mut record, at),
        }
        record.is_at_switch = self.answers(header.itt());
        at.monitor.publish(record, &original, at.now.wall);
        if let Some(r2t) = self.own_r2t.take() {
            self.send_to_initiator(r2t.into(), at);
        }
        match opcode == Opcode::TASK_REQUEST || at.aborts.is_late(&header) {
            true => self.apply_aborts(at),
            false => self.advance_queue(at),
        }
    }

    pub(super) fn answers(&self, tag: Tag) -> bool {
        self.tasks.get(&tag).is_some_and(|task| matches!(task.role, Role::Answering))
    }

    pub(super) fn pass(&mut self, pdu: Pdu, record: &mut PduRecord, at: &mut PduContext<'_>) {
        let (out, _) = self.treat(pdu, record, at);
        self.send_upstream(out, at);
    }

    /// Whether a request may have its tag. One that is repeated while we have it in hand is dropped.
    fn claim_tag(&mut self, request: &Header, at: &mut PduContext<'_>) -> bool {
        let tag = request.itt();
        if tag == Tag::RESERVED && request.opcode() == Opcode::NOP_OUT {
            return true;
        }
        if self.tasks.len() >= MAX_TASKS {
            self.tasks.retain(|_, task| task.is_guarded());
        }
        let guarded = self.tasks.get(&tag).filter(|task| task.is_guarded());
        let earlier = (guarded.map(|task: &Task| &task.request))
            .or_else(|| self.queue.requests().find(|held| held.itt() == tag));
        let why = match earlier {
            Some(earlier) if earlier.cmd_sn() == request.cmd_sn() => return false,
            Some(_) => "it reused the tag of a task that a rule has in hand",
            None if self.tasks.len().max(at.numbers.stand_in_count()) >= MAX_TASKS => {
                "it has too many refused commands unanswered"
            }
            None if tag == Tag::RESERVED && self.matcher.has_policy => {
                "it sent a request with the reserved tag"
            }
            None => {
                if !self.tasks.is_empty() {
                    self.tasks.remove(&tag);
                    self.dropped.retain(|(dropped, _)| dropped.itt() != tag);
                }
                return true;
            }
        };
        self.end(Party::Initiator, why);
        false
    }

    /// Sends a request now if nothing holds it, and else queues it.
    pub(super) fn send_in_turn(&mut self, waiting: Waiting, at: &mut PduContext<'_>) {
        let request = &waiting.request;
        let is_overtaken = waiting.is_command()
            && at.aborts.is_late(request)
            && at.aborts.has_overtaken(&RequestId::of(request));
        match self.queue.is_empty()
            && waiting.is_ready()
            && !is_overtaken
            && !awaits_stand_in(request, at)
        {
            true => self.send_content(&waiting.request, waiting.content, at),
            false => self.queue.push(waiting),
        }
    }

    pub(super) fn send_content(
        &mut self,
        request: &Header,
        content: Content,
        at: &mut PduContext<'_>,
    ) {
        let stand_in = match content {
            Content::Pdus(pdus) => {
                return pdus.into_iter().for_each(|out| self.send_upstream(out, at));
            }
            Content::Answer(answer) => {
                Some(at.numbers.stand_in(request, answer, |tag| at.monitor.is_under_way(tag)))
            }
            Content::Plug => at.numbers.plug(request, |tag| at.monitor.is_under_way(tag)),
        };
        stand_in.into_iter().for_each(|stand_in| self.send_upstream(stand_in, at));
    }

    /// Sends the requests at the head of the queue that nothing holds any more.
    pub(super) fn advance_queue(&mut self, at: &mut PduContext<'_>) {
        // An abort on another connection may have come since `apply_aborts` last ran.
        let may_go = |first: &Waiting, at: &PduContext<'_>| {
            let fate = || at.aborts.fate(&RequestId::of(&first.request), first.since);
            !awaits_stand_in(&first.request, at)
                && (!first.is_command() || fate() == Fate::Unaffected)
        };
        while let Some(first) = self.queue.pop_ready(|first| may_go(first, at)) {
            if first.is_command() {
                at.monitor.note_released(first.request.itt(), at.now.wall);
            }
            self.send_content(&first.request, first.content, at);
        }
    }
}
