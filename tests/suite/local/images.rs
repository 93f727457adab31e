//! Managing images never costs data, and never leaves the allowed directories.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::*;

#[test]
fn luns_come_grow_and_go_under_a_live_session() {
    let switch = Switch::start("");
    switch.cli(&format!("target add {DISK} --size 1MiB")).ok();
    let mut host = Host::of(&switch);
    let luns = |host: &mut Host| {
        host.get("a0 00 00 000000 00000100", 256).good()[8..]
            .chunks(8)
            .map(|lun| hex::encode(&lun[..2]))
            .collect::<Vec<_>>()
    };
    assert_eq!(host.write(2047, &[5; 512]), GOOD);

    switch.cli(&format!("target lun grow {DISK} 0 --size 2MiB")).ok();
    assert_eq!([host.write(2048, &[6; 512]), host.write(2048, &[6; 512])], ["06/2a/09", GOOD]);
    switch.cli(&format!("target lun add {DISK} --size 1MiB --ram")).ok();
    switch.cli(&format!("target lun add {DISK} --size 1MiB --lun 300")).ok();
    assert_eq!([host.test_unit_ready(), host.test_unit_ready()], ["06/3f/0e", GOOD]);
    assert_eq!(luns(&mut host), ["0000", "0001", "412c"]);

    switch.cli(&format!("target lun remove {DISK} 0")).ok();
    assert_eq!(host.test_unit_ready(), "05/25/00");
    assert_eq!(host.get("12 00 00 0024", 36).good()[0], 0x7f);
    assert_eq!(luns(&mut host), ["0001", "412c"]);
    switch.cli(&format!("target remove {DISK}")).ok();
    host.wire.expect_closed();
    switch.cli(&format!("target add {DISK} --size 2MiB")).ok();
    assert_eq!(Host::of(&switch).read(2047, 2).good(), [[5; 512], [6; 512]].concat());
    assert!(switch.cli("target list").ok().contains("2.0 MiB"));
}

#[test]
fn a_refused_table_leaves_every_file_as_it_was() {
    let switch = Switch::with_disk("", "path = 'a.img'\nsize = '2MiB'");
    let grown_and_new = disk_table(
        "",
        "path = 'a.img'\nsize = '4MiB'\n[[target.lun]]\nid = 1\npath = 'b.img'\nsize = '1MiB'",
    );
    switch
        .apply(&(grown_and_new.clone() + "[[target.lun]]\nid = 2\npath = 'absent.img'"))
        .fails(2, "line 14: target[0].lun[2].path: ");
    switch
        .apply(&(grown_and_new.clone() + "[[target.lun]]\nid = 2\npath = './a.img'"))
        .fails(2, "another LUN already uses");
    switch.apply(&disk_table("", "path = 'a.img'\nsize = '1MiB'")).fails(2, "never shrunk");
    fs::write(switch.path("plan.toml"), grown_and_new).unwrap();
    switch.cli("apply plan.toml --dry-run").ok();
    let files: Vec<_> = switch
        .path("data/disks")
        .read_dir()
        .unwrap()
        .map(|file| file.unwrap().metadata().unwrap().len())
        .collect();
    assert_eq!(files, [2 << 20]);
}

#[test]
fn paths_stay_inside_the_allowed_directories() {
    let (allowed, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let switch = Switch::start(&format!("--allow-dir {}", allowed.path().display()));
    let victim = elsewhere.path().join("victim");
    fs::write(&victim, [1; 512]).unwrap();
    symlink(&victim, switch.path("data/disks/link")).unwrap();
    symlink(elsewhere.path(), switch.path("data/disks/dir")).unwrap();
    symlink(elsewhere.path().join("new"), switch.path("data/disks/dangling")).unwrap();
    let add = |path: &str| switch.cli(&format!("target add {DISK} --size 1MiB --path {path}"));
    for path in
        [victim.to_str().unwrap(), "link", "dir/new", "../switch.db", "../new", "dir/../../new"]
    {
        add(path).fails(2, "--allow-dir");
    }
    add("dangling").fails(2, "symbolic link to nothing");
    assert_eq!(
        (elsewhere.path().read_dir().unwrap().count(), fs::read(&victim).unwrap()),
        (1, vec![1; 512])
    );
    add(&format!("{}/fine.img", allowed.path().display())).ok();
}

#[test]
fn an_image_has_one_writer_or_many_readers() {
    let first = Switch::with_disk("", FILE_LUN);
    let second = Switch::start(&format!("--allow-dir {}", first.path("data/disks").display()));
    let add = |options| {
        second.cli(&format!(
            "target add {DISK} --path {} {options}",
            first.path("data/disks/disk.img").display()
        ))
    };
    add("").fails(2, "another program is using it");
    add("--read-only").fails(2, "another program is using it");

    let mut host = Host::of(&first);
    first.apply(&disk_table("", &format!("{FILE_LUN}\nread_only = true"))).ok();
    assert_eq!([host.write(0, &[1; 512]), host.write(0, &[1; 512])], ["06/2a/01", "07/27/00"]);
    assert_eq!(host.get("1a 08 3f 00 04", 4).good()[2] & 0x80, 0x80);
    add("--read-only").ok();
    first.apply(&disk_table("", FILE_LUN)).fails(2, "another program is using it");
}

#[test]
fn a_missing_image_leaves_its_lun_offline_and_is_not_made_anew() {
    let mut switch = Switch::with_disk("", FILE_LUN);
    assert_eq!(Host::of(&switch).write(0, &[9; 512]), GOOD);
    switch.process.kill();
    fs::rename(switch.path("data/disks/disk.img"), switch.path("away.img")).unwrap();
    let switch = switch.restart("--config first.toml");
    let mut host = Host::of(&switch);
    assert_eq!(host.read(0, 1).outcome, "02/04/03");
    assert!(
        switch.cli("target list").ok().contains("offline")
            && !switch.path("data/disks/disk.img").exists()
    );
    fs::rename(switch.path("away.img"), switch.path("data/disks/disk.img")).unwrap();
    switch.cli("apply first.toml").ok();
    assert_eq!(host.test_unit_ready(), "06/28/00");
    assert_eq!(host.read(0, 1).good(), [9; 512]);
}

#[test]
fn identifiers_are_random_stored_and_exported() {
    let identifiers = |switch: &Switch| {
        ["80", "83"].map(|page| Host::of(switch).get(&format!("12 01 {page} 00ff"), 255).good())
    };
    let switch = Switch::with_disk("", FILE_LUN);
    let (first, twin) = (identifiers(&switch), identifiers(&Switch::with_disk("", FILE_LUN)));
    assert!(first[0] != twin[0] && first[1] != twin[1]);
    let switch = switch.restart("--config first.toml");
    assert_eq!(identifiers(&switch), first);
    assert_eq!(identifiers(&Switch::with_table(&switch.cli("export").ok())), first);
}

#[test]
fn a_ram_disk_keeps_its_data_under_a_new_number_and_its_size_through_a_restore() {
    let switch = Switch::with_disk("", "ram = true\nsize = '1MiB'");
    assert_eq!(Host::of(&switch).write(0, &[7; 512]), GOOD);
    switch.apply(&switch.cli("export").ok().replace("id = 0", "id = 3")).ok();
    switch.cli(&format!("target lun grow {DISK} 3 --size 2MiB")).ok();
    switch.cli("restore 1").ok();
    let mut host = Host::of(&switch);
    host.test_unit_ready();
    assert_eq!([0, 4095].map(|lba| host.read(lba, 1).good()), [[7; 512], [0; 512]]);
}
