//! Changes the table: first in the store, then for logins, then for live connections.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::live_table::{InForce, LiveTable};
use super::state::Switch;
use crate::clock::Now;
use crate::sinks;
use crate::storage::{Accepted, Prepared};
use crate::store::StoreError;
use crate::table::{Change, Invalid, Snapshot, Table, difference};
use crate::trace::{Event, Severity};

/// How often a change is made again on top of another switch's.
const MAX_RETRIES: usize = 8;
const POLL_EVERY: Duration = Duration::from_millis(200);
const RETRY_EVERY: Duration = Duration::from_secs(1);

/// Why the table was not changed.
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

/// What a change of the table did, or would do.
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

/// How to carry out a change.
#[derive(Clone, Default)]
pub struct ChangeOptions {
    pub reason: String,
    pub dry_run: bool,
    /// The revision that the change was made for, if it must not apply to another.
    pub expected_revision: Option<i64>,
    pub accepted_images: Accepted,
}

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
        &self,
        options: ChangeOptions,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError> + Clone + Send + 'static,
    ) -> Result<Applied, ChangeError> {
        let _writing = self.table.one_writer.lock().await;
        for _ in 0..MAX_RETRIES {
            // A change of local disks goes ahead without the shared database, and any other fails below.
            let _ = self.adopt_shared_table().await;
            match self.commit(options.clone(), false, edit.clone()).await {
                Err(ChangeError::Store(error)) if error.is_conflict() => {}
                outcome => return outcome,
            }
        }
        Err(ChangeError::Conflict("other switches keep changing the table; try again".to_owned()))
    }

    pub async fn catch_up(&self) -> Result<(), ChangeError> {
        let _writing = self.table.one_writer.lock().await;
        self.adopt_shared_table().await
    }

    /// An empty database takes this switch's table. Any other replaces it, but for the disks.
    async fn adopt_shared_table(&self) -> Result<(), ChangeError> {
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
            self.commit(
                ChangeOptions {
                    reason: format!("shared revision {revision}"),
                    ..ChangeOptions::default()
                },
                true,
                adopt,
            )
            .await?;
        }
        *shared_store.revision.lock() = Some(revision);
        Ok(())
    }

    /// A table that `is_adopted` from another switch is accepted even if this switch lacks something that
    /// it needs, such as a certificate file.
    async fn commit(
        &self,
        options: ChangeOptions,
        is_adopted: bool,
        edit: impl FnOnce(&mut Table) -> Result<(), ChangeError> + Send + 'static,
    ) -> Result<Applied, ChangeError> {
        let live = &self.table;
        let before = live.snapshot();
        if options.expected_revision.is_some_and(|expected| expected != before.revision) {
            return Err(ChangeError::Stale(before.revision));
        }
        let (table, old, planned) = (live.clone(), before.clone(), options.clone());
        let Plan { after, changes, mut warnings, sinks, mut prepared } =
            blocking(move || plan(&table, &old, is_adopted, &planned, edit)).await?;
        let (revision, table) = (after.revision, &after.stored);
        warnings.append(&mut prepared.warnings);
        if options.dry_run {
            return Ok(Applied { revision: before.revision, changes, warnings, dry_run: true });
        }
        if revision != before.revision {
            if let Some(shared_store) = live.shared_store.as_ref().filter(|_| !is_adopted)
                && let shared = table.shared_part()
                && shared != before.stored.shared_part()
            {
                shared_store
                    .save(&format!("{} at {}", options.reason, self.settings.name), &shared)
                    .await?;
            }
            live.store.save(revision, &options.reason, table).await?;
            let message = format!("the table is at revision {revision}: {}", options.reason);
            self.tracer.tell(None, Event::new("table", Severity::Info, message));
        }
        let storage = live.storage.clone();
        for disk in blocking(move || storage.commit(prepared)).await {
            warnings.push(format!("the last flush of {disk} failed, so written data may be lost"));
        }
        self.table.rules.replace(&after.stored.rules, Now::read());
        live.current
            .store(Arc::new(InForce { table: after.clone(), rules: live.rules.rule_set() }));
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
        let faults = self.table.rules.active_faults();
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

/// A change that has been checked, and that nothing has seen yet.
struct Plan {
    after: Arc<Snapshot>,
    changes: Vec<Change>,
    warnings: Vec<String>,
    sinks: Vec<sinks::Plan>,
    prepared: Prepared,
}

/// Edits, validates and indexes the table. That takes seconds for a large one, so call it on a thread
/// that may block.
fn plan(
    live: &LiveTable,
    before: &Snapshot,
    is_adopted: bool,
    options: &ChangeOptions,
    edit: impl FnOnce(&mut Table) -> Result<(), ChangeError>,
) -> Result<Plan, ChangeError> {
    let mut table = before.stored.clone();
    edit(&mut table)?;
    let given: Vec<_> = table.targets.iter().flat_map(|target| target.luns.clone()).collect();
    let mut warnings = match table.complete(&before.stored) {
        Err(clash) if is_adopted => vec![clash.to_string()],
        outcome => outcome?,
    };
    table.validate()?;
    live.storage.recognise(&given, &mut table);
    let accepted = if is_adopted { &table } else { &before.stored };
    warnings.append(&mut live.rules.check(&table.rules, &accepted.rules)?);
    warnings.extend(table.cautions(&before.stored));
    let changes = difference(&before.stored, &table);
    let all_sinks = [&table.sinks[..], &live.for_this_run.sinks].concat();
    let sinks = sinks::plan(&all_sinks, &accepted.sinks, &live.storage.allowed_paths)?;
    let prepared = live.storage.prepare(&table, &options.accepted_images, options.dry_run)?;
    let revision = before.revision + i64::from(!changes.is_empty());
    let after = Arc::new(Snapshot::new(revision, table, &live.for_this_run));
    warnings.extend(after.unknown_names(before));
    Ok(Plan { after, changes, warnings, sinks, prepared })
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
