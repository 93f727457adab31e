//! The real media: sparse files, block devices and RAM, all behind one file descriptor.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut, Seek, SeekFrom};
use std::num::NonZero;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};

use bytes::Bytes;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use rustix::fs::{Advice, FallocateFlags, MemfdFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::medium::{self, Hint, Medium};

const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// A [`Medium`] on a sparse file, a block device or RAM.
pub struct Image {
    file: File,
    is_device: bool,
    is_memory: bool,
    is_thin: bool,
}

impl Image {
    /// Takes a regular file or a block device.
    pub fn new(file: File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        let is_device = metadata.file_type().is_block_device();
        // A device node lives on a tmpfs too.
        let is_memory = !is_device && rustix::fs::fstatfs(&file)?.f_type == libc::TMPFS_MAGIC;
        let is_thin = match is_device {
            true => device_can_deallocate(metadata.rdev()),
            // Probe for hole support by punching one past the end of the file, which changes
            // nothing.
            false => {
                rustix::fs::fallocate(&file, PUNCH, metadata.len().next_multiple_of(1 << 20), 4096)
                    != Err(Errno::OPNOTSUPP)
            }
        };
        Ok(Self { file, is_device, is_memory, is_thin })
    }

    /// An empty image that takes memory only where it is written.
    pub fn in_memory() -> io::Result<Self> {
        Self::new(rustix::fs::memfd_create("iscsi-switch-lun", MemfdFlags::CLOEXEC)?.into())
    }

    pub fn is_device(&self) -> bool {
        self.is_device
    }

    pub fn size(&self) -> io::Result<u64> {
        (&self.file).seek(SeekFrom::End(0))
    }

    /// The new size is durable, so that a crash cannot take back blocks that were announced.
    pub fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)?;
        // Sync through a second descriptor. The kernel reports lost writes once per open file, and
        // the main descriptor must still get that error at the initiator's next flush.
        File::open(format!("/proc/self/fd/{}", self.file.as_raw_fd()))
            .map_or(Ok(()), |again| again.sync_all())
    }
}

fn device_can_deallocate(device: u64) -> bool {
    let node =
        format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    // A partition has its disk's queue.
    let limit = |name: &str| {
        ["queue", "../queue"]
            .iter()
            .find_map(|queue| fs::read_to_string(format!("{node}/{queue}/{name}")).ok())
    };
    ["discard_max_bytes", "write_zeroes_max_bytes"]
        .iter()
        .all(|name| limit(name).is_some_and(|bytes| bytes.trim() != "0"))
}

impl Medium for Image {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool {
        // tmpfs refuses RWF_NOWAIT, but has no device to wait for.
        if self.is_memory {
            return self.read(offset, buffer).is_ok();
        }
        let len = buffer.len();
        rustix::io::preadv2(
            &self.file,
            &mut [IoSliceMut::new(buffer)],
            offset,
            ReadWriteFlags::NOWAIT,
        ) == Ok(len)
    }

    fn write(&self, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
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

    fn is_memory(&self) -> bool {
        self.is_memory
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn is_thin(&self) -> bool {
        self.is_thin
    }

    fn deallocate(&self, range: Range<u64>) -> io::Result<()> {
        match rustix::fs::fallocate(&self.file, PUNCH, range.start, range.end - range.start) {
            // A device refuses a range that is not aligned to its own blocks.
            Err(Errno::OPNOTSUPP | Errno::INVAL) => medium::fill(self, range, &[0; 512]),
            other => Ok(other?),
        }
    }

    fn next_allocated(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        // On tmpfs, SEEK_HOLE visits every page. Its block count is exact, so use that to skip the
        // search in a file without holes.
        let has_no_holes = |file: fs::Metadata| file.blocks().saturating_mul(512) >= file.len();
        if self.is_device || (self.is_memory && has_no_holes(self.file.metadata()?)) {
            return Ok(Some(offset..u64::MAX));
        }
        match rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(offset)) {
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

/// Keeps other writers from an image: programs that use `flock`, and QEMU, which has its own scheme.
pub struct ImageLock(File);

/// QEMU takes a shared lock on byte 101 while it writes, and refuses to write while another holds 201.
const QEMU_WRITING: i64 = 101;
const QEMU_FORBIDS_WRITING: i64 = 201;

impl ImageLock {
    pub fn new(file: File) -> Self {
        Self(file)
    }

    /// Takes the lock, or changes its mode. False if the image is in use.
    pub fn acquire(&self, read_only: bool) -> io::Result<bool> {
        match if read_only { self.0.try_lock_shared() } else { self.0.try_lock() } {
            Ok(()) => {}
            Err(fs::TryLockError::WouldBlock) => return Ok(false),
            Err(fs::TryLockError::Error(error)) => return Err(error),
        }
        let byte = |l_start, kind: libc::c_int| libc::flock {
            l_type: kind.try_into().unwrap_or_default(),
            l_whence: 0,
            l_start,
            l_len: 1,
            l_pid: 0,
        };
        let mut writer = byte(QEMU_WRITING, libc::F_WRLCK);
        let outcome =
            fcntl(&self.0, FcntlArg::F_OFD_SETLK(&byte(QEMU_FORBIDS_WRITING, libc::F_RDLCK)))
                .and_then(|_| fcntl(&self.0, FcntlArg::F_OFD_GETLK(&mut writer)));
        Ok(match outcome {
            // On NFS our own flock shows as a lock on the whole file.
            Ok(_) => libc::c_int::from(writer.l_type) == libc::F_UNLCK || writer.l_len == 0,
            // Some filesystems lack OFD locks. The flock above still protects the image.
            Err(_) => true,
        })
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
