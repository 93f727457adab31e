//! Reading, writing, verifying and flushing blocks (SBC-3, clause 5).

use std::io;
use std::ops::Range;

use bytes::Bytes;

use super::{Context, Plan, Work, good};
use crate::disk::buffers::Buffer;
use crate::disk::claims::Scope;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::reservations::Class;
use crate::disk::{Access, Backing, MAX_TRANSFER, Unit};
use crate::medium::{Hint, parts};
use crate::scsi::{Detail, Sense};

const PROTECT: u8 = 0xe0;
const DPO: u8 = 0x10;
const FUA: u8 = 0x08;
/// The most that a VERIFY without data, or a PRE-FETCH, reads at a time.
const CHUNK: usize = 1 << 20;
pub const MAX_PREFETCH: usize = 256 << 20;

/// The blocks that a CDB names, which exist.
pub(super) struct Span<'a> {
    pub unit: &'a Unit,
    pub backing: &'a Backing,
    pub blocks: Range<u64>,
}

impl Span<'_> {
    pub fn bytes(&self) -> Range<u64> {
        self.backing.bytes(&self.blocks)
    }

    pub fn len(&self) -> usize {
        (self.bytes().end - self.bytes().start).try_into().unwrap_or(usize::MAX)
    }

    pub fn read(&self) -> Outcome<Buffer> {
        let mut buffer = Buffer::of(self.len());
        let read = self.backing.medium.read(self.bytes().start, buffer.as_mut());
        read.map_err(|error| self.unit.failed("read", &error, Sense::READ_ERROR))?;
        self.unit.reads.count(self.len());
        Ok(buffer)
    }

    pub fn write(&self, pieces: &[Bytes]) -> Outcome<()> {
        let written = self.backing.medium.write(self.bytes().start, pieces);
        self.changed(written).map(|()| self.unit.writes.count(self.len()))
    }

    pub fn changed(&self, outcome: io::Result<()>) -> Outcome<()> {
        outcome.map_err(|error| self.unit.failed("write", &error, Sense::WRITE_ERROR))
    }

    /// The first blocks, as many as `len` bytes fill.
    fn cut_to(self, len: usize) -> Self {
        let end = self.blocks.end.min(self.blocks.start + self.backing.blocks_in(len));
        Self { blocks: self.blocks.start..end, ..self }
    }

    /// Parts of at most `len` bytes each.
    pub fn chunks(&self, len: usize) -> impl Iterator<Item = Span<'_>> {
        parts(self.blocks.clone(), self.backing.blocks_in(len))
            .map(|blocks| Span { blocks, ..*self })
    }
}

impl Context {
    pub(super) fn span(&self) -> Outcome<Span<'_>> {
        let (backing, extent) =
            (self.backing()?, self.cdb.extent().ok_or(Sense::INVALID_OPERATION)?);
        Ok(Span { unit: self.unit(), backing, blocks: backing.range(extent.lba, extent.blocks)? })
    }

    /// The same, for commands in which no blocks means all to the end.
    pub(super) fn span_to_end(&self) -> Outcome<Span<'_>> {
        let span = self.span()?;
        let end = if span.blocks.is_empty() { span.backing.blocks } else { span.blocks.end };
        Ok(Span { blocks: span.blocks.start..end, ..span })
    }

    /// Checks a command that moves its blocks over the wire.
    fn transfer(&self) -> Outcome<Span<'_>> {
        self.refuse_protection()?;
        let span = self.span()?;
        require(span.len() <= MAX_TRANSFER, self.bad_length())?;
        Ok(span)
    }

    /// The units have no protection information.
    pub(super) fn refuse_protection(&self) -> Outcome<()> {
        require(!self.has_option(PROTECT), Fault::in_cdb(1))
    }

    pub(super) fn bad_length(&self) -> Fault {
        Fault::in_cdb(match self.cdb.size() {
            10 => 7,
            12 => 6,
            _ => 10,
        })
    }

    /// In a six-byte CDB, byte 1 is part of the address.
    fn has_option(&self, bits: u8) -> bool {
        self.cdb.size() > 6 && self.has(1, bits)
    }

    fn honour_dpo(&self, span: &Span) {
        if self.has_option(DPO) {
            span.backing.medium.advise(span.bytes(), Hint::NotNeeded);
        }
    }

    /// Checks a command that writes the blocks that it sends. A buffer that lacks whole blocks is
    /// an overflow (RFC 7143, 11.4.5.1), but part of a block cannot be written.
    fn write_transfer(&self) -> Outcome<Span<'_>> {
        let span = self.transfer()?;
        let is_whole = self.buffer_len >= span.len()
            || self.buffer_len.is_multiple_of(span.backing.block_len());
        require(is_whole, Fault::ShortOfData(span.len())).map(|()| span)
    }

    /// The blocks for which data came.
    fn supplied(&self, data: &[Bytes]) -> Outcome<Span<'_>> {
        Ok(self.span()?.cut_to(data.iter().map(Bytes::len).sum()))
    }

    fn written(&self, span: &Span) -> Outcome {
        self.honour_dpo(span);
        Ok(Bytes::new())
    }

    fn plan_write(&self, work: Work, data_out: usize) -> Outcome<Plan> {
        work.taking(data_out).forced(self.has_option(FUA)).plan()
    }
}

fn compare(stored: &[u8], sent: &[u8]) -> Outcome<()> {
    if stored == sent {
        return Ok(());
    }
    let offset = stored.iter().zip(sent).position(|(a, b)| a != b).unwrap_or(0);
    Err(Fault::Check(Sense::MISCOMPARE, Detail::Information(offset.try_into().unwrap_or(u32::MAX))))
}

pub fn read(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        let span = context.span()?;
        span.read().map(Buffer::freeze).inspect(|_| context.honour_dpo(&span))
    }
    let span = context.transfer()?;
    let plain_read = (!context.has_option(DPO | FUA)).then(|| span.bytes());
    let work = Work::new(Access::Read(span.blocks.clone()), run).reading_only(plain_read);
    work.giving(span.len()).forced(context.has_option(FUA)).plan()
}

pub fn write(context: &Context) -> Outcome<Plan> {
    fn now(context: &Context, data: &[Bytes]) -> Option<Outcome> {
        (context.backing().ok()?.medium.is_memory() && !context.writes_through())
            .then(|| run(context, data))
    }
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.supplied(data)?;
        span.write(data).and_then(|()| context.written(&span))
    }
    let span = context.write_transfer()?;
    context.plan_write(Work::now_or_later(Access::Write(span.blocks.clone()), now, run), span.len())
}

pub fn write_and_verify(context: &Context) -> Outcome<Plan> {
    // The claim lasts through the flush, or another host's write could fail the comparison.
    async fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.supplied(data)?;
        let _claim = context.claim(Scope::Write(span.blocks.clone())).await?;
        span.write(data)?;
        context.flush().await?;
        // Drop the blocks from the page cache, so that the verification reads the device.
        span.backing.medium.advise(span.bytes(), Hint::NotNeeded);
        compare(span.read()?.as_ref(), &data.concat()).map(|()| Bytes::new())
    }
    require(!context.has(1, 0x04), Fault::in_cdb(1))?;
    let span = context.write_transfer()?;
    let access = Access::Write(span.blocks.clone());
    Work::in_steps(access, |context, data| Box::pin(run(context, data))).taking(span.len()).plan()
}

pub fn verify(context: &Context) -> Outcome<Plan> {
    fn against_data(context: &Context, data: &[Bytes]) -> Outcome {
        compare(context.span()?.read()?.as_ref(), &data.concat()).map(|()| Bytes::new())
    }
    /// With no block given, only checks that the blocks can be read.
    fn against_one_block(context: &Context, data: &[Bytes]) -> Outcome {
        let (span, block) = (context.span()?, data.concat());
        for chunk in span.chunks(CHUNK) {
            let stored = chunk.read()?;
            if !block.is_empty() {
                stored
                    .as_ref()
                    .chunks(block.len())
                    .try_for_each(|stored| compare(stored, &block))?;
            }
        }
        context.honour_dpo(&span);
        Ok(Bytes::new())
    }
    context.refuse_protection()?;
    let span = context.span()?;
    let (run, data_out, most): (super::work::Run, _, _) = match context.cdb.0[1] >> 1 & 3 {
        0 => (against_one_block, 0, MAX_PREFETCH),
        1 => (against_data, span.len(), MAX_TRANSFER),
        3 => (against_one_block, span.backing.block_len().min(span.len()), MAX_PREFETCH),
        _ => return Err(Fault::in_cdb(1)),
    };
    require(span.len() <= most && data_out <= context.buffer_len, context.bad_length())?;
    Work::new(Access::Read(span.blocks), run).taking(data_out).plan()
}

pub fn or_write(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.supplied(data)?;
        let mut merged = span.read()?;
        merged
            .as_mut()
            .iter_mut()
            .zip(data.iter().flatten())
            .for_each(|(stored, sent)| *stored |= sent);
        span.write(&[merged.freeze()])?;
        context.written(&span)
    }
    let span = context.write_transfer()?;
    context.plan_write(Work::new(Access::Write(span.blocks.clone()), run), span.len())
}

/// Its claim keeps every overlapping command out from the compare to the write.
pub fn compare_and_write(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.span()?;
        let mut expected = Bytes::from(data.concat());
        let new = expected.split_off(span.len().min(expected.len()));
        compare(span.read()?.as_ref(), &expected)?;
        span.write(&[new])?;
        context.written(&span)
    }
    let span = context.transfer()?;
    require(context.buffer_len == 2 * span.len(), Fault::in_cdb(13))?;
    context.plan_write(Work::new(Access::Write(span.blocks), run), context.buffer_len)
}

pub fn prefetch(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        let span = context.span_to_end()?.cut_to(MAX_PREFETCH);
        span.backing.medium.advise(span.bytes(), Hint::NeededSoon);
        Ok(Bytes::new())
    }
    context.span()?;
    Work::new(Access::Nothing, run).plan()
}

fn flush() -> Outcome<Plan> {
    Work::in_steps(Access::Flush, |context, _| {
        Box::pin(async { context.flush().await.map(|()| Bytes::new()) })
    })
    .plan()
}

/// The IMMED bit is ignored. GOOD before the sync would be wrong if the sync then failed.
pub fn synchronize_cache(context: &Context) -> Outcome<Plan> {
    context.span()?;
    flush()
}

/// A stop flushes and leaves the unit ready, since one host's shutdown must not stop a shared disk.
pub fn start_stop_unit(context: &Context) -> Outcome<Plan> {
    const START: u8 = 0x01;
    const LOAD_OR_EJECT: u8 = 0x02;
    const NO_FLUSH: u8 = 0x04;
    context.backing()?;
    let has_power_condition = context.has(4, 0xf0);
    require(has_power_condition || !context.has(4, LOAD_OR_EJECT), Fault::in_cdb(4))?;
    if context.has(4, START) && !has_power_condition {
        return good();
    }
    require(
        context.unit().state.lock().reservations.permits(&context.nexus.port, Class::Control),
        Fault::CONFLICT,
    )?;
    if context.has(4, NO_FLUSH) { good() } else { flush() }
}
