//! Random overlapping I/O against a plain array of bytes.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const DEPTH: usize = 32;
const BLOCKS: usize = 1024;

fn random_keys(rng: &mut StdRng) -> String {
    let lengths = &["512", "1000", "4096", "65536", "262144"][..];
    let choices = [
        ("HeaderDigest", &["None", "CRC32C"][..]),
        ("DataDigest", &["None", "CRC32C"]),
        ("ImmediateData", &["Yes", "No"]),
        ("InitialR2T", &["Yes", "No"]),
        ("MaxOutstandingR2T", &["1", "3", "8"]),
        ("ErrorRecoveryLevel", &["0", "0", "1"]),
        ("MaxRecvDataSegmentLength", lengths),
        ("FirstBurstLength", lengths),
        ("MaxBurstLength", lengths),
    ];
    choices.map(|(key, values)| format!("{key}={}", values.choose(rng).unwrap())).join(" ")
}

/// Submits one command, applies it to the model, and returns its tag with how it must end.
fn submit(host: &mut Host, model: &mut [u8], rng: &mut StdRng) -> (u32, (&'static str, Vec<u8>)) {
    let blocks = *[1, 2, 8, 17, 200, 600].choose(rng).unwrap();
    let lba = rng.random_range(0..=BLOCKS - blocks);
    let stored = &mut model[lba * 512..][..blocks * 512];
    let block: [u8; 512] = std::array::from_fn(|_| rng.random());
    let mut fresh = block.repeat(blocks);
    fresh.iter_mut().step_by(512).zip((0..=255).cycle()).for_each(|(byte, number)| *byte = number);
    let cdb = |start| cdb16(start, lba as u64, blocks);
    let (cdb, data, outcome) = match rng.random_range(0..12) {
        0..5 => return (host.submit(&cdb("8800"), &[], stored.len()), (GOOD, stored.to_vec())),
        5 => {
            stored.copy_from_slice(&block.repeat(blocks));
            (cdb("9300"), block.to_vec(), GOOD)
        }
        6 => {
            stored.fill(0);
            (
                "42 00 00000000 00 0018".to_owned(),
                bytes(&format!("0016 0010 00000000 {lba:016x} {blocks:08x} 00000000")),
                GOOD,
            )
        }
        7 if blocks < 256 && rng.random() => {
            let data = [&*stored, &fresh].concat();
            stored.copy_from_slice(&fresh);
            (cdb("8900"), data, GOOD)
        }
        7 if blocks < 256 => (cdb("8900"), fresh.repeat(2), "0e/1d/00"),
        8 if blocks < 256 => {
            stored.iter_mut().zip(&fresh).for_each(|(old, new)| *old |= new);
            (cdb("8b00"), fresh, GOOD)
        }
        _ => {
            stored.copy_from_slice(&fresh);
            (cdb("8a00"), fresh, GOOD)
        }
    };
    (host.submit(&cdb, &data, 0), (outcome, vec![]))
}

#[test]
fn random_overlapping_io_agrees_with_a_model() {
    for seed in 0..24 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let keys = random_keys(rng);
        let own_segment = [512, 8192, 262_144].choose(rng).unwrap();
        let medium = ["path = 'a.img'", "ram = true"].choose(rng).unwrap();
        let switch = Switch::with_disk(
            &format!("keys.MaxRecvDataSegmentLength = {own_segment}"),
            &format!("{medium}\nsize = '1MiB'"),
        );
        let mut host = Host::log_in(switch.portal(), HOST, &keys);
        let (mut model, mut expected) = (vec![0; BLOCKS * 512], HashMap::new());
        for step in 0..200 + DEPTH {
            if step < 200 {
                expected.extend([submit(&mut host, &mut model, rng)]);
            }
            if step >= DEPTH {
                let done = host.finish();
                let (outcome, data) = expected.remove(&done.itt).unwrap();
                assert!(
                    done.outcome == outcome && done.data == data,
                    "seed {seed}, {keys}: {}",
                    done.outcome
                );
            }
        }
        assert!(host.read(0, BLOCKS).good() == model, "seed {seed}, {keys}");
    }
}

#[test]
fn kill_9_under_load_loses_no_acknowledged_write() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::of(&switch);
    let pattern = |lba: u64| (lba + 1).to_be_bytes().repeat(512);
    let (mut under_way, mut acknowledged) = (HashMap::new(), Vec::new());
    for lba in (0..2000).map(|index| index * 8) {
        under_way.insert(host.submit(&cdb16("8a00", lba, 8), &pattern(lba), 0), lba);
        if under_way.len() == DEPTH {
            let done = host.finish();
            acknowledged.push(under_way.remove(&done.itt).unwrap());
            done.good();
        }
    }
    let switch = switch.restart("");
    let disk = Host::of(&switch).read(0, 16_000).good();
    assert!(acknowledged.iter().all(|lba| disk[*lba as usize * 512..][..4096] == pattern(*lba)));
}

#[test]
fn memory_stays_bounded_whatever_is_asked_for() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (mut greedy, mut other) = (Host::of(&switch), Host::named(&switch, "other"));
    assert_eq!(greedy.get(&cdb16("8800", 0, 65_537), u32::MAX as usize).outcome, "05/24/00");
    let before = switch.resident_bytes();
    for _ in 0..128 {
        greedy.submit(&cdb16("8800", 0, 65_536), &[], 32 << 20);
    }
    assert_eq!(greedy.finish().good().len(), 32 << 20);
    other.read(0, 1).good();
    assert!(switch.resident_bytes() < before + (100 << 20));
}
