//! A table that several switches share through PostgreSQL.
//!
//! The local database still holds this switch's whole table, so it serves, and starts, while the shared
//! one is away. A change goes to the shared database first.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Store, StoreError};
use crate::table::Table;

const ANSWER_TIME: Duration = Duration::from_secs(5);

/// The PostgreSQL database of `--database`, which is connected on first use. Call
/// [`SharedStore::fetch_if_newer`] before each [`SharedStore::save`].
pub struct SharedStore {
    /// It may hold a password, so it is never shown.
    url: String,
    store: Mutex<Option<Arc<Store>>>,
    /// The shared revision that the local table agrees with, if that is known.
    pub revision: Mutex<Option<i64>>,
    /// Why the table may be behind.
    pub trouble: Mutex<Option<String>>,
}

impl SharedStore {
    pub fn new(url: String) -> Self {
        Self { url, store: None.into(), revision: None.into(), trouble: None.into() }
    }

    /// After a failure, the next call starts from a new connection and reads the table again.
    async fn with_store<T, F: Future<Output = Result<T, StoreError>>>(
        &self,
        work: impl FnOnce(Arc<Store>) -> F,
    ) -> Result<T, StoreError> {
        let known = self.store.lock().clone();
        let attempt = async {
            let store = match known {
                Some(store) => store,
                None => Arc::new(Store::connect(&self.url).await?),
            };
            *self.store.lock() = Some(store.clone());
            work(store).await
        };
        let outcome =
            tokio::time::timeout(ANSWER_TIME, attempt).await.unwrap_or(Err(StoreError::Silent));
        if outcome.as_ref().is_err_and(|error| !error.is_conflict()) {
            (*self.store.lock(), *self.revision.lock()) = (None, None);
        }
        outcome
    }

    pub async fn has_newer(&self) -> Result<bool, StoreError> {
        let latest = self.with_store(async |store| store.latest_revision().await).await?;
        Ok(*self.revision.lock() != Some(latest))
    }

    /// The shared table, unless the local one is known to agree with it.
    pub async fn fetch_if_newer(&self) -> Result<Option<(i64, Table)>, StoreError> {
        match self.has_newer().await? {
            true => self.with_store(async |store| store.latest().await).await.map(Some),
            false => Ok(None),
        }
    }

    /// Fails with a conflict if another switch has saved since the last [`Self::fetch_if_newer`].
    pub async fn save(&self, reason: &str, table: &Table) -> Result<(), StoreError> {
        let next = self.revision.lock().ok_or(StoreError::Silent)? + 1;
        self.with_store(async |store| store.save(next, reason, table).await).await
    }
}
