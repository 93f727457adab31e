//! Looks at a running disk's files, for what was done to them behind our back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::disk::{Disk, Served};
use super::mark::{self, Mark};
use super::space::Space;
use super::volume::Volume;
use crate::table::LunType;
use crate::trace::{Event, Party, Severity};

/// A host that never flushes loses at most this much of its writes to a qcow2 image in a crash.
const SAVE_TABLES_EVERY: Duration = Duration::from_secs(5);

/// How long a change of the table waits for a look, which may hang.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);

/// What the last looks at one disk have found.
#[derive(Default)]
pub struct Watch {
    /// Set during a look, which may hang on a dead filesystem.
    pub is_busy: AtomicBool,
    pub space: Mutex<Option<Space>>,
    has_ended: AtomicBool,
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// Of each image that is [`unchanging`], from when the disk came into service.
    bases: Option<Vec<Stamp>>,
    /// Our count of changes at the last look, and the image's mark if it has rested since.
    changes: Option<u64>,
    mark: Option<Mark>,
    file_len: u64,
    unsaved_since: Option<Instant>,
    has_told_offline: bool,
    has_told_flush: bool,
}

/// The size and modification time of a file.
type Stamp = (u64, Option<(i64, i64)>);

fn stamp(base: &Volume) -> io::Result<Stamp> {
    Ok((base.image.size()?, mark::modified(base)?))
}

/// The images that must not change at all: the bases, and a DVD's own.
fn unchanging<'a>(
    disk: &Disk,
    volume: &'a Arc<Volume>,
) -> impl Iterator<Item = &'a Arc<Volume>> + use<'a> {
    volume.chain().skip(usize::from(disk.config.kind == LunType::Disk))
}

fn finding(message: String) -> Event {
    Event::new("disk-failed", Severity::Error, message).by(Party::Switch)
}

impl Watch {
    /// Call it once nothing of ours writes the bases any more.
    pub fn begin(&self, disk: &Disk, volume: &Arc<Volume>) {
        if let Some(mut seen) =
            self.seen.try_lock_for(LOCK_PATIENCE).filter(|seen| seen.bases.is_none())
        {
            seen.bases = unchanging(disk, volume).map(|base| stamp(base).ok()).collect();
        }
    }

    /// After this, a look that still has the old table leaves the unit alone.
    pub fn end(&self) {
        self.has_ended.store(true, SeqCst);
        drop(self.seen.try_lock_for(LOCK_PATIENCE));
    }

    pub fn verify(&self, disk: &Disk, volume: &Arc<Volume>) {
        if let Some(mut seen) = self.seen.try_lock_for(LOCK_PATIENCE) {
            // An error here is one of the filesystem, which commands report when they meet it.
            let _ = seen.check(volume, disk);
        }
    }

    /// Takes the disk offline if it must, and returns what is to be told.
    pub fn look(&self, disk: &Disk, Served { volume, size, .. }: &Served) -> Vec<Event> {
        let (Some(unit), mut findings) = (&disk.unit, Vec::new()) else { return Vec::new() };
        *self.space.lock() = Space::of(disk, volume, *size).ok();
        self.verify(disk, volume);
        let mut seen = self.seen.lock();
        if self.has_ended.load(SeqCst) {
            return findings;
        }
        if let Some(why) = disk.why_offline().filter(|_| !seen.has_told_offline) {
            seen.has_told_offline = true;
            unit.take_offline();
            close_damaged(disk);
            findings.push(finding(format!("{} is offline: {why}", disk.name())));
        }
        if let Some(why) = unit.flush_failure().filter(|_| !seen.has_told_flush) {
            seen.has_told_flush = true;
            findings.push(finding(format!("{}: {}", disk.name(), super::lost_writes(&why))));
        }
        let has_unsaved = volume.qcow2.as_ref().is_some_and(|qcow2| qcow2.has_unsaved_tables());
        let since = seen.unsaved_since.take().unwrap_or_else(Instant::now);
        if has_unsaved && since.elapsed() >= SAVE_TABLES_EVERY {
            drop(unit.settle());
        } else {
            seen.unsaved_since = has_unsaved.then_some(since);
        }
        findings
    }
}

/// If the disk is damaged: saves what can be saved, and keeps every command that is still running from writing. The image
/// can then be opened again.
pub fn close_damaged(disk: &Disk) {
    const CLOSED: &str = "was taken offline";
    let Some(volume) = disk.volume().filter(|volume| volume.damage().is_some()) else { return };
    match volume.image.damage() {
        Some(CLOSED) => {}
        Some(_) => disk.record_damage(),
        None if volume.is_writable => drop(volume.medium().sync()),
        None => {}
    }
    volume.files.iter().for_each(|file| file.image.set_damage(CLOSED.to_owned()));
}

impl Seen {
    fn check(&mut self, volume: &Arc<Volume>, disk: &Disk) -> io::Result<()> {
        for (base, was) in unchanging(disk, volume).zip(self.bases.iter().flatten()) {
            if stamp(base)? != *was {
                base.image.set_damage("has changed".to_owned());
            }
        }
        volume.files.iter().try_for_each(|file| file.image.check(disk.is_written()))?;
        if volume.files.is_empty() || volume.image.is_device() {
            return Ok(());
        }
        // Only while we do not write can another's writes be told from ours.
        let is_saved = || volume.qcow2.as_ref().is_none_or(|qcow2| !qcow2.has_unsaved_tables());
        let count = || {
            volume
                .files
                .iter()
                .map(|file| file.image.change_count())
                .sum::<Option<u64>>()
                .filter(|_| is_saved())
        };
        let changes = count();
        if changes.is_none() || std::mem::replace(&mut self.changes, changes) != changes {
            self.mark = None;
            return Ok(());
        }
        let is_overwritten = match &self.mark {
            Some(mark) if mark.modified == mark::modified(volume)? => return Ok(()),
            // A qcow2 image's tables in memory fit only the very file that they came from.
            Some(_) if volume.qcow2.is_some() && self.file_len != volume.image.size()? => true,
            Some(mark) => !mark.is_found_in(volume)?,
            None => false,
        };
        let mark = Mark::at_rest(volume)?;
        self.file_len = volume.image.size()?;
        self.mark = (count() == changes).then_some(mark);
        if is_overwritten && self.mark.is_some() {
            volume.image.set_damage("was overwritten".to_owned());
        }
        Ok(())
    }
}
