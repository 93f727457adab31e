//! An ISO image as an optical drive.

use std::fs;

use crate::support::*;

const NO_MEDIUM: &str = "02/3a/00";

fn drive() -> Switch {
    let switch = Switch::start("");
    for (name, byte, blocks) in [("first.iso", 1, 100), ("second.iso", 2, 200)] {
        fs::write(switch.path("data/disks").join(name), vec![byte; blocks * 2048]).unwrap();
    }
    switch.cli(&format!("target add {DISK} --type dvd --path first.iso")).ok();
    switch
}

/// The event's code, and the status of the tray.
fn media_event(host: &mut Host) -> Vec<u8> {
    host.get("4a 01 0000 10 0000 0008", 8).good()[4..6].to_vec()
}

#[test]
fn it_describes_its_disc_and_refuses_writes() {
    let switch = drive();
    let mut host = Host::of(&switch);
    assert_eq!(host.get("12 00 00 0024", 36).good()[..2], [0x05, 0x80]);
    assert_eq!(host.get("25", 8).good(), bytes("00000063 00000800"));
    assert_eq!(host.get("28 00 00000063 00 0001", 2048).good(), [1; 2048]);
    let toc = "0012 0101 00140100 00000000 0014aa00 00000064";
    assert_eq!(host.get("43 00 00 000000 00 0100", 256).good(), bytes(toc));
    assert_eq!(host.get("46 02 0010 000000 0100", 256).good()[6..10], bytes("0010 0010"));
    assert_eq!(host.get("52 01 00000001 00 0100", 256).good()[24..28], bytes("00000064"));
    assert_eq!(host.get("5a 00 2a 00 000000 0100", 256).good()[8..11], bytes("2a 14 0b"));
    assert_eq!(
        [host.put("2a 00 00000000 00 0001", &[7; 2048]), host.put("04", &[])],
        ["07/27/00", "05/20/00"]
    );
}

#[test]
fn one_hosts_eject_leaves_the_disc_to_the_others() {
    let switch = drive();
    let (mut host, mut other) = (Host::of(&switch), Host::named(&switch, "other"));
    assert_eq!([host.put("1e 000000 01", &[]), host.put("1b 000000 02", &[])], [GOOD, "05/53/02"]);
    assert_eq!([host.put("1e", &[]), host.put("1b 000000 02", &[])], [GOOD; 2]);
    assert_eq!([host.test_unit_ready(), other.test_unit_ready()], [NO_MEDIUM, GOOD]);
    assert_eq!([media_event(&mut host), media_event(&mut host)], [[3, 1], [0, 1]]);
    assert_eq!([host.put("1b 000000 03", &[]), host.test_unit_ready()], [GOOD, "06/28/00"]);
}

#[test]
fn another_path_is_another_disc_in_the_same_drive() {
    let switch = drive();
    let (mut host, serial) = (Host::of(&switch), switch.lun(0)["serial"].clone());
    switch.apply(&disk_table("", "type = 'dvd'\npath = 'second.iso'")).ok();
    assert_eq!(
        (media_event(&mut host), host.attentions()),
        (vec![2, 2], vec!["06/28/00".to_owned()])
    );
    assert_eq!(host.get("28 00 000000c7 00 0001", 2048).good(), [2; 2048]);
    assert_eq!(switch.lun(0)["serial"], serial);
}

#[test]
fn an_image_that_is_rebuilt_in_use_is_taken_out_until_it_is_accepted() {
    let switch = drive();
    let mut host = Host::of(&switch);
    fs::write(switch.path("data/disks/first.iso"), vec![1; 300 * 2048]).unwrap();
    switch.wait_for_log("is offline");
    assert_eq!(host.test_unit_ready(), NO_MEDIUM);
    switch.cli(&format!("target lun accept {DISK} 0")).ok();
    assert_eq!(host.attentions(), ["06/28/00"]);
    assert_eq!(host.get("25", 8).good(), bytes("0000012b 00000800"));
}
