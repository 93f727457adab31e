//! A disk's identity stands for its content and its geometry.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use super::reservations::{EXCLUSIVE, REGISTER, RESERVE, reserve_out};
use crate::support::*;

const IMAGE: &str = "data/disks/disk.img";
const OFFLINE: &str = "02/04/03";

fn written_disk() -> Switch {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::of(&switch);
    assert_eq!([host.write(0, &[9; 4096]), host.write(100_000, &[8; 4096])], [GOOD; 2]);
    switch
}

fn edited(switch: &Switch, from: &str, to: &str) -> Ran {
    let table = switch.cli("export").ok();
    assert!(table.contains(from), "{table}");
    switch.apply(&table.replace(from, to))
}

fn cut(image: &Path, len: u64) {
    File::options().write(true).open(image).unwrap().set_len(len).unwrap();
}

fn overwrite(image: &Path) {
    File::options().write(true).open(image).unwrap().write_all_at(&vec![1; 64 << 20], 0).unwrap();
}

/// Like a backup that is copied over the image, and differs only in one place.
fn restore_a_part(image: &Path) {
    File::options().write(true).open(image).unwrap().write_all_at(&[1; 4096], 0).unwrap();
}

fn replace(image: &Path) {
    let other = image.with_extension("other");
    File::create(&other).unwrap().set_len(64 << 20).unwrap();
    fs::rename(other, image).unwrap();
}

#[track_caller]
fn assert_offline(switch: &Switch, cause: &str) {
    let why =
        wait_for("the disk to go offline", || switch.lun(0)["offline"].as_str().map(String::from));
    assert!(why.contains(cause) && why.contains("target lun accept"), "{why}");
    assert_eq!(Host::named(switch, "another").write(0, &[2; 512]), OFFLINE);
}

#[test]
fn no_edit_changes_how_a_disks_blocks_are_addressed() {
    let switch = written_disk();
    let (exported, size) = (switch.cli("export").ok(), "size = \"64MiB\"");
    for (key, edit) in [
        ("block_size", "block_size = 4096"),
        ("type", "type = 'dvd'"),
        ("format", "format = 'qcow2'"),
    ] {
        edited(&switch, size, edit).fails(2, &format!("{key}: a disk keeps it for life"));
        switch.apply(&disk_table("", &format!("path = 'disk.img'\n{edit}"))).fails(2, key);
    }
    let renumbered = "[[target]]\nname = 'iqn.2026-12.test:new'\nlun = { id = 4, path = './disk.img', block_size = 4096 }";
    switch.apply(renumbered).fails(2, "block_size");

    switch.cli(&format!("target remove {DISK}")).ok();
    switch.apply(&exported.replace(size, "block_size = 4096")).fails(2, "block_size");
    switch.cli(&format!("target add {DISK} --path disk.img --block-size 4096")).ok();
}

#[test]
fn no_edit_puts_other_blocks_under_an_identity() {
    let switch = written_disk();
    File::create(switch.path("data/disks/other.img")).unwrap().set_len(64 << 20).unwrap();
    edited(&switch, "disk.img", "dsik.img").fails(2, "correct the path");
    edited(&switch, "disk.img", "other.img").fails(2, "--accept-images");
    edited(&switch, "path = \"disk.img\"", "ram = true").fails(2, "leave out serial and naa");
    assert!(!switch.path("data/disks/dsik.img").exists());
    assert_eq!(Host::of(&switch).read(0, 1).good(), [9; 512]);

    let mistyped = switch.cli("export").ok().replace("disk.img", "dsik.img");
    switch.cli(&format!("target remove {DISK}")).ok();
    switch.apply(&mistyped).fails(2, "correct the path");
    fs::write(switch.path("other.toml"), mistyped.replace("dsik", "other")).unwrap();
    switch.cli("apply other.toml --accept-images").ok();
    assert_eq!(Host::of(&switch).read(0, 1).good(), [0; 512]);
}

#[test]
fn an_image_may_be_renamed_in_use_and_moved_while_stopped() {
    let switch = written_disk();
    let mut host = Host::of(&switch);
    fs::rename(switch.path(IMAGE), switch.path("data/disks/renamed.img")).unwrap();
    assert!(switch.cli("apply first.toml").err.contains("no longer at"));
    edited(&switch, "disk.img", "renamed.img").ok();
    assert_eq!(host.read(0, 1).good(), [9; 512]);

    let switch = switch.stop_and_start(|dir| {
        let script = "cd data/disks; cp -p renamed.img copy; mv copy renamed.img";
        Ran::of(Command::new("sh").args(["-ec", script]).current_dir(dir)).ok();
    });
    assert_eq!(Host::of(&switch).read(0, 1).good(), [9; 512]);
    let switch = switch.stop_and_start(|dir| {
        let script = "mv data old; cp -r old data";
        Ran::of(Command::new("sh").args(["-ec", script]).current_dir(dir)).ok();
    });
    assert_eq!(Host::of(&switch).read(0, 1).good(), [9; 512]);
    let switch = switch.stop_and_start(|dir| {
        Ran::of(
            Command::new("touch")
                .args(["-d", "yesterday", "data/disks/renamed.img"])
                .current_dir(dir),
        )
        .ok();
    });
    switch.wait_for_log("another program has changed or touched");
    assert_eq!(Host::of(&switch).read(0, 1).good(), [9; 512]);
}

type Slip = fn(&Path);

const SLIPS: [(Slip, &str); 4] = [
    (|image| cut(image, 8 << 20), "was cut from 64MiB to 8MiB"),
    (overwrite, "was overwritten"),
    (replace, "is not the image"),
    (restore_a_part, "was overwritten"),
];

#[test]
fn an_image_that_was_changed_while_stopped_is_offline_until_it_is_accepted() {
    for (slip, cause) in SLIPS {
        let switch = written_disk().stop_and_start(|dir| slip(&dir.join(IMAGE)));
        assert_offline(&switch, cause);
        switch.cli("route add other --via 127.0.0.1:9").ok();
        let switch = switch.restart("--config first.toml");
        assert_offline(&switch, cause);
        switch.cli(&format!("target lun accept {DISK} 0")).ok();
        assert_eq!(Host::of(&switch.restart("")).test_unit_ready(), GOOD);
    }
}

#[test]
fn an_image_that_was_cut_or_replaced_after_a_crash_is_offline() {
    for (slip, cause) in [SLIPS[0], SLIPS[2]] {
        let mut switch = written_disk();
        switch.process.kill();
        slip(&switch.path(IMAGE));
        assert_offline(&switch.restart(""), cause);
    }
}

#[test]
fn no_write_is_acknowledged_to_an_image_that_was_cut_or_deleted_in_use() {
    let cut_short: Slip = |image| cut(image, 8 << 20);
    for (slip, cause) in [(cut_short, "was cut"), (replace, "was deleted or replaced")] {
        let switch = written_disk();
        let mut host = Host::of(&switch);
        slip(&switch.path(IMAGE));
        assert_eq!(host.write(131_071, &[1; 512]), OFFLINE);
        assert_offline(&switch, cause);
        switch.wait_for_log("LUN 0 is offline");
        assert_eq!(switch.metric(&["lun_up"]), 0.0);

        // Its old size does not bring the data back.
        cut(&switch.path(IMAGE), 64 << 20);
        assert!(switch.cli("apply first.toml").err.contains("offline"));
        switch.cli(&format!("target lun accept {DISK} 0")).ok();
        assert_eq!(host.attentions(), ["06/28/00"]);
        assert_eq!(host.write(131_071, &[1; 512]), GOOD);
    }
}

#[test]
fn an_idle_image_that_is_overwritten_in_use_goes_offline() {
    let switch = written_disk();
    // Each listing looks at the image. It takes two to see that it rests.
    (0..4).for_each(|_| drop(switch.lun(0)));
    restore_a_part(&switch.path(IMAGE));
    assert_offline(&switch, "was overwritten");
    assert_offline(&switch.restart(""), "was overwritten");
}

#[test]
fn reservations_follow_a_disk_through_every_edit() {
    let switch = written_disk();
    let (mut holder, exported) = (Host::named(&switch, "holder"), switch.cli("export").ok());
    assert_eq!(reserve_out(&mut holder, REGISTER, 0, 0, 7, 0), GOOD);
    assert_eq!(reserve_out(&mut holder, RESERVE, EXCLUSIVE, 7, 0, 0), GOOD);
    let fenced_write = |target: &str, lun| {
        let login =
            Pdu::login(TO_FULL_FEATURE, &format!("InitiatorName=fenced TargetName={target}"));
        let mut host = Host::by(switch.portal(), &login);
        host.use_lun(lun);
        host.write(0, &[1; 512])
    };
    edited(&switch, "id = 0", "id = 5").ok();
    assert_eq!(fenced_write(DISK, 5), CONFLICT);
    edited(&switch, "serial = \"", "serial = \"x").ok();
    edited(&switch, DISK, "iqn.2026-12.test:renamed").ok();
    assert_eq!(fenced_write("iqn.2026-12.test:renamed", 5), CONFLICT);
    let naa = switch.lun(0)["naa"].as_str().unwrap().to_owned();
    edited(&switch, &naa, "3000000000000001").fails(2, "hosts hold reservations");

    switch.cli("target remove iqn.2026-12.test:renamed").ok();
    switch.apply(&exported).ok();
    assert_eq!(fenced_write(DISK, 0), CONFLICT);
}

#[test]
fn an_image_gets_its_identity_back_from_a_table_that_names_none() {
    let switch = written_disk();
    let (mut holder, first) = (Host::named(&switch, "holder"), switch.lun(0));
    assert_eq!(reserve_out(&mut holder, REGISTER, 0, 0, 7, 1), GOOD);
    assert_eq!(reserve_out(&mut holder, RESERVE, EXCLUSIVE, 7, 0, 0), GOOD);
    let assert_same = |switch: &Switch| {
        assert_eq!(["naa", "serial"].map(|key| switch.lun(0)[key] == first[key]), [true; 2]);
        assert_eq!(Host::named(switch, "fenced").write(0, &[1; 512]), CONFLICT);
    };
    for slip in
        [disk_table("", "path = 'dsik.img'\nsize = '1MiB'"), format!("[[target]]\nname = '{DISK}'")]
    {
        switch.apply(&slip).ok();
        switch.cli("apply first.toml").ok();
        assert_same(&switch);
    }
    fs::rename(switch.path(IMAGE), switch.path("data/disks/moved.img")).unwrap();
    let moved = format!("path = '{}'", switch.path("data/disks/moved.img").display());
    fs::write(switch.path("moved.toml"), disk_table("", &moved)).unwrap();
    let switch = switch.restart("--config moved.toml");
    assert_same(&switch);

    switch.cli(&format!("target remove {DISK}")).ok();
    overwrite(&switch.path("data/disks/moved.img"));
    switch.cli("apply moved.toml").ok();
    assert_ne!(switch.lun(0)["naa"], first["naa"], "other content is another disk");
}

#[test]
fn a_host_cannot_write_to_another_disk_that_has_taken_a_lun_until_it_has_looked() {
    let switch = written_disk();
    let mut host = Host::of(&switch);
    let applied = switch.apply(&disk_table("", "path = 'dsik.img'\nsize = '64MiB'"));
    assert!(applied.err.contains("is now another disk"), "{applied:?}");
    assert_eq!(host.attentions(), ["06/29/00", "06/3f/0e"]);
    assert_eq!(host.write(0, &[1; 512]), "05/25/00");
    host.get("12 01 83 00ff", 255).good();
    assert_eq!(host.write(0, &[1; 512]), GOOD);
}

#[test]
fn a_new_lun_on_a_virtual_machines_image_needs_its_format() {
    let switch = Switch::start("");
    let at = |offset: usize, signature: &[u8]| {
        let mut image = vec![0; 1 << 20];
        image[offset..][..signature.len()].copy_from_slice(signature);
        fs::write(switch.path(IMAGE), image).unwrap();
        switch.cli(&format!("target add {DISK} --path disk.img"))
    };
    at(0, b"vhdxfile").fails(2, "looks like a VHDX image");
    at(0, b"KDMV").fails(2, "looks like a VMDK image");
    at((1 << 20) - 512, b"conectix").fails(2, "looks like a VHD image");
    at(0, b"QFI\xfb").fails(2, "--format qcow2");
    switch.cli(&format!("target add {DISK} --base disk.img")).fails(2, "--base-format qcow2");
    switch.cli(&format!("target add {DISK} --path disk.img --format raw")).ok();

    // A host may write any bytes, and its disk stays raw.
    let switch = Switch::with_disk("", FILE_LUN);
    let header = [&b"QFI\xfb"[..], &[0; 508]].concat();
    assert_eq!(Host::of(&switch).write(0, &header), GOOD);
    assert_eq!(Host::of(&switch.restart("--config first.toml")).read(0, 1).good(), header);
}
