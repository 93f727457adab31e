//! Writes changed tables into an image so that it is valid after a crash at any moment.
//!
//! Whatever is pointed to becomes durable before the pointer does, and a cluster is counted before it
//! is used and until it no longer is. A crash can then leak clusters, but cannot corrupt. Within one
//! step the sectors may land in any order.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use super::check::entries;
use super::header::{Header, REFCOUNT_TABLE_FIELDS};
use super::held::{SECTOR, Sectors, overlay};
use crate::medium::{Image, Medium, nothing_lost, to_usize};

/// The file as it will be with `changed` in it.
fn read(image: &Image, changed: &Sectors, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; to_usize(range.end - range.start)];
    image.read_some(range.start, &mut bytes)?;
    overlay(changed, range.start, &mut bytes);
    Ok(bytes)
}

/// The header, and where the refcount blocks are.
fn layout(image: &Image, changed: &Sectors) -> io::Result<(Header, HashSet<u64>)> {
    let header = Header::read_with(|buffer| {
        buffer.copy_from_slice(&read(image, changed, &(0..buffer.len() as u64))?);
        Ok(buffer.len())
    })?;
    let table = read(image, changed, &header.refcount_table)?;
    Ok((header, entries(&table).filter(|block| *block != 0).collect()))
}

/// What to write, in steps. The data and each step must be durable before the next step begins; the
/// first step need not wait for the data.
pub(super) fn steps(image: &Image, changed: &Sectors) -> io::Result<[Sectors; 7]> {
    let mut steps: [Sectors; 7] = Default::default();
    if changed.is_empty() {
        return Ok(steps);
    }
    let (header, blocks) = layout(image, changed)?;
    let (old_header, old_blocks) = layout(image, &Sectors::new())?;
    let stored = |offset: u64| {
        let mut sector = [0; SECTOR];
        image.read_some(offset, &mut sector).map(|_| sector)
    };
    let [raised, refcount_table, table_pointer, l2_tables, l1_table, first_cluster, lowered] =
        &mut steps;
    for (&offset, &sector) in changed {
        let cluster = offset - offset % header.cluster;
        if old_blocks.contains(&cluster) {
            // With the bits of both, each count is at least the old one and at least the new.
            let mut both = stored(offset)?;
            both.iter_mut().zip(sector).for_each(|(old, new)| *old |= new);
            raised.insert(offset, both);
            lowered.extend((both != sector).then_some((offset, sector)));
        } else if blocks.contains(&cluster) {
            raised.insert(offset, sector);
        } else if header.refcount_table.contains(&offset) {
            refcount_table.insert(offset, sector);
        } else if header.l1_table.contains(&offset) || old_header.l1_table.contains(&offset) {
            l1_table.insert(offset, sector);
        } else if cluster == 0 {
            first_cluster.insert(offset, sector);
        } else {
            l2_tables.insert(offset, sector);
        }
    }
    if let Some(new) = first_cluster.get(&0) {
        let mut old = stored(0)?;
        if old[REFCOUNT_TABLE_FIELDS] != new[REFCOUNT_TABLE_FIELDS] {
            old[REFCOUNT_TABLE_FIELDS].copy_from_slice(&new[REFCOUNT_TABLE_FIELDS]);
            table_pointer.insert(0, old);
        }
    }
    Ok(steps)
}

/// Writes neighbouring sectors with one call.
pub(super) fn write(image: &Image, sectors: &Sectors) -> io::Result<()> {
    let mut runs: Vec<(u64, Vec<u8>)> = Vec::new();
    for (offset, sector) in sectors {
        match runs.last_mut() {
            Some((start, bytes)) if *start + bytes.len() as u64 == *offset => bytes.extend(sector),
            _ => runs.push((*offset, sector.to_vec())),
        }
    }
    runs.into_iter().try_for_each(|(offset, bytes)| image.write(offset, &[bytes.into()]))
}

/// Makes the image's data durable, and then the changed tables.
pub(super) fn commit(image: &Image, changed: &Sectors) -> io::Result<()> {
    for (index, step) in steps(image, changed).map_err(nothing_lost)?.iter().enumerate() {
        if index == 0 || !step.is_empty() {
            write(image, step).map_err(nothing_lost)?;
            image.sync()?;
        }
    }
    Ok(())
}
