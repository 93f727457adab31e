//! MODE SENSE and MODE SELECT (SPC-4, 6.11 to 6.14; SBC-3, 6.4).

use bytes::Bytes;

use super::{Context, Plan, Work, allocated, fields, good};
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::unit::Modes;
use crate::disk::{Access, Backing};
use crate::scsi::{Sense, number};

const ERROR_RECOVERY: u8 = 0x01;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const EXCEPTIONS: u8 = 0x1c;
const PAGES: [u8; 4] = [ERROR_RECOVERY, CACHING, CONTROL, EXCEPTIONS];
const ALL_PAGES: u8 = 0x3f;

const WCE: u8 = 0x04;
const D_SENSE: u8 = 0x04;
const SWP: u8 = 0x08;

fn page(code: u8, modes: Modes) -> Option<Vec<u8>> {
    const NO_LOG_SAVING: u8 = 0x02;
    // Commands that another initiator aborts end with TASK ABORTED.
    const TAS: u8 = 0x40;
    const NO_EXCEPTIONS: u8 = 0x08;
    let bit = |set: bool, bit: u8| if set { bit } else { 0 };
    let body = match code {
        ERROR_RECOVERY => fields().padded_to(10),
        CACHING => fields().bytes(&[bit(modes.write_cache, WCE)]).padded_to(18),
        CONTROL => {
            let flags = [
                NO_LOG_SAVING | bit(modes.descriptor_sense, D_SENSE),
                0,
                bit(modes.write_protect, SWP),
                TAS,
            ];
            fields().bytes(&flags).bytes(&[0, 0, 0xff, 0xff]).padded_to(10)
        }
        EXCEPTIONS => fields().bytes(&[NO_EXCEPTIONS]).padded_to(10),
        _ => return None,
    };
    Some(fields().bytes(&[code]).counted(1, &body).0)
}

/// The page with a bit set for each that can be changed.
fn changeable(code: u8) -> Option<Vec<u8>> {
    let all =
        |set| page(code, Modes { write_cache: set, descriptor_sense: set, write_protect: set });
    let mut mask = all(true)?;
    mask.iter_mut().zip(all(false)?).skip(2).for_each(|(set, clear)| *set ^= clear);
    Some(mask)
}

fn block_descriptor(backing: &Backing, long: bool) -> Vec<u8> {
    match long {
        true => fields().number(8, backing.blocks).number(8, backing.block_size).0,
        false => fields().number(4, backing.blocks).number(4, backing.block_size).0,
    }
}

pub fn sense(_: &Context) -> Outcome<Plan> {
    Work::in_memory(Access::Nothing, report)
}

fn report(context: &Context, _: &[Bytes]) -> Outcome {
    const WRITE_PROTECTED: u8 = 0x80;
    const HAS_DPO_AND_FUA: u8 = 0x10;
    let (cdb, backing) = (&context.cdb, context.backing()?);
    let (control, wanted) = (cdb.0[2] >> 6, cdb.0[2] & ALL_PAGES);
    require(control != 3, Sense::SAVING_UNSUPPORTED)?;
    require(wanted == ALL_PAGES || PAGES.contains(&wanted), Fault::in_cdb(2))?;
    require(matches!(cdb.0[3], 0 | 0xff), Fault::in_cdb(3))?;
    let render = |code: &u8| match control {
        0 => page(*code, context.modes()),
        1 => changeable(*code),
        _ => page(*code, Modes::DEFAULT),
    };
    let pages =
        PAGES.iter().filter(|code| wanted == ALL_PAGES || wanted == **code).filter_map(render);
    let pages: Vec<u8> = pages.flatten().collect();
    let long = cdb.size() == 10 && context.has(1, 0x10) && !context.has(1, 0x08);
    let descriptor =
        if context.has(1, 0x08) { Vec::new() } else { block_descriptor(backing, long) };
    let protected = backing.read_only || context.modes().write_protect;
    let head = fields().bytes(&[0, HAS_DPO_AND_FUA | if protected { WRITE_PROTECTED } else { 0 }]);
    match cdb.size() {
        6 => Ok(allocated(
            fields().counted(1, &head.counted(1, &descriptor).bytes(&pages).0).0,
            cdb.number(4, 1),
        )),
        _ => {
            let rest = head.bytes(&[long.into(), 0]).counted(2, &descriptor).bytes(&pages);
            Ok(allocated(fields().counted(2, &rest.0).0, cdb.number(7, 2)))
        }
    }
}

pub fn select(context: &Context) -> Outcome<Plan> {
    const SAVE: u8 = 0x01;
    require(!context.has(1, SAVE), Fault::in_cdb(1))?;
    let (offset, len) = if context.cdb.size() == 6 { (4, 1) } else { (7, 2) };
    match context.parameter_length(offset, len, usize::MAX)? {
        0 => good(),
        len => Work::new(Access::Unit, apply).taking(len).plan(),
    }
}

fn apply(context: &Context, data: &[Bytes]) -> Outcome {
    const PAGE_FORMAT: u8 = 0x10;
    let (backing, list) = (context.backing()?, data.concat());
    let field = |offset, len| number(&list, offset, len).ok_or(Sense::PARAMETER_LIST_LENGTH);
    let (header_len, descriptor_len) =
        if context.cdb.size() == 6 { (4, field(3, 1)?) } else { (8, field(6, 2)?) };
    let (block_size, mut offset) = match descriptor_len {
        0 => (backing.block_size.into(), header_len),
        8 => (field(header_len + 5, 3)?, header_len + 8),
        16 => (field(header_len + 12, 4)?, header_len + 16),
        _ => return Err(Fault::in_parameters(header_len - 1)),
    };
    require(block_size == u64::from(backing.block_size), Fault::in_parameters(header_len))?;
    require(offset == list.len() || context.has(1, PAGE_FORMAT), Fault::in_cdb(1))?;

    let old = context.unit.state.lock().modes;
    let mut new = old;
    while let Some(first) = list.get(offset) {
        let code = first & 0x7f;
        let (current, mask) =
            page(code, old).zip(changeable(code)).ok_or(Fault::in_parameters(offset))?;
        require(field(offset + 1, 1)? == u64::from(current[1]), Fault::in_parameters(offset + 1))?;
        let sent = list.get(offset..offset + current.len()).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
        if let Some(index) =
            (2..sent.len()).find(|index| (sent[*index] ^ current[*index]) & !mask[*index] != 0)
        {
            return Err(Fault::in_parameters(offset + index));
        }
        match code {
            CACHING => new.write_cache = sent[2] & WCE != 0,
            CONTROL => {
                (new.descriptor_sense, new.write_protect) =
                    (sent[2] & D_SENSE != 0, sent[4] & SWP != 0)
            }
            _ => {}
        }
        offset += sent.len();
    }
    // From here on the initiator sends no flushes, so what is cached must be safe first.
    if (old.write_cache && !new.write_cache) || (new.write_protect && !old.write_protect) {
        context.unit.flush(backing)?;
    }
    if new != old {
        let mut state = context.unit.state.lock();
        context.unit.set_modes(&mut state, new);
        state.tell_all(Some(&context.nexus.port), Sense::MODE_PARAMETERS_CHANGED);
    }
    Ok(Bytes::new())
}
