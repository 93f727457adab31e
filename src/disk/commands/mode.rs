//! MODE SENSE and MODE SELECT (SPC-4, 6.11 to 6.14; SBC-3, 6.4).

use bytes::Bytes;

use super::{Context, Plan, Work, allocated, fields, good};
use crate::disk::claims::Scope;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::state::Modes;
use crate::disk::{Access, Backing, Kind};
use crate::scsi::{Sense, number};

const ERROR_RECOVERY: u8 = 0x01;
const CACHING: u8 = 0x08;
const CONTROL: u8 = 0x0a;
const EXCEPTIONS: u8 = 0x1c;
const CAPABILITIES: u8 = 0x2a;
const DISK_PAGES: &[u8] = &[ERROR_RECOVERY, CACHING, CONTROL, EXCEPTIONS];
const OPTICAL_PAGES: &[u8] = &[ERROR_RECOVERY, CONTROL, CAPABILITIES];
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
        // It reads CDs and DVDs at 48 times a CD's speed, and has a tray that ejects and locks.
        CAPABILITIES => fields().bytes(&[0x0b, 0, 0, 0, 0x29, 0]).number(2, 48 * 176).padded_to(20),
        _ => return None,
    };
    Some(fields().bytes(&[code]).counted(1, &body).0)
}

/// The page with a bit set for each that can be changed.
fn changeable(context: &Context, code: u8) -> Option<Vec<u8>> {
    let (is_disk, has_cache) =
        (context.unit().kind == Kind::Disk, context.description().write_cache);
    let all = |wanted| {
        let set = wanted && is_disk;
        page(
            code,
            Modes { write_cache: set && has_cache, descriptor_sense: set, write_protect: set },
        )
    };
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

impl Context {
    /// A host that believes the cache off sends no flushes, and Linux does not ask again after a
    /// reset. So its writes stay durable until it has seen the cache on.
    fn note_cache_setting(&self, seen: Modes) {
        if let Some(port) = self.unit().state.lock().ports.get_mut(&self.nexus.port) {
            port.relies_on_write_through = !seen.write_cache;
        }
    }
}

pub fn sense(_: &Context) -> Outcome<Plan> {
    Work::in_memory(Access::Nothing, report)
}

fn report(context: &Context, _: &[Bytes]) -> Outcome {
    const WRITE_PROTECTED: u8 = 0x80;
    const HAS_DPO_AND_FUA: u8 = 0x10;
    let (cdb, is_disk) = (&context.cdb, context.unit().kind == Kind::Disk);
    // An optical drive answers without a disc too, and has no block descriptor.
    let backing = is_disk.then(|| context.backing()).transpose()?;
    let codes = if is_disk { DISK_PAGES } else { OPTICAL_PAGES };
    let (control, wanted) = (cdb.0[2] >> 6, cdb.0[2] & ALL_PAGES);
    require(control != 3, Sense::SAVING_UNSUPPORTED)?;
    require(wanted == ALL_PAGES || codes.contains(&wanted), Fault::in_cdb(2))?;
    require(matches!(cdb.0[3], 0 | 0xff), Fault::in_cdb(3))?;
    let modes = context.modes();
    let render = |code: &u8| match control {
        0 => page(*code, modes),
        1 => changeable(context, *code),
        _ => page(*code, Modes::default_of(&context.description())),
    };
    let pages =
        codes.iter().filter(|code| wanted == ALL_PAGES || wanted == **code).filter_map(render);
    let pages: Vec<u8> = pages.flatten().collect();
    if control == 0 && (wanted == CACHING || (wanted == ALL_PAGES && !modes.write_cache)) {
        context.note_cache_setting(modes);
    }
    let described = backing.filter(|_| !context.has(1, 0x08));
    let long = cdb.size() == 10 && context.has(1, 0x10) && described.is_some();
    let descriptor = described.map(|backing| block_descriptor(backing, long)).unwrap_or_default();
    let protected = backing.is_none_or(|backing| backing.read_only) || modes.write_protect;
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
        len => Work::in_steps(Access::Unit, |context, data| Box::pin(apply(context, data)))
            .taking(len)
            .plan(),
    }
}

async fn apply(context: &Context, data: &[Bytes]) -> Outcome {
    let (unit, port) = (context.unit(), &context.nexus.port);
    let claim = context.claim(Scope::State).await?;
    let old = context.modes();
    let new = selected(context, data, old)?;
    if new != old {
        let mut state = unit.state.lock();
        // The table may have turned the cache off since the list was checked.
        let write_cache = new.write_cache && state.description.write_cache;
        unit.set_modes(&mut state, Modes { write_cache, ..new });
        state.tell_all(Some(port), Sense::MODE_PARAMETERS_CHANGED);
    }
    if new.write_cache != old.write_cache {
        context.note_cache_setting(new);
    }
    drop(claim);
    let protects = new.write_protect && !old.write_protect;
    if protects {
        unit.drain(|_, _| true).await;
    }
    // From here on the initiator sends no flushes, so what is cached must be safe first.
    if protects || (old.write_cache && !new.write_cache) {
        context.flush().await?;
    }
    Ok(Bytes::new())
}

/// The modes after the parameter list of a MODE SELECT.
fn selected(context: &Context, data: &[Bytes], old: Modes) -> Outcome<Modes> {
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

    let mut new = old;
    while let Some(first) = list.get(offset) {
        let code = first & 0x7f;
        let (current, mask) = page(code, old)
            .zip(changeable(context, code))
            .filter(|_| DISK_PAGES.contains(&code))
            .ok_or(Fault::in_parameters(offset))?;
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
    Ok(new)
}
