//! Which sessions to ping, and which have stayed silent. No I/O.
//!
//! A ping over a live session is the one question that no target logs. One session speaks for all that
//! are idle at its next hop, and none has more than one ping unanswered.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::net::Host;
use crate::relay::control::{self, Control};
use crate::switch::sessions::activity::ActivitySample;

/// How many path time-outs pass between the checks of a hop that nothing depends on at the moment.
pub const ROUTINE_FACTOR: u32 = 6;

#[derive(Clone, Copy)]
struct Heard {
    pdus: u64,
    /// Since when that count has stood.
    since: Instant,
    pinged: Option<Instant>,
}

struct Watched {
    session: ActivitySample,
    could_move: bool,
    heard: Heard,
}

/// The sessions at one address of a next hop, and what has been heard on each.
#[derive(Default)]
pub struct Pings {
    /// Apart from the rest, since every tick goes through all of them.
    controls: Vec<Arc<Control>>,
    sessions: Vec<Watched>,
    stirrings: Option<u64>,
    /// Until then there is nothing to do, unless a session stirs.
    rests_until: Option<Instant>,
}

/// What had been heard on each connection, by its number.
pub struct Earlier(HashMap<u64, Heard>);

impl FromIterator<Pings> for Earlier {
    fn from_iter<I: IntoIterator<Item = Pings>>(all: I) -> Self {
        let watched = all.into_iter().flat_map(|pings| pings.sessions);
        Self(watched.map(|it| (it.session.labels.connection, it.heard)).collect())
    }
}

/// What to do about the sessions at one next hop.
#[derive(Default)]
pub struct Review<'a> {
    pub to_ping: Vec<&'a ActivitySample>,
    /// They answer no ping, and might have somewhere else to go.
    pub silent: Vec<&'a ActivitySample>,
    /// Whether any has sent something since the last round.
    pub was_heard: bool,
    /// For how long a ping has gone unanswered, if all have been silent since.
    pub stalled_for: Option<Duration>,
}

/// Whether its next login could end up at another address.
fn could_move(session: &ActivitySample) -> bool {
    let ActivitySample { path, route, .. } = session;
    path.redirects > 0
        || path.hop.address.portal().is_some_and(|portal| matches!(portal.host, Host::Name(_)))
        || route.via.iter().any(|hop| *hop != path.hop && !route.is_drained(hop))
}

impl Pings {
    pub fn add(&mut self, session: ActivitySample, earlier: &Earlier, now: Instant) {
        let fresh = Heard { pdus: session.pdus_heard, since: now, pinged: None };
        let heard = earlier.0.get(&session.labels.connection).copied().unwrap_or(fresh);
        self.controls.push(session.control.clone());
        self.sessions.push(Watched { could_move: could_move(&session), session, heard });
    }

    /// `limit` is the path time-out.
    pub fn review(&mut self, limit: Duration, now: Instant) -> Review<'_> {
        let (mut review, mut has_news) = (Review::default(), false);
        if self.stirrings.replace(control::stirrings()) != self.stirrings {
            for (index, control) in self.controls.iter().enumerate() {
                has_news |= control.take_stirred() && self.sessions[index].session.refresh();
            }
        }
        if !has_news && self.rests_until.is_some_and(|time| now < time) {
            return review;
        }
        let (mut last_heard, mut pings) = (None, None::<(Instant, Instant)>);
        let (mut is_any_busy, mut could_any_move) = (false, false);
        for Watched { session, could_move, heard } in &mut self.sessions {
            review.was_heard |= heard.pdus != session.pdus_heard;
            // While the initiator takes nothing, the target is not read, and so cannot be blamed.
            if heard.pdus != session.pdus_heard || session.is_held_up {
                *heard = Heard { pdus: session.pdus_heard, since: now, pinged: None };
            }
            last_heard = last_heard.max(Some(heard.since));
            if let Some(time) = heard.pinged {
                pings = Some(
                    pings.map_or((time, time), |(first, last)| (first.min(time), last.max(time))),
                );
            }
            is_any_busy |= session.is_waiting || session.is_held_up;
            could_any_move |= *could_move;
        }
        let quiet_for = now - last_heard.unwrap_or(now);
        let ping_after = if could_any_move { limit / 5 } else { limit * ROUTINE_FACTOR };
        self.rests_until =
            last_heard.map(|time| time + ping_after).filter(|_| !is_any_busy && pings.is_none());
        if self.rests_until.is_some_and(|time| now < time) {
            return review;
        }
        review.stalled_for = pings.map(|(_, last)| quiet_for.min(now - last));
        let is_overdue = |pinged: Instant| now - pinged >= limit / 10;
        let is_doubted =
            quiet_for >= limit / 5 && pings.is_some_and(|(first, _)| is_overdue(first));
        let mut has_ping = pings.is_some();
        for Watched { session, could_move, heard } in &mut self.sessions {
            let is_silent = || now - heard.since >= limit / 5;
            let is_due = match (*could_move, session.is_waiting) {
                _ if is_doubted => is_silent(),
                (true, true) => is_silent(),
                (true, false) | (false, true) => !has_ping && quiet_for >= limit / 5,
                (false, false) => !has_ping && quiet_for >= limit * ROUTINE_FACTOR,
            };
            if *could_move && heard.pinged.is_some_and(is_overdue) {
                review.silent.push(session);
            } else if is_due && heard.pinged.is_none() {
                (heard.pinged, has_ping) = (Some(now), true);
                review.to_ping.push(session);
            }
        }
        review
    }
}
