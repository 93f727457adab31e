//! A good capture of libiscsi, QEMU and tgt is damaged at random, and no peer is ever blamed.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, TestRunner};

use super::Tgt;
use super::namespaces::{Sites, TARGET};
use crate::support::*;

const FILE_HEADER: usize = 24;
/// A long run of lost packets is then also a long silence.
const MILLISECONDS_APART: usize = 60;

#[derive(Clone)]
struct Packet {
    millisecond: usize,
    frame: Vec<u8>,
    kept: usize,
}

#[derive(Clone, Debug)]
enum Damage {
    Snap(usize),
    StartLate(Index),
    EndEarly(Index),
    Drop(Index, usize),
    DropEvery(usize),
    DropDirection(bool, Index, usize),
    Duplicate(Index, usize, usize),
    /// A packet comes so many later, with the times left in order.
    Delay(Index, usize),
    /// One direction lags by so many packets, as on a mirror with a queue for each.
    Lag(bool, usize),
    DirectionFirst(bool),
}

impl Packet {
    fn is_from_target(&self) -> bool {
        self.frame[34..36] == 3260u16.to_be_bytes()
    }
}

fn damage() -> impl Strategy<Value = Damage> {
    let (at, side) = (any::<Index>, any::<bool>);
    prop_oneof![
        prop_oneof![54..330usize, Just(128), Just(96)].prop_map(Damage::Snap),
        at().prop_map(Damage::StartLate),
        at().prop_map(Damage::EndEarly),
        (at(), prop_oneof![1..4usize, 1..600usize]).prop_map(|(at, len)| Damage::Drop(at, len)),
        (2..40usize).prop_map(Damage::DropEvery),
        (side(), at(), 1..600usize)
            .prop_map(|(side, at, len)| Damage::DropDirection(side, at, len)),
        (at(), 1..50usize, 0..60usize).prop_map(|(at, len, by)| Damage::Duplicate(at, len, by)),
        (at(), 1..60usize).prop_map(|(at, by)| Damage::Delay(at, by)),
        (side(), 1..40usize).prop_map(|(side, by)| Damage::Lag(side, by)),
        side().prop_map(Damage::DirectionFirst),
    ]
}

fn apply(damage: &Damage, packets: &mut Vec<Packet>) {
    let count = packets.len();
    let range = |at: &Index, len: usize| at.index(count)..count.min(at.index(count) + len);
    let times: Vec<_> = packets.iter().map(|packet| packet.millisecond).collect();
    let mut places = 0..;
    let mut place = || places.next().unwrap();
    match damage {
        _ if count == 0 => {}
        Damage::Snap(len) => {
            packets.iter_mut().for_each(|packet| packet.kept = packet.kept.min(*len))
        }
        Damage::StartLate(at) => drop(packets.drain(..at.index(count))),
        Damage::EndEarly(at) => packets.truncate(at.index(count)),
        Damage::Drop(at, len) => drop(packets.drain(range(at, *len))),
        Damage::DropEvery(every) => packets.retain(|_| place() % every != 0),
        Damage::DropDirection(side, at, len) => packets.retain(|packet| {
            !range(at, *len).contains(&place()) || packet.is_from_target() != *side
        }),
        Damage::Duplicate(at, len, by) => {
            let (copies, to) =
                (packets[range(at, *len)].to_vec(), count.min(range(at, *len).end + by));
            packets.splice(
                to..to,
                copies.into_iter().map(|it| Packet { millisecond: times[to - 1], ..it }),
            );
        }
        Damage::Delay(at, by) => packets[range(at, by + 1)].rotate_left(1),
        Damage::Lag(side, by) => packets
            .sort_by_cached_key(|it| place() + if it.is_from_target() == *side { *by } else { 0 }),
        Damage::DirectionFirst(side) => {
            packets.sort_by_key(|packet| packet.is_from_target() != *side)
        }
    }
    if matches!(damage, Damage::Delay(..) | Damage::Lag(..)) {
        packets.iter_mut().zip(times).for_each(|(packet, time)| packet.millisecond = time);
    }
}

/// Discoveries, sessions with and without digests, and reads and writes of many sizes, several at once.
fn good_capture(sites: &Sites) -> (Vec<u8>, Vec<Packet>) {
    sites.link(1, 3);
    [(1, 3), (3, 1)]
        .iter()
        .for_each(|(a, b)| sites.ip(*a, &format!("link set to{b} gso_max_segs 2")));
    let tgt =
        Tgt::start_by(sites.at(3, "tgtd"), "10.0.13.3:3260".parse().unwrap(), TARGET, 8 << 20);
    tgt.admin("--op update --mode target --tid 1 -n HeaderDigest -v CRC32C,None");
    let mut dumpcap = sites.at(1, "dumpcap");
    dumpcap.args(["-q", "-P", "-i", "to3", "-f", "ip and tcp", "-w", "-"]);
    let file = sites.path("good.pcap");
    let mut dumpcap =
        Process::spawn(dumpcap.stdout(fs::File::create(&file).unwrap()).stderr(Stdio::piped()));
    let mut said = BufReader::new(dumpcap.0.stderr.take().unwrap()).lines();
    assert!(said.any(|line| line.unwrap().starts_with("File")));
    let url = format!("iscsi://10.0.13.3/{TARGET}/1");
    let options = format!("driver=iscsi,transport=tcp,portal=10.0.13.3,target={TARGET},lun=1");
    for command in [
        "iscsi-ls iscsi://10.0.13.3".to_owned(),
        format!("iscsi-inq {url}"),
        format!("qemu-img bench -f raw -w --pattern 1 -c 12 -d 4 -s 40k {url}"),
        format!("qemu-img bench -c 60 -d 8 -s 4k --image-opts {options},header-digest=crc32c"),
        format!("qemu-img bench -f raw -c 6 -d 2 -s 40k {url}"),
        format!("qemu-img bench -f raw -w -c 100 -d 16 -s 512 {url}"),
        "iscsi-ls iscsi://10.0.13.3".to_owned(),
    ] {
        sites.run(1, &command).ok();
    }
    wait_for("the last packets", || {
        let ended = dissect(&file, &["--filter", "event == closed"]);
        (ended.len() == 7).then_some(())
    });
    drop(dumpcap);
    let file = fs::read(file).unwrap();
    let (mut packets, mut rest) = (Vec::new(), &file[FILE_HEADER..]);
    while let Some((header, after)) = rest.split_first_chunk::<16>() {
        let kept = u32::from_le_bytes(header[8..12].try_into().unwrap()) as usize;
        let Some((frame, after)) = after.split_at_checked(kept) else { break };
        packets.push(Packet {
            millisecond: packets.len() * MILLISECONDS_APART,
            frame: frame.to_vec(),
            kept,
        });
        rest = after;
    }
    (file[..FILE_HEADER].to_vec(), packets)
}

/// Each finding that names a peer, without its numbers.
fn blame(file: &Path, header: &[u8], packets: &[Packet]) -> BTreeSet<String> {
    let mut bytes = header.to_vec();
    for Packet { millisecond, frame, kept } in packets {
        let fields =
            [1_800_000_000 + millisecond / 1000, millisecond % 1000 * 1000, *kept, frame.len()];
        bytes.extend(fields.iter().flat_map(|field| (*field as u32).to_le_bytes()));
        bytes.extend(&frame[..*kept]);
    }
    fs::write(file, bytes).unwrap();
    let findings = dissect(file, &["--filter", "finding && side != capture"]);
    let words =
        |it: &serde_json::Value| it["message"].as_str().unwrap().replace(char::is_numeric, "");
    findings.iter().map(words).collect()
}

#[test]
#[ignore = "needs root, tgt, QEMU and dumpcap"]
fn no_damage_to_a_capture_becomes_a_peers_fault() {
    let sites = Sites::new();
    let ((header, good), file) = (good_capture(&sites), sites.path("damaged.pcap"));
    let advice = blame(&file, &header, &good);
    assert!(advice.iter().all(|finding| finding.contains("chose")), "{advice:?}");
    assert!(good.len() > 800 && dissect(&file, &["--filter", "pdu"]).len() > 450);

    let cases = std::env::var("PROPTEST_CASES").map_or(300, |cases| cases.parse().unwrap());
    let config =
        Config { cases, failure_persistence: None, max_shrink_iters: 200, ..Config::default() };
    let outcome =
        TestRunner::new(config).run(&prop::collection::vec(damage(), 1..5), |mut damages| {
            // Moved across a long loss, a packet would get a time that says its sender was slow.
            damages.sort_by_key(|damage| !matches!(damage, Damage::Delay(..) | Damage::Lag(..)));
            let mut packets = good.clone();
            damages.iter().for_each(|damage| apply(damage, &mut packets));
            let blamed = blame(&file, &header, &packets);
            prop_assert!(
                blamed.is_subset(&advice),
                "{:?}",
                blamed.difference(&advice).collect::<Vec<_>>()
            );
            Ok(())
        });
    outcome.unwrap();
}

#[test]
#[ignore = "needs root, tgt, QEMU and dumpcap"]
fn the_files_of_two_directions_are_merged_by_time() {
    let sites = Sites::new();
    let (header, good) = good_capture(&sites);
    let of_side =
        |side| good.iter().filter(|it| it.is_from_target() == side).cloned().collect::<Vec<_>>();
    for (name, packets) in [("both", good.clone()), ("up", of_side(false)), ("down", of_side(true))]
    {
        blame(&sites.path(name), &header, &packets);
    }
    fs::write(sites.path("empty"), "").unwrap();
    let summary = |names: &[&str]| {
        let mut command = Command::new(binary());
        Ran::of(command.args(["dissect", "--summary"]).args(names.iter().map(|it| sites.path(it))))
            .ok()
    };
    let whole = summary(&["both"]);
    assert_eq!(summary(&["down", "empty", "up"]), whole);
    assert!(summary(&["up"]).contains("nothing of what the target sends"));
    let lun = whole.lines().find(|line| line.starts_with(&format!("{TARGET}/1"))).unwrap();
    assert_eq!(lun.split_whitespace().collect::<Vec<_>>()[1..3], ["66", "112"], "{whole}");
}
