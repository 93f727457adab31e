//! Many writable disks on one image.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};

use crate::support::*;

const BASE: &str = "data/disks/golden.img";

fn with_clones(count: u8) -> Switch {
    let switch = Switch::start("");
    fs::write(switch.path(BASE), vec![9; 4 << 20]).unwrap();
    switch.cli(&format!("target add {DISK} --base golden.img --path pc0.qcow2")).ok();
    for _ in 1..count {
        switch.cli(&format!("target lun clone {DISK} --base golden.img")).ok();
    }
    switch
}

#[test]
fn each_clone_keeps_its_own_writes_and_the_base_none() {
    let switch = with_clones(3);
    let without_base = switch.cli(&format!("target lun clone {DISK}"));
    assert!(
        without_base.err.contains("--base") && !without_base.err.contains("--size"),
        "{without_base:?}"
    );
    let mut host = Host::of(&switch);
    for lun in 0..3 {
        host.use_lun(lun);
        assert_eq!([host.write(127, &[lun; 1024]), host.put("35", &[])], [GOOD; 2]);
    }
    switch.cli(&format!("target lun grow {DISK} 2 --size 8MiB")).ok();
    let switch = switch.restart("");
    let mut host = Host::of(&switch);
    for lun in 0..3 {
        host.use_lun(lun);
        assert!(host.read(126, 4).good() == [[9; 512], [lun; 512], [lun; 512], [9; 512]].concat());
        assert!(switch.lun(lun.into())["allocated_bytes"].as_u64().unwrap() < 1 << 20);
    }
    assert_eq!(host.read(8191, 2).good(), [[9; 512], [0; 512]].concat());
    assert_eq!([host.put(&cdb16("9308", 1, 0), &[0; 512]), host.put("35", &[])], [GOOD; 2]);
    assert!(host.read(0, 8192).good() == [vec![9; 512], vec![0; (4 << 20) - 512]].concat());
    assert!(fs::read(switch.path(BASE)).unwrap() == vec![9; 4 << 20]);
}

#[test]
fn a_clone_that_is_made_read_only_can_be_cloned_in_turn() {
    let switch = with_clones(1);
    let mut host = Host::of(&switch);
    assert_eq!(host.write(1, &[1; 512]), GOOD);
    let clone = || switch.cli(&format!("target lun clone {DISK} --base pc0.qcow2"));
    clone().fails(2, "make its own LUN read-only");
    switch.apply(&(switch.cli("export").ok() + "read_only = true")).ok();
    clone().ok();
    let switch = switch.restart("");
    let mut host = Host::of(&switch);
    host.use_lun(1);
    assert_eq!(host.read(0, 2).good(), [[9; 512], [1; 512]].concat());
}

#[test]
fn a_base_in_use_cannot_be_written() {
    let switch = with_clones(1);
    switch.cli(&format!("target lun add {DISK} --path golden.img")).fails(2, "base of a clone");
    switch.cli(&format!("target lun add {DISK} --path golden.img --read-only")).ok();
    let second = Switch::start(&format!("--allow-dir {}", switch.path("data/disks").display()));
    let base = switch.path(BASE).display().to_string();
    second.cli(&format!("target add {DISK} --path {base}")).fails(2, "another program is using it");
    second.cli(&format!("target add {DISK} --base {base}")).ok();
    fs::write(switch.path("data/disks/other.img"), [1; 512]).unwrap();
    let rebased = switch.cli("export").ok().replace("base = \"golden", "base = \"other");
    switch.apply(&rebased).fails(2, "exists and has the raw base");
}

#[test]
fn clones_go_offline_when_their_base_changes() {
    let change = |base: &std::path::Path| {
        File::options().write(true).open(base).unwrap().write_all_at(&[1], 3_000_001).unwrap()
    };
    let (stopped, running) = (with_clones(1), with_clones(1));
    let mut host = Host::of(&running);
    assert_eq!(host.write(0, &[2; 512]), GOOD);
    change(&running.path(BASE));
    let stopped = stopped.stop_and_start(|dir| change(&dir.join(BASE)));
    for switch in [&stopped, &running] {
        let why = wait_for("the clone to go offline", || {
            switch.lun(0)["offline"].as_str().map(String::from)
        });
        assert!(why.contains("golden.img has changed"), "{why}");
        switch.wait_for_log("is offline");
        assert_eq!(Host::named(switch, "other").read(0, 1).outcome, "02/04/03");
        switch.cli(&format!("target lun accept {DISK} 0")).ok();
    }
    host.attentions();
    assert_eq!(host.read(0, 1).good(), [2; 512]);
}

#[test]
fn a_base_must_lie_in_the_allowed_directories() {
    let (switch, outside) = (with_clones(1), tempfile::NamedTempFile::new().unwrap());
    outside.as_file().set_len(4 << 20).unwrap();
    let clone = format!("target lun clone {DISK} --base {}", outside.path().display());
    switch.cli(&clone).fails(2, "--allow-dir");
    switch.cli(&format!("target remove {DISK}")).ok();
    fs::remove_file(switch.path(BASE)).unwrap();
    let add = || switch.cli(&format!("target add {DISK} --path pc0.qcow2 --format qcow2"));
    add().fails(2, "golden.img does not exist");
    symlink(outside.path(), switch.path(BASE)).unwrap();
    add().fails(2, "--allow-dir");
}

#[test]
fn a_base_that_is_moved_in_use_gives_a_warning_and_blocks_no_change() {
    let switch = with_clones(1);
    let mut host = Host::of(&switch);
    fs::rename(switch.path(BASE), switch.path("data/disks/moved.img")).unwrap();
    let corrected = switch.cli("export").ok().replace("golden.img", "moved.img");
    for changed in [switch.cli("route add other --via 127.0.0.1:9"), switch.apply(&corrected)] {
        assert!(changed.code == 0 && changed.err.contains("qemu-img rebase -u"), "{changed:?}");
    }
    assert_eq!([host.put("35", &[]), host.read(0, 1).outcome], [GOOD; 2]);
    switch.cli(&format!("target lun clone {DISK} --base moved.img")).ok();
    let switch = switch.restart("");
    assert_eq!([0, 1].map(|lun| switch.lun(lun)["offline"].is_null()), [false, true]);
}

#[test]
fn a_base_that_changes_just_before_a_stop_is_not_taken_for_the_right_one() {
    let switch = with_clones(1);
    File::options()
        .write(true)
        .open(switch.path(BASE))
        .unwrap()
        .write_all_at(&[1], 99_999)
        .unwrap();
    let offline = switch.stop_and_start(|_| {}).lun(0)["offline"].to_string();
    assert!(offline.contains("golden.img has changed"), "{offline}");
}

#[test]
fn the_holes_of_a_long_chain_are_found_in_one_pass() {
    let switch = Switch::start("");
    switch.cli(&format!("target add {DISK} --path 0 --format qcow2 --size 1TiB")).ok();
    for layer in 1..5 {
        switch.cli(&format!("target remove {DISK}")).ok();
        let base = format!("--base {} --base-format qcow2", layer - 1);
        switch.cli(&format!("target add {DISK} --path {layer} {base}")).ok();
    }
    let status = Host::of(&switch).get("9e12 0000000000000000 00000018 0000", 24).good();
    assert_eq!(status[16..21], bytes("80000000 01"));
}

#[test]
fn an_old_clone_is_not_served_on_a_base_that_was_updated_meanwhile() {
    let switch = with_clones(1);
    switch.cli(&format!("target remove {DISK}")).ok();
    fs::write(switch.path(BASE), vec![8; 4 << 20]).unwrap();
    let add = || switch.cli(&format!("target add {DISK} --base golden.img --path pc0.qcow2"));
    add().fails(2, "golden.img has changed; for a fresh clone, delete");
    fs::remove_file(switch.path("data/disks/pc0.qcow2")).unwrap();
    add().ok();
    assert_eq!(Host::of(&switch).read(0, 1).good(), [8; 512]);
}
