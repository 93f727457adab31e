//! The commands of a medium changer (SMC-3).

use std::time::Duration;

use super::operations::Operation;
use super::{Cdb, Particulars};

const TO_MOVE: Duration = Duration::from_secs(30 * 60);
/// An inventory visits every slot of the library.
const TO_SCAN: Duration = Duration::from_secs(3 * 3600);

pub fn lookup(cdb: &Cdb) -> Option<Operation> {
    let (asks, changes) = (Operation::asks, Operation::changes);
    Some(match cdb.code() {
        0x07 => asks("INITIALIZE ELEMENT STATUS").taking(TO_SCAN),
        0x1b => changes("OPEN/CLOSE IMPORT/EXPORT ELEMENT").taking(TO_MOVE),
        0x2b => asks("POSITION TO ELEMENT").taking(TO_MOVE),
        0x37 => asks("INITIALIZE ELEMENT STATUS WITH RANGE").taking(TO_SCAN),
        0x44 => asks("REPORT VOLUME TYPES SUPPORTED").with_parameters(),
        // A move changes nothing on any cartridge, and no restore from a library can start without one.
        0xa5 => asks("MOVE MEDIUM").taking(TO_MOVE),
        0xa6 => asks("EXCHANGE MEDIUM").taking(TO_MOVE),
        0xb5 => asks("REQUEST VOLUME ELEMENT ADDRESS").with_parameters(),
        0xb6 => changes("SEND VOLUME TAG").with_parameters(),
        0xb8 => asks("READ ELEMENT STATUS").with_parameters().taking(TO_MOVE),
        _ => return None,
    })
}

pub fn particulars(cdb: &Cdb) -> Particulars {
    let (none, at) = (Particulars::default(), |offset| Some(cdb.number(offset, 2)));
    match cdb.code() {
        0x2b => Particulars { destination: at(4), ..none },
        0xa5 | 0xa6 => Particulars { source: at(4), destination: at(6), ..none },
        0x37 => Particulars { element: at(2), count: at(6), ..none },
        0xb5 | 0xb8 => Particulars { element: at(2), count: at(4), ..none },
        _ => none,
    }
}
