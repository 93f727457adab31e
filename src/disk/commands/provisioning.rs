//! Thin provisioning (SBC-3, 4.7): UNMAP, WRITE SAME and GET LBA STATUS.

use std::io;

use bytes::Bytes;

use super::block::Span;
use super::{Context, Plan, Work, allocated, fields, good};
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::{Access, medium};
use crate::scsi::{Sense, unmap_extents};

/// These limits keep each command short, since an abort must wait for a running one.
pub const MAX_WRITE_SAME: usize = 256 << 20;
pub const MAX_UNMAP: usize = 512 << 20;
pub const MAX_UNMAP_DESCRIPTORS: usize = 256;
const MAX_STATUS_DESCRIPTORS: usize = 1024;

const ANCHOR: u8 = 0x10;
const UNMAP: u8 = 0x08;
/// PBDATA and LBDATA.
const OBSOLETE: u8 = 0x06;
const NO_DATA: u8 = 0x01;

impl Span<'_> {
    fn changed(&self, outcome: io::Result<()>) -> Outcome<()> {
        outcome.map_err(|error| self.unit.failed("write", &error, Sense::WRITE_ERROR))
    }

    fn deallocate(&self) -> Outcome<()> {
        if self.blocks.is_empty() {
            Ok(())
        } else {
            self.changed(self.backing.medium.deallocate(self.bytes()))
        }
    }
}

pub fn write_same(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.span()?;
        let mut block = data.concat();
        block.resize(span.backing.block_len(), 0);
        // Deallocated blocks read as zeros, so any other pattern must be written (5.42).
        if context.has(1, UNMAP) && block.iter().all(|byte| *byte == 0) {
            span.deallocate()?;
        } else {
            span.changed(medium::fill(&*span.backing.medium, span.bytes(), &block))?;
        }
        context.settle(&span, false)
    }
    context.refuse_protection()?;
    let span = context.span()?;
    let no_data = context.has(1, NO_DATA);
    require(
        !context.has(1, ANCHOR | OBSOLETE) && (!no_data || context.cdb.size() == 16),
        Fault::in_cdb(1),
    )?;
    require(!context.has(1, UNMAP) || span.backing.medium.is_thin(), Fault::in_cdb(1))?;
    // No blocks could mean "to the end of the disk", which WSNZ says that we refuse.
    require((1..=MAX_WRITE_SAME).contains(&span.len()), context.bad_length())?;
    let data_out = if no_data { 0 } else { span.backing.block_len() };
    require(context.buffer_len == data_out, Fault::in_cdb(1))?;
    Work::new(Access::Write(span.blocks), run).taking(data_out).plan()
}

pub fn unmap(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let (backing, list) = (context.backing()?, data.concat());
        let span = |blocks| Span { unit: &context.unit, backing, blocks };
        let spans =
            unmap_extents(&list).map(|extent| backing.range(extent.lba, extent.blocks).map(span));
        // All are checked before any is touched.
        let spans = spans.collect::<Outcome<Vec<_>>>()?;
        require(spans.len() <= MAX_UNMAP_DESCRIPTORS, Fault::in_parameters(2))?;
        require(spans.iter().map(Span::len).sum::<usize>() <= MAX_UNMAP, Fault::in_parameters(16))?;
        spans.iter().try_for_each(Span::deallocate)?;
        context.settle(&span(0..0), false)
    }
    require(context.backing()?.medium.is_thin(), Sense::INVALID_OPERATION)?;
    require(!context.has(1, 0x01), Fault::in_cdb(1))?;
    match context.parameter_length(7, 2, usize::MAX)? {
        0 => good(),
        1..8 => Err(Sense::PARAMETER_LIST_LENGTH.into()),
        // The blocks are in data that has not come yet.
        len => Work::new(Access::Write(0..u64::MAX), run).taking(len).plan(),
    }
}

pub fn get_lba_status(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        let backing = context.backing()?;
        let size = u64::from(backing.block_size);
        let wanted =
            (context.cdb.length(10, 4).saturating_sub(8) / 16).clamp(1, MAX_STATUS_DESCRIPTORS);
        let (mut lba, mut descriptors) = (context.cdb.number(2, 8), Vec::new());
        while lba < backing.blocks && descriptors.len() < wanted * 16 {
            let data = backing.medium.next_allocated(lba * size);
            let data =
                data.map_err(|error| context.unit.failed("find holes", &error, Sense::READ_ERROR))?;
            let (end, deallocated) = match data {
                Some(data) if data.start / size <= lba => {
                    (data.end.div_ceil(size).max(lba + 1), false)
                }
                Some(data) => (data.start / size, true),
                None => (backing.blocks, true),
            };
            let count = (end.min(backing.blocks) - lba).min(u32::MAX.into());
            descriptors.extend(
                fields().number(8, lba).number(4, count).number(1, deallocated).padded_to(16),
            );
            lba += count;
        }
        let list = fields().number(4, descriptors.len() + 4).number(4, 0).bytes(&descriptors);
        Ok(allocated(list.0, context.cdb.number(10, 4)))
    }
    let blocks = context.backing()?.range(context.cdb.number(2, 8), 1)?.start..u64::MAX;
    Work::new(Access::Read(blocks), run).giving(8 + 16 * MAX_STATUS_DESCRIPTORS).plan()
}
