//! Reads what a device says about itself: INQUIRY, READ CAPACITY and REPORT LUNS data.

use super::{Cdb, Lun, number};

/// The start of a command's data, which may be cut anywhere.
#[derive(Clone, Copy)]
pub enum Reply<'a> {
    Inquiry(&'a [u8]),
    VitalProductData(&'a [u8]),
    Capacity { last_lba: u64, block_size: u64, is_thin: Option<bool> },
    Luns(&'a [u8]),
}

fn ascii(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_matches([' ', '\0']).to_owned()
}

impl<'a> Reply<'a> {
    pub fn to(cdb: &Cdb, data: &'a [u8]) -> Option<Self> {
        let capacity = |lba_len, is_thin| {
            Some(Self::Capacity {
                last_lba: number(data, 0, lba_len)?,
                block_size: number(data, lba_len, 4)?,
                is_thin,
            })
        };
        match (cdb.code(), cdb.service_action()) {
            (0x12, _) if cdb.0[1] & 1 == 0 => Some(Self::Inquiry(data)),
            (0x12, _) => Some(Self::VitalProductData(data)),
            (0x25, _) => capacity(4, None),
            (0x9e, Some(0x10)) => capacity(8, data.get(14).map(|byte| byte & 0x80 != 0)),
            (0xa0, _) => Some(Self::Luns(data)),
            _ => None,
        }
    }

    /// The qualifier and the device type, in one byte.
    pub fn peripheral(self) -> Option<u8> {
        let (Self::Inquiry(data) | Self::VitalProductData(data)) = self else { return None };
        data.first().copied()
    }

    pub fn standard_inquiry(self) -> Option<&'a [u8]> {
        if let Self::Inquiry(data) = self { Some(data) } else { None }
    }

    /// A text field of the standard INQUIRY data.
    pub fn identification(self, bytes: std::ops::Range<usize>) -> Option<String> {
        self.standard_inquiry()?.get(bytes).map(ascii)
    }

    fn page(self, code: u8) -> Option<&'a [u8]> {
        let Self::VitalProductData([_, page, high, low, rest @ ..]) = self else { return None };
        (*page == code)
            .then(|| rest.get(..u16::from_be_bytes([*high, *low]).into()).unwrap_or(rest))
    }

    pub fn supported_pages(self) -> Option<&'a [u8]> {
        self.page(0x00)
    }

    pub fn serial(self) -> Option<String> {
        self.page(0x80).map(ascii)
    }

    /// The names of the logical unit itself, in the forms that Linux shows.
    pub fn designators(self) -> Option<Vec<String>> {
        let (mut rest, mut names) = (self.page(0x83)?, Vec::new());
        while let [_, kind, _, len, after @ ..] = rest
            && let Some((value, after)) = after.split_at_checked((*len).into())
        {
            names.extend(match kind & 0x3f {
                1 => Some(format!("t10.{}", ascii(value))),
                2 => Some(format!("eui.{}", hex::encode(value))),
                3 => Some(format!("naa.{}", hex::encode(value))),
                8 => Some(ascii(value)),
                _ => None,
            });
            rest = after;
        }
        Some(names)
    }

    pub fn capacity(self) -> Option<(u64, u64, Option<bool>)> {
        let Self::Capacity { last_lba, block_size, is_thin } = self else { return None };
        Some((last_lba, block_size, is_thin))
    }

    /// The length that the list claims, and the LUNs that are there.
    pub fn luns(self) -> Option<(u64, Vec<u64>)> {
        let Self::Luns(data) = self else { return None };
        let length = number(data, 0, 4)?;
        let entries = data.get(8..).unwrap_or_default().chunks_exact(8).zip(0..length / 8);
        Some((
            length,
            entries.filter_map(|(entry, _)| Some(Lun::decode(number(entry, 0, 8)?).0)).collect(),
        ))
    }
}
