//! Moves PDUs between two legs.
//!
//! Each direction reads once, passes on all that the read held with one write, and reads again only
//! when that write is complete. So a direction holds one buffer at most, a slow receiver slows its
//! sender through TCP, and neither direction waits for the other.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

use super::close_reason::CloseReason;
use super::direction::{Broken, Flow, SPLICE_FROM};
use super::state::{Relay, Setup, Transport};
use crate::clock::Now;
use crate::monitor::{ConnectionMonitor, Obstacles};
use crate::net::{DeadPeerWatch, Leg, Link, LinkError, TcpInfo};
use crate::pdu::{Direction, PerDirection};
use crate::timer::Timer;
use crate::trace::Party;

/// After this long, the other connections of the thread have their turn.
const TURN: Duration = Duration::from_micros(100);
/// While the upstream takes nothing, how often to check that the initiator is still there.
const STALL_CHECK: Duration = Duration::from_millis(200);
/// The most often that TCP is asked. The timer fires at least at each review.
const ASK_TCP_EVERY: Duration = Duration::from_secs(1);

enum Stop {
    Lost(Party, LinkError),
    /// By a rule.
    Ordered(CloseReason),
}

struct Driver<'a, U> {
    initiator: &'a mut Link,
    monitor: &'a mut ConnectionMonitor,
    upstream: &'a mut U,
    relay: Relay,
    toward_upstream: Flow,
    toward_initiator: Flow,
    /// Set when the upstream takes no more. What it sent before that still goes to the initiator.
    upstream_failure: Option<LinkError>,
    /// For whatever is due next: a check for a stall or a dead peer, a review, or the end of a hold.
    timer: Timer,
    next_stall_check: Option<Instant>,
    initiator_watch: Option<DeadPeerWatch>,
    upstream_watch: Option<DeadPeerWatch>,
    /// What the monitor was last told.
    obstacles: Obstacles,
    holds_pdus: bool,
    tcp_info: PerDirection<TcpInfo>,
    next_tcp_info: Instant,
}

fn watch(leg: &impl Leg) -> Option<DeadPeerWatch> {
    DeadPeerWatch::take_over(leg.tcp()?, Instant::now().into_std())
}

/// The error that ends a leg, if its check is due and its peer is dead.
fn death(watch: &mut Option<DeadPeerWatch>, leg: &impl Leg, now: Instant) -> Option<LinkError> {
    watch.as_mut()?.check(leg.tcp()?, now.into_std()).err()
}

impl<U: Leg> Driver<'_, U> {
    /// Ready with Ok when its turn is over.
    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Stop>> {
        let Self { initiator, monitor, upstream, relay, .. } = self;
        let (upstream, lost) =
            (&mut **upstream, |party, error| Poll::Ready(Err(Stop::Lost(party, error))));
        let initiator = &mut **initiator;
        relay.control.register(cx.waker());
        let end = Instant::now() + TURN;
        loop {
            let has_released =
                (relay.control.has_orders() || relay.is_holding()) && Self::attend(relay, monitor);
            if (has_released || relay.has_own_input(Direction::ToTarget)) && initiator.has_hung_up()
            {
                return lost(Party::Initiator, LinkError::Closed);
            }
            let mut moved = false;
            if self.upstream_failure.is_none() {
                match self.toward_upstream.poll_step(cx, initiator, upstream, relay, monitor) {
                    Poll::Ready(Ok(())) => moved = true,
                    Poll::Ready(Err(Broken::Source(error))) => {
                        return lost(Party::Initiator, error);
                    }
                    Poll::Ready(Err(Broken::Destination(error))) => {
                        self.upstream_failure = Some(error)
                    }
                    Poll::Pending => {}
                }
            }
            match self.toward_initiator.poll_step(cx, upstream, initiator, relay, monitor) {
                Poll::Ready(Ok(())) => moved = true,
                Poll::Ready(Err(Broken::Source(_))) if relay.has_output(Direction::ToInitiator) => {
                }
                Poll::Ready(Err(Broken::Source(error))) => {
                    return lost(Party::Target, self.upstream_failure.take().unwrap_or(error));
                }
                Poll::Ready(Err(Broken::Destination(error))) => {
                    return lost(Party::Initiator, error);
                }
                Poll::Pending => {}
            }
            if let Some(reason) = relay.poll_close() {
                return Err(Stop::Ordered(reason)).into();
            } else if !moved
                && !self.toward_upstream.has_work(relay)
                && !self.toward_initiator.has_work(relay)
            {
                return self.poll_timer(cx);
            }
            if Instant::now() >= end {
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Gives the relay its orders and the time. See [`Relay::handle_timeout`] for the result.
    fn attend(relay: &mut Relay, monitor: &mut ConnectionMonitor) -> bool {
        let now = Now::read();
        relay.handle_orders(monitor, now);
        relay.handle_timeout(monitor, now)
    }

    /// Tells the monitor when the connection starts or stops waiting for another than the target.
    fn note_obstacles(&mut self) {
        let rule = self.relay.gate.holds_output();
        let host = self.toward_initiator.blocked || self.toward_upstream.awaits_rest_of_pdu();
        let obstacles =
            Obstacles { host: host && !rule, upstream: self.toward_upstream.blocked, rule };
        if std::mem::replace(&mut self.obstacles, obstacles) != obstacles {
            self.monitor.waits.note(obstacles, SystemTime::now());
        }
        let holds_pdus = self.relay.gate.holds_pdus();
        if std::mem::replace(&mut self.holds_pdus, holds_pdus) != holds_pdus {
            self.monitor.journal.lock().usage.note_holding(holds_pdus, Instant::now().into_std());
        }
    }

    fn ask_tcp(&mut self) {
        let legs = [
            (Direction::ToInitiator, self.initiator.tcp()),
            (Direction::ToTarget, self.upstream.tcp()),
        ];
        for (direction, later) in
            legs.into_iter().filter_map(|(way, tcp)| Some((way, TcpInfo::of(tcp?)?)))
        {
            let earlier = std::mem::replace(&mut self.tcp_info[direction], later);
            self.monitor.journal.lock().usage.legs[direction].add(earlier, later);
        }
    }

    fn ask_tcp_if_due(&mut self, now: Instant) {
        // An idle connection is spared the system calls.
        let is_busy = || {
            self.monitor.tasks_under_way() > 0 || !self.monitor.journal.lock().usage.luns.is_empty()
        };
        if now >= self.next_tcp_info && is_busy() {
            self.next_tcp_info = now + ASK_TCP_EVERY;
            self.ask_tcp();
        }
    }

    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Stop>> {
        self.note_obstacles();
        // A blocked direction does not read, so it would not see its source die. Writes that are
        // stuck behind a dead initiator must be dropped before it logs in again.
        if self.toward_upstream.blocked {
            self.next_stall_check.get_or_insert_with(|| Instant::now() + STALL_CHECK);
        }
        self.relay.control.set_held_up(self.toward_initiator.blocked);
        if let Some((patience, watch)) =
            self.relay.control.take_ping_patience().zip(self.upstream_watch.as_mut())
        {
            watch.expect_acknowledgement(Instant::now().into_std(), patience);
        }
        if self.toward_upstream.take_has_written() | self.toward_initiator.take_has_written() {
            [&mut self.initiator_watch, &mut self.upstream_watch]
                .into_iter()
                .flatten()
                .for_each(DeadPeerWatch::wake);
        }
        let checks = [&self.initiator_watch, &self.upstream_watch].into_iter().flatten();
        // The kernel's keepalive ends a leg unseen while that leg is not being read.
        let is_stuck = self.toward_upstream.blocked || self.toward_initiator.blocked;
        let checks = checks.filter(|watch| is_stuck || !watch.is_resting());
        let due = checks.map(DeadPeerWatch::due).fold(self.relay.poll_timeout(), Ord::min);
        let due = Instant::from(due);
        let due = self.next_stall_check.map_or(due, |check| check.min(due));
        self.relay.control.note_stirred();
        ready!(self.timer.poll_until(cx, due.into_std()));
        let now = Instant::now();
        self.ask_tcp_if_due(now);
        if let Some(error) = death(&mut self.initiator_watch, self.initiator, now) {
            return Err(Stop::Lost(Party::Initiator, error)).into();
        } else if let Some(error) = death(&mut self.upstream_watch, self.upstream, now) {
            return Err(Stop::Lost(Party::Target, error)).into();
        }
        if Self::attend(&mut self.relay, self.monitor) && self.initiator.has_hung_up() {
            return Err(Stop::Lost(Party::Initiator, LinkError::Closed)).into();
        }
        if self.next_stall_check.take_if(|check| *check <= now).is_some()
            && self.toward_upstream.blocked
        {
            if let Some(error) = self.upstream_failure.take() {
                return Err(Stop::Lost(Party::Target, error)).into();
            } else if self.initiator.has_hung_up() {
                return Err(Stop::Lost(Party::Initiator, LinkError::Closed)).into();
            }
        }
        Poll::Ready(Ok(()))
    }
}

/// Relays until a leg ends. `upstream_name` is for the ending.
pub async fn run(
    initiator: &mut Link,
    monitor: &mut ConnectionMonitor,
    upstream: &mut impl Leg,
    upstream_name: &str,
    setup: Setup,
) -> CloseReason {
    let mut transport = Transport { is_socket: PerDirection::default(), splice_from: SPLICE_FROM };
    transport.is_socket[Direction::ToTarget] = upstream.socket().is_some();
    transport.is_socket[Direction::ToInitiator] = initiator.socket().is_some();
    let relay = Relay::new(setup, transport, monitor, Now::read());
    let mut driver = Driver {
        initiator_watch: watch(initiator),
        upstream_watch: watch(upstream),
        initiator,
        monitor,
        upstream,
        relay,
        toward_upstream: Flow::new(Direction::ToTarget),
        toward_initiator: Flow::new(Direction::ToInitiator),
        upstream_failure: None,
        timer: Timer::default(),
        next_stall_check: None,
        obstacles: Obstacles::default(),
        holds_pdus: false,
        tcp_info: PerDirection::default(),
        next_tcp_info: Instant::now(),
    };
    driver.ask_tcp();
    let stop = loop {
        match poll_fn(|cx| driver.poll_turn(cx)).await {
            Ok(()) => {
                driver.note_obstacles();
                driver.relay.control.note_stirred();
                tokio::task::yield_now().await
            }
            Err(stop) => break stop,
        }
    };
    driver.monitor.journal.lock().usage.note_holding(false, Instant::now().into_std());
    driver.relay.note_held(driver.monitor, Now::read());
    let explained = |watch: &Option<DeadPeerWatch>, error| match watch {
        Some(watch) => watch.explain(error),
        None => error,
    };
    match stop {
        _ if driver.monitor.logged_out => CloseReason::ordinary(Party::Initiator, "logged out"),
        Stop::Ordered(close_reason) => close_reason,
        Stop::Lost(Party::Target, error) => CloseReason::fault(
            Party::Target,
            format!("{upstream_name} {}", explained(&driver.upstream_watch, error)),
        ),
        Stop::Lost(party, error) => {
            let error = explained(&driver.initiator_watch, error);
            CloseReason::fault(party, format!("{error}, without a logout"))
        }
    }
}
