//! One suite for every medium.

use std::os::unix::fs::MetadataExt;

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
