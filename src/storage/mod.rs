//! Makes the running targets and their disks equal to the table. Everything here may block.
//!
//! A change has two steps. `prepare` does all that can fail and can be undone; `commit`, after the
//! table is stored, cannot fail.

mod opening;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

use crate::data_dir::AllowedPaths;
use crate::disk::{Backing, Identity, Unit};
use crate::pdu::IscsiName;
use crate::scsi;
use crate::table::{Invalid, Lun, Table};
use crate::target::Target;
use opening::{Opened, Opening, Undo};

/// How long a disk that is taken away gets to finish its commands and flush.
const RETIRE_TIME: Duration = Duration::from_secs(10);

/// Why a disk of the table is not served.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Offline {
    /// Nothing has tried to open it yet, so there is no reason to show.
    #[error("")]
    NotOpened,
    #[error("{}", .0.message)]
    Failed(Invalid),
}

/// The running local targets and their open disks.
///
/// 1. [`Storage::new`] opens nothing, so even an unchanged table must be committed once.
/// 2. [`Storage::prepare`] opens, creates and grows the images of a new table. Dropping its result
///    undoes that.
/// 3. After the table is stored, [`Storage::commit`] puts the result into service.
/// 4. [`Storage::close`] flushes every disk at shutdown.
///
/// The caller makes one change at a time. [`Storage::target`] and [`Storage::state`] read a
/// snapshot and may be called at any time.
pub struct Storage {
    pub allowed_paths: AllowedPaths,
    current: ArcSwap<Running>,
}

#[derive(Default)]
struct Running {
    targets: HashMap<IscsiName, Arc<Target>>,
    disks: HashMap<(IscsiName, u16), Disk>,
}

#[derive(Clone)]
struct Disk {
    config: Lun,
    unit: Option<Arc<Unit>>,
    /// Or why it is offline.
    opened: Result<Opened, Offline>,
}

/// The disks of a new table, open but not yet served. Dropping it undoes the changes to files.
pub struct Prepared {
    next: Running,
    undo: Undo,
    pub warnings: Vec<String>,
}

impl Storage {
    /// Knows the stored disks, but opens none until the first commit.
    pub fn new(allowed_paths: AllowedPaths, stored: &Table) -> Self {
        let luns = stored
            .targets
            .iter()
            .flat_map(|target| target.luns.iter().map(|lun| (target.name.clone(), lun)));
        let unopened =
            |lun: &Lun| Disk { config: lun.clone(), unit: None, opened: Err(Offline::NotOpened) };
        let disks = luns.map(|(name, lun)| ((name, lun.id), unopened(lun))).collect();
        Self {
            allowed_paths,
            current: ArcSwap::from_pointee(Running { targets: HashMap::new(), disks }),
        }
    }

    pub fn target(&self, name: &IscsiName) -> Option<Arc<Target>> {
        self.current.load().targets.get(name).cloned()
    }

    /// A disk's size in bytes, or why it is offline.
    pub fn state(&self, target: &IscsiName, id: u16) -> Option<Result<u64, Offline>> {
        let current = self.current.load();
        Some(
            current
                .disks
                .get(&(target.clone(), id))?
                .opened
                .as_ref()
                .map(|opened| opened.size)
                .map_err(Clone::clone),
        )
    }

    /// Opens the disks of `table`. A disk that was already offline and still fails only gives a
    /// warning, so that it does not block other changes.
    pub fn prepare(&self, table: &Table, dry_run: bool) -> Result<Prepared, Invalid> {
        let current = self.current.load();
        let locks =
            current.disks.values().filter_map(|disk| disk.opened.as_ref().ok()?.lock.clone());
        let mut opening = Opening::new(&self.allowed_paths, locks.collect(), dry_run);
        let (mut next, mut warnings) = (Running::default(), Vec::new());
        let claimed: HashSet<_> =
            table.targets.iter().flat_map(|target| &target.luns).map(|lun| &lun.naa).collect();
        let by_naa: HashMap<_, _> =
            current.disks.values().map(|disk| (&disk.config.naa, disk)).collect();
        for (target_index, target) in table.targets.iter().enumerate() {
            let running = current.targets.get(&target.name).cloned();
            next.targets.insert(
                target.name.clone(),
                running.unwrap_or_else(|| Target::new(target.name.clone())),
            );
            for (index, lun) in target.luns.iter().enumerate() {
                let (key, name) =
                    ((target.name.clone(), lun.id), format!("{} LUN {}", target.name, lun.id));
                let is_same_medium =
                    |old: &&Disk| (&old.config.path, old.config.ram) == (&lun.path, lun.ram);
                let in_place = current.disks.get(&key).filter(is_same_medium);
                let unit = self.unit(&name, lun, in_place);
                // A disk that is renamed or renumbered keeps its memory, and is not made anew.
                let old = by_naa
                    .get(&lun.naa)
                    .copied()
                    .filter(is_same_medium)
                    .or(in_place.filter(|old| !claimed.contains(&old.config.naa)));
                let opened = unit
                    .as_ref()
                    .map_err(Invalid::clone)
                    .and_then(|_| open(&mut opening, lun, old));
                let opened = match opened {
                    Err(invalid)
                        if old.is_some_and(|old| {
                            Lun { id: lun.id, ..old.config.clone() } == *lun && old.opened.is_err()
                        }) =>
                    {
                        warnings.push(format!("{name} is offline: {}", invalid.message));
                        Err(Offline::Failed(invalid))
                    }
                    other => other
                        .map_err(|invalid| {
                            invalid.inside(&format!("target[{target_index}].lun[{index}]"))
                        })?
                        .ok_or(Offline::NotOpened),
                };
                next.disks.insert(key, Disk { config: lun.clone(), unit: unit.ok(), opened });
            }
        }
        Ok(Prepared { next, undo: opening.finish(), warnings })
    }

    /// Reuses the old unit, with its reservations, if its identifiers and block size are the same.
    /// Otherwise makes a new one.
    fn unit(&self, name: &str, lun: &Lun, old: Option<&Disk>) -> Result<Arc<Unit>, Invalid> {
        let identity = Identity {
            serial: lun.serial.clone().unwrap_or_default(),
            naa: lun.naa_bytes().unwrap_or_default(),
        };
        let same_blocks = old.filter(|old| old.config.block_size() == lun.block_size());
        if let Some(unit) =
            same_blocks.and_then(|old| old.unit.clone()).filter(|unit| unit.identity == identity)
        {
            return Ok(unit);
        }
        let file = self.allowed_paths.reservation_file(&identity.naa);
        Unit::new(name.to_owned(), identity, file.clone()).map_err(|error| {
            let why = format!("cannot read its reservations in {}: {error}", file.display());
            Invalid::new("naa", why)
        })
    }

    pub fn commit(&self, Prepared { next, undo, .. }: Prepared) {
        undo.keep();
        let old = self.current.load_full();
        // Drain the removed targets and disks first, since an image may come back under another
        // LUN.
        for (_, target) in old.targets.iter().filter(|(name, _)| !next.targets.contains_key(name)) {
            target.end_sessions("the target was removed");
        }
        for (key, unit) in
            old.disks.iter().filter_map(|(key, disk)| Some((key, disk.unit.as_ref()?)))
        {
            if !next
                .disks
                .get(key)
                .and_then(|disk| disk.unit.as_ref())
                .is_some_and(|kept| Arc::ptr_eq(kept, unit))
            {
                unit.retire(RETIRE_TIME);
            }
        }
        let mut units: HashMap<_, BTreeMap<_, _>> = HashMap::new();
        for ((target, id), disk) in &next.disks {
            let Some(unit) = &disk.unit else { continue };
            if let Ok(Opened { image, size, lock }) = &disk.opened {
                let (block_size, read_only) = (disk.config.block_size(), disk.config.read_only);
                unit.set_backing(Backing {
                    medium: image.clone(),
                    block_size,
                    blocks: size / u64::from(block_size),
                    read_only,
                });
                // Going from exclusive to shared cannot be refused.
                lock.iter().filter(|_| read_only).for_each(|(_, lock)| drop(lock.acquire(true)));
            }
            units.entry(target).or_default().insert(scsi::Lun((*id).into()), unit.clone());
        }
        next.targets.iter().for_each(|(name, target)| {
            target.device.set_units(units.remove(name).unwrap_or_default())
        });
        self.current.store(Arc::new(next));
    }

    /// Lets running commands finish, and flushes every disk.
    pub fn close(&self) {
        self.commit(Prepared {
            next: Running::default(),
            undo: Undo::default(),
            warnings: Vec::new(),
        });
    }
}

fn open(opening: &mut Opening, lun: &Lun, old: Option<&Disk>) -> Result<Option<Opened>, Invalid> {
    let size_is_new = old.is_none_or(|old| old.config.size != lun.size);
    match old.map(|old| (&old.opened, lun.ram || old.config.read_only == lun.read_only)) {
        Some((Ok(opened), true)) => opening.reuse(lun, opened, size_is_new).map(Some),
        _ => opening.open(lun, old.is_none(), size_is_new),
    }
}
