//! The command tables. They dispatch commands and answer REPORT SUPPORTED OPERATION CODES.

use super::{
    Plan, block, copy, inquiry, log, maintenance, mode, optical, provisioning, report, reserve,
};
use crate::disk::Kind;
use crate::disk::context::Context;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::reservations::Class;
use crate::scsi::{Cdb, Sense};

/// One row of the command table.
pub struct Definition {
    /// The CDB's usage data: the operation code, any service action, and a bit for each that we read.
    pub(super) usage: &'static [u8],
    pub class: Class,
    pub prepare: fn(&Context) -> Outcome<Plan>,
}

const NACA: u8 = 0x04;

macro_rules! commands {
    ($($class:ident $prepare:path, $usage:literal;)*) => {
        &[$(Definition { usage: &hex_literal::hex!($usage), class: Class::$class, prepare: $prepare }),*]
    };
}

static DISK: &[Definition] = commands! {
    Read block::read,                    "28 18 ffffffff 00 ffff 00";
    Write block::write,                  "2a 18 ffffffff 00 ffff 00";
    Read block::read,                    "88 18 ffffffffffffffff ffffffff 00 00";
    Write block::write,                  "8a 18 ffffffffffffffff ffffffff 00 00";
    Read block::read,                    "08 1fffff ff 00";
    Write block::write,                  "0a 1fffff ff 00";
    Read block::read,                    "a8 18 ffffffff ffffffff 00 00";
    Write block::write,                  "aa 18 ffffffff ffffffff 00 00";
    Control block::synchronize_cache,    "35 02 ffffffff 00 ffff 00";
    Control block::synchronize_cache,    "91 02 ffffffffffffffff ffffffff 00 00";
    Read block::verify,                  "2f 16 ffffffff 00 ffff 00";
    Read block::verify,                  "af 16 ffffffff ffffffff 00 00";
    Read block::verify,                  "8f 16 ffffffffffffffff ffffffff 00 00";
    Write block::write_and_verify,       "2e 12 ffffffff 00 ffff 00";
    Write block::write_and_verify,       "ae 12 ffffffff ffffffff 00 00";
    Write block::write_and_verify,       "8e 12 ffffffffffffffff ffffffff 00 00";
    Write block::or_write,               "8b 18 ffffffffffffffff ffffffff 00 00";
    Write block::compare_and_write,      "89 18 ffffffffffffffff 000000 ff 00 00";
    Read block::prefetch,                "34 02 ffffffff 00 ffff 00";
    Read block::prefetch,                "90 02 ffffffffffffffff ffffffff 00 00";
    Status block::start_stop_unit,       "1b 01 00 0f f7 00";
    Write provisioning::write_same,      "41 08 ffffffff 00 ffff 00";
    Write provisioning::write_same,      "93 09 ffffffffffffffff ffffffff 00 00";
    Write provisioning::unmap,           "42 00 00000000 00 ffff 00";
    Read provisioning::get_lba_status,   "9e 12 ffffffffffffffff ffffffff 00 00";
    Write maintenance::format_unit,      "04 3f 00 0000 00";
    Control maintenance::send_diagnostic, "1d f7 00 ffff 00";
    Status log::sense,                   "4d 00 ff ff 00 ffff ffff 00";
    Status report::test_unit_ready,      "00 00 000000 00";
    Identify report::request_sense,      "03 01 0000 ff 00";
    Identify inquiry::inquiry,           "12 01 ff ffff 00";
    Identify report::report_luns,        "a0 00 ff 000000 ffffffff 00 00";
    Free report::read_capacity_10,       "25 00 00000000 0000 00 00";
    Free report::read_capacity_16,       "9e 10 0000000000000000 ffffffff 00 00";
    Read report::read_defect_data,       "37 00 1f 00000000 ffff 00";
    Read report::read_defect_data,       "b7 1f 00000000 ffffffff 00 00";
    Read report::operation_codes,        "a3 0c 87 ff ffff ffffffff 00 00";
    Read report::management_functions,   "a3 0d 80 000000 ffffffff 00 00";
    Read mode::sense,                    "1a 08 ff ff ff 00";
    Read mode::sense,                    "5a 18 ff ff 000000 ffff 00";
    Control mode::select,                "15 10 0000 ff 00";
    Control mode::select,                "55 10 0000000000 ffff 00";
    Free reserve::plain,                 "16 00 000000 00";
    Free reserve::plain,                 "17 00 000000 00";
    Free reserve::plain,                 "56 00 00000000000000 00";
    Free reserve::plain,                 "57 00 00000000000000 00";
    Status reserve::persistent_in,       "5e 00 0000000000 ffff 00";
    Status reserve::persistent_in,       "5e 01 0000000000 ffff 00";
    Status reserve::persistent_in,       "5e 02 0000000000 ffff 00";
    Status reserve::persistent_in,       "5e 03 0000000000 ffff 00";
    Status reserve::persistent_out,      "5f 00 00 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 01 ff 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 02 ff 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 03 00 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 04 ff 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 05 ff 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 06 00 0000 ffffffff 00";
    Status reserve::persistent_out,      "5f 07 00 0000 ffffffff 00";
    Control copy::extended_copy,         "83 00 0000000000000000 ffffffff 00 00";
    Control copy::copy_status,           "84 00 ff 00000000000000 ffffffff 00 00";
    Read copy::operating_parameters,     "84 03 00 00000000000000 ffffffff 00 00";
};

static OPTICAL: &[Definition] = commands! {
    Read block::read,                    "28 18 ffffffff 00 ffff 00";
    Read block::read,                    "a8 18 ffffffff ffffffff 00 00";
    Read block::read,                    "88 18 ffffffffffffffff ffffffff 00 00";
    Read block::read,                    "08 1fffff ff 00";
    Write block::write,                  "2a 18 ffffffff 00 ffff 00";
    Write block::write,                  "aa 18 ffffffff ffffffff 00 00";
    Write block::write,                  "8a 18 ffffffffffffffff ffffffff 00 00";
    Read block::verify,                  "2f 16 ffffffff 00 ffff 00";
    Status report::test_unit_ready,      "35 02 ffffffff 00 ffff 00";
    Status report::test_unit_ready,      "00 00 000000 00";
    Identify report::request_sense,      "03 01 0000 ff 00";
    Identify inquiry::inquiry,           "12 01 ff ffff 00";
    Identify report::report_luns,        "a0 00 ff 000000 ffffffff 00 00";
    Free report::read_capacity_10,       "25 00 00000000 0000 00 00";
    Free report::read_capacity_16,       "9e 10 0000000000000000 ffffffff 00 00";
    Read report::operation_codes,        "a3 0c 87 ff ffff ffffffff 00 00";
    Read mode::sense,                    "1a 08 ff ff ff 00";
    Read mode::sense,                    "5a 18 ff ff 000000 ffff 00";
    Status log::sense,                   "4d 00 ff ff 00 ffff ffff 00";
    Control maintenance::send_diagnostic, "1d f7 00 ffff 00";
    Status optical::start_stop_unit,     "1b 01 00 00 f3 00";
    Status optical::prevent_removal,     "1e 00 00 00 03 00";
    Read optical::seek,                  "2b 00 ffffffff 000000 00";
    Read optical::read_toc,              "43 02 0f 000000 ff ffff c0";
    Identify optical::configuration,     "46 03 ffff 000000 ffff 00";
    Identify optical::event_status,      "4a 01 0000 ff 0000 ffff 00";
    Read optical::disc_information,      "51 07 0000000000 ffff 00";
    Read optical::track_information,     "52 03 ffffffff 00 ffff 00";
    Read optical::disc_structure,        "ad 0f 00000000 ff ff ffff 00 00";
    Status optical::set_speed,           "bb 00 ffff ffff 0000000000 00";
    Status optical::mechanism_status,    "bd 00 000000000000 ffff 00 00";
};

pub(super) fn commands_of(kind: Kind) -> &'static [Definition] {
    match kind {
        Kind::Disk => DISK,
        Kind::Optical => OPTICAL,
    }
}

impl Definition {
    pub(super) fn code(&self) -> u8 {
        self.usage[0]
    }

    pub(super) fn service_action(&self) -> Option<u16> {
        Cdb::new(self.usage, &[]).service_action()
    }

    pub fn ignores_attentions(&self) -> bool {
        self.class == Class::Identify
    }

    /// Neither ACA nor linked commands are supported.
    pub fn check_control(&self, cdb: &Cdb) -> Outcome<()> {
        let index = self.usage.len() - 1;
        require(cdb.0[index] & (NACA | 1) == 0, Fault::in_cdb(index.try_into().unwrap_or(0)))
    }
}

pub fn lookup(kind: Kind, cdb: &Cdb) -> Outcome<&'static Definition> {
    let mut same_code =
        commands_of(kind).iter().filter(|definition| definition.code() == cdb.code()).peekable();
    require(same_code.peek().is_some(), Sense::INVALID_OPERATION)?;
    let action = cdb.service_action();
    same_code
        .find(|definition| action.is_none() || definition.service_action() == action)
        .ok_or(Fault::in_cdb(1))
}
