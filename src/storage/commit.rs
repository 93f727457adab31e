//! Puts a prepared table's disks into service. Nothing here can be refused any more.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Running;
use super::disk::{Disk, Served};
use super::watch::close_damaged;
use crate::disk::Unit;
use crate::pdu::IscsiName;
use crate::printable::Printable;
use crate::scsi;

/// How long disks that stop being written get to finish their commands and flush.
const SETTLE_TIME: Duration = Duration::from_secs(10);
/// A qcow2 image loses writes if its flush is cut short, while the kernel finishes a raw one's.
const QCOW2_SETTLE_TIME: Duration = Duration::from_secs(60);
const MAX_RETIRED: usize = 1024;

/// Removed units that had registrations, with their identities. One that comes back, as by
/// `restore`, must still keep fenced hosts out.
pub type Retired = VecDeque<(Option<Vec<u8>>, Arc<Unit>)>;

fn by_unit(running: &Running) -> HashMap<*const Unit, &Arc<Disk>> {
    let disks = running.disks.values();
    disks.filter_map(|disk| Some((Arc::as_ptr(disk.unit.as_ref()?), disk))).collect()
}

fn has_same_volume(old: &Disk, new: &Disk) -> bool {
    old.volume().zip(new.volume()).is_some_and(|(old, new)| Arc::ptr_eq(old, new))
}

/// The targets of the LUNs that `other` lacks, or shows otherwise. Showing a target's LUNs anew
/// visits each of its sessions and keeps new ones waiting, so the other targets are left alone.
fn remapped<'a>(one: &'a Running, other: &'a Running) -> impl Iterator<Item = &'a IscsiName> {
    let is_alike = |a: &Disk, b: &Disk| {
        a.unit.as_ref().map(Arc::as_ptr) == b.unit.as_ref().map(Arc::as_ptr)
            && (&a.config.initiator, &a.config.chap_user)
                == (&b.config.initiator, &b.config.chap_user)
    };
    let differs =
        move |place, disk| other.disks.get(place).is_none_or(|other| !is_alike(disk, other));
    one.disks
        .iter()
        .filter(move |(place, disk)| differs(*place, disk))
        .map(|((target, _), _)| target)
}

/// Returns the names of the disks whose last writes may be lost.
pub(super) fn commit(old: &Running, next: &Running, retired: &mut Retired) -> Vec<String> {
    for (_, target) in old.targets.iter().filter(|(name, _)| !next.targets.contains_key(name)) {
        target.end_sessions("the target was removed");
    }
    // The old writes end first, since an image may come back under another LUN or as a base.
    let unflushed = end_writes(old, next, retired);
    let before = by_unit(old);
    let mut units: HashMap<_, BTreeMap<_, _>> = HashMap::new();
    for ((target, id), disk) in &next.disks {
        let Some(mapped) = disk.mapped() else { continue };
        let earlier = before.get(&Arc::as_ptr(&mapped.unit)).copied();
        let naa = disk.config.naa_bytes();
        if let Some(index) =
            retired.iter().position(|(other, _)| earlier.is_none() && *other == naa)
        {
            retired
                .remove(index)
                .iter()
                .for_each(|(_, unit)| mapped.unit.inherit_reservations(unit));
        }
        mapped.unit.describe(disk.name(), disk.description());
        if let Ok(served) = &disk.served {
            serve(disk, served, &mapped.unit, earlier.map(|earlier| &**earlier));
        }
        units.entry(target).or_default().insert(scsi::Lun((*id).into()), mapped);
    }
    let changed: HashSet<_> = remapped(old, next).chain(remapped(next, old)).collect();
    for (name, target) in next.targets.iter().filter(|(name, _)| changed.contains(name)) {
        target.device.set_units(units.remove(name).unwrap_or_default());
    }
    unflushed
}

/// Stops the writes to each image that its unit leaves or may no longer write.
fn end_writes(old: &Running, next: &Running, retired: &mut Retired) -> Vec<String> {
    let (after, mut settling) = (by_unit(next), Vec::new());
    for disk in old.disks.values() {
        let Some(unit) = &disk.unit else { continue };
        let new = after.get(&Arc::as_ptr(unit));
        if let Some(served) =
            disk.served.as_ref().ok().filter(|_| new.is_none_or(|new| !has_same_volume(disk, new)))
        {
            served.watch.end();
        }
        let flushing = match new {
            None => {
                retired.extend(
                    unit.has_reservations().then(|| (disk.config.naa_bytes(), unit.clone())),
                );
                retired.drain(..retired.len().saturating_sub(MAX_RETIRED));
                unit.retire()
            }
            Some(new) if has_same_volume(disk, new) => match &new.served {
                Ok(served) if disk.is_written() && !new.is_written() => {
                    unit.set_backing(new.backing(served));
                    unit.settle()
                }
                _ => continue,
            },
            // A read-only image is opened again for writing, and hosts need not notice that.
            Some(new) if !disk.is_written() && is_reopened(disk, new) => continue,
            Some(_) => unit.withdraw(),
        };
        settling.push((disk, flushing));
    }
    let (start, mut unflushed) = (Instant::now(), Vec::new());
    for (disk, flushing) in settling {
        let is_qcow2 = disk.volume().is_some_and(|volume| volume.qcow2.is_some());
        let is_durable =
            flushing.succeeds_by(start + if is_qcow2 { QCOW2_SETTLE_TIME } else { SETTLE_TIME });
        if is_durable {
            disk.verify();
        }
        close_damaged(disk);
        if is_durable {
            disk.record(true);
        } else {
            tracing::error!("{}: its last flush failed or did not end", Printable(disk.name()));
            unflushed.push(disk.name());
        }
    }
    unflushed
}

fn is_reopened(old: &Disk, new: &Disk) -> bool {
    old.sound_volume().zip(new.volume()).is_some_and(|(old, new)| old.id() == new.id())
}

fn serve(disk: &Disk, served: &Served, unit: &Arc<Unit>, earlier: Option<&Disk>) {
    let Served { volume, size, direct, watch } = served;
    let earlier = earlier.filter(|earlier| has_same_volume(earlier, disk));
    volume.data_image().set_direct(direct.clone());
    if let Some(qcow2) = volume.qcow2.as_ref().filter(|_| disk.is_written()) {
        // What opening has changed in the header must be in the file before any data changes.
        let saved = match *size > qcow2.size() {
            true => qcow2.grow(*size),
            false if earlier.is_none() && qcow2.has_unsaved_tables() => volume.medium().sync(),
            false => Ok(()),
        };
        if let Err(error) = saved {
            volume.image.set_damage(format!("could not be written ({error})"));
            unit.take_offline();
            return;
        }
    }
    // Going from exclusive to shared cannot be refused.
    let shared = volume.chain().skip(usize::from(disk.is_written()));
    shared.flat_map(|volume| &volume.files).for_each(|file| drop(file.lock.acquire(true)));
    watch.begin(disk, volume);
    let backing = disk.backing(served);
    let size_of = |disk: &Disk| disk.served.as_ref().ok().map(|served| served.size);
    if earlier
        .is_none_or(|earlier| earlier.config != disk.config || size_of(earlier) != Some(*size))
    {
        disk.record(!disk.is_written());
    }
    unit.set_backing(backing);
    // Hosts send no more flushes, so what is cached must be safe.
    if earlier.is_some_and(|old| old.config.has_write_cache() && !disk.config.has_write_cache()) {
        unit.settle().succeeds_by(Instant::now() + SETTLE_TIME);
    }
}
