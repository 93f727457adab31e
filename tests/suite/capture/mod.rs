//! `dissect` on captures that the tests build byte by byte, and `trace --write`.

mod containers;

use std::fs;
use std::io::Write;
use std::process::Command;

use serde_json::Value;

use crate::support::*;

const DIGESTS: (bool, bool) = (true, true);
const MSS: usize = 1000;

#[derive(Clone)]
struct Segment {
    from_target: bool,
    seq: u32,
    ack: u32,
    payload: Vec<u8>,
}

/// A login, then reads of two PDUs each. Sequence numbers wrap on the way.
fn conversation(digests: (bool, bool)) -> Vec<Segment> {
    let keys = if digests.0 { "HeaderDigest=CRC32C DataDigest=CRC32C" } else { "" };
    let login = Pdu::login_to(DISK, keys);
    let mut sent = vec![
        (false, login.encode((false, false))),
        (true, login.answer(100).keys(keys).encode((false, false))),
    ];
    for task in 1..=4 {
        let read = Pdu::new(COMMAND, 0xc1)
            .set(ITT, task)
            .set(20, 4096)
            .set(CMD_SN, task)
            .set(EXP_STAT_SN, 100 + task)
            .put(32, &[0x28, 0, 0, 0, 0, task as u8, 0, 0, 8]);
        let data = |data_sn: u32| {
            read.answer(100 + task)
                .put(0, &[DATA_IN, 0x81 * data_sn as u8])
                .set(36, data_sn)
                .set(40, data_sn * 2048)
                .with_data(&[0x55; 2048])
        };
        sent.extend([
            (false, read.encode(digests)),
            (true, [data(0).encode(digests), data(1).encode(digests)].concat()),
        ]);
    }
    in_segments(sent)
}

/// Each message says whether it is from the target.
fn in_segments(sent: Vec<(bool, Vec<u8>)>) -> Vec<Segment> {
    let (mut next, mut segments) = ([77u32, u32::MAX - 5000], Vec::new());
    for (from_target, bytes) in sent {
        for payload in bytes.chunks(MSS) {
            let sender = usize::from(from_target);
            segments.push(Segment {
                from_target,
                seq: next[sender],
                ack: next[1 - sender],
                payload: payload.to_vec(),
            });
            next[sender] = next[sender].wrapping_add(payload.len() as u32);
        }
    }
    segments
}

/// A pcap file. `link` is the link type, and what comes before each IP packet.
fn pcap(segments: &[Segment], link: (u32, &str), snaplen: usize) -> Vec<u8> {
    wrapped_pcap(segments, link, snaplen, |frame| frame)
}

/// The same, with each frame as `wrap` returns it.
fn wrapped_pcap(
    segments: &[Segment],
    link: (u32, &str),
    snaplen: usize,
    wrap: impl Fn(Vec<u8>) -> Vec<u8>,
) -> Vec<u8> {
    let mut file =
        [bytes("d4c3b2a1 02000400 00000000 00000000 00000400"), link.0.to_le_bytes().to_vec()]
            .concat();
    for (index, segment) in segments.iter().enumerate() {
        let (from, to) = if segment.from_target { (2, 1) } else { (1, 2) };
        let len = segment.payload.len();
        let ip = match link.1.contains("86dd") {
            true => format!("60000000 {:04x} 0640 fd{from:030x} fd{to:030x}", len + 20),
            false => {
                format!("4500 {:04x} 0000 4000 4006 0000 c00002{from:02x} c00002{to:02x}", len + 40)
            }
        };
        let tcp = format!(
            "{:04x} {:04x} {:08x} {:08x} 5018 ffff 00000000",
            5000 + from,
            5000 + to,
            segment.seq,
            segment.ack
        );
        let frame =
            wrap([bytes(&format!("{}{ip}{tcp}", link.1)), segment.payload.clone()].concat());
        let kept = frame.len().min(snaplen);
        file.extend(
            [1_800_000_000 + index / 1000, index % 1000 * 1000, kept, frame.len()]
                .iter()
                .flat_map(|number| (*number as u32).to_le_bytes()),
        );
        file.extend(&frame[..kept]);
    }
    file
}

const ETHERNET: (u32, &str) = (1, "020000000001 020000000002 0800");

fn read(file: &[u8]) -> Vec<Value> {
    let mut capture = tempfile::NamedTempFile::new().unwrap();
    capture.write_all(file).unwrap();
    dissect(capture.path(), &[])
}

/// Each PDU as `opcode/tag/DataSN`, and the names of the findings other than about speed.
fn outline(records: &[Value]) -> (Vec<String>, Vec<String>) {
    let pdus = records.iter().filter(|record| record["kind"] == "pdu");
    let findings = records
        .iter()
        .filter_map(|record| record["finding"].as_str())
        .filter(|name| *name != "slow-settings");
    let mut findings: Vec<_> = findings.map(str::to_owned).collect();
    findings.dedup();
    (
        pdus.map(|pdu| {
            format!(
                "{}/{}/{}",
                pdu["iscsi.opcode"], pdu["iscsi.initiatortasktag"], pdu["iscsi.datasn"]
            )
        })
        .collect(),
        findings,
    )
}

#[test]
fn every_link_type_gives_the_same_pdus_on_any_port() {
    let segments = conversation(DIGESTS);
    let plain = pcap(&segments, ETHERNET, 65535);
    let records = read(&plain);
    let last = records.last().unwrap();
    assert_eq!(
        (&last["initiator"], &last["scsi.lba"], &last["latency"]),
        (&HOST.into(), &4.into(), &0.005.into())
    );
    assert_eq!((outline(&records).0.len(), outline(&records).1.len()), (14, 0));

    let mut gzipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzipped.write_all(&plain).unwrap();
    assert_eq!(read(&gzipped.finish().unwrap()), records);
    for link in [
        (1, "020000000001 020000000002 88a8 0001 8100 0002 86dd"),
        (113, "0000 0001 0006 0200000000010000 0800"),
        (276, "86dd 0000 00000001 0001 00 06 0200000000010000"),
        (101, ""),
    ] {
        assert_eq!(outline(&read(&pcap(&segments, link, 65535))), outline(&records), "{link:?}");
    }
}

#[test]
fn retransmitted_and_reordered_segments_change_nothing() {
    let mut segments = conversation(DIGESTS);
    let whole = outline(&read(&pcap(&segments, ETHERNET, 65535)));
    segments.swap(4, 6);
    let overlap = Segment {
        payload: [&segments[3].payload[..], &segments[6].payload[..300]].concat(),
        ..segments[3].clone()
    };
    segments.insert(5, overlap);
    segments.insert(12, segments[2].clone());
    assert_eq!(outline(&read(&pcap(&segments, ETHERNET, 65535))), whole);
}

#[test]
fn whatever_is_missing_the_gap_is_named_and_no_fault_is_invented() {
    for digests in [DIGESTS, (false, false)] {
        let segments = conversation(digests);
        let whole = outline(&read(&pcap(&segments, ETHERNET, 65535))).0;
        let without_one =
            (1..segments.len() - 6).map(|lost| [&segments[..lost], &segments[lost + 1..]].concat());
        let late_start = (1..segments.len() - 6).map(|first| segments[first..].to_vec());
        for (index, damaged) in without_one.chain(late_start).enumerate() {
            let (pdus, findings) = outline(&read(&pcap(&damaged, ETHERNET, 65535)));
            assert!(
                whole[11..].iter().all(|pdu| pdus.contains(pdu))
                    && pdus.iter().all(|pdu| whole.contains(pdu)),
                "{index}: {pdus:?}"
            );
            assert!(
                findings == ["capture-gap"] || (index == 0 && findings.is_empty()),
                "{index} {digests:?}: {findings:?}"
            );
        }
        assert_eq!(
            outline(&read(&pcap(&segments, ETHERNET, 400))),
            (whole, vec!["capture-gap".to_owned()])
        );
    }
}

#[test]
fn a_digest_in_a_segment_of_its_own_is_recognised_without_the_login() {
    let whole = conversation(DIGESTS);
    let mut segments = Vec::new();
    for segment in &whole[2..] {
        // After the header of a command, and after the data of the first Data-In.
        let cut = if segment.from_target {
            (whole[3].seq + 52 + 2048).wrapping_sub(segment.seq) as usize
        } else {
            48
        };
        let (first, rest) = segment.payload.split_at(cut.min(segment.payload.len()));
        let rest = Segment {
            seq: segment.seq.wrapping_add(first.len() as u32),
            payload: rest.to_vec(),
            ..segment.clone()
        };
        segments.extend([Segment { payload: first.to_vec(), ..segment.clone() }, rest]);
    }
    let (pdus, findings) = outline(&read(&pcap(&segments, ETHERNET, 65535)));
    assert_eq!((pdus.len(), findings), (12, vec!["capture-gap".to_owned()]));
}

#[test]
fn a_command_is_overdue_though_only_acknowledgements_follow() {
    let mut segments = conversation((false, false));
    let idle = Segment { payload: Vec::new(), ..segments[3].clone() };
    segments.truncate(3);
    segments.resize(26_000, idle);
    assert_eq!(outline(&read(&pcap(&segments, ETHERNET, 65535))).1, ["unanswered"]);
}

#[test]
fn an_answer_that_a_mirror_shows_before_its_question_changes_nothing() {
    let mut segments = conversation(DIGESTS);
    let whole = outline(&read(&pcap(&segments, ETHERNET, 65535)));
    segments[8..12].rotate_left(1);
    assert_eq!(outline(&read(&pcap(&segments, ETHERNET, 65535))), whole);
}

#[test]
fn a_snap_length_that_hides_the_session_type_does_not_make_a_discoverys_end_a_fault() {
    let findings = |session_type: &str, snaplen| {
        let keys = format!("InitiatorName={HOST} TargetName={DISK} SessionType={session_type}");
        let (login, text) = (Pdu::login(TO_FULL_FEATURE, &keys), Pdu::text("SendTargets=All"));
        let pdus = [(false, login.clone()), (true, login.answer(1))];
        let pdus = pdus
            .into_iter()
            .chain([(false, text.clone().set(CMD_SN, 1)), (true, text.set(CMD_SN, 1).answer(2))]);
        let mut sent: Vec<_> = pdus.map(|(side, pdu)| (side, pdu.encode((false, false)))).collect();
        sent.push((false, vec![0]));
        let mut segments = in_segments(sent);
        segments.last_mut().unwrap().payload.clear();
        let mut file = pcap(&segments, ETHERNET, snaplen);
        // The last segment's flags become FIN and ACK.
        *file.iter_mut().nth_back(6).unwrap() = 0x11;
        outline(&read(&file)).1
    };
    assert_eq!(findings("Normal", 65535), ["closed"]);
    assert_eq!(findings("Discovery", 65535), [""; 0]);
    assert_eq!(findings("Discovery", 128), ["capture-gap"]);
}

#[test]
fn a_fault_in_a_capture_is_found() {
    let mut segments = conversation((false, false));
    segments[8].payload[27] += 5;
    assert_eq!(outline(&read(&pcap(&segments, ETHERNET, 65535))).1[0], "cmd-sn");
}

#[test]
fn a_file_that_is_cut_short_or_no_capture_says_so() {
    let file = pcap(&conversation(DIGESTS), ETHERNET, 65535);
    let records = read(&file[..file.len() - 50]);
    assert!(
        outline(&records).0.len() >= 13
            && records.last().unwrap()["message"] == "the file ends in the middle of a packet"
    );
    Ran::of(Command::new(binary()).args(["dissect", "Cargo.toml"]))
        .fails(2, "neither pcap nor pcapng");
    Ran::of(Command::new(binary()).args(["dissect", "/dev/null"]))
        .fails(2, "neither pcap nor pcapng");
}

#[test]
fn a_written_capture_reads_back_as_the_live_trace_without_secrets_or_blocks() {
    let switch = Switch::with_disk("", "ram = true\nsize = '8MiB'");
    let mut live =
        switch.trace(&["--json", "--filter", "pdu", "--count", "10", "--write", "plain.pcapng"]);
    let mut with_data = switch.trace(&["--count", "10", "--write", "data.pcapng", "--data"]);
    let mut some = switch.trace(&[
        "--count",
        "4",
        "--write",
        "some.pcapng",
        "--filter",
        "scsi.modifies || scsi.op == INQUIRY",
    ]);
    let mut host = Host::new_session(
        switch.portal(),
        HOST,
        "HeaderDigest=CRC32C DataDigest=CRC32C CHAP_N=hidden-user",
    );
    host.get("12 00 00 00 60 00", 96).good();
    host.test_unit_ready();
    host.write(0, &b"PRIVATE!".repeat(64));
    host.read(0, 1).good();

    let mut live = live.records();
    assert_eq!((with_data.process.exit_code(), some.process.exit_code()), (Some(0), Some(0)));
    let mut read_back = dissect(&switch.path("plain.pcapng"), &["--filter", "pdu"]);
    for record in live.iter_mut().chain(&mut read_back) {
        record.as_object_mut().unwrap().retain(|key, _| {
            !["portal", "latency"].contains(&key.as_str()) && !key.ends_with("digest32")
        });
    }
    assert_eq!(live, read_back);
    assert!(live[3]["scsi.inquiry.vendor_id"].is_string());
    let holds = |name, text: &str| {
        String::from_utf8_lossy(&fs::read(switch.path(name)).unwrap()).contains(text)
    };
    assert!(holds("data.pcapng", "PRIVATE!") && !holds("plain.pcapng", "PRIVATE!"));
    assert!(holds("data.pcapng", "CHAP_N=***") && !holds("data.pcapng", "hidden-user"));
    let (pdus, findings) = outline(&dissect(&switch.path("some.pcapng"), &[]));
    assert_eq!((pdus.len(), findings), (4, vec!["capture-gap".to_owned()]));
}
