//! `status` with real initiators, a real filesystem and a real network.

use super::namespaces::{Sites, TARGET, Writer};
use super::*;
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
    // A busy test machine is slow at times. That is for the model's own tests to judge.
    let switch = Switch::start(&format!("--upstream {} --health-window 20s", tgt.portal));
    let disk = url(switch.portal(), DISK, 1);
    run(&format!("iscsi-ls -s iscsi://{}", switch.portal())).ok();
    for load in ["-s 4k -d 1", "-s 4k -d 32 -w", "-s 1M -d 4 -w", "-s 1M -d 4"] {
        run(&format!("qemu-img bench -f raw -t none -c 60 {load} {disk}")).ok();
    }
    // The sink's problem shows that a later step has seen all of that.
    switch.cli(&format!("sink add marker tcp://{}", unused_address())).ok();
    wait_for("a step", || switch.cli("status").out.contains("sink marker").then_some(()));
    let health = switch.get("health");
    let mut kinds =
        health["problems"].as_array().unwrap().iter().map(|it| it["kind"].as_str().unwrap());
    assert!(kinds.all(|kind| ["sink-down", "slow", "slow-host"].contains(&kind)), "{health}");
    assert!(switch.get("findings").as_array().unwrap().iter().any(|it| it["severity"] == "notice"));
}
