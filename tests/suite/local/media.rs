//! One suite for every medium.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::support::*;

/// `allocated` gives the bytes that the medium takes up, where that can be seen.
pub fn exercise(switch: &Switch, block: usize, size: u64, allocated: impl Fn() -> Option<u64>) {
    let mut host = Host::of(switch);
    let (blocks, per_mib) = (size / block as u64, (1 << 20) / block);
    let capacity = host.get("9e10 0000000000000000 00000020 0000", 32).good();
    assert_eq!(capacity[..12], bytes(&format!("{:016x} {block:08x}", blocks - 1)));
    assert_eq!((block << capacity[13], capacity[14]), (4096, 0xc0), "4 KiB physical blocks, thin");
    assert_eq!(
        host.get("25", 8).good()[..4],
        u32::try_from(blocks - 1).unwrap_or(u32::MAX).to_be_bytes()
    );

    let (data, last_mib) = (random_bytes(1 << 20), blocks - per_mib as u64);
    let read = |host: &mut Host| host.get(&cdb16("8800", last_mib, per_mib), 1 << 20).good();
    assert!(read(&mut host).iter().all(|byte| *byte == 0));
    assert_eq!(host.put(&cdb16("8a08", last_mib, per_mib), &data), GOOD);
    assert!(read(&mut host) == data);
    assert_eq!(host.put(&cdb16("8a00", last_mib + 1, per_mib), &data), "05/21/00");
    assert_eq!(host.put(&cdb16("8a00", u64::MAX, 2), &data[..2 * block]), "05/21/00");
    assert_eq!(host.put("35", &[]), GOOD);
    let full = allocated();

    // All but the first block, so that the range is not aligned either.
    let list =
        bytes(&format!("0016 0010 00000000 {:016x} {:08x} 00000000", last_mib + 1, per_mib - 1));
    assert_eq!(host.put("42 00 00000000 00 0018 00", &list), GOOD);
    let after = read(&mut host);
    assert!(after[..block] == data[..block] && after[block..].iter().all(|byte| *byte == 0));
    assert!(full.zip(allocated()).is_none_or(|(full, now)| now + (900 << 10) < full));
}

#[test]
fn files_qcow2_and_ram_in_both_block_sizes_and_past_2_tib() {
    for (medium, block, size) in [
        ("path = 'a.img'", 512, 3 << 40),
        ("path = 'a.img'", 4096, 8 << 20),
        ("path = 'a.img'\ndirect = true", 4096, 8 << 20),
        ("path = 'a.img'\nformat = 'qcow2'", 512, 3 << 40),
        ("path = 'a.img'\nformat = 'qcow2'\ndirect = true", 4096, 8 << 20),
        ("ram = true", 512, 8 << 20),
        ("ram = true", 4096, 3 << 40),
    ] {
        let switch =
            Switch::with_disk("", &format!("{medium}\nblock_size = {block}\nsize = {size}"));
        exercise(&switch, block, size, || {
            Some(switch.path("data/disks/a.img").metadata().ok()?.blocks() * 512)
        });
        let status = Host::of(&switch).get("9e12 0000000000000000 00000100 0000", 256).good();
        let states: Vec<_> = status[8..].chunks(16).map(|descriptor| descriptor[12]).collect();
        assert!(states.ends_with(&[1, 0, 1]), "deallocated, mapped, deallocated: {states:?}");
    }
}

/// Runs the program in its arguments as a container would that forbids `io_uring_setup`.
const WITHOUT_IO_URING: &str = r#"
import ctypes, os, struct, sys
steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 425), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
assert prctl(38, 1, 0, 0, 0) == prctl(22, 2, struct.pack("HP", 4, ctypes.addressof(code)), 0, 0) == 0
os.execv(sys.argv[1], sys.argv[1:])
"#;

#[test]
fn uncached_reads_return_their_own_blocks_with_and_without_io_uring_and_notice_a_cut() {
    for (keys, is_allowed) in [("", true), ("direct = true", true), ("", false)] {
        let mut command = Command::new(if is_allowed { binary() } else { "python3".to_owned() });
        if !is_allowed {
            command.args(["-c", WITHOUT_IO_URING, &binary()]);
        }
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let switch = Switch::start_by(command, dir, "");
        switch.apply(&disk_table("", &format!("path = 'a.img'\nsize = '8MiB'\n{keys}"))).ok();
        let (mut host, data) = (Host::of(&switch), random_bytes(8 << 20));
        assert_eq!([host.write(0, &data), host.put("35", &[])], [GOOD; 2]);
        let image = File::options().write(true).open(switch.path("data/disks/a.img")).unwrap();
        rustix::fs::fadvise(&image, 0, None, rustix::fs::Advice::DontNeed).unwrap();

        // Each read is followed by a write to its blocks, which it must not see.
        let mut reads = HashMap::new();
        for (lba, blocks) in (0..48).rev().map(|turn| (turn * 331, [1, 8, 300][turn % 3])) {
            let tag = host.submit(&cdb16("8800", lba as u64, blocks), &[], blocks * 512);
            reads.insert(tag, &data[lba * 512..][..blocks * 512]);
            host.submit(&cdb16("8a00", lba as u64, 1), &[0; 512], 0);
        }
        for done in (0..96).map(|_| host.finish()) {
            assert!(reads.remove(&done.itt).unwrap_or_default() == done.good());
        }
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", switch.process.0.id())).unwrap();
        let mut targets = descriptors.filter_map(|entry| entry.ok()?.path().read_link().ok());
        assert!(is_allowed || !targets.any(|target| target.to_string_lossy().contains("io_uring")));

        image.set_len(4 << 20).unwrap();
        assert_eq!(host.read(16_000, 8).outcome[..2], *"02");
    }
}

#[test]
fn a_host_that_leaves_a_ram_read_unread_holds_up_no_write_and_gets_what_it_read() {
    let switch = Switch::with_disk("", "ram = true\nsize = '8MiB'");
    let (mut writer, mut reader) =
        (Host::of(&switch), Host::named(&switch, "iqn.2026-12.test:slow"));
    let data = random_bytes(2 << 20);
    assert_eq!(writer.write(0, &data), GOOD);
    reader.submit(&cdb16("8800", 1, 4095), &[], 4095 * 512);
    reader.wire.stream.peek(&mut [0]).unwrap();
    assert_eq!(writer.write(0, &[7; 2 << 20]), GOOD);
    assert!(reader.finish().good() == data[512..]);
    assert!(reader.read(0, 4096).good() == [7; 2 << 20]);
}
