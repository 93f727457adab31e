//! What each connection has done, for the health model and the record of the load.

use std::time::{Instant, SystemTime};

use super::info::ConnectionInfo;
use crate::load::{Broken, Ends, Sample};
use crate::monitor::{ConnectionMonitor, Journal};
use crate::trace::{Event, Labels, Party};

/// Further connections that end between two samples are not counted.
pub(super) const MAX_ENDED: usize = 4096;

/// None for a discovery.
fn ends_by(labels: &Labels, info: Option<&ConnectionInfo>) -> Option<Ends> {
    Some(Ends {
        session: labels.session,
        initiator: labels.initiator.as_ref()?.folded().to_owned(),
        target: labels.target.as_ref()?.folded().to_owned(),
        hop: info.and_then(|info| info.path.as_ref()).map(|path| path.hop.to_string()),
        trunk: labels.trunk.as_ref().map(|trunk| trunk.name.clone()),
    })
}

/// None for a login too.
pub(super) fn ends(info: &ConnectionInfo) -> Option<Ends> {
    info.proof.as_ref().and_then(|_| ends_by(&info.labels, Some(info)))
}

/// None also for a connection that has nothing to tell.
pub(super) fn sample(
    journal: &Journal,
    ends: impl FnOnce() -> Option<Ends>,
    broken: Option<Broken>,
    now: Instant,
) -> Option<Sample> {
    let mut journal = journal.lock();
    let (usage, is_waiting) = (journal.usage.take(now), journal.is_waiting);
    drop(journal);
    let is_idle = usage.luns.is_empty() && !is_waiting && !usage.is_window_closed;
    if is_idle && broken.is_none() {
        return None;
    }
    Some(Sample { ends: ends()?, usage, is_waiting, broken })
}

pub(super) fn sample_of(
    info: &ConnectionInfo,
    broken: Option<Broken>,
    now: Instant,
) -> Option<Sample> {
    sample(&info.journal, || ends(info), broken, now)
}

/// Of a connection that has ended.
pub(super) fn last_sample(
    monitor: &ConnectionMonitor,
    info: Option<&ConnectionInfo>,
    ending: &Event,
) -> Option<Sample> {
    let now = SystemTime::now();
    let broken = |party| Broken {
        party,
        why: ending.message.clone(),
        lived: info.map_or(now, |it| it.started)..now,
    };
    let Some(status) = monitor.refusal else {
        let broken = ending.party.filter(|_| !monitor.logged_out).map(broken);
        return Some(Sample { is_waiting: false, ..sample_of(info?, broken, Instant::now())? });
    };
    // A next hop that cannot serve is a problem of its own.
    if status.is_redirect() || status.is_target_error() {
        return None;
    }
    let ends = ends_by(&monitor.labels, info)?;
    let by_target = ending.party == Some(Party::Target) && ends.hop.is_some();
    let broken = Some(broken(if by_target { Party::Target } else { Party::Initiator }));
    Some(Sample { ends, usage: Default::default(), is_waiting: false, broken })
}
