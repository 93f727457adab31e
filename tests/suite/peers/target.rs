//! libiscsi, QEMU and Linux against the embedded target.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
#[ignore = "needs peers: tests/run"]
fn libiscsis_suite_passes() {
    let switch = Switch::with_disk("", "path = 'disk.img'\nsize = '1GiB'");
    assert_libiscsi_passes(&switch);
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
fn the_backing_file_of_a_running_qemu_cannot_be_written() {
    let switch = Switch::start("");
    let [base, overlay] =
        ["data/disks/base.img", "vm.qcow2"].map(|name| switch.path(name).display().to_string());
    fs::write(&base, [1; 65536]).unwrap();
    run(&format!("qemu-img create -f qcow2 -F raw -b {base} {overlay}")).ok();
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.args(["-nodefaults", "-display", "none", "-S", "-drive"]);
    let _qemu = Process::spawn(qemu.arg(format!("file={overlay},if=virtio,format=qcow2")));
    let inode = format!(":{} 201 ", fs::metadata(&base).unwrap().ino());
    wait_for("QEMU's lock", || {
        fs::read_to_string("/proc/locks").unwrap().contains(&inode).then_some(())
    });
    switch
        .cli(&format!("target add {DISK} --path base.img"))
        .fails(2, "another program is using it");
    switch.cli(&format!("target add {DISK} --base base.img")).ok();
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_pool_that_fills_is_announced_and_recovers() {
    for format in ["raw", "qcow2"] {
        let switch = switch_after_mounts("mount -t tmpfs -o size=8M pool data/disks", "");
        switch.apply(&disk_table("", &format!("{FILE_LUN}\nformat = '{format}'"))).ok();
        let mut host = Host::of(&switch);
        let findings = || {
            let all = switch.get("findings").as_array().unwrap().clone();
            all.iter().filter(|found| found["event"] == "pool-space").count()
        };
        assert_eq!(host.write(0, &[1; 5 << 20]), GOOD);
        switch.lun(0);
        assert!(!switch.log().contains("free, and its disks can grow"));
        assert_eq!(host.write(10_240, &[1; 3 << 19]), GOOD);
        wait_for("a finding", || (findings() == 1).then_some(()));
        assert_eq!([host.write(20_480, &[1; 2 << 20]), host.put("35", &[])], ["07/27/07", GOOD]);
        assert_eq!(
            [host.put(&cdb16("9308", 0, 10_240), &[0; 512]), host.write(20_480, &[1; 512])],
            [GOOD; 2]
        );
        switch.wait_for_log("free again");
    }
}
