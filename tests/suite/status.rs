//! `status` names the culprit of each trouble and no other, and then recovers.

use std::time::Duration;

use serde_json::Value;

use crate::sites::{RAM_LUN, login_status, route};
use crate::support::*;

/// A step of 0.2 s.
pub const SHORT_WINDOW: &str = "--health-window 4s";

/// Keeps doing `work` until `status --json` lists just these problems, as `kind: subject`.
#[track_caller]
pub fn wait_for_problems(
    status: impl Fn() -> Ran,
    expected: &[&str],
    mut work: impl FnMut(),
) -> Value {
    let mut last = String::new();
    wait_for(&format!("{expected:?}"), || {
        work();
        let ran = status();
        let health: Value = serde_json::from_str(&ran.out).unwrap();
        assert_eq!(ran.code, i32::from(health["state"] != "ok"));
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let problems = health["problems"].as_array().unwrap().iter();
        let found: Vec<_> =
            problems.map(|it| format!("{}: {}", text(&it["kind"]), text(&it["subject"]))).collect();
        if std::mem::replace(&mut last, ran.out) != last {
            eprintln!("{last}");
        }
        (found == expected).then_some(health)
    })
}

#[track_caller]
fn expect(switch: &Switch, expected: &[&str], work: impl FnMut()) -> Value {
    wait_for_problems(|| switch.cli("status --json"), expected, work)
}

/// An array with two LUNs, in which faults can be injected, and a switch in front of it.
pub fn relayed() -> (Switch, Switch) {
    let luns = format!("{RAM_LUN}\n[[target.lun]]\nid = 1\n{RAM_LUN}");
    let array = Switch::with_table_and(&disk_table("", &luns), "--allow-faults");
    let switch = Switch::with_table_and(&route(&[array.portal()], ""), SHORT_WINDOW);
    (array, switch)
}

#[test]
fn medium_errors_name_the_lun() {
    let (array, switch) = relayed();
    assert_eq!(switch.cli("status").ok(), "ok\n");
    array.cli("rule add bad --action error --sense 03/11/00 --match scsi.blocks>0").ok();
    let subject = format!("{DISK} LUN 0 at {}", array.portal());
    let mut host = Host::of(&switch);
    let health = wait_for("failing", || {
        let work = || (0..20).for_each(|_| drop(host.read(0, 1)));
        Some(expect(&switch, &[&format!("io-errors: {subject}")], work))
            .filter(|health| health["state"] == "failing")
    });
    assert_eq!(health["problems"][0]["side"], "array");
    assert_eq!(switch.get("sessions")[0]["health"], "failing");
    assert_eq!(switch.metric(&["problem_state", &subject]), 2.0);
    assert!(health["problems"][0]["message"].as_str().unwrap().contains("03/11/00"), "{health}");
    switch.wait_for_log(&format!("WARN {subject}: "));
    array.cli("rule reset").ok();
    expect(&switch, &[], || drop(host.read(0, 1).good()));
    switch.wait_for_log("io-errors has ended");

    // A session that comes and goes between two steps counts too.
    let switch = switch.restart("--health-window 40s");
    array.cli("rule add bad --action error --sense 04/44/00 --match scsi.blocks>0").ok();
    Host::of(&switch).read(0, 1);
    expect(&switch, &[&format!("io-errors: {subject}")], || ());
}

#[test]
fn a_slow_lun_is_named_and_the_good_one_beside_it_is_not() {
    let (array, switch) = relayed();
    let [mut good, mut slow] = [HOST, "iqn.other"].map(|name| Host::named(&switch, name));
    slow.use_lun(1);
    array.cli("rule add slow --action delay --delay 600ms --match lun==1").ok();
    let mut work =
        || [&mut good, &mut slow].into_iter().for_each(|host| drop(host.read(0, 1).good()));
    expect(&switch, &[&format!("slow: {DISK} LUN 1 at {}", array.portal())], &mut work);
    array.cli("rule reset").ok();
    expect(&switch, &[], work);
}

#[test]
fn a_host_that_is_slow_to_send_its_data_is_named_and_the_lun_is_not() {
    let (_array, switch) = relayed();
    let mut host = Host::log_in(switch.portal(), HOST, "InitialR2T=Yes ImmediateData=No");
    expect(&switch, &[&format!("slow-host: host {HOST}")], || {
        host.write_after(Duration::from_millis(600))
    });
    expect(&switch, &[], || host.write_after(Duration::ZERO));
}

#[test]
fn a_lun_that_hangs_is_named_while_its_host_owes_data_to_another() {
    // The array takes the read and never answers it, and asks for the write's data.
    let mock = Mock::new();
    let flags = format!("--upstream {} {SHORT_WINDOW} --unanswered-after 1s", mock.address);
    let switch = Switch::start(&flags);
    let (mut host, mut array) = mock.session(&switch, DISK);
    let [read, write] = [(0, "8800", 0x40), (1, "8a00", 0x20)].map(|(lun, code, way)| {
        let command = Pdu::new(COMMAND, FINAL | way).put(9, &[lun]).set(ITT, lun.into());
        command.set(20, 512).put(32, &bytes(&cdb16(code, 0, 1)))
    });
    for command in [&read, &write] {
        host.send(command);
        array.receive();
    }
    array.send(&Pdu::new(R2T, FINAL).put(8, &write.header[8..20]).set(TTT, 1).set(44, 512));
    let lun = format!("stalled: {DISK} LUN 0 at {}", mock.address);
    expect(&switch, &[&lun, &format!("stalled: host {HOST}")], || ());
}

#[test]
fn a_throttle_is_named_and_the_lun_is_not() {
    let (_array, switch) = relayed();
    let mut host = Host::of(&switch);
    switch.cli("rule add cap --action throttle --iops 1").ok();
    let mut work = || drop(host.read(0, 1).good());
    expect(&switch, &["held: rule cap"], &mut work);
    switch.cli("rule remove cap").ok();
    expect(&switch, &[], work);
}

#[test]
fn a_host_in_a_reconnect_loop_is_named() {
    let (_array, switch) = relayed();
    let _steady = Host::named(&switch, "iqn.steady");
    expect(&switch, &[&format!("reconnect-loop: host {HOST}")], || Host::of(&switch).wire.reset());
    expect(&switch, &[], || ());
}

#[test]
fn a_lun_or_a_target_that_has_gone_from_the_array_is_named() {
    let (array, switch) = relayed();
    let mut host = Host::of(&switch);
    host.use_lun(1);
    array.cli(&format!("target lun remove {DISK} 1")).ok();
    let at = array.portal();
    expect(&switch, &[&format!("io-errors: {DISK} LUN 1 at {at}")], || drop(host.read(0, 1)));
    array.cli(&format!("target remove {DISK}")).ok();
    expect(&switch, &[&format!("reconnect-loop: target {DISK} at {at}")], || {
        assert_eq!(login_status(&switch), 0x0203)
    });
}

#[test]
fn a_rule_that_keeps_cutting_a_host_off_is_named() {
    let switch =
        Switch::with_table_and(&disk_table("", RAM_LUN), &format!("{SHORT_WINDOW} --allow-faults"));
    switch.cli("rule add cut --action disconnect --match scsi.blocks>0").ok();
    expect(&switch, &["reconnect-loop: rule cut"], || {
        Host::of(&switch).submit(&cdb16("8800", 0, 1), &[], 512);
    });
}

#[test]
fn a_next_hop_that_only_a_login_has_found_down_is_a_finding() {
    let flags = format!("--upstream {} --no-probes {SHORT_WINDOW}", unused_address());
    let switch = Switch::start(&flags);
    wait_for("the finding", || {
        login_status(&switch);
        Some(switch.get("findings?filter=event==hop-down")[0].clone()).filter(Value::is_object)
    });
    expect(&switch, &[], || ());
}

#[test]
fn a_dead_sink_is_named() {
    let (switch, address) = (Switch::start(SHORT_WINDOW), unused_address());
    switch.cli(&format!("sink add siem tcp://{address}")).ok();
    expect(&switch, &["sink-down: sink siem"], || ());
    let told = switch.cli("status");
    assert!(
        told.code == 1 && told.out.starts_with("degraded\n\nsink siem: degraded since"),
        "{told:?}"
    );
    assert_eq!(switch.metric(&["health_state"]), 1.0);
    wait_for("the finding", || (switch.get("findings")[0]["event"] == "sink-down").then_some(()));
    let _collector = std::net::TcpListener::bind(address).unwrap();
    expect(&switch, &[], || ());
}

#[test]
fn a_next_hop_that_stops_answering_is_told_once_for_all_its_sessions() {
    let array = Switch::with_disk("", RAM_LUN);
    let flags = format!("{SHORT_WINDOW} --path-timeout 1s --unanswered-after 1s");
    let switch = Switch::with_table_and(&route(&[array.portal()], ""), &flags);
    let mut hosts: Vec<_> =
        (0..5).map(|number| Host::named(&switch, &format!("iqn.{number}"))).collect();
    array.process.signal(rustix::process::Signal::STOP);
    for host in &mut hosts {
        host.submit("00", &[], 0);
    }
    switch.wait_for_log("has not answered");
    let health = expect(&switch, &[&format!("hop-down: next hop {}", array.portal())], || ());
    assert!(
        health["problems"][0]["message"].as_str().unwrap().ends_with("(5 sessions)"),
        "{health}"
    );
    array.process.signal(rustix::process::Signal::CONT);
    hosts.iter_mut().for_each(|host| drop(host.finish().good()));
    expect(&switch, &[], || ());
}
