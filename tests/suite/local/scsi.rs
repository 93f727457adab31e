//! SCSI behaviour that hosts depend on and libiscsi's suite does not reach.

use crate::support::*;

#[test]
fn data_is_cut_to_the_allocation_length_and_residuals_are_exact() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::of(&switch);
    let short = host.get("12 00 00 0005", 100);
    assert_eq!((short.data, short.residual), (vec![0, 0, 6, 0x12, 91], 95));
    assert_eq!(host.get("a0 00 00 000000 00000004", 4).good(), [0, 0, 0, 8]);
    assert_eq!(host.get(&cdb16("8800", 0, 2), 512).residual, -512);
    assert_eq!(
        host.get(&cdb16("8a00", 0, 1), 512).outcome,
        "05/0e/03",
        "a write that claims to read"
    );
}

#[test]
fn mode_select_changes_the_cache_and_the_sense_format_for_everyone() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (mut host, mut other) = (Host::of(&switch), Host::named(&switch, "other"));
    let mut pages = host.get("1a 08 3f 00 ff", 255).good();
    let (caching, control) = (4 + 12, 4 + 12 + 20);
    assert_eq!(
        (pages[2], &pages[caching..caching + 3]),
        (0x10, &[0x08, 0x12, 0x04][..]),
        "FUA works; the cache is on"
    );
    let select = format!("15 10 0000 {:02x}", pages.len());
    (pages[0], pages[caching + 2], pages[control + 2]) = (0, 0, pages[control + 2] | 4);
    assert_eq!(host.put(&select, &pages), GOOD);
    let told = other.read(0, 1);
    assert_eq!((told.outcome.as_str(), told.sense[0]), ("06/2a/01", 0x72));
    assert_eq!(other.get("1a 08 08 00 ff", 255).good()[6], 0);
    pages[caching + 3] = 1;
    assert_eq!(host.put(&select, &pages), "05/26/00");
}

#[test]
fn compare_and_write_is_atomic_among_hosts() {
    let switch = Switch::with_disk("", FILE_LUN);
    let count_up = |name| {
        let mut host = Host::named(&switch, name);
        for _ in 0..100 {
            wait_for("the lock", || {
                let old = host.read(0, 1).good();
                let new = (u32::from_be_bytes(old[..4].try_into().unwrap()) + 1)
                    .to_be_bytes()
                    .repeat(128);
                (host.put(&cdb16("8900", 0, 1), &[old, new].concat()) == GOOD).then_some(())
            });
        }
    };
    std::thread::scope(|scope| {
        ["a", "b", "c"]
            .map(|name| scope.spawn(move || count_up(name)))
            .map(|host| host.join().unwrap())
    });
    let mut host = Host::of(&switch);
    let mut guess = host.read(0, 1).good();
    assert_eq!(guess[..4], 300u32.to_be_bytes());
    guess[77] ^= 1;
    host.submit(&cdb16("8900", 0, 1), &guess.repeat(2), 0);
    assert_eq!(host.finish().sense[..7], [0xf0, 0, 0x0e, 0, 0, 0, 77]);
}

/// An EXTENDED COPY of 8 blocks between the units with these NAA identifiers, and its parameters.
pub fn extended_copy(from: &str, to: &str, to_lba: u64) -> (&'static str, Vec<u8>) {
    let unit = |naa| format!("e4000000 01030010 {naa} 00000000 00000200");
    let segment = format!("02000018 0000 0001 0000 0008 0000000000000000 {to_lba:016x}");
    (
        "83 00 0000000000000000 0000006c",
        bytes(&format!(
            "0018 0040 00000000 0000001c 00000000 {} {} {segment}",
            unit(from),
            unit(to)
        )),
    )
}

#[test]
fn extended_copy_reaches_only_what_a_write_would() {
    let naa = |digit: &str| format!("6{}", digit.repeat(31));
    let lun = |id, digit, more| {
        format!(
            "[[target.lun]]\nid = {id}\nram = true\nsize = '1MiB'\nnaa = '{}'\n{more}\n",
            naa(digit)
        )
    };
    let switch = Switch::with_table(&format!(
        "[[target]]\nname = '{DISK}'\n{}{}{}[[target]]\nname = '{DISK}2'\n{}",
        lun(0, "a", ""),
        lun(1, "b", ""),
        lun(2, "c", "read_only = true"),
        lun(0, "d", "")
    ));
    let (mut host, mut other, data) =
        (Host::of(&switch), Host::named(&switch, "other"), random_bytes(4096));
    assert_eq!(host.write(0, &data), GOOD);
    let mut copy = |from, to, to_lba| {
        let (cdb, list) = extended_copy(&naa(from), &naa(to), to_lba);
        host.put(cdb, &list)
    };
    assert_eq!(
        [copy("a", "b", 9), copy("a", "c", 0), copy("a", "d", 0), copy("d", "a", 0)],
        [GOOD, "07/27/00", "0a/0d/02", "0a/0d/02"]
    );
    other.use_lun(1);
    assert_eq!(other.read(9, 8).good(), data);
    assert_eq!(other.put("16", &[]), GOOD);
    assert_eq!([copy("a", "b", 0), copy("b", "a", 0)], [CONFLICT; 2]);
}
