//! libiscsi, QEMU and open-iscsi through the switch to tgt.

use super::*;
use crate::sites::Pair;

#[test]
#[ignore = "needs peers: tests/run"]
fn libiscsi_lists_the_luns_at_the_switchs_address() {
    let tgt = Tgt::start(DISK, 64 << 20);
    for listen in ["127.0.0.1:0", "[::1]:0"] {
        let switch = Switch::start(&format!("--listen {listen} --upstream {}", tgt.portal));
        let listed = run(&format!("iscsi-ls -s iscsi://{}", switch.portal())).ok();
        let lines: Vec<_> = listed.lines().collect();
        assert_eq!(lines[0], format!("Target:{DISK} Portal:{},1", switch.portal()));
        assert!(lines.len() == 3 && lines[2].contains("DIRECT_ACCESS (Size:63M)"), "{listed}");
    }
}

#[test]
#[ignore = "needs peers: tests/run"]
fn qemu_writes_through_the_switch_what_it_then_reads_directly() {
    let tgt = Tgt::start(DISK, 256 << 20);
    tgt.admin("--op update --mode target --tid 1 -n MaxRecvDataSegmentLength -v 262144");
    tgt.admin("--op update --mode target --tid 1 -n MaxXmitDataSegmentLength -v 262144");
    let switch = Switch::to(tgt.portal);
    let source = switch.path("random.img").display().to_string();
    run(&format!("dd if=/dev/urandom of={source} bs=1M count=256 iflag=fullblock")).ok();
    run(&format!("qemu-img convert -n -f raw -O raw {source} {}", url(switch.portal(), DISK, 1)))
        .ok();
    for portal in [tgt.portal, switch.portal()] {
        run(&format!("qemu-img compare -f raw -F raw {source} {}", url(portal, DISK, 1))).ok();
    }
    assert_eq!(switch.violations(), [""; 0]);
}

#[test]
#[ignore = "needs peers: tests/run"]
fn discovery_chap_works_without_the_secret_even_beside_an_open_upstream() {
    let (locked, open) = (Tgt::start(DISK, 1 << 20), Tgt::start("iqn.2026-12.test:open", 1 << 20));
    locked.admin("--op new --mode account --user host --password host-secret-12");
    locked.admin("--op bind --mode account --user host");
    let switch = Switch::to(locked.portal);
    let list = |user: &str| run(&format!("iscsi-ls iscsi://{user}{}", switch.portal()));
    assert!(list("host%host-secret-12@").ok().contains(DISK));
    assert_ne!(list("host%wrong-secret-12@").code, 0);
    assert_ne!(list("").code, 0);

    switch.cli(&format!("route add open --target *:open --via {}", open.portal)).ok();
    assert_eq!(list("host%host-secret-12@").ok().lines().count(), 2);
    assert_eq!(
        list("").ok(),
        format!("Target:iqn.2026-12.test:open Portal:{},1\n", switch.portal())
    );
}

#[test]
#[ignore = "needs peers: tests/run"]
fn libiscsis_suite_has_the_same_outcomes_through_the_switch_and_an_accelerated_pair() {
    let [direct, behind, distant] = [(); 3].map(|()| Tgt::start(DISK, 1 << 30));
    let (switch, pair) = (Switch::to(behind.portal), Pair::to(distant.portal, "--accelerate", ""));
    let score = |portal| std::thread::spawn(move || suite_score(&url(portal, DISK, 1)));
    let [directly, relayed, accelerated] = [direct.portal, switch.portal(), pair.near.portal()]
        .map(score)
        .map(|it| it.join().unwrap());
    assert_eq!((&relayed, &accelerated), (&directly, &directly));
    assert!(pair.saved("accelerated_writes") > 1000);
    assert_eq!(relayed.len(), 230);
    assert!(relayed.values().filter(|outcome| *outcome == "passed").count() > 150);
}

#[test]
#[ignore = "needs peers: tests/run"]
fn open_iscsi_keeps_a_filesystem_through_the_switch() {
    let dir = tempfile::tempdir().unwrap();
    let host = format!(
        "truncate -s 64M disk.img; tgtd -f --iscsi portal=127.0.0.1:3261 2>/dev/null &
         admin() {{ tgtadm --lld iscsi \"$@\"; }}
         until admin --op new --mode target --tid 1 -T {DISK} 2>/dev/null; do sleep 0.1; done
         admin --op new --mode logicalunit --tid 1 --lun 1 -b disk.img
         for key in HeaderDigest DataDigest; do admin --op update --mode target --tid 1 -n $key -v CRC32C,None; done
         admin --op new --mode account --user host --password host-secret-12
         admin --op new --mode account --user array --password array-secret-12
         admin --op bind --mode account --tid 1 --user host
         admin --op bind --mode account --tid 1 --user array --outgoing
         admin --op bind --mode target --tid 1 -I ALL
         $SWITCH run --data-dir data --listen 0.0.0.0 --upstream 127.0.0.1:3261 2>switch.log"
    );
    let console = linux_guest(
        dir.path(),
        &(guest_login(&BOTH_DIGESTS_AND_MUTUAL_CHAP) + GUEST_FILESYSTEM),
        &host,
    );
    assert_no_violation_logged(dir.path());
    assert!(console.contains(&format!("10.77.0.1:3260,1 {DISK}")), "{console}");
    assert!(
        console.contains("HeaderDigest: CRC32C") && console.contains("DataDigest: CRC32C"),
        "{console}"
    );
}

/// `host` starts what is behind, and defines `relay`, whose life ends each time that it has carried
/// some writes.
fn assert_files_stay_whole(host: &str) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(
        dir.path().join("array.toml"),
        disk_table("", "path = 'disk.img'\nsize = '128MiB'"),
    )
    .unwrap();
    let host = &format!(
        r#"$SWITCH run --data-dir array --config array.toml --listen 127.0.0.1:3261 --console 127.0.0.1:0 2>array.log &
        {host}
        for signal in KILL TERM KILL; do
          relay & pid=$!
          until $SWITCH --data-dir relay sessions --json 2>/dev/null | grep -Eq '"bytes_written": [0-9]{{7}}'; do sleep 0.05; done
          kill -$signal $pid; wait $pid || true; echo $signal >>lives
        done
        relay"#
    );
    let copy =
        "mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt; dd if=/dev/urandom of=/tmp/data bs=1M count=4
        for copy in 1 2 3 4 5 6 7 8 9 10 11 12; do cp /tmp/data /mnt/$copy; sync; done
        umount /mnt; echo 3 >/proc/sys/vm/drop_caches; mount /dev/sda /mnt
        for copy in 1 2 3 4 5 6 7 8 9 10 11 12; do cmp /tmp/data /mnt/$copy; done
        umount /mnt; e2fsck -fn /dev/sda; iscsiadm -m node --logout";
    let console =
        linux_guest(dir.path(), &(guest_login(&BOTH_DIGESTS_AND_MUTUAL_CHAP[..2]) + copy), host);
    assert!(console.contains("DataDigest: CRC32C") && !console.contains("I/O error"), "{console}");
    assert_eq!(std::fs::read_to_string(dir.path().join("lives")).unwrap(), "KILL\nTERM\nKILL\n");
    dir
}

#[test]
#[ignore = "needs the Linux guest"]
fn files_stay_whole_through_two_switches_while_the_relay_is_killed_and_stopped() {
    assert_files_stay_whole(
        "relay() { exec $SWITCH run --data-dir relay --listen 10.77.0.1 --upstream 127.0.0.1:3261 2>>switch.log; }",
    );
}

#[test]
#[ignore = "needs the Linux guest"]
fn files_stay_whole_through_an_accelerated_pair_while_its_far_switch_is_killed_and_stopped() {
    let dir = assert_files_stay_whole(
        r#"relay() { exec $SWITCH run --data-dir relay --listen 127.0.0.1:3262 --console 127.0.0.1:0 --upstream 127.0.0.1:3261 2>>switch.log; }
        relay & first=$!
        $SWITCH run --data-dir near --listen 10.77.0.1 2>near.log &
        until $SWITCH --data-dir near trunk key >near.key && $SWITCH --data-dir relay trunk key >far.key; do sleep 0.1; done 2>/dev/null
        $SWITCH --data-dir relay trunk add near $(cat near.key); $SWITCH --data-dir near trunk add far $(cat far.key)
        kill $first; wait $first
        $SWITCH --data-dir near route add r --via 127.0.0.1:3262 --trunk far --accelerate --compress
        while sleep 1; do $SWITCH --data-dir near route hops >>hops; done &"#,
    );
    let hops = std::fs::read_to_string(dir.path().join("hops")).unwrap();
    let has_saved = |line: &str| line.contains("round trips") && !line.contains(" 0 round trips");
    assert!(hops.lines().any(has_saved), "{hops}");
}
