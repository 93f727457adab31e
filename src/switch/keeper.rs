//! Keeps the table: logins read a snapshot without a lock, and changes go through the store first.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use super::Switch;
use crate::storage::{Places, Storage};
use crate::table::{Change, Invalid, Snapshot, Store, StoreError, Table, difference};
use crate::trace::{Event, Severity};

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("the table has changed since it was read; it is now at revision {0}")]
    Stale(i64),
    #[error("{0}; the table is unchanged")]
    Store(#[from] StoreError),
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Applied {
    pub revision: i64,
    pub changes: Vec<Change>,
    pub warnings: Vec<String>,
    #[serde(default)]
    pub dry_run: bool,
}

impl Applied {
    /// What has changed, if anything has.
    pub fn described(&self) -> Option<String> {
        let lines: Vec<_> = self.changes.iter().map(ToString::to_string).collect();
        (!lines.is_empty() && !self.dry_run).then(|| lines.join("\n"))
    }
}

pub struct Keeper {
    pub store: Store,
    pub storage: Arc<Storage>,
    for_this_run: Table,
    current: ArcSwap<Snapshot>,
    one_writer: tokio::sync::Mutex<()>,
}

impl Keeper {
    pub async fn load(
        store: Store,
        for_this_run: Table,
        places: Places,
    ) -> Result<Self, StoreError> {
        let (revision, stored) = store.latest().await?;
        let storage = Arc::new(Storage::new(places, &stored));
        let current = ArcSwap::from_pointee(Snapshot::new(revision, stored, &for_this_run));
        Ok(Self {
            store,
            storage,
            for_this_run,
            current,
            one_writer: tokio::sync::Mutex::default(),
        })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }
}

/// How to carry out a change.
#[derive(Default)]
pub struct Terms {
    pub reason: String,
    pub dry_run: bool,
    /// The revision that the change was made for, if it must not apply to another.
    pub expected_revision: Option<i64>,
}

impl Switch {
    /// Edits a copy of the stored table and makes it the table, wholly or not at all.
    pub async fn change_table(
        self: &Arc<Self>,
        terms: Terms,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError> + Send + 'static,
    ) -> Result<Applied, ChangeError> {
        // In a task of its own, a caller that hangs up cannot part the store from the snapshot.
        let switch = self.clone();
        let change = tokio::spawn(async move { switch.change_table_now(terms, edit).await });
        change.await.unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure)))
    }

    pub async fn replace_table(
        self: &Arc<Self>,
        terms: Terms,
        new: Table,
    ) -> Result<Applied, ChangeError> {
        let replace = move |table: &mut Table| {
            *table = new;
            Ok(())
        };
        self.change_table(terms, replace).await
    }

    async fn change_table_now(
        &self,
        terms: Terms,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError>,
    ) -> Result<Applied, ChangeError> {
        let keeper = &self.table;
        let _writing = keeper.one_writer.lock().await;
        let before = keeper.snapshot();
        if terms.expected_revision.is_some_and(|expected| expected != before.revision) {
            return Err(ChangeError::Stale(before.revision));
        }
        let mut table = before.stored.clone();
        edit(&mut table)?;
        let mut warnings = table.complete(&before.stored)?;
        table.validate()?;
        warnings.append(&mut self.rules.check(&table.rules, &before.stored.rules)?);
        let changes = difference(&before.stored, &table);
        let all_sinks = [&table.sinks[..], &keeper.for_this_run.sinks].concat();
        let sinks = crate::sinks::plan(&all_sinks, &before.stored.sinks, &keeper.storage.places)?;
        let (storage, new) = (keeper.storage.clone(), table.clone());
        let mut prepared = blocking(move || storage.prepare(&new, terms.dry_run)).await?;
        warnings.append(&mut prepared.warnings);
        if terms.dry_run {
            return Ok(Applied { revision: before.revision, changes, warnings, dry_run: true });
        }
        let revision = before.revision + i64::from(!changes.is_empty());
        if revision != before.revision {
            keeper.store.save(revision, &terms.reason, &table).await?;
            let message = format!("the table is at revision {revision}: {}", terms.reason);
            self.tracer.tell(None, Event::new("table", Severity::Info, message));
        }
        let storage = keeper.storage.clone();
        blocking(move || storage.commit(prepared)).await;
        let after = Arc::new(Snapshot::new(revision, table, &keeper.for_this_run));
        self.rules.replace(&after.stored.rules);
        keeper.current.store(after.clone());
        self.sessions.review(&after);
        self.hops.forget_others(&after);
        self.sinks.replace(sinks, &self.tracer).await;
        let faults = self.rules.active_faults();
        if !faults.is_empty() {
            warnings.push(format!(
                "faults are being injected: {}; `iscsi-switch rule reset` ends them",
                faults.join(", ")
            ));
        }
        for message in warnings.clone() {
            self.tracer.tell(None, Event::new("table", Severity::Warning, message));
        }
        Ok(Applied { revision, changes, warnings, dry_run: false })
    }

    /// Flushes the sinks and the disks, and closes the database.
    pub async fn close_table(&self) {
        let _writing = self.table.one_writer.lock().await;
        let storage = self.table.storage.clone();
        self.sinks.replace(Vec::new(), &self.tracer).await;
        blocking(move || storage.close()).await;
        self.table.store.close().await;
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    tokio::task::spawn_blocking(work)
        .await
        .unwrap_or_else(|failure| std::panic::resume_unwind(Box::new(failure)))
}
