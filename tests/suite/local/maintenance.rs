//! Commands that work on a whole disk, or report on it.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

fn allocated(switch: &Switch, image: &str) -> u64 {
    switch.path("data/disks").join(image).metadata().unwrap().blocks() * 512
}

#[test]
fn part_of_a_block_is_refused_with_its_residual() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::of(&switch);
    for (opcode, blocks, len) in
        [("8a00", 1, 200), ("8a00", 2, 700), ("8e00", 1, 200), ("8b00", 1, 200)]
    {
        host.submit(&cdb16(opcode, 0, blocks), &vec![1; len], 0);
        let done = host.finish();
        assert_eq!(
            (done.outcome.as_str(), done.residual),
            ("05/0e/03", -i64::try_from(512 * blocks - len).unwrap())
        );
    }
    assert_eq!(host.read(0, 2).good(), [0; 1024]);
}

#[test]
fn format_unit_zeroes_the_disk_and_the_self_test_passes() {
    for keys in ["", "preallocate = true"] {
        let switch = Switch::with_disk("", &format!("{FILE_LUN}\n{keys}"));
        let mut host = Host::of(&switch);
        assert_eq!([host.put("1d 04", &[]), host.put("1d 20", &[])], [GOOD, "05/24/00"]);
        assert_eq!(host.write(131_071, &[1; 512]), GOOD);
        assert_eq!(
            [host.put("04 c0", &[]), host.put("04 10", &[0, 0, 0, 8])],
            ["05/24/00", "05/26/00"]
        );
        assert_eq!(host.read(131_071, 1).good(), [1; 512]);
        assert_eq!([host.put("04", &[]), host.put("04 10", &[0, 2, 0, 0])], [GOOD; 2]);
        assert_eq!(host.read(131_071, 1).good(), [0; 512]);
        switch.apply(&disk_table("", &format!("{FILE_LUN}\nread_only = true"))).ok();
        host.attentions();
        assert_eq!(host.put("04", &[]), "07/27/00");
    }
}

#[test]
fn write_same_of_no_blocks_goes_to_the_end() {
    let switch = Switch::with_disk("", "path = 'disk.img'\nsize = '300MiB'");
    let mut host = Host::of(&switch);
    assert_eq!(host.put(&cdb16("9300", 8, 0), &[7; 512]), GOOD);
    assert_eq!([7, 8, 614_399].map(|lba| host.read(lba, 1).good()[0]), [0, 7, 7]);
    assert_eq!(host.put(&cdb16("9308", 0, 0), &[0; 512]), GOOD);
    assert!(allocated(&switch, "disk.img") < 1 << 20);
}

#[test]
fn log_sense_counts_what_was_read_and_written() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::of(&switch);
    assert_eq!(host.write(0, &[1; 4096]), GOOD);
    [2, 3].iter().for_each(|blocks| drop(host.read(0, *blocks).good()));
    let mut page = |code| host.get(&format!("4d 00 {code} 00 00 0000 0100"), 256);
    assert_eq!(page("40").good(), bytes("0000 0005 00 02 03 19 2f"));
    assert_eq!(page("42").good()[16..28], bytes("0005 2208 0000000000001000"));
    let counts = "0000000000000002 0000000000000001 0000000000000008 0000000000000005";
    assert_eq!(page("59").good()[8..40], bytes(counts));
    assert_eq!(page("4d").outcome, "05/24/00");
}

#[test]
fn a_copy_keeps_holes() {
    let luns = format!(
        "{FILE_LUN}\nnaa = '3000000000000001'\n[[target.lun]]\nid = 1\npath = 'copy.img'\nsize = '64MiB'\nnaa = '3000000000000002'"
    );
    let switch = Switch::with_disk("", &luns);
    let mut host = Host::of(&switch);
    assert_eq!(host.write(4099, &[5; 1 << 20]), GOOD);
    host.use_lun(1);
    assert_eq!(host.write(20_000, &[6; 1 << 20]), GOOD);
    let unit =
        |last| format!("e4000000 01030008 300000000000000{last} {} 00000200", "00".repeat(12));
    let segment = "02000018 0000 0001 0000 8000 0000000000000000 0000000000000003";
    let list =
        bytes(&format!("0018 0040 00000000 0000001c 00000000 {} {} {segment}", unit(1), unit(2)));
    assert_eq!(host.put("83 00 0000000000000000 0000006c", &list), GOOD);
    assert!(host.read(4101, 2050).good() == [&[0; 512][..], &[5; 1 << 20], &[0; 512]].concat());
    assert_eq!(host.read(20_000, 1).good(), [0; 512]);
    assert!(allocated(&switch, "copy.img") < (1 << 20) + 65536);
}
