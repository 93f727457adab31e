//! The archive's SQL, and what keeps its file within bounds.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sqlx::migrate::MigrateError;
use sqlx::sqlite::{SqliteAutoVacuum, SqliteConnectOptions, SqliteJournalMode};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, QueryBuilder, SqliteConnection};

use super::SPAN;
use super::document::{Document, DocumentKind};
use super::minutes::{Minute, Minutes, added, key_of, minute_of};
use crate::load::{Part, Period};
use crate::monitor::counts::Packed;

const PAGE: u32 = 4096;
/// The file stops growing where its filesystem would have less than this free, since disk images and
/// the table may be there too. It may always reach the second size.
const LEFT_FREE: u64 = 256 << 20;
const ALWAYS_ALLOWED: u64 = 4 << 20;
/// Another program that reads the file holds our writes up.
const LOCK_PATIENCE: Duration = Duration::from_millis(500);
const ROWS_AT_ONCE: usize = 500;
/// More than the switch ever stores.
const MAX_DOCUMENTS: u32 = 8192;

/// Why the archive cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("{}", .0.as_database_error().map_or_else(|| .0.to_string(), |it| it.message().to_owned()))]
    Sql(#[from] sqlx::Error),
    #[error("it was written by a newer iscsi-switch")]
    Newer,
    #[error("its tables are not as they should be")]
    Foreign,
    #[error("it was removed or replaced")]
    Gone,
    #[error("it is not open")]
    Closed,
    #[error("it is damaged ({0}), so it is now {1}, and a new one is begun")]
    PutAside(String, PathBuf),
}

/// What the archive held when it was opened.
#[derive(Default)]
pub struct Stored {
    pub last_connection: u64,
    /// In order of number.
    pub documents: Vec<Document>,
}

/// What is to become of the documents.
#[derive(Default)]
pub struct Changes {
    pub last_connection: u64,
    pub removes_all: bool,
    pub removed: Vec<(DocumentKind, u64)>,
    pub added: Vec<Document>,
}

/// The open file.
pub struct ArchiveFile {
    connection: SqliteConnection,
    path: PathBuf,
    inode: u64,
}

impl ArchiveError {
    pub(super) fn is_damage(&self) -> bool {
        /// SQLite's codes for a missing table, a malformed file, and a file that is no database.
        const DAMAGE: [u8; 3] = [1, 11, 26];
        match self {
            Self::Sql(sqlx::Error::Database(error)) => {
                let code = error.code().and_then(|code| code.parse::<u32>().ok());
                code.is_some_and(|code| DAMAGE.contains(&code.to_le_bytes()[0]))
            }
            Self::Sql(sqlx::Error::ColumnDecode { .. } | sqlx::Error::RowNotFound) => true,
            _ => matches!(self, Self::Foreign),
        }
    }

    pub(super) fn needs_new_file(&self) -> bool {
        self.is_damage() || matches!(self, Self::Gone)
    }
}

impl From<MigrateError> for ArchiveError {
    fn from(error: MigrateError) -> Self {
        match error {
            MigrateError::VersionMissing(_) => Self::Newer,
            MigrateError::Execute(error) | MigrateError::ExecuteMigration(error, _) => error.into(),
            _ => Self::Foreign,
        }
    }
}

/// Keeps the last damaged file for whoever wants to rescue it.
pub fn put_aside(path: &Path, why: &ArchiveError) -> ArchiveError {
    let aside = path.with_added_extension("damaged");
    let _ = fs::remove_file(path.with_extension("db-journal"));
    fs::rename(path, &aside)
        .map_or_else(ArchiveError::Io, |()| ArchiveError::PutAside(why.to_string(), aside))
}

async fn number(connection: &mut SqliteConnection, sql: &'static str) -> sqlx::Result<u64> {
    sqlx::query_scalar::<_, i64>(sql).fetch_one(connection).await.map(i64::unsigned_abs)
}

/// Keeps this many of the newest minutes. They are counted and not timed, so that a clock that jumps
/// ahead loses nothing.
async fn keep_minutes(connection: &mut SqliteConnection, count: u64) -> sqlx::Result<()> {
    let query =
        sqlx::query_scalar("SELECT minute FROM minute ORDER BY minute DESC LIMIT 1 OFFSET $1");
    let newest_unwanted: Option<i64> =
        query.bind(count.cast_signed()).fetch_optional(&mut *connection).await?;
    let Some(last) = newest_unwanted else { return Ok(()) };
    for sql in ["DELETE FROM load WHERE minute <= $1", "DELETE FROM minute WHERE minute <= $1"] {
        sqlx::query(sql).bind(last).execute(&mut *connection).await?;
    }
    Ok(())
}

/// Adds to what the minute has, which may be from an earlier run.
async fn add_minute(
    connection: &mut SqliteConnection,
    number: i64,
    minute: &Minute,
) -> sqlx::Result<()> {
    let upsert = "INSERT INTO minute VALUES ($1, $2) \
        ON CONFLICT DO UPDATE SET milliseconds = milliseconds + $2";
    let milliseconds = i64::try_from(minute.length.as_millis()).unwrap_or(0);
    sqlx::query(upsert).bind(number).bind(milliseconds).execute(&mut *connection).await?;
    let query = sqlx::query_as("SELECT part, counts FROM load WHERE minute = $1").bind(number);
    let earlier: HashMap<i64, Vec<u8>> =
        query.fetch_all(&mut *connection).await?.into_iter().collect();
    let mut rows: Vec<_> = minute.parts.iter().collect();
    rows.sort_unstable_by_key(|(part, _)| **part);
    for some in rows.chunks(ROWS_AT_ONCE) {
        let mut insert = QueryBuilder::new("INSERT OR REPLACE INTO load ");
        insert.push_values(some, |mut row, (part, counts)| {
            let before = Packed(earlier.get(part).map_or(&[][..], Vec::as_slice).into());
            row.push_bind(number).push_bind(**part).push_bind(added(&before, counts).0.to_vec());
        });
        insert.build().persistent(false).execute(&mut *connection).await?;
    }
    Ok(())
}

async fn change_documents(
    connection: &mut SqliteConnection,
    changes: &Changes,
) -> sqlx::Result<()> {
    if changes.removes_all {
        sqlx::query("DELETE FROM document").execute(&mut *connection).await?;
    }
    for (kind, number) in &changes.removed {
        let delete = sqlx::query("DELETE FROM document WHERE kind = $1 AND number = $2");
        delete.bind(kind.name()).bind(number.cast_signed()).execute(&mut *connection).await?;
    }
    for Document { kind, number, body } in &changes.added {
        let insert = sqlx::query("INSERT OR REPLACE INTO document VALUES ($1, $2, $3)");
        let insert = insert.bind(kind.name()).bind(number.cast_signed()).bind(body);
        insert.execute(&mut *connection).await?;
    }
    let update = sqlx::query("UPDATE numbering SET last_connection = $1");
    update.bind(changes.last_connection.cast_signed()).execute(connection).await.map(drop)
}

impl ArchiveFile {
    pub async fn open(path: &Path) -> Result<Self, ArchiveError> {
        // It holds names and addresses, so it is private from the start.
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
        let inode = file.metadata()?.ino();
        drop(file);
        // Unlike a write-ahead log, a journal that stays needs no new space on a full filesystem.
        let options = SqliteConnectOptions::new()
            .filename(std::path::absolute(path)?)
            .page_size(PAGE)
            .auto_vacuum(SqliteAutoVacuum::Incremental)
            .journal_mode(SqliteJournalMode::Persist)
            .pragma("journal_size_limit", ALWAYS_ALLOWED.to_string())
            .busy_timeout(LOCK_PATIENCE)
            .disable_statement_logging();
        let mut connection = options.connect().await?;
        match sqlx::migrate!("migrations/archive").run(&mut connection).await {
            Ok(()) => Ok(Self { connection, path: path.to_owned(), inode }),
            Err(error) => {
                let _ = connection.close().await;
                Err(error.into())
            }
        }
    }

    pub async fn close(self) {
        let _ = self.connection.close().await;
    }

    pub async fn read_documents(&mut self) -> Result<Stored, ArchiveError> {
        let connection = &mut self.connection;
        let last_connection = number(connection, "SELECT last_connection FROM numbering").await?;
        let query =
            sqlx::query_as("SELECT kind, number, body FROM document ORDER BY number LIMIT $1");
        let rows: Vec<(String, i64, Vec<u8>)> =
            query.bind(MAX_DOCUMENTS).fetch_all(connection).await?;
        let document = |(name, number, body): (String, i64, _)| {
            let kind = DocumentKind::ALL.into_iter().find(|kind| kind.name() == name)?;
            Some(Document { kind, number: number.unsigned_abs(), body })
        };
        Ok(Stored { last_connection, documents: rows.into_iter().filter_map(document).collect() })
    }

    pub async fn read_minutes(
        &mut self,
        part: &Part,
        start: SystemTime,
    ) -> Result<Vec<Period>, ArchiveError> {
        let sql = "SELECT minute.minute, milliseconds, counts FROM minute \
            LEFT JOIN load ON load.minute = minute.minute AND part = $1 \
            WHERE minute.minute BETWEEN $2 AND $3 ORDER BY minute.minute";
        let query = sqlx::query_as(sql).bind(key_of(part)).bind(minute_of(start));
        let rows: Vec<(u32, i64, Option<Vec<u8>>)> =
            query.bind(minute_of(SystemTime::now())).fetch_all(&mut self.connection).await?;
        let period = |(minute, milliseconds, counts): (u32, i64, Option<Vec<u8>>)| Period {
            end: UNIX_EPOCH + Duration::from_secs((u64::from(minute) + 1) * 60),
            length: Duration::from_millis(milliseconds.unsigned_abs()),
            counts: Packed(counts.unwrap_or_default().into()),
        };
        Ok(rows.into_iter().map(period).collect())
    }

    pub async fn save(
        &mut self,
        changes: &Changes,
        minutes: &Minutes,
        limit: u64,
    ) -> Result<(), ArchiveError> {
        self.make_room(limit).await?;
        let mut transaction = self.connection.begin().await?;
        change_documents(&mut transaction, changes).await?;
        for (number, minute) in &minutes.0 {
            add_minute(&mut transaction, *number, minute).await?;
        }
        keep_minutes(&mut transaction, SPAN.as_secs() / 60).await?;
        Ok(transaction.commit().await?)
    }

    /// In bytes. A filesystem that fills up stops its growth, but takes nothing from it: that is just
    /// when somebody will want to look back.
    pub fn allowed_size(&self, limit: u64) -> Result<u64, ArchiveError> {
        let file = fs::metadata(&self.path).ok().filter(|file| file.ino() == self.inode);
        let size = file.ok_or(ArchiveError::Gone)?.len();
        let filesystem = rustix::fs::statvfs(&self.path).map_err(io::Error::from)?;
        let free = filesystem.f_bavail.saturating_mul(filesystem.f_frsize);
        let grown = size.saturating_add(free.saturating_sub(LEFT_FREE));
        Ok(grown.max(ALWAYS_ALLOWED).min(limit))
    }

    /// Drops the oldest minutes until an eighth of the allowed size is free.
    async fn make_room(&mut self, limit: u64) -> Result<(), ArchiveError> {
        let (allowed, connection) =
            (self.allowed_size(limit)? / u64::from(PAGE), &mut self.connection);
        let used =
            "SELECT page_count - freelist_count FROM pragma_page_count, pragma_freelist_count";
        while number(connection, used).await? > allowed - allowed / 8 {
            match number(connection, "SELECT count(*) FROM minute").await? {
                0 | 1 => break,
                count => keep_minutes(connection, count - count.div_ceil(128)).await?,
            }
        }
        if number(connection, "PRAGMA page_count").await? > allowed {
            sqlx::raw_sql("PRAGMA incremental_vacuum").execute(&mut *connection).await?;
        }
        let bound = AssertSqlSafe(format!("PRAGMA max_page_count = {allowed}"));
        Ok(sqlx::raw_sql(bound).execute(connection).await.map(drop)?)
    }
}
