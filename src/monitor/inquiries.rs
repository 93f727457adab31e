//! Learns the type of each logical unit from what the target says.
//!
//! Policies go by the type, so an initiator must not be able to pass off other data, such as a block
//! that it has chosen, as the answer to an INQUIRY.

use super::devices::Devices;
use super::tasks::Task;
use crate::pdu::{Header, LunField, Opcode, Pdu, flag};
use crate::scsi::{Cdb, Device, Reply, Sense};
use crate::trace::PduRecord;

const INQUIRY: u8 = 0x12;
const REQUEST_SENSE: u8 = 0x03;

/// How far a task has come in telling its unit's type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Inquiry {
    /// Another command, or an INQUIRY of an odd form.
    No,
    Asked,
    /// With the first byte of the data, which counts only once the status is good. With any other
    /// status, a target may send whatever its buffer held.
    Answered(u8),
}

impl Inquiry {
    pub fn of(request: &Header) -> Self {
        let cdb = request.cdb();
        let is_plain = request.opcode() == Opcode::SCSI_COMMAND
            && (cdb[0], cdb[1] & !1) == (INQUIRY, 0)
            && request.flags() & (flag::READ | flag::WRITE) == flag::READ
            && (request.ahs_len(), request.data_len()) == (0, 0);
        if is_plain { Self::Asked } else { Self::No }
    }
}

/// Whether this can be the start of what the CDB asks for.
fn fits(cdb: &Cdb, data: &[u8]) -> bool {
    let is_other_page = cdb.0[1] & 1 == 1 && data.get(1).is_some_and(|page| *page != cdb.0[2]);
    data.len() <= cdb.length(3, 2) && !is_other_page
}

/// Takes a PDU of an INQUIRY's task. `is_sure` is false if it may belong to another with that tag.
#[cold]
pub fn follow(task: &mut Task, pdu: &Pdu, is_sure: bool, devices: &Devices) {
    let (header, Some(command)) = (pdu.header(), task.command) else { return };
    if header.opcode() == Opcode::DATA_IN && header.buffer_offset() == 0 && header.data_len() > 0 {
        let is_sound =
            task.inquiry == Inquiry::Asked && pdu.data_intact() && fits(&command.cdb, pdu.data());
        let peripheral = Reply::to(&command.cdb, pdu.data()).and_then(Reply::peripheral);
        task.inquiry = peripheral.filter(|_| is_sound).map_or(Inquiry::No, Inquiry::Answered);
    }
    if !header.has_scsi_status() {
        return;
    }
    let Inquiry::Answered(byte) = std::mem::replace(&mut task.inquiry, Inquiry::No) else { return };
    match Device::of_peripheral(byte) {
        _ if header.tells_of_failure() => {}
        Some(device) if is_sure => devices.learn(task.lun_field, device),
        Some(device) if devices.get(task.lun_field) == Some(device) => {}
        _ => devices.forget(task.lun_field),
    }
}

/// Forgets the units that may have been replaced, by the sense data in a PDU about the LUN `field`.
pub fn heed_sense(record: &PduRecord, field: LunField, devices: &Devices) {
    let is_requested = record.header.opcode() == Opcode::DATA_IN
        && record.command.is_some_and(|command| command.cdb.code() == REQUEST_SENSE);
    match if is_requested { Sense::parse(record.data()) } else { record.sense() } {
        // Any one unit may report this for all.
        Some(Sense::LUNS_CHANGED) => devices.forget_all(),
        Some(Sense::INQUIRY_DATA_CHANGED | Sense::NO_SUCH_LUN) => devices.forget(field),
        _ => {}
    }
}
