//! The relay's way in and out, which leads through the ends of accelerated trunks if it has any. No I/O.

use super::acceleration::Window;
use super::gate::output_queue::Output;
use super::numbering::ConnectionKey;
use super::session::SessionState;
use super::state::Relay;
use crate::clock::Now;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Direction, Opcode, Pdu};

/// So that what is made is written before more is.
const PDUS_PER_CALL: usize = 128;

fn window_of(session: &SessionState, key: ConnectionKey) -> Window {
    let numbering = &mut session.lock().numbering;
    let (is_shared, (exp_cmd_sn, max_cmd_sn)) =
        (numbering.has_siblings(), numbering.of(key).window());
    Window { exp_cmd_sn, max_cmd_sn, is_shared }
}

impl Relay {
    #[inline]
    pub fn handle_pdu(
        &mut self,
        direction: Direction,
        pdu: Pdu,
        monitor: &mut ConnectionMonitor,
        now: Now,
    ) {
        match (direction, &mut self.far_end, &mut self.near_end) {
            (_, None, None) => self.relay_pdu(direction, pdu, monitor, now),
            (Direction::ToTarget, Some(far_end), _) => {
                if let Some(pdu) = far_end.receive(pdu, now.instant) {
                    self.relay_accelerated(direction, pdu, monitor, now);
                }
            }
            (Direction::ToInitiator, _, Some(near_end)) => {
                near_end.receive(pdu, now.instant);
                while let Some(pdu) = self.next_own_input(direction, monitor, now) {
                    self.relay_accelerated(direction, pdu, monitor, now);
                }
            }
            _ => self.relay_accelerated(direction, pdu, monitor, now),
        }
    }

    fn relay_accelerated(
        &mut self,
        direction: Direction,
        pdu: Pdu,
        monitor: &mut ConnectionMonitor,
        now: Now,
    ) {
        let may_end_tasks = matches!(pdu.opcode(), Opcode::TASK_RESPONSE | Opcode::REJECT);
        self.relay_pdu(direction, pdu, monitor, now);
        if may_end_tasks {
            self.forget_ended_writes(monitor);
        }
    }

    pub(super) fn forget_ended_writes(&mut self, monitor: &ConnectionMonitor) {
        self.far_end.iter_mut().for_each(|end| end.forget_ended(monitor));
        self.near_end.iter_mut().for_each(|end| end.forget_ended(monitor));
    }

    /// Whether an end of a trunk has PDUs to add to those that come from that direction's source.
    #[inline]
    pub fn has_own_input(&self, direction: Direction) -> bool {
        let has_input = match direction {
            Direction::ToTarget => self.far_end.as_ref().is_some_and(|end| end.has_input()),
            Direction::ToInitiator => self.near_end.as_ref().is_some_and(|end| end.has_input()),
        };
        has_input && self.has_room(direction)
    }

    /// Toward the target this lets go of held data. The driver must first check that the initiator is
    /// still there, unless it has just read from it.
    #[inline]
    pub fn handle_own_input(
        &mut self,
        direction: Direction,
        monitor: &mut ConnectionMonitor,
        now: Now,
    ) {
        for _ in 0..PDUS_PER_CALL {
            let pdu =
                self.has_own_input(direction).then(|| self.next_own_input(direction, monitor, now));
            let Some(pdu) = pdu.flatten() else { return };
            self.relay_accelerated(direction, pdu, monitor, now);
        }
    }

    fn next_own_input(
        &mut self,
        direction: Direction,
        monitor: &ConnectionMonitor,
        now: Now,
    ) -> Option<Pdu> {
        let window = || window_of(&self.session, self.key);
        match direction {
            _ if self.gate.close_reason.is_some() => None,
            Direction::ToTarget => self.far_end.as_mut()?.next_input(monitor, now.instant),
            Direction::ToInitiator => {
                self.near_end.as_mut()?.next_input(monitor, window, now.instant)
            }
        }
    }

    #[inline]
    pub(super) fn has_trunk_output(&self, direction: Direction) -> bool {
        match direction {
            Direction::ToTarget => self.near_end.as_ref().is_some_and(|end| end.has_output()),
            Direction::ToInitiator => self.far_end.as_ref().is_some_and(|end| end.has_output()),
        }
    }

    /// The next thing to write in that direction.
    #[inline]
    pub fn poll_transmit(&mut self, direction: Direction, now: Now) -> Option<Output> {
        if self.near_end.is_none() && self.far_end.is_none() {
            return self.next_output(direction, now);
        }
        loop {
            let for_trunk = match direction {
                Direction::ToTarget => self.near_end.as_mut().and_then(|end| end.poll_trunk()),
                Direction::ToInitiator => self.far_end.as_mut().and_then(|end| end.poll_trunk()),
            };
            if let Some(pdu) = for_trunk {
                return Some(Output::Pdu(pdu));
            }
            let output = self.next_output(direction, now)?;
            let window = || window_of(&self.session, self.key);
            // Only a plain socket is given pieces of PDUs.
            match (output, direction, &mut self.near_end, &mut self.far_end) {
                (Output::Pdu(pdu), Direction::ToTarget, Some(end), _) => {
                    end.send(pdu, window, now.instant)
                }
                (Output::Pdu(pdu), Direction::ToInitiator, _, Some(end)) => end.send(pdu),
                (output, ..) => return Some(output),
            }
        }
    }
}
