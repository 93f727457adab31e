//! Thin provisioning (SBC-3, 4.7): UNMAP, WRITE SAME and GET LBA STATUS.

use bytes::Bytes;

use super::block::Span;
use super::{Context, Plan, Work, allocated, fields, good};
use crate::disk::Access;
use crate::disk::claims::Scope;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::medium::{self, Provisioning};
use crate::scsi::{Sense, unmap_extents};

/// The most that one step fills, and that one frees. Other hosts and aborts wait for one step at
/// most, so WRITE SAME needs no limit of its own.
const FILL_STEP: usize = 4 << 20;
pub const MAX_UNMAP: usize = 512 << 20;
pub const MAX_UNMAP_DESCRIPTORS: usize = 256;
const MAX_STATUS_DESCRIPTORS: usize = 1024;

const ANCHOR: u8 = 0x10;
const UNMAP: u8 = 0x08;
/// PBDATA and LBDATA.
const OBSOLETE: u8 = 0x06;
const NO_DATA: u8 = 0x01;

impl Context {
    pub(super) async fn deallocate(&self, span: &Span<'_>) -> Outcome<()> {
        for part in span.chunks(MAX_UNMAP) {
            let _claim = self.claim(Scope::Write(part.blocks.clone())).await?;
            part.changed(part.backing.medium.deallocate(part.bytes()))?;
        }
        Ok(())
    }

    pub(super) async fn fill(&self, span: &Span<'_>, block: &[u8]) -> Outcome<()> {
        for part in span.chunks(FILL_STEP) {
            let _claim = self.claim(Scope::Write(part.blocks.clone())).await?;
            part.changed(medium::fill(&*part.backing.medium, part.bytes(), block))?;
        }
        Ok(())
    }
}

pub fn write_same(context: &Context) -> Outcome<Plan> {
    async fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.span_to_end()?;
        let mut block = data.concat();
        block.resize(span.backing.block_len(), 0);
        // Deallocated blocks read as zeros, so any other pattern must be written (5.42).
        if context.has(1, UNMAP) && medium::is_zero(&block) {
            context.deallocate(&span).await?;
        } else {
            context.fill(&span, &block).await?;
        }
        context.settle(false).await.map(|()| Bytes::new())
    }
    context.refuse_protection()?;
    let span = context.span()?;
    let no_data = context.has(1, NO_DATA);
    require(
        !context.has(1, ANCHOR | OBSOLETE) && (!no_data || context.cdb.size() == 16),
        Fault::in_cdb(1),
    )?;
    require(
        !context.has(1, UNMAP) || span.backing.provisioning == Provisioning::Thin,
        Fault::in_cdb(1),
    )?;
    // No blocks means all to the end of the disk.
    let span = context.span_to_end()?;
    require(!span.blocks.is_empty(), Sense::LBA_OUT_OF_RANGE)?;
    let data_out = if no_data { 0 } else { span.backing.block_len() };
    require(context.buffer_len == data_out, Fault::in_cdb(1))?;
    Work::in_steps(Access::Write(span.blocks), |context, data| Box::pin(run(context, data)))
        .taking(data_out)
        .plan()
}

pub fn unmap(context: &Context) -> Outcome<Plan> {
    async fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let (backing, list) = (context.backing()?, data.concat());
        let span = |blocks| Span { unit: context.unit(), backing, blocks };
        let spans =
            unmap_extents(&list).map(|extent| backing.range(extent.lba, extent.blocks).map(span));
        // All are checked before any is touched.
        let spans = spans.collect::<Outcome<Vec<_>>>()?;
        require(spans.len() <= MAX_UNMAP_DESCRIPTORS, Fault::in_parameters(2))?;
        require(
            spans.iter().map(Span::len).fold(0, usize::saturating_add) <= MAX_UNMAP,
            Fault::in_parameters(16),
        )?;
        for span in &spans {
            context.deallocate(span).await?;
        }
        context.settle(false).await.map(|()| Bytes::new())
    }
    require(context.backing()?.provisioning != Provisioning::Full, Sense::INVALID_OPERATION)?;
    require(!context.has(1, 0x01), Fault::in_cdb(1))?;
    match context.parameter_length(7, 2, usize::MAX)? {
        0 => good(),
        1..8 => Err(Sense::PARAMETER_LIST_LENGTH.into()),
        // The blocks are in data that has not come yet, so it follows all of its session's commands.
        len => {
            Work::in_steps(Access::Write(0..u64::MAX), |context, data| Box::pin(run(context, data)))
                .taking(len)
                .plan()
        }
    }
}

pub fn get_lba_status(context: &Context) -> Outcome<Plan> {
    // The answer is only a hint, so other hosts go on writing meanwhile.
    async fn run(context: &Context) -> Outcome {
        let _claim = context.claim(Scope::Nothing).await?;
        let backing = context.backing()?;
        let size = u64::from(backing.block_size);
        let wanted =
            (context.cdb.length(10, 4).saturating_sub(8) / 16).clamp(1, MAX_STATUS_DESCRIPTORS);
        let (mut lba, mut descriptors) = (context.cdb.number(2, 8), Vec::new());
        while lba < backing.blocks && descriptors.len() < wanted * 16 {
            let data = match backing.provisioning {
                Provisioning::Full => Ok(Some(0..u64::MAX)),
                _ => backing.medium.next_allocated(lba * size..backing.blocks * size),
            };
            let data = data
                .map_err(|error| context.unit().failed("find holes", &error, Sense::READ_ERROR))?;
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
    Work::in_steps(Access::Read(blocks), |context, _| Box::pin(run(context)))
        .giving(8 + 16 * MAX_STATUS_DESCRIPTORS)
        .plan()
}
