//! Drives one relay between two wires, by the call order that [`Relay`] lays down.

use super::context::{Checked, Context, check};
use super::wire::Wire;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Direction, Header, PerDirection};
use crate::relay::gate::output_queue::Output;
use crate::relay::state::Relay;

/// One connection inside one switch.
pub struct Hop {
    pub relay: Relay,
    pub monitor: ConnectionMonitor,
    /// The bytes of a spliced PDU that are still to come.
    splicing: PerDirection<usize>,
    is_closed: bool,
}

/// The wire toward the initiator, and the one toward the target.
pub type Legs = [Wire; 2];

fn source_and_destination(legs: &mut Legs, direction: Direction) -> (&mut Wire, &mut Wire) {
    let [near, far] = legs;
    if direction.is_from_target() { (far, near) } else { (near, far) }
}

impl Hop {
    pub fn new(relay: Relay, monitor: ConnectionMonitor) -> Self {
        Self { relay, monitor, splicing: PerDirection::default(), is_closed: false }
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// Reads once in that direction and writes what follows from it. Returns whether anything moved.
    pub fn step(
        &mut self,
        direction: Direction,
        legs: &mut Legs,
        cx: &mut Context,
    ) -> Checked<bool> {
        self.relay.handle_orders(&mut self.monitor, cx.now);
        if self.relay.handle_timeout(&mut self.monitor, cx.now) && legs[0].is_closed {
            return Ok(self.close(legs));
        }
        if self.relay.has_own_input(Direction::ToTarget) && legs[0].is_closed {
            return Ok(self.close(legs));
        }
        let mut has_moved = self.flush(legs, cx);
        if self.splicing[direction] > 0 {
            let (source, destination) = source_and_destination(legs, direction);
            let stream = &mut source.streams[direction];
            let count = stream.next_read(&mut cx.choices).min(self.splicing[direction]);
            destination.write(direction, &stream.in_flight.split_to(count));
            self.splicing[direction] -= count;
            has_moved |= count > 0;
        } else if self.relay.has_own_input(direction) {
            self.relay.handle_own_input(direction, &mut self.monitor, cx.now);
            has_moved = true;
        } else if self.relay.wants_input(direction) {
            has_moved |= self.read(direction, legs, cx);
        }
        has_moved |= self.flush(legs, cx);
        if let Some(reason) = self.relay.poll_close() {
            cx.transcript
                .note(format!("#{} a relay closes: {reason}", self.monitor.labels.connection));
            let is_by_a_fault = ["cut the connection", "did not log out"]
                .iter()
                .any(|cause| reason.reason.contains(cause));
            // Such a write may have confused the target, so a policy that comes later must end it.
            let is_by_a_late_policy =
                cx.may_have_skipped_writes && reason.reason.contains("outside the command window");
            check!(
                is_by_a_fault || is_by_a_late_policy || cx.may_have_bad_digests,
                "a relay ended a sound connection: {reason}"
            );
            return Ok(self.close(legs));
        }
        let is_output_due = direction.is_from_target()
            && self.splicing[direction] == 0
            && (self.relay.has_output(direction) || !self.relay.wants_input(direction));
        if source_and_destination(legs, direction).0.has_ended(direction) && !is_output_due {
            return Ok(self.close(legs));
        }
        Ok(has_moved)
    }

    fn read(&mut self, direction: Direction, legs: &mut Legs, cx: &mut Context) -> bool {
        let count =
            source_and_destination(legs, direction).0.streams[direction].read(&mut cx.choices);
        while self.splicing[direction] == 0 && self.relay.poll_close().is_none() {
            let source = source_and_destination(legs, direction).0;
            let take_early = |header: &Header, missing| {
                self.relay.may_splice(direction, header, missing, &self.monitor, cx.now)
            };
            let Ok(Some(pdu)) =
                source.framer.next(&mut source.streams[direction].received, take_early)
            else {
                break;
            };
            let missing = pdu.missing();
            self.relay.handle_pdu(direction, pdu, &mut self.monitor, cx.now);
            self.flush(legs, cx);
            self.splicing[direction] = missing;
        }
        count > 0
    }

    fn flush(&mut self, legs: &mut Legs, cx: &Context) -> bool {
        let mut has_moved = false;
        for direction in Direction::BOTH {
            let destination = source_and_destination(legs, direction).1;
            while self.splicing[direction] == 0
                && let Some(output) = self.relay.poll_transmit(direction, cx.now)
            {
                match output {
                    Output::Pdu(pdu) => destination.send(direction, pdu),
                    Output::Piece(bytes) => destination.write(direction, &bytes),
                }
                has_moved = true;
            }
        }
        has_moved
    }

    /// The initiator still gets what was written to it, and the upstream leg is reset.
    fn close(&mut self, [near, far]: &mut Legs) -> bool {
        (self.is_closed, near.is_closed) = (true, true);
        far.reset();
        true
    }
}
