//! Recognises an image again, without writing anything into it.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use super::volume::Volume;
use crate::data_dir::Existing;
use crate::medium::{device, is_zero, parts, to_usize};

/// How many places of an image are read, and how much at each.
const SAMPLES: u64 = 32;
const SAMPLE_LEN: u64 = 4096;

/// Between the ids of a qcow2 image and its data file.
pub const SEPARATOR: &str = "; ";

/// What is known of an image at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// Stays the same through renames and reboots. None for a device that has no such name.
    pub id: Option<String>,
    /// As a host sees it.
    pub size: u64,
    /// These two hold only while nothing writes the image, and are left out otherwise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified: Option<(i64, i64)>,
    /// The offset and CRC32C of some places that hold data.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub samples: Vec<(u64, u32)>,
}

/// An inode's number is used again at once, so the time of its birth belongs to it. The number of
/// its filesystem does not, since that may change at a reboot.
pub fn file_id(file: &File) -> io::Result<String> {
    let metadata = file.metadata()?;
    let born = metadata.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(format!("inode {} born {}", metadata.ino(), born.map_or(0, |born| born.as_nanos())))
}

pub fn id_of(file: &File) -> io::Result<Option<String>> {
    match Existing::of(&file.metadata()?) {
        Some(Existing::Device(number)) => Ok(device::label(number)),
        _ => file_id(file).map(Some),
    }
}

/// None for a device, whose node says nothing about its content.
pub fn modified(volume: &Volume) -> io::Result<Option<(i64, i64)>> {
    let metadata = volume.data_image().file().metadata()?;
    Ok(metadata.is_file().then(|| (metadata.mtime(), metadata.mtime_nsec())))
}

/// None where there are only zeros.
fn sample(volume: &Volume, offset: u64, size: u64) -> io::Result<Option<u32>> {
    let mut bytes = vec![0; to_usize(SAMPLE_LEN.min(size.saturating_sub(offset)))];
    volume.medium().read(offset, &mut bytes)?;
    Ok((!is_zero(&bytes)).then(|| crc32c::crc32c(&bytes)))
}

impl Mark {
    /// Of an image that may be written at any time.
    pub fn in_use(volume: &Volume) -> io::Result<Self> {
        let ids = volume.files.iter().map(|file| id_of(file.image.file()));
        let id = ids.collect::<io::Result<Option<Vec<_>>>>()?.map(|ids| ids.join(SEPARATOR));
        Ok(Self { id, size: volume.size()?, modified: None, samples: Vec::new() })
    }

    pub fn at_rest(volume: &Volume) -> io::Result<Self> {
        let mut mark = Self { modified: modified(volume)?, ..Self::in_use(volume)? };
        let step = (mark.size / SAMPLES).max(1).next_multiple_of(SAMPLE_LEN);
        for part in parts(0..mark.size, step) {
            if let Some(offset) = volume.next_own_data(part)? {
                mark.samples.extend(sample(volume, offset, mark.size)?.map(|sum| (offset, sum)));
            }
        }
        Ok(mark)
    }

    /// Whether the volume still has the same data at every place that was sampled.
    pub fn is_found_in(&self, volume: &Volume) -> io::Result<bool> {
        let size = self.size.min(volume.size()?);
        for (offset, sum) in &self.samples {
            if sample(volume, *offset, size)? != Some(*sum) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
