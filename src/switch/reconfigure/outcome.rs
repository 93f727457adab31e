//! What a change of the table answers.

use serde::{Deserialize, Serialize};

use crate::store::StoreError;
use crate::table::consequences::Consequence;
use crate::table::{Change, Invalid};

/// Why this switch's table was not changed.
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
    #[error(
        "the shared database took the change, so the other switches apply it, but this switch \
         cannot store it ({0}); it serves its old table, and takes the change once that is mended"
    )]
    OnlyShared(StoreError),
    #[error(
        "{0}, so it may or may not have taken the change; if it has, every switch applies it. See \
         `iscsi-switch history` once it is back"
    )]
    Unconfirmed(StoreError),
}

/// What a change of the table did, or would do.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Applied {
    pub revision: i64,
    pub changes: Vec<Change>,
    /// The messages of the consequences, and then what else is amiss with the table.
    pub warnings: Vec<String>,
    #[serde(default)]
    pub consequences: Vec<Consequence>,
    /// The numbers of the sessions that it ends.
    #[serde(default)]
    pub ended_sessions: Vec<u64>,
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
