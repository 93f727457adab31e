//! A disk of a local target.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::forms::{is_default, trimmed_path};
use super::{Invalid, Size};

/// The last that flat addressing can name.
const MAX_ID: u16 = 16383;

/// One disk of a local target.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Lun {
    pub id: u16,
    /// Relative to `disks/`.
    #[serde(default, deserialize_with = "trimmed_path", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub path: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ram: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<Size>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub block_size: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_only: bool,
    /// These two are drawn at random unless given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serial: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub naa: Option<String>,
}

impl Lun {
    pub fn block_size(&self) -> u32 {
        self.block_size.unwrap_or(512)
    }

    /// The size asked for, rounded up to whole blocks.
    pub fn bytes(&self) -> Option<u64> {
        self.size.map(|size| size.0.next_multiple_of(self.block_size().into()))
    }

    pub fn naa_bytes(&self) -> Option<Vec<u8>> {
        let bytes = hex::decode(self.naa.as_ref()?).ok()?;
        matches!((bytes.len(), bytes.first()? >> 4), (8, 2 | 3 | 5) | (16, 6)).then_some(bytes)
    }

    pub(super) fn validate(&self) -> Result<(), Invalid> {
        let is_serial = |serial: &String| {
            (1..=64).contains(&serial.len()) && serial.bytes().all(|byte| byte.is_ascii_graphic())
        };
        let (key, message) = match self {
            _ if self.id > MAX_ID => ("id", "a LUN is 0 to 16383"),
            Self { path: None, ram: false, .. } => ("path", "give a path, or ram = true"),
            Self { path: Some(_), ram: true, .. } => ("ram", "give a path or ram = true, not both"),
            Self { path: Some(path), .. } if path.file_name().is_none() => {
                ("path", "it names no file")
            }
            Self { ram: true, size: None, .. } => ("size", "a RAM disk needs a size"),
            Self { size: Some(Size(0)), .. } => ("size", "a disk has at least one block"),
            _ if !matches!(self.block_size(), 512 | 4096) => ("block_size", "give 512 or 4096"),
            _ if !self.serial.iter().all(is_serial) => {
                ("serial", "give 1 to 64 ASCII characters without spaces")
            }
            _ if self.naa.is_some() && self.naa_bytes().is_none() => (
                "naa",
                "give 32 hexadecimal digits that start with 6, or 16 that start with 2, 3 or 5",
            ),
            _ => return Ok(()),
        };
        Err(Invalid::new(key, message))
    }

    /// Fills in the identifiers from the disk's earlier entry, or else makes random ones.
    pub(super) fn identify(&mut self, earlier: Option<&Self>) {
        let random_naa = || {
            let mut bytes: [u8; 16] = rand::random();
            // NAA 6, with the bit of its company identifier that means "locally administered".
            (bytes[0], bytes[1]) = (0x60 | bytes[0] & 0x0f, 0x20 | bytes[1] & 0x0f);
            hex::encode(bytes)
        };
        self.serial = self
            .serial
            .take()
            .or_else(|| earlier?.serial.clone())
            .or_else(|| Some(hex::encode(rand::random::<[u8; 8]>())));
        self.naa = self.naa.take().or_else(|| earlier?.naa.clone()).or_else(|| Some(random_naa()));
    }
}
