//! A sparse file, a block device or RAM, byte for byte.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use nix::libc;
use parking_lot::Mutex;
use rustix::fs::{Advice, AtFlags, FallocateFlags, FsWord, MemfdFlags, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::{Descriptor, Direct, Hint, Medium, Provisioning, clear, device, split_aligned};
use crate::size::Size;

const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// ext4, XFS and Btrfs start a read without a thread that waits for it. NFS and FUSE may not.
const ASYNCHRONOUS: [FsWord; 3] =
    [libc::EXT4_SUPER_MAGIC, libc::XFS_SUPER_MAGIC, libc::BTRFS_SUPER_MAGIC];
/// After a read has missed the page cache, this many go straight to the kernel's queue, which takes
/// them with one system call.
const READS_AFTER_MISS: u64 = 64;

const CHECK_EVERY_MICROSECONDS: u64 = 50;

/// The kind of error that an image gives once it is no longer the one that was opened.
pub const DAMAGED: io::ErrorKind = io::ErrorKind::StaleNetworkFileHandle;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    File,
    /// A file on a tmpfs.
    FileInMemory,
    /// Memory that no other program can reach.
    Ram,
    Device {
        number: u64,
        sector: u64,
    },
}

/// A [`Medium`] on one file descriptor. It refuses all writes once its file has been cut or deleted.
pub struct Image {
    file: File,
    kind: Kind,
    direct: ArcSwapOption<Direct>,
    is_asynchronous: bool,
    reads_to_queue: AtomicU64,
    provisioning: OnceLock<Provisioning>,
    /// The length that it is known to have had.
    least_len: AtomicU64,
    /// Goes up before and after every change that is made through it.
    changes_begun: AtomicU64,
    changes_ended: AtomicU64,
    damage: OnceLock<String>,
    opened: Instant,
    /// In microseconds since then.
    next_check: AtomicU64,
    /// Held during a sync. The kernel reports lost writes only once, so the first failure is kept.
    sync_failure: Mutex<Option<io::ErrorKind>>,
}

impl Image {
    /// Takes a regular file or a block device, and changes nothing in it.
    pub fn new(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let filesystem = rustix::fs::fstatfs(&file)?.f_type;
        let kind = if metadata.file_type().is_block_device() {
            Kind::Device { number: metadata.rdev(), sector: device::sector_size(&file)? }
        } else if filesystem == libc::TMPFS_MAGIC {
            Kind::FileInMemory
        } else {
            Kind::File
        };
        Ok(Self {
            least_len: (&file).seek(SeekFrom::End(0))?.into(),
            file,
            kind,
            direct: ArcSwapOption::empty(),
            is_asynchronous: matches!(kind, Kind::Device { .. })
                || ASYNCHRONOUS.contains(&filesystem),
            reads_to_queue: AtomicU64::new(0),
            provisioning: OnceLock::new(),
            changes_begun: AtomicU64::new(0),
            changes_ended: AtomicU64::new(0),
            damage: OnceLock::new(),
            opened: Instant::now(),
            next_check: AtomicU64::new(0),
            sync_failure: Mutex::new(None),
        })
    }

    /// An empty image that no other program can reach.
    pub fn in_memory() -> io::Result<Self> {
        let file = rustix::fs::memfd_create("iscsi-switch-lun", MemfdFlags::CLOEXEC)?;
        Ok(Self { kind: Kind::Ram, ..Self::new(file.into())? })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn is_device(&self) -> bool {
        matches!(self.kind, Kind::Device { .. })
    }

    pub fn size(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    /// The first call may change the file's modification time.
    pub fn provisioning(&self) -> Provisioning {
        // A hole past the end of the file shows whether holes work, and changes no data.
        let past_the_end = || self.size().unwrap_or(1 << 60).next_multiple_of(1 << 20);
        *self.provisioning.get_or_init(|| match self.kind {
            Kind::Device { number, .. } => device::provisioning(number),
            _ => match rustix::fs::fallocate(&self.file, PUNCH, past_the_end(), 4096) {
                Err(Errno::OPNOTSUPP) => Provisioning::Full,
                _ => Provisioning::Thin,
            },
        })
    }

    /// The same file under a descriptor of its own, even if it has been renamed.
    fn reopen(&self, writable: bool, flags: i32) -> io::Result<File> {
        let path = format!("/proc/self/fd/{}", self.file.as_raw_fd());
        File::options().read(true).write(writable).custom_flags(flags).open(path)
    }

    pub fn open_direct(&self, writable: bool) -> io::Result<Direct> {
        self.reopen(writable, libc::O_DIRECT).map(Direct::new)
    }

    pub fn set_direct(&self, direct: Option<Arc<Direct>>) {
        self.direct.store(direct);
    }

    /// The new size is durable, so that a crash cannot take back blocks that were announced.
    pub fn resize(&self, size: u64) -> io::Result<()> {
        self.changing(|| {
            self.least_len.fetch_min(size, SeqCst);
            self.file.set_len(size)
        })?;
        self.least_len.store(size, SeqCst);
        // Not through the main descriptor, which must still get any error at the next flush.
        self.reopen(false, 0).map_or(Ok(()), |again| again.sync_all())
    }

    /// Takes the space for a range now, so that writing it cannot fail for lack of space.
    pub fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        let (mode, len) = (FallocateFlags::empty(), range.end - range.start);
        self.changing(|| Ok(rustix::fs::fallocate(&self.file, mode, range.start, len)?))
    }

    /// A number that differs after every change by us. None while one is under way.
    pub fn change_count(&self) -> Option<u64> {
        let ended = self.changes_ended.load(SeqCst);
        (self.changes_begun.load(SeqCst) == ended).then_some(ended)
    }

    /// Why it is no longer the image that was opened, as the rest of a sentence about it.
    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    /// Refuses every later write and sync.
    pub fn set_damage(&self, why: String) {
        self.damage.get_or_init(|| why);
    }

    /// Fails if the file has been cut, or if it is deleted and `needs_a_name`.
    pub fn check(&self, needs_a_name: bool) -> io::Result<()> {
        let least = self.least_len.load(SeqCst);
        let wanted = StatxFlags::SIZE | StatxFlags::NLINK;
        let (len, links) = match self.kind {
            Kind::Ram => (least, 1),
            Kind::Device { .. } => (self.size()?, 1),
            // Asking for the times too would make the filesystem log every write's.
            _ => match rustix::fs::statx(&self.file, "", AtFlags::EMPTY_PATH, wanted) {
                Ok(status) => (status.stx_size, status.stx_nlink.into()),
                Err(_) => self.file.metadata().map(|file| (file.len(), file.nlink()))?,
            },
        };
        if len < least.min(self.least_len.load(SeqCst)) {
            self.set_damage(format!("was cut from {} to {}", Size(least), Size(len)));
        } else if links == 0 && needs_a_name {
            let copy = format!("/proc/{}/fd/{}", std::process::id(), self.file.as_raw_fd());
            self.set_damage(format!(
                "was deleted or replaced while in use (its data is in {copy} until the LUN is \
                 opened again or removed)"
            ));
        }
        self.damage().map_or(Ok(()), |why| Err(io::Error::new(DAMAGED, format!("it {why}"))))
    }

    /// A write would make a file that has been cut longer again, and so hide the loss.
    fn changing(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.check(true)?;
        self.counted(change)
    }

    /// Asking before each write would cost a tenth of the rate on a tmpfs. A write that leaves the end
    /// of the file alone cannot hide a cut, so one check serves all that follow it closely.
    fn was_just_checked(&self, write_end: u64) -> bool {
        let now = u64::try_from(self.opened.elapsed().as_micros()).unwrap_or(u64::MAX);
        let is_recent = now < self.next_check.load(Relaxed);
        if !is_recent {
            self.next_check.store(now.saturating_add(CHECK_EVERY_MICROSECONDS), Relaxed);
        }
        is_recent && write_end < self.least_len.load(SeqCst) && self.damage().is_none()
    }

    fn counted(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.changes_begun.fetch_add(1, SeqCst);
        let outcome = change();
        self.changes_ended.fetch_add(1, SeqCst);
        outcome
    }

    /// Reads as far as the file goes, and returns how far that was.
    pub(super) fn read_some(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let direct = self.direct.load_full().filter(|direct| direct.takes(offset, buffer.len()));
        let mut filled = direct.map_or(Ok(0), |direct| direct.read(offset, buffer))?;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64) {
                Ok(0) => return self.check(false).map(|()| filled),
                Ok(len) => filled += len,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn write_cached(&self, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        if let [only] = pieces {
            return self.file.write_all_at(only, offset);
        }
        let mut slices: Vec<_> = pieces
            .iter()
            .filter(|piece| !piece.is_empty())
            .map(|piece| IoSlice::new(piece))
            .collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match rustix::io::retry_on_intr(|| rustix::io::pwritev(&self.file, rest, offset))? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => {
                    offset += written as u64;
                    IoSlice::advance_slices(&mut rest, written);
                }
            }
        }
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> rustix::io::Result<()> {
        match self.provisioning() {
            _ if range.is_empty() => Ok(()),
            Provisioning::DiscardOnly => device::discard(&self.file, range),
            _ => rustix::fs::fallocate(&self.file, PUNCH, range.start, range.end - range.start),
        }
    }
}

impl AsFd for Image {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Medium for Image {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        match self.read_some(offset, buffer)? == buffer.len() {
            true => Ok(()),
            false => Err(io::ErrorKind::UnexpectedEof.into()),
        }
    }

    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool {
        // tmpfs refuses RWF_NOWAIT, but has no device to wait for.
        if self.is_memory() {
            return self.file.read_exact_at(buffer, offset).is_ok();
        }
        let (len, no_wait) = (buffer.len(), ReadWriteFlags::NOWAIT);
        // A count that two threads get wrong costs one system call.
        let to_queue = self.reads_to_queue.load(Relaxed);
        if to_queue > 0 {
            self.reads_to_queue.store(to_queue - 1, Relaxed);
        }
        to_queue <= 1
            && self.direct.load().is_none()
            && rustix::io::preadv2(&self.file, &mut [IoSliceMut::new(buffer)], offset, no_wait)
                == Ok(len)
    }

    fn descriptor_now(self: Arc<Self>, offset: u64, len: usize) -> Option<Descriptor> {
        match self.direct.load_full() {
            _ if !self.is_asynchronous => None,
            Some(direct) if direct.takes(offset, len) => {
                Some(Descriptor { file: direct, is_direct: true })
            }
            _ => {
                let _ = self.reads_to_queue.compare_exchange(0, READS_AFTER_MISS, Relaxed, Relaxed);
                Some(Descriptor { file: self, is_direct: false })
            }
        }
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let len = pieces.iter().map(Bytes::len).sum();
        if !self.was_just_checked(offset + len as u64) {
            self.check(true)?;
        }
        self.counted(|| match self.direct.load_full() {
            Some(direct) if direct.takes(offset, len) => direct.write(offset, pieces, len),
            _ => self.write_cached(offset, pieces),
        })?;
        if len > 0 && offset + len as u64 > self.least_len.load(SeqCst) {
            self.least_len.fetch_max(offset + len as u64, SeqCst);
        }
        Ok(())
    }

    fn is_memory(&self) -> bool {
        matches!(self.kind, Kind::Ram | Kind::FileInMemory)
    }

    fn sync(&self) -> io::Result<()> {
        let mut failure = self.sync_failure.lock();
        if let Some(kind) = *failure {
            return Err(io::Error::new(kind, "an earlier sync failed"));
        }
        self.file.sync_data().inspect_err(|error| *failure = Some(error.kind()))?;
        self.check(self.changes_begun.load(SeqCst) > 0)
    }

    fn deallocate(&self, range: Range<u64>) -> io::Result<()> {
        // A device takes only whole sectors of its own.
        let sector = if let Kind::Device { sector, .. } = self.kind { sector } else { 1 };
        let (whole, edges) = split_aligned(range, sector);
        self.changing(|| {
            let mut punched = self.punch(whole.clone());
            // Only a device's exclusive descriptor may drop dirty pages. A LUN that was opened
            // read-only and then made writable has another.
            if punched == Err(Errno::BUSY) {
                self.sync()?;
                punched = self.punch(whole.clone());
            }
            match punched {
                Err(Errno::OPNOTSUPP | Errno::INVAL | Errno::BUSY) => clear(self, whole),
                other => Ok(other?),
            }
        })?;
        edges.into_iter().try_for_each(|edge| clear(self, edge))
    }

    fn next_allocated(
        &self,
        Range { start: offset, end }: Range<u64>,
    ) -> io::Result<Option<Range<u64>>> {
        // On tmpfs, SEEK_HOLE visits every page. Its block count is exact, so use that to skip the
        // search in a file without holes.
        let has_no_holes = |file: fs::Metadata| file.blocks().saturating_mul(512) >= file.len();
        if self.is_device() || (self.is_memory() && has_no_holes(self.file.metadata()?)) {
            return Ok(Some(offset..u64::MAX));
        }
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
            Ok(start) if start >= end => Ok(None),
            Ok(start) => {
                Ok(Some(start..rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Hole(start))?))
            }
            Err(Errno::NXIO) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    fn advise(&self, range: Range<u64>, hint: Hint) {
        let advice = match hint {
            Hint::NeededSoon => Advice::WillNeed,
            Hint::NotNeeded => Advice::DontNeed,
        };
        if let Some(len) = NonZero::new(range.end - range.start) {
            // The kernel may ignore a hint too.
            let _ = rustix::fs::fadvise(&self.file, range.start, Some(len), advice);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writes_more_pieces_than_one_system_call_takes() {
        let image = Image::in_memory().unwrap();
        let pieces: Vec<_> =
            (0..3000u32).map(|number| Bytes::from(number.to_be_bytes().to_vec())).collect();
        image.write(8, &pieces).unwrap();
        let mut read = vec![0; 12_000];
        assert!(image.read_now(8, &mut read));
        assert_eq!(read, pieces.concat());
    }
}
