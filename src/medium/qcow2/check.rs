//! Walks an image's tables once, before it is served.
//!
//! imago trusts them. In a damaged image it would give a host a table to write over, or hand out a
//! cluster that is in use. The walk is bounded by [`MAX_CLUSTERS`].

use std::io;
use std::ops::Range;

use super::header::{Header, damaged, refused};
use crate::medium::{Image, parts, to_usize};

/// The most clusters in a file, and the most that its tables map: 16 TiB at the usual 64 KiB.
const MAX_CLUSTERS: u64 = 1 << 28;

const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
/// The cluster has one user, so it may be written in place.
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const READS_AS_ZEROS: u64 = 1;

pub(super) fn entries(table: &[u8]) -> impl Iterator<Item = u64> {
    table.as_chunks().0.iter().map(|entry| u64::from_be_bytes(*entry))
}

/// One bit for each cluster of the file.
struct Clusters(Vec<u64>);

impl Clusters {
    fn new(count: u64) -> Self {
        Self(vec![0; to_usize(count.div_ceil(64))])
    }

    fn has(&self, index: u64) -> bool {
        self.0.get(to_usize(index / 64)).is_some_and(|word| word >> (index % 64) & 1 != 0)
    }

    fn add(&mut self, index: u64) -> io::Result<()> {
        let word = self.0.get_mut(to_usize(index / 64)).ok_or_else(cut_short)?;
        *word |= 1 << (index % 64);
        Ok(())
    }
}

fn cut_short() -> io::Error {
    damaged("a table points past the end of the file, which may have been cut")
}

struct Walk<'a> {
    image: &'a Image,
    header: &'a Header,
    writable: bool,
    file_len: u64,
    data_len: u64,
    used: Clusters,
    /// Several compressed clusters may share one of the file.
    compressed: Clusters,
}

pub(super) fn check(
    image: &Image,
    data: &Image,
    header: &Header,
    writable: bool,
) -> io::Result<()> {
    if writable && header.snapshots > 0 {
        return Err(refused(
            "it has internal snapshots, so it can only be read-only or the base of a clone; \
             `qemu-img snapshot -d` deletes one",
        ));
    }
    let file_len = image.size()?;
    let count = file_len.div_ceil(header.cluster);
    if count > MAX_CLUSTERS {
        return Err(too_large());
    }
    let (used, compressed) = (Clusters::new(count), Clusters::new(count));
    let mut walk =
        Walk { image, header, writable, file_len, data_len: data.size()?, used, compressed };
    walk.take(0..header.cluster)?;
    walk.mappings()?;
    if writable { walk.refcounts() } else { Ok(()) }
}

fn too_large() -> io::Error {
    refused("it has more than 2^28 clusters; convert it to one with a larger cluster_size")
}

impl Walk<'_> {
    /// Notes clusters that must have no other use.
    fn take(&mut self, bytes: Range<u64>) -> io::Result<()> {
        let cluster = self.header.cluster;
        for offset in parts(bytes, cluster).map(|part| part.start) {
            if offset >= self.file_len {
                return Err(cut_short());
            } else if !offset.is_multiple_of(cluster) {
                return Err(damaged("a table points into the middle of a cluster"));
            } else if self.used.has(offset / cluster) || self.compressed.has(offset / cluster) {
                return Err(damaged("a cluster is used twice"));
            }
            self.used.add(offset / cluster)?;
        }
        Ok(())
    }

    fn read(&self, bytes: &Range<u64>) -> io::Result<Vec<u8>> {
        let mut table = vec![0; to_usize(bytes.end - bytes.start)];
        self.image.read_some(bytes.start, &mut table).map(|_| table)
    }

    fn cluster_at(&self, offset: u64) -> Range<u64> {
        offset..offset.saturating_add(self.header.cluster)
    }

    fn take_sole(&mut self, entry: u64) -> io::Result<()> {
        if self.writable && entry & COPIED == 0 {
            return Err(damaged("a cluster is marked as shared, but there is no snapshot"));
        }
        self.take(self.cluster_at(entry & OFFSET))
    }

    fn mappings(&mut self) -> io::Result<()> {
        let Header { l1_table, cluster, .. } = self.header;
        self.take(l1_table.clone())?;
        let l1_table = self.read(l1_table)?;
        let l2_tables =
            || (0u64..).zip(entries(&l1_table)).filter(|(_, entry)| entry & OFFSET != 0);
        if l2_tables().count() as u64 * (cluster / 8) > MAX_CLUSTERS {
            return Err(too_large());
        }
        for (l1_index, l1_entry) in l2_tables() {
            self.take_sole(l1_entry)?;
            let l2_table = self.read(&self.cluster_at(l1_entry & OFFSET))?;
            let indices = l1_index * (cluster / 8)..;
            for (index, entry) in indices.zip(entries(&l2_table)).filter(|(_, entry)| *entry != 0) {
                self.mapping(index, entry)?;
            }
        }
        Ok(())
    }

    fn mapping(&mut self, guest_index: u64, entry: u64) -> io::Result<()> {
        let cluster = self.header.cluster;
        if self.header.data_file.is_some() {
            let is_mapped = entry & (OFFSET | COPIED) != 0;
            let is_in_place = (entry & OFFSET) / cluster == guest_index && entry & COPIED != 0;
            if is_mapped && entry & OFFSET >= self.data_len {
                return Err(cut_short());
            }
            return match entry & COMPRESSED == 0 && (!is_mapped || is_in_place) {
                true => Ok(()),
                false => Err(damaged("a cluster is not at its own place in the data file")),
            };
        }
        if entry & COMPRESSED != 0 {
            let offset_bits = 62 - (cluster.ilog2() - 8);
            let start = entry & ((1 << offset_bits) - 1);
            let sectors = ((entry & (COMPRESSED - 1)) >> offset_bits) + 1;
            let end = (start - start % 512 + sectors * 512).min(self.file_len);
            if start >= self.file_len {
                return Err(cut_short());
            }
            return (start / cluster..end.div_ceil(cluster)).try_for_each(|index| {
                match self.used.has(index) {
                    true => Err(damaged("a cluster is used twice")),
                    false => self.compressed.add(index),
                }
            });
        }
        match entry & OFFSET {
            0 if entry & READS_AS_ZEROS == 0 => Err(damaged("a cluster is mapped to the header")),
            0 => Ok(()),
            _ => self.take_sole(entry),
        }
    }

    /// Every cluster in use must be counted, or it would be handed out again. Leaks do no harm.
    fn refcounts(&mut self) -> io::Result<()> {
        let Header { refcount_table, cluster, refcount_bits, .. } = self.header;
        self.take(refcount_table.clone())?;
        let blocks: Vec<_> = entries(&self.read(refcount_table)?).collect();
        for block in blocks.iter().filter(|block| **block != 0) {
            self.take(self.cluster_at(*block))?;
        }
        let per_block = cluster * 8 / refcount_bits;
        for covered in parts(0..self.file_len.div_ceil(*cluster), per_block) {
            let is_in_use = |index: &u64| self.used.has(*index) || self.compressed.has(*index);
            let mut in_use = covered.clone().filter(is_in_use).peekable();
            if in_use.peek().is_none() {
                continue;
            }
            let counts = match blocks.get(to_usize(covered.start / per_block)) {
                None | Some(0) => vec![0; to_usize(*cluster)],
                Some(block) => self.read(&self.cluster_at(*block))?,
            };
            let is_counted = |index: u64| {
                let bit = to_usize((index - covered.start) * refcount_bits);
                match to_usize(*refcount_bits) {
                    bits @ ..8 => counts[bit / 8] >> (bit % 8) & ((1 << bits) - 1) != 0,
                    bits => counts[bit / 8..][..bits / 8].iter().any(|byte| *byte != 0),
                }
            };
            if !in_use.all(is_counted) {
                return Err(damaged("a cluster that is in use is counted as free"));
            }
        }
        Ok(())
    }
}
