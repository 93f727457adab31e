//! `iscsi-switch check`: the embedded target passes it, and a target that misbehaves does not.

mod faults;
mod proxy;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::process::Command;
use std::thread;

use serde_json::Value;

use crate::sites::Pair;
use crate::support::*;

const SHORT_TIMERS: &str = "ping_interval = '1s'\ntext_timeout = '1500ms'";

/// The exit status, and each case's report by its number.
fn check(url: &str, options: &str) -> (i32, BTreeMap<String, Value>) {
    let ran = Ran::of(
        Command::new(binary()).args(["check", url, "--json"]).args(options.split_whitespace()),
    );
    let reports = ran.out.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    (ran.code, reports.map(|report| (report["id"].as_str().unwrap().to_owned(), report)).collect())
}

fn url(portal: SocketAddr) -> String {
    format!("iscsi://{portal}/{DISK}/0")
}

#[track_caller]
fn assert_all_pass(url: &str, options: &str) {
    let (code, reports) =
        check(url, &format!("--allow-writes --slow --slow-wait 4s --timeout 30s {options}"));
    let others: Vec<_> = reports.values().filter(|report| report["result"] != "pass").collect();
    assert!(code == 0 && reports.len() == 87 && others.is_empty(), "{others:#?}");
}

#[test]
fn the_embedded_target_passes_all_87_cases() {
    let switch = Switch::with_disk(SHORT_TIMERS, FILE_LUN);
    assert_all_pass(&url(switch.portal()), "");
}

#[test]
fn it_passes_them_through_a_second_switch() {
    let array = Switch::with_disk(SHORT_TIMERS, FILE_LUN);
    let relay = Switch::to(array.portal());
    assert_all_pass(&url(relay.portal()), "");
}

#[test]
fn it_passes_them_through_an_accelerated_and_compressed_trunk() {
    let array = Switch::with_disk(SHORT_TIMERS, FILE_LUN);
    let pair = Pair::to(array.portal(), "--accelerate --compress", "");
    assert_all_pass(&url(pair.near.portal()), "");
    assert!(pair.saved("accelerated_writes") > 20);
}

#[test]
fn it_passes_them_with_mutual_chap_digests_and_4096_byte_blocks() {
    let keys = "chap = { user = 'host', secret = 'host-secret-12' }
                mutual_chap = { user = 'array', secret = 'array-secret-12' }
                keys = { HeaderDigest = 'CRC32C', DataDigest = 'CRC32C' }";
    let switch = Switch::with_disk(
        &format!("{SHORT_TIMERS}\n{keys}"),
        "ram = true\nsize = '8MiB'\nblock_size = 4096",
    );
    let url = format!("iscsi://host%host-secret-12@{}/{DISK}/0", switch.portal());
    assert_all_pass(&url, "--mutual-chap array%array-secret-12");
    Ran::of(Command::new(binary()).args(["check", &url, "--mutual-chap", "array%wrong"]))
        .fails(1, "mutual CHAP user or secret is wrong");
}

#[test]
fn without_leave_it_neither_writes_nor_resets_nor_waits() {
    let switch = Switch::with_disk("", FILE_LUN);
    let junit = switch.path("results.xml");
    let ((code, reports), connections) = proxy::through(switch.portal(), None, |proxy| {
        check(&url(proxy), &format!("--timeout 30s --junit {}", junit.display()))
    });
    let pdus: Vec<_> = connections.iter().flat_map(|seen| &seen.0).collect();
    assert!(pdus.iter().any(|pdu| pdu.opcode() == TASK));
    for pdu in pdus {
        let is_harmless = match pdu.opcode() {
            COMMAND => matches!(pdu.header[32], 0x00 | 0x12 | 0x1f | 0x25 | 0x28 | 0xa0),
            TASK => pdu.flags() & 0x7f <= 2,
            _ => true,
        };
        assert!(is_harmless, "{pdu:?}");
    }
    assert_eq!((code, reports.len(), &reports["3.1"]["result"]), (0, 87, &"pass".into()));
    assert!(["1.1", "11.4", "15.2", "17.7.2"].iter().all(|id| reports[*id]["result"] == "skipped"));
    assert_eq!(std::fs::read_to_string(junit).unwrap().matches("<testcase ").count(), 87);
}

#[test]
fn a_target_that_hangs_or_dies_costs_a_time_out_and_a_message() {
    let silent = Mock::new();
    let run = |address| {
        Ran::of(Command::new(binary()).args(["check", &url(address), "--timeout", "200ms"]))
    };
    run(silent.address).fails(1, "nothing came before the time-out");
    run(unused_address()).fails(1, "Connection refused");

    let mut switch = Switch::with_disk("", FILE_LUN);
    let target = url(switch.portal());
    let checking = thread::spawn(move || check(&target, "--slow --timeout 1s --only 15.2,16"));
    wait_for("the slow case's login", || {
        switch.get("sessions").as_array()?.iter().find(|session| session["id"] == 2).map(drop)
    });
    switch.process.kill();
    let (code, reports) = checking.join().unwrap();
    assert!(code == 1 && reports["15.2"]["detail"].as_str().unwrap().contains("hung or died"));
    assert_eq!(reports["16.6"]["detail"], "the target stopped answering in case 15.2");
}
