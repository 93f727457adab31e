//! Reading, writing, verifying and flushing blocks (SBC-3, clause 5).

use std::ops::Range;

use bytes::Bytes;

use super::{Context, Plan, Work, good};
use crate::disk::buffers::Buffer;
use crate::disk::medium::Hint;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::reservations::Class;
use crate::disk::{Access, Backing, MAX_TRANSFER, Unit};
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
        read.map(|()| buffer).map_err(|error| self.unit.failed("read", &error, Sense::READ_ERROR))
    }

    pub fn write(&self, pieces: &[Bytes]) -> Outcome<()> {
        let written = self.backing.medium.write(self.bytes().start, pieces);
        written.map_err(|error| self.unit.failed("write", &error, Sense::WRITE_ERROR))
    }

    /// The first blocks, as many as `len` bytes fill.
    fn cut_to(self, len: usize) -> Self {
        let end = self.blocks.end.min(self.blocks.start + self.backing.blocks_in(len));
        Self { blocks: self.blocks.start..end, ..self }
    }

    fn chunks(&self) -> impl Iterator<Item = Span<'_>> {
        let step = CHUNK / self.backing.block_len();
        let chunk = move |start: u64| Span {
            blocks: start..self.blocks.end.min(start + step as u64),
            ..*self
        };
        self.blocks.clone().step_by(step).map(chunk)
    }
}

impl Context {
    pub(super) fn span(&self) -> Outcome<Span<'_>> {
        let (backing, extent) =
            (self.backing()?, self.cdb.extent().ok_or(Sense::INVALID_OPERATION)?);
        Ok(Span { unit: &self.unit, backing, blocks: backing.range(extent.lba, extent.blocks)? })
    }

    /// The same, for commands in which no blocks means all to the end.
    fn span_to_end(&self) -> Outcome<Span<'_>> {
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

    fn writes_through(&self) -> bool {
        self.has_option(FUA) || !self.modes().write_cache
    }

    /// Ends a command that has written. If it must be durable, GOOD comes only after the sync.
    pub(super) fn settle(&self, span: &Span, forced: bool) -> Outcome {
        if forced || !self.modes().write_cache {
            span.unit.flush(span.backing)?;
        }
        Ok(Bytes::new())
    }

    fn honour_dpo(&self, span: &Span) {
        if self.has_option(DPO) {
            span.backing.medium.advise(span.bytes(), Hint::NotNeeded);
        }
    }

    fn finish_write(&self, span: &Span) -> Outcome {
        self.settle(span, self.has_option(FUA)).inspect(|_| self.honour_dpo(span))
    }

    /// The blocks for which data came. With a short buffer the transport reports the overflow.
    fn supplied(&self, data: &[Bytes]) -> Outcome<(Span<'_>, Option<Bytes>)> {
        let len = data.iter().map(Bytes::len).sum();
        let span = self.span()?.cut_to(len);
        let whole_blocks =
            (span.len() != len).then(|| Bytes::from(data.concat()).slice(..span.len()));
        Ok((span, whole_blocks))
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
    fn now(context: &Context, _: &[Bytes]) -> Option<Outcome> {
        let span = context.span().ok().filter(|_| !context.has_option(FUA | DPO))?;
        let mut buffer = Buffer::of(span.len());
        span.backing
            .medium
            .read_now(span.bytes().start, buffer.as_mut())
            .then(|| Ok(buffer.freeze()))
    }
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        let span = context.span()?;
        if context.has_option(FUA) {
            span.unit.flush(span.backing)?;
        }
        span.read().map(Buffer::freeze).inspect(|_| context.honour_dpo(&span))
    }
    let span = context.transfer()?;
    Work::new(Access::Read(span.blocks.clone()), run).giving(span.len()).or_now(now).plan()
}

pub fn write(context: &Context) -> Outcome<Plan> {
    fn now(context: &Context, data: &[Bytes]) -> Option<Outcome> {
        (context.backing().ok()?.medium.is_memory() && !context.writes_through())
            .then(|| run(context, data))
    }
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let (span, cut) = context.supplied(data)?;
        span.write(cut.as_ref().map_or(data, std::slice::from_ref))?;
        context.finish_write(&span)
    }
    let span = context.transfer()?;
    Work::new(Access::Write(span.blocks.clone()), run).taking(span.len()).or_now(now).plan()
}

pub fn write_and_verify(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let (span, cut) = context.supplied(data)?;
        let data = cut.unwrap_or_else(|| data.concat().into());
        span.write(std::slice::from_ref(&data))?;
        context.settle(&span, true)?;
        // Drop the blocks from the page cache, so that the verification reads the device.
        span.backing.medium.advise(span.bytes(), Hint::NotNeeded);
        compare(span.read()?.as_ref(), &data).map(|()| Bytes::new())
    }
    require(!context.has(1, 0x04), Fault::in_cdb(1))?;
    let span = context.transfer()?;
    Work::new(Access::Write(span.blocks.clone()), run).taking(span.len()).plan()
}

pub fn verify(context: &Context) -> Outcome<Plan> {
    fn against_data(context: &Context, data: &[Bytes]) -> Outcome {
        compare(context.span()?.read()?.as_ref(), &data.concat()).map(|()| Bytes::new())
    }
    /// With no block given, only checks that the blocks can be read.
    fn against_one_block(context: &Context, data: &[Bytes]) -> Outcome {
        let (span, block) = (context.span()?, data.concat());
        for chunk in span.chunks() {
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
    let (run, data_out, most): (super::Run, _, _) = match context.cdb.0[1] >> 1 & 3 {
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
        let (span, _) = context.supplied(data)?;
        let mut merged = span.read()?;
        merged
            .as_mut()
            .iter_mut()
            .zip(data.iter().flatten())
            .for_each(|(stored, sent)| *stored |= sent);
        span.write(&[merged.freeze()])?;
        context.finish_write(&span)
    }
    let span = context.transfer()?;
    Work::new(Access::Write(span.blocks.clone()), run).taking(span.len()).plan()
}

/// Its claim keeps every overlapping command out from the compare to the write.
pub fn compare_and_write(context: &Context) -> Outcome<Plan> {
    fn run(context: &Context, data: &[Bytes]) -> Outcome {
        let span = context.span()?;
        let mut expected = Bytes::from(data.concat());
        let new = expected.split_off(span.len().min(expected.len()));
        compare(span.read()?.as_ref(), &expected)?;
        span.write(&[new])?;
        context.finish_write(&span)
    }
    let span = context.transfer()?;
    require(context.buffer_len == 2 * span.len(), Fault::in_cdb(13))?;
    Work::new(Access::Write(span.blocks), run).taking(context.buffer_len).plan()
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

fn flush(context: &Context, _: &[Bytes]) -> Outcome {
    context.unit.flush(context.backing()?).map(|()| Bytes::new())
}

/// The IMMED bit is ignored. GOOD before the sync would be wrong if the sync then failed.
pub fn synchronize_cache(context: &Context) -> Outcome<Plan> {
    context.span()?;
    Work::new(Access::Flush, flush).plan()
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
        context.unit.state.lock().reservations.permits(&context.nexus.port, Class::Control),
        Fault::CONFLICT,
    )?;
    if context.has(4, NO_FLUSH) { good() } else { Work::new(Access::Flush, flush).plan() }
}
