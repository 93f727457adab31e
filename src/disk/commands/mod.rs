//! The command table. It dispatches commands and answers REPORT SUPPORTED OPERATION CODES.

mod block;
mod copy;
mod inquiry;
mod mode;
mod provisioning;
mod report;
mod reserve;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

pub use copy::CopyResults;

use super::outcome::{Fault, Outcome, require};
use super::reservations::Class;
use super::unit::Modes;
use super::{Access, Backing, Nexus, Unit};
use crate::scsi::{Cdb, Lun, Sense};

/// A command, and the state of its unit when it was admitted.
pub struct Context {
    pub nexus: Arc<Nexus>,
    pub unit: Arc<Unit>,
    pub backing: Option<Arc<Backing>>,
    pub cdb: Cdb,
    /// The size of the initiator's data-out buffer.
    pub buffer_len: usize,
    pub aborts: u64,
}

/// What checking a CDB yields: the answer itself, or work that is still to run.
pub enum Plan {
    Answer(Bytes),
    Work(Work),
}

type Run = fn(&Context, &[Bytes]) -> Outcome;
type RunNow = fn(&Context, &[Bytes]) -> Option<Outcome>;

/// A checked command: the blocks that it claims, the data that it moves and the code that runs it.
pub struct Work {
    pub access: Access,
    pub data_out: usize,
    pub data_in: usize,
    /// Tried first, on a network thread. It must not block, and gives None if it would.
    run_now: Option<RunNow>,
    never_blocks: bool,
    pub run: Run,
}

impl Work {
    fn new(access: Access, run: Run) -> Self {
        Self { access, data_out: 0, data_in: 0, run_now: None, never_blocks: false, run }
    }

    /// For a report on state that earlier commands may change, so that it is made in its turn.
    fn in_memory(access: Access, run: Run) -> Outcome<Plan> {
        Self { never_blocks: true, ..Self::new(access, run) }.plan()
    }

    pub fn try_now(&self, context: &Context, data: &[Bytes]) -> Option<Outcome> {
        if self.never_blocks {
            Some((self.run)(context, data))
        } else {
            self.run_now?(context, data)
        }
    }

    fn taking(self, data_out: usize) -> Self {
        Self { data_out, ..self }
    }

    fn giving(self, data_in: usize) -> Self {
        Self { data_in, ..self }
    }

    fn or_now(self, run_now: RunNow) -> Self {
        Self { run_now: Some(run_now), ..self }
    }

    fn plan(self) -> Outcome<Plan> {
        Ok(Plan::Work(self))
    }
}

/// One row of the command table.
pub struct Definition {
    /// The CDB's usage data: the operation code, any service action, and a bit for each that we read.
    usage: &'static [u8],
    pub class: Class,
    pub prepare: fn(&Context) -> Outcome<Plan>,
}

const NACA: u8 = 0x04;

macro_rules! commands {
    ($($class:ident $prepare:path, $usage:literal;)*) => {
        &[$(Definition { usage: &hex_literal::hex!($usage), class: Class::$class, prepare: $prepare }),*]
    };
}

static COMMANDS: &[Definition] = commands! {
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

impl Definition {
    fn code(&self) -> u8 {
        self.usage[0]
    }

    fn service_action(&self) -> Option<u16> {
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

pub fn lookup(cdb: &Cdb) -> Outcome<&'static Definition> {
    let mut same_code =
        COMMANDS.iter().filter(|definition| definition.code() == cdb.code()).peekable();
    require(same_code.peek().is_some(), Sense::INVALID_OPERATION)?;
    let action = cdb.service_action();
    same_code
        .find(|definition| action.is_none() || definition.service_action() == action)
        .ok_or(Fault::in_cdb(1))
}

/// The answer for a LUN that has no unit (SAM-5, 5.11).
pub fn without_unit(nexus: &Nexus, lun: Lun, cdb: &Cdb) -> Outcome {
    match cdb.code() {
        0x03 => Ok(report::sense_data(cdb, Sense::NO_SUCH_LUN)),
        0x12 => inquiry::of_absent_unit(cdb),
        0xa0 if lun == Lun(0) => report::lun_list(nexus, cdb),
        _ => Err(Sense::NO_SUCH_LUN.into()),
    }
}

/// Cuts data to the allocation length. The length fields inside it stay whole.
fn allocated(mut data: Vec<u8>, allocation_length: u64) -> Bytes {
    data.truncate(allocation_length.try_into().unwrap_or(usize::MAX));
    data.into()
}

fn answer(data: Vec<u8>, allocation_length: u64) -> Outcome<Plan> {
    Ok(Plan::Answer(allocated(data, allocation_length)))
}

fn good() -> Outcome<Plan> {
    Ok(Plan::Answer(Bytes::new()))
}

/// Builds parameter data out of big-endian fields.
#[derive(Default)]
struct Fields(Vec<u8>);

impl Fields {
    fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// `value` in `len` bytes, or all ones if it does not fit.
    fn number(self, len: usize, value: impl TryInto<u64>) -> Self {
        let value = value.try_into().unwrap_or(u64::MAX).min(u64::MAX >> (64 - 8 * len));
        self.bytes(&value.to_be_bytes()[8 - len..])
    }

    /// `bytes` after their length, which takes `len` bytes.
    fn counted(self, len: usize, bytes: &[u8]) -> Self {
        self.number(len, bytes.len()).bytes(bytes)
    }

    fn padded_to(mut self, len: usize) -> Vec<u8> {
        self.0.resize(len.max(self.0.len()), 0);
        self.0
    }
}

fn fields() -> Fields {
    Fields::default()
}

impl Context {
    fn backing(&self) -> Outcome<&Backing> {
        Ok(self.backing.as_ref().ok_or(Sense::NOT_READY)?)
    }

    /// As they are now, which may differ from when the command was admitted.
    fn modes(&self) -> Modes {
        self.unit.state.lock().modes
    }

    /// Whether any of these bits of a CDB byte is set.
    fn has(&self, byte: usize, bits: u8) -> bool {
        self.cdb.0[byte] & bits != 0
    }

    /// The parameter list's length, from a CDB field. The initiator must have that much to give.
    fn parameter_length(&self, offset: u16, len: usize, most: usize) -> Outcome<usize> {
        let length = self.cdb.length(offset.into(), len);
        require(length <= most && length <= self.buffer_len, Sense::PARAMETER_LIST_LENGTH)?;
        Ok(length)
    }
}

impl Backing {
    /// `count` blocks from `lba`, if all exist. An empty range may start at the end.
    fn range(&self, lba: u64, count: u64) -> Outcome<Range<u64>> {
        let end = lba
            .checked_add(count)
            .filter(|end| *end <= self.blocks)
            .ok_or(Sense::LBA_OUT_OF_RANGE)?;
        Ok(lba..end)
    }

    /// The bytes of blocks that exist.
    fn bytes(&self, blocks: &Range<u64>) -> Range<u64> {
        blocks.start * u64::from(self.block_size)..blocks.end * u64::from(self.block_size)
    }

    fn block_len(&self) -> usize {
        self.block_size as usize
    }

    /// How many blocks fit in `bytes`.
    fn blocks_in(&self, bytes: usize) -> u64 {
        (bytes / self.block_len()) as u64
    }
}
