//! Keeps the table in step with the database that several switches share.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::options::{ChangeOptions, Source};
use super::outcome::ChangeError;
use crate::switch::state::Switch;
use crate::table::{Snapshot, Table};
use crate::trace::{Event, Severity};

const POLL_EVERY: Duration = Duration::from_millis(200);
const RETRY_EVERY: Duration = Duration::from_secs(1);

impl Switch {
    pub async fn catch_up(self: &Arc<Self>) -> Result<(), ChangeError> {
        let _writing = self.table.one_writer.lock().await;
        self.adopt_shared_table().await
    }

    /// An empty database takes this switch's table. Any other replaces it, but for the disks.
    pub(super) async fn adopt_shared_table(self: &Arc<Self>) -> Result<(), ChangeError> {
        let Some(shared_store) = &self.table.shared_store else { return Ok(()) };
        let Some((revision, shared)) = shared_store.fetch_if_newer().await? else { return Ok(()) };
        let ours = self.table.snapshot().stored.shared_part();
        if revision == 0 && ours != shared {
            *shared_store.revision.lock() = Some(0);
            let seeded =
                shared_store.save(&format!("the table of {}", self.settings.name), &ours).await;
            *shared_store.revision.lock() = seeded.is_ok().then_some(1);
            return Ok(seeded?);
        }
        *shared_store.revision.lock() = None;
        if ours != shared {
            let adopt = move |table: &mut Table| {
                *table = Table { targets: std::mem::take(&mut table.targets), ..shared };
                Ok(())
            };
            let options = ChangeOptions {
                reason: format!("shared revision {revision}"),
                source: Source::OtherSwitch,
                ..ChangeOptions::default()
            };
            self.commit(options, adopt).await?;
        }
        *shared_store.revision.lock() = Some(revision);
        Ok(())
    }

    /// Stores a new revision, first in the shared database if it concerns the other switches.
    pub(super) async fn save(
        &self,
        options: &ChangeOptions,
        before: &Snapshot,
        after: &Snapshot,
    ) -> Result<(), ChangeError> {
        let mut is_shared = false;
        if let Some(shared_store) = &self.table.shared_store
            && options.source != Source::OtherSwitch
            && let shared = after.stored.shared_part()
            && shared != before.stored.shared_part()
        {
            let was_reachable = shared_store.revision.lock().is_some();
            let reason = format!("{} at {}", options.reason, self.settings.name);
            shared_store.save(&reason, &shared).await.map_err(|error| {
                match was_reachable && !error.is_refusal() {
                    true => ChangeError::Unconfirmed(error),
                    false => ChangeError::Store(error),
                }
            })?;
            is_shared = true;
        }
        let saved = self.table.store.save(after.revision, &options.reason, &after.stored).await;
        saved.map_err(if is_shared { ChangeError::OnlyShared } else { ChangeError::Store })
    }
}

pub async fn follow_shared_table(switch: Arc<Switch>) -> Infallible {
    let Some(shared_store) = &switch.table.shared_store else {
        return std::future::pending().await;
    };
    loop {
        let trouble = match shared_store.has_newer().await {
            Ok(true) => switch.catch_up().await.err().map(|error| error.to_string()),
            Ok(false) => None,
            Err(error) => Some(error.to_string()),
        };
        let earlier = std::mem::replace(&mut *shared_store.trouble.lock(), trouble.clone());
        match (&trouble, earlier) {
            (Some(why), None) => switch.tracer.tell(
                None,
                Event::new(
                    "database",
                    Severity::Warning,
                    format!("--database: {why}; serving from the last table"),
                ),
            ),
            (None, Some(_)) => switch.tracer.tell(
                None,
                Event::new("database", Severity::Info, "--database: the table is current again"),
            ),
            _ => {}
        }
        tokio::time::sleep(if trouble.is_some() { RETRY_EVERY } else { POLL_EVERY }).await;
    }
}
