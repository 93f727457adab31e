//! Makes the running targets and their disks equal to the table. Everything here may block.
//!
//! A change has two steps. `prepare` does all that can fail and can be undone; `commit`, after the
//! table is stored, cannot fail. Between changes, `watch` looks at the files.

mod cautions;
mod commit;
mod creating;
mod disk;
mod identity;
mod mark;
mod opening;
mod prepare;
mod recognise;
mod record;
mod signatures;
mod space;
mod undo;
mod volume;
mod watch;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

pub use prepare::Prepared;
pub use space::{Filesystem, Space};

use crate::data_dir::AllowedPaths;
use crate::pdu::IscsiName;
use crate::table::{Invalid, Lun, Table};
use crate::target::Target;
use crate::trace::Event;
use disk::Disk;
use volume::Volume;

/// The running local targets and their open disks.
///
/// 1. [`Storage::new`] opens nothing, so even an unchanged table must be committed once.
/// 2. [`Storage::prepare`] opens, creates and grows the images of a new table. Dropping its result
///    undoes that.
/// 3. After the table is stored, [`Storage::commit`] puts the result into service.
/// 4. [`Storage::close`] flushes every disk at shutdown.
///
/// The caller makes one change at a time. The other methods may be called at any time.
pub struct Storage {
    pub allowed_paths: AllowedPaths,
    current: ArcSwap<Running>,
    retired: Mutex<commit::Retired>,
    pools: Mutex<space::Pools>,
}

#[derive(Default)]
struct Running {
    targets: HashMap<IscsiName, Arc<Target>>,
    disks: HashMap<(IscsiName, u16), Arc<Disk>>,
}

impl Running {
    /// Each volume that is open, and whether it is written.
    fn volumes(&self) -> impl Iterator<Item = (&Arc<Volume>, bool)> {
        let disks = self.disks.values();
        disks.filter_map(|disk| Some((disk.open_volume()?, disk.is_written())))
    }
}

/// The LUNs whose images a change takes as they are now, though they are not what the disks had.
#[derive(Clone, Default)]
pub enum Accepted {
    #[default]
    None,
    All,
    One(IscsiName, u16),
}

impl Accepted {
    fn covers(&self, target: &IscsiName, id: u16) -> bool {
        match self {
            Self::None => false,
            Self::All => true,
            Self::One(name, lun) => (name, *lun) == (target, id),
        }
    }
}

/// How a disk is, as of the last look at it.
pub struct DiskState {
    /// Or why it is offline.
    pub bytes: Result<u64, String>,
    /// Set if it is online, but has lost writes.
    pub failure: Option<String>,
    pub space: Option<Space>,
}

fn lost_writes(why: &str) -> String {
    format!(
        "a flush failed ({why}), so written data may be lost and every flush fails; check the \
         disk, then restart the switch"
    )
}

impl Storage {
    /// Knows the stored disks, but opens none until the first commit.
    pub fn new(allowed_paths: AllowedPaths, stored: &Table) -> Self {
        let mut disks = HashMap::new();
        for target in &stored.targets {
            for lun in &target.luns {
                let disk = Disk {
                    target: target.name.clone(),
                    config: lun.clone(),
                    unit: None,
                    served: Err(String::new()),
                    damaged: None,
                    identity_file: allowed_paths
                        .identity_file(&lun.naa_bytes().unwrap_or_default()),
                    // Unless it has a record, an earlier release has stored it.
                    hides_rotation: true,
                };
                disks.insert((target.name.clone(), lun.id), Arc::new(disk));
            }
        }
        Self {
            allowed_paths,
            current: ArcSwap::from_pointee(Running { targets: HashMap::new(), disks }),
            retired: Mutex::default(),
            pools: Mutex::default(),
        }
    }

    pub fn target(&self, name: &IscsiName) -> Option<Arc<Target>> {
        self.current.load().targets.get(name).cloned()
    }

    /// It never waits for a disk.
    pub fn state(&self, target: &IscsiName, id: u16) -> Option<DiskState> {
        let current = self.current.load();
        let disk = current.disks.get(&(target.clone(), id))?;
        let served = disk.served.as_ref().ok();
        Some(DiskState {
            bytes: disk.why_offline().map_or(Ok(served.map_or(0, |served| served.size)), Err),
            failure: disk
                .unit
                .as_ref()
                .and_then(|unit| unit.flush_failure())
                .map(|why| lost_writes(&why)),
            space: served.and_then(|served| *served.watch.space.lock()),
        })
    }

    /// It never waits for a disk.
    pub fn has_disk_online(&self) -> bool {
        let has_failed =
            |disk: &Disk| disk.unit.as_ref().is_none_or(|unit| unit.flush_failure().is_some());
        self.current
            .load()
            .disks
            .values()
            .any(|disk| disk.why_offline().is_none() && !has_failed(disk))
    }

    /// For each filesystem that was nearly full at the last look: a disk on it, and what to do.
    pub fn full_pools(&self) -> Vec<(String, String)> {
        self.pools.lock().nearly_full.clone()
    }

    /// Looks at every disk, and returns what is to be told. It leaves out a disk on which an earlier
    /// call still hangs.
    pub fn look(&self) -> Vec<Event> {
        let keys: Vec<_> = self.current.load().disks.keys().cloned().collect();
        let mut events = Vec::new();
        for key in keys {
            // One at a time, so that a look that hangs keeps no other disk's files open.
            let Some(disk) = self.current.load().disks.get(&key).cloned() else { continue };
            let Ok(served) = &disk.served else { continue };
            if !served.watch.is_busy.swap(true, SeqCst) {
                events.append(&mut served.watch.look(&disk, served));
                served.watch.is_busy.store(false, SeqCst);
            }
        }
        let current = self.current.load();
        let space = |disk: &Disk| *disk.served.as_ref().ok()?.watch.space.lock();
        let spaces = current.disks.values().filter_map(|disk| Some((&**disk, space(disk)?)));
        events.append(&mut self.pools.lock().review(spaces));
        events
    }

    /// Replaces each identity that was just drawn for an image which has had one here before.
    pub fn recognise(&self, given: &[Lun], table: &mut Table) {
        recognise::recognise(&self.allowed_paths, &self.current.load_full(), given, table);
    }

    pub fn prepare(
        &self,
        table: &Table,
        accepted: &Accepted,
        dry_run: bool,
    ) -> Result<Prepared, Invalid> {
        prepare::prepare(&self.allowed_paths, &self.current.load_full(), table, accepted, dry_run)
    }

    /// Returns the names of the disks that left service and whose last writes may be lost.
    pub fn commit(&self, Prepared { next, undo, .. }: Prepared) -> Vec<String> {
        undo.keep();
        let unflushed = commit::commit(&self.current.load_full(), &next, &mut self.retired.lock());
        self.current.store(Arc::new(next));
        unflushed
    }

    /// Lets running commands finish, and flushes every disk. Returns as [`Storage::commit`] does.
    pub fn close(&self) -> Vec<String> {
        self.commit(Prepared::default())
    }
}
