//! What becomes of each PDU of a connection. No I/O.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::acceleration::{Budget, FarEnd, NearEnd};
use super::close_reason::CloseReason;
use super::control::{Control, Policy};
use super::gate::output_queue::Output;
use super::gate::{Gate, PduContext};
use super::key_policy;
use super::numbering::{ConnectionKey, Renumbered};
use super::send_targets::SendTargets;
use super::session::{Locked, SessionState};
use crate::clock::Now;
use crate::login::Key;
use crate::monitor::ConnectionMonitor;
use crate::net::savings::Savings;
use crate::pdu::{Digests, Direction, Header, Opcode, Pdu, PerDirection, Tag, flag};
use crate::table::{NextHop, Route};
use crate::trace::Party;

const NEVER: Duration = Duration::from_secs(3650 * 24 * 3600);

/// What a completed login hands to the relay.
pub struct Setup {
    /// The last Login Response, as the initiator got it.
    pub last_response: Header,
    pub cid: u16,
    /// Added to the upstream's StatSN, gives the initiator's.
    pub stat_sn_offset: u32,
    /// Why the target may have come to other keys than we did. No policy can run then.
    pub doubt: Option<String>,
    pub send_targets: SendTargets,
    pub control: Arc<Control>,
    pub session: SessionState,
    pub acceleration: Acceleration,
}

/// Which of the two legs are trunks with `accelerate`.
#[derive(Default)]
pub struct Acceleration {
    /// For the initiator's leg: the switch's memory for held writes.
    pub as_far_end: Option<Arc<Budget>>,
    /// For the upstream leg.
    pub as_near_end: Option<(NextHop, Arc<Savings>)>,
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
///    Call [`handle_own_input`](Self::handle_own_input) after them, and in place of a read while
///    [`has_own_input`](Self::has_own_input) says so.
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
    /// False until the first [`Policy`] has come. A connection that is not admitted never gets one.
    has_rules: bool,
    route: Option<Arc<Route>>,
    pub(super) gate: Box<Gate>,
    pub(super) session: SessionState,
    pub(super) key: ConnectionKey,
    send_targets: SendTargets,
    /// PDUs that went around the gate. They are older than any in it.
    passed: PerDirection<VecDeque<Pdu>>,
    /// Set when the switch is stopping. The initiator sends what is dropped again after it has reconnected.
    pub(super) drops_new_commands: bool,
    next_review: Instant,
    /// False while it is idle, and so has nothing to review.
    needs_review: bool,
    pub(super) far_end: Option<Box<FarEnd>>,
    pub(super) near_end: Option<Box<NearEnd>>,
    accelerated_hop: Option<NextHop>,
}

fn is_of_new_command(request: &Header, monitor: &ConnectionMonitor) -> bool {
    match request.opcode() {
        Opcode::SCSI_COMMAND => true,
        Opcode::DATA_OUT => monitor.command_of(request.itt()).is_none(),
        _ => false,
    }
}

/// Whether a PDU needs nothing but its numbers when no rule applies.
#[inline]
fn is_routine(header: &Header, at: &PduContext<'_>) -> bool {
    use Opcode as O;
    !matches!(
        header.opcode(),
        O::TASK_REQUEST | O::TASK_RESPONSE | O::REJECT | O::TEXT_REQUEST | O::TEXT_RESPONSE
    ) && at.numbers.stand_in_count() == 0
        && !at.aborts.is_late(header)
}

/// The way around the gate, which nearly every PDU takes.
#[inline]
fn pass(direction: Direction, pdu: Pdu, gate: &mut Gate, at: &mut PduContext<'_>) -> Renumbered {
    if direction == Direction::ToTarget {
        gate.check_form(&pdu, at);
        at.monitor.see(direction, &pdu, at.now.wall);
        return Renumbered::Theirs(at.numbers.toward_upstream(pdu));
    }
    let renumbered = at.numbers.toward_initiator(pdu, false);
    for pdu in renumbered.pdus() {
        if pdu.header_intact() {
            at.numbers.note_told(pdu.header());
            gate.bursts.follow_response(pdu.header());
        }
        at.monitor.see(direction, pdu, at.now.wall);
    }
    renumbered
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.session.lock().leave(self.key);
    }
}

impl Relay {
    pub fn new(setup: Setup, transport: Transport, monitor: &ConnectionMonitor, now: Now) -> Self {
        let agreed = &monitor.negotiated.parameters;
        let mut session = setup.session.lock();
        let key = session.numbering.join(
            setup.cid,
            &setup.last_response,
            setup.stat_sn_offset,
            agreed[Key::ErrorRecoveryLevel] > 0,
        );
        session.members.push((key, setup.control.clone()));
        drop(session);
        let next_stat_sn = setup.last_response.stat_sn().plus(1);
        let Acceleration { as_far_end, as_near_end } = setup.acceleration;
        let far_end = as_far_end
            .map(|memory| FarEnd::new((memory, setup.session.memory()), next_stat_sn, monitor));
        let (accelerated_hop, savings) = as_near_end.unzip();
        let upstreams = next_stat_sn.plus(setup.stat_sn_offset.wrapping_neg());
        let near_end =
            savings.map(|savings| NearEnd::new(*agreed, setup.doubt.is_none(), upstreams, savings));
        let doubt = setup.control.doubt.clone();
        if let Some(of_login) = setup.doubt {
            doubt.get_or_init(|| of_login);
        }
        Self {
            control: setup.control,
            transport,
            digests: agreed.digests(),
            has_rules: false,
            route: None,
            gate: Box::new(Gate::new(doubt)),
            session: setup.session,
            key,
            send_targets: setup.send_targets,
            passed: PerDirection::default(),
            drops_new_commands: false,
            next_review: now.instant + monitor.review_period(),
            needs_review: true,
            far_end: far_end.map(Box::new),
            near_end: near_end.map(Box::new),
            accelerated_hop,
        }
    }

    /// Runs the gate under the session's lock.
    #[inline]
    fn with_gate<T>(
        &mut self,
        monitor: &mut ConnectionMonitor,
        now: Now,
        work: impl FnOnce(&mut Gate, &mut PduContext<'_>) -> T,
    ) -> T {
        let mut session = self.session.lock();
        let Locked { numbering, aborts, .. } = &mut *session;
        if numbering.has_siblings() {
            monitor.note_siblings();
        }
        let (numbers, limiters) = (numbering.of(self.key), self.session.limiters());
        let send_targets = &mut self.send_targets;
        let result = work(
            &mut self.gate,
            &mut PduContext { monitor, numbers, aborts, limiters, send_targets, now },
        );
        session.tell_others(self.key);
        result
    }

    /// Acts on what the rest of the switch has asked of this connection.
    #[inline]
    pub fn handle_orders(&mut self, monitor: &mut ConnectionMonitor, now: Now) {
        let Some(orders) = self.control.take() else { return };
        self.needs_review = true;
        self.drops_new_commands |= orders.close_to_commands;
        if let Some(policy) = &orders.policy {
            self.has_rules = true;
            self.route.clone_from(&policy.route);
            monitor.relabel(&policy.labels);
            if let (Some(near_end), Some(hop), Some(route)) =
                (&mut self.near_end, &self.accelerated_hop, &self.route)
            {
                // A hop that the route has lost, or has under another name, goes on as it was.
                near_end.set_wanted(!route.via.contains(hop) || route.features_of(hop).accelerate);
            }
        }
        self.with_gate(monitor, now, |gate, at| {
            if let Some(Policy { matcher, route, .. }) = orders.policy {
                gate.set_rules(matcher, route.as_ref().is_some_and(|route| route.strict), at);
            }
            if orders.review_aborts {
                gate.apply_aborts(at);
            }
            if orders.ask_logout {
                gate.ask_logout(at);
            } else if orders.ping {
                gate.send_own_ping(Vec::new(), at);
            }
        });
        if orders.review_aborts {
            self.forget_ended_writes(monitor);
        }
    }

    /// False while so much is held that the sender must be slowed down.
    pub fn wants_input(&self, direction: Direction) -> bool {
        let holds_status = || self.near_end.as_ref().is_some_and(|end| !end.wants_trunk());
        self.has_room(direction) && !(direction.is_from_target() && holds_status())
    }

    #[inline]
    pub(super) fn has_room(&self, direction: Direction) -> bool {
        self.has_rules && !self.gate.is_full(direction)
    }

    /// Takes a PDU that is past the end of any accelerated trunk.
    #[inline]
    pub(super) fn relay_pdu(
        &mut self,
        direction: Direction,
        pdu: Pdu,
        monitor: &mut ConnectionMonitor,
        now: Now,
    ) {
        let is_partial = pdu.missing() > 0;
        // A target's ping and its answer leave nothing behind.
        self.needs_review |= pdu.header().itt() != Tag::RESERVED
            || !matches!(pdu.opcode(), Opcode::NOP_IN | Opcode::NOP_OUT);
        let pdu = match direction {
            Direction::ToInitiator => pdu,
            _ if self.drops_new_commands
                && is_of_new_command(pdu.header(), monitor)
                && pdu.header_intact() =>
            {
                return;
            }
            _ if pdu.opcode() == Opcode::TEXT_REQUEST => self.capped(pdu),
            _ => pdu,
        };
        let passed = self.with_gate(monitor, now, |gate, at| {
            if gate.is_idle() && is_routine(pdu.header(), at) {
                return Some(pass(direction, pdu, gate, at));
            }
            match direction {
                Direction::ToInitiator => gate.take_response(pdu, at),
                Direction::ToTarget => gate.take_request(pdu, at),
            }
            // The rest of its bytes would land in the middle of whatever is written next.
            if is_partial && !gate.lets_partial_through(direction) {
                gate.end(
                    Party::sender(direction),
                    "it sent a header with a wrong digest while a rule held PDUs",
                );
            }
            None
        });
        match passed {
            Some(Renumbered::Theirs(pdu)) => self.passed[direction].push_back(pdu),
            Some(Renumbered::Ours(ours)) => self.passed[direction].extend(ours),
            None => {}
        }
    }

    /// A segment length can be declared again after the login.
    fn capped(&self, request: Pdu) -> Pdu {
        match &self.route {
            Some(route) if request.is_intact() && !request.header().has(flag::CONTINUE) => {
                key_policy::restrict_offers(route, Default::default(), request)
            }
            _ => request,
        }
    }

    #[inline]
    pub(super) fn next_output(&mut self, direction: Direction, now: Now) -> Option<Output> {
        if let Some(pdu) = self.passed[direction].pop_front() {
            return Some(Output::Pdu(pdu));
        }
        self.gate.output(direction, self.digests, self.transport.is_socket[direction], now.instant)
    }

    /// Whether anything is still to be written in that direction, now or later.
    #[inline]
    pub fn has_output(&self, direction: Direction) -> bool {
        !self.passed[direction].is_empty()
            || self.gate.has_output(direction)
            || self.has_trunk_output(direction)
    }

    /// Whether a rule keeps anything waiting.
    #[inline]
    pub fn is_holding(&self) -> bool {
        self.gate.is_holding()
    }

    /// Whether it remembers nothing of any task.
    pub fn has_no_tasks(&self) -> bool {
        self.far_end.as_ref().is_none_or(|end| end.holds_nothing())
            && self.near_end.as_ref().is_none_or(|end| end.has_no_tasks())
            && self.gate.has_no_tasks()
            && self.session.lock().numbering.of(self.key).stand_in_count() == 0
    }

    /// Why the connection must end now. Nothing more may be given to the relay afterwards.
    #[inline]
    pub fn poll_close(&self) -> Option<CloseReason> {
        if let Some(fault) = self.far_end.as_ref().and_then(|end| end.fault) {
            return Some(CloseReason::fault(Party::Initiator, format!("it {fault}")));
        }
        self.gate.close_reason.as_ref().map(|(party, reason)| CloseReason::fault(*party, reason))
    }

    pub fn poll_timeout(&self) -> Instant {
        let hold_ends = self.gate.is_holding().then(|| self.gate.poll_timeout()).flatten();
        let review = self.next_review + if self.needs_review { Duration::ZERO } else { NEVER };
        let status_due = self.near_end.as_ref().and_then(|end| end.poll_timeout());
        let pause_ends = self.far_end.as_ref().and_then(|end| end.poll_timeout());
        hold_ends.into_iter().chain(status_due).chain(pause_ends).fold(review, Ord::min)
    }

    /// Lets go of what has waited long enough, or whose rule has gone, and looks for overdue requests.
    ///
    /// Returns whether anything is now bound upstream that was held. The driver must then check that
    /// the initiator is still there: a write that was held for one that has gone must never land.
    pub fn handle_timeout(&mut self, monitor: &mut ConnectionMonitor, now: Now) -> bool {
        if self.needs_review && now.instant >= self.next_review {
            self.note_held(monitor, now);
            self.with_gate(monitor, now, |gate, at| {
                at.aborts.forget_old(at.numbers.window().0);
                if !at.aborts.is_empty() {
                    gate.apply_aborts(at);
                }
                gate.forget_aborted(at);
            });
            monitor.review(now.wall);
            self.forget_ended_writes(monitor);
            self.far_end.iter_mut().for_each(|end| end.review_credit());
            self.next_review = now.instant + monitor.review_period();
            self.needs_review =
                self.far_end.is_some() || monitor.has_tasks() || !self.has_no_tasks();
        }
        self.near_end.iter_mut().for_each(|end| end.handle_timeout(now.instant));
        self.far_end.iter_mut().for_each(|end| end.handle_timeout(now.instant));
        self.gate.is_holding() && self.with_gate(monitor, now, Gate::handle_timeout)
    }

    /// Tells the monitor which tasks wait for the switch, so that it does not blame the target.
    pub fn note_held(&self, monitor: &mut ConnectionMonitor, now: Now) {
        monitor.note_held(self.gate.held_tags(), now.wall);
    }
}
