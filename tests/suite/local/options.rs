//! The keys that say how a disk presents itself and keeps its data.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

const WCE: u8 = 0x04;

/// `control` chooses the current, the changeable or the default value.
fn write_cache(host: &mut Host, control: u8) -> bool {
    host.get(&format!("1a 08 {:02x} 00 ff", control << 6 | 8), 255).good()[6] & WCE != 0
}

fn rotation(switch: &Switch) -> Vec<u8> {
    Host::of(switch).get("12 01 b1 0040", 64).good()[4..6].to_vec()
}

#[test]
fn the_write_cache_stays_off_through_a_reset_and_a_restart() {
    let switch = Switch::start("");
    switch.cli(&format!("target add {DISK} --size 1MiB --write-cache false")).ok();
    let mut host = Host::of(&switch);
    assert_eq!(host.ask(Pdu::new(TASK | IMMEDIATE, FINAL | 5)).header[2], 0);
    assert_eq!(host.attentions(), ["06/29/03"]);
    assert_eq!([0, 1, 2].map(|control| write_cache(&mut host, control)), [false; 3]);
    let cache_on = [&[0, 0, 0, 0, 0x08, 18, WCE][..], &[0; 17]].concat();
    assert_eq!(host.put("15 10 0000 18", &cache_on), "05/26/00");
    assert!(!write_cache(&mut Host::of(&switch.restart("")), 0));
}

#[test]
fn a_disk_presents_itself_as_its_keys_say() {
    let switch = Switch::start("");
    let flags = "--vendor ACME --product Tank --rotational true --physical-block-size 65536";
    switch.cli(&format!("target add {DISK} --size 1MiB {flags}")).ok();
    let mut host = Host::of(&switch);
    assert_eq!(&host.get("12 00 00 0024", 36).good()[8..32], b"ACME    Tank            ");
    assert_eq!(host.get("9e10 0000000000000000 00000020 0000", 32).good()[13], 7);
    assert_eq!(rotation(&switch), 7200u16.to_be_bytes());
    let mut watcher = Host::named(&switch, "watcher");
    switch
        .apply(&switch.cli("export").ok().replace("rotational = true", "rotational = false"))
        .ok();
    assert_eq!(
        (watcher.attentions(), rotation(&switch)),
        (vec!["06/3f/03".to_owned()], vec![0, 1])
    );
}

#[test]
fn keys_that_do_not_fit_together_are_refused() {
    let switch = Switch::start("");
    let ram = "ram = true\nsize = '1MiB'";
    for (medium, key, value) in [
        (FILE_LUN, "vendor", "'Nine char'"),
        (FILE_LUN, "product", "'Größe'"),
        (FILE_LUN, "physical_block_size", "3000"),
        (FILE_LUN, "base_format", "'raw'"),
        (FILE_LUN, "format", "'vmdk'"),
        (FILE_LUN, "base", "'disk.img'"),
        (FILE_LUN, "chap_user", "'nobody'"),
        ("path = 'a.iso'\ntype = 'dvd'", "block_size", "512"),
        ("path = 'a'\nsize = '1MiB'\nformat = 'qcow2'", "preallocate", "true"),
        (ram, "direct", "true"),
        (ram, "base", "'a.img'"),
    ] {
        switch
            .apply(&disk_table("", &format!("{medium}\n{key} = {value}")))
            .fails(2, &format!("lun[0].{key}: "));
    }
    assert_eq!(switch.path("data/disks").read_dir().unwrap().count(), 0);
}

#[test]
fn a_preallocated_disk_takes_its_space_and_keeps_it() {
    let switch = Switch::with_disk("", &format!("{FILE_LUN}\npreallocate = true"));
    let allocated = || switch.path("data/disks/disk.img").metadata().unwrap().blocks() * 512;
    let mut host = Host::of(&switch);
    assert_eq!(host.put(&cdb16("9308", 0, 2048), &[0; 512]), "05/24/00");
    assert_eq!(host.get("9e10 0000000000000000 00000020 0000", 32).good()[14], 0, "not thin");
    switch.cli(&format!("target lun grow {DISK} 0 --size 80MiB")).ok();
    assert!(allocated() >= 80 << 20);
    switch.cli(&format!("target lun grow {DISK} 0 --size 8TiB")).fails(2, "its filesystem has");
    assert_eq!(switch.path("data/disks/disk.img").metadata().unwrap().len(), 80 << 20);
}

#[test]
fn direct_opens_the_image_with_o_direct_and_can_be_turned_off_in_use() {
    let switch = Switch::with_disk("", &format!("{FILE_LUN}\nblock_size = 4096\ndirect = true"));
    let direct_descriptors = || {
        let all = fs::read_dir(format!("/proc/{}/fdinfo", switch.process.0.id())).unwrap();
        let flags = all.filter_map(|entry| {
            let text = fs::read_to_string(entry.ok()?.path()).ok()?;
            u32::from_str_radix(text.lines().nth(1)?.strip_prefix("flags:")?.trim(), 8).ok()
        });
        flags.filter(|flags| flags & rustix::fs::OFlags::DIRECT.bits() != 0).count()
    };
    let (mut host, data) = (Host::of(&switch), random_bytes(1 << 20));
    assert_eq!((host.put(&cdb16("8a00", 3, 256), &data).as_str(), direct_descriptors()), (GOOD, 1));
    assert!(host.get(&cdb16("8800", 3, 256), 1 << 20).good() == data);
    switch.apply(&disk_table("", &format!("{FILE_LUN}\nblock_size = 4096"))).ok();
    assert!(host.get(&cdb16("8800", 3, 256), 1 << 20).good() == data);
    wait_for("the descriptor to close", || (direct_descriptors() == 0).then_some(()));
}

#[test]
fn risky_disks_get_a_warning_once() {
    let switch = Switch::start("");
    let warned = |table: &str, warning| {
        let applied = switch.apply(table);
        assert_eq!(applied.code, 0, "{applied:?}");
        applied.err.contains(warning)
    };
    let (esxi, huge) =
        (disk_table("esxi = true", FILE_LUN), disk_table("", "ram = true\nsize = '1PiB'"));
    assert_eq!([(); 2].map(|()| warned(&esxi, "write_cache = false")), [true, false]);
    assert!(!warned(&(esxi + "write_cache = false"), "write_cache"));
    assert_eq!([(); 2].map(|()| warned(&huge, "of memory")), [true, false]);
}
