//! Finds routing loops.
//!
//! A trail lists the portals that a login has passed. Trunks always carry it. A plain hop must stay
//! transparent, so there the trail is added as a private key only on suspicion: when a login arrives
//! while an identical one still waits for its upstream. That may be a loop or a mere retry, and only a
//! loop brings the key back.
//!
//! Two sites may route to each other without a loop, yet each passes a discovery on to the other. So a
//! discovery that comes back is routine, and from then on every discovery carries the key.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use crate::login::{Identity, Refusal};
use crate::pdu::{IscsiName, Isid, LoginStatus, Pdu, text};
use crate::relay::close_reason::CloseReason;
use crate::trace::{Party, Severity};

pub const LOOP_STATUS: LoginStatus = LoginStatus::TARGET_ERROR;
const KEY: &str = "X-iscsi-switch.Trail";
const MAX_STEPS: usize = 16;
/// Of a key's value (RFC 7143, 6.1).
const MAX_TEXT: usize = 255;
const TAG_LEN: usize = 8;

/// The trail of one login, with this portal as its last step.
#[derive(Clone, Default)]
pub struct VisitedPortals {
    /// Steps between commas: a portal's tag, and its name while there is room.
    pub text: String,
    is_sent: bool,
    /// Whether an earlier switch sent the key, and so awaits the answer to it.
    was_received: bool,
    /// If it arrived while an identical login waited: whether a loop has been found since.
    has_looped: Option<Arc<AtomicBool>>,
}

/// What stays the same round a loop. Discovery on an initiator's behalf changes the ISID.
type LoginKey = (IscsiName, Option<(IscsiName, Isid)>, SocketAddr);

/// How many of each wait, and whether one has come round a loop.
type WaitingLogins = Arc<Mutex<HashMap<LoginKey, (usize, Arc<AtomicBool>)>>>;

/// Knows which logins are waiting for an upstream, and so which may have come round a loop.
#[derive(Default)]
pub struct LoopDetector {
    salt: RandomState,
    waiting: WaitingLogins,
    has_discovery_returned: AtomicBool,
}

/// Counts a login as waiting, until it is dropped.
pub struct Waiting(WaitingLogins, LoginKey);

impl Drop for Waiting {
    fn drop(&mut self) {
        let mut waiting = self.0.lock();
        match waiting.get_mut(&self.1) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(waiting.remove(&self.1)),
        }
    }
}

fn tag_of(step: &str) -> &str {
    &step[..step.floor_char_boundary(TAG_LEN)]
}

impl LoopDetector {
    /// Adds this portal to the trail that came with the request, or else `by_trunk`.
    pub fn enter(
        &self,
        name: &str,
        portal: SocketAddr,
        identity: &Identity,
        request: &Pdu,
        by_trunk: &str,
    ) -> Result<(VisitedPortals, Waiting), CloseReason> {
        let is_discovery = identity.target.is_none();
        let received = text::value(request.data(), KEY);
        let earlier = received.as_deref().unwrap_or(by_trunk);
        let ours =
            format!("{:08x}{}/{portal}", self.salt.hash_one(portal) >> 32, name.replace(',', ""));
        let mut steps: Vec<_> =
            earlier.split(',').filter(|step| !step.is_empty()).take(MAX_STEPS).collect();
        let start = steps.iter().position(|step| tag_of(step) == tag_of(&ours));
        steps.push(&ours);
        let key = (
            identity.initiator.clone(),
            identity.target.clone().map(|target| (target, identity.isid)),
            portal,
        );
        if let Some(start) = start.or((steps.len() > MAX_STEPS).then_some(0)) {
            self.waiting
                .lock()
                .get(&key)
                .inspect(|(_, has_looped)| has_looped.store(true, Relaxed));
            let name = |step: &&str| {
                Some(&step[tag_of(step).len()..])
                    .filter(|name| !name.is_empty())
                    .unwrap_or("?")
                    .to_owned()
            };
            let reason = format!(
                "routing loop: {}",
                steps[start..].iter().map(name).collect::<Vec<_>>().join(" -> ")
            );
            self.has_discovery_returned.fetch_or(is_discovery, Relaxed);
            let severity = if is_discovery { Severity::Info } else { Severity::Warning };
            return Err(CloseReason {
                severity,
                ..CloseReason::refused(Party::Switch, Refusal::new(LOOP_STATUS, reason))
            });
        }
        for index in 0..steps.len() {
            if steps.join(",").len() > MAX_TEXT {
                steps[index] = tag_of(steps[index]);
            }
        }

        let mut waiting = self.waiting.lock();
        let (count, has_looped) = waiting.entry(key.clone()).or_default();
        *count += 1;
        let has_looped = (*count > 1 && !is_discovery).then(|| has_looped.clone());
        let was_received = received.is_some();
        let is_sent = was_received
            || *count > 1
            || (is_discovery && self.has_discovery_returned.load(Relaxed));
        Ok((
            VisitedPortals { text: steps.join(","), is_sent, was_received, has_looped },
            Waiting(self.waiting.clone(), key),
        ))
    }
}

impl VisitedPortals {
    /// Such a login must fail even if a backup would serve it, or the loop would carry a session.
    pub fn is_second_lap(&self) -> bool {
        self.has_looped.as_ref().is_some_and(|flag| flag.load(Relaxed))
    }

    pub fn mark(&self, first_request: &Pdu) -> Pdu {
        if !self.is_sent {
            return first_request.clone();
        }
        let mut keys = text::without(first_request.data(), &[KEY]);
        text::push(&mut keys, KEY, &self.text);
        Pdu::new(*first_request.header(), keys)
    }

    /// Initiators give up on an answer to a key that they did not send.
    pub fn unmark(&self, response: Pdu) -> Pdu {
        match self.is_sent && !self.was_received {
            true => Pdu::new(*response.header(), text::without(response.data(), &[KEY])),
            false => response,
        }
    }
}
