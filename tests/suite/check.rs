//! `iscsi-switch check`: the embedded target passes it, and a target that misbehaves does not.

use std::collections::BTreeMap;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::thread;

use serde_json::Value;

use crate::support::*;

const SHORT_TIMERS: &str = "ping_interval = '1s'\ntext_timeout = '1500ms'";

/// The exit status, and each case's report by its number.
pub fn check(url: &str, options: &str) -> (i32, BTreeMap<String, Value>) {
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

/// What a broken target does to a PDU of its own, or with None, in place of closing the connection.
type Fault = fn(Option<Pdu>) -> Option<Pdu>;

/// Runs `test` against the address of a proxy that applies `fault`, and shows `watch` each request.
fn through<T>(
    upstream: SocketAddr,
    fault: Fault,
    watch: fn(&Pdu),
    test: impl FnOnce(SocketAddr) -> T,
) -> T {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let done = std::sync::atomic::AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            for stream in
                listener.incoming().take_while(|_| !done.load(std::sync::atomic::Ordering::SeqCst))
            {
                let (initiator, target) = (Wire::new(stream.unwrap()), Wire::connect(upstream));
                scope.spawn(move || carry(initiator, target, fault, watch));
            }
        });
        let result = test(address);
        done.store(true, std::sync::atomic::Ordering::SeqCst);
        TcpStream::connect(address).unwrap();
        result
    })
}

fn carry(mut initiator: Wire, mut target: Wire, fault: Fault, watch: fn(&Pdu)) {
    use std::io::Write;
    loop {
        let Some(request) = initiator.try_receive() else { return };
        let response = target.ask(&request);
        initiator.send(&response);
        if response.flags() == TO_FULL_FEATURE {
            let has = |key| response.value(key).is_some_and(|value| value == "CRC32C");
            target.digests = (has("HeaderDigest"), has("DataDigest"));
            break;
        }
    }
    let (mut from_initiator, mut to_target) = (initiator.duplicate(), target.duplicate());
    thread::scope(|scope| {
        scope.spawn(move || {
            // With digests the tester sends wrong ones, which must pass untouched.
            if to_target.digests == (false, false) {
                while let Some(request) = from_initiator.try_receive() {
                    watch(&request);
                    let _ = to_target.stream.write_all(&request.encode((false, false)));
                }
            }
            let _ = std::io::copy(&mut from_initiator.stream, &mut to_target.stream);
            let _ = to_target.stream.shutdown(Shutdown::Both);
        });
        loop {
            let pdu = target.try_receive();
            let has_ended = pdu.is_none();
            if let Some(pdu) = fault(pdu) {
                let _ = initiator.stream.write_all(&pdu.encode(target.digests));
            }
            if has_ended {
                let _ = initiator.stream.shutdown(Shutdown::Both);
                break;
            }
        }
    });
}

fn change(pdu: Option<Pdu>, opcode: u8, edit: fn(Pdu) -> Pdu) -> Option<Pdu> {
    pdu.map(|pdu| if pdu.opcode() == opcode { edit(pdu) } else { pdu })
}

#[test]
fn each_group_catches_a_fault_of_its_kind() {
    let faults: [(&str, &str, Fault); 18] = [
        ("1.1", "MaxCmdSN", |p| {
            change(p, R2T, |p| p.clone().set(MAX_CMD_SN, p.get(EXP_CMD_SN) - 2))
        }),
        ("2.1", "StatSN", |p| change(p, RESPONSE, |p| p.clone().set(STAT_SN, p.get(STAT_SN) + 1))),
        ("3.1", "DataSN", |p| change(p, DATA_IN, |p| p.clone().set(36, p.get(36) * 2))),
        ("4.1", "R2TSN", |p| change(p, R2T, |p| p.set(36, 0))),
        ("5.1", "reject reason", |p| change(p, REJECT, |p| p.put(2, &[4]))),
        ("6.1", "closed", |p| p.or(Some(Pdu::ping(1).answer(2)))),
        ("7.1", "0c/0d", |p| change(p, RESPONSE, |p| p.put(3, &[0]).with_data(&[]))),
        ("8.1", "transfer tag", |p| change(p, R2T, |p| p.set(TTT, RESERVED))),
        ("9.2.2", "F bit", |p| {
            change(p, DATA_IN, |p| if p.flags() == FINAL { p.put(1, &[0]) } else { p })
        }),
        ("10.1", "StatSN", |p| {
            change(p, R2T, |p| p.clone().set(STAT_SN, p.get(STAT_SN) + p.get(36)))
        }),
        ("11.2.2", "task does not exist", |p| change(p, 0x22, |p| p.put(2, &[0]))),
        ("12.2", "replica", |p| {
            change(
                p,
                DATA_IN,
                |p| if p.get(36) == 1 { p.with_data(&random_bytes(1024)) } else { p },
            )
        }),
        ("13.3", "CID not found", |p| change(p, LOGOUT_RESPONSE, |p| p.put(2, &[0]))),
        ("14.1", "rejected header", |p| change(p, REJECT, |p| p.with_data(&[0; 48]))),
        ("15.1.3", "own data", |p| change(p, NOP_IN, |p| p.with_data(&[7; 509]))),
        ("16.1.1", "underflow", |p| change(p, DATA_IN, |p| p.set(44, 1))),
        ("17.2.2", "F bit", |p| {
            change(p, TEXT_RESPONSE, |p| p.put(1, &[FINAL]).set(TTT, RESERVED))
        }),
        ("18.2.2", "0b/47/05", |p| {
            change(p, RESPONSE, |p| {
                if p.data.is_empty() || outcome(&p) == "06/29/00" {
                    p
                } else {
                    p.with_data(&[0, 4, 0x72, 3, 0x0c, 0])
                }
            })
        }),
    ];
    let switch = Switch::with_disk("", FILE_LUN);
    for (id, cause, fault) in faults {
        let (code, reports) = through(
            switch.portal(),
            fault,
            |_| {},
            |proxy| check(&url(proxy), &format!("--allow-writes --only {id}")),
        );
        let report = &reports[id];
        assert!(
            code == 1
                && report["result"] == "fail"
                && report["detail"].as_str().unwrap().contains(cause),
            "{report:#}"
        );
        assert!(!report["pdus"].as_array().unwrap().is_empty());
    }
}

#[test]
fn without_leave_it_neither_writes_nor_resets_nor_waits() {
    let switch = Switch::with_disk("", FILE_LUN);
    let harmless = |request: &Pdu| match request.opcode() {
        COMMAND => assert!(
            matches!(request.header[32], 0x00 | 0x12 | 0x1f | 0x25 | 0x28 | 0xa0),
            "{request:?}"
        ),
        TASK => assert!(request.flags() & 0x7f <= 2, "{request:?}"),
        _ => {}
    };
    let junit = switch.path("results.xml");
    let (code, reports) = through(
        switch.portal(),
        |pdu| pdu,
        harmless,
        |proxy| check(&url(proxy), &format!("--junit {}", junit.display())),
    );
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
