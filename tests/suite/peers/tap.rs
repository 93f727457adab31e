//! `run --tap`: a host at site 1, an array at site 3, and the switch at either or on a mirror.

use rustix::process::Signal;
use serde_json::Value;

use super::Tgt;
use super::namespaces::{Sites, TARGET, Writer};
use crate::support::*;

const ARRAY: &str = "10.0.13.3";

fn array(sites: &Sites) -> Tgt {
    sites.link(1, 3);
    Tgt::start_by(sites.at(3, "tgtd"), "0.0.0.0:3260".parse().unwrap(), TARGET, 64 << 20)
}

impl Sites {
    /// With the defaults, so without a portal.
    fn tap(&self, site: usize, flags: &str) -> Process {
        self.start_with(site, &format!("run {flags}"))
    }

    fn json(&self, site: usize, words: &str) -> Value {
        serde_json::from_str(&Ran::of(&mut self.switch(site, &format!("{words} --json"))).out)
            .unwrap()
    }

    fn metric(&self, site: usize, parts: &[&str]) -> f64 {
        let token = std::fs::read_to_string(self.path(&format!("site{site}/token"))).unwrap();
        let command =
            format!("curl -s --noproxy * --oauth2-bearer {token} http://127.0.0.1:8326/metrics");
        sum_of_samples(&self.run(site, &command).ok(), parts)
    }

    /// The session, once it has ended.
    fn bench(&self, host: usize, tap: usize, address: &str, load: &str) -> Value {
        let ended = || self.json(tap, "sessions --ended").as_array().unwrap().clone();
        let before = ended().len();
        self.run(host, &format!("qemu-img bench -f raw {load} iscsi://{address}/{TARGET}/1")).ok();
        wait_for("the session's end", || Some(ended()).filter(|all| all.len() > before))[0].clone()
    }

    fn assert_counts(&self, host: usize, tap: usize, address: &str) {
        let written = self.bench(host, tap, address, "-w -c 24 -d 4 -s 1M");
        let read = self.bench(host, tap, address, "-c 2000 -d 16 -s 4k");
        assert_eq!(
            (&written["bytes_written"], &written["observed"]),
            (&(24 << 20).into(), &true.into())
        );
        assert_eq!((&read["target"], &read["ended"]["severity"]), (&TARGET.into(), &"info".into()));
        assert_eq!(read["commands"], read["completed"]);
        for (op, count) in [("read", 2000.0), ("write", 24.0)] {
            let series = ["operations_total", "route=\"--tap\"", &format!("op=\"{op}\"")];
            assert_eq!(self.metric(tap, &series), count);
        }
        assert_eq!(self.metric(tap, &["tap_dropped"]) + self.metric(tap, &["tap_missing"]), 0.0);
        assert_eq!(self.blamed(tap), [""; 0]);
    }

    /// The warnings of the log that are not about the tap itself.
    fn blamed(&self, site: usize) -> Vec<String> {
        let log = std::fs::read_to_string(self.path(&format!("{site}.log"))).unwrap();
        let is_blame = |line: &&str| line.contains("WARN") && !line.contains("--tap:");
        log.lines().filter(is_blame).map(str::to_owned).collect()
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn the_counts_equal_the_workload_on_an_interface_and_on_loopback() {
    let sites = Sites::new();
    let _tgt = array(&sites);
    let _taps = [sites.tap(1, "--tap to3"), sites.tap(3, "--tap lo")];
    sites.assert_counts(1, 1, ARRAY);
    sites.assert_counts(3, 3, "127.0.0.1");
    Ran::of(&mut sites.switch(2, "run --tap eth9")).fails(2, "this machine has lo");
    let mut command = sites.at(2, "setpriv");
    command.args([
        "--bounding-set=-net_raw",
        &binary(),
        "--data-dir",
        "other",
        "run",
        "--tap",
        "lo",
    ]);
    Ran::of(&mut command).fails(1, "CAP_NET_RAW");
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_mirror_with_a_port_for_each_direction_is_read_as_one() {
    let sites = Sites::new();
    let _tgt = array(&sites);
    // Each end copies what it receives, inside the tunnel that carries the iSCSI.
    for (site, other) in [(1, 3), (3, 1)] {
        sites.ip(
            site,
            &format!(
                "link add overlay up mtu 1400 type vxlan id 7 dstport 4789 remote 10.0.13.{other}"
            ),
        );
        sites.ip(site, &format!("address add 10.7.0.{site}/24 dev overlay"));
        let there = sites.namespace(2);
        sites.ip(site, &format!("link add mirror up type veth peer name from{site} netns {there}"));
        sites.ip(2, &format!("link set from{site} addrgenmode none up"));
        let hook = format!("{{ type filter hook ingress device to{other} priority 0; }}");
        let rules = format!(
            "add table netdev t; add chain netdev t c {hook}; add rule netdev t c dup to mirror"
        );
        Ran::of(sites.at(site, "nft").arg(rules)).ok();
    }
    let _tap = sites.tap(2, "--tap from1 --tap from3");
    let session = sites.bench(1, 2, "10.7.0.3", "-c 500 -d 4 -s 4k");
    assert_eq!((&session["commands"], &session["target"]), (&session["completed"], &TARGET.into()));
    assert_eq!(sites.metric(2, &["operations_total", "op=\"read\""]), 500.0);
    assert_eq!(sites.blamed(2), [""; 0]);
    for port in ["from1", "from3"] {
        assert_eq!(
            sites.run(2, &format!("cat /sys/class/net/{port}/statistics/tx_packets")).ok(),
            "0\n"
        );
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_session_under_way_appears_and_its_paused_array_is_named() {
    let sites = Sites::new();
    let tgt = array(&sites);
    let mut writer = Writer::new(&sites, ARRAY, 0);
    writer.write(|| ());
    let _tap = sites.tap(1, "--tap to3 --unanswered-after 2s --health-window 10s");
    writer.write(|| ());
    let session = wait_for("the session", || sites.json(1, "sessions").get(0).cloned());
    assert_eq!((&session["observed"], &session["via"]), (&true.into(), &"10.0.13.3:3260".into()));
    assert!(sites.ask(1, "sessions").contains("(observed)"));
    Ran::of(&mut sites.switch(1, "sessions close 1")).fails(2, "only observed");

    tgt.process.signal(Signal::STOP);
    let problem = || sites.json(1, "status")["problems"].get(0).cloned();
    writer.write(|| {
        let problem = wait_for("the stall", problem);
        assert_eq!((&problem["kind"], &problem["side"]), (&"stalled".into(), &"array".into()));
        tgt.process.signal(Signal::CONT);
    });
    drop(writer);
    sites.ip(1, "link set to3 down");
    wait_for("the tap's problem", || sites.json(1, "status").to_string().find("tap-down"));
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn dropped_packets_are_counted_and_blamed_on_nobody() {
    let sites = Sites::new();
    let _tgt = array(&sites);
    let tap = sites.tap(1, "--tap to3");
    let mut writer = Writer::new(&sites, ARRAY, 0);
    writer.write(|| ());
    tap.signal(Signal::STOP);
    (0..20).for_each(|_| _ = writer.write(|| ()));
    tap.signal(Signal::CONT);
    wait_for("the drops", || (sites.metric(1, &["tap_dropped"]) > 0.0).then_some(()));
    writer.write(|| ());
    drop(writer);
    wait_for("the end", || sites.json(1, "sessions --ended").get(0).cloned());
    wait_for("the count", || (sites.metric(1, &["tap_missing"]) > 0.0).then_some(()));
    assert_eq!(sites.blamed(1), [""; 0]);
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_lossy_link_and_a_dead_array_are_named() {
    let sites = Sites::new();
    let mut tgt = array(&sites);
    let _tap = sites.tap(1, "--tap to3 --health-window 20s");
    let has_problem = |kind: &str| sites.json(1, "status")["problems"].to_string().contains(kind);
    sites.ip(1, "link set to3 gso_max_segs 1");
    let hook = "{ type filter hook input priority 0; }";
    let lose = "ip length > 1000 numgen inc mod 12 0 drop";
    let rules = format!("add table ip t; add chain ip t c {hook}; add rule ip t c {lose}");
    Ran::of(sites.at(3, "nft").arg(rules)).ok();
    let mut writer = Writer::new(&sites, ARRAY, 0);
    wait_for("the loss", || {
        writer.round = 0;
        writer.write(|| ());
        has_problem("lossy-link").then_some(())
    });
    drop(writer);

    tgt.process.kill();
    wait_for("the refusals", || {
        sites.run(1, &format!("iscsi-inq iscsi://{ARRAY}/{TARGET}/1"));
        has_problem("10.0.13.3:3260 refused the connection").then_some(())
    });
}
