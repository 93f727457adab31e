//! Keeps the table: logins read a snapshot without a lock, and changes go through the store first.

use std::sync::Arc;

use arc_swap::ArcSwap;
use serde::{Deserialize, Serialize};

use super::Switch;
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

#[derive(Debug, Serialize, Deserialize)]
pub struct Applied {
    pub revision: i64,
    pub changes: Vec<Change>,
}

pub struct Keeper {
    pub store: Store,
    for_this_run: Table,
    current: ArcSwap<Snapshot>,
    one_writer: tokio::sync::Mutex<()>,
}

impl Keeper {
    pub async fn load(store: Store, for_this_run: Table) -> Result<Self, StoreError> {
        let (revision, stored) = store.latest().await?;
        let current = ArcSwap::from_pointee(Snapshot::new(revision, stored, &for_this_run));
        Ok(Self { store, for_this_run, current, one_writer: tokio::sync::Mutex::default() })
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
        table.validate()?;
        let changes = difference(&before.stored, &table);
        if terms.dry_run || table == before.stored {
            return Ok(Applied { revision: before.revision, changes });
        }
        let revision = before.revision + 1;
        keeper.store.save(revision, &terms.reason, &table).await?;
        let after = Arc::new(Snapshot::new(revision, table, &keeper.for_this_run));
        keeper.current.store(after.clone());
        let message = format!("the table is at revision {revision}: {}", terms.reason);
        self.tracer.tell(None, Event { name: "table", severity: Severity::Info, message });
        self.sessions.end_unadmitted(&after);
        Ok(Applied { revision, changes })
    }
}
