//! The changes that map clusters anew: first writes, and zeroing.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::{Place, Qcow2, place};
use crate::medium::{Medium, Provisioning, clear, to_usize};

impl Qcow2 {
    /// Writes the start of `data` into new clusters, and returns how much that was. It is 0 if
    /// another write has allocated one of them meanwhile.
    pub(super) fn write_new(&self, offset: u64, data: &[u8]) -> io::Result<u64> {
        let (start, end) = (offset - offset % self.cluster, offset + data.len() as u64);
        let mapped_end = end.next_multiple_of(self.cluster).min(self.size());
        let mut clusters = vec![0; to_usize(end.next_multiple_of(self.cluster) - start)];
        let index = |offset| to_usize(offset - start);
        self.read(start, &mut clusters[..index(offset)])?;
        self.read(end, &mut clusters[index(end)..index(mapped_end)])?;
        clusters[index(offset)..index(end)].copy_from_slice(data);
        self.change(|tables| {
            let (Place::Compressed | Place::Zeros | Place::Unallocated, len) =
                place(tables, start, mapped_end - start)?
            else {
                return Ok(0);
            };
            let mapping = tables.prepare_data_mapping(start, len, true)?;
            let len = mapping.length();
            clusters.truncate(to_usize(len.next_multiple_of(self.cluster)));
            // Where the disk ends inside a cluster, imago has just copied that cluster itself.
            if Arc::ptr_eq(&self.data, &self.held.image) {
                self.held.discard(mapping.offset()..mapping.offset() + clusters.len() as u64);
            }
            // The data goes first, so that no commit can map a cluster that lacks it.
            self.data.write(mapping.offset(), &[clusters.into()])?;
            tables.commit_data_mapping(mapping)?;
            Ok((start + len).min(end) - offset)
        })
    }

    /// For whole clusters. They stay allocated in the tables, and become holes in the file.
    pub(super) fn zero_clusters(&self, Range { mut start, end }: Range<u64>) -> io::Result<()> {
        while start < end {
            let (place, len) = self.place(start, end - start)?;
            let has_data = match (place, &self.base) {
                (Place::Data(_) | Place::Compressed, _) => true,
                (Place::Unallocated, Some(base)) if start < base.size => {
                    base.medium.next_allocated(start..start + len)?.is_some()
                }
                _ => false,
            };
            if has_data {
                self.change(|tables| tables.write_zeroes(start, len))?;
            }
            if let (Place::Data(at), Provisioning::Thin) = (place, self.data.provisioning()) {
                self.data.deallocate(at..at + len)?;
            }
            start += len;
        }
        Ok(())
    }

    /// Like `clear`, and it frees what it can of a cluster that stays in use.
    pub(super) fn zero_part(&self, range: Range<u64>) -> io::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let start = range.start - range.start % self.cluster;
        let whole = start..(start + self.cluster).min(self.size());
        match self.place(range.start, range.end - range.start)? {
            (Place::Data(at), len) if self.data.provisioning() == Provisioning::Thin => {
                self.data.deallocate(at..at + len)
            }
            _ if range == whole && self.has_zero_clusters => self.zero_clusters(whole),
            _ => clear(self, range),
        }
    }
}
