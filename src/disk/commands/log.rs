//! LOG SENSE (SPC-4, 6.8 and 7.3). The counters start when the unit is opened.

use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::{Context, Plan, Work, allocated, fields};
use crate::disk::Access;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::unit::Tally;

const SUPPORTED: u8 = 0x00;
const WRITE_ERRORS: u8 = 0x02;
const READ_ERRORS: u8 = 0x03;
const STATISTICS: u8 = 0x19;
const EXCEPTIONS: u8 = 0x2f;
const PAGES: [u8; 5] = [SUPPORTED, WRITE_ERRORS, READ_ERRORS, STATISTICS, EXCEPTIONS];
const ALL_SUBPAGES: u8 = 0xff;

/// The control byte of a parameter that is never saved: a counter, or a list of bytes.
const COUNTER: u8 = 0x22;
const BINARY: u8 = 0x23;

/// Its code, its control byte and its value.
type Parameter = (u64, u8, Vec<u8>);

fn error_counters(tally: &Tally) -> Vec<Parameter> {
    const CORRECTED: u64 = 3;
    const BYTES_PROCESSED: u64 = 5;
    const UNCORRECTED: u64 = 6;
    let counts = [
        (CORRECTED, 0),
        (BYTES_PROCESSED, tally.bytes.load(Relaxed)),
        (UNCORRECTED, tally.errors.load(Relaxed)),
    ];
    counts.map(|(code, count)| (code, COUNTER, count.to_be_bytes().to_vec())).into()
}

fn parameters(context: &Context, page: u8) -> Vec<Parameter> {
    let unit = context.unit();
    match page {
        WRITE_ERRORS => error_counters(&unit.writes),
        READ_ERRORS => error_counters(&unit.reads),
        STATISTICS => {
            let block_size = context.backing().map_or(512, |backing| backing.block_size);
            let blocks = |tally: &Tally| tally.bytes.load(Relaxed) / u64::from(block_size);
            let counts = fields()
                .number(8, unit.reads.commands.load(Relaxed))
                .number(8, unit.writes.commands.load(Relaxed))
                .number(8, blocks(&unit.writes))
                .number(8, blocks(&unit.reads));
            vec![(1, COUNTER, counts.padded_to(64))]
        }
        _ => {
            // 5D/00 is a predicted failure. The last byte says that there is no thermometer.
            let failure = if unit.flush_failure().is_some() { 0x5d } else { 0 };
            vec![(0, BINARY, vec![failure, 0, 0xff])]
        }
    }
}

pub fn sense(_: &Context) -> Outcome<Plan> {
    Work::in_memory(Access::Nothing, report)
}

fn report(context: &Context, _: &[Bytes]) -> Outcome {
    const HAS_SUBPAGE: u8 = 0x40;
    let cdb = &context.cdb;
    let (page, subpage, first) = (cdb.0[2] & 0x3f, cdb.0[3], cdb.number(5, 2));
    // Neither saving nor reporting only what has changed.
    require(!context.has(1, 0x03), Fault::in_cdb(1))?;
    require(PAGES.contains(&page), Fault::in_cdb(2))?;
    let body = match (page, subpage) {
        (SUPPORTED, 0) => PAGES.to_vec(),
        (SUPPORTED, ALL_SUBPAGES) => {
            let others = PAGES[1..].iter().flat_map(|page| [*page, 0]);
            [SUPPORTED, 0, SUPPORTED, ALL_SUBPAGES].into_iter().chain(others).collect()
        }
        (_, 0) => {
            let mut wanted = parameters(context, page);
            wanted.retain(|(code, ..)| *code >= first);
            require(!wanted.is_empty(), Fault::in_cdb(5))?;
            let add = |body: super::Fields, (code, control, value): &Parameter| {
                body.number(2, *code).bytes(&[*control]).counted(1, value)
            };
            wanted.iter().fold(fields(), add).0
        }
        _ => return Err(Fault::in_cdb(3)),
    };
    let head = [page | if subpage == 0 { 0 } else { HAS_SUBPAGE }, subpage];
    Ok(allocated(fields().bytes(&head).counted(2, &body).0, cdb.number(7, 2)))
}
