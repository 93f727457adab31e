//! SCSI as it appears on any transport: CDBs, LUNs, status and sense data.

mod cdb;
mod changer;
mod command;
mod device;
mod operations;
mod optical;
mod reply;
mod sense;
mod sense_words;
#[cfg(test)]
mod table_tests;
mod tape;

pub use cdb::{Cdb, Extent, Reach};
pub use command::{Command, DataOut, Particulars};
pub use device::Device;
pub use reply::Reply;
pub use sense::{Detail, Sense, Status, StreamFlags};
pub use tape::SPACE_UNITS;

/// The big-endian number in `len` bytes of `data` from `offset`.
pub fn number(data: &[u8], offset: usize, len: usize) -> Option<u64> {
    Some(data.get(offset..)?.get(..len)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
}

/// The blocks in an UNMAP parameter list. A descriptor that is cut short does not count.
pub fn unmap_extents(list: &[u8]) -> impl Iterator<Item = Extent> {
    let count = number(list, 2, 2).unwrap_or(0) / 16;
    let descriptors = list.get(8..).unwrap_or_default().chunks_exact(16).zip(0..count);
    descriptors.filter_map(|(bytes, _)| {
        Some(Extent { lba: number(bytes, 0, 8)?, blocks: number(bytes, 8, 4)? })
    })
}

/// A logical unit's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lun(pub u64);

impl Lun {
    /// Reads the eight-byte form (SAM-5, 4.7). The single-level addressing methods name the same
    /// units; anything else is kept whole, which puts it above all of their numbers.
    pub fn decode(field: u64) -> Self {
        let [first, ..] = field.to_be_bytes();
        let rest_is_zero = |used_bytes: u32| field << (8 * used_bytes) == 0;
        Self(match first {
            // Linux writes LUNs above 255 with the peripheral method too.
            0x00..=0x7f if rest_is_zero(2) => field >> 48 & 0x3fff,
            0xd2 if rest_is_zero(4) => field >> 32 & 0xff_ffff,
            0xe2 if rest_is_zero(6) => field >> 16 & 0xff_ffff_ffff,
            _ => field | 1 << 63,
        })
    }

    pub fn is_single_level(self) -> bool {
        self.0 >> 63 == 0
    }

    /// What a target that ignores the bus number of the peripheral form reads, where that differs.
    pub fn without_bus(field: u64) -> Option<Self> {
        let [first, second, ..] = field.to_be_bytes();
        (1..0x40).contains(&first).then_some(Self(second.into()))
    }

    /// The peripheral form below 256, else the flat one, which ends at 16,383.
    pub fn encode(self) -> u64 {
        (if self.0 < 256 { self.0 } else { 0x4000 | self.0 }) << 48
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn single_level_forms_name_the_same_unit() {
        for field in [0x0005 << 48, 0x4005 << 48, 0xd200_0005 << 32, 0xe200_0000_0005 << 16] {
            assert_eq!(Lun::decode(field), Lun(5));
        }
        assert_eq!(Lun::decode(0x412c << 48), Lun(300));
        assert_ne!(Lun::decode(5), Lun(5));
        assert_ne!(Lun::decode(0x0005_0001 << 32), Lun(5));
    }
}
