//! Where a disk keeps its bytes: raw images, block devices, RAM and qcow2. It knows nothing of SCSI
//! or of the table.

pub mod device;
mod direct;
mod image;
mod lock;
pub mod qcow2;
mod ram;

use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;

use bytes::Bytes;

pub use direct::Direct;
pub use image::{DAMAGED, Image};
pub use lock::ImageLock;
pub use ram::Ram;

/// The most that the functions here read or write at a time.
const CHUNK: u64 = 1 << 20;

/// The storage behind a logical unit, addressed in bytes. Every method may block, except those
/// whose name ends in `now`. The caller keeps overlapping calls apart.
pub trait Medium: Send + Sync {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    /// Reads only if the bytes are in memory, and says whether it did.
    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool;

    /// The bytes without a copy, if the medium can keep them as they are for as long as they are held.
    fn share_now(&self, _: Range<u64>) -> Option<Vec<Bytes>> {
        None
    }

    /// A descriptor from which the kernel can read these bytes, at the same offset, without a thread
    /// that waits. The buffer must start on a page.
    fn descriptor_now(self: Arc<Self>, _offset: u64, _len: usize) -> Option<Descriptor> {
        None
    }

    /// Returns once later reads see all of the bytes.
    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()>;

    /// Whether nothing ever waits for a device.
    fn is_memory(&self) -> bool;

    /// Returns once every earlier write is on stable storage.
    fn sync(&self) -> io::Result<()>;

    /// Gives the range's space back. [`Provisioning`] says what it reads as afterwards.
    fn deallocate(&self, range: Range<u64>) -> io::Result<()>;

    /// The first run of allocated bytes that starts in the range. All before it reads as zeros.
    fn next_allocated(&self, within: Range<u64>) -> io::Result<Option<Range<u64>>>;

    fn advise(&self, range: Range<u64>, hint: Hint);
}

/// See [`Medium::descriptor_now`].
pub struct Descriptor {
    pub file: Arc<dyn AsFd>,
    pub is_direct: bool,
}

/// What [`Medium::deallocate`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provisioning {
    /// It frees nothing.
    Full,
    /// It frees space, and the range then reads as zeros.
    Thin,
    /// It frees space, and the range may then read as anything.
    DiscardOnly,
}

/// Advice to the page cache about a range of a [`Medium`].
#[derive(Clone, Copy)]
pub enum Hint {
    NeededSoon,
    NotNeeded,
}

/// Wraps the error of a sync that has lost nothing, so that a later one may succeed.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
struct NothingLost(io::Error);

fn nothing_lost(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), NothingLost(error))
}

/// Whether a sync may be tried again after this error. A damaged medium refuses every sync itself.
pub fn may_sync_again(error: &io::Error) -> bool {
    error.kind() == DAMAGED || error.get_ref().is_some_and(|inner| inner.is::<NothingLost>())
}

/// For a length that is known to be that of a buffer.
pub fn to_usize(bytes: u64) -> usize {
    bytes.try_into().unwrap_or(usize::MAX)
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(512).all(|chunk| *chunk == [0; 512][..chunk.len()])
}

/// Cuts a range into parts of at most `step`.
pub fn parts(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    range.step_by(to_usize(step)).map(move |start| start..end.min(start.saturating_add(step)))
}

/// The whole units inside a range, and what is left before and after them.
fn split_aligned(range: Range<u64>, unit: u64) -> (Range<u64>, [Range<u64>; 2]) {
    let start = range.start.next_multiple_of(unit).min(range.end);
    let end = (range.end - range.end % unit).max(start);
    (start..end, [range.start..start, end..range.end])
}

/// Fills a range with copies of `pattern`, whose length divides it.
pub fn fill(medium: &dyn Medium, range: Range<u64>, pattern: &[u8]) -> io::Result<()> {
    let copies = to_usize(CHUNK.min(range.end - range.start)) / pattern.len();
    let chunk = Bytes::from(pattern.repeat(copies));
    parts(range, CHUNK).try_for_each(|part| {
        medium.write(part.start, &[chunk.slice(..to_usize(part.end - part.start))])
    })
}

/// Makes a range read as zeros. It writes only where there is other data, and so takes no space.
pub fn clear(medium: &dyn Medium, range: Range<u64>) -> io::Result<()> {
    const PAGE: u64 = 4096;
    for part in parts(range, CHUNK) {
        let mut stored = vec![0; to_usize(part.end - part.start)];
        medium.read(part.start, &mut stored)?;
        for run in data_runs(&stored, to_usize(PAGE)) {
            medium.write(part.start + run.start as u64, &[vec![0; run.len()].into()])?;
        }
    }
    Ok(())
}

/// The runs of `unit` bytes each that are not all zeros.
pub fn data_runs(bytes: &[u8], unit: usize) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (index, chunk) in bytes.chunks(unit).enumerate().filter(|(_, chunk)| !is_zero(chunk)) {
        let (start, end) = (index * unit, index * unit + chunk.len());
        match runs.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => runs.push(start..end),
        }
    }
    runs
}
