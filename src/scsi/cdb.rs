//! Command descriptor blocks, read as a disk reads them. [`Command`](super::Command) knows other devices.

use std::borrow::Cow;

use super::operations::{self, Addressing, Operation};

/// A CDB, padded with zeros or cut to 32 bytes, the longest that a block device uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cdb(pub [u8; 32]);

/// A run of logical blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub lba: u64,
    pub blocks: u64,
}

/// The blocks that a command may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Nothing,
    Blocks(Extent),
    /// Those in its UNMAP parameter list.
    InList,
    Unknown,
}

impl Reach {
    /// All blocks, where the CDB does not say.
    pub fn extent(self) -> Option<Extent> {
        match self {
            Self::Nothing => None,
            Self::Blocks(extent) => Some(extent),
            Self::InList | Self::Unknown => Some(Extent { lba: 0, blocks: u64::MAX }),
        }
    }
}

impl Cdb {
    #[inline]
    pub fn new(head: &[u8], extension: &[u8]) -> Self {
        let mut bytes = [0; 32];
        let (start, rest) = bytes.split_at_mut(head.len().min(32));
        start.copy_from_slice(&head[..start.len()]);
        rest.iter_mut().zip(extension).for_each(|(to, from)| *to = *from);
        Self(bytes)
    }

    pub fn code(&self) -> u8 {
        self.0[0]
    }

    /// The length that the operation code's group implies.
    pub fn size(&self) -> usize {
        match self.code() {
            0x00..=0x1f => 6,
            0x20..=0x5f => 10,
            0x7f => 32,
            0xa0..=0xbf => 12,
            _ => 16,
        }
    }

    /// The big-endian number in `len` bytes from `offset`.
    pub fn number(&self, offset: usize, len: usize) -> u64 {
        super::number(&self.0, offset, len).unwrap_or(0)
    }

    /// The same, for a count of bytes.
    pub fn length(&self, offset: usize, len: usize) -> usize {
        self.number(offset, len).try_into().unwrap_or(usize::MAX)
    }

    pub fn service_action(&self) -> Option<u16> {
        operations::has_service_action(self.code()).then(|| match self.code() {
            0x7f => u16::from_be_bytes([self.0[8], self.0[9]]),
            _ => u16::from(self.0[1] & 0x1f),
        })
    }

    fn operation(&self) -> Option<Operation> {
        operations::lookup(self.code(), self.service_action())
    }

    pub(super) fn name(&self) -> Cow<'static, str> {
        match (self.operation(), self.service_action()) {
            (Some(operation), _) => operation.name.into(),
            (None, Some(action)) => format!("{:#04x}/{action:#04x}", self.code()).into(),
            (None, None) => format!("{:#04x}", self.code()).into(),
        }
    }

    /// The names of the operations that it knows.
    pub fn names() -> Vec<&'static str> {
        let known = (0..=u8::MAX).flat_map(|code| {
            (0..32).filter_map(move |action| operations::lookup(code, Some(action)))
        });
        known
            .map(|operation| operation.name)
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    /// READ, in any size.
    pub fn is_read(&self) -> bool {
        matches!(self.code(), 0x08 | 0x28 | 0x88 | 0xa8) || (self.code(), self.0[9]) == (0x7f, 0x09)
    }

    /// WRITE or WRITE AND VERIFY, in any size.
    pub fn is_write(&self) -> bool {
        matches!(self.code(), 0x0a | 0x2a | 0x8a | 0xaa | 0x2e | 0x8e | 0xae)
            || (self.code() == 0x7f && matches!(self.0[9], 0x0b | 0x0c))
    }

    /// The FUA bit, where there is one.
    pub(super) fn forces_unit_access(&self) -> Option<bool> {
        matches!(self.code(), 0x28 | 0x2a | 0x88..=0x8b | 0xa8 | 0xaa)
            .then(|| self.0[1] & 0x08 != 0)
    }

    /// Whether its data is known to describe the device, and to hold nothing that users stored.
    pub(super) fn moves_only_parameters(&self) -> bool {
        match self.code() {
            0x9e => matches!(self.service_action(), Some(0x10 | 0x12)),
            code => matches!(
                code,
                0x03 | 0x05
                    | 0x12
                    | 0x15
                    | 0x1a
                    | 0x23
                    | 0x25
                    | 0x37
                    | 0x42
                    | 0x43
                    | 0x46
                    | 0x4a
                    | 0x4d
                    | 0x55
                    | 0x5a
                    | 0x5e
                    | 0x5f
                    | 0x84
                    | 0xa0
                    | 0xa3
                    | 0xb7
                    | 0xb8
            ),
        }
    }

    /// True unless the operation is known to change nothing.
    pub(super) fn modifies(&self) -> bool {
        self.operation().is_none_or(|operation| operation.modifies)
    }

    /// EXTENDED COPY or one of the token commands.
    pub fn is_copy(&self) -> bool {
        self.code() == 0x83
    }

    /// WRITE SAME of zero blocks, which means all that follow.
    pub(super) fn writes_to_the_end(&self) -> bool {
        (matches!(self.code(), 0x41 | 0x93) || (self.code(), self.0[9]) == (0x7f, 0x0d))
            && self.extent().is_some_and(|extent| extent.blocks == 0)
    }

    /// SYNCHRONIZE CACHE of the whole disk.
    pub(super) fn flushes_all(&self) -> bool {
        matches!(self.code(), 0x35 | 0x91) && self.extent() == Some(Extent { lba: 0, blocks: 0 })
    }

    pub(super) fn reach(&self) -> Reach {
        match (self.extent(), self.code(), self.service_action()) {
            (Some(Extent { lba, .. }), ..) if self.writes_to_the_end() => {
                Reach::Blocks(Extent { lba, blocks: u64::MAX })
            }
            (Some(extent), ..) => Reach::Blocks(extent),
            (_, 0x42, _) => Reach::InList,
            // READ LONG and READ BUFFER change nothing, but can return any block.
            (_, 0x3e | 0x3c, _) | (_, 0x9e, Some(0x11)) => Reach::Unknown,
            // Settings and reservations.
            (_, 0x15..=0x17 | 0x1b | 0x4c | 0x55..=0x57 | 0x5f, _)
            | (_, 0xa4, Some(0x06 | 0x0a)) => Reach::Nothing,
            _ if self.modifies() => Reach::Unknown,
            _ => Reach::Nothing,
        }
    }

    /// The blocks that the CDB names, if it names any.
    #[inline]
    pub fn extent(&self) -> Option<Extent> {
        // Nearly all commands are one of these four, and each is asked several times.
        let (lba, blocks) = match self.0 {
            [0x28 | 0x2a, _, a, b, c, d, _, e, f, ..] => {
                (u32::from_be_bytes([a, b, c, d]).into(), u16::from_be_bytes([e, f]).into())
            }
            [0x88 | 0x8a, _, a, b, c, d, e, f, g, h, i, j, k, l, ..] => (
                u64::from_be_bytes([a, b, c, d, e, f, g, h]),
                u32::from_be_bytes([i, j, k, l]).into(),
            ),
            _ => return self.extent_by(self.operation()?.addressing),
        };
        Some(Extent { lba, blocks })
    }

    pub(super) fn extent_by(&self, addressing: Addressing) -> Option<Extent> {
        let (lba, blocks) = match (addressing, self.size()) {
            (Addressing::None | Addressing::Anywhere, _) => return None,
            (Addressing::ThreeByteLength, _) => (self.number(2, 4), self.number(6, 3)),
            (Addressing::CompareAndWrite, _) => (self.number(2, 8), self.number(13, 1)),
            (Addressing::ShortLength, _) => (self.number(2, 8), self.number(12, 2)),
            // In six bytes, a length of zero means 256 blocks.
            (_, 6) => (self.number(1, 3) & 0x1f_ffff, u64::from(self.0[4].wrapping_sub(1)) + 1),
            (_, 10) => (self.number(2, 4), self.number(7, 2)),
            (_, 12) => (self.number(2, 4), self.number(6, 4)),
            (_, 16) => (self.number(2, 8), self.number(10, 4)),
            _ => (self.number(12, 8), self.number(28, 4)),
        };
        Some(Extent { lba, blocks })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> (String, Option<(u64, u64)>, bool) {
        let cdb = Cdb::new(bytes, &[]);
        (cdb.name().into(), cdb.extent().map(|e| (e.lba, e.blocks)), cdb.modifies())
    }

    #[test]
    fn finds_the_blocks_in_every_size() {
        assert_eq!(read(&[0x08, 0xe1, 2, 3, 0]), ("READ(6)".into(), Some((0x10203, 256)), false));
        assert_eq!(
            read(&[0x2a, 0, 0, 0, 1, 0, 0, 0, 8]),
            ("WRITE(10)".into(), Some((256, 8)), true)
        );
        assert_eq!(read(&[0xa8, 0, 0, 0, 0, 9, 0, 1, 0, 0]).1, Some((9, 65536)));
        assert_eq!(read(&[0x8a, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2]).1, Some((1 << 32, 2)));
        let mut long = [0; 32];
        (long[0], long[9], long[19], long[31]) = (0x7f, 0x0b, 7, 3);
        assert_eq!(read(&long), ("WRITE(32)".into(), Some((7, 3)), true));
    }

    #[test]
    fn an_unknown_operation_may_modify() {
        assert_eq!(read(&[0xc5]), ("0xc5".into(), None, true));
        assert_eq!(read(&[0x9e, 0x1f]), ("0x9e/0x1f".into(), None, true));
    }
}
