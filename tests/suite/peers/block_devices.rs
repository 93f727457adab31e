//! LUNs on loop devices.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tempfile::NamedTempFile;

use super::*;

const MIB: u64 = 1 << 20;

struct Loop(String);

impl Drop for Loop {
    fn drop(&mut self) {
        run(&format!("losetup --detach {}", self.0));
    }
}

struct Device {
    node: Loop,
    backing: NamedTempFile,
}

impl Device {
    fn new(size: u64, sector: usize) -> Self {
        let backing = NamedTempFile::new().unwrap();
        backing.as_file().set_len(size).unwrap();
        let attach =
            format!("losetup --find --show --sector-size {sector} {}", backing.path().display());
        Self { node: Loop(run(&attach).ok().trim().to_owned()), backing }
    }

    fn allocated(&self) -> u64 {
        self.backing.path().metadata().unwrap().blocks() * 512
    }

    fn lun(&self, block: usize) -> String {
        format!("path = '{}'\nblock_size = {block}", self.node.0)
    }
}

fn unmap(host: &mut Host, lba: u64, blocks: u32) -> String {
    let list = bytes(&format!("0016 0010 00000000 {lba:016x} {blocks:08x} 00000000"));
    host.put("42 00 00000000 00 0018 00", &list)
}

#[test]
#[ignore = "needs peers: tests/run"]
fn devices_of_both_sector_sizes_pass_the_media_suite() {
    for (sector, block) in [(512, 512), (512, 4096), (4096, 512), (4096, 4096)] {
        for keys in ["", "direct = true"].into_iter().take(1 + usize::from(block >= sector)) {
            let device = Device::new(16 * MIB, sector);
            let switch = Switch::with_disk("", &format!("{}\n{keys}", device.lun(block)));
            crate::local::media::exercise(&switch, block, 16 * MIB, || Some(device.allocated()));
            switch
                .cli(&format!("target lun grow {DISK} 0 --size 1GiB"))
                .fails(2, "cannot be grown");
        }
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn unmapping_dirty_pages_frees_space_and_takes_none() {
    for (sector, was_read_only) in [(512, false), (4096, false), (4096, true)] {
        let device = Device::new(64 * MIB, sector);
        let switch =
            Switch::with_disk("", &format!("{}\nread_only = {was_read_only}", device.lun(512)));
        switch.apply(&disk_table("", &device.lun(512))).ok();
        let mut host = Host::of(&switch);
        assert_eq!(host.write(0, &[1; 4 << 20]), GOOD);
        assert_eq!([unmap(&mut host, 1, 100_000), host.put("35", &[])], [GOOD; 2]);
        assert!(host.read(0, 8192).good() == [vec![1; 512], vec![0; (4 << 20) - 512]].concat());
        assert!(device.allocated() < 65536, "{}", device.allocated());
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn libiscsis_suite_passes_on_both_sector_sizes() {
    for sector in [512, 4096] {
        let device = Device::new(1024 * MIB, sector);
        assert_libiscsi_passes(&Switch::with_disk("", &device.lun(512)));
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_device_that_discards_but_cannot_write_zeros_is_thin_without_lbprz() {
    let device = Device::new(16 * MIB, 512);
    let limit =
        format!("/sys/block/{}/queue/write_zeroes_max_bytes", &device.node.0["/dev/".len()..]);
    let switch = switch_after_mounts(
        &format!("echo 0 >zero; mount --bind zero {limit}"),
        "--allow-dir /dev",
    );
    switch.apply(&disk_table("", &device.lun(512))).ok();
    let mut host = Host::of(&switch);
    assert_eq!(host.get("9e10 0000000000000000 00000020 0000", 32).good()[14], 0x80);
    assert_eq!(host.get("12 01 b2 0008", 8).good()[5..7], [0x80, 0x02]);
    assert_eq!([host.write(0, &[1; 4 << 20]), host.put("35", &[])], [GOOD; 2]);
    assert!(device.allocated() >= 4 * MIB);
    assert_eq!((unmap(&mut host, 0, 8192).as_str(), device.allocated() < MIB), (GOOD, true));
}

#[test]
#[ignore = "needs peers: tests/run"]
fn another_device_under_the_same_name_is_offline() {
    let (first, second) = (Device::new(16 * MIB, 512), Device::new(16 * MIB, 512));
    let mut switch = Switch::start("--allow-dir /dev");
    let link = switch.path("data/disks/by-name");
    std::os::unix::fs::symlink(&first.node.0, &link).unwrap();
    switch.apply(&disk_table("", "path = 'by-name'")).ok();
    switch.process.kill();
    fs::remove_file(&link).unwrap();
    std::os::unix::fs::symlink(&second.node.0, &link).unwrap();
    let offline = switch.restart("--allow-dir /dev").lun(0)["offline"].to_string();
    assert!(offline.contains("is not the image that this disk had"), "{offline}");
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_loop_device_and_its_file_count_as_one_image() {
    let device = Device::new(MIB, 512);
    let file = device.backing.path().display();
    let switch = Switch::with_table_and(
        &disk_table("", &device.lun(512)),
        &format!("--allow-dir {}", std::env::temp_dir().display()),
    );
    switch
        .cli(&format!("target lun add {DISK} --path {file}"))
        .fails(2, "another LUN already uses");
    switch.cli(&format!("target lun clone {DISK} --base {file}")).fails(2, "base of a clone");
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_failed_flush_is_shown_and_fails_the_stop() {
    // The device's file is on a filesystem of 1 MiB, so its writeback fails.
    let dir = tempfile::tempdir().unwrap();
    let script = "mount -t tmpfs -o size=1M small $0; truncate -s 16M $0/file; losetup --find --show $0/file";
    let attached =
        Ran::of(Command::new("unshare").args(["--mount", "sh", "-ec", script]).arg(dir.path()));
    let device = Loop(attached.ok().trim().to_owned());
    for flushes in [true, false] {
        let mut switch = Switch::with_disk("", &format!("path = '{}'", device.0));
        let mut host = Host::of(&switch);
        assert_eq!(host.write(0, &[1; 4 << 20]), GOOD);
        if flushes {
            assert_ne!(host.put("35", &[]), GOOD);
            let list = switch.cli("target list").ok();
            assert!(
                list.contains("failed: a flush failed") && !list.contains("read-write"),
                "{list}"
            );
            assert_eq!(host.put("1d 04", &[]), "04/3e/03");
        }
        switch.process.signal(rustix::process::Signal::TERM);
        assert_eq!(switch.process.exit_code(), Some(1));
        switch.wait_for_log(&format!("written data may be lost: {DISK} LUN 0"));
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn linux_discards_straight_after_writing_and_mounts_a_dvd() {
    let (dir, device) = (tempfile::tempdir().unwrap(), Device::new(64 * MIB, 512));
    fs::create_dir(dir.path().join("disc")).unwrap();
    fs::write(dir.path().join("disc/greeting"), "read from the disc\n").unwrap();
    run(&format!("genisoimage -quiet -R -o {0}/disc.iso {0}/disc", dir.path().display())).ok();
    let dvd =
        format!("[[target.lun]]\nid = 1\ntype = 'dvd'\npath = '{}/disc.iso'", dir.path().display());
    fs::write(
        dir.path().join("table.toml"),
        disk_table("", &format!("{}\n{dvd}", device.lun(512))),
    )
    .unwrap();
    let guest = guest_login(&[])
        + "dd if=/dev/urandom of=/dev/sda bs=1M count=16 oflag=direct; blkdiscard /dev/sda
           cmp -n 16777216 /dev/sda /dev/zero
           for try in $(seq 100); do [ -b /dev/sr0 ] || sleep 0.2; done
           mount -t iso9660 -o ro /dev/sr0 /mnt; cat /mnt/greeting; umount /mnt
           sg_start --eject /dev/sr0; sg_start --load /dev/sr0; mount -t iso9660 -o ro /dev/sr0 /mnt; umount /mnt
           sg_logs -a /dev/sda; sg_senddiag -t /dev/sda; sg_get_config /dev/sr0
           dmesg | grep 'sr0\\|sda'; iscsiadm -m node --logout";
    let host = "$SWITCH run --data-dir data --listen 0.0.0.0 --config table.toml 2>switch.log";
    let console = linux_guest(dir.path(), &guest, host);
    for expected in ["read from the disc", "Total bytes processed = 16777216", "profile: DVD-ROM"] {
        assert!(console.contains(expected), "{console}");
    }
    assert!(!console.contains("I/O error") && !console.contains("FAILED"), "{console}");
    assert!(device.allocated() < MIB);
    assert_no_violation_logged(dir.path());
}
