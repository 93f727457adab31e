//! What becomes of each PDU of a connection. No I/O.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::close_reason::CloseReason;
use super::control::{Control, Policy};
use super::gate::output_queue::Output;
use super::gate::{Gate, SessionState};
use super::key_policy;
use super::send_targets::{Rewrite, SendTargets};
use super::stat_sn::StatSns;
use crate::clock::Now;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Digests, Direction, Header, Opcode, Pdu, PerDirection, Tag, flag};
use crate::table::Route;
use crate::trace::Party;

/// What a completed login hands to the relay.
pub struct Setup {
    /// The last Login Response, as the initiator got it.
    pub last_response: Header,
    #[allow(dead_code)]
    pub cid: u16,
    /// Added to the upstream's StatSN, gives the initiator's.
    pub stat_sn_offset: u32,
    pub rewrite: Rewrite,
    pub control: Arc<Control>,
    pub session: SessionState,
}

/// What the driver can do with its two legs.
#[derive(Clone, Copy)]
pub struct Transport {
    /// Whether the leg that PDUs of each direction leave by is a plain socket.
    pub is_socket: PerDirection<bool>,
    /// With this much of a data segment still to come, splicing it costs less than copying it.
    pub splice_from: usize,
}

/// One connection in its full feature phase, as a state machine: PDUs and the time go in, PDUs come out.
///
/// Nearly every PDU passes untouched. The exceptions are a SendTargets reply, a StatSN that differs
/// between the legs, and whatever the rules ask for.
///
/// A driver repeats these steps:
///
/// 1. Read from a leg, if [`wants_input`](Self::wants_input) says so.
/// 2. Call [`handle_orders`](Self::handle_orders). It comes after the read, so that a rule which was in
///    force when the bytes were sent applies to them.
/// 3. Give each PDU to [`handle_pdu`](Self::handle_pdu). A PDU whose data has not all come may be given
///    early if [`may_splice`](Self::may_splice) agrees. It then comes straight out, and the driver
///    moves the rest of its bytes before it writes anything else that way.
/// 4. Write what [`poll_transmit`](Self::poll_transmit) gives. Input one way can cause output both ways.
/// 5. End both legs if [`poll_close`](Self::poll_close) gives a reason.
/// 6. Sleep until [`poll_timeout`](Self::poll_timeout), more input or an order. Then call
///    [`handle_timeout`](Self::handle_timeout).
///
/// The [`ConnectionMonitor`] is passed in because it outlives the relay on both sides. It owns what
/// both need to know: the negotiated keys, the table of tasks and whether a logout is under way.
pub struct Relay {
    pub control: Arc<Control>,
    pub(super) transport: Transport,
    pub(super) digests: Digests,
    route: Option<Arc<Route>>,
    pub(super) gate: Box<Gate>,
    stat_sns: StatSns,
    send_targets: SendTargets,
    /// PDUs that went around the gate. They are older than any in it.
    passed: PerDirection<VecDeque<Pdu>>,
    /// Set when the switch is stopping. The initiator sends what is dropped again after it has reconnected.
    pub(super) drops_new_commands: bool,
    next_review: Instant,
}

fn is_of_new_command(request: &Header, monitor: &ConnectionMonitor) -> bool {
    match request.opcode() {
        Opcode::SCSI_COMMAND => true,
        Opcode::DATA_OUT => monitor.command_of(request.itt()).is_none(),
        _ => false,
    }
}

impl Relay {
    pub fn new(setup: Setup, transport: Transport, monitor: &ConnectionMonitor, now: Now) -> Self {
        Self {
            control: setup.control,
            transport,
            digests: monitor.negotiated.parameters.digests(),
            route: None,
            gate: Box::new(Gate::new(&setup.last_response, setup.session)),
            stat_sns: StatSns::new(setup.stat_sn_offset),
            send_targets: SendTargets::new(setup.rewrite),
            passed: PerDirection::default(),
            drops_new_commands: false,
            next_review: now.instant + monitor.review_period(),
        }
    }

    /// Acts on what the rest of the switch has asked of this connection.
    #[inline]
    pub fn handle_orders(&mut self, monitor: &mut ConnectionMonitor, now: Now) {
        let Some(orders) = self.control.take() else { return };
        self.drops_new_commands |= orders.close_to_commands;
        if let Some(Policy { rules, route }) = orders.policy {
            let is_strict = route.as_ref().is_some_and(|route| route.strict);
            self.gate.set_rules(&rules, is_strict, monitor, now.instant);
            self.route = route;
        }
        if orders.ask_logout {
            self.gate.ask_logout(monitor, now.instant);
        } else if orders.ping {
            self.gate.ping();
        }
    }

    /// False while so much is held that the sender must be slowed down.
    pub fn wants_input(&self, direction: Direction) -> bool {
        !self.gate.is_full(direction)
    }

    #[inline]
    pub fn handle_pdu(
        &mut self,
        direction: Direction,
        pdu: Pdu,
        monitor: &mut ConnectionMonitor,
        now: Now,
    ) {
        if pdu.missing() > 0 && self.drops_new_commands {
            return self.gate.end(Party::sender(direction), "it sent a header with a wrong digest");
        }
        let pdu = match direction {
            Direction::ToInitiator => self.renumber_response(pdu, monitor),
            _ if self.drops_new_commands && is_of_new_command(pdu.header(), monitor) => return,
            _ if pdu.opcode() == Opcode::TEXT_REQUEST => self.capped(pdu),
            _ => pdu,
        };
        if self.gate.is_idle() {
            monitor.see(direction, &pdu, now.wall);
            self.gate.note(direction, pdu.header());
            let pdu = match direction {
                Direction::ToInitiator => pdu,
                _ => self.stat_sns.toward_upstream(self.send_targets.toward_upstream(pdu)),
            };
            return self.passed[direction].push_back(pdu);
        }
        match direction {
            Direction::ToInitiator => self.gate.take_response(pdu, monitor, now),
            Direction::ToTarget => self.gate.take_request(pdu, monitor, now),
        }
    }

    /// A segment length can be declared again after the login.
    fn capped(&self, request: Pdu) -> Pdu {
        match &self.route {
            Some(route) if request.is_intact() && !request.header().has(flag::CONTINUE) => {
                key_policy::restrict_offers(route, request)
            }
            _ => request,
        }
    }

    fn renumber_response(&mut self, mut pdu: Pdu, monitor: &ConnectionMonitor) -> Pdu {
        let header = *pdu.header();
        let is_repeat = self.stat_sns.is_withheld(&header);
        if is_repeat || (!self.gate.is_idle() && self.gate.withholds(&pdu, monitor)) {
            if !is_repeat {
                self.stat_sns.withhold(header.stat_sn());
            }
            // The initiator still needs to hear of the window.
            let notice =
                Header::new(Opcode::NOP_IN).with_itt(Tag::RESERVED).with_ttt(Tag::RESERVED);
            pdu = notice
                .with_stat_sn(header.stat_sn())
                .with_exp_cmd_sn(header.exp_cmd_sn())
                .with_max_cmd_sn(header.max_cmd_sn())
                .into();
        }
        self.send_targets.toward_initiator(
            self.stat_sns.toward_initiator(pdu),
            monitor.negotiated.parameters.initiator_segment(),
        )
    }

    /// The next thing to write in that direction.
    #[inline]
    pub fn poll_transmit(&mut self, direction: Direction, now: Now) -> Option<Output> {
        if let Some(pdu) = self.passed[direction].pop_front() {
            return Some(Output::Pdu(pdu));
        }
        let Self { gate, stat_sns, send_targets, .. } = self;
        let finish = |pdu| match direction {
            Direction::ToInitiator => pdu,
            _ => stat_sns.toward_upstream(send_targets.toward_upstream(pdu)),
        };
        gate.output(
            direction,
            self.digests,
            self.transport.is_socket[direction],
            now.instant,
            finish,
        )
    }

    /// Whether anything is still to be written in that direction, now or later.
    #[inline]
    pub fn has_output(&self, direction: Direction) -> bool {
        !self.passed[direction].is_empty() || self.gate.has_output(direction)
    }

    /// Whether a rule keeps anything waiting.
    #[inline]
    pub fn is_holding(&self) -> bool {
        self.gate.is_holding()
    }

    /// Whether it remembers nothing of any task.
    #[cfg(any(test, feature = "fuzz"))]
    pub fn has_no_tasks(&self) -> bool {
        true
    }

    /// Why the connection must end now. Nothing more may be given to the relay afterwards.
    #[inline]
    pub fn poll_close(&self) -> Option<CloseReason> {
        self.gate.close_reason.as_ref().map(|(party, reason)| CloseReason::fault(*party, reason))
    }

    pub fn poll_timeout(&self) -> Instant {
        let hold_ends = self.gate.is_holding().then(|| self.gate.poll_timeout()).flatten();
        hold_ends.map_or(self.next_review, |end| end.min(self.next_review))
    }

    /// Lets go of what has waited long enough, or whose rule has gone, and looks for overdue requests.
    ///
    /// Returns whether anything is now bound upstream that was held. The driver must then check that
    /// the initiator is still there: a write that was held for one that has gone must never land.
    pub fn handle_timeout(&mut self, monitor: &mut ConnectionMonitor, now: Now) -> bool {
        if now.instant >= self.next_review {
            self.note_held(monitor, now);
            monitor.review(now.wall);
            self.next_review = now.instant + monitor.review_period();
        }
        self.gate.is_holding() && self.gate.handle_timeout(now.instant)
    }

    /// Tells the monitor which tasks wait for the switch, so that it does not blame the target.
    pub fn note_held(&self, monitor: &mut ConnectionMonitor, now: Now) {
        monitor.note_held(self.gate.held_tags(), now.wall);
    }
}
