//! Gives each LUN of a new table its unit and its volume.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::disk::{Disk, Served, how_to_accept, lun_name};
use super::identity::{
    Wanted, check_against_record, check_content, check_successor, may_create, naa,
};
use super::opening::{Opening, Use, cannot};
use super::record::Record;
use super::signatures::refuse_container;
use super::undo::Undo;
use super::volume::Volume;
use super::watch::close_damaged;
use super::{Accepted, Running, cautions};
use crate::data_dir::{AllowedPaths, Existing, ResolvedPath};
use crate::disk::{Kind, Unit};
use crate::medium::Direct;
use crate::pdu::IscsiName;
use crate::table::consequences::{Concern, Consequence};
use crate::table::{Format, Invalid, Lun, LunType, Table};
use crate::target::Target;

/// The disks of a new table, open but not yet served. Dropping it undoes the changes to files.
#[derive(Default)]
pub struct Prepared {
    pub(super) next: Running,
    pub(super) undo: Undo,
    /// Of what is wrong with a disk, whether or not this change is the cause.
    pub warnings: Vec<String>,
    pub consequences: Vec<Consequence>,
}

struct Preparation<'a> {
    opening: Opening<'a>,
    by_naa: HashMap<Vec<u8>, &'a Arc<Disk>>,
    by_image: HashMap<Existing, Vec<&'a Arc<Disk>>>,
    /// The identities of the new table.
    kept: HashSet<Vec<u8>>,
    warnings: Vec<String>,
    /// Of each image that is there already, though its LUN is new.
    found: Vec<String>,
}

/// A disk that was already offline and still fails only gives a warning, so that it does not block
/// other changes.
pub(super) fn prepare(
    allowed_paths: &AllowedPaths,
    current: &Running,
    table: &Table,
    accepted: &Accepted,
    dry_run: bool,
) -> Result<Prepared, Invalid> {
    let disks = || current.disks.values();
    for disk in disks() {
        disk.verify();
        close_damaged(disk);
    }
    let luns = || table.targets.iter().flat_map(|target| &target.luns);
    let mut preparation = Preparation {
        opening: Opening::new(allowed_paths, current.volumes(), dry_run),
        by_naa: disks().map(|disk| (naa(&disk.config), disk)).collect(),
        by_image: HashMap::new(),
        kept: luns().map(naa).collect(),
        warnings: Vec::new(),
        found: Vec::new(),
    };
    for disk in disks() {
        let of_path = || allowed_paths.resolve(disk.config.path.as_ref()?).ok()?.existing;
        if let Some(id) = disk.volume().map_or_else(of_path, |volume| volume.id()) {
            preparation.by_image.entry(id).or_default().push(disk);
        }
    }
    let mut next = Running::default();
    for (target_index, target) in table.targets.iter().enumerate() {
        let name = &target.name;
        let running = current.targets.get(name).cloned();
        next.targets.insert(name.clone(), running.unwrap_or_else(|| Target::new(name.clone())));
        for (index, lun) in target.luns.iter().enumerate() {
            let in_place = current.disks.get(&(name.clone(), lun.id));
            let disk = preparation.disk(name, lun, in_place, accepted.covers(name, lun.id));
            let place = format!("target[{target_index}].lun[{index}]");
            next.disks
                .insert((name.clone(), lun.id), Arc::new(disk.map_err(|why| why.inside(&place))?));
        }
    }
    let Preparation { opening, warnings, found, .. } = preparation;
    let consequences = [
        Concern::Data.tell(cautions::of_lost_data(current, &next)),
        Concern::Data.tell(found),
        Concern::Caution.tell(cautions::of(table, current)),
    ];
    Ok(Prepared { next, undo: opening.undo, warnings, consequences: consequences.concat() })
}

impl<'a> Preparation<'a> {
    fn disk(
        &mut self,
        target: &IscsiName,
        lun: &Lun,
        in_place: Option<&'a Arc<Disk>>,
        is_accepted: bool,
    ) -> Result<Disk, Invalid> {
        let same_identity = self.by_naa.get(&naa(lun)).copied();
        let has_same_medium = |old: &&Arc<Disk>| {
            (&old.config.path, old.config.ram) == (&lun.path, lun.ram)
                && !self.kept.contains(&naa(&old.config))
        };
        let old = same_identity.or(in_place.filter(has_same_medium));
        old.iter().try_for_each(|old| check_successor(old, lun))?;
        let identity_file = self.opening.allowed_paths.identity_file(&naa(lun));
        let record = Record::load(&identity_file).or_else(|error| match is_accepted {
            true => Ok(None),
            false => Err(format!(
                "{}; `iscsi-switch target lun accept {target} {}` writes it anew",
                cannot("read", &identity_file, &error),
                lun.id
            )),
        });
        let hides_rotation = match (&record, same_identity) {
            (Ok(Some(record)), _) => record.hides_rotation,
            (_, old) => old.is_some_and(|old| old.hides_rotation),
        };
        let unit =
            same_identity.and_then(|old| old.unit.clone()).map_or_else(|| self.new_unit(lun), Ok);
        let wanted =
            Wanted { target, lun, old, record: record.clone().ok().flatten(), is_accepted };
        let opened = (unit.as_ref().map_err(Invalid::clone))
            .and(record.map_err(|why| Invalid::new("naa", why)))
            .and_then(|_| self.serve(&wanted));
        let was_offline = old.is_some_and(|old| old.sound_volume().is_none());
        let served = match opened {
            Err(invalid) if was_offline && wanted.is_unchanged() && !is_accepted => {
                // The data of a deleted file lasts only while the LUN does, and that must stay in sight.
                let earlier = old
                    .and_then(|old| old.open_volume())
                    .filter(|volume| volume.is_deleted())
                    .and_then(Volume::damage);
                let why = match earlier {
                    Some(earlier) => format!("{earlier}; {}", how_to_accept(target, lun)),
                    None => invalid.message,
                };
                self.warnings.push(format!("{} is offline: {why}", lun_name(target, lun)));
                self.protect_base(lun)?;
                Err(why)
            }
            other => other?.ok_or_else(String::new),
        };
        let damaged = old.filter(|_| served.is_err());
        let damaged = damaged.and_then(|old| old.open_volume().cloned());
        let (target, config, unit) = (target.clone(), lun.clone(), unit.ok());
        Ok(Disk { target, config, unit, served, damaged, identity_file, hides_rotation })
    }

    /// An overlay that is offline still needs its base as it is.
    fn protect_base(&mut self, lun: &Lun) -> Result<(), Invalid> {
        match lun.base.as_ref().and_then(|base| self.opening.resolve(base).ok()) {
            Some(ResolvedPath { path, existing: Some(id) }) => {
                self.opening.note_use(id, &path, Use::Base).map_err(|why| Invalid::new("base", why))
            }
            _ => Ok(()),
        }
    }

    fn new_unit(&self, lun: &Lun) -> Result<Arc<Unit>, Invalid> {
        let file = self.opening.allowed_paths.reservation_file(&naa(lun));
        let kind = if lun.kind == LunType::Dvd { Kind::Optical } else { Kind::Disk };
        Unit::new(&naa(lun), kind, file.clone()).map_err(|error| {
            let why = format!("cannot read its reservations in {}: {error}", file.display());
            Invalid::new("naa", why)
        })
    }

    /// None only in a dry run, for a file that would be created.
    fn serve(&mut self, wanted: &Wanted) -> Result<Option<Served>, Invalid> {
        let Wanted { lun, old, .. } = wanted;
        check_against_record(wanted)?;
        let running =
            old.and_then(|old| old.served.as_ref().ok().filter(|_| old.sound_volume().is_some()));
        let volume = match (&lun.path, running) {
            (None, Some(running)) => running.volume.clone(),
            (None, None) => {
                Arc::new(Volume::in_memory().map_err(|why| Invalid::new("ram", why.to_string()))?)
            }
            (Some(_), _) => match self.open(wanted, running)? {
                Some(volume) => volume,
                None => return Ok(None),
            },
        };
        let running = running.filter(|running| Arc::ptr_eq(&running.volume, &volume));
        if running.is_none() && lun.has_lasting_content() {
            let file = self.opening.allowed_paths.identity_file(&naa(lun));
            self.warnings.extend(check_content(wanted, &file, &volume)?);
        }
        let size_is_new =
            old.is_none_or(|old| old.config.size != lun.size) || (lun.ram && running.is_none());
        let size = self.opening.fit(lun, &volume, size_is_new)?;
        if lun.preallocate && !lun.is_read_only() {
            match self.opening.preallocate(&volume.image, size) {
                // A compressing filesystem never shows all of the space as taken.
                Err(why) if wanted.is_unchanged() => {
                    self.warnings.push(format!("{}: {}", lun_name(wanted.target, lun), why.message))
                }
                outcome => outcome?,
            }
        }
        let direct = match running.and_then(|running| running.direct.clone()) {
            _ if !lun.direct => None,
            Some(direct) => Some(direct),
            None => Some(Arc::new(open_direct(lun, &volume)?)),
        };
        let watch = running.map(|running| running.watch.clone()).unwrap_or_default();
        Ok(Some(Served {
            size: size.max(running.map_or(0, |running| running.size)),
            volume,
            direct,
            watch,
        }))
    }

    /// A new LUN may create its image. One with a history is only opened, so that a missing mount or
    /// a mistyped path gives no blank disk.
    fn open(
        &mut self,
        wanted: &Wanted,
        running: Option<&Served>,
    ) -> Result<Option<Arc<Volume>>, Invalid> {
        let (lun, usage) = (wanted.lun, wanted.usage());
        let at_path = |why| Invalid::new("path", why);
        let written = lun.path.as_deref().unwrap_or("".as_ref());
        let place = self.opening.resolve(written);
        let found = place.as_ref().ok().and_then(|place| place.existing);
        // An image or a base that was renamed while in use is still the right one.
        if let Some(Served { volume, .. }) = running
            && wanted.old.is_some_and(|old| old.config.names_same_files(lun))
            && (volume.is_writable || usage == Use::Read)
            && (found.is_none()
                || found == volume.id()
                || (lun.kind == LunType::Disk && !wanted.is_accepted))
        {
            match place.ok().filter(|_| found == volume.id()) {
                Some(place) => self.warn_of_lost_base(wanted, &place, volume),
                None => self.warnings.push(format!(
                    "{} is served from an image that is no longer at {}; put it back or correct \
                     `path`, or the LUN will be offline after a restart",
                    lun_name(wanted.target, lun),
                    written.display()
                )),
            }
            return self.opening.keep(volume, usage).map(Some).map_err(at_path);
        }
        let mut place = place.map_err(at_path)?;
        let base = self.open_base(wanted)?;
        match place.existing {
            Some(_) if self.by_naa.contains_key(&naa(lun)) => {}
            Some(id) => {
                let has_left = |old: &&&Arc<Disk>| !self.kept.contains(&naa(&old.config));
                let mut earlier = self.by_image.get(&id).into_iter().flatten().filter(has_left);
                earlier.try_for_each(|old| check_successor(old, lun))?;
                if !self.by_image.contains_key(&id) {
                    self.found.extend(cautions::of_found_image(wanted.target, lun, &place));
                }
            }
            None => {
                may_create(wanted, &place)?;
                self.opening.create(lun, &place, base.as_ref())?;
                if self.opening.dry_run {
                    return Ok(None);
                }
                place = self.opening.resolve(written).map_err(at_path)?;
            }
        }
        let volume = self.opening.open(&place, lun.format(), usage).map_err(at_path)?;
        if !wanted.has_history() && lun.format.is_none() {
            refuse_container("format", &volume)?;
        }
        let actual = volume.base.as_ref();
        if base.is_some_and(|base| {
            actual.is_none_or(|actual| (actual.id(), actual.format()) != (base.id(), base.format()))
        }) {
            let has = actual.map_or("no base".to_owned(), |base| {
                format!("the {} base {}", base.format().name(), base.name())
            });
            let message = format!(
                "{} exists and has {has}; correct or remove `base`, or for a new clone give another path",
                volume.name()
            );
            return Err(Invalid::new("base", message));
        }
        self.warn_of_lost_base(wanted, &place, &volume);
        Ok(Some(volume))
    }

    fn warn_of_lost_base(&mut self, wanted: &Wanted, place: &ResolvedPath, volume: &Volume) {
        if let Some(name) = self.opening.lost_base(place, volume) {
            self.warnings.push(format!(
                "{} names its base as {}, which no longer leads to it, so it will be offline after a \
                 restart; move the files back, or stop the switch and use `qemu-img rebase -u`",
                lun_name(wanted.target, wanted.lun),
                name.display()
            ));
        }
    }

    fn open_base(&mut self, wanted: &Wanted) -> Result<Option<Arc<Volume>>, Invalid> {
        let Some(written) = &wanted.lun.base else { return Ok(None) };
        let format = wanted.lun.base_format;
        let base = (self.opening.resolve(written))
            .and_then(|place| self.opening.open(&place, format.unwrap_or(Format::Raw), Use::Base))
            .map_err(|why| Invalid::new("base", why))?;
        if !wanted.has_history() && format.is_none() {
            refuse_container("base_format", &base)?;
        }
        Ok(Some(base))
    }
}

fn open_direct(lun: &Lun, volume: &Volume) -> Result<Direct, Invalid> {
    let wrong = |why: String| Invalid::new("direct", format!("{}: {why}", volume.name()));
    let direct = volume.data_image().open_direct(volume.is_writable);
    let direct =
        direct.map_err(|error| wrong(format!("its filesystem refuses O_DIRECT ({error})")))?;
    match direct.alignment <= lun.block_size() {
        true => Ok(direct),
        false => Err(wrong(format!("O_DIRECT needs blocks of {} bytes here", direct.alignment))),
    }
}
