//! EXTENDED COPY (LID1) between the units of one device, and RECEIVE COPY RESULTS (SPC-4, 6.4).

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use super::block::Span;
use super::inquiry::NAA_DESIGNATOR;
use super::{Context, Fields, Plan, Work, allocated, answer, fields, good};
use crate::disk::claims::Scope;
use crate::disk::context::Admission;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::reservations::Class;
use crate::disk::unit::Claim;
use crate::disk::{Access, Backing, Kind, MAX_TRANSFER};
use crate::medium::{self, Provisioning, to_usize};
use crate::scsi::{Sense, number};

const HEADER_LEN: usize = 16;
const BY_IDENTIFIER: u8 = 0xe4;
const UNIT_DESCRIPTOR_LEN: usize = 32;
const BLOCK_TO_BLOCK: u8 = 0x02;
const SEGMENT_LEN: usize = 28;
const MAX_UNITS: usize = 8;
const MAX_SEGMENTS: usize = 16;
const MAX_DESCRIPTORS_LEN: usize = MAX_UNITS * UNIT_DESCRIPTOR_LEN + MAX_SEGMENTS * SEGMENT_LEN;
const MAX_LIST: usize = 64 * 1024;

/// One port's finished copies, by list identifier.
pub type CopyResults = BTreeMap<u8, Progress>;

#[derive(Clone, Copy, Default)]
pub struct Progress {
    failed: bool,
    segments: u16,
    bytes: u64,
}

/// A unit that a copy names.
struct Party {
    admission: Admission,
    backing: Arc<Backing>,
}

struct Segment<'a> {
    source: (&'a Party, Span<'a>),
    destination: (&'a Party, Span<'a>),
}

pub fn extended_copy(context: &Context) -> Outcome<Plan> {
    match context.parameter_length(10, 4, MAX_LIST)? {
        0 => good(),
        1..HEADER_LEN => Err(Sense::PARAMETER_LIST_LENGTH.into()),
        len => Work::in_steps(Access::AnyUnit, |context, data| Box::pin(run(context, data)))
            .taking(len)
            .plan(),
    }
}

async fn run(context: &Context, data: &[Bytes]) -> Outcome {
    let list = data.concat();
    let length = |offset, len| {
        number(&list, offset, len)
            .and_then(|n| usize::try_from(n).ok())
            .ok_or(Sense::PARAMETER_LIST_LENGTH)
    };
    let (units_len, segments_len, inline_len) = (length(2, 2)?, length(8, 4)?, length(12, 4)?);
    let (units, rest) =
        list[HEADER_LEN..].split_at_checked(units_len).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let segments = rest.get(..segments_len).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    require(
        units_len + segments_len <= MAX_DESCRIPTORS_LEN && units_len % UNIT_DESCRIPTOR_LEN == 0,
        Sense::PARAMETER_LIST_LENGTH,
    )?;
    require(units_len <= MAX_UNITS * UNIT_DESCRIPTOR_LEN, Sense::TOO_MANY_COPY_TARGETS)?;
    require(segments_len <= MAX_SEGMENTS * SEGMENT_LEN, Sense::TOO_MANY_SEGMENTS)?;
    require(inline_len == 0, Sense::INLINE_DATA_TOO_LONG)?;
    let (list_id, list_id_usage) = (list[0], list[1] >> 3 & 3);
    require(list_id_usage != 1 && (list_id_usage != 3 || list_id == 0), Fault::in_parameters(1))?;

    let parties = units
        .chunks(UNIT_DESCRIPTOR_LEN)
        .map(|descriptor| party(context, descriptor))
        .collect::<Outcome<Vec<_>>>()?;
    // Every segment is checked before any is copied.
    let segments = segments
        .chunks(SEGMENT_LEN)
        .map(|descriptor| segment(&parties, descriptor))
        .collect::<Outcome<Vec<_>>>()?;
    let (mut progress, mut outcome) = (Progress::default(), Ok(()));
    for segment in &segments {
        progress.segments += 1;
        outcome = copy(context, segment).await;
        if outcome.is_err() {
            break;
        }
        progress.bytes += segment.source.1.len() as u64;
    }
    progress.failed = outcome.is_err();
    if list_id_usage != 3 {
        context
            .unit()
            .state
            .lock()
            .ports
            .entry(context.nexus.port.clone())
            .and_modify(|port| port.copies.extend([(list_id, progress)]));
    }
    outcome.map(|()| Bytes::new())
}

/// Finds the unit that a copy descriptor names. Only those that the initiator sees are searched.
fn party(context: &Context, descriptor: &[u8]) -> Outcome<Party> {
    require(descriptor[0] == BY_IDENTIFIER, Sense::UNSUPPORTED_COPY_TARGET)?;
    let is_disk_by_naa = descriptor[1] & 0x1f == 0 && descriptor[5] & 0x3f == NAA_DESIGNATOR;
    let naa = descriptor[8..28].get(..descriptor[7].into()).filter(|_| is_disk_by_naa);
    let units = context.nexus.units.load();
    let unit = (units.values().map(|shown| &shown.unit))
        .find(|unit| naa == Some(&unit.naa) && unit.kind == Kind::Disk)
        .ok_or(Sense::COPY_TARGET_UNREACHABLE)?;
    let admission = Admission::new(&context.nexus, unit.clone(), &unit.state.lock(), false);
    let backing = admission.backing.clone().ok_or(Sense::COPY_TARGET_UNREACHABLE)?;
    let block_size = number(descriptor, 29, 3).filter(|size| *size != 0);
    require(
        block_size.is_none_or(|size| size == u64::from(backing.block_size)),
        Sense::INVALID_FIELD_IN_PARAMETERS,
    )?;
    Ok(Party { admission, backing })
}

fn segment<'a>(parties: &'a [Party], descriptor: &[u8]) -> Outcome<Segment<'a>> {
    const COUNTS_DESTINATION_BLOCKS: u8 = 0x02;
    require(descriptor[0] == BLOCK_TO_BLOCK, Sense::UNSUPPORTED_SEGMENT)?;
    let field = |offset, len| number(descriptor, offset, len).ok_or(Sense::PARAMETER_LIST_LENGTH);
    require(field(2, 2)? == SEGMENT_LEN as u64 - 4, Sense::INVALID_FIELD_IN_PARAMETERS)?;
    let party = |offset| {
        usize::try_from(field(offset, 2)?)
            .ok()
            .and_then(|index| parties.get(index))
            .ok_or(Sense::COPY_TARGET_UNREACHABLE)
    };
    let (source, destination) = (party(4)?, party(6)?);
    let counted = if descriptor[1] & COUNTS_DESTINATION_BLOCKS != 0 { destination } else { source };
    let len = field(10, 2)? * u64::from(counted.backing.block_size);
    require(len <= MAX_TRANSFER as u64, Sense::INVALID_FIELD_IN_PARAMETERS)?;
    let span = |party: &'a Party, lba| {
        let block_size = u64::from(party.backing.block_size);
        require(len % block_size == 0, Sense::INEXACT_SEGMENT)?;
        let blocks = party.backing.range(lba, len / block_size).map_err(|_| Sense::COPY_ABORTED)?;
        Outcome::Ok((party, Span { unit: &party.admission.unit, backing: &party.backing, blocks }))
    };
    Ok(Segment {
        source: span(source, field(12, 8)?)?,
        destination: span(destination, field(20, 8)?)?,
    })
}

/// The segment is read whole before it is written, so its ranges may overlap.
async fn copy(context: &Context, Segment { source, destination }: &Segment<'_>) -> Outcome<()> {
    let (party, span) = source;
    let reading = claim(context, party, Scope::Read(span.blocks.clone()), Class::Read).await?;
    let data = span.read()?.freeze();
    drop(reading);
    let (party, span) = destination;
    let writing = claim(context, party, Scope::Write(span.blocks.clone()), Class::Write).await?;
    write_sparsely(span, data)?;
    drop(writing);
    let writes_through = span.unit.state.lock().writes_through(&context.nexus.port);
    if writes_through { span.unit.flush(span.backing).await } else { Ok(()) }
}

/// Leaves holes where the data has pages of zeros.
fn write_sparsely(span: &Span, data: Bytes) -> Outcome<()> {
    const PAGE: usize = 4096;
    if span.backing.provisioning != Provisioning::Thin {
        return span.write(&[data]);
    }
    let (medium, start) = (&span.backing.medium, span.bytes().start);
    // The pages are those of the destination, so a first part page stands alone.
    let head = to_usize(start.next_multiple_of(PAGE as u64) - start).min(data.len());
    let first = (!medium::is_zero(&data[..head])).then_some(0..head);
    let runs = medium::data_runs(&data[head..], PAGE).into_iter();
    let runs = first.into_iter().chain(runs.map(|run| head + run.start..head + run.end));
    let mut done = 0;
    for run in runs.chain(std::iter::once(data.len()..data.len())) {
        if done < run.start {
            span.changed(medium.deallocate(start + done as u64..start + run.start as u64))?;
        }
        if !run.is_empty() {
            span.changed(medium.write(start + run.start as u64, &[data.slice(run.clone())]))?;
        }
        done = run.end;
    }
    span.unit.writes.count(data.len());
    Ok(())
}

/// Claims blocks under the same conditions as a READ or WRITE sent to that unit.
async fn claim(context: &Context, party: &Party, scope: Scope, class: Class) -> Outcome<Claim> {
    let unit = &party.admission.unit;
    let claim = context.claim_on(unit, scope).await?;
    let checked = party.admission.may_run(&context.nexus, &unit.state.lock(), class);
    checked.map(|()| claim).map_err(|fault| match fault {
        Fault::Check(Sense::NO_SUCH_LUN | Sense::NOT_READY, _) => {
            Sense::COPY_TARGET_UNREACHABLE.into()
        }
        other => other,
    })
}

pub fn copy_status(_: &Context) -> Outcome<Plan> {
    Work::in_memory(Access::Nothing, report)
}

fn report(context: &Context, _: &[Bytes]) -> Outcome {
    let state = context.unit().state.lock();
    let port = state.ports.get(&context.nexus.port);
    let progress =
        port.and_then(|port| port.copies.get(&context.cdb.0[2])).ok_or(Fault::in_cdb(2))?;
    let status = fields()
        .number(1, 1 + u8::from(progress.failed))
        .number(2, progress.segments)
        .number(1, 0)
        .number(4, progress.bytes);
    Ok(allocated(fields().counted(4, &status.0).0, context.cdb.number(10, 4)))
}

pub fn operating_parameters(context: &Context) -> Outcome<Plan> {
    const TAKES_NO_LIST_IDENTIFIER: u8 = 0x01;
    let limits = fields()
        .bytes(&[TAKES_NO_LIST_IDENTIFIER, 0, 0, 0])
        .number(2, MAX_UNITS)
        .number(2, MAX_SEGMENTS)
        .number(4, MAX_DESCRIPTORS_LEN)
        .number(4, MAX_TRANSFER);
    let parameters = Fields(limits.padded_to(30))
        .number(2, 1)
        .number(1, 1)
        .number(1, context.backing()?.block_size.ilog2())
        .number(5, 0)
        .counted(1, &[BLOCK_TO_BLOCK, BY_IDENTIFIER]);
    answer(fields().counted(4, &parameters.0).0, context.cdb.number(10, 4))
}
