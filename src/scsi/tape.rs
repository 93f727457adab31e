//! The commands of a tape drive (SSC-4).

use std::time::Duration;

use super::operations::Operation;
use super::{Cdb, Particulars, Sense, number};

// Each is a little under the time-out of Linux's st driver.
const TO_TRANSFER: Duration = Duration::from_secs(14 * 60);
const TO_WIND: Duration = Duration::from_secs(3 * 3600);
const TO_ERASE: Duration = Duration::from_secs(30 * 3600);

/// What SPACE counts, by its code.
pub const SPACE_UNITS: [&str; 4] = ["blocks", "filemarks", "sequential-filemarks", "end-of-data"];

pub fn lookup(cdb: &Cdb) -> Option<Operation> {
    let (asks, changes) = (Operation::asks, Operation::changes);
    let reads = |name| asks(name).at_any_block().taking(TO_TRANSFER);
    let writes = |name| changes(name).taking(TO_TRANSFER);
    let winds = |name| asks(name).taking(TO_WIND);
    // With a count of zero and no flag but IMMED, it only flushes the drive's buffer.
    let is_flush = || particulars(cdb).count == Some(0) && cdb.0[1] & !1 == 0;
    let marks = |name| Operation { modifies: !is_flush(), ..writes(name) };
    Some(match cdb.code() {
        0x01 => winds("REWIND"),
        0x04 => changes("FORMAT MEDIUM").taking(TO_ERASE),
        0x08 => reads("READ(6)"),
        0x0a => writes("WRITE(6)"),
        0x0b => changes("SET CAPACITY").taking(TO_WIND),
        0x0f => reads("READ REVERSE(6)"),
        0x10 => marks("WRITE FILEMARKS(6)"),
        0x11 => winds("SPACE(6)"),
        0x13 => reads("VERIFY(6)").taking(TO_WIND),
        0x14 => reads("RECOVER BUFFERED DATA"),
        // The medium partition page erases the tape.
        0x15 => changes("MODE SELECT(6)").with_parameters().taking(TO_WIND),
        0x19 => changes("ERASE(6)").taking(TO_ERASE),
        0x1b => winds("LOAD UNLOAD"),
        0x1d => changes("SEND DIAGNOSTIC").taking(TO_WIND),
        0x2b => winds("LOCATE(10)"),
        0x34 => asks("READ POSITION").with_parameters(),
        0x44 => asks("REPORT DENSITY SUPPORT").with_parameters(),
        0x55 => changes("MODE SELECT(10)").with_parameters().taking(TO_WIND),
        0x80 => marks("WRITE FILEMARKS(16)"),
        0x81 => reads("READ REVERSE(16)"),
        0x82 => changes("ALLOW OVERWRITE"),
        0x88 => reads("READ(16)"),
        0x8a => writes("WRITE(16)"),
        0x8f => reads("VERIFY(16)").taking(TO_WIND),
        0x91 => winds("SPACE(16)"),
        0x92 => winds("LOCATE(16)"),
        0x93 => changes("ERASE(16)").taking(TO_ERASE),
        0xa7 => winds("MOVE MEDIUM ATTACHED"),
        0xb4 => asks("READ ELEMENT STATUS ATTACHED").with_parameters(),
        _ => return None,
    })
}

pub fn particulars(cdb: &Cdb) -> Particulars {
    let none = Particulars::default();
    let transfer = |offset| Particulars {
        transfer_length: Some(cdb.number(offset, 3)),
        is_fixed: Some(cdb.0[1] & 1 == 1),
        ..none
    };
    let space = |count: i64| Particulars {
        unit: SPACE_UNITS.get(usize::from(cdb.0[1] & 0x0f)).copied(),
        count: Some(count.unsigned_abs()),
        is_reverse: Some(count < 0),
        ..none
    };
    match cdb.code() {
        0x08 | 0x0a | 0x0f | 0x13 | 0x14 => transfer(2),
        0x81 | 0x88 | 0x8a | 0x8f => transfer(12),
        0x10 => Particulars { count: Some(cdb.number(2, 3)), ..none },
        0x80 => Particulars { count: Some(cdb.number(12, 3)), ..none },
        // The count is a signed number of 24 bits.
        0x11 => space((cdb.number(2, 3) << 40).cast_signed() >> 40),
        0x91 => space(cdb.number(4, 8).cast_signed()),
        0x2b => Particulars { position: Some(cdb.number(3, 4)), ..none },
        0x92 => Particulars { position: Some(cdb.number(4, 8)), ..none },
        _ => none,
    }
}

/// For a MODE SELECT that saves nothing and is no longer than a header and one block descriptor:
/// the lengths of that header and of the whole list.
pub fn short_mode_select(cdb: &Cdb) -> Option<(usize, usize)> {
    let (header, len) = match cdb.code() {
        0x15 => (4, cdb.length(4, 1)),
        0x55 => (8, cdb.length(7, 2)),
        _ => return None,
    };
    const PAGE_FORMAT: u8 = 0x10;
    (cdb.0[1] & !PAGE_FORMAT == 0 && (len == header || len == header + 8)).then_some((header, len))
}

/// Whether a MODE SELECT sets no more than block size, density and buffering. Its length alone does
/// not tell, because a medium partition page is as short as a block descriptor.
pub fn sets_no_mode_page(cdb: &Cdb, list: &[u8]) -> bool {
    let Some((header, len)) = short_mode_select(cdb) else { return false };
    let descriptor_len = if header == 4 { number(list, 3, 1) } else { number(list, 4, 4) };
    list.len() == len
        && descriptor_len == u64::try_from(len - header).ok()
        // A tape's number of blocks is always zero. A disk's would set its capacity.
        && number(list, header, 4).is_none_or(|word| word & 0xff_ffff == 0)
}

/// Whether sense data only says where a command stopped: at a record of another length, a filemark,
/// the warning before the end of the tape, or the end of the data.
pub fn tells_where_it_stopped(sense: Sense, modifies: bool) -> bool {
    const BLANK_CHECK: u8 = 8;
    sense.asc == 0 && (sense.key == 0 || (sense.key == BLANK_CHECK && !modifies))
}
