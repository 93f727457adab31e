//! Gives an image its identity back when a table names it without one.
//!
//! A `--config` file seldom has `naa`. Without this, moving an image, or taking a LUN out for a
//! while, would make a new disk of it and drop its reservations.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

use rustix::fs::OFlags;

use super::Running;
use super::mark::{self, SEPARATOR};
use super::opening::{Opening, Use};
use super::record::Record;
use crate::data_dir::AllowedPaths;
use crate::table::{Lun, Table};

/// The records by the id of their image, each with its NAA. The latest comes first.
type Index = HashMap<String, Vec<(SystemTime, String, Record)>>;

fn index(allowed_paths: &AllowedPaths) -> Index {
    let read = |file: PathBuf| {
        let naa = file.file_name()?.to_str()?.strip_suffix(".json")?.to_owned();
        Some((file.metadata().ok()?.modified().ok()?, naa, Record::load(&file).ok()??))
    };
    let files = fs::read_dir(allowed_paths.identities()).into_iter().flatten().flatten();
    let mut index = Index::new();
    for found in files.filter_map(|entry| read(entry.path())) {
        if let Some(id) = found.2.image.id.as_ref().and_then(|ids| ids.split(SEPARATOR).next()) {
            index.entry(id.to_owned()).or_default().push(found);
        }
    }
    index.values_mut().for_each(|found| found.sort_by_key(|(time, ..)| std::cmp::Reverse(*time)));
    index
}

/// `given` has the LUNs of `table` in their order, as they were before they got identities.
pub(super) fn recognise(
    allowed_paths: &AllowedPaths,
    current: &Running,
    given: &[Lun],
    table: &mut Table,
) {
    let running: HashSet<_> = current.disks.values().map(|disk| disk.config.naa_bytes()).collect();
    let luns = table.targets.iter().flat_map(|target| &target.luns);
    let mut taken: HashSet<_> = luns
        .flat_map(|lun| lun.naa.iter().chain(&lun.serial))
        .map(|id| id.to_lowercase())
        .collect();
    let mut known = None;
    for (lun, given) in table.targets.iter_mut().flat_map(|target| &mut target.luns).zip(given) {
        if given.naa.is_some() || running.contains(&lun.naa_bytes()) || !lun.has_lasting_content() {
            continue;
        }
        let Some(place) = lun.path.as_ref().and_then(|path| allowed_paths.resolve(path).ok())
        else {
            continue;
        };
        let Ok(Some(id)) = place.open(OFlags::RDONLY).and_then(|file| mark::id_of(&file)) else {
            continue;
        };
        let is_free = |(_, naa, record): &&(_, String, Record)| {
            (record.block_size, record.format) == (lun.block_size(), lun.format())
                && !taken.contains(naa)
                && record.serial.iter().all(|serial| !taken.contains(&serial.to_lowercase()))
        };
        let records = known.get_or_insert_with(|| index(allowed_paths)).get(&id);
        let Some((_, naa, record)) = records.into_iter().flatten().find(is_free) else { continue };
        // An image with other content is a new disk. One on a changed base is not, and is refused later.
        let volume = Opening::new(allowed_paths, current.volumes(), true).open(
            &place,
            lun.format(),
            Use::Read,
        );
        if volume.is_ok_and(|volume| matches!(record.objection_to_image(&volume, false), Ok(None)))
        {
            lun.naa = Some(naa.clone());
            lun.serial = given.serial.clone().or(record.serial.clone()).or(lun.serial.take());
            taken.extend(lun.naa.iter().chain(&lun.serial).map(|id| id.to_lowercase()));
        }
    }
}
