//! One connection from an initiator, through the relays, to the target.

use std::collections::VecDeque;

use super::context::{Checked, Context, check};
use super::hop::Hop;
use super::wire::Wire;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Direction, Pdu};
use crate::target::testing::Endpoint;

/// Watches one end of a path with a health checker of its own.
pub struct Witness {
    pub monitor: ConnectionMonitor,
    pub place: &'static str,
    /// The initiator's bytes, as they were at this end.
    pub requests: Vec<u8>,
}

impl Witness {
    pub fn see(&mut self, direction: Direction, pdu: &Pdu, cx: &mut Context) -> Checked {
        let connection = usize::try_from(self.monitor.labels.connection).unwrap_or(0);
        cx.transcript.pdu(connection, self.place, direction, *pdu.header());
        self.monitor.see(direction, pdu, cx.now.wall);
        let mut records = Vec::new();
        self.monitor.take_records(&mut records);
        for event in records.iter().filter_map(|record| record.event()) {
            let is_injected = cx.may_have_bad_digests && event.name.ends_with("-digest");
            check!(
                !event.is_violation() || is_injected,
                "at the {} of #{connection}, {}",
                self.place,
                event.message
            );
        }
        Ok(())
    }
}

/// Wire 0 leaves the initiator, and each hop sits between its own wire and the next.
pub struct Path {
    pub wires: Vec<Wire>,
    /// Each is None once it has closed.
    pub hops: Vec<Option<Hop>>,
    /// None once the target has let go of the connection.
    pub target: Option<Endpoint>,
    pub at_initiator: Witness,
    pub at_target: Witness,
}

impl Path {
    /// For the initiator.
    pub fn send(&mut self, pdu: Pdu, cx: &mut Context) -> Checked {
        self.at_initiator.see(Direction::ToTarget, &pdu, cx)?;
        let bytes = self.wires[0].encode(pdu);
        self.wires[0].write(Direction::ToTarget, &bytes);
        self.at_initiator.requests.extend(bytes);
        Ok(())
    }

    /// For the initiator, which must have read from wire 0.
    pub fn receive(&mut self, cx: &mut Context) -> Checked<Option<Pdu>> {
        let Some(pdu) = self.wires[0].next_pdu(Direction::ToInitiator) else { return Ok(None) };
        self.at_initiator.see(Direction::ToInitiator, &pdu, cx)?;
        Ok(Some(pdu))
    }

    pub fn step_hop(
        &mut self,
        index: usize,
        direction: Direction,
        cx: &mut Context,
    ) -> Checked<bool> {
        let legs = self.wires[index..].first_chunk_mut().expect("a wire on each side");
        let Some(hop) = &mut self.hops[index] else { return Ok(false) };
        let has_moved = hop.step(direction, legs, cx)?;
        self.hops[index].take_if(|hop| hop.is_closed());
        Ok(has_moved)
    }

    /// The target reads once and answers. Returns whether anything moved.
    pub fn step_target(&mut self, cx: &mut Context) -> Checked<bool> {
        let (Some(target), Some(wire)) = (&self.target, self.wires.last_mut()) else {
            return Ok(false);
        };
        let stream = &mut wire.streams[Direction::ToTarget];
        let count = stream.read(&mut cx.choices);
        let (sent, arrived) = (&self.at_initiator.requests, &mut self.at_target.requests);
        let (start, new) = (arrived.len(), &stream.received[stream.received.len() - count..]);
        arrived.extend_from_slice(new);
        check!(
            !cx.is_untouched || sent.get(start..arrived.len()) == Some(new),
            "without any rule, the target got other bytes than the initiator sent"
        );
        while let Some(pdu) = wire.next_pdu(Direction::ToTarget) {
            self.at_target.see(Direction::ToTarget, &pdu, cx)?;
            let is_readable = pdu.header_intact();
            target.handle_pdu(pdu, cx.now.instant);
            if !is_readable {
                break;
            }
        }
        let mut responses = VecDeque::new();
        let closed = target.poll_transmit(cx.now.instant, &mut responses);
        let has_moved = count > 0 || !responses.is_empty();
        for pdu in responses {
            self.at_target.see(Direction::ToInitiator, &pdu, cx)?;
            wire.send(Direction::ToInitiator, pdu);
        }
        if let Some(reason) = closed {
            let is_expected = reason.contains("logged") || cx.may_have_bad_digests;
            check!(is_expected, "the target ended a connection: {reason}");
        }
        if closed.is_some() || wire.has_ended(Direction::ToTarget) {
            (wire.is_closed, self.target) = (true, None);
            return Ok(true);
        }
        Ok(has_moved)
    }

    pub fn is_gone(&self) -> bool {
        self.target.is_none() && self.hops.iter().all(Option::is_none)
    }
}
