//! Which sessions to ping, and which have stayed silent. No I/O.
//!
//! A ping over a live session is the one question that no target logs. One session speaks for all that
//! are idle at its next hop, and none has more than one ping unanswered.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::net::Host;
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

/// What has been heard on each connection.
pub struct Pings {
    limit: Duration,
    before: HashMap<u64, Heard>,
    heard: HashMap<u64, Heard>,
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
    pub fn new(path_timeout: Duration) -> Self {
        Self { limit: path_timeout, before: HashMap::new(), heard: HashMap::new() }
    }

    /// Connections that are not reviewed in a round are forgotten.
    pub fn start_round(&mut self) {
        self.before = std::mem::take(&mut self.heard);
    }

    pub fn review<'a>(&mut self, sessions: &'a [ActivitySample], now: Instant) -> Review<'a> {
        let (limit, mut review) = (self.limit, Review::default());
        let mut states = Vec::with_capacity(sessions.len());
        for session in sessions {
            let before = self.before.get(&session.labels.connection);
            review.was_heard |= before.is_some_and(|before| before.pdus != session.pdus_heard);
            // While the initiator takes nothing, the target is not read, and so cannot be blamed.
            let same =
                before.filter(|before| before.pdus == session.pdus_heard && !session.is_held_up);
            let fresh = Heard { pdus: session.pdus_heard, since: now, pinged: None };
            states.push((session, same.copied().unwrap_or(fresh)));
        }
        let quiet_for = states.iter().map(|(_, heard)| now - heard.since).min().unwrap_or_default();
        let unanswered_for = states.iter().filter_map(|(_, heard)| Some(now - heard.pinged?)).min();
        review.stalled_for = unanswered_for.map(|time| time.min(quiet_for));
        let is_overdue = |heard: &Heard| heard.pinged.is_some_and(|time| now - time >= limit / 10);
        let is_doubted =
            quiet_for >= limit / 5 && states.iter().any(|(_, heard)| is_overdue(heard));
        let mut has_ping = unanswered_for.is_some();
        for (session, mut heard) in states {
            let (could_move, silent_for) = (could_move(session), now - heard.since);
            let is_due = match (could_move, session.is_waiting) {
                _ if is_doubted => silent_for >= limit / 5,
                (true, true) => silent_for >= limit / 5,
                (true, false) | (false, true) => !has_ping && quiet_for >= limit / 5,
                (false, false) => !has_ping && quiet_for >= limit * ROUTINE_FACTOR,
            };
            if could_move && is_overdue(&heard) {
                review.silent.push(session);
            } else if is_due && heard.pinged.is_none() {
                (heard.pinged, has_ping) = (Some(now), true);
                review.to_ping.push(session);
            }
            self.heard.insert(session.labels.connection, heard);
        }
        review
    }
}
