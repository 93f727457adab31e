//! `status` with real initiators, a real filesystem and a real network.

use std::process::Stdio;

use serde_json::Value;

use super::namespaces::{Sites, TARGET, Writer};
use super::*;
use crate::load::{history_with, total};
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

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn the_round_trips_of_a_distant_array_are_the_networks_and_no_problem() {
    let sites = Sites::new();
    let distance = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/distance.py");
    let _link = Process::spawn(sites.at(1, "python3").args([distance, "0", "20"]));
    wait_for("the link", || {
        Ran::of(sites.at(1, "ip").arg("route")).out.contains("dev far0").then_some(())
    });
    let _tgt =
        Tgt::start_by(sites.at(1, "tgtd"), "10.9.0.1:3261".parse().unwrap(), TARGET, 8 << 20);
    let _switch = sites.start(1, "--upstream 10.9.0.2:3261");
    let load = format!("bench -f raw -t none -c 20 -d 1 -s 1M -w iscsi://127.0.0.1/{TARGET}/1");
    Ran::of(sites.at(1, "qemu-img").args(load.split(' '))).ok();
    assert_only_the_marker_is_named(|words| Ran::of(&mut sites.switch(1, words)));
    let top: Value = serde_json::from_str(&sites.ask(1, "top --json")).unwrap();
    let time = &top["load"][0]["time"];
    // A stock tgt asks for 1 MiB in four bursts, so a write takes five round trips of 20 ms.
    let seconds = |figure: &Value| figure.as_f64().unwrap();
    let round_trip = seconds(&time["hop_leg"]["round_trip"]);
    assert!(round_trip >= 0.02 && seconds(&time["network"]) >= 0.1, "{time}");
    assert!(seconds(&time["host_leg"]["round_trip"]) < round_trip, "{time}");
}

#[test]
#[ignore = "needs root"]
fn a_full_filesystem_under_the_archive_stops_nothing_and_loses_nothing() {
    /// Unmounts when it is dropped.
    struct Mounted(std::path::PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            run(&format!("umount --lazy {}", self.0.display()));
        }
    }
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    run(&format!("mount --mkdir -t tmpfs -o size=2M state {}", data.display())).ok();
    let switch = Switch::start_in(dir, SHORT_WINDOW);
    let _mounted = Mounted(data.clone());
    switch.apply(&disk_table("", crate::sites::RAM_LUN)).ok();
    std::fs::write(data.join("filler"), vec![1; 2 << 20]).unwrap_err();
    let mut reads = 0;
    wait_for("the archive to fail", || {
        Host::of(&switch).read(0, 1).good();
        reads += 1;
        switch.get("status")["archive_error"]
            .as_str()
            .map(|why| assert!(why.contains("full"), "{why}"))
    });
    std::fs::remove_file(data.join("filler")).unwrap();
    switch.wait_for_log("archive.db is being written");
    history_with(&switch, "kind=switch&range=1h", reads);
}

#[test]
#[ignore = "needs script"]
fn top_fills_a_terminal_takes_keys_and_gives_it_back() {
    use std::io::Write;
    let switch = Switch::with_disk("", crate::sites::RAM_LUN);
    let _host = Host::of(&switch);
    let top = format!("stty rows 24 cols 80; {} --data-dir data top && stty -a", binary());
    let mut script = Command::new("script");
    script.current_dir(switch.path("")).args(["-qfec", &top, "screen"]);
    let mut script = Process::spawn(script.stdin(Stdio::piped()).stdout(Stdio::null()));
    let mut keys = script.0.stdin.take().unwrap();
    let see = |text: &str| {
        wait_for(text, || {
            std::fs::read_to_string(switch.path("screen"))
                .ok()
                .filter(|screen| screen.contains(text))
        })
    };
    assert!(see("Busiest first").contains(" host > disk "));
    keys.write_all(b"s").unwrap();
    see("Slowest first");
    keys.write_all(b"q").unwrap();
    assert!(see(" icanon ").contains("\u{1b}[?1049l"));
    assert_eq!(script.exit_code(), Some(0));
}
