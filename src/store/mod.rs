//! The database that holds the table, its recent revisions, tokens and the audit log. The same SQL
//! serves SQLite and PostgreSQL.

mod access;
mod shared;

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;
use sqlx::migrate::MigrateError;

use crate::table::{Invalid, Table, from_json};
pub use access::{AuditEntry, Role, Token};
pub use shared::SharedStore;

const REVISIONS_KEPT: i64 = 50;
const CONNECT_TIME: Duration = Duration::from_secs(2);

/// Why the database cannot be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the database was written by a newer iscsi-switch; upgrade this one")]
    Newer,
    #[error("revision {0} in the database cannot be read: {1}")]
    Unreadable(i64, Invalid),
    #[error("the database failed: {0}")]
    Database(#[from] sqlx::Error),
    #[error("the database cannot be prepared: {0}")]
    Migration(MigrateError),
    #[error("the database does not answer")]
    Silent,
}

impl StoreError {
    /// Whether the database itself said no. After a lost connection, a write may have been made.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Database(sqlx::Error::Database(_)))
    }

    /// Whether another writer saved that revision first.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Self::Database(sqlx::Error::Database(error)) if error.is_unique_violation())
    }
}

/// One saved version of the table: its number, and when and why it was saved.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Revision {
    pub revision: i64,
    pub saved: String,
    pub reason: String,
}

/// A database with the table's revisions, the tokens and the audit log.
///
/// [`Store::open`] (a SQLite file) and [`Store::connect`] (a URL) bring the schema up to date. Read
/// the table with [`Store::latest`], and [`Store::save`] a changed one under the next revision
/// number. If another writer has taken that number, the error
/// [`is_conflict`](StoreError::is_conflict): read again and repeat the change. Call
/// [`Store::close`] last.
pub struct Store {
    pub(super) pool: AnyPool,
}

impl Store {
    pub async fn open(path: &Path) -> Result<Self, StoreError> {
        let path = std::path::absolute(path).map_err(sqlx::Error::Io)?;
        let url = reqwest::Url::from_file_path(path)
            .map_err(|()| sqlx::Error::Io(std::io::ErrorKind::InvalidInput.into()))?;
        Self::connect(&format!("sqlite://{}?mode=rwc", url.path())).await
    }

    pub async fn connect(url: &str) -> Result<Self, StoreError> {
        sqlx::any::install_default_drivers();
        let mut options =
            AnyPoolOptions::new().max_connections(1).idle_timeout(None).max_lifetime(None);
        options = match url.starts_with("sqlite:") {
            // EXTRA also syncs the directory, so a change that was reported survives a power cut.
            true => options.after_connect(|connection, _| {
                Box::pin(async {
                    sqlx::query("PRAGMA synchronous = EXTRA").execute(connection).await.map(drop)
                })
            }),
            false => options.acquire_timeout(CONNECT_TIME),
        };
        let pool = options.connect(url).await.map_err(|error| match error {
            sqlx::Error::PoolTimedOut => StoreError::Silent,
            other => other.into(),
        })?;
        sqlx::migrate!().run(&pool).await.map_err(|error| match error {
            MigrateError::VersionMissing(_) => StoreError::Newer,
            other => StoreError::Migration(other),
        })?;
        Ok(Self { pool })
    }

    pub async fn latest_revision(&self) -> Result<i64, StoreError> {
        Ok(sqlx::query_scalar("SELECT COALESCE(MAX(revision), 0) FROM table_revision")
            .fetch_one(&self.pool)
            .await?)
    }

    /// The table in force. A new database has the empty table, at revision 0.
    pub async fn latest(&self) -> Result<(i64, Table), StoreError> {
        let query = "SELECT revision, document FROM table_revision ORDER BY revision DESC LIMIT 1";
        match sqlx::query_as::<_, (i64, String)>(query).fetch_optional(&self.pool).await? {
            Some((revision, document)) => Ok((revision, read(revision, &document)?)),
            None => Ok((0, Table::default())),
        }
    }

    pub async fn revision(&self, revision: i64) -> Result<Option<Table>, StoreError> {
        if revision == 0 {
            return Ok(Some(Table::default()));
        }
        let query = sqlx::query_scalar("SELECT document FROM table_revision WHERE revision = $1");
        let document: Option<String> = query.bind(revision).fetch_optional(&self.pool).await?;
        document.map(|document| read(revision, &document)).transpose()
    }

    /// The revisions that can be restored, newest first.
    pub async fn history(&self) -> Result<Vec<Revision>, StoreError> {
        let query = "SELECT revision, saved_at, reason FROM table_revision ORDER BY revision DESC";
        let rows: Vec<(i64, i64, String)> = sqlx::query_as(query).fetch_all(&self.pool).await?;
        let revision =
            |(revision, saved_at, reason)| Revision { revision, saved: in_words(saved_at), reason };
        Ok(rows.into_iter().map(revision).collect())
    }

    pub async fn save(&self, revision: i64, reason: &str, table: &Table) -> Result<(), StoreError> {
        let document = serde_json::to_string(table).map_err(|e| sqlx::Error::Encode(e.into()))?;

        let mut transaction = self.pool.begin().await?;
        sqlx::query("INSERT INTO table_revision VALUES ($1, $2, $3, $4)")
            .bind(revision)
            .bind(in_seconds(SystemTime::now()))
            .bind(reason)
            .bind(document)
            .execute(&mut *transaction)
            .await?;
        sqlx::query("DELETE FROM table_revision WHERE revision <= $1")
            .bind(revision - REVISIONS_KEPT)
            .execute(&mut *transaction)
            .await?;
        Ok(transaction.commit().await?)
    }

    pub async fn close(&self) {
        self.pool.close().await;
    }
}

pub(super) fn in_seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}

pub(super) fn in_words(seconds: i64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.unsigned_abs()))
        .to_string()
}

fn read(revision: i64, document: &str) -> Result<Table, StoreError> {
    from_json(document.as_bytes()).map_err(|invalid| StoreError::Unreadable(revision, invalid))
}

#[cfg(test)]
mod tests;
