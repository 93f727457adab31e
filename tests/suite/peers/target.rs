//! libiscsi, QEMU and Linux against the embedded target.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
#[ignore = "needs peers: tests/run"]
fn libiscsis_suite_passes() {
    let switch = Switch::with_disk("", "path = 'disk.img'\nsize = '1GiB'");
    let outcomes = suite_score(&url(switch.portal(), DISK, 0));
    let with = |outcome| {
        outcomes.iter().filter(move |(_, other)| *other == outcome).map(|(test, _)| test.as_str())
    };
    // docs/targets.md says how this one contradicts SBC-3.
    assert_eq!(with("failed").collect::<Vec<_>>(), ["GetLBAStatus.UnmapSingle"]);
    assert!(with("passed").count() >= 200, "{outcomes:?}");
}

#[test]
#[ignore = "needs peers: tests/run"]
fn open_iscsi_keeps_a_filesystem_with_mutual_chap_and_both_digests() {
    let dir = tempfile::tempdir().unwrap();
    let accounts = "chap = { user = 'host', secret = 'host-secret-12' }\nmutual_chap = { user = 'array', secret = 'array-secret-12' }";
    fs::write(dir.path().join("table.toml"), disk_table(accounts, FILE_LUN)).unwrap();
    let inspect = "cat /sys/block/sda/queue/write_cache /sys/block/sda/device/scsi_disk/*/provisioning_mode; sg_reset -d /dev/sda\n";
    let guest = guest_login(&BOTH_DIGESTS_AND_MUTUAL_CHAP) + inspect + GUEST_FILESYSTEM;
    let console = linux_guest(
        dir.path(),
        &guest,
        "$SWITCH run --data-dir data --listen 0.0.0.0 --config table.toml 2>switch.log",
    );
    assert_no_violation_logged(dir.path());
    for expected in ["HeaderDigest: CRC32C", "DataDigest: CRC32C", "write back\nunmap"] {
        assert!(console.contains(expected), "{console}");
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn qemu_copies_by_offload_and_is_kept_from_the_image() {
    let switch = Switch::with_disk(
        "",
        &format!("{FILE_LUN}\n[[target.lun]]\nid = 1\nram = true\nsize = '64MiB'"),
    );
    let [source, image] =
        ["random.img", "data/disks/disk.img"].map(|name| switch.path(name).display().to_string());
    let [first, second] = [0, 1].map(|lun| url(switch.portal(), DISK, lun));
    fs::write(&source, random_bytes(64 << 20)).unwrap();
    run(&format!("qemu-img convert -n -f raw -O raw {source} {second}")).ok();
    run(&format!("qemu-img convert -C -n -f raw -O raw {second} {first}")).ok();
    run(&format!("qemu-img compare -f raw -F raw {source} {image}")).ok();
    run(&format!("qemu-img resize -f raw {image} 1G")).fails(1, "lock");
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_block_device_passes_the_media_suite() {
    struct Loop(String);
    impl Drop for Loop {
        fn drop(&mut self) {
            run(&format!("losetup --detach {}", self.0));
        }
    }
    let backing = tempfile::NamedTempFile::new().unwrap();
    backing.as_file().set_len(16 << 20).unwrap();
    let device = Loop(
        run(&format!("losetup --find --show {}", backing.path().display())).ok().trim().to_owned(),
    );
    for block in [512, 4096] {
        backing.as_file().set_len(0).and_then(|()| backing.as_file().set_len(16 << 20)).unwrap();
        let switch = Switch::with_disk("", &format!("path = '{}'\nblock_size = {block}", device.0));
        crate::local::media::exercise(&switch, block, 16 << 20, || {
            Some(backing.path().metadata().unwrap().blocks() * 512)
        });
        switch.cli(&format!("target lun grow {DISK} 0 --size 1GiB")).fails(2, "cannot be grown");
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_full_pool_is_reported_and_recovers() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir_all(dir.path().join("data/disks")).unwrap();
    let mut in_small_pool = Command::new("unshare");
    in_small_pool.args([
        "--mount",
        "sh",
        "-c",
        "mount -t tmpfs -o size=1M pool data/disks && exec \"$@\"",
        "sh",
        &binary(),
    ]);
    let switch = Switch::start_by(in_small_pool, dir, "");
    switch.apply(&disk_table("", FILE_LUN)).ok();
    let mut host = Host::of(&switch);
    assert_eq!([host.write(0, &[1; 1 << 20]), host.write(4096, &[1; 512])], [GOOD, "07/27/07"]);
    assert_eq!(
        [host.put(&cdb16("9308", 0, 64), &[0; 512]), host.write(4096, &[1; 512])],
        [GOOD; 2]
    );
}
