//! The commands of a read-only optical drive (MMC-5). Its disc has one session with one data track.

use bytes::Bytes;

use super::{Context, Fields, Plan, Work, allocated, answer, fields, good};
use crate::disk::Access;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::state::{PortState, Tray};
use crate::scsi::Sense;

const CD_ROM: u16 = 0x0008;
const DVD_ROM: u16 = 0x0010;
/// The ADR and CONTROL fields of a data track.
const DATA_TRACK: u8 = 0x14;
const LEAD_OUT: u8 = 0xaa;

impl Context {
    fn with_port<T>(&self, change: impl FnOnce(&mut PortState) -> Outcome<T>) -> Outcome<T> {
        let mut state = self.unit().state.lock();
        change(state.ports.get_mut(&self.nexus.port).ok_or(Sense::NO_SUCH_LUN)?)
    }

    fn disc_blocks(&self) -> Outcome<u64> {
        Ok(self.backing()?.blocks)
    }
}

/// An address as a block number, or as minutes, seconds and frames after the lead-in.
fn address(lba: u64, as_time: bool) -> Vec<u8> {
    let frames = (lba + 150).min(256 * 60 * 75 - 1);
    match as_time {
        true => {
            fields().number(2, frames / 4500).number(1, frames / 75 % 60).number(1, frames % 75).0
        }
        false => fields().number(4, lba).0,
    }
}

/// An eject opens the tray of this host alone, until it loads it or logs in again.
pub fn start_stop_unit(_: &Context) -> Outcome<Plan> {
    const START: u8 = 0x01;
    const LOAD_OR_EJECT: u8 = 0x02;
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        context.with_port(|PortState { tray, attentions, .. }| {
            let opens = !context.has(4, START);
            if context.has(4, LOAD_OR_EJECT) && !context.has(4, 0xf0) && opens != tray.is_open {
                require(!(opens && tray.is_locked), Sense::REMOVAL_PREVENTED)?;
                tray.is_open = opens;
                tray.event = Some(if opens { Tray::MEDIA_REMOVAL } else { Tray::NEW_MEDIA });
                if !opens {
                    attentions.raise(Sense::BECAME_READY);
                }
            }
            Ok(Bytes::new())
        })
    }
    Work::in_memory(Access::Unit, run)
}

pub fn prevent_removal(_: &Context) -> Outcome<Plan> {
    const PREVENT: u8 = 0x01;
    const PERSISTENT: u8 = 0x02;
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        context.with_port(|port| {
            if !context.has(4, PERSISTENT) {
                port.tray.is_locked = context.has(4, PREVENT);
            }
            Ok(Bytes::new())
        })
    }
    Work::in_memory(Access::Unit, run)
}

pub fn seek(context: &Context) -> Outcome<Plan> {
    context.backing()?.range(context.cdb.number(2, 4), 1).and_then(|_| good())
}

/// An image has one speed.
pub fn set_speed(_: &Context) -> Outcome<Plan> {
    good()
}

pub fn read_toc(context: &Context) -> Outcome<Plan> {
    let (cdb, blocks, as_time) = (&context.cdb, context.disc_blocks()?, context.has(1, 0x02));
    let track = |number, lba| [&[0, DATA_TRACK, number, 0][..], &address(lba, as_time)].concat();
    let point = |point: u8, value: &[u8]| [&[1, DATA_TRACK, 0, point, 0, 0, 0], value].concat();
    // Older hosts put the format in the control byte.
    let format = if context.has(2, 0x0f) { cdb.0[2] & 0x0f } else { cdb.0[9] >> 6 };
    let descriptors = match (format, cdb.0[6]) {
        (0, 0 | 1) => [track(1, 0), track(LEAD_OUT, blocks)].concat(),
        (0, LEAD_OUT) => track(LEAD_OUT, blocks),
        (0, _) => return Err(Fault::in_cdb(6)),
        (1, _) => track(1, 0),
        // The first track, the last track, the lead-out and the start of track 1.
        (2, _) => [
            point(0xa0, &[0, 1, 0, 0]),
            point(0xa1, &[0, 1, 0, 0]),
            point(0xa2, &address(blocks, true)),
            point(1, &address(0, true)),
        ]
        .concat(),
        _ => return Err(Fault::in_cdb(2)),
    };
    answer(fields().counted(2, &[&[1, 1][..], &descriptors].concat()).0, cdb.number(7, 2))
}

pub fn configuration(context: &Context) -> Outcome<Plan> {
    const CURRENT: u8 = 0x01;
    const ALWAYS: u8 = 0x03;
    let has_disc = context.backing().is_ok();
    let with_disc = if has_disc { CURRENT } else { 0 };
    let profiles =
        fields().number(2, DVD_ROM).bytes(&[with_disc, 0]).number(2, CD_ROM).padded_to(8);
    let features: [(u64, u8, &[u8]); 7] = [
        (0x0000, ALWAYS, &profiles),
        // Core, on a SCSI interface; morphing; a tray that ejects and locks.
        (0x0001, ALWAYS, &[0, 0, 0, 1]),
        (0x0002, ALWAYS, &[0; 4]),
        (0x0003, ALWAYS, &[0x29, 0, 0, 0]),
        // Random reads of 2,048-byte blocks, in groups of 16; reading DVDs; power management.
        (0x0010, with_disc, &[0, 0, 8, 0, 0, 16, 1, 0]),
        (0x001f, with_disc, &[]),
        (0x0100, ALWAYS, &[]),
    ];
    let (which, first) = (context.cdb.0[1] & 3, context.cdb.number(2, 2));
    require(which != 3, Fault::in_cdb(1))?;
    let wanted = features.iter().filter(|(code, flags, _)| match which {
        0 => *code >= first,
        1 => *code >= first && flags & CURRENT != 0,
        _ => *code == first,
    });
    let head = fields().number(4, if has_disc { DVD_ROM } else { 0 });
    let list = wanted.fold(head, |list, (code, flags, data)| {
        list.number(2, *code).bytes(&[*flags]).counted(1, data)
    });
    answer(fields().counted(4, &list.0).0, context.cdb.number(7, 2))
}

/// Only media events, and only when polled.
pub fn event_status(context: &Context) -> Outcome<Plan> {
    const POLLED: u8 = 0x01;
    const MEDIA_CLASS: u8 = 4;
    const MEDIA_BIT: u8 = 1 << MEDIA_CLASS;
    const NO_EVENT: u8 = 0x80;
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        let len = context.cdb.number(7, 2);
        let report = context.with_port(|PortState { tray, .. }| {
            if !context.has(4, MEDIA_BIT) {
                return Ok(vec![NO_EVENT, MEDIA_BIT]);
            }
            // An event that does not fit stays for the next request.
            let event = tray.event.take_if(|_| len > 4).unwrap_or(0);
            let status = u8::from(context.backing().is_ok()) << 1 | u8::from(tray.is_open);
            Ok(vec![MEDIA_CLASS, MEDIA_BIT, event, status, 0, 0])
        })?;
        Ok(allocated(fields().counted(2, &report).0, len))
    }
    require(context.has(1, POLLED), Fault::in_cdb(1))?;
    Work::in_memory(Access::Nothing, run)
}

pub fn disc_information(context: &Context) -> Outcome<Plan> {
    const COMPLETE: u8 = 0x0e;
    const UNRESTRICTED: u8 = 0x20;
    context.backing()?;
    require(!context.has(1, 0x07), Fault::in_cdb(1))?;
    let information = fields().bytes(&[COMPLETE, 1, 1, 1, 1, UNRESTRICTED]).padded_to(32);
    answer(fields().counted(2, &information).0, context.cdb.number(7, 2))
}

pub fn track_information(context: &Context) -> Outcome<Plan> {
    const DATA_TRACK_MODE: u8 = 0x04;
    const MODE_1: u8 = 0x01;
    let (blocks, wanted) = (context.disc_blocks()?, context.cdb.number(2, 4));
    match context.cdb.0[1] & 3 {
        0 => require(wanted < blocks, Sense::LBA_OUT_OF_RANGE)?,
        1 | 2 => require(wanted == 1, Fault::in_cdb(2))?,
        _ => return Err(Fault::in_cdb(1)),
    }
    let head = fields().bytes(&[1, 1, 0, DATA_TRACK_MODE, MODE_1]).padded_to(18);
    let information = Fields(head).number(4, 16).number(4, blocks).padded_to(34);
    answer(fields().counted(2, &information).0, context.cdb.number(7, 2))
}

pub fn disc_structure(context: &Context) -> Outcome<Plan> {
    /// The physical number of a DVD's first sector of data.
    const DATA_START: u64 = 0x3_0000;
    let last = (DATA_START + context.disc_blocks()? - 1).min(0xff_ffff);
    require(!context.has(1, 0x0f), Fault::in_cdb(1))?;
    require(context.cdb.0[6] == 0, Fault::in_cdb(6))?;
    let structure = match context.cdb.0[7] {
        // A DVD-ROM of 120 mm with one embossed layer.
        0x00 => {
            fields().bytes(&[1, 0x0f, 1, 0]).number(4, DATA_START).number(4, last).padded_to(2048)
        }
        // No copy protection, and no region.
        0x01 => vec![0; 4],
        // The list of structures: both can be read.
        0xff => vec![0x00, 0x40, 0x08, 0x04, 0x01, 0x40, 0x00, 0x08],
        _ => return Err(Fault::in_cdb(7)),
    };
    answer(fields().counted(2, &[&[0, 0][..], &structure].concat()).0, context.cdb.number(8, 2))
}

pub fn mechanism_status(context: &Context) -> Outcome<Plan> {
    let is_open = context.with_port(|port| Ok(port.tray.is_open))?;
    answer(fields().bytes(&[0, u8::from(is_open) << 4]).padded_to(8), context.cdb.number(8, 2))
}
