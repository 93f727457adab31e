//! The commands of a CD, DVD or Blu-ray drive (MMC-6).

use std::time::Duration;

use super::Cdb;
use super::operations::{Addressing, Operation};

const TO_BURN: Duration = Duration::from_secs(2 * 3600);

pub fn lookup(cdb: &Cdb) -> Option<Operation> {
    let (asks, changes) = (Operation::asks, Operation::changes);
    let reports = |name| asks(name).with_parameters();
    let burns = |name| changes(name).taking(TO_BURN);
    // With a service action, these two codes are the maintenance commands of every device.
    let is_of_keys = cdb.service_action() == Some(0);
    Some(match cdb.code() {
        0x04 => burns("FORMAT UNIT"),
        0x1b => asks("START STOP UNIT"),
        0x2c => burns("ERASE(10)"),
        0x42 => reports("READ SUB-CHANNEL"),
        0x44 => reports("READ HEADER"),
        0x45 => asks("PLAY AUDIO(10)"),
        0x47 => asks("PLAY AUDIO MSF"),
        0x4b => asks("PAUSE/RESUME"),
        0x4e => asks("STOP PLAY/SCAN"),
        0x51 => reports("READ DISC INFORMATION"),
        0x52 => reports("READ TRACK INFORMATION"),
        0x53 => burns("RESERVE TRACK"),
        0x54 => burns("SEND OPC INFORMATION"),
        0x58 => burns("REPAIR TRACK"),
        0x5b => burns("CLOSE TRACK/SESSION"),
        0x5c => reports("READ BUFFER CAPACITY"),
        0x5d => changes("SEND CUE SHEET"),
        0xa1 => burns("BLANK"),
        // It can set the drive's region, which is possible only a few times.
        0xa3 if is_of_keys => changes("SEND KEY"),
        0xa4 if is_of_keys => asks("REPORT KEY"),
        0xa5 => asks("PLAY AUDIO(12)"),
        0xa6 => asks("LOAD/UNLOAD MEDIUM"),
        0xa7 => asks("SET READ AHEAD"),
        0xac => reports("GET PERFORMANCE"),
        // Some of these structures hold keys, so traces do not keep them.
        0xad => asks("READ DISC STRUCTURE"),
        0xb6 => changes("SET STREAMING"),
        0xb9 => asks("READ CD MSF").at_any_block(),
        0xba => asks("SCAN"),
        0xbb => asks("SET CD SPEED"),
        0xbd => reports("MECHANISM STATUS"),
        0xbe => Operation { addressing: Addressing::ThreeByteLength, ..asks("READ CD") },
        0xbf => burns("SEND DISC STRUCTURE"),
        _ => return None,
    })
}
