//! INQUIRY and its vital product data pages (SPC-4, 6.6 and 7.8; SBC-3, 6.6).

use super::block::MAX_PREFETCH;
use super::provisioning::{MAX_UNMAP, MAX_UNMAP_DESCRIPTORS};
use super::{Context, Fields, Plan, allocated, answer, fields};
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::{Description, Kind, MAX_TRANSFER};
use crate::medium::Provisioning;
use crate::scsi::Cdb;

const DISK: u8 = 0x00;
const OPTICAL: u8 = 0x05;
const NO_UNIT: u8 = 0x7f;
/// An optical drive has the first three.
const PAGES: [u8; 7] = [0x00, 0x80, 0x83, 0x86, 0xb0, 0xb1, 0xb2];
/// SAM-5, iSCSI, SPC-4 and SBC-3, with no version claimed.
const STANDARDS: [u8; 8] = [0x00, 0xa0, 0x09, 0x60, 0x04, 0x60, 0x04, 0xc0];
/// The same with MMC-5 in place of SBC-3.
const OPTICAL_STANDARDS: [u8; 8] = [0x00, 0xa0, 0x09, 0x60, 0x04, 0x60, 0x04, 0x20];
const OPTIMAL_TRANSFER: usize = 1 << 20;
pub const NAA_DESIGNATOR: u8 = 3;

fn wanted_page(cdb: &Cdb) -> Outcome<Option<u8>> {
    require(cdb.0[1] & 0x02 == 0, Fault::in_cdb(1))?;
    let vital = cdb.0[1] & 0x01 != 0;
    require(vital || cdb.0[2] == 0, Fault::in_cdb(2))?;
    Ok(vital.then_some(cdb.0[2]))
}

fn standard(device_type: u8, description: &Description) -> Vec<u8> {
    const REMOVABLE: u8 = 0x80;
    const SPC_4: u8 = 0x06;
    const HISUP_AND_FORMAT_2: u8 = 0x12;
    const THIRD_PARTY_COPY: u8 = 0x08;
    const COMMAND_QUEUING: u8 = 0x02;
    let (removable, copy, standards) = match device_type {
        OPTICAL => (REMOVABLE, 0, OPTICAL_STANDARDS),
        _ => (0, THIRD_PARTY_COPY, STANDARDS),
    };
    let head =
        [device_type, removable, SPC_4, HISUP_AND_FORMAT_2, 96 - 5, copy, 0, COMMAND_QUEUING];
    let Description { vendor, product, .. } = description;
    let identified = fields().bytes(&head).bytes(format!("{vendor:8}{product:16}0001").as_bytes());
    Fields(identified.padded_to(58)).bytes(&standards).padded_to(96)
}

fn page(device_type: u8, code: u8, body: &[u8]) -> Vec<u8> {
    fields().bytes(&[device_type, code]).counted(2, body).0
}

pub fn of_absent_unit(cdb: &Cdb) -> Outcome {
    let data = match wanted_page(cdb)? {
        None => standard(NO_UNIT, &Description::default()),
        Some(0) => page(NO_UNIT, 0, &[0]),
        Some(code) => page(NO_UNIT, code, &[]),
    };
    Ok(allocated(data, cdb.number(3, 2)))
}

pub fn inquiry(context: &Context) -> Outcome<Plan> {
    let device_type = if context.unit().kind == Kind::Disk { DISK } else { OPTICAL };
    let wanted = wanted_page(&context.cdb)?;
    context.nexus.note_identified(context.lun, context.unit());
    let data = match wanted {
        None => standard(device_type, &context.description()),
        Some(code) => page(device_type, code, &vital_data(context, code)?),
    };
    answer(data, context.cdb.number(3, 2))
}

fn vital_data(context: &Context, code: u8) -> Outcome<Vec<u8>> {
    let pages = if context.unit().kind == Kind::Disk { &PAGES[..] } else { &PAGES[..3] };
    require(pages.contains(&code), Fault::in_cdb(2))?;
    let description = context.description();
    Ok(match code {
        0x00 => pages.to_vec(),
        0x80 => description.serial.clone().into_bytes(),
        0x83 => designators(context),
        // The head of queue, ordered and simple task attributes; whether there is a volatile cache.
        0x86 => fields().bytes(&[0, 0x07, description.write_cache.into()]).padded_to(60),
        0xb0 => block_limits(context)?,
        0xb1 => {
            let rate = description.is_rotational.map_or(0, |turns| if turns { 7200 } else { 1 });
            fields().number(2, rate).padded_to(60)
        }
        _ => match context.backing()?.provisioning {
            // LBPU, LBPWS, LBPWS10 and LBPRZ; thin.
            Provisioning::Thin => vec![0, 0xe4, 0x02, 0],
            Provisioning::DiscardOnly => vec![0, 0x80, 0x02, 0],
            Provisioning::Full => vec![0; 4],
        },
    })
}

/// There is no T10 vendor identifier, of which some hosts compare only the first characters.
fn designators(context: &Context) -> Vec<u8> {
    const BINARY: u8 = 1;
    const UTF_8: u8 = 3;
    const OVER_ISCSI: u8 = 0x50;
    const OF_PORT: u8 = 0x90;
    const OF_DEVICE: u8 = 0xa0;
    const RELATIVE_PORT: u8 = 4;
    const NAME: u8 = 8;
    let name = |name: &str| {
        fields().bytes(name.as_bytes()).padded_to((name.len() + 1).next_multiple_of(4))
    };
    let device = &context.nexus.device;
    let designators = [
        ([BINARY, NAA_DESIGNATOR], context.unit().naa.to_vec()),
        ([OVER_ISCSI | BINARY, OF_PORT | RELATIVE_PORT], vec![0, 0, 0, 1]),
        ([OVER_ISCSI | UTF_8, OF_PORT | NAME], name(&device.port_name)),
        ([OVER_ISCSI | UTF_8, OF_DEVICE | NAME], name(&device.name)),
    ];
    designators.iter().fold(fields(), |page, (kind, value)| page.bytes(kind).counted(2, value)).0
}

fn block_limits(context: &Context) -> Outcome<Vec<u8>> {
    let backing = context.backing()?;
    let (blocks, physical) =
        (|bytes| backing.blocks_in(bytes), context.blocks_per_physical(backing));
    let if_thin = |value: u64| if backing.provisioning == Provisioning::Full { 0 } else { value };
    Ok(fields()
        .bytes(&[0, u8::MAX])
        .number(2, physical)
        .number(4, blocks(MAX_TRANSFER))
        .number(4, blocks(OPTIMAL_TRANSFER))
        .number(4, blocks(MAX_PREFETCH))
        .number(4, if_thin(blocks(MAX_UNMAP)))
        .number(4, if_thin(MAX_UNMAP_DESCRIPTORS as u64))
        .number(4, if_thin(physical))
        .number(4, if_thin(1 << 31))
        .padded_to(60))
}
