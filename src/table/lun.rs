//! A disk of a local target.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::forms::{is_default, one_or_more, trimmed_path};
use super::{Invalid, NamePattern, Size};
use crate::pdu::IscsiName;

/// The last that flat addressing can name.
const MAX_ID: u16 = 16383;

const DVD_BLOCK: u32 = 2048;

/// What hosts see a LUN as.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum, utoipa::ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum LunType {
    #[default]
    Disk,
    Dvd,
}

/// How an image holds its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, clap::ValueEnum, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Raw,
    Qcow2,
}

super::forms::written_as_word!(LunType, Format);

impl Format {
    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Qcow2 => "qcow2",
        }
    }
}

/// One disk of a local target.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Lun {
    pub id: u16,
    #[serde(default, rename = "type", skip_serializing_if = "is_default")]
    pub kind: LunType,
    /// Relative to `disks/`.
    #[serde(default, deserialize_with = "trimmed_path", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub path: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ram: bool,
    /// Raw unless there is a base. It is never guessed from the content.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub format: Option<Format>,
    /// A read-only image. If `path` is missing, it is made as an overlay of this.
    #[serde(default, deserialize_with = "trimmed_path", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub base: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub base_format: Option<Format>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<Size>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub block_size: Option<u32>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_only: bool,
    /// If false, every write is durable before its status.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub write_cache: Option<bool>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub direct: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub preallocate: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotational: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub physical_block_size: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub vendor: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub product: Option<String>,
    /// Who sees it. By default, all that the target admits.
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub initiator: Vec<NamePattern>,
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub chap_user: Vec<String>,
    /// These two are drawn at random unless given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serial: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub naa: Option<String>,
}

impl Lun {
    pub fn block_size(&self) -> u32 {
        self.block_size.unwrap_or(if self.kind == LunType::Dvd { DVD_BLOCK } else { 512 })
    }

    pub fn physical_block_size(&self) -> u32 {
        self.physical_block_size.unwrap_or(if self.kind == LunType::Dvd { DVD_BLOCK } else { 4096 })
    }

    pub fn format(&self) -> Format {
        self.format.unwrap_or(if self.base.is_some() { Format::Qcow2 } else { Format::Raw })
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only || self.kind == LunType::Dvd
    }

    pub fn has_write_cache(&self) -> bool {
        self.write_cache.unwrap_or(true)
    }

    /// Whether its identity stands for one content. RAM is blank after a restart, and a drive takes
    /// other discs.
    pub fn has_lasting_content(&self) -> bool {
        self.kind == LunType::Disk && !self.ram
    }

    pub fn is_shown_to(&self, initiator: &IscsiName, account: Option<&str>) -> bool {
        (self.initiator.is_empty() || self.initiator.iter().any(|name| name.matches(initiator)))
            && (self.chap_user.is_empty()
                || self.chap_user.iter().any(|user| Some(&**user) == account))
    }

    pub fn names_same_files(&self, other: &Self) -> bool {
        (&self.path, &self.base, self.base_format) == (&other.path, &other.base, other.base_format)
    }

    /// Whether the two differ only in what does not bear on opening the image.
    pub fn opens_like(&self, other: &Self) -> bool {
        let Self { id, write_cache, rotational, physical_block_size, .. } = *other;
        let Self { vendor, product, initiator, chap_user, .. } = other.clone();
        let ours = Self { id, write_cache, rotational, physical_block_size, ..self.clone() };
        Self { vendor, product, initiator, chap_user, ..ours } == *other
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
        let is_label = |text: &Option<String>, most| {
            text.iter().all(|text| {
                (1..=most).contains(&text.len())
                    && text.starts_with(|first: char| first != ' ')
                    && text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
            })
        };
        let (is_dvd, is_qcow2) = (self.kind == LunType::Dvd, self.format() == Format::Qcow2);
        let physical = self.physical_block_size();
        let (key, message) = match self {
            _ if self.id > MAX_ID => ("id", "a LUN is 0 to 16383"),
            Self { path: None, ram: false, .. } => ("path", "give a path, or ram = true"),
            Self { path: Some(_), ram: true, .. } => ("ram", "give a path or ram = true, not both"),
            Self { path: Some(path), .. } if path.file_name().is_none() => {
                ("path", "it names no file")
            }
            Self { ram: true, size: None, .. } => ("size", "a RAM disk needs a size"),
            Self { size: Some(Size(0)), .. } => ("size", "a disk has at least one block"),
            Self { ram: true, .. } if is_dvd => ("ram", "a DVD needs an image"),
            Self { size: Some(_), .. } if is_dvd => ("size", "a DVD has the size of its image"),
            Self { base: Some(_), .. } if is_dvd => {
                ("base", "a DVD is never written, so give its image as path")
            }
            _ if is_dvd && self.block_size() != DVD_BLOCK => {
                ("block_size", "a DVD has blocks of 2048 bytes")
            }
            _ if !is_dvd && !matches!(self.block_size(), 512 | 4096) => {
                ("block_size", "give 512 or 4096")
            }
            _ if !physical.is_power_of_two()
                || !(self.block_size()..=1 << 20).contains(&physical) =>
            {
                ("physical_block_size", "give a power of two from block_size to 1048576")
            }
            Self { ram: true, base: Some(_), .. } => {
                ("base", "a clone needs a path, and cannot be in RAM")
            }
            Self { ram: true, .. } if is_qcow2 => ("format", "a RAM disk is raw"),
            Self { ram: true, direct: true, .. } => {
                ("direct", "a RAM disk has no cache to pass by")
            }
            Self { ram: true, preallocate: true, .. } => {
                ("preallocate", "it is for files, not for RAM")
            }
            Self { base: Some(_), .. } if !is_qcow2 => {
                ("format", "a LUN with a base is qcow2; for the base's format, give base_format")
            }
            Self { base: Some(base), .. } if base.file_name().is_none() => {
                ("base", "it names no file")
            }
            Self { base: Some(_), .. } if self.base == self.path => {
                ("base", "a clone needs a path of its own")
            }
            Self { base: None, base_format: Some(_), .. } => ("base_format", "it needs base too"),
            Self { preallocate: true, .. } if is_qcow2 => ("preallocate", "it is for raw images"),
            _ if !is_label(&self.vendor, 8) => ("vendor", "give 1 to 8 ASCII characters"),
            _ if !is_label(&self.product, 16) => ("product", "give 1 to 16 ASCII characters"),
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
