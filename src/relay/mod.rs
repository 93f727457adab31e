//! What becomes of each PDU of a session. No I/O.
//!
//! Nearly every PDU passes untouched. The exceptions are a SendTargets reply, a StatSN that differs
//! between the legs, and whatever the rules ask for.

pub mod batching;
pub mod close_reason;
pub mod control;
mod direction;
pub mod driver;
pub mod gate;
pub mod key_policy;
pub mod send_targets;
pub mod stat_sn;

use std::sync::Arc;
use std::time::SystemTime;

use crate::monitor::ConnectionMonitor;
use crate::net::Leg;
use crate::pdu::{Direction, Header, Opcode, Pdu, Tag, flag};
use crate::table::Route;
use control::{Control, Policy};
use gate::Gate;
use gate::output_queue::Output;
use send_targets::SendTargets;
use stat_sn::StatSns;

pub struct Relay {
    pub route: Option<Arc<Route>>,
    pub control: Arc<Control>,
    pub gate: Box<Gate>,
    pub stat_sns: StatSns,
    pub send_targets: SendTargets,
    /// Set when the switch is stopping. The initiator sends what is dropped again after it has reconnected.
    pub drops_new_commands: bool,
}

fn is_of_new_command(request: &Header, monitor: &ConnectionMonitor) -> bool {
    match request.opcode() {
        Opcode::SCSI_COMMAND => true,
        Opcode::DATA_OUT => monitor.command_of(request.itt()).is_none(),
        _ => false,
    }
}

impl Relay {
    /// Acts on what the rest of the switch has asked of this connection.
    #[inline]
    pub fn apply_orders(&mut self, monitor: &ConnectionMonitor) {
        let Some(orders) = self.control.take() else { return };
        self.drops_new_commands |= orders.close_to_commands;
        if let Some(Policy { rules, route }) = orders.policy {
            self.gate.set_rules(&rules, route.as_ref().is_some_and(|route| route.strict), monitor);
            self.route = route;
        }
        if orders.ask_logout {
            self.gate.ask_logout(monitor);
        } else if orders.ping {
            self.gate.ping();
        }
    }

    #[inline]
    pub fn handle_pdu(
        &mut self,
        direction: Direction,
        pdu: Pdu,
        monitor: &mut ConnectionMonitor,
        now: SystemTime,
        destination: &mut impl Leg,
    ) {
        let pdu = match direction.is_from_target() {
            true => self.renumber_response(pdu, monitor),
            false if self.drops_new_commands && is_of_new_command(pdu.header(), monitor) => return,
            false if pdu.opcode() == Opcode::TEXT_REQUEST => self.capped(pdu),
            false => pdu,
        };
        if self.gate.is_idle() {
            monitor.see(direction, &pdu, now);
            self.gate.note(direction, pdu.header());
            let pdu = if direction.is_from_target() {
                pdu
            } else {
                self.stat_sns.toward_upstream(self.send_targets.toward_upstream(pdu))
            };
            return destination.queue(pdu);
        }
        match direction.is_from_target() {
            true => self.gate.take_response(pdu, monitor, now),
            false => self.gate.take_request(pdu, monitor, now),
        }
        self.release(direction, monitor, destination);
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

    /// Queues what the gate has ready for one direction. Returns whether there was any.
    pub fn release(
        &mut self,
        direction: Direction,
        monitor: &ConnectionMonitor,
        destination: &mut impl Leg,
    ) -> bool {
        let Self { gate, stat_sns, send_targets, .. } = self;
        let mut finish = |pdu| {
            if direction.is_from_target() {
                pdu
            } else {
                stat_sns.toward_upstream(send_targets.toward_upstream(pdu))
            }
        };
        let (digests, can_split, mut has_queued) =
            (monitor.negotiated.parameters.digests(), destination.socket().is_some(), false);
        while let Some(output) = gate.output(direction, digests, can_split, &mut finish) {
            match output {
                Output::Pdu(pdu) => destination.queue(pdu),
                Output::Piece(bytes) => destination.queue_piece(bytes),
            }
            has_queued = true;
        }
        has_queued
    }
}
