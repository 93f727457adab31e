//! Refuses what would put other blocks under a disk's identity, or drop its reservations.

use std::path::Path;
use std::sync::Arc;

use super::disk::{Disk, how_to_accept, lun_name};
use super::opening::Use;
use super::record::{self, Record};
use super::volume::Volume;
use crate::data_dir::ResolvedPath;
use crate::pdu::IscsiName;
use crate::table::{Invalid, Lun, LunType, Size};

const FOR_A_NEW_DISK: &str = "for a new disk, leave out serial and naa";

/// One LUN of the new table, and what is known of it.
pub struct Wanted<'a> {
    pub target: &'a IscsiName,
    pub lun: &'a Lun,
    /// The running disk that has its identity, or else the one whose image and place it takes.
    pub old: Option<&'a Arc<Disk>>,
    pub record: Option<Record>,
    pub is_accepted: bool,
}

impl Wanted<'_> {
    pub fn has_history(&self) -> bool {
        self.old.is_some() || self.record.is_some()
    }

    pub fn usage(&self) -> Use {
        if self.lun.is_read_only() { Use::Read } else { Use::Write }
    }

    /// Whether the table says of its image what it said before.
    pub fn is_unchanged(&self) -> bool {
        self.old.is_some_and(|old| old.config.opens_like(self.lun))
    }
}

pub fn naa(lun: &Lun) -> Vec<u8> {
    lun.naa_bytes().unwrap_or_default()
}

/// The key that would make hosts find other blocks at the same addresses.
fn changed_geometry(old: &Lun, new: &Lun) -> Option<&'static str> {
    let differences = [
        ("type", old.kind != new.kind),
        ("block_size", old.block_size() != new.block_size()),
        ("format", old.format() != new.format() && new.kind == LunType::Disk),
    ];
    differences.into_iter().find_map(|(key, differs)| differs.then_some(key))
}

fn fixed_for_life(key: &str) -> Invalid {
    let message = "a disk keeps it for life, since hosts would find other blocks at the same \
                   addresses; to change it, remove the LUN, then add it without serial and naa";
    Invalid::new(key, message)
}

/// Checks a LUN that has the identity or the image of a running disk.
pub fn check_successor(old: &Disk, lun: &Lun) -> Result<(), Invalid> {
    changed_geometry(&old.config, lun).map_or(Ok(()), |key| Err(fixed_for_life(key)))?;
    if old.config.ram != lun.ram {
        let message =
            format!("its serial and naa belong to a disk with other content; {FOR_A_NEW_DISK}");
        return Err(Invalid::new(if lun.ram { "ram" } else { "path" }, message));
    }
    let is_reserved = old.unit.as_ref().is_some_and(|unit| unit.has_reservations());
    if is_reserved && naa(&old.config) != naa(lun) {
        let message = format!(
            "hosts hold reservations on this disk, which another naa would drop; keep naa = \
             \"{}\", or clear them first",
            hex::encode(naa(&old.config))
        );
        return Err(Invalid::new("naa", message));
    }
    Ok(())
}

pub fn check_against_record(Wanted { lun, record, .. }: &Wanted) -> Result<(), Invalid> {
    match record {
        None => Ok(()),
        Some(_) if lun.kind != LunType::Disk => Err(fixed_for_life("type")),
        Some(record) if record.block_size != lun.block_size() => Err(fixed_for_life("block_size")),
        Some(record) if record.format != lun.format() => Err(fixed_for_life("format")),
        Some(_) if lun.ram => Err(Invalid::new(
            "ram",
            format!("its serial and naa belong to an image; {FOR_A_NEW_DISK}"),
        )),
        Some(_) => Ok(()),
    }
}

/// Checks that a newly opened volume is the one that the LUN's identity stands for. It may
/// return a warning.
pub fn check_content(
    wanted: &Wanted,
    file: &Path,
    volume: &Arc<Volume>,
) -> Result<Option<String>, Invalid> {
    let Wanted { target, lun, old, record, .. } = wanted;
    let failed = |error| Invalid::new("path", format!("cannot read {}: {error}", volume.name()));
    let stored = old.filter(|old| naa(&old.config) == naa(lun)).map(|old| &old.config);
    let size = volume.size().map_err(failed)?;
    let objection = match (record, stored) {
        (Some(record), _) => {
            record::home(file).and_then(|home| record.objection(volume, &home)).map_err(failed)?
        }
        // A disk from before there were records is known only by its entry.
        (None, Some(stored)) if stored.path != lun.path => {
            Some(format!("{} is not the path that this disk had", volume.name()))
        }
        (None, Some(stored)) => (stored.bytes().filter(|stored| *stored > size)).map(|stored| {
            format!("{} was cut from {} to {}", volume.name(), Size(stored), Size(size))
        }),
        (None, None) => None,
    };
    let name = lun_name(target, lun);
    let Some(objection) = objection else {
        let was_touched = |record: &&Record| {
            record::home(file).is_ok_and(|home| record.was_touched(volume, &home))
        };
        return Ok(record.as_ref().filter(was_touched).map(|_| {
            format!(
                "{name}: another program has changed or touched {} since it was last served",
                volume.name()
            )
        }));
    };
    let advice = match wanted.is_unchanged() {
        _ if wanted.is_accepted => {
            return Ok(Some(format!("{name} is served as it is, though {objection}")));
        }
        true => how_to_accept(target, lun),
        false if lun.base.is_some() => format!(
            "for a fresh clone, delete {} and leave out serial and naa; to serve it as it is, give \
             `apply` or `restore` --accept-images",
            volume.name()
        ),
        false => format!(
            "{FOR_A_NEW_DISK}; if it is the same disk, give `apply` or `restore` --accept-images"
        ),
    };
    Err(Invalid::new("path", format!("{objection}; {advice}")))
}

pub fn may_create(wanted: &Wanted, place: &ResolvedPath) -> Result<(), Invalid> {
    let lun = wanted.lun;
    let is_same_path = wanted.old.is_some_and(|old| old.config.path == lun.path);
    let advice = match lun.size.is_some() || lun.base.is_some() {
        _ if lun.kind == LunType::Dvd => "a DVD needs an image".to_owned(),
        _ if is_same_path => {
            "put it back and apply the table again, or remove the LUN and add it anew for an empty disk".to_owned()
        }
        _ if wanted.has_history() => {
            format!("its serial and naa belong to a disk that has an image, so correct the path; {FOR_A_NEW_DISK}")
        }
        _ if lun.is_read_only() => "a read-only LUN needs an image".to_owned(),
        false => "give a size to create it".to_owned(),
        true => return Ok(()),
    };
    Err(Invalid::new("path", format!("{} does not exist; {advice}", place.path.display())))
}
