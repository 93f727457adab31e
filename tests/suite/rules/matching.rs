//! Which commands a policy meets, and what it does with them.

use std::time::{Duration, Instant};

use super::*;

const DENIED: &str = "05/20/02";
const PROTECTED: &str = "07/27/00";
const COPY: &str = "83 00 0000000000000000 00000000 0000";

#[test]
fn a_rule_without_a_match_meets_everything() {
    let bench = Bench::local();
    let mut hosts = ["one", "other"].map(|name| bench.host(name, ""));
    bench.front.cli("rule add all --action read-only").ok();
    for (lun, host) in (1..).zip(&mut hosts) {
        host.lun = lun;
        assert_eq!(host.write(0, &[1; 512]), PROTECTED);
    }
    let listed = bench.front.cli("rule list").ok();
    let row = listed.lines().find(|line| line.contains("all")).unwrap();
    assert!(row.split_whitespace().any(|word| word == "2"), "{listed}");
}

#[test]
fn a_rule_meets_only_commands_that_have_its_fields_and_gives_its_own_sense() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&rule("!(scsi.lba in {0..99})", "deny", "sense = '03/11/00'"));
    assert_eq!(host.get("12 00 00 0024 00", 36).outcome, GOOD);
    assert_eq!([99, 100].map(|lba| host.read(lba, 1).outcome), [GOOD, "03/11/00"]);
}

#[test]
fn a_rule_that_meets_a_command_touches_its_whole_task() {
    let bench = Bench::local();
    let mut host = bench.host("host", "MaxRecvDataSegmentLength=512");
    bench.set(&rule("scsi.lba == 7", "split", ""));
    let mut trace = bench.front.trace(&["--json", "--count", "4", "--filter", "rule"]);
    host.read(100, 1).good();
    host.read(7, 3).good();
    // The trace then ends even if a PDU of that task is missing.
    (0..4).for_each(|_| drop(host.read(7, 1).good()));
    let records = trace.records();
    let kinds: Vec<_> = records.iter().map(|record| record["pdu"].as_str().unwrap()).collect();
    assert!(
        kinds[0].contains("Command") && kinds[1..].iter().all(|kind| kind.contains("Data-In")),
        "{kinds:?}"
    );
}

#[test]
fn what_may_touch_any_block_is_refused_for_one() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&rule("scsi.lba == 5", "deny", ""));
    assert_eq!(host.put("c7", &[]), DENIED);
    assert_eq!([(1 << 48) - 1, 1 << 48].map(|lba| host.read(lba, 1).outcome), ["05/21/00", DENIED]);
}

#[test]
fn a_copy_needs_leave_to_read_and_write_every_target() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    for (condition, expected) in [
        ("target == \"*:elsewhere\" && scsi.modifies", DENIED),
        ("scsi.op == \"READ*\" && scsi.lba == 5", DENIED),
        ("initiator == \"*:other\" && scsi.modifies", GOOD),
    ] {
        bench.set(&rule(condition, "deny", ""));
        assert_eq!(
            [host.put(COPY, &[]), host.write(0, &[1; 512])],
            [expected, GOOD],
            "{condition}"
        );
    }
}

#[test]
fn read_only_refuses_reservations_but_not_resets() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&rule("initiator", "read-only", ""));
    let register = bytes("0000000000000000 0000000000001234 0000000000000000");
    assert_eq!(
        [host.put("5f 00 00 0000 00000018 00", &register), host.put("16", &[])],
        [PROTECTED; 2]
    );
    for function in [0x85, 0x86] {
        let reset = Pdu::new(TASK | IMMEDIATE, function).put(9, &[1]).set(ITT, 9999);
        assert_eq!(host.ask(reset.set(TTT, RESERVED)).header[..3], [0x22, FINAL, 0]);
    }
}

#[test]
fn a_policy_ends_a_session_that_could_reassign_its_tasks() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let (mut initiator, level) = (switch.connect(), "ErrorRecoveryLevel=2");
    let mut upstream = mock.admit(&mut initiator, &Pdu::login_to(DISK, level), level);
    switch.apply(&recipes("mask-lun-2")).ok();
    initiator.expect_closed();
    upstream.expect_closed();
    switch.wait_for_log("a new session gets level 1");
}

#[test]
fn a_throttle_is_shared_unless_it_is_per_session() {
    let bench = Bench::local();
    let mut hosts = ["one", "other"].map(|name| bench.host(name, ""));
    // A read of 256 KiB uses up four minutes.
    let throttle = |per| {
        rule("scsi.op == \"READ*\"", "throttle", &format!("bandwidth = '1KiB'\nper = '{per}'"))
    };
    let use_up = |host: &mut Host| {
        host.read(0, 1).good();
        host.submit(&cdb16("8800", 0, 512), &[], 512 * 512);
        host.submit(&cdb16("8800", 0, 1), &[], 512);
    };
    for per in ["session", "rule"] {
        bench.set(&throttle(per));
        use_up(&mut hosts[0]);
        wait_for("the rule's hits", || (bench.hits()[0] >= 2).then_some(()));
        hosts[1].submit(&cdb16("8800", 0, 1), &[], 512);
        if per == "session" {
            hosts[1].finish().good();
        } else {
            assert_silent(&hosts[1].wire);
        }
        bench.set("");
        (0..2).for_each(|_| drop(hosts[0].finish().good()));
    }
    hosts[1].finish().good();
}

#[test]
fn an_alert_gives_ten_findings_a_second_after_the_first_fifty() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&rule("scsi.lba == 5", "alert", ""));
    let mut trace = bench.front.trace(&["--json", "--count", "71", "--filter", "finding == alert"]);
    let start = Instant::now();
    wait_for("71 alerts", || {
        (0..10).for_each(|_| drop(host.read(5, 1).good()));
        trace.process.0.try_wait().unwrap()
    });
    assert!(start.elapsed() >= Duration::from_millis(1900));
    assert_eq!(trace.records().len(), 71);
}

#[test]
fn a_routes_demands_leave_discovery_alone() {
    let lister = Lister::of(&format!("TargetName={DISK}"));
    let careful = recipes("careful").replace("192.0.2.10", &lister.address.to_string());
    let switch = Switch::with_table(&careful);
    assert!(switch.connect().discover(HOST).contains(&format!("TargetName={DISK}")));
    assert_ne!(crate::sites::login_status(&switch), 0);
}
