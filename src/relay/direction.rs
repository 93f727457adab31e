//! One direction of the driver: reads a leg, feeds the relay, and writes the other leg.

use std::task::{Context, Poll, ready};

use super::gate::output_queue::Output;
use super::state::Relay;
use crate::clock::Now;
use crate::monitor::ConnectionMonitor;
use crate::net::{self, Leg, LinkError, Pipe, SpliceError};
use crate::pdu::{Direction, Header};

/// See [`Transport::splice_from`](super::state::Transport::splice_from).
pub const SPLICE_FROM: usize = 24 * 1024;
/// After a large segment, read little more than the next header, to leave its data for splicing.
const HEADER_READ: usize = 1024;

/// Which leg of a direction failed.
pub enum Broken {
    Source(LinkError),
    Destination(LinkError),
}

/// The state of the bytes that are moving in one direction.
pub struct Flow {
    direction: Direction,
    /// A PDU whose start has been passed on, and how many of its bytes are still to come.
    splicing: Option<(Pipe, usize)>,
    /// Whether the end of a splice may be waiting in the destination's socket.
    needs_push: bool,
    after_large_segment: bool,
    /// Whether it last waited for the destination rather than the source.
    pub blocked: bool,
    /// Whether its last write is incomplete.
    is_writing: bool,
    has_written: bool,
}

impl Flow {
    pub fn new(direction: Direction) -> Self {
        Self {
            direction,
            splicing: None,
            needs_push: false,
            after_large_segment: false,
            blocked: false,
            is_writing: false,
            has_written: false,
        }
    }

    /// Whether it has passed on the start of a PDU, and its source has not sent the rest.
    pub fn awaits_rest_of_pdu(&self) -> bool {
        self.splicing.is_some() && !self.blocked
    }

    /// Whether a step would move something without any read. A step of the other direction can cause that.
    #[inline]
    pub fn has_work(&self, relay: &Relay) -> bool {
        !self.is_writing
            && (relay.has_own_input(self.direction) || relay.has_trunk_output(self.direction))
    }

    /// Whether it has written anything since the last call.
    pub fn take_has_written(&mut self) -> bool {
        std::mem::take(&mut self.has_written)
    }

    /// Completes the last write, then reads once and queues what came.
    pub fn poll_step(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Leg,
        destination: &mut impl Leg,
        relay: &mut Relay,
        monitor: &mut ConnectionMonitor,
    ) -> Poll<Result<(), Broken>> {
        let step = self.poll_pass(cx, source, destination, relay, monitor);
        if step.is_pending() && std::mem::take(&mut self.needs_push) {
            destination.socket().into_iter().for_each(net::push);
        }
        step
    }

    fn poll_pass(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Leg,
        destination: &mut impl Leg,
        relay: &mut Relay,
        monitor: &mut ConnectionMonitor,
    ) -> Poll<Result<(), Broken>> {
        let direction = self.direction;
        ready!(self.poll_deliver(cx, source, destination))?;
        if relay.has_own_input(direction) {
            relay.handle_own_input(direction, monitor, Now::read());
        }
        if relay.has_output(direction) && self.queue_output(relay, destination, Now::read()) {
            return self.poll_deliver(cx, source, destination);
        } else if !relay.wants_input(direction) {
            self.blocked = true;
            return Poll::Pending;
        }
        if !source.has_pdu() {
            let most = if self.after_large_segment { HEADER_READ } else { usize::MAX };
            let count = ready!(source.poll_fill(cx, most)).map_err(Broken::Source)?;
            self.after_large_segment &= count < most;
        }
        let now = Now::read();
        relay.handle_orders(monitor, now);
        let splices = relay.splices(monitor);
        loop {
            let mut pipe = None;
            let take_early = |header: &Header, missing| {
                let may_splice = relay.may_splice(direction, header, missing, monitor, now);
                pipe = may_splice.then(Pipe::take).and_then(Result::ok);
                pipe.is_some()
            };
            let Some(pdu) = source.next_pdu(take_early).map_err(|e| Broken::Source(e.into()))?
            else {
                break;
            };
            let missing = pdu.missing();
            self.after_large_segment |=
                splices && pdu.header().data_len() >= SPLICE_FROM + HEADER_READ;
            relay.handle_pdu(direction, pdu, monitor, now);
            self.queue_output(relay, destination, now);
            if relay.poll_close().is_some() {
                break;
            } else if missing > 0 {
                let pipe =
                    pipe.map_or_else(Pipe::take, Ok).map_err(|e| Broken::Source(e.into()))?;
                self.splicing = Some((pipe, missing));
                break;
            }
        }
        if self.splicing.is_none() && relay.has_own_input(direction) {
            relay.handle_own_input(direction, monitor, now);
            self.queue_output(relay, destination, now);
        }
        match self.poll_deliver(cx, source, destination) {
            // The other direction may have been given something to send.
            Poll::Pending if relay.has_output(direction.reverse()) => Poll::Ready(Ok(())),
            delivered => delivered,
        }
    }

    /// Returns whether there was any.
    #[inline]
    fn queue_output(&mut self, relay: &mut Relay, destination: &mut impl Leg, now: Now) -> bool {
        let mut has_queued = false;
        while let Some(output) = relay.poll_transmit(self.direction, now) {
            match output {
                Output::Pdu(pdu) => destination.queue(pdu),
                Output::Piece(bytes) => destination.queue_piece(bytes),
            }
            has_queued = true;
        }
        self.has_written |= has_queued;
        has_queued
    }

    fn poll_deliver(
        &mut self,
        cx: &mut Context<'_>,
        source: &impl Leg,
        destination: &mut impl Leg,
    ) -> Poll<Result<(), Broken>> {
        self.has_written |= self.is_writing;
        (self.blocked, self.is_writing) = (true, true);
        ready!(destination.poll_flush(cx, self.splicing.is_some())).map_err(Broken::Destination)?;
        if let Some((pipe, missing)) = &mut self.splicing {
            // Only a wrong header digest leads here without sockets, and the target closes on that.
            let Some((source, destination)) = source.socket().zip(destination.socket()) else {
                return Poll::Pending;
            };
            self.has_written = true;
            let moved = pipe.poll_move(cx, source, destination, missing);
            (self.blocked, self.needs_push) = (pipe.is_holding(), true);
            ready!(moved).map_err(|error| match error {
                SpliceError::Source(error) => Broken::Source(error),
                SpliceError::Destination(error) => Broken::Destination(error),
            })?;
        }
        if let Some((pipe, _)) = self.splicing.take() {
            pipe.give_back();
        }
        (self.blocked, self.is_writing) = (false, false);
        Poll::Ready(Ok(()))
    }
}
