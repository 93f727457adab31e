//! The file as imago sees it: what imago writes is held in memory, until `commit` writes it out in an
//! order that survives a crash.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fmt, io};

use imago::io_buffers::{IoVector, IoVectorMut};
use imago::storage::PreallocateMode;
use imago::storage::drivers::CommonStorageHelper;
use parking_lot::{Mutex, RwLock};

use crate::medium::{Image, Medium, is_zero, to_usize};

/// A device writes this much wholly or not at all.
pub(super) const SECTOR: usize = 512;

/// Sectors by their offset in the file.
pub(super) type Sectors = BTreeMap<u64, [u8; SECTOR]>;

/// An image with the changes to its tables that are not in it yet.
pub(super) struct Held {
    pub image: Arc<Image>,
    sectors: RwLock<Sectors>,
    reserved: Mutex<HashSet<u64>>,
    /// While set, a read that would wait for the disk fails.
    pub must_not_wait: AtomicBool,
    /// Set when imago frees a cluster. The file's tables still point to it, so it must not be used
    /// again before a commit.
    pub has_freed: AtomicBool,
}

/// Copies those of `sectors` that lie in the buffer over it.
pub(super) fn overlay(sectors: &Sectors, offset: u64, buffer: &mut [u8]) {
    let end = offset.saturating_add(buffer.len() as u64);
    for (start, sector) in sectors.range(offset - offset % SECTOR as u64..end) {
        let (from, to) = (offset.max(*start), end.min(start + SECTOR as u64));
        buffer[to_usize(from - offset)..to_usize(to - offset)]
            .copy_from_slice(&sector[to_usize(from - start)..to_usize(to - start)]);
    }
}

impl Held {
    pub fn new(image: Arc<Image>) -> Arc<Self> {
        let (sectors, reserved, must_not_wait, has_freed) = Default::default();
        Arc::new(Self { image, sectors, reserved, must_not_wait, has_freed })
    }

    pub fn len(&self) -> usize {
        self.sectors.read().len() * SECTOR
    }

    pub fn snapshot(&self) -> Sectors {
        self.sectors.read().clone()
    }

    /// Drops the sectors that are in the file now, unless they have changed again.
    pub fn forget(&self, written: &Sectors) {
        self.sectors.write().retain(|offset, sector| written.get(offset) != Some(sector));
    }

    pub fn discard(&self, range: Range<u64>) {
        self.sectors.write().extract_if(range, |_, _| true).for_each(drop);
    }

    /// A new table gets its space when imago makes it. A full pool then fails that write, and not a
    /// later flush. Some filesystems refuse even a range that has its space, so each is tried once.
    fn reserve(&self, table: Range<u64>) -> io::Result<()> {
        if self.image.is_device() || self.reserved.lock().contains(&table.start) {
            return Ok(());
        }
        match self.image.reserve(table.clone()) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => self
                .image
                .write(table.start, &[vec![0; to_usize(table.end - table.start)].into()])?,
            other => other?,
        }
        self.reserved.lock().insert(table.start);
        Ok(())
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        // The held sectors are taken first, since a commit may write and forget them meanwhile.
        let range = offset - offset % SECTOR as u64..offset.saturating_add(len as u64);
        let held = self.sectors.read().range(range).map(|(at, sector)| (*at, *sector)).collect();
        let mut bytes = vec![0; len];
        if !self.must_not_wait.load(Relaxed) {
            self.image.read_some(offset, &mut bytes)?;
        } else if !self.image.read_now(offset, &mut bytes) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        overlay(&held, offset, &mut bytes);
        Ok(bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.must_not_wait.load(Relaxed) {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let skipped = to_usize(offset % SECTOR as u64);
        let start = offset - skipped as u64;
        let old = self.read(start, (skipped + bytes.len()).next_multiple_of(SECTOR))?;
        if bytes.len() >= SECTOR && is_zero(&old) {
            self.reserve(start..start + old.len() as u64)?;
        }
        let mut new = old.clone();
        new[skipped..][..bytes.len()].copy_from_slice(bytes);
        let pairs = old.as_chunks::<SECTOR>().0.iter().zip(new.as_chunks::<SECTOR>().0);
        let changed = (start..).step_by(SECTOR).zip(pairs).filter(|(_, (old, new))| old != new);
        self.sectors.write().extend(changed.map(|(offset, (_, new))| (offset, *new)));
        Ok(())
    }
}

/// [`Held`], as imago's storage.
pub(super) struct HeldStorage {
    held: Arc<Held>,
    helper: CommonStorageHelper,
}

impl HeldStorage {
    pub fn new(held: &Arc<Held>) -> Self {
        Self { held: held.clone(), helper: CommonStorageHelper::default() }
    }
}

impl fmt::Display for HeldStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the image")
    }
}

impl fmt::Debug for HeldStorage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

// The trait declares three methods `unsafe` for their callers. These bodies do nothing unsafe.
#[expect(unsafe_code)]
impl imago::Storage for HeldStorage {
    fn size(&self) -> io::Result<u64> {
        let sectors = self.held.sectors.read();
        let held_end = sectors.last_key_value().map_or(0, |(offset, _)| offset + SECTOR as u64);
        Ok(self.held.image.size()?.max(held_end))
    }

    unsafe fn pure_readv(&self, mut buffers: IoVectorMut<'_>, offset: u64) -> io::Result<()> {
        buffers.copy_from_slice(&self.held.read(offset, to_usize(buffers.len()))?);
        Ok(())
    }

    unsafe fn pure_writev(&self, buffers: IoVector<'_>, offset: u64) -> io::Result<()> {
        let mut bytes = vec![0; to_usize(buffers.len())];
        buffers.copy_into_slice(&mut bytes);
        self.held.write(offset, &bytes)
    }

    unsafe fn invalidate_cache(&self) -> io::Result<()> {
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    /// imago calls this just before it frees clusters.
    fn settle_writes(&self) -> io::Result<()> {
        self.held.has_freed.store(true, Relaxed);
        Ok(())
    }

    fn resize(&self, size: u64, _: PreallocateMode) -> io::Result<()> {
        if size > self.held.image.size()? { self.held.image.resize(size) } else { Ok(()) }
    }

    fn get_storage_helper(&self) -> &CommonStorageHelper {
        &self.helper
    }
}
