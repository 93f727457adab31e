//! What the connections of a session share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

use super::management::aborts;
use crate::pdu::Header;
use crate::rules::throttle::SessionLimiters;

const KEPT_REQUESTS: usize = 256;

#[derive(Clone, Default)]
pub struct SessionState(Arc<Mutex<State>>, pub Arc<SessionLimiters>);

#[derive(Default)]
struct State {
    management: VecDeque<(Instant, Header)>,
}

impl SessionState {
    pub fn forget_management(&self, declined: &Header) {
        self.0.lock().management.retain(|(_, request)| request != declined);
    }

    pub fn note_management(&self, request: Header, now: Instant) {
        let management = &mut self.0.lock().management;
        management.truncate(KEPT_REQUESTS - 1);
        management.push_front((now, request));
    }

    /// Whether any connection has asked since then to abort this command.
    pub fn is_aborted(&self, command: &Header, since: Instant) -> bool {
        let state = self.0.lock();
        let mut later = state.management.iter().take_while(|(time, _)| *time >= since);
        later.any(|(_, request)| aborts(request, command))
    }
}
