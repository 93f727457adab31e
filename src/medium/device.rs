//! What the kernel says about a block device, and discarding on one.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use rustix::ioctl::{Opcode, Setter, opcode};

use super::Provisioning;

/// The first of these sysfs files that the device has. A partition has those of its disk.
fn attribute(device: u64, names: &[&str]) -> Option<String> {
    let node =
        format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let is_partition = fs::exists(format!("{node}/partition")).unwrap_or(false);
    let directories = [".", ".."].into_iter().take(1 + usize::from(is_partition));
    directories
        .flat_map(|directory| names.iter().map(move |name| (directory, name)))
        .filter_map(|(directory, name)| fs::read(format!("{node}/{directory}/{name}")).ok())
        .map(|value| String::from_utf8_lossy(&value).trim().to_owned())
        .find(|value| !value.is_empty())
}

fn is_set(device: u64, name: &str) -> Option<bool> {
    attribute(device, &[name]).map(|value| value != "0")
}

pub(super) fn provisioning(device: u64) -> Provisioning {
    let can = |name| is_set(device, name).unwrap_or(false);
    match (can("queue/discard_max_bytes"), can("queue/write_zeroes_max_bytes")) {
        (true, true) => Provisioning::Thin,
        (true, false) => Provisioning::DiscardOnly,
        (false, _) => Provisioning::Full,
    }
}

/// None for a number that is no block device, such as that of a network filesystem.
pub fn is_rotational(device: u64) -> Option<bool> {
    is_set(device, "queue/rotational")
}

/// What tells this device from others after a reboot, when its name and number may differ.
pub fn label(device: u64) -> Option<String> {
    let names = ["dm/uuid", "md/uuid", "wwid", "device/wwid", "serial", "loop/backing_file"];
    let disk = attribute(device, &names)?;
    let start = attribute(device, &["start", "loop/offset"]).unwrap_or_else(|| "0".to_owned());
    Some(format!("{disk} from {start}"))
}

/// The file that a loop device shows from its start.
pub fn backing_file(device: u64) -> Option<PathBuf> {
    let is_whole = attribute(device, &["start", "loop/offset"]).is_some_and(|start| start == "0");
    attribute(device, &["loop/backing_file"]).filter(|_| is_whole).map(PathBuf::from)
}

/// The only way to free space on a device that cannot write zeros, such as most SATA SSDs. No
/// safe wrapper of this call exists in rustix or nix.
#[expect(unsafe_code)]
pub(super) fn discard(device: &File, range: Range<u64>) -> rustix::io::Result<()> {
    const BLKDISCARD: Opcode = opcode::none(0x12, 119);
    let start_and_length = [range.start, range.end - range.start];
    // SAFETY: BLKDISCARD reads two u64 from its argument, and writes no memory.
    unsafe { rustix::ioctl::ioctl(device, Setter::<BLKDISCARD, [u64; 2]>::new(start_and_length)) }
}

pub(super) fn sector_size(device: &File) -> io::Result<u64> {
    Ok(rustix::fs::ioctl_blksszget(device)?.max(512).into())
}
