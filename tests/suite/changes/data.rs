//! What a change says of data that it loses or finds.

use super::*;

#[test]
fn a_table_without_a_target_names_its_sessions_and_its_ram_disk() {
    let other = disk_table("", RAM_LUN).replace(DISK, OTHER);
    let switch = Switch::with_table(&(disk_table("", RAM_LUN) + &other)).restart("");
    let mut host = Host::of(&switch);
    let told = warnings_of_table(&switch, &other);
    assert_says(&told, &["ends 1 session", HOST, &format!("{DISK} LUN 0 is a RAM disk"), "lost"]);
    assert!(!told.contains(OTHER), "{told}");
    host.wire.expect_closed();
    assert_says(&warnings_of(&switch, &format!("target lun remove {OTHER} 0")), &["RAM disk"]);
}

#[test]
fn a_ram_disk_that_keeps_its_data_is_not_said_to_lose_it() {
    let switch = Switch::with_disk("", RAM_LUN).restart("");
    assert_eq!(warnings_of(&switch, &format!("target lun grow {DISK} 0 --size 16MiB")), "");
    let exported = switch.cli("export").ok();
    assert_eq!(warnings_of_table(&switch, &exported.replace(DISK, OTHER)), "");
    // Without its identity in the file, it is a new disk under that name.
    assert_says(&warnings_of_table(&switch, &disk_table("", RAM_LUN)), &["RAM disk"]);
}

#[test]
fn an_image_that_is_there_already_is_announced() {
    let switch = Switch::start("");
    let (add, remove) = (format!("target add {DISK} --size 1MiB"), format!("target remove {DISK}"));
    assert_eq!(warnings_of(&switch, &add), "");
    assert_eq!(Host::of(&switch).write(0, &[7; 512]), GOOD);
    switch.wait_for_sessions(0);
    assert_eq!(warnings_of(&switch, &remove), "");
    assert_says(&warnings_of(&switch, &add), &["disk-0.img exists already", "another path"]);
    assert_eq!(Host::of(&switch).read(0, 1).good(), [7; 512]);
    let restarted = switch.restart("");
    assert_eq!(warnings_of(&restarted, "sink add s file:s.jsonl"), "");
}

#[test]
fn removing_a_disk_whose_image_was_deleted_says_that_the_data_goes() {
    let switch = Switch::with_disk("", FILE_LUN).restart("");
    std::fs::remove_file(switch.path("data/disks/disk.img")).unwrap();
    let dry = switch.cli(&format!("target remove {DISK} --dry-run"));
    assert_says(&dry.err, &["was deleted", "all its data is lost"]);
}
