//! One direction of the pump.

use std::task::{Context, Poll, ready};
use std::time::SystemTime;

use super::Relay;
use crate::monitor::ConnectionMonitor;
use crate::net::{self, Leg, LinkError, Pipe, SpliceError};
use crate::pdu::{Direction, Header, Opcode};

/// With this much of a data segment still to come, splicing it costs less than copying it.
const SPLICE_FROM: usize = 24 * 1024;
/// After a large segment, read little more than the next header, to leave its data for splicing.
const HEADER_READ: usize = 1024;

pub enum Broken {
    Source(LinkError),
    Destination(LinkError),
}

pub struct Flow {
    direction: Direction,
    /// A PDU whose start has been passed on, and how many of its bytes are still to come.
    splicing: Option<(Pipe, usize)>,
    /// Whether the end of a splice may be waiting in the destination's socket.
    needs_push: bool,
    may_splice: bool,
    after_large_segment: bool,
    /// Whether it last waited for the destination rather than the source.
    pub blocked: bool,
}

impl Flow {
    pub fn new(direction: Direction, may_splice: bool) -> Self {
        Self {
            direction,
            splicing: None,
            needs_push: false,
            may_splice,
            after_large_segment: false,
            blocked: false,
        }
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
        if relay.gate.has_output(direction) && relay.release(direction, monitor, destination) {
            return self.poll_deliver(cx, source, destination);
        } else if relay.gate.is_full(direction) {
            self.blocked = true;
            return Poll::Pending;
        }
        if !source.has_pdu() {
            let most = if self.after_large_segment { HEADER_READ } else { usize::MAX };
            let count = ready!(source.poll_fill(cx, most)).map_err(Broken::Source)?;
            self.after_large_segment &= count < most;
        }
        // A rule that was in force when these bytes were sent must apply to them.
        relay.apply_orders(monitor);
        let now = SystemTime::now();
        let may_splice = self.may_splice && !monitor.needs_user_data() && !relay.drops_new_commands;
        loop {
            let mut pipe = None;
            let take_early = |header: &Header, missing| {
                let is_block_data = matches!(
                    header.opcode(),
                    Opcode::DATA_IN | Opcode::DATA_OUT | Opcode::SCSI_COMMAND
                );
                let is_worth_it = may_splice
                    && is_block_data
                    && missing >= SPLICE_FROM
                    && relay.gate.passes_unread(direction, header, monitor, now);
                pipe = is_worth_it.then(Pipe::take).and_then(Result::ok);
                pipe.is_some()
            };
            let Some(pdu) = source.next_pdu(take_early).map_err(|e| Broken::Source(e.into()))?
            else {
                break;
            };
            let missing = pdu.missing();
            self.after_large_segment |=
                may_splice && pdu.header().data_len() >= SPLICE_FROM + HEADER_READ;
            relay.handle_pdu(direction, pdu, monitor, now, destination);
            if missing > 0 && relay.drops_new_commands {
                return Poll::Ready(Err(Broken::Source(LinkError::Truncated)));
            } else if relay.gate.close_reason.is_some() {
                break;
            } else if missing > 0 {
                let pipe =
                    pipe.map_or_else(Pipe::take, Ok).map_err(|e| Broken::Source(e.into()))?;
                self.splicing = Some((pipe, missing));
                break;
            }
        }
        match self.poll_deliver(cx, source, destination) {
            // The other direction may have been given something to send.
            Poll::Pending if relay.gate.has_output(direction.reverse()) => Poll::Ready(Ok(())),
            delivered => delivered,
        }
    }

    fn poll_deliver(
        &mut self,
        cx: &mut Context<'_>,
        source: &impl Leg,
        destination: &mut impl Leg,
    ) -> Poll<Result<(), Broken>> {
        self.blocked = true;
        ready!(destination.poll_flush(cx, self.splicing.is_some())).map_err(Broken::Destination)?;
        if let Some((pipe, missing)) = &mut self.splicing {
            // Only a wrong header digest leads here without sockets, and the target closes on that.
            let Some((source, destination)) = source.socket().zip(destination.socket()) else {
                return Poll::Pending;
            };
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
        self.blocked = false;
        Poll::Ready(Ok(()))
    }
}
