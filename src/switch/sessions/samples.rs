//! What each connection has done, for the health model and the record of the load.

use std::time::Instant;

use super::info::ConnectionInfo;
use super::registry::Sessions;
use crate::load::{Broken, Ends, Sample};

/// Further connections that end between two samples are not counted.
pub(super) const MAX_ENDED: usize = 4096;

/// None for a discovery and a login.
fn ends(info: &ConnectionInfo) -> Option<Ends> {
    let target = info.identity.target.as_ref().filter(|_| info.proof.is_some())?;
    Some(Ends {
        session: info.labels.session,
        initiator: info.identity.initiator.folded().to_owned(),
        target: target.folded().to_owned(),
        hop: info.path.as_ref().map(|path| path.hop.to_string()),
        trunk: info.labels.trunk.as_ref().map(|trunk| trunk.name.clone()),
    })
}

/// None also for a connection that has nothing to tell.
pub(super) fn sample(
    info: &ConnectionInfo,
    broken: Option<Broken>,
    now: Instant,
) -> Option<Sample> {
    let mut journal = info.journal.lock();
    let (usage, is_waiting) = (journal.usage.take(now), journal.is_waiting);
    drop(journal);
    let is_idle = usage.luns.is_empty() && !is_waiting && !usage.is_window_closed;
    if is_idle && broken.is_none() {
        return None;
    }
    Some(Sample { ends: ends(info)?, usage, is_waiting, broken })
}

impl Sessions {
    /// Since the last call, also of the connections that have ended meanwhile.
    pub fn samples(&self, now: Instant) -> Vec<Sample> {
        let mut samples = self.gather(|connection| sample(connection.live()?, None, now));
        samples.append(&mut self.0.lock().last_samples);
        samples.iter_mut().for_each(|sample| sample.usage.settle());
        samples
    }

    /// Of each normal session that is logged in, in order of number.
    pub fn ends(&self) -> Vec<Ends> {
        let mut all = self.gather(|connection| ends(connection.live()?));
        all.sort_by_key(|ends| ends.session);
        all.dedup_by_key(|ends| ends.session);
        all
    }
}
