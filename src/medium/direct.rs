//! Reads and writes that pass by the page cache (O_DIRECT).

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rustix::fs::{AtFlags, StatxFlags};

/// Enough for the memory of any device, and for the offsets of one that does not say.
const PAGE: usize = 4096;

/// A second descriptor of an image, opened with O_DIRECT.
pub struct Direct {
    file: File,
    /// What offsets and lengths must be a multiple of.
    pub alignment: u32,
}

fn with_aligned_buffer<T>(len: usize, work: impl FnOnce(&mut [u8]) -> T) -> T {
    let mut memory = vec![0; len + PAGE];
    let start = memory.as_ptr().addr().next_multiple_of(PAGE) - memory.as_ptr().addr();
    work(&mut memory[start..start + len])
}

impl AsFd for Direct {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Direct {
    pub(super) fn new(file: File) -> Self {
        let stated = rustix::fs::statx(&file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN)
            .map_or(0, |status| status.stx_dio_offset_align);
        // Linux before 6.1 does not say, so a read is tried.
        let reads_sectors = || with_aligned_buffer(512, |sector| file.read_at(sector, 0).is_ok());
        let alignment = match stated {
            0 if reads_sectors() => 512,
            0 => 4096,
            stated => stated,
        };
        Self { file, alignment }
    }

    pub(super) fn takes(&self, offset: u64, len: usize) -> bool {
        (offset | len as u64).is_multiple_of(self.alignment.into())
    }

    /// Returns how many bytes there were before the end of the file.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.as_ptr().addr().is_multiple_of(PAGE) {
            return self.file.read_at(buffer, offset);
        }
        with_aligned_buffer(buffer.len(), |aligned| {
            let len = self.file.read_at(aligned, offset)?;
            buffer[..len].copy_from_slice(&aligned[..len]);
            Ok(len)
        })
    }

    pub(super) fn write(&self, offset: u64, pieces: &[Bytes], len: usize) -> io::Result<()> {
        with_aligned_buffer(len, |aligned| {
            let mut filled = 0;
            for piece in pieces {
                aligned[filled..filled + piece.len()].copy_from_slice(piece);
                filled += piece.len();
            }
            self.file.write_all_at(aligned, offset)
        })
    }
}
