//! Has the local disks looked at, and tells what was found.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::state::Switch;

const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Switch {
    /// Waits one period at most, since a look can hang on a dead filesystem.
    pub async fn look_at_disks(self: &Arc<Self>) {
        let switch = self.clone();
        let look = tokio::task::spawn_blocking(move || {
            for event in switch.table.storage.look() {
                switch.tracer.tell(None, event);
            }
        });
        let _ = tokio::time::timeout(LOOK_EVERY, look).await;
    }
}

pub async fn watch_disks(switch: Arc<Switch>) -> Infallible {
    loop {
        if !switch.table.snapshot().targets().is_empty() {
            switch.look_at_disks().await;
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
