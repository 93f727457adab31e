//! Terminated authentication, backups and PROXY headers with libiscsi, open-iscsi, tgt and HAProxy.

use std::process::Command;

use super::*;
use crate::sites::{RAM_LUN, route};

const FRONT: &str = "chap = [{ user = 'other', secret = 'other-secret-12' }, { user = 'host', secret = 'host-secret-12' }]
                     mutual_chap = { user = 'array', secret = 'array-secret-12' }";
const BACK: &str = "upstream_chap = { user = 'switch', secret = 'a-long-secret-of-the-array' }";

#[test]
#[ignore = "needs tgt and libiscsi"]
fn the_switch_has_accounts_of_its_own_on_both_sides() {
    let tgt = Tgt::start(DISK, 8 << 20);
    let switch = Switch::with_table(&route(&[tgt.portal], FRONT));
    let attempt = |account: &str, query: &str| {
        let portal = format!("iscsi://{account}{}", switch.portal());
        [
            run(&format!("iscsi-inq {portal}/{DISK}/1{query}")),
            run(&format!("timeout 30 iscsi-ls {portal}")),
        ]
        .map(|ran| ran.code == 0 && !ran.out.is_empty())
    };
    assert_eq!(
        attempt("host%host-secret-12@", "?target_user=array&target_password=array-secret-12"),
        [true; 2]
    );
    assert_eq!([attempt("", ""), attempt("host%other-secret-12@", "")], [[false; 2]; 2]);

    tgt.admin("--op new --mode account --user switch --password a-long-secret-of-the-array");
    tgt.admin("--op bind --mode account --tid 1 --user switch");
    tgt.admin("--op bind --mode account --user switch");
    assert_eq!(attempt("host%host-secret-12@", ""), [false; 2]);
    switch.wait_for_log("check the upstream_chap");
    switch.apply(&route(&[tgt.portal], &format!("{FRONT}\n{BACK}"))).ok();
    assert_eq!(attempt("other%other-secret-12@", ""), [true; 2]);
    switch.apply(&route(&[tgt.portal], BACK)).ok();
    assert_eq!(attempt("", ""), [true; 2]);
    assert_eq!(switch.violations(), [""; 0]);
    assert!(
        !(switch.cli("export").ok() + &switch.get("routes").to_string() + &switch.log())
            .contains("a-long-secret")
    );
}

#[test]
#[ignore = "needs libiscsi"]
fn discovery_lists_a_routes_targets_only_to_its_accounts() {
    let disk = Switch::with_disk("", RAM_LUN);
    disk.cli("target add iqn.2026-12.test:open --ram --size 1MiB").ok();
    let open = route(&[disk.portal()], "target = '*:open'").replace("'r'", "'open'");
    let switch = Switch::with_table(&(open + &route(&[disk.portal()], FRONT)));
    let list = |account: &str| run(&format!("iscsi-ls iscsi://{account}{}", switch.portal())).ok();
    assert_eq!(
        [list(""), list("host%host-secret-12@")]
            .map(|listed| (listed.contains(":open"), listed.contains(DISK))),
        [(true, false), (true, true)]
    );

    let mut load = Command::new("iscsi-perf");
    let _load = Process::spawn(
        load.args([
            "-m",
            "1",
            &format!("iscsi://host%host-secret-12@{}/{DISK}/0", switch.portal()),
        ])
        .stdout(std::process::Stdio::null()),
    );
    switch.wait_for_sessions(1);
    switch.apply(&route(&[disk.portal()], "chap = { user = 'other' }")).ok();
    switch.wait_for_log("no longer admits");
}

#[test]
#[ignore = "needs the Linux guest"]
fn open_iscsi_authenticates_at_a_switch_with_a_backup() {
    let dir = tempfile::tempdir().unwrap();
    let array = "chap = { user = 'switch', secret = 'a-long-secret-of-the-array' }\nmutual_chap = { user = 'it', secret = 'the-arrays-own' }";
    std::fs::write(dir.path().join("array.toml"), disk_table(array, FILE_LUN)).unwrap();
    let via = ["127.0.0.1:9", "127.0.0.1:3261"].map(|address| address.parse().unwrap());
    let accounts = format!(
        "{FRONT}\n{BACK}\nupstream_mutual_chap = {{ user = 'it', secret = 'the-arrays-own' }}"
    );
    std::fs::write(dir.path().join("front.toml"), route(&via, &accounts)).unwrap();
    let discovery = [("authmethod", "CHAP"), ("username", "host"), ("password", "host-secret-12")]
        .map(|(key, value)| {
            format!("echo 'discovery.sendtargets.auth.{key} = {value}' >>/etc/iscsi/iscsid.conf\n")
        });
    let host = "$SWITCH run --data-dir array --config array.toml --listen 127.0.0.1:3261 --console 127.0.0.1:0 2>array.log &
                exec $SWITCH run --data-dir front --config front.toml --listen 10.77.0.1 2>switch.log";
    linux_guest(
        dir.path(),
        &(discovery.concat() + &guest_login(&BOTH_DIGESTS_AND_MUTUAL_CHAP) + GUEST_FILESYSTEM),
        host,
    );
    assert_no_violation_logged(dir.path());
}

#[test]
#[ignore = "needs tgt and libiscsi"]
fn a_login_that_tgt_gets_late_evicts_nobody() {
    let (tgt, slow_path) = (Tgt::start(DISK, 8 << 20), Mock::new());
    let switch = Switch::with_table(&route(&[slow_path.address, tgt.portal], ""));
    let mut host =
        Host::log_in(switch.portal(), HOST, "HeaderDigest=None DataDigest=None InitialR2T=Yes");
    let mut late = Wire::connect(tgt.portal);
    assert_eq!(late.ask(&slow_path.accept().receive()).login_status(), 0);
    assert_eq!(host.ask(Pdu::ping(9999)).opcode(), NOP_IN);
    run(&format!("iscsi-inq {}", url(switch.portal(), DISK, 1))).ok();
}

#[test]
#[ignore = "needs HAProxy"]
fn haproxy_names_its_client() {
    let switch = Switch::with_table_and(
        &disk_table("from = '127.0.0.77'", RAM_LUN),
        "--trusted-proxy 127.0.0.1",
    );
    for version in ["send-proxy", "send-proxy-v2"] {
        let address = unused_address();
        let config = format!(
            "listen iscsi\n mode tcp\n timeout client 1m\n timeout server 1m\n timeout connect 5s\n bind {address}\n server one {} check {version}\n",
            switch.portal()
        );
        std::fs::write(switch.path("haproxy.cfg"), config).unwrap();
        let _haproxy =
            Process::spawn(Command::new("haproxy").arg("-f").arg(switch.path("haproxy.cfg")));
        wait_for("HAProxy", || std::net::TcpStream::connect(address).ok());
        let statuses = ["127.0.0.77", "127.0.0.78"].map(|source| {
            Wire::connect_from(source, address).ask(&Pdu::login_to(DISK, "")).login_status()
        });
        assert_eq!(statuses, [0, 0x0202]);
    }
    assert!(!switch.log().contains("PROXY"));
}
