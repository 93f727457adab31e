//! Warnings about disks that are allowed, but seldom meant.

use super::Running;
use super::disk::lun_name;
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
