//! The parts of a qcow2 header that must be known before the image is trusted.

use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::medium::{Image, to_usize};

pub const MAGIC: &[u8] = b"QFI\xfb";
/// The bytes that say where the refcount table is, and how long.
pub(super) const REFCOUNT_TABLE_FIELDS: Range<usize> = 48..60;

const MAX_CLUSTER_BITS: u64 = 21;
/// As in QEMU.
const MAX_L1_LEN: u64 = 32 << 20;
const MAX_REFCOUNT_TABLE_LEN: u64 = 8 << 20;
const MAX_NAME: u64 = 1023;

const BACKING_FORMAT: u64 = 0xe279_2aca;
const DATA_FILE_NAME: u64 = 0x4441_5441;
const HAS_DATA_FILE: u64 = 1 << 2;

/// A header whose fields are within their limits.
pub struct Header {
    /// Both are relative to the image's directory.
    pub backing: Option<PathBuf>,
    pub data_file: Option<PathBuf>,
    pub backing_format: Option<String>,
    pub(super) version: u64,
    pub(super) cluster: u64,
    pub(super) l1_table: Range<u64>,
    pub(super) refcount_table: Range<u64>,
    pub(super) refcount_bits: u64,
    pub(super) snapshots: u64,
}

pub(super) fn refused(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

pub(super) fn damaged(what: &str) -> io::Error {
    refused(format!("the qcow2 image is damaged: {what}; `qemu-img check -r all` may mend it"))
}

fn field(bytes: &[u8], offset: u64, len: u64) -> io::Result<&[u8]> {
    let rest = bytes.get(to_usize(offset)..);
    rest.and_then(|rest| rest.get(..to_usize(len)))
        .ok_or_else(|| damaged("its header is cut short"))
}

fn number(bytes: &[u8], offset: u64, len: u64) -> io::Result<u64> {
    Ok(field(bytes, offset, len)?.iter().fold(0, |sum, byte| sum << 8 | u64::from(*byte)))
}

fn path(bytes: &[u8]) -> PathBuf {
    OsStr::from_bytes(bytes).into()
}

fn refuse_features(incompatible: u64) -> io::Result<()> {
    let convert = "`qemu-img convert -O qcow2` makes a copy without";
    Err(match (incompatible & !HAS_DATA_FILE).trailing_zeros() {
        64 => return Ok(()),
        0 => damaged("it was not closed cleanly"),
        1 => damaged("QEMU has marked it as corrupt"),
        3 => refused(format!("it has zstd compression; {convert}")),
        4 => refused(format!("it has extended L2 entries; {convert}")),
        _ => refused(format!("it has a qcow2 feature that is unknown; {convert}")),
    })
}

impl Header {
    pub fn read(image: &Image) -> io::Result<Self> {
        Self::read_with(|buffer| image.read_some(0, buffer))
    }

    /// `read` fills a buffer from the start of the file, and returns how much there was.
    pub(super) fn read_with(read: impl Fn(&mut [u8]) -> io::Result<usize>) -> io::Result<Self> {
        let start = |len| {
            let mut bytes = vec![0; len];
            read(&mut bytes).map(|len| bytes[..len].to_vec())
        };
        let head = start(512)?;
        if !head.starts_with(MAGIC) {
            return Err(refused("it is not a qcow2 image"));
        }
        match number(&head, 20, 4)? {
            bits @ 9..=MAX_CLUSTER_BITS => Self::parse(&start(1 << bits)?, 1 << bits),
            _ => Err(damaged("its cluster size is not 512 bytes to 2 MiB")),
        }
    }

    fn parse(bytes: &[u8], cluster: u64) -> io::Result<Self> {
        let number = |offset, len| number(bytes, offset, len);
        let version = number(4, 4)?;
        let (incompatible, refcount_order, header_len) = match version {
            2 => (0, 4, 72),
            3 => (number(72, 8)?, number(96, 4)?, number(100, 4)?),
            _ => return Err(refused(format!("it has qcow version {version}, not 2 or 3"))),
        };
        refuse_features(incompatible)?;
        if number(32, 4)? != 0 {
            return Err(refused("it is encrypted; `qemu-img convert` makes a plain copy"));
        }
        let table = |offset: u64, len: u64, most| {
            let end = offset.checked_add(len).filter(|_| len <= most);
            end.filter(|_| offset.is_multiple_of(cluster))
                .map(|end| offset..end)
                .ok_or_else(|| damaged("a table is too large, or not at the start of a cluster"))
        };
        let (size, l1_entries) = (number(24, 8)?, number(36, 4)?);
        if refcount_order > 6 || (version == 3 && header_len < 104) {
            return Err(damaged("its header has an impossible value"));
        }
        if l1_entries < size.div_ceil(cluster * (cluster / 8)) {
            return Err(damaged("its L1 table does not cover its size"));
        }
        let (name_offset, name_len) = (number(8, 8)?, number(16, 4)?);
        let backing = match name_len {
            _ if name_offset == 0 => None,
            0 => None,
            1..=MAX_NAME => Some(path(field(bytes, name_offset, name_len)?)),
            _ => return Err(damaged("the name of its backing file is too long")),
        };
        let extensions_end = if backing.is_some() { name_offset } else { bytes.len() as u64 };
        let (mut offset, mut backing_format, mut data_file) = (header_len, None, None);
        while offset + 8 <= extensions_end && number(offset, 4)? != 0 {
            let value = field(bytes, offset + 8, number(offset + 4, 4)?)?;
            match number(offset, 4)? {
                BACKING_FORMAT => backing_format = Some(String::from_utf8_lossy(value).into()),
                DATA_FILE_NAME if incompatible & HAS_DATA_FILE != 0 => {
                    data_file = Some(path(value))
                }
                _ => {}
            }
            offset += 8 + value.len().next_multiple_of(8) as u64;
        }
        if incompatible & HAS_DATA_FILE != 0 && data_file.is_none() {
            return Err(refused("it needs a data file, and does not name it"));
        }
        Ok(Self {
            backing,
            data_file,
            backing_format,
            version,
            cluster,
            l1_table: table(number(40, 8)?, l1_entries * 8, MAX_L1_LEN)?,
            refcount_table: table(
                number(48, 8)?,
                number(56, 4)? * cluster,
                MAX_REFCOUNT_TABLE_LEN,
            )?,
            refcount_bits: 1 << refcount_order,
            snapshots: number(60, 4)?,
        })
    }
}
