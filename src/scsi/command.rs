//! What a CDB means for the type of device that it is sent to.
//!
//! Tapes, changers and optical drives each have a table. A code that is not in it, and every code
//! for any other or an unknown type, has the meaning of [`operations`](super::operations).

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::time::Duration;

use super::operations::{Addressing, Operation};
use super::{Cdb, Device, Extent, Lun, Reach, Sense, changer, optical, tape};

/// A SCSI command, with all that decides its meaning.
#[derive(Clone, Copy)]
pub struct Command {
    pub lun: Lun,
    pub cdb: Cdb,
    /// None until the unit has answered an INQUIRY.
    pub device: Option<Device>,
    pub data_out: DataOut,
}

/// What the initiator sends with a command.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DataOut {
    Nothing,
    Unread,
    /// A parameter list that has been read whole, and changes nothing on the medium.
    Harmless,
}

/// What the CDB of a tape or a changer names in place of blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Particulars {
    /// In blocks if `is_fixed`, else in bytes.
    pub transfer_length: Option<u64>,
    pub is_fixed: Option<bool>,
    pub unit: Option<&'static str>,
    pub count: Option<u64>,
    pub is_reverse: Option<bool>,
    pub position: Option<u64>,
    pub element: Option<u64>,
    pub source: Option<u64>,
    pub destination: Option<u64>,
}

impl Command {
    /// The names of the operations of every type of device.
    pub fn names() -> Vec<&'static str> {
        let cdbs = (0..=u8::MAX).map(|code| Cdb::new(&[code], &[]));
        let own =
            cdbs.flat_map(|cdb| [tape::lookup(&cdb), changer::lookup(&cdb), optical::lookup(&cdb)]);
        let names = own.flatten().map(|operation| operation.name).chain(Cdb::names());
        names.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Its row in the table of its own type of device.
    #[inline]
    fn own(&self) -> Option<Operation> {
        match self.device? {
            Device::Disk | Device::Other => None,
            Device::Tape => tape::lookup(&self.cdb),
            Device::Changer => changer::lookup(&self.cdb),
            Device::Optical => optical::lookup(&self.cdb),
        }
    }

    pub fn is_for_tape(&self) -> bool {
        self.device == Some(Device::Tape)
    }

    pub fn name(&self) -> Cow<'static, str> {
        self.own().map_or_else(|| self.cdb.name(), |operation| operation.name.into())
    }

    /// True unless it is known to change nothing that is stored.
    pub fn modifies(&self) -> bool {
        let has_data = self.data_out == DataOut::Unread;
        match self.own() {
            Some(_) if self.data_out == DataOut::Harmless => false,
            // Some of these codes write to a disk, such as 0x42 and 0x51, but only with data. So a
            // type that has gone stale lets no write through.
            Some(operation) => operation.modifies || has_data,
            // With data, these two are SEND EVENT and SEND KEY to an optical drive.
            None if has_data && matches!(self.cdb.code(), 0xa2 | 0xa3) => {
                self.device != Some(Device::Disk) || self.cdb.modifies()
            }
            None => self.cdb.modifies(),
        }
    }

    /// Whether its parameter list may show that it is harmless.
    pub fn may_have_harmless_list(&self) -> bool {
        self.is_for_tape() && tape::short_mode_select(&self.cdb).is_some()
    }

    /// The command, once its whole parameter list is known and can no longer change.
    pub fn with_list(self, list: &[u8]) -> Self {
        match self.is_for_tape() && tape::sets_no_mode_page(&self.cdb, list) {
            true => Self { data_out: DataOut::Harmless, ..self },
            false => self,
        }
    }

    #[inline]
    pub fn is_read(&self) -> bool {
        self.cdb.is_read()
            || matches!(
                (self.device, self.cdb.code()),
                (Some(Device::Tape), 0x0f | 0x81) | (Some(Device::Optical), 0xb9 | 0xbe)
            )
    }

    #[inline]
    pub fn is_write(&self) -> bool {
        self.cdb.is_write()
    }

    /// The FUA bit, where there is one.
    pub fn forces_unit_access(&self) -> Option<bool> {
        self.cdb.forces_unit_access().filter(|_| self.own().is_none())
    }

    /// Whether its data is known to describe the device, and to hold nothing that users stored.
    pub fn moves_only_parameters(&self) -> bool {
        self.own().map_or_else(|| self.cdb.moves_only_parameters(), |own| own.has_parameters)
    }

    /// WRITE SAME of zero blocks, which means all that follow.
    pub fn writes_to_the_end(&self) -> bool {
        self.cdb.writes_to_the_end() && self.own().is_none()
    }

    /// SYNCHRONIZE CACHE of the whole disk.
    pub fn flushes_all(&self) -> bool {
        self.cdb.flushes_all() && self.own().is_none()
    }

    /// The blocks that the CDB names, if it names any.
    #[inline]
    pub fn extent(&self) -> Option<Extent> {
        self.own().map_or_else(|| self.cdb.extent(), |own| self.cdb.extent_by(own.addressing))
    }

    /// A tape has no block addresses, so whatever reads or changes it may touch any block.
    pub fn reach(&self) -> Reach {
        let Some(own) = self.own() else { return self.cdb.reach() };
        match self.cdb.extent_by(own.addressing) {
            Some(extent) if !self.modifies() => Reach::Blocks(extent),
            _ if own.addressing == Addressing::Anywhere || self.modifies() => Reach::Unknown,
            _ => Reach::Nothing,
        }
    }

    pub fn particulars(&self) -> Particulars {
        match self.device {
            Some(Device::Tape) => tape::particulars(&self.cdb),
            Some(Device::Changer) => changer::particulars(&self.cdb),
            _ => Particulars::default(),
        }
    }

    /// How long a healthy device may take, if the command sets machinery in motion.
    pub fn longest_time(&self) -> Option<Duration> {
        self.own()?.longest_time
    }

    /// The same for a disk, if the command may work on much of it or spin it up.
    pub fn longest_time_on_disk(&self) -> Option<Duration> {
        match self.cdb.code() {
            // FORMAT UNIT, SEND DIAGNOSTIC and SANITIZE.
            0x04 | 0x1d | 0x48 => Some(Duration::from_secs(48 * 3600)),
            // START STOP UNIT, WRITE SAME, UNMAP and EXTENDED COPY.
            0x1b | 0x41 | 0x93 | 0x42 | 0x83 => Some(Duration::from_secs(60)),
            _ => None,
        }
    }

    /// Whether CHECK CONDITION with this sense is an ordinary way for it to end.
    pub fn ends_well_with(&self, sense: Sense) -> bool {
        self.is_for_tape() && tape::tells_where_it_stopped(sense, self.modifies())
    }

    /// For MODE SENSE of a device that has a write-protect bit: the offset of that bit's byte.
    pub fn write_protect_offset(&self) -> Option<usize> {
        match (self.device, self.cdb.code()) {
            (Some(Device::Changer | Device::Optical | Device::Other), _) => None,
            (_, 0x1a) => Some(2),
            (_, 0x5a) => Some(3),
            _ => None,
        }
    }
}
