//! Whether this switch can serve anything now, for whoever moves an address between switches.

use std::time::{Duration, Instant};

use super::state::Switch;
use super::upstream::health::Outlook;

/// How long the first probes may take before the answer is given without them. Pollers commonly
/// wait for one second.
const FIRST_PROBE_TIME: Duration = Duration::from_millis(700);
const RECHECK_EVERY: Duration = Duration::from_millis(50);

/// Why a switch cannot serve.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Unready {
    #[error("the switch is stopping")]
    Stopping,
    #[error("the table has no route and no disk")]
    Empty,
    #[error("no next hop and no disk can serve; see `iscsi-switch route hops` and `target list`")]
    AllDown,
}

impl Switch {
    pub async fn readiness(&self) -> Result<(), Unready> {
        let readiness = self.judge_readiness().await;
        self.next_hops.handover.note_answer(readiness.is_ok());
        readiness
    }

    async fn judge_readiness(&self) -> Result<(), Unready> {
        // It needs no table for that.
        if !self.settings.intercepts.is_empty()
            || self.tapping.lock().interfaces.iter().any(|it| it.is_up)
        {
            return Ok(());
        }
        let deadline = Instant::now() + FIRST_PROBE_TIME;
        loop {
            let table = self.table.snapshot();
            // An array that only pauses keeps its sessions, and moving the address would end them. A
            // cut path ends them by itself.
            if self.table.storage.has_disk_online() || self.sessions.has_relayed() {
                return Ok(());
            }
            match self.next_hops.outlook(&table) {
                Outlook::Up => return Ok(()),
                Outlook::Unknown if !self.settings.probes || Instant::now() > deadline => {
                    return Ok(());
                }
                Outlook::Unknown => tokio::time::sleep(RECHECK_EVERY).await,
                Outlook::Down if table.routes().is_empty() && table.targets().is_empty() => {
                    return Err(Unready::Empty);
                }
                Outlook::Down => return Err(Unready::AllDown),
            }
        }
    }
}
