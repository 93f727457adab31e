//! What outlasts a restart: findings, ended connections, and each part's load by the minute.
//!
//! It is a SQLite file of its own, so that nothing that happens to it can touch the table. The data
//! path never waits for it, and the switch runs without it for as long as it cannot be used.

mod document;
mod file;
mod minutes;
#[cfg(test)]
mod tests;

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::load::{Part, Period, Step};
use file::ArchiveFile;
use minutes::Minutes;

pub use document::{Document, DocumentKind};
pub use file::{ArchiveError, Changes, Stored};

/// How far back the minutes go.
pub const SPAN: Duration = Duration::from_secs(7 * 24 * 3600);

/// The archive of one switch.
///
/// Call [`open`](Self::open) first, and again after an error that [closes](Self::is_open) it. Give it
/// each step of the load with [`add_step`](Self::add_step), which only notes it. [`save`](Self::save)
/// writes those steps and a change of the documents in one transaction. `open` and `save` may block.
pub struct Archive {
    path: PathBuf,
    /// In bytes. 0 turns it off.
    limit: u64,
    file: tokio::sync::Mutex<Option<ArchiveFile>>,
    unsaved: Mutex<Minutes>,
    /// What a reader has met. The next save acts on it, so that it is told like any other.
    damage: Mutex<Option<ArchiveError>>,
    /// Why it was last not written.
    pub trouble: Mutex<Option<String>>,
}

impl Archive {
    pub fn new(path: PathBuf, limit: u64) -> Self {
        Self {
            path,
            limit,
            file: None.into(),
            unsaved: Mutex::default(),
            damage: None.into(),
            trouble: None.into(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.limit > 0
    }

    pub async fn is_open(&self) -> bool {
        self.file.lock().await.is_some()
    }

    /// Returns what it holds.
    pub async fn open(&self) -> Result<Stored, ArchiveError> {
        let mut slot = self.file.lock().await;
        let opened = async {
            let mut file = ArchiveFile::open(&self.path).await?;
            let stored = file.read_documents().await;
            *slot = Some(file);
            stored
        };
        let stored = opened.await;
        self.close_after_error(stored, &mut slot, true).await
    }

    /// A damaged file is put aside, so that the next [`open`](Self::open) starts a new one.
    async fn close_after_error<T>(
        &self,
        outcome: Result<T, ArchiveError>,
        slot: &mut Option<ArchiveFile>,
        always: bool,
    ) -> Result<T, ArchiveError> {
        let Err(error) = outcome else { return outcome };
        if let Some(file) = slot.take_if(|_| always || error.needs_new_file()) {
            file.close().await;
        }
        Err(if error.is_damage() { file::put_aside(&self.path, &error) } else { error })
    }

    pub fn add_step(&self, step: &Step) {
        if self.is_on() {
            self.unsaved.lock().add_step(step);
        }
    }

    /// Whether anything but the documents calls for a save. Time without traffic does once a minute.
    pub fn needs_save(&self) -> bool {
        self.unsaved.lock().is_worth_saving() || self.damage.lock().is_some()
    }

    /// In bytes. The rest of the file is for the load, and for the slack in its pages.
    pub async fn room_for_documents(&self) -> u64 {
        let allowed =
            self.file.lock().await.as_ref().and_then(|it| it.allowed_size(self.limit).ok());
        allowed.unwrap_or(self.limit) / 3
    }

    pub async fn save(&self, changes: &Changes) -> Result<(), ArchiveError> {
        let mut slot = self.file.lock().await;
        let file = slot.as_mut().ok_or(ArchiveError::Closed)?;
        let minutes = std::mem::take(&mut *self.unsaved.lock());
        let damage = self.damage.lock().take();
        let saved = match damage {
            Some(damage) => Err(damage),
            None => file.save(changes, &minutes, self.limit).await,
        };
        if saved.is_err() {
            self.unsaved.lock().merge(minutes);
        }
        self.close_after_error(saved, &mut slot, false).await
    }

    /// The minutes from `start` on in which the switch ran, oldest first.
    pub async fn periods(
        &self,
        part: &Part,
        start: SystemTime,
    ) -> Result<Vec<Period>, ArchiveError> {
        let mut slot = self.file.lock().await;
        let file = slot.as_mut().ok_or(ArchiveError::Closed)?;
        file.read_minutes(part, start).await.map_err(|error| {
            let told = std::io::Error::other(error.to_string());
            *self.damage.lock() = error.is_damage().then_some(error);
            told.into()
        })
    }
}
