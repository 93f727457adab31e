//! Moves PDUs between two legs.
//!
//! Each direction reads once, passes on all that the read held with one write, and reads again only
//! when that write is complete. So a direction holds one buffer at most, a slow receiver slows its
//! sender through TCP, and neither direction waits for the other.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, Sleep};

use super::ending::{Ending, Side};
use super::front::Front;
use super::relay::Relay;
use crate::net::{Leg, LinkError, Pipe, SpliceError};
use crate::pdu::{Header, Opcode, Pdu};

/// With this much of a data segment still to come, splicing it costs less than copying it.
const SPLICE_FROM: usize = 24 * 1024;
/// After a large segment, read little more than the next header, to leave its data for splicing.
const HEADER_READ: usize = 1024;
/// After this many reads, the other connections of the thread have their turn.
const READS_PER_TURN: usize = 8;
/// While the upstream takes nothing, how often to check that the initiator is still there.
const STALL_CHECK: Duration = Duration::from_millis(200);

enum Broken {
    Source(LinkError),
    Destination(LinkError),
}

/// One direction.
#[derive(Default)]
struct Flow {
    /// A PDU whose start has been passed on, and how many of its bytes are still to come.
    splicing: Option<(Pipe, usize)>,
    may_splice: bool,
    after_large_segment: bool,
    /// Whether it last waited for the destination rather than the source.
    blocked: bool,
}

impl Flow {
    /// Completes the last write, then reads once and queues what came.
    fn poll_step(
        &mut self,
        cx: &mut Context<'_>,
        source: &mut impl Leg,
        destination: &mut impl Leg,
        mut pass: impl FnMut(Pdu, SystemTime) -> Pdu,
    ) -> Poll<Result<(), Broken>> {
        ready!(self.poll_deliver(cx, source, destination))?;
        if !source.has_pdu() {
            let most = if self.after_large_segment { HEADER_READ } else { usize::MAX };
            let count = ready!(source.poll_fill(cx, most)).map_err(Broken::Source)?;
            self.after_large_segment &= count < most;
        }
        let now = SystemTime::now();
        let may_splice = self.may_splice;
        loop {
            let mut pipe = None;
            let take_early = |header: &Header, missing| {
                let is_block_data = matches!(
                    header.opcode(),
                    Opcode::DATA_IN | Opcode::DATA_OUT | Opcode::SCSI_COMMAND
                );
                pipe = (may_splice && is_block_data && missing >= SPLICE_FROM)
                    .then(Pipe::take)
                    .and_then(Result::ok);
                pipe.is_some()
            };
            let Some(pdu) = source.next_pdu(take_early).map_err(|e| Broken::Source(e.into()))?
            else {
                break;
            };
            let missing = pdu.missing();
            self.after_large_segment |=
                may_splice && pdu.header().data_len() >= SPLICE_FROM + HEADER_READ;
            destination.queue(pass(pdu, now));
            if missing > 0 {
                let pipe =
                    pipe.map_or_else(Pipe::take, Ok).map_err(|e| Broken::Source(e.into()))?;
                self.splicing = Some((pipe, missing));
                break;
            }
        }
        ready!(self.poll_deliver(cx, source, destination))?;
        Poll::Ready(Ok(()))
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
            self.blocked = pipe.is_holding();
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

struct Pump<'a, U> {
    front: &'a mut Front,
    upstream: &'a mut U,
    relay: Relay,
    may_splice: bool,
    toward_upstream: Flow,
    toward_initiator: Flow,
    /// Set when the upstream takes no more. What it sent before that still goes to the initiator.
    upstream_failure: Option<LinkError>,
    stall_timer: Pin<&'a mut Sleep>,
    stall_timer_armed: bool,
    review_timer: Pin<&'a mut Sleep>,
}

impl<U: Leg> Pump<'_, U> {
    /// Ready with Ok when its turn is over, and with the leg that ended otherwise.
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), (Side, LinkError)>> {
        let Self { front: Front { link: initiator, watch, .. }, upstream, relay, .. } = self;
        let upstream = &mut **upstream;
        for _ in 0..READS_PER_TURN {
            let mut moved = false;
            let may_splice = self.may_splice && !watch.needs_user_data();
            (self.toward_upstream.may_splice, self.toward_initiator.may_splice) =
                (may_splice, may_splice);
            if self.upstream_failure.is_none() {
                let pass = |pdu, now| relay.toward_upstream(pdu, watch, now);
                match self.toward_upstream.poll_step(cx, initiator, upstream, pass) {
                    Poll::Ready(Ok(())) => moved = true,
                    Poll::Ready(Err(Broken::Source(error))) => {
                        return Err((Side::Initiator, error)).into();
                    }
                    Poll::Ready(Err(Broken::Destination(error))) => {
                        self.upstream_failure = Some(error)
                    }
                    Poll::Pending => {}
                }
            }
            let pass = |pdu, now| relay.toward_initiator(pdu, watch, now);
            match self.toward_initiator.poll_step(cx, upstream, initiator, pass) {
                Poll::Ready(Ok(())) => moved = true,
                Poll::Ready(Err(Broken::Source(error))) => {
                    return Err((Side::Upstream, self.upstream_failure.take().unwrap_or(error)))
                        .into();
                }
                Poll::Ready(Err(Broken::Destination(error))) => {
                    return Err((Side::Initiator, error)).into();
                }
                Poll::Pending => {}
            }
            if !moved {
                return self.poll_stall(cx);
            }
        }
        Poll::Ready(Ok(()))
    }

    /// A blocked direction does not read, so it would not see its source die. Writes that are stuck
    /// behind a dead initiator must be dropped before it logs in again.
    fn poll_stall(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), (Side, LinkError)>> {
        while self.review_timer.as_mut().poll(cx).is_ready() {
            self.front.watch.review(SystemTime::now());
            self.review_timer.as_mut().reset(Instant::now() + self.front.watch.review_period());
        }
        if !self.toward_upstream.blocked {
            return Poll::Pending;
        }
        if !std::mem::replace(&mut self.stall_timer_armed, true) {
            self.stall_timer.as_mut().reset(Instant::now() + STALL_CHECK);
        }
        ready!(self.stall_timer.as_mut().poll(cx));
        self.stall_timer_armed = false;
        Poll::Ready(match self.upstream_failure.take() {
            Some(error) => Err((Side::Upstream, error)),
            None if self.front.link.has_hung_up() => Err((Side::Initiator, LinkError::Closed)),
            None => Ok(()),
        })
    }
}

/// Relays until a leg ends. `upstream_name` is for the ending.
pub async fn run(
    front: &mut Front,
    upstream: &mut impl Leg,
    upstream_name: String,
    relay: Relay,
) -> Ending {
    // A data digest is checked on its way past, so those bytes must come through here.
    let may_splice = upstream.socket().is_some() && !front.link.framer.digests.data;
    let stall_timer = pin!(tokio::time::sleep(Duration::ZERO));
    let review_timer = pin!(tokio::time::sleep(front.watch.review_period()));
    let mut pump = Pump {
        front,
        upstream,
        relay,
        may_splice,
        toward_upstream: Flow::default(),
        toward_initiator: Flow::default(),
        upstream_failure: None,
        stall_timer,
        stall_timer_armed: false,
        review_timer,
    };
    let (side, error) = loop {
        match poll_fn(|cx| pump.poll_turn(cx)).await {
            Ok(()) => tokio::task::yield_now().await,
            Err(ended) => break ended,
        }
    };
    match side {
        _ if pump.front.watch.logged_out => Ending::ordinary(Side::Initiator, "logged out"),
        Side::Upstream => Ending::fault(side, format!("{upstream_name} {error}")),
        _ => Ending::fault(side, format!("{error}, without a logout")),
    }
}
