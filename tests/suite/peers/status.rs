//! `status` with real initiators, a real filesystem and a real network.

use serde_json::Value;

use super::namespaces::{Sites, TARGET, Writer};
use super::*;
use crate::load::total;
use crate::status::{SHORT_WINDOW, wait_for_problems};

#[test]
#[ignore = "needs root"]
fn a_full_pool_is_named_and_its_failed_writes_are_not_told_apart() {
    let switch = switch_after_mounts("mount -t tmpfs -o size=8M pool data/disks", SHORT_WINDOW);
    switch.apply(&disk_table("", FILE_LUN)).ok();
    let (mut host, status) = (Host::of(&switch), || switch.cli("status --json"));
    assert_eq!(host.write(0, &[1; 9 << 20]), "07/27/07");
    let full = format!("pool-space: the filesystem of {DISK} LUN 0");
    wait_for("failing", || {
        let fill = || assert_eq!(host.write(0, &[1; 9 << 20]), "07/27/07");
        (wait_for_problems(status, &[&full], fill)["state"] == "failing").then_some(())
    });
    assert_eq!(host.put(&cdb16("9308", 0, 20_480), &[0; 512]), GOOD);
    wait_for_problems(status, &[], || ());
}

#[test]
#[ignore = "needs root, nftables, tgt and QEMU"]
fn a_lossy_link_is_named_and_the_array_behind_it_is_not() {
    let sites = Sites::new();
    sites.link(1, 2);
    let _tgt =
        Tgt::start_by(sites.at(2, "tgtd"), "10.0.12.2:3260".parse().unwrap(), TARGET, 8 << 20);
    let flags = "--upstream 10.0.12.2 --health-window 10s --unanswered-after 8s --path-timeout 1m";
    let _switch = sites.start(1, flags);
    let mut writer = Writer::new(&sites, "127.0.0.1", 0);
    let status = || Ran::of(&mut sites.switch(1, "status --json"));
    let nft = |rules: &str| Ran::of(sites.at(2, "nft").arg(rules)).ok();
    let mut work = || {
        writer.round %= 200;
        writer.write(|| ());
    };
    nft(
        "table ip loss { chain in { type filter hook input priority 0; numgen inc mod 20 0 drop; }; }",
    );
    let health = wait_for_problems(status, &["lossy-link: next hop 10.0.12.2:3260"], &mut work);
    assert_eq!(health["problems"][0]["side"], "network");
    nft("delete table ip loss");
    wait_for_problems(status, &[], work);
}

#[test]
#[ignore = "needs tgt, libiscsi and QEMU"]
fn ordinary_work_against_a_stock_tgt_is_no_problem() {
    let tgt = Tgt::start(DISK, 64 << 20);
    let switch = Switch::start(&format!("--upstream {}", tgt.portal));
    let disk = url(switch.portal(), DISK, 1);
    run(&format!("iscsi-ls -s iscsi://{}", switch.portal())).ok();
    for load in ["-s 4k -d 1", "-s 4k -d 32 -w", "-s 1M -d 4 -w", "-s 1M -d 4"] {
        run(&format!("qemu-img bench -f raw -t none -c 60 {load} {disk}")).ok();
    }
    assert_only_the_marker_is_named(|words| switch.cli(words));
    assert!(switch.get("findings").as_array().unwrap().iter().any(|it| it["severity"] == "notice"));
}

/// A sink's problem shows that a step has seen all that came before it. A busy test machine is slow
/// at times, so what is slow is left for the model's own tests to judge.
#[track_caller]
fn assert_only_the_marker_is_named(cli: impl Fn(&str) -> Ran) {
    cli(&format!("sink add marker tcp://{}", unused_address())).ok();
    let told = || Some(cli("status").out).filter(|told| told.contains("sink marker"));
    let told = wait_for("a step", told);
    assert_eq!(told.matches(" since ").count(), told.matches("writes take").count() + 1, "{told}");
}

#[test]
#[ignore = "needs the Linux guest"]
fn a_filesystem_on_open_iscsi_is_no_problem() {
    let dir = tempfile::tempdir().unwrap();
    let host = format!(
        "$SWITCH --data-dir array run --listen 127.0.0.1:3261 --console 127.0.0.1:0 2>/dev/null &
         until $SWITCH --data-dir array target add {DISK} --size 64MiB 2>/dev/null; do sleep 0.1; done
         $SWITCH --data-dir data run --listen 0.0.0.0 --upstream 127.0.0.1:3261 2>switch.log"
    );
    linux_guest(dir.path(), &(guest_login(&[]) + GUEST_FILESYSTEM + "sleep 8"), &host);
    // The archive has what was found meanwhile.
    let switch = Switch::start_in(dir, "");
    let findings = switch.get("findings?filter=severity%3E%3Dwarning");
    let is_of_speed = |finding: &Value| finding["event"].as_str().unwrap().starts_with("slow");
    assert!(findings.as_array().unwrap().iter().all(is_of_speed), "{findings}");
    let shape = &switch.get(&format!("load/history?kind=lun&name={DISK}/0&range=1h"))["shape"];
    assert!(total(&shape["write_sizes"]) > 20 && total(&shape["read_sizes"]) > 20, "{shape}");
}
