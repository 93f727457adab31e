//! Our reading and writing of captures, against tshark's.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use serde_json::Value;

use super::*;

/// Each iSCSI PDU that tshark finds, with its fields by name.
fn tshark_pdus(capture: &Path, port: u16) -> Vec<BTreeMap<String, Vec<String>>> {
    let pdml = run(&format!("tshark -r {} -o iscsi.target_ports:{port} -o tcp.reassemble_out_of_order:TRUE -Y iscsi -T pdml", capture.display())).ok();
    let mut pdus = Vec::<BTreeMap<_, Vec<_>>>::new();
    for line in pdml.lines() {
        let attribute = |name: &str| {
            Some(line.split_once(&format!(" {name}=\""))?.1.split_once('"')?.0.to_owned())
        };
        match (attribute("name"), attribute("show")) {
            (Some(name), _) if name == "iscsi" => pdus.push(BTreeMap::new()),
            (Some(name), Some(value)) if !pdus.is_empty() => {
                pdus.last_mut().unwrap().entry(name).or_default().push(value)
            }
            _ => {}
        }
    }
    pdus
}

/// tshark repeats some fields, first as what it has guessed and last as what is in the PDU.
fn agrees(ours: &Value, all: &[String]) -> bool {
    let theirs = all.last().unwrap();
    let number = theirs
        .strip_prefix("0x")
        .map_or_else(|| theirs.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok());
    match ours {
        Value::Array(values) => {
            values.len() == all.len()
                && values.iter().zip(all.chunks(1)).all(|(ours, theirs)| agrees(ours, theirs))
        }
        Value::String(text) => text.replace(':', "") == theirs.trim().replace(':', ""),
        Value::Bool(flag) => number == Some(u64::from(*flag)),
        ours => ours.as_u64() == number,
    }
}

/// Returns the names of the fields that were compared.
#[track_caller]
fn assert_same_reading(capture: &Path, port: u16) -> std::collections::BTreeSet<String> {
    let (ours, theirs) = (dissect(capture, &["--filter", "pdu"]), tshark_pdus(capture, port));
    assert_eq!(ours.len(), theirs.len());
    let mut compared = std::collections::BTreeSet::new();
    for (ours, theirs) in ours.iter().zip(&theirs) {
        for (name, value) in
            ours.as_object().unwrap().iter().filter(|(name, _)| theirs.contains_key(*name))
        {
            assert!(agrees(value, &theirs[name]), "{name} is {:?} to tshark: {ours}", theirs[name]);
            compared.insert(name.clone());
        }
    }
    compared
}

#[test]
#[ignore = "needs peers: tests/run"]
fn our_fields_equal_tsharks_and_it_finds_our_captures_sound() {
    let tgt = Tgt::start(DISK, 4 << 20);
    tgt.admin("--op update --mode target --tid 1 -n HeaderDigest -v CRC32C,None");
    let switch = Switch::to(tgt.portal);
    let (taken, port) = (switch.path("taken.pcapng"), tgt.portal.port());
    let mut dumpcap = Command::new("dumpcap");
    let mut dumpcap = Process::spawn(
        dumpcap
            .args(["-q", "-B", "64", "-i", "lo", "-f", &format!("tcp port {port}"), "-w"])
            .arg(&taken)
            .stderr(Stdio::piped()),
    );
    let mut messages = BufReader::new(dumpcap.0.stderr.take().unwrap()).lines();
    assert!(messages.any(|line| line.unwrap().starts_with("File:")));
    let mut ours = switch.trace(&["--write", "ours.pcapng"]);

    let disk = url(switch.portal(), DISK, 1);
    run(&format!("iscsi-ls -s iscsi://{}", switch.portal())).ok();
    run(&format!("iscsi-inq {disk}?header_digest=crc32c")).ok();
    Ran::of(Command::new("qemu-io").args([
        "-f",
        "raw",
        "-c",
        "write -P 7 0 600k",
        "-c",
        "read -P 7 0 600k",
        "-c",
        "discard 0 64k",
        &disk,
    ]))
    .ok();
    run(&format!("iscsi-readcapacity16 {disk}")).ok();
    let logouts = |capture: &Path| {
        let listed = Ran::of(
            Command::new(binary())
                .args(["dissect", "--filter", "iscsi.opcode == 0x26"])
                .arg(capture),
        );
        listed.out.lines().count() as u64
    };
    let sessions = wait_for("the sessions to end", || {
        Some(switch.get("sessions?ended=true"))
            .filter(|_| switch.get("sessions?all=true") == serde_json::json!([]))
    });
    let logged_out = sessions
        .as_array()
        .unwrap()
        .iter()
        .filter(|session| session["ended"]["reason"] == "initiator: logged out")
        .count() as u64;
    wait_for("both captures", || {
        (logouts(&taken) >= logged_out && logouts(&switch.path("ours.pcapng")) == logged_out)
            .then_some(())
    });
    for process in [&mut dumpcap, &mut ours.process] {
        process.signal(rustix::process::Signal::INT);
        assert_eq!(process.exit_code(), Some(0));
    }

    let compared = assert_same_reading(&taken, port);
    assert!(
        compared.len() >= 55
            && compared.contains("scsi.inquiry.vendor_id")
            && compared.contains("iscsi.headerdigest32"),
        "{compared:?}"
    );
    assert_eq!(dissect(&taken, &["--filter", "violation"]), [Value::Null; 0]);
    let (commented, in_latin_1) =
        (switch.path("commented.pcapng"), OsStr::from_bytes(b"3:caf\xe9"));
    Ran::of(Command::new("editcap").arg("-a").arg(in_latin_1).args([&taken, &commented])).ok();
    assert_eq!(dissect(&commented, &[]), dissect(&taken, &[]));
    assert_eq!(switch.violations(), [""; 0]);
    assert_same_reading(&switch.path("ours.pcapng"), 3260);
    let flagged = |capture: &Path, port: u16, faults: &str| {
        run(&format!("tshark -r {} -o iscsi.target_ports:{port} -Y {faults} -T fields -e iscsi.initiatortasktag -e frame.protocols", capture.display())).ok().replace("eth:ethertype:", "raw:")
    };
    assert_eq!(
        flagged(&switch.path("ours.pcapng"), 3260, "tcp.analysis.flags&&!tcp.analysis.window_full"),
        ""
    );
    // tshark 4.0 trips over one INQUIRY page that QEMU asks for, on the wire itself too.
    let malformed = flagged(&switch.path("ours.pcapng"), 3260, "_ws.malformed");
    assert!(
        malformed == flagged(&taken, port, "_ws.malformed") && malformed.lines().count() <= 1,
        "{malformed}"
    );
}
