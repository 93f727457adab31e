//! When a fault begins, what it leaves untouched, and when it ends.

use std::time::{Duration, Instant};

use super::*;

const BAD: &str = "03/11/00";

fn bad_sector(keys: &str) -> String {
    rule("scsi.lba == 5", "error", &format!("sense = '{BAD}'\n{keys}"))
}

#[test]
fn a_fault_is_logged_and_spares_the_login() {
    let bench = Bench::local();
    bench.front.cli("rule add cut-everything --action disconnect").ok();
    bench.front.wait_for_log("faults are being injected: cut-everything");
    let mut host = Host::new_session(bench.front.portal(), HOST, "");
    let command = host.command("00", 0, 0).set(CMD_SN, 1);
    // The connection may have been cut already.
    let _ = std::io::Write::write(&mut host.wire.stream, &command.header);
    host.wire.expect_closed();
}

#[test]
fn a_failed_write_never_reaches_the_target() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&bad_sector("limit = 1"));
    assert_eq!(host.write(5, &[1; 512]), BAD);
    assert_eq!(host.read(5, 1).good(), [0; 512]);
}

#[test]
fn a_limit_starts_again_when_the_rule_changes_or_the_switch_restarts() {
    let mut bench = Bench::local();
    let read_twice = |bench: &Bench| {
        let mut host = bench.host("host", "");
        [(); 2].map(|()| host.read(5, 1).outcome)
    };
    bench.set(&bad_sector("limit = 1"));
    assert_eq!(read_twice(&bench), [BAD, GOOD]);
    bench.set(&(bad_sector("limit = 1") + &recipes("slow-disk")));
    assert_eq!(read_twice(&bench), [GOOD, GOOD]);
    bench.set(&bad_sector("limit = 1\nseed = 2"));
    assert_eq!(read_twice(&bench), [BAD, GOOD]);
    bench.front = bench.front.restart("--allow-faults");
    assert_eq!(read_twice(&bench), [BAD, GOOD]);
}

#[test]
fn a_relative_expiry_counts_from_the_change_and_again_from_a_restart() {
    let mut bench = Bench::local();
    let mut start = Instant::now();
    bench.set(&bad_sector("expires = '2s'"));
    for is_restarted in [false, true] {
        if is_restarted {
            start = Instant::now();
            bench.front = bench.front.restart("--allow-faults");
        }
        let mut host = bench.host("host", "");
        wait_for("the fault to expire", || (host.read(5, 1).outcome == GOOD).then_some(()));
        assert!(start.elapsed() >= Duration::from_secs(2));
    }
}

#[test]
fn a_request_to_log_out_is_enforced_after_ten_seconds() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&rule("lun == 1", "logout", "limit = 1"));
    let start = Instant::now();
    host.submit("00", &[], 0);
    let heard: Vec<_> = std::iter::from_fn(|| host.wire.try_receive()).collect();
    assert!(heard.iter().any(|pdu| pdu.opcode() == 0x32), "{heard:?}");
    assert!(start.elapsed() >= Duration::from_secs(10));
}

#[test]
fn a_header_digest_is_spoiled_only_where_one_was_agreed() {
    let bench = Bench::local();
    let (mut plain, mut host) =
        (bench.host("plain", ""), bench.host("host", "HeaderDigest=CRC32C"));
    bench.set(&rule("pdu == Data-In", "bad-digest", "digest = 'header'"));
    assert_eq!((plain.read(0, 1).good(), bench.hits()), (vec![0; 512], vec![0]));
    host.submit(&cdb16("8800", 0, 1), &[], 512);
    let header = host.wire.read(52);
    assert_ne!(header[48..], crc32c::crc32c(&header[..48]).to_le_bytes());
}
