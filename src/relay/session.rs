//! What the connections of one session share.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::aborts::Aborts;
use super::acceleration::{Budget, SESSION_MEMORY};
use super::control::Control;
use super::numbering::{ConnectionKey, Numbering};
use crate::pdu::Sn;
use crate::rules::throttle::SessionLimiters;

/// A handle on a session's numbering, its task management, its throttles and its memory.
///
/// The connections may be on different threads, so each takes the lock for every PDU. With one
/// connection, nobody else ever holds it.
#[derive(Clone)]
pub struct SessionState(Arc<(Mutex<Locked>, SessionLimiters, Arc<Budget>)>);

/// The part of a [`SessionState`] that is behind its lock.
#[derive(Default)]
pub(super) struct Locked {
    pub numbering: Numbering,
    pub aborts: Aborts,
    pub members: Vec<(ConnectionKey, Arc<Control>)>,
}

impl Default for SessionState {
    fn default() -> Self {
        Self::new(rand::random())
    }
}

impl SessionState {
    /// See [`Numbering::new`].
    pub fn new(first_tag: u32) -> Self {
        let locked = Locked { numbering: Numbering::new(first_tag), ..Locked::default() };
        Self(Arc::new((
            Mutex::new(locked),
            SessionLimiters::default(),
            Budget::new(SESSION_MEMORY),
        )))
    }

    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, Locked> {
        self.0.0.lock()
    }

    pub(super) fn limiters(&self) -> &SessionLimiters {
        &self.0.1
    }

    /// What its accelerated writes may hold.
    pub(super) fn memory(&self) -> Arc<Budget> {
        self.0.2.clone()
    }

    /// See [`Numbering::upstream_stat_sn`].
    pub fn upstream_stat_sn(&self, cid: u16, stat_sn: Sn) -> Option<Sn> {
        self.lock().numbering.upstream_stat_sn(cid, stat_sn)
    }
}

impl Locked {
    pub fn leave(&mut self, key: ConnectionKey) {
        self.numbering.leave(key);
        self.aborts.leave(key);
        self.members.retain(|(member, _)| *member != key);
        self.tell_others(key);
    }

    /// Wakes the other connections if task management has moved on.
    #[inline]
    pub fn tell_others(&mut self, own: ConnectionKey) {
        if std::mem::take(&mut self.aborts.has_changed) {
            let others = self.members.iter().filter(|(key, _)| *key != own);
            others.for_each(|(_, control)| control.review_aborts());
        }
    }
}
