//! What a disk's identity stands for. There is one file for each NAA, and it outlasts the LUN, so
//! that `restore` and an old export are checked too.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::mark::{self, Mark};
use super::volume::Volume;
use crate::durable_file;
use crate::size::Size;
use crate::table::Format;

/// The format of an identity file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Only for messages.
    pub path: PathBuf,
    pub serial: Option<String>,
    pub block_size: u32,
    pub format: Format,
    /// The disk was first served without a rotation rate, and hosts have tuned themselves to that.
    #[serde(default)]
    pub hides_rotation: bool,
    /// Identifies the directory of this file. In a copy of the data directory, the images are
    /// copies too.
    pub home: String,
    /// What was done to the image while it was in use.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub damage: Option<String>,
    pub image: Mark,
    #[serde(default)]
    pub bases: Vec<Mark>,
}

pub fn home(file: &Path) -> io::Result<String> {
    mark::file_id(&File::open(file.parent().unwrap_or(file))?)
}

impl Record {
    pub fn load(file: &Path) -> io::Result<Option<Self>> {
        match fs::read(file) {
            Ok(json) => Ok(Some(serde_json::from_slice(&json)?)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn store(&self, file: &Path) -> io::Result<()> {
        durable_file::replace(file, &serde_json::to_vec(self)?)
    }

    /// Why this volume is not the disk that was recorded, if it is not.
    pub fn objection(&self, volume: &Arc<Volume>, home: &str) -> io::Result<Option<String>> {
        let is_moved = self.home != home;
        if let Some(why) = self.objection_to_image(volume, is_moved)? {
            return Ok(Some(format!("{} {why}", volume.name())));
        }
        let bases: Vec<_> = volume.chain().skip(1).collect();
        if bases.len() != self.bases.len() {
            return Ok(Some(format!("{} no longer has the bases that it had", volume.name())));
        }
        for (base, was) in bases.into_iter().zip(&self.bases) {
            // An overlay is only right on exactly the base that it was made on.
            let is_same = base.size()? == was.size
                && (is_moved || mark::modified(base)? == was.modified)
                && was.is_found_in(base)?;
            if !is_same {
                return Ok(Some(format!("its base {} has changed", base.name())));
            }
        }
        Ok(None)
    }

    /// Whether another program may have written where no sample was taken.
    pub fn was_touched(&self, volume: &Volume, home: &str) -> bool {
        let seconds = |time: Option<(i64, i64)>| time.map(|(seconds, _)| seconds);
        let (then, now) = (seconds(self.image.modified), mark::modified(volume).map(seconds));
        self.home == home
            && !self.image.samples.is_empty()
            && then.is_some()
            && now.is_ok_and(|now| now != then)
    }

    /// The same as [`Record::objection`] for the image alone, as the rest of a sentence about it.
    pub fn objection_to_image(
        &self,
        volume: &Volume,
        is_moved: bool,
    ) -> io::Result<Option<String>> {
        let (was, now) = (&self.image, Mark::in_use(volume)?);
        if self.damage.is_some() && now.id == was.id {
            return Ok(self.damage.clone());
        }
        if now.size < was.size {
            return Ok(Some(format!("was cut from {} to {}", Size(was.size), Size(now.size))));
        }
        // `mv` to another filesystem and `cp -p` keep the time. A device has none, so there the
        // samples must tell.
        let is_faithful_copy = || {
            let has_same_time = match (was.modified, mark::modified(volume)?) {
                (Some(then), Some(now)) => then.0 == now.0 && (then.1 == now.1 || now.1 == 0),
                _ => !was.samples.is_empty(),
            };
            let has_same_data = was.is_found_in(volume)?;
            io::Result::Ok((is_moved || has_same_time) && has_same_data && now.size == was.size)
        };
        Ok(if now.id != was.id && !is_faithful_copy()? {
            let is_elsewhere = self.path != Path::new(&volume.name());
            let place = is_elsewhere.then(|| format!(", which was at {}", self.path.display()));
            Some(format!("is not the image that this disk had{}", place.unwrap_or_default()))
        } else {
            (!was.is_found_in(volume)?).then(|| "was overwritten".to_owned())
        })
    }
}
