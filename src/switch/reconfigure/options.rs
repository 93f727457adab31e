//! What is given with a change of the table.

use crate::storage::Accepted;

/// Where a change comes from.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Source {
    #[default]
    Request,
    Restore,
    ConfigFile,
    /// Such a table is accepted even if this switch lacks something that it needs, such as a
    /// certificate file.
    OtherSwitch,
}

/// How to carry out a change.
#[derive(Clone, Default)]
pub struct ChangeOptions {
    pub reason: String,
    pub source: Source,
    pub dry_run: bool,
    /// The revision that the change was made for, if it must not apply to another.
    pub expected_revision: Option<i64>,
    pub accepted_images: Accepted,
}
