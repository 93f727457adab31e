//! Captures inside tunnels, compressed files, archives and rings.

use super::*;

const MACS: &str = "020000000001 020000000002";

fn before(header: &str, rest: &[u8]) -> Vec<u8> {
    [&bytes(header), rest].concat()
}

fn in_ip(protocol: u8, header: &str, rest: &[u8]) -> Vec<u8> {
    let payload = before(header, rest);
    let ip = format!(
        "4500 {:04x} 0000 4000 40{protocol:02x} 0000 0a000001 0a000002",
        payload.len() + 20
    );
    before(&format!("{MACS} 0800 {ip}"), &payload)
}

fn in_udp(port: u16, header: &str, rest: &[u8]) -> Vec<u8> {
    let payload = before(header, rest);
    in_ip(17, &format!("c000 {port:04x} {:04x} 0000", payload.len() + 8), &payload)
}

type Tunnel = (&'static str, fn(Vec<u8>) -> Vec<u8>);

/// Each takes an Ethernet frame, whose IP packet starts at byte 14.
const TUNNELS: [Tunnel; 16] = [
    ("VXLAN", |frame| in_udp(4789, "08000000 00002a00", &frame)),
    ("VXLAN-GPE", |frame| in_udp(4790, "0c000001 00002a00", &frame[14..])),
    ("Geneve", |frame| in_udp(6081, "0200 6558 00002a00 0102 8001 00000007", &frame)),
    ("GRE", |frame| in_ip(47, "0000 0800", &frame[14..])),
    ("NVGRE", |frame| in_ip(47, "2000 6558 00002a00", &frame)),
    ("ERSPAN I", |frame| in_ip(47, "0000 88be", &frame)),
    ("ERSPAN II", |frame| in_ip(47, "1000 88be 00000001 1000 0001 00000000", &frame)),
    ("ERSPAN III", |frame| in_ip(47, "1000 22eb 00000001 2000 0001 00000000 0000 0000", &frame)),
    ("ERSPAN III with more", |frame| {
        in_ip(47, "1000 22eb 00000001 2000 0001 00000000 0000 0001 0c000000 00000000", &frame)
    }),
    ("IP in IP", |frame| in_ip(4, "", &frame[14..])),
    ("IP in IPv6", |frame| {
        let ip = format!("60000000 {:04x} 0440 fd{:030x} fd{:030x}", frame.len() - 14, 7, 8);
        before(&format!("{MACS} 86dd {ip}"), &frame[14..])
    }),
    ("MPLS", |frame| before(&format!("{MACS} 8100 0005 8847 00010040 00011140"), &frame[14..])),
    ("a pseudowire", |frame| before(&format!("{MACS} 8847 00012140 00000000"), &frame)),
    ("MPLS in GRE", |frame| in_ip(47, "0000 8847 00011140", &frame[14..])),
    ("MPLS in UDP", |frame| in_udp(6635, "00011140", &frame[14..])),
    ("a mirror of VXLAN", |frame| {
        let overlay = in_udp(4789, "08000000 00002a00", &frame);
        in_ip(47, "1000 88be 00000001 1000 0001 00000000", &overlay)
    }),
];

#[test]
fn a_tunnel_changes_no_record() {
    let segments = conversation(DIGESTS);
    let plain = read(&pcap(&segments, ETHERNET, usize::MAX));
    assert_eq!(outline(&plain).0.len(), 14);
    for (name, wrap) in TUNNELS {
        assert!(read(&wrapped_pcap(&segments, ETHERNET, usize::MAX, wrap)) == plain, "{name}");
    }
}

#[test]
#[ignore = "needs tshark"]
fn wireshark_finds_the_same_segments_in_those_tunnels() {
    let (segments, file) = (conversation(DIGESTS), tempfile::NamedTempFile::new().unwrap());
    let all = TUNNELS.map(|(_, wrap)| wrapped_pcap(&segments[..1], ETHERNET, usize::MAX, wrap));
    let packets = all.iter().skip(1).flat_map(|capture| &capture[24..]);
    fs::write(&file, all[0].iter().chain(packets).copied().collect::<Vec<_>>()).unwrap();
    let mut tshark = Command::new("tshark");
    // It takes a pseudowire for Ethernet only if it knows the makers of the addresses.
    tshark.args(["-d", "mpls.label==18,pwethcw"]);
    let ports = Ran::of(tshark.args(["-T", "fields", "-e", "tcp.dstport", "-r"]).arg(file.path()));
    assert_eq!(ports.ok(), "5002\n".repeat(TUNNELS.len()));
}

#[test]
#[ignore = "needs editcap, zip and zstd"]
fn rings_archives_and_compressed_files_give_the_same_records() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("all"), pcap(&conversation(DIGESTS), ETHERNET, usize::MAX)).unwrap();
    let shell = |script: &str| {
        let mut shell = Command::new("bash");
        shell.current_dir(&dir).env("SWITCH", binary()).args(["-eo", "pipefail", "-c"]);
        Ran::of(shell.arg(format!("dissect() {{ \"$SWITCH\" dissect \"$@\"; }}; {script}")))
    };
    // The ring's files are cut in the middle of PDUs, and it has gone round.
    shell(
        "mkdir ring; editcap -c 5 all ring/part; mv ring/part_00000* ring/z; gzip ring/part_00001*
         echo 'Taken at night' >notes; zip -qr ring.zip notes ring; zip -q notes.zip notes
         zip -q -P secret locked.zip all; zstd -q all; head -c -9 all.zst >cut.zst",
    )
    .ok();
    let plain = shell("dissect all").ok();
    assert!(plain.lines().count() >= 14);
    for script in [
        "dissect all.zst",
        "dissect ring/*",
        "dissect ring.zip",
        "cat ring.zip | dissect -",
        "dissect <(zip -q - all)",
        "zstd <all | dissect -",
    ] {
        assert_eq!(shell(script).ok(), plain, "{script}");
    }
    shell("dissect notes.zip").fails(2, "notes.zip: no file in it is pcap or pcapng");
    shell("dissect locked.zip").fails(2, "all in locked.zip: ");
    shell("dissect ring/* missing").fails(2, "cannot read missing: ");
    assert!(!shell("dissect cut.zst").out.contains("[error]"));
}
