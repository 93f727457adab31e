//! The commands. `table` lists them, and each other file has one group of them.

mod block;
mod copy;
mod inquiry;
mod log;
mod maintenance;
mod mode;
mod optical;
mod provisioning;
mod report;
mod reserve;
mod table;
mod work;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

pub use copy::CopyResults;
pub use table::{Definition, lookup};
pub use work::{Plan, Work};

use super::context::Context;
use super::outcome::{Outcome, require};
use super::state::Modes;
use super::{Backing, Description, Nexus};
use crate::scsi::{Cdb, Lun, Sense};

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
    /// As they are now, which may differ from when the command was admitted.
    fn modes(&self) -> Modes {
        self.unit().state.lock().modes
    }

    fn description(&self) -> Arc<Description> {
        self.unit().state.lock().description.clone()
    }

    fn blocks_per_physical(&self, backing: &Backing) -> u64 {
        backing.blocks_in(self.description().physical_block_size as usize).max(1)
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
