//! Commands that report on a unit and change nothing.

use bytes::Bytes;

use super::table::commands_of;
use super::{Context, Definition, Plan, allocated, answer, fields, good};
use crate::disk::Nexus;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::medium::Provisioning;
use crate::scsi::{Cdb, Detail, Sense};

pub fn test_unit_ready(context: &Context) -> Outcome<Plan> {
    context.backing().and_then(|_| good())
}

pub fn sense_data(cdb: &Cdb, sense: Sense) -> Bytes {
    allocated(sense.encode(Detail::None, cdb.0[1] & 1 != 0), cdb.number(4, 1))
}

pub fn request_sense(context: &Context) -> Outcome<Plan> {
    let mut state = context.unit().state.lock();
    let sense = (state.ports.get_mut(&context.nexus.port).and_then(|port| port.attentions.take()))
        .or_else(|| context.nexus.take_inventory_change().then_some(Sense::LUNS_CHANGED))
        .unwrap_or_else(|| context.backing().map_or(context.not_ready(), |_| Sense::NONE));
    Ok(Plan::Answer(sense_data(&context.cdb, sense)))
}

pub fn lun_list(nexus: &Nexus, cdb: &Cdb) -> Outcome {
    const ONLY_WELL_KNOWN: u8 = 1;
    require(cdb.0[2] <= 2, Fault::in_cdb(2))?;
    nexus.take_inventory_change();
    let units = nexus.units.load();
    let luns = units.keys().filter(|_| cdb.0[2] != ONLY_WELL_KNOWN);
    let luns: Vec<u8> = luns.flat_map(|lun| lun.encode().to_be_bytes()).collect();
    Ok(allocated(fields().number(4, luns.len()).number(4, 0).bytes(&luns).0, cdb.number(6, 4)))
}

pub fn report_luns(context: &Context) -> Outcome<Plan> {
    lun_list(&context.nexus, &context.cdb).map(Plan::Answer)
}

/// Past 2^32 blocks the answer is all ones, which sends the initiator to the 16-byte command.
pub fn read_capacity_10(context: &Context) -> Outcome<Plan> {
    let backing = context.backing()?;
    context.nexus.note_identified(context.lun, context.unit());
    answer(fields().number(4, backing.blocks - 1).number(4, backing.block_size).0, 8)
}

pub fn read_capacity_16(context: &Context) -> Outcome<Plan> {
    const THIN: u8 = 0x80;
    const READS_ZEROS: u8 = 0x40;
    let backing = context.backing()?;
    context.nexus.note_identified(context.lun, context.unit());
    let provisioning = match backing.provisioning {
        Provisioning::Full => 0,
        Provisioning::Thin => THIN | READS_ZEROS,
        Provisioning::DiscardOnly => THIN,
    };
    let data = fields()
        .number(8, backing.blocks - 1)
        .number(4, backing.block_size)
        .number(2, context.blocks_per_physical(backing).ilog2())
        .number(1, provisioning);
    answer(data.padded_to(32), context.cdb.number(10, 4))
}

/// Whichever lists are asked for, they are empty.
pub fn read_defect_data(context: &Context) -> Outcome<Plan> {
    let cdb = &context.cdb;
    match cdb.size() {
        10 => answer(fields().bytes(&[0, cdb.0[2] & 0x1f]).padded_to(4), cdb.number(7, 2)),
        _ => answer(fields().bytes(&[0, cdb.0[1] & 0x1f]).padded_to(8), cdb.number(6, 4)),
    }
}

pub fn management_functions(context: &Context) -> Outcome<Plan> {
    // ABORT TASK, ABORT TASK SET, CLEAR TASK SET and LOGICAL UNIT RESET.
    const SUPPORTED: u8 = 0xd8;
    let more = if context.has(2, 0x80) { 12 } else { 0 };
    answer(
        fields().bytes(&[SUPPORTED, 0, 0]).number(1, more).padded_to(4 + more),
        context.cdb.number(6, 4),
    )
}

pub fn operation_codes(context: &Context) -> Outcome<Plan> {
    const UNMAP: u8 = 0x42;
    let cdb = &context.cdb;
    let with_timeouts = context.has(2, 0x80);
    // A descriptor that specifies no time-out.
    let timeouts = if with_timeouts { fields().number(2, 10).padded_to(12) } else { Vec::new() };
    let is_thin = context.backing()?.provisioning != Provisioning::Full;
    let commands = commands_of(context.unit().kind);
    let supported = || commands.iter().filter(move |command| is_thin || command.code() != UNMAP);
    let (options, action) = (cdb.0[2] & 7, u16::from_be_bytes([cdb.0[4], cdb.0[5]]));
    if options == 0 {
        let describe = |command: &Definition| {
            let action = command.service_action();
            let flags = u8::from(with_timeouts) << 1 | u8::from(action.is_some());
            let head = fields().bytes(&[command.code(), 0]).number(2, action.unwrap_or(0));
            head.bytes(&[0, flags]).number(2, command.usage.len()).bytes(&timeouts).0
        };
        return answer(
            fields().counted(4, &supported().flat_map(describe).collect::<Vec<_>>()).0,
            cdb.number(6, 4),
        );
    }
    let mut same_code = supported().filter(|command| command.code() == cdb.0[3]).peekable();
    let has_actions = same_code.peek().map(|command| command.service_action().is_some());
    require(
        matches!((options, has_actions), (1, None | Some(false)) | (2, None | Some(true)) | (3, _)),
        Fault::in_cdb(2),
    )?;
    let data = match same_code
        .find(|command| options == 1 || command.service_action().unwrap_or(0) == action)
    {
        Some(command) => {
            fields()
                .bytes(&[0, u8::from(with_timeouts) << 7 | 3])
                .counted(2, command.usage)
                .bytes(&timeouts)
                .0
        }
        None => vec![0, 1, 0, 0],
    };
    answer(data, cdb.number(6, 4))
}
