//! qcow2 images and overlays.
//!
//! imago keeps the tables and allocates clusters. It opens no file and writes to none:
//!
//! - `header`, `check`: what must hold before an image is given to imago
//! - `held`, `commit`: its changes stay in memory, and are written in an order that is safe
//! - `allocate`: copies from the base when a cluster is first written
//! - this file: finds and moves the data

mod allocate;
mod check;
mod commit;
mod header;
mod held;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use imago::format::PreallocateMode;
use imago::{FormatAccess, FormatCreateBuilder, Mapping};
use parking_lot::{Mutex, RwLock};

pub use header::{Header, MAGIC};
use header::{damaged, refused};
use held::{Held, HeldStorage};

use super::{
    Hint, Image, Medium, Provisioning, clear, is_zero, nothing_lost, split_aligned, to_usize,
};

/// With more changed tables than this in memory, a write commits them.
const MAX_HELD: usize = 4 << 20;
/// The most mappings that one search for data looks at.
const MAX_SEARCH: usize = 1 << 16;

type Tables = FormatAccess<HeldStorage>;

/// The image that an overlay reads where it has no data of its own.
pub struct Base {
    pub medium: Arc<dyn Medium>,
    pub size: u64,
}

/// Where a run of the disk's bytes is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// At this offset of the data file.
    Data(u64),
    Compressed,
    Zeros,
    /// In the base, or zeros if there is none.
    Unallocated,
}

/// A [`Medium`] on a qcow2 image. There must be only one for a file that is written.
///
/// A write to a new cluster is in the file's tables only after [`Medium::sync`].
pub struct Qcow2 {
    /// Taken exclusively to change a mapping.
    tables: RwLock<Tables>,
    held: Arc<Held>,
    /// The image itself, unless it has a data file.
    data: Arc<Image>,
    base: Option<Base>,
    cluster: u64,
    has_zero_clusters: bool,
    has_unsaved_tables: AtomicBool,
    /// Held during a commit. Take it before `tables`.
    committing: Mutex<()>,
}

/// imago asserts what it takes for granted, so a bad image can make it panic.
fn guarded<T>(call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    catch_unwind(AssertUnwindSafe(call))
        .unwrap_or_else(|_| Err(damaged("its tables make no sense")))
}

fn place(tables: &Tables, offset: u64, most: u64) -> io::Result<(Place, u64)> {
    Ok(match tables.get_mapping(offset, most)? {
        (_, 0) => return Err(io::ErrorKind::UnexpectedEof.into()),
        (Mapping::Raw { offset, .. }, len) => (Place::Data(offset), len),
        (Mapping::Zero { explicit: true, .. }, len) => (Place::Zeros, len),
        (Mapping::Zero { .. }, len) => (Place::Unallocated, len),
        (_, len) => (Place::Compressed, len),
    })
}

/// Makes an empty file a qcow2 image. `backing` is the base's path and format.
pub fn create(image: &Arc<Image>, size: u64, backing: Option<(String, &str)>) -> io::Result<()> {
    let held = Held::new(image.clone());
    let mut builder =
        imago::qcow2::Qcow2::<HeldStorage>::create_builder(HeldStorage::new(&held)).size(size);
    if let Some((path, format)) = backing {
        builder = builder.backing(path, format.to_owned());
    }
    guarded(|| builder.create())?;
    commit::write(image, &held.snapshot())?;
    image.sync()
}

impl Qcow2 {
    /// Changes nothing in the file. The caller opens the files that `header` names.
    pub fn open(
        image: Arc<Image>,
        header: &Header,
        data_file: Option<Arc<Image>>,
        base: Option<Base>,
        writable: bool,
    ) -> io::Result<Self> {
        if writable && image.is_device() {
            return Err(refused("a qcow2 image on a block device can only be read-only"));
        }
        check::check(&image, data_file.as_ref().unwrap_or(&image), header, writable)?;
        let held = Held::new(image.clone());
        let mut opened = guarded(|| {
            imago::qcow2::Qcow2::<HeldStorage>::open_image(HeldStorage::new(&held), writable)
        })?;
        opened.set_backing(None);
        opened.set_data_file(data_file.clone().map(|file| HeldStorage::new(&Held::new(file))));
        Ok(Self {
            tables: RwLock::new(FormatAccess::new(opened)),
            // Opening for writing clears the header's claims that we do not keep up, such as bitmaps.
            has_unsaved_tables: AtomicBool::new(held.len() > 0),
            held,
            data: data_file.unwrap_or(image),
            base,
            cluster: header.cluster,
            has_zero_clusters: header.version >= 3,
            committing: Mutex::new(()),
        })
    }

    pub fn size(&self) -> u64 {
        self.tables.read().size()
    }

    pub fn provisioning(&self) -> Provisioning {
        if self.has_zero_clusters { Provisioning::Thin } else { Provisioning::Full }
    }

    pub fn has_unsaved_tables(&self) -> bool {
        self.has_unsaved_tables.load(Relaxed)
    }

    /// Fails if the image could not have this size.
    pub fn check_size(&self, size: u64) -> io::Result<()> {
        let most = (4 << 20) * (self.cluster / 8) * self.cluster;
        if size <= most { Ok(()) } else { Err(refused("its clusters are too small for that")) }
    }

    pub fn grow(&self, size: u64) -> io::Result<()> {
        self.change(|tables| tables.resize_grow(size, PreallocateMode::None))?;
        self.sync()
    }

    /// The first offset in the range at which this image has data, whatever its base has.
    pub fn next_own_data(&self, Range { mut start, end }: Range<u64>) -> io::Result<Option<u64>> {
        for _ in 0..MAX_SEARCH {
            if start >= end {
                break;
            }
            match self.place(start, end - start)? {
                (Place::Data(_) | Place::Compressed, _) => return Ok(Some(start)),
                (_, len) => start += len,
            }
        }
        Ok(None)
    }

    fn place(&self, offset: u64, most: u64) -> io::Result<(Place, u64)> {
        place(&self.tables.read(), offset, most)
    }

    /// Changes mappings. If an earlier change has freed a cluster, that is committed first.
    fn change<T>(&self, change: impl FnOnce(&Tables) -> io::Result<T>) -> io::Result<T> {
        loop {
            let tables = self.tables.write();
            if !self.held.has_freed.load(Relaxed) && self.held.len() < MAX_HELD {
                self.has_unsaved_tables.store(true, Relaxed);
                return guarded(|| change(&tables));
            }
            drop(tables);
            self.sync()?;
        }
    }

    /// False if `now` is set and the bytes are not in memory.
    fn read_as(&self, mut offset: u64, mut buffer: &mut [u8], now: bool) -> io::Result<bool> {
        while !buffer.is_empty() {
            let most = buffer.len() as u64;
            let (place, len) = match now {
                false => self.place(offset, most)?,
                true => {
                    // With the lock held exclusively, no other thread sees the flag.
                    let Some(tables) = self.tables.try_write() else { return Ok(false) };
                    self.held.must_not_wait.store(true, Relaxed);
                    let found = guarded(|| place(&tables, offset, most));
                    self.held.must_not_wait.store(false, Relaxed);
                    found?
                }
            };
            let (part, rest) = buffer.split_at_mut(to_usize(len));
            if !self.read_from(place, offset, part, now)? {
                return Ok(false);
            }
            (offset, buffer) = (offset + len, rest);
        }
        Ok(true)
    }

    fn read_from(&self, place: Place, offset: u64, part: &mut [u8], now: bool) -> io::Result<bool> {
        let filled = match (place, &self.base) {
            (Place::Data(at), _) if now => return Ok(self.data.read_now(at, part)),
            // The file may end inside its last cluster.
            (Place::Data(at), _) => self.data.read_some(at, part)?,
            (Place::Compressed, _) if now => return Ok(false),
            (Place::Compressed, _) => {
                return guarded(|| self.tables.read().read(part, offset)).map(|()| true);
            }
            (Place::Unallocated, Some(base)) if offset < base.size => {
                let len = part.len().min(to_usize(base.size - offset));
                if !now {
                    base.medium.read(offset, &mut part[..len])?;
                } else if !base.medium.read_now(offset, &mut part[..len]) {
                    return Ok(false);
                }
                len
            }
            _ => 0,
        };
        part[filled..].fill(0);
        Ok(true)
    }
}

impl Medium for Qcow2 {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_as(offset, buffer, false).map(drop)
    }

    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read_as(offset, buffer, true).unwrap_or(false)
    }

    fn write(&self, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let mut data = if let [only] = pieces { only.clone() } else { pieces.concat().into() };
        while !data.is_empty() {
            let (place, len) = self.place(offset, data.len() as u64)?;
            let part = data.slice(..to_usize(len));
            let written = match place {
                Place::Data(at) => self.data.write(at, &[part]).map(|()| len)?,
                Place::Zeros if is_zero(&part) => len,
                _ => self.write_new(offset, &part)?,
            };
            (offset, data) = (offset + written, data.slice(to_usize(written)..));
        }
        Ok(())
    }

    fn is_memory(&self) -> bool {
        false
    }

    fn sync(&self) -> io::Result<()> {
        let _committing = self.committing.lock();
        let (changed, has_freed) = {
            let tables = self.tables.write();
            guarded(|| tables.flush()).map_err(nothing_lost)?;
            self.has_unsaved_tables.store(false, Relaxed);
            (self.held.snapshot(), self.held.has_freed.load(Relaxed))
        };
        if !Arc::ptr_eq(&self.data, &self.held.image) {
            self.data.sync()?;
        }
        commit::commit(&self.held.image, &changed)
            .inspect_err(|_| self.has_unsaved_tables.store(true, Relaxed))?;
        self.held.forget(&changed);
        // While the flag is set nothing changes, so nothing else can have been freed.
        self.held.has_freed.fetch_and(!has_freed, Relaxed);
        Ok(())
    }

    fn deallocate(&self, range: Range<u64>) -> io::Result<()> {
        if !self.has_zero_clusters {
            return clear(self, range);
        }
        let (whole, edges) = split_aligned(range, self.cluster);
        self.zero_clusters(whole)?;
        edges.into_iter().try_for_each(|edge| self.zero_part(edge))
    }

    fn next_allocated(&self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        let (mut offset, size) = (within.start, within.end.min(self.size()));
        for _ in 0..MAX_SEARCH {
            if offset >= size {
                return Ok(None);
            }
            let (place, len) = self.place(offset, size - offset)?;
            let end = offset + len;
            let found = match (place, &self.base) {
                (Place::Data(_) | Place::Compressed, _) => Some(offset..end),
                (Place::Unallocated, Some(base)) if offset < base.size => {
                    let data = base.medium.next_allocated(offset..end)?;
                    data.map(|data| data.start..data.end.min(end).min(base.size))
                }
                _ => None,
            };
            match found {
                Some(data) if !data.is_empty() => return Ok(Some(data)),
                _ => offset = end,
            }
        }
        // To call a hole data is always safe.
        Ok((offset < size).then_some(offset..offset + 1))
    }

    fn advise(&self, Range { mut start, end }: Range<u64>, hint: Hint) {
        while let Ok((place, len)) = self.place(start, end - start) {
            match (place, &self.base, hint) {
                (Place::Data(at), ..) => self.data.advise(at..at + len, hint),
                // One host does not drop from the cache what other clones read too.
                (Place::Unallocated, Some(base), Hint::NeededSoon) => {
                    base.medium.advise(start..start + len, hint)
                }
                _ => {}
            }
            start += len;
        }
    }
}
