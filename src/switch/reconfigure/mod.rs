//! Changes the table: first in the store, then for logins, then for live connections.

mod config_file;
mod options;
mod outcome;
mod plan;
mod shared;

use std::sync::Arc;
use std::time::Duration;

use super::live_table::InForce;
use super::state::Switch;
use crate::clock::Now;
use crate::table::{Snapshot, Table};
use crate::trace::{Event, Severity};
use plan::{Plan, plan};

pub use config_file::take_config;
pub use options::{ChangeOptions, Source};
pub use outcome::{Applied, ChangeError};
pub use shared::follow_shared_table;

/// How often a change is made again on top of another switch's.
const MAX_RETRIES: usize = 8;

impl Switch {
    /// Edits a copy of the stored table and makes it the table, wholly or not at all.
    pub async fn change_table(
        self: &Arc<Self>,
        options: ChangeOptions,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError> + Clone + Send + 'static,
    ) -> Result<Applied, ChangeError> {
        // Runs in a spawned task. Otherwise a client's disconnect could cancel it between the
        // database write and the snapshot swap.
        let switch = self.clone();
        let change = tokio::spawn(async move { switch.change_in_turn(options, edit).await });
        change.await.unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure)))
    }

    pub async fn replace_table(
        self: &Arc<Self>,
        options: ChangeOptions,
        new: Table,
    ) -> Result<Applied, ChangeError> {
        let replace = move |table: &mut Table| {
            *table = new;
            Ok(())
        };
        self.change_table(options, replace).await
    }

    async fn change_in_turn(
        self: &Arc<Self>,
        options: ChangeOptions,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError> + Clone + Send + 'static,
    ) -> Result<Applied, ChangeError> {
        let _writing = self.table.one_writer.lock().await;
        for _ in 0..MAX_RETRIES {
            // A change of local disks goes ahead without the shared database, and any other fails below.
            let _ = self.adopt_shared_table().await;
            match self.commit(options.clone(), edit.clone()).await {
                Err(ChangeError::Store(error)) if error.is_conflict() => {}
                outcome => return outcome,
            }
        }
        Err(ChangeError::Conflict("other switches keep changing the table; try again".to_owned()))
    }

    async fn commit(
        self: &Arc<Self>,
        options: ChangeOptions,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError> + Send + 'static,
    ) -> Result<Applied, ChangeError> {
        let live = &self.table;
        let before = live.snapshot();
        if options.expected_revision.is_some_and(|expected| expected != before.revision) {
            return Err(ChangeError::Stale(before.revision));
        }
        let (switch, planned) = (self.clone(), options.clone());
        let Plan { after, mut applied, sinks, prepared } =
            blocking(move || plan(&switch, &planned, edit)).await?;
        if options.dry_run {
            return Ok(Applied { revision: before.revision, dry_run: true, ..applied });
        }
        if after.revision != before.revision {
            self.save(&options, &before, &after).await?;
            let message =
                format!("the table is at revision {}: {}", after.revision, options.reason);
            self.tracer.tell(None, Event::new("table", Severity::Info, message));
        }
        let storage = live.storage.clone();
        for disk in blocking(move || storage.commit(prepared)).await {
            let lost = format!("the last flush of {disk} failed, so written data may be lost");
            applied.warnings.push(lost);
        }
        self.table.rules.replace(&after.stored.rules, Now::read());
        live.current
            .store(Arc::new(InForce { table: after.clone(), rules: live.rules.rule_set() }));
        live.has_changed.notify_one();
        let (sessions, table) = (self.sessions.clone(), live.clone());
        blocking(move || sessions.review_all(&table)).await;
        let has_changed = |route: &str| {
            before.route_named(route).map(|route| &route.via)
                != after.route_named(route).map(|route| &route.via)
        };
        self.next_hops.health.forget_others(&after, has_changed);
        self.backups.forget_routes(has_changed);
        tokio::spawn(drop_when_unused(before));
        self.sinks.replace(sinks, &self.tracer).await;
        for message in applied.warnings.clone() {
            self.tracer.tell(None, Event::new("table", Severity::Warning, message));
        }
        Ok(applied)
    }

    /// Flushes the sinks and the disks, and closes the database. Returns the disks whose flush failed.
    pub async fn close_table(&self) -> Vec<String> {
        let _writing = self.table.one_writer.lock().await;
        let storage = self.table.storage.clone();
        self.sinks.replace(Vec::new(), &self.tracer).await;
        let unflushed = blocking(move || storage.close()).await;
        self.table.store.close().await;
        unflushed
    }
}

/// Freeing a large table takes tens of milliseconds. This keeps a worker, which may hold it for a
/// login, from being the one to do that.
async fn drop_when_unused(table: Arc<Snapshot>) {
    while Arc::strong_count(&table) > 1 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    tokio::task::spawn_blocking(move || drop(table));
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure)))
}
