//! What each connection has done, for the health model.

use std::time::Instant;

use super::info::ConnectionInfo;
use super::registry::Sessions;
use crate::health::Sample;
use crate::trace::Party;

/// Further connections that end between two samples are not counted.
pub(super) const MAX_ENDED: usize = 4096;

/// None for a discovery, a login, and a connection that has nothing to tell.
pub(super) fn sample(
    info: &ConnectionInfo,
    broken: Option<(Party, String)>,
    now: Instant,
) -> Option<Sample> {
    let target = info.identity.target.as_ref().filter(|_| info.proof.is_some())?;
    let mut journal = info.journal.lock();
    let (usage, is_waiting) = (journal.usage.take(now), journal.is_waiting);
    drop(journal);
    let is_idle = usage.luns.is_empty() && !is_waiting && !usage.is_window_closed;
    (broken.is_some() || !is_idle).then(|| Sample {
        session: info.labels.session,
        initiator: info.identity.initiator.folded().to_owned(),
        target: target.folded().to_owned(),
        hop: info.path.as_ref().map(|path| path.hop.to_string()),
        trunk: info.labels.trunk.as_ref().map(|trunk| trunk.name.clone()),
        usage,
        is_waiting,
        age: info.started.elapsed().unwrap_or_default(),
        broken,
    })
}

impl Sessions {
    /// Since the last call, also of the connections that have ended meanwhile.
    pub fn samples(&self, now: Instant) -> Vec<Sample> {
        let mut samples = self.gather(|connection| sample(connection.live()?, None, now));
        samples.append(&mut self.0.lock().last_samples);
        samples
    }
}
