//! A RAM disk in plain memory, which takes no system call for a block.
//!
//! A large read copies nothing: it gets references to the chunks. A write to a chunk that is still
//! referred to goes to a copy of it, so the reader keeps what it read and nobody waits for a slow host.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use memmap2::{Advice, MmapMut};
use parking_lot::Mutex;

use super::{Hint, Medium, to_usize};

/// The unit in which memory is taken and given back.
const PAGE: usize = 4096;
/// The usual largest data segment, and a page for each bit of [`Chunk::pages`].
const CHUNK: usize = 64 * PAGE;
/// Each has a lock of its own.
const SHARDS: usize = 64;
/// A smaller read is copied. Sharing gains it nothing, and the chunk's next write would have to copy all.
const SHARE_FROM: u64 = 64 * 1024;

/// Each freed chunk can split a mapping in two, and a process may have only 65,530. So while this many
/// have not been replaced by new ones, a freed chunk gives way to an empty one.
const MAX_GAPS: u64 = 30_000;

static GAPS: AtomicU64 = AtomicU64::new(0);
static ZEROS: [u8; CHUNK] = [0; CHUNK];

struct Chunk {
    /// The kernel gives it a page only when that is first written.
    memory: Arc<MmapMut>,
    /// Which pages have been written. The others are zeros.
    pages: u64,
}

struct Shared(Arc<MmapMut>);

impl AsRef<[u8]> for Shared {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A bit for each page in the range.
fn bits(pages: Range<usize>) -> u64 {
    if pages.is_empty() { 0 } else { u64::MAX >> (64 - pages.len()) << pages.start }
}

fn touched_pages(bytes: &Range<usize>) -> u64 {
    bits(bytes.start / PAGE..bytes.end.div_ceil(PAGE))
}

/// Each chunk's number in a range of the disk, with the bytes of that chunk.
fn by_chunk(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let len = CHUNK as u64;
    let numbers = if range.is_empty() { 0..0 } else { range.start / len..range.end.div_ceil(len) };
    numbers.map(move |number| {
        let within = |offset: u64| to_usize(offset.saturating_sub(number * len).min(len));
        (number, within(range.start)..within(range.end))
    })
}

fn new_memory() -> io::Result<MmapMut> {
    let memory = MmapMut::map_anon(CHUNK)?;
    // A huge page would fill the gaps between written pages. A kernel without them refuses this.
    let _ = memory.advise(Advice::NoHugePage);
    Ok(memory)
}

impl Chunk {
    fn new() -> io::Result<Self> {
        let _ = GAPS.fetch_update(Relaxed, Relaxed, |gaps| gaps.checked_sub(1));
        Ok(Self { memory: new_memory()?.into(), pages: 0 })
    }

    /// Moves these pages to new memory, and drops the others.
    fn keep_only(&mut self, pages: u64) -> io::Result<()> {
        let mut memory = new_memory()?;
        let pairs = memory.chunks_mut(PAGE).zip(self.memory.chunks(PAGE)).enumerate();
        for (_, (new, old)) in pairs.filter(|(page, _)| pages >> page & 1 == 1) {
            new.copy_from_slice(old);
        }
        (self.memory, self.pages) = (memory.into(), pages);
        Ok(())
    }

    fn writable(&mut self) -> io::Result<&mut [u8]> {
        if Arc::strong_count(&self.memory) > 1 {
            self.keep_only(self.pages)?;
        }
        // New references are made only under the shard's lock, which the caller holds.
        Arc::get_mut(&mut self.memory)
            .map(|memory| &mut memory[..])
            .ok_or(io::ErrorKind::ResourceBusy.into())
    }
}

/// It has no size of its own: whatever has not been written reads as zeros.
pub struct Ram {
    shards: [Mutex<foldhash::HashMap<u64, Chunk>>; SHARDS],
    pages: AtomicU64,
}

impl Default for Ram {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| Mutex::default()), pages: AtomicU64::new(0) }
    }
}

impl Ram {
    pub fn allocated(&self) -> u64 {
        self.pages.load(Relaxed) * PAGE as u64
    }

    fn shard(&self, number: u64) -> &Mutex<foldhash::HashMap<u64, Chunk>> {
        &self.shards[to_usize(number % SHARDS as u64)]
    }

    fn write_piece(&self, offset: u64, mut data: &[u8]) -> io::Result<()> {
        use std::collections::hash_map::Entry;
        for (number, bytes) in by_chunk(offset..offset + data.len() as u64) {
            let mut shard = self.shard(number).lock();
            let chunk = match shard.entry(number) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(Chunk::new()?),
            };
            let (part, rest) = data.split_at(bytes.len());
            let new_pages = touched_pages(&bytes) & !chunk.pages;
            chunk.writable()?[bytes].copy_from_slice(part);
            if new_pages != 0 {
                chunk.pages |= new_pages;
                self.pages.fetch_add(new_pages.count_ones().into(), Relaxed);
            }
            data = rest;
        }
        Ok(())
    }

    /// The chunks that exist in a range, in order. A disk can be far larger than what it holds.
    fn existing(&self, range: &Range<u64>) -> Vec<(u64, Range<usize>)> {
        let numbers = range.start / CHUNK as u64..range.end.div_ceil(CHUNK as u64);
        if numbers.end - numbers.start <= self.pages.load(Relaxed) {
            let exists = |(number, _): &(u64, _)| self.shard(*number).lock().contains_key(number);
            return by_chunk(range.clone()).filter(exists).collect();
        }
        let of_shard = |shard: &Mutex<foldhash::HashMap<u64, Chunk>>| -> Vec<_> {
            shard.lock().keys().copied().filter(|number| numbers.contains(number)).collect()
        };
        let mut found: Vec<_> = self.shards.iter().flat_map(of_shard).collect();
        found.sort_unstable();
        let start_of = |number: u64| number * CHUNK as u64;
        let part = |number| range.start.max(start_of(number))..range.end.min(start_of(number + 1));
        found.into_iter().flat_map(|number| by_chunk(part(number))).collect()
    }

    fn pages_of(&self, number: u64) -> u64 {
        self.shard(number).lock().get(&number).map_or(0, |chunk| chunk.pages)
    }
}

impl Medium for Ram {
    fn read(&self, offset: u64, mut buffer: &mut [u8]) -> io::Result<()> {
        for (number, bytes) in by_chunk(offset..offset + buffer.len() as u64) {
            let (part, rest) = buffer.split_at_mut(bytes.len());
            match self.shard(number).lock().get(&number) {
                Some(chunk) => part.copy_from_slice(&chunk.memory[bytes]),
                None => part.fill(0),
            }
            buffer = rest;
        }
        Ok(())
    }

    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.read(offset, buffer).is_ok()
    }

    fn share_now(&self, range: Range<u64>) -> Option<Vec<Bytes>> {
        let piece = |(number, bytes): (u64, Range<usize>)| {
            let memory = self.shard(number).lock().get(&number).map(|chunk| chunk.memory.clone());
            memory
                .map_or(Bytes::from_static(&ZEROS), |it| Bytes::from_owner(Shared(it)))
                .slice(bytes)
        };
        (range.end - range.start >= SHARE_FROM).then(|| by_chunk(range).map(piece).collect())
    }

    fn write(&self, mut offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        for piece in pieces {
            self.write_piece(offset, piece)?;
            offset += piece.len() as u64;
        }
        Ok(())
    }

    fn is_memory(&self) -> bool {
        true
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn deallocate(&self, range: Range<u64>) -> io::Result<()> {
        for (number, bytes) in self.existing(&range) {
            let mut shard = self.shard(number).lock();
            let Some(chunk) = shard.get_mut(&number) else { continue };
            let freed = chunk.pages & bits(bytes.start.div_ceil(PAGE)..bytes.end / PAGE);
            if freed == chunk.pages && GAPS.load(Relaxed) < MAX_GAPS {
                GAPS.fetch_add(1, Relaxed);
                shard.remove(&number);
            } else {
                if freed != 0 {
                    chunk.keep_only(chunk.pages & !freed)?;
                }
                let edges = [bytes.start / PAGE, (bytes.end - 1) / PAGE];
                for page in edges {
                    if chunk.pages >> page & 1 == 1 {
                        let edge = bytes.start.max(page * PAGE)..bytes.end.min((page + 1) * PAGE);
                        chunk.writable()?[edge].fill(0);
                    }
                }
            }
            self.pages.fetch_sub(freed.count_ones().into(), Relaxed);
        }
        Ok(())
    }

    fn next_allocated(&self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        let first_in = |(number, bytes): (u64, Range<usize>)| {
            let pages = self.pages_of(number) & touched_pages(&bytes);
            (pages != 0).then(|| number * 64 + u64::from(pages.trailing_zeros()))
        };
        // Mostly it is found at once, and no list of chunks is needed.
        let first = by_chunk(within.clone()).take(SHARDS).find_map(first_in);
        let Some(first) = first.or_else(|| self.existing(&within).into_iter().find_map(first_in))
        else {
            return Ok(None);
        };
        // It counts even if it has been freed meanwhile: None would say that nothing follows it.
        let mut end = first + 1;
        while end * (PAGE as u64) < within.end
            && let run @ 1.. = (self.pages_of(end / 64) >> (end % 64)).trailing_ones()
        {
            end += u64::from(run);
        }
        Ok(Some(within.start.max(first * PAGE as u64)..end * PAGE as u64)
            .filter(|run| !run.is_empty()))
    }

    fn advise(&self, _: Range<u64>, _: Hint) {}
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::Image;
    use super::*;

    const SIZE: u64 = 4 * CHUNK as u64;

    fn content(medium: &dyn Medium) -> Vec<u8> {
        let mut bytes = vec![1; to_usize(SIZE)];
        medium.read(0, &mut bytes).unwrap();
        bytes
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn it_behaves_like_a_file_in_tmpfs_and_what_was_read_never_changes(
            steps in prop::collection::vec((0..3u8, 0..2048u64, prop_oneof![1..20u64, 1..1100u64]), 1..24),
        ) {
            let (ram, file, mut held) = (Ram::default(), Image::in_memory().unwrap(), Vec::new());
            file.resize(SIZE).unwrap();
            for (value, (kind, block, blocks)) in (1..).zip(steps) {
                let range = block * 512..SIZE.min((block + blocks) * 512);
                let data = [Bytes::from(vec![value; to_usize(range.end - range.start)])];
                for medium in [&ram as &dyn Medium, &file] {
                    match kind {
                        0 => medium.deallocate(range.clone()).unwrap(),
                        _ => medium.write(range.start, &data).unwrap(),
                    }
                }
                let wanted = content(&file);
                prop_assert!(content(&ram) == wanted);
                if kind == 1 {
                    held.push((ram.share_now(512..SIZE).unwrap(), wanted[512..].to_vec()));
                }
                let rest = range.start / 2..SIZE;
                let run = |medium: &dyn Medium| {
                    medium.next_allocated(rest.clone()).unwrap().map(|run| run.start..run.end.min(SIZE))
                };
                prop_assert_eq!(run(&ram), run(&file));
                let blocks = std::os::unix::fs::MetadataExt::blocks(&file.file().metadata().unwrap());
                prop_assert_eq!(ram.allocated(), blocks * 512);
            }
            prop_assert!(held.iter().all(|(pieces, then)| pieces.concat() == *then));
        }
    }

    #[test]
    fn a_huge_disk_is_searched_and_freed_by_what_it_holds() {
        let (ram, far) = (Ram::default(), 1 << 55);
        ram.write(far, &[vec![1; 512].into()]).unwrap();
        assert_eq!(ram.next_allocated(0..1 << 60).unwrap(), Some(far..far + 4096));
        ram.deallocate(0..1 << 60).unwrap();
        assert_eq!((ram.next_allocated(0..1 << 60).unwrap(), ram.allocated()), (None, 0));
    }
}
