//! Where a logical unit keeps its bytes.

use std::io;
use std::ops::Range;

use bytes::Bytes;

/// The storage behind a logical unit, addressed in bytes. Every method may block, except those
/// whose name ends in `now`.
pub trait Medium: Send + Sync {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Reads only if the bytes are in memory, and says whether it did.
    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool;

    /// Returns once the kernel has all of the bytes.
    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()>;

    /// Whether nothing ever waits for a device.
    fn is_memory(&self) -> bool;

    /// Returns once every earlier write is on stable storage.
    fn sync(&self) -> io::Result<()>;

    /// Whether [`Medium::deallocate`] gives space back.
    fn is_thin(&self) -> bool;

    /// The range reads as zeros afterwards.
    fn deallocate(&self, range: Range<u64>) -> io::Result<()>;

    /// The first run of allocated bytes at or after `offset`.
    fn next_allocated(&self, offset: u64) -> io::Result<Option<Range<u64>>>;

    fn advise(&self, range: Range<u64>, hint: Hint);
}

/// Advice to the page cache about a range of a [`Medium`].
#[derive(Clone, Copy)]
pub enum Hint {
    NeededSoon,
    NotNeeded,
}

/// Fills a range with copies of `pattern`, whose length divides it.
pub fn fill(medium: &dyn Medium, range: Range<u64>, pattern: &[u8]) -> io::Result<()> {
    const CHUNK: u64 = 1 << 20;
    let len = |bytes: u64| usize::try_from(bytes.min(CHUNK)).unwrap_or(usize::MAX);
    let chunk = Bytes::from(pattern.repeat(len(range.end - range.start) / pattern.len()));
    let mut offsets = range.clone().step_by(len(CHUNK));
    offsets.try_for_each(|offset| medium.write(offset, &[chunk.slice(..len(range.end - offset))]))
}
