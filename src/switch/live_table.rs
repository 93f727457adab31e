//! The table in force. Logins read it without a lock.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::data_dir::AllowedPaths;
use crate::rules::{RuleSet, Rules};
use crate::storage::Storage;
use crate::store::{SharedStore, Store, StoreError};
use crate::table::{Snapshot, Table};

/// A table and its rules. They are swapped together, since a rule may name a route.
pub struct InForce {
    pub table: Arc<Snapshot>,
    pub rules: RuleSet,
}

/// The current table with its rules, and where it is stored. Only `reconfigure` changes it.
pub struct LiveTable {
    pub store: Store,
    pub shared_store: Option<SharedStore>,
    pub storage: Arc<Storage>,
    pub rules: Rules,
    pub(super) for_this_run: Table,
    pub(super) current: ArcSwap<InForce>,
    /// For the one task that dials trunks.
    pub(super) has_changed: tokio::sync::Notify,
    pub(super) one_writer: tokio::sync::Mutex<()>,
}

impl LiveTable {
    pub async fn load(
        store: Store,
        shared_store: Option<SharedStore>,
        for_this_run: Table,
        allowed_paths: AllowedPaths,
        allows_faults: bool,
    ) -> Result<Self, StoreError> {
        let (revision, stored) = store.latest().await?;
        let storage = Arc::new(Storage::new(allowed_paths, &stored));
        let current = ArcSwap::from_pointee(InForce {
            table: Snapshot::new(revision, stored, &for_this_run).into(),
            rules: RuleSet::default(),
        });
        Ok(Self {
            store,
            shared_store,
            storage,
            rules: Rules::new(allows_faults),
            for_this_run,
            current,
            has_changed: tokio::sync::Notify::new(),
            one_writer: tokio::sync::Mutex::default(),
        })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.current.load().table.clone()
    }

    pub(super) fn in_force(&self) -> Arc<InForce> {
        self.current.load_full()
    }
}
