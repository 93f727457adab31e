//! Warnings about a change of the disks: what it loses, what it finds, and what is seldom meant.

use std::collections::HashSet;
use std::sync::Arc;

use super::Running;
use super::disk::lun_name;
use crate::data_dir::{Existing, ResolvedPath};
use crate::pdu::IscsiName;
use crate::table::{Lun, Size, Table};

/// For what is new in `table`. At a start, every RAM disk is new.
pub(super) fn of(table: &Table, current: &Running) -> Vec<String> {
    let (mut cautions, mut ram, mut has_new_ram) = (Vec::new(), 0u64, false);
    for target in &table.targets {
        for lun in &target.luns {
            let old = current.disks.get(&(target.name.clone(), lun.id));
            if lun.ram {
                ram = ram.saturating_add(lun.bytes().unwrap_or(0));
                has_new_ram |= old.is_none_or(|old| old.config != *lun || old.served.is_err());
            }
            let is_named_qcow2 = lun
                .path
                .as_ref()
                .is_some_and(|path| path.extension().is_some_and(|it| it == "qcow2"));
            if old.is_none() && is_named_qcow2 && lun.format.is_none() && lun.base.is_none() {
                let name = lun_name(&target.name, lun);
                cautions.push(format!(
                    "{name} is raw, whatever its file is called; qcow2 needs format = \"qcow2\""
                ));
            }
            if old.is_some_and(|old| old.config.naa_bytes() != lun.naa_bytes()) {
                cautions.push(format!(
                    "{} is now another disk, with another identity; hosts must scan for it again{}",
                    lun_name(&target.name, lun),
                    old.map(|old| earlier_image(&old.config, lun)).unwrap_or_default()
                ));
            }
        }
    }
    let host = rustix::system::sysinfo();
    let memory = host.totalram.saturating_mul(host.mem_unit.into());
    if has_new_ram && ram > memory {
        cautions.push(format!(
            "the RAM disks can hold {}, but this host has {} of memory; if hosts fill them, the \
             kernel ends the switch",
            Size(ram).rounded(),
            Size(memory).rounded()
        ));
    }
    cautions
}

fn earlier_image(old: &Lun, new: &Lun) -> String {
    let path = old.path.as_ref().filter(|_| old.path != new.path);
    path.map(|path| format!(". The earlier one is {}", path.display())).unwrap_or_default()
}

/// The content of a RAM disk or of a deleted image lasts only while a LUN holds it open.
pub(super) fn of_lost_data(current: &Running, next: &Running) -> Vec<String> {
    let kept: HashSet<_> = next.volumes().map(|(volume, _)| Arc::as_ptr(volume)).collect();
    let mut lost = Vec::new();
    for disk in current.disks.values() {
        let Some(volume) = disk.open_volume().filter(|it| !kept.contains(&Arc::as_ptr(it))) else {
            continue;
        };
        if disk.config.ram {
            lost.push(format!("{} is a RAM disk, so all its data is lost", disk.name()));
        } else if volume.is_deleted() {
            lost.push(format!("the image of {} was deleted, so all its data is lost", disk.name()));
        }
    }
    lost.sort();
    lost
}

/// A size or a base is how one asks for a new image, so old data in its place is a surprise.
pub(super) fn of_found_image(
    target: &IscsiName,
    lun: &Lun,
    place: &ResolvedPath,
) -> Option<String> {
    let is_file = !matches!(place.existing, Some(Existing::Device(_)));
    (is_file && (lun.size.is_some() || lun.base.is_some())).then(|| {
        format!(
            "the image {} exists already, so {} has the data that is in it; if you wanted an \
             empty disk, give another path",
            place.path.display(),
            lun_name(target, lun)
        )
    })
}
