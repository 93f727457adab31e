//! `run --intercept`: a host at site 1, the switch at site 2, and at site 3 an array that admits only the
//! host's address.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use super::namespaces::{Sites, TARGET, Writer};
use super::{Tgt, scored};
use crate::support::*;

const SECOND: &str = "iqn.2003-01.com.example:second";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wiring {
    Routed,
    Bridged,
}

struct Network {
    tgt: Tgt,
    sites: Sites,
    /// Each has its IPv4 address, then its IPv6 one.
    host: [&'static str; 2],
    array: [&'static str; 2],
    flags: &'static str,
}

impl Network {
    fn new(wiring: Wiring, disk_size: u64) -> Self {
        let sites = Sites::new();
        let (host, array, flags) = match wiring {
            Wiring::Routed => {
                sites.link(1, 2);
                sites.link(2, 3);
                for (site, link) in [(1, 12), (3, 23)] {
                    sites.ip(site, &format!("address add fd{link}::{site}/64 dev to2 nodad"));
                    sites.ip(2, &format!("address add fd{link}::2/64 dev to{site} nodad"));
                    sites.ip(site, &format!("route add default via 10.0.{link}.2"));
                    sites.ip(site, &format!("route add default via fd{link}::2"));
                }
                sites.run(2, "sysctl net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1").ok();
                (["10.0.12.1", "fd12::1"], ["10.0.23.3", "fd23::3"], "--intercept to1")
            }
            Wiring::Bridged => {
                sites.ip(2, "link add lan up type bridge");
                for site in [1, 3] {
                    let there = sites.namespace(site);
                    let veth =
                        format!("to{site} up master lan type veth peer name to2 netns {there}");
                    sites.ip(2, &format!("link add {veth}"));
                    sites.ip(site, "link set to2 up");
                }
                for (site, device) in [(1, "to2"), (2, "lan"), (3, "to2")] {
                    sites.ip(site, &format!("address add 10.0.0.{site}/24 dev {device}"));
                    sites.ip(site, &format!("address add fd00::{site}/64 dev {device} nodad"));
                }
                (["10.0.0.1", "fd00::1"], ["10.0.0.3", "fd00::3"], "--intercept lan")
            }
        };
        sites
            .run(2, "sysctl net.ipv4.conf.all.rp_filter=1 net.ipv4.conf.all.src_valid_mark=1")
            .ok();
        let portal = format!("{}:3260", array[0]).parse().unwrap();
        let tgt = Tgt::start_by(sites.at(3, "tgtd"), portal, TARGET, disk_size);
        tgt.admin(&format!("--op new --mode portal --param portal=[{}]:3260", array[1]));
        tgt.admin("--op unbind --mode target --tid 1 -I ALL");
        host.iter()
            .for_each(|host| tgt.admin(&format!("--op bind --mode target --tid 1 -I {host}")));
        Self { tgt, sites, host, array, flags }
    }

    fn start(&self, flags: &str) -> Process {
        self.sites.start(2, &format!("{} {flags}", self.flags))
    }

    fn sessions(&self) -> Vec<serde_json::Value> {
        serde_json::from_str(&self.sites.ask(2, "sessions --json")).unwrap()
    }

    fn url(&self) -> String {
        format!("iscsi://{}/{TARGET}/1", self.array[0])
    }

    fn list(&self) -> String {
        self.sites.run(1, &format!("iscsi-ls iscsi://{}", self.array[0])).ok()
    }

    fn lets_the_host_log_in(&self) -> bool {
        self.sites.run(1, &format!("timeout 3 iscsi-inq {}", self.url())).code == 0
    }

    fn firewall_and_routing(&self) -> String {
        let commands = ["nft list ruleset", "ip rule", "ip -6 rule", "ip -4 route show table all"];
        commands.map(|command| self.sites.run(2, command).ok()).concat()
    }
}

fn stop(switch: &mut Process) {
    switch.signal(Signal::TERM);
    assert_eq!(switch.exit_code(), Some(0));
}

fn writes_outlast_the_switch(wiring: Wiring) {
    let network = Network::new(wiring, 8 << 20);
    let sites = &network.sites;
    sites.run(2, "nft add table inet theirs").ok();
    let before = network.firewall_and_routing();
    let mut older = Writer::new(sites, network.array[0], 0);
    older.write(|| ());
    let arrays_view = network.tgt.show("--mode conn --tid 1");

    let mut switch = network.start("--allow-faults");
    older.write(|| ());
    assert_eq!(
        (network.sessions().len(), network.tgt.show("--mode conn --tid 1")),
        (0, arrays_view)
    );
    drop(older);

    let mut writer = Writer::new(sites, network.array[0], 10);
    writer.write(|| ());
    let session = &network.sessions()[0];
    assert_eq!(session["next_hop"], format!("{}:3260", network.array[0]));
    assert!(session["intercepted"] == true && session["bytes_written"].as_u64() > Some(0));
    let by_ipv6 = format!("iscsi-inq iscsi://[{}]/{TARGET}/1", network.array[1]);
    sites.run(1, &by_ipv6).ok();
    assert!(sites.ask(2, "sessions --ended --json").contains(&format!("[{}]", network.host[1])));

    writer.write(|| stop(&mut switch));
    assert_eq!(network.firewall_and_routing(), before);
    drop(writer);

    // A rule holds the writes, so that the switch still has them when it dies.
    let mut switch = network.start("--allow-faults");
    let mut writer = Writer::new(sites, network.array[0], 20);
    writer.write(|| ());
    sites.ask(2, "rule add hold --action delay --delay 1h --match scsi.modifies");
    let commands = || network.sessions()[0]["commands"].as_u64();
    let sent = commands();
    writer.write(|| {
        wait_for("the write", || (commands() > sent).then_some(()));
        switch.kill();
    });
    writer.write(|| ());
    writer.assert_is_in(&network.tgt.image);
    sites.run(1, &by_ipv6).ok();

    stop(&mut network.start("--allow-faults"));
    assert_eq!(network.firewall_and_routing(), before);
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn on_a_router_the_switch_starts_stops_and_dies_under_writes() {
    writes_outlast_the_switch(Wiring::Routed);
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn on_a_bridge_the_switch_starts_stops_and_dies_under_writes() {
    writes_outlast_the_switch(Wiring::Bridged);
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn writes_that_a_cut_link_has_left_in_the_switch_never_arrive() {
    let network = Network::new(Wiring::Routed, 8 << 20);
    let (sites, mut switch) = (&network.sites, network.start(""));
    let mut writer = Writer::new(sites, network.array[0], 0);
    writer.write(|| ());
    sites.ip(2, "neighbour replace 10.0.23.3 dev to3 lladdr 02:00:00:00:00:99");
    writer.write(|| {
        let queued = || sites.run(2, "ss -tnH dport = :3260").ok();
        wait_for("queued bytes", || {
            queued().split_whitespace().nth(2).filter(|it| *it != "0").map(drop)
        });
        switch.kill();
        assert_eq!(queued(), "");
        sites.ip(2, "neighbour delete 10.0.23.3 dev to3");
    });
    writer.assert_is_in(&network.tgt.image);
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn rules_apply_and_fail_closed_keeps_hosts_from_avoiding_them() {
    for wiring in [Wiring::Routed, Wiring::Bridged] {
        let mut network = Network::new(wiring, 8 << 20);
        if wiring == Wiring::Bridged {
            network.flags = "--intercept to1";
        }
        let (sites, tgt) = (&network.sites, &network.tgt);
        tgt.admin(&format!("--op new --mode target --tid 2 -T {SECOND}"));
        tgt.admin("--op bind --mode target --tid 2 -I ALL");
        let directly = network.list();
        let mut switch = network.start("--fail-closed");
        assert!(directly.contains(SECOND) && directly.contains(TARGET));
        assert_eq!(network.list(), directly);
        assert!(sites.ask(2, "sessions --ended").contains("discovery"));

        sites.ask(2, &format!("rule add hidden --action deny --match target==\"{SECOND}\""));
        let shown = directly.lines().filter(|line| !line.contains(SECOND));
        assert_eq!(network.list().lines().collect::<Vec<_>>(), shown.collect::<Vec<_>>());
        sites.ask(2, "rule add frozen --action read-only");
        let mut write = sites.at(1, "qemu-io");
        assert_ne!(Ran::of(write.args(["-f", "raw", "-c", "write 0 4k", &network.url()])).code, 0);
        assert!(fs::read(&tgt.image).unwrap().iter().all(|byte| *byte == 0));
        assert!(network.lets_the_host_log_in());

        switch.kill();
        assert!(!network.lets_the_host_log_in());
        stop(&mut network.start("--fail-closed"));
        assert!(!network.lets_the_host_log_in());
        stop(&mut network.start(""));
        assert!(network.lets_the_host_log_in());
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_route_moves_a_target_and_a_redirect_reaches_the_host() {
    let network = Network::new(Wiring::Routed, 8 << 20);
    let sites = &network.sites;
    sites.link(2, 4);
    sites.ip(4, "route add default via 10.0.24.2");
    let other =
        Tgt::start_by(sites.at(4, "tgtd"), "10.0.24.4:3260".parse().unwrap(), TARGET, 8 << 20);
    let _switch = network.start("");
    let mut staying = Writer::new(sites, network.array[0], 0);
    staying.write(|| ());

    let added = Ran::of(
        &mut sites.switch(2, &format!("route add moved --target {TARGET} --via 10.0.24.4")),
    );
    assert!(added.code == 0 && added.err.contains("remove it from the old array"), "{added:?}");
    let mut moved = Writer::new(sites, network.array[0], 50);
    moved.write(|| ());
    moved.assert_is_in(&other.image);
    staying.write(|| ());
    staying.assert_is_in(&network.tgt.image);
    assert_eq!(network.sessions()[0]["id"], 1);
    drop((staying, moved));

    sites.ask(2, &format!("route add gone --target {SECOND} --portal 10.0.23.3 --via 10.0.24.4"));
    assert!(network.list().contains(&format!("{SECOND} Portal:10.0.23.3:3260,1")));

    sites.ask(2, "route remove moved");
    for (name, value) in [("Address", "10.0.24.4"), ("Port", "3260"), ("Reason", "Temporary")] {
        network
            .tgt
            .admin(&format!("--op update --mode target --tid 1 -n Redirect{name} -v {value}"));
    }
    let mut redirected = Writer::new(sites, network.array[0], 100);
    redirected.write(|| ());
    redirected.assert_is_in(&other.image);
    assert_eq!(network.sessions()[0]["connections"][0]["portal"], "10.0.24.4:3260");
    assert!(other.show("--mode conn --tid 1").contains(network.host[0]));
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn the_rules_survive_a_firewall_reload_and_a_network_manager() {
    let network = Network::new(Wiring::Bridged, 8 << 20);
    let (sites, _switch) = (&network.sites, network.start("--fail-closed"));
    let mut writer = Writer::new(sites, network.array[0], 0);
    writer.write(|| ());
    writer.write(|| {
        sites.run(2, "nft flush ruleset").ok();
        sites.ip(2, "rule delete priority 3260");
        sites.ip(2, "link add later master lan type veth");
    });
    let ports = || sites.run(2, "nft list table bridge iscsi_switch_closed").out;
    wait_for("the new port", || ports().contains("later").then_some(()));
    writer.write(|| ());
    sites.ip(2, "route flush table 3260");
    writer.write(|| ());
    sites.run(2, "nft flush table bridge iscsi_switch_closed").ok();
    wait_for("the block", || ports().contains("drop").then_some(()));
    assert_eq!(network.sessions()[0]["id"], 1);

    // The switch's own portal is on the same port.
    sites.ask(2, &format!("target add {DISK} --ram --size 1MiB"));
    let listed = sites.run(1, "iscsi-ls iscsi://10.0.0.2").ok();
    assert_eq!(listed, format!("Target:{DISK} Portal:10.0.0.2:3260,1\n"));
}

#[test]
#[ignore = "needs root and tgt"]
fn rules_that_cannot_be_put_back_show_in_health() {
    let network = Network::new(Wiring::Bridged, 8 << 20);
    let (sites, tools) = (&network.sites, tempfile::tempdir().unwrap());
    let mut command = sites.switch(2, &format!("run {} --health-window 2s", network.flags));
    let path = format!("{}:{}", tools.path().display(), std::env::var("PATH").unwrap());
    let _switch = Process::spawn(command.env("PATH", path).stderr(std::process::Stdio::null()));
    let status = || Ran::of(&mut sites.switch(2, "status --json")).out;
    wait_for("the switch", || status().find("state"));
    std::os::unix::fs::symlink("/bin/false", tools.path().join("ip")).unwrap();
    sites.ip(2, "rule delete priority 3260");
    wait_for("the problem", || status().find("intercept-down"));
    std::fs::remove_file(tools.path().join("ip")).unwrap();
    wait_for("its end", || (!status().contains("intercept-down")).then_some(()));
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_second_bridge_and_a_network_that_the_bridge_is_not_in_keep_working() {
    let mut network = Network::new(Wiring::Bridged, 8 << 20);
    network.flags = "--intercept lan --intercept other";
    let sites = &network.sites;
    sites.ip(2, "link add other up type bridge");
    sites.ip(2, "address add 10.1.0.2/24 dev other");
    sites.ip(2, "route add default via 10.0.0.99");
    for site in [1, 3] {
        let there = sites.namespace(site);
        sites.ip(
            2,
            &format!("link add b{site} up master other type veth peer name second netns {there}"),
        );
        sites.ip(site, &format!("address add 10.1.0.{site}/24 dev second"));
        sites.ip(site, "link set second up");
        sites.ip(site, &format!("address add 10.9.0.{site}/24 dev to2"));
    }
    network.tgt.admin("--op bind --mode target --tid 1 -I ALL");
    let _switch = network.start("");
    for (array, intercepted) in [("10.0.0.3", 1), ("10.1.0.3", 2), ("10.9.0.3", 2)] {
        network.tgt.try_admin(&format!("--op new --mode portal --param portal={array}:3260"));
        Writer::new(sites, array, 0).write(|| ());
        let ended = || sites.ask(2, "sessions --ended").matches("logged out").count();
        wait_for("the sessions' ends", || (ended() == intercepted).then_some(()));
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_smaller_mtu_behind_a_bridge_is_learnt() {
    let network = Network::new(Wiring::Bridged, 8 << 20);
    let sites = &network.sites;
    sites.link(3, 4);
    sites.run(3, "sysctl net.ipv4.ip_forward=1").ok();
    sites.ip(3, "link set to4 mtu 1300");
    [1, 2].iter().for_each(|site| sites.ip(*site, "route add default via 10.0.0.3"));
    sites.ip(4, "route add default via 10.0.34.3 mtu 1300 advmss 1460");
    let far =
        Tgt::start_by(sites.at(4, "tgtd"), "10.0.34.4:3260".parse().unwrap(), TARGET, 8 << 20);
    let _switch = network.start("");
    let mut writer = Writer::new(sites, "10.0.34.4", 0);
    writer.write(|| ());
    writer.assert_is_in(&far.image);
    assert_eq!(network.sessions().len(), 1);
    assert!(sites.run(2, "ip route get 10.0.34.4").ok().contains("mtu 1300"));
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn nat_in_both_directions_and_a_stateful_firewall_keep_working() {
    let network = Network::new(Wiring::Routed, 8 << 20);
    let sites = &network.sites;
    let rules = "table ip own {
        chain pre { type nat hook prerouting priority dstnat; ip daddr 10.9.9.9 dnat to 10.0.23.3; }
        chain post { type nat hook postrouting priority srcnat; oifname to3 masquerade; }
        chain in {
            type filter hook input priority 0; policy drop;
            iif lo accept; ct state established accept; meta mark 3260 accept;
        }
    }
    ";
    fs::write(sites.path("firewall"), rules).unwrap();
    sites.run(2, "nft --file firewall").ok();
    network.tgt.admin("--op bind --mode target --tid 1 -I 10.0.23.2");
    let _switch = network.start("");
    let mut writer = Writer::new(sites, "10.9.9.9", 0);
    writer.write(|| ());
    writer.assert_is_in(&network.tgt.image);
    assert_eq!(network.sessions()[0]["next_hop"], "10.0.23.3:3260");
    let explained = sites
        .ask(2, &format!("route explain --initiator {HOST} --target {TARGET} --portal 10.0.23.3"));
    assert_eq!(explained, "Takes route --intercept, via 10.0.23.3:3260.\n");
    let added = Ran::of(
        &mut sites
            .switch(2, &format!("rule add r --action read-only --match target==\"{SECOND}\"")),
    );
    assert_eq!((added.code, added.err.as_str()), (0, ""));
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_trunk_between_other_switches_crosses_unread() {
    let network = Network::new(Wiring::Routed, 8 << 20);
    let sites = &network.sites;
    sites.link(2, 4);
    sites.ip(4, "route add default via 10.0.24.2");
    let _switches = [sites.start(1, ""), network.start(""), sites.start(4, "")];
    for (here, there) in [(1, 4), (4, 1)] {
        let key = sites.ask(there, "trunk key");
        sites.ask(here, &format!("trunk add other {key}"));
    }
    sites.ask(4, &format!("target add {DISK} --ram --size 1MiB"));
    sites.ask(1, "route add far --via 10.0.24.4 --trunk other");
    sites.run(1, &format!("iscsi-inq iscsi://127.0.0.1/{DISK}/0")).ok();
}

#[test]
#[ignore = "needs root, tgt and libiscsi"]
fn libiscsis_suite_ends_as_it_does_directly() {
    let score = |wiring, is_intercepted: bool| {
        let network = Network::new(wiring, 1 << 30);
        let switch = is_intercepted.then(|| network.start(""));
        let outcomes = scored(network.sites.at(1, &super::tool("suite-score")), &network.url());
        assert!(
            switch.is_none() || network.sites.ask(2, "sessions --ended").contains("logged out")
        );
        outcomes
    };
    std::thread::scope(|scope| {
        let runs = [Wiring::Routed, Wiring::Bridged].map(|it| scope.spawn(move || score(it, true)));
        let directly = score(Wiring::Routed, false);
        assert!(directly.values().filter(|outcome| *outcome == "passed").count() > 150);
        runs.into_iter().for_each(|run| assert_eq!(run.join().unwrap(), directly));
    });
}

#[test]
#[ignore = "needs root"]
fn what_is_missing_is_named_and_a_dry_run_changes_nothing() {
    let sites = Sites::new();
    sites.link(1, 2);
    sites.ip(2, "link add lan up type bridge");
    sites.run(2, "sysctl net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0").ok();
    let run = |flags: &str| Ran::of(&mut sites.switch(2, &format!("run {flags}")));
    run("--intercept eth9").fails(2, "to1, lan");
    run("--intercept lo").fails(2, "--tap lo");
    run("--fail-closed").fails(2, "needs --intercept");
    run("--intercept to1").fails(1, "sysctl net.ipv4.ip_forward=1");
    run("--intercept lan").fails(1, "ip address add");
    sites.run(2, "sysctl net.ipv4.ip_forward=1").ok();

    let without_rights = |flags: &str| {
        let mut command: Command = sites.at(2, "setpriv");
        command.args(["--bounding-set=-net_admin", &binary(), "--data-dir", "other", "run"]);
        Ran::of(command.args(flags.split(' ')))
    };
    let printed = without_rights("--intercept to1 --iscsi-port 860 --fail-closed --dry-run").ok();
    assert!(
        printed.contains("ip -4 rule add") && printed.contains("tcp dport { 860 }"),
        "{printed}"
    );
    assert!(printed.lines().count() > 10);
    assert!(!sites.path("other").exists() && sites.run(2, "nft list ruleset").ok().is_empty());
    let for_nft = printed.lines().filter(|line| !line.starts_with("ip "));
    fs::write(sites.path("rules"), for_nft.map(|line| format!("{line}\n")).collect::<String>())
        .unwrap();
    sites.run(2, "nft --check --file rules").ok();
    without_rights("--intercept to1").fails(1, "CAP_NET_ADMIN");

    fs::write(sites.path("firewall"), "add table ip own; add chain ip own in { type filter hook input priority 0; policy drop; }; add rule ip own in iif lo accept\n").unwrap();
    sites.run(2, "nft --file firewall").ok();
    let _first = sites.start(2, "--intercept to1");
    let warning = "accepts `meta mark 3260`";
    wait_for(warning, || fs::read_to_string(sites.path("2.log")).unwrap().find(warning));
    let mut second = sites.at(2, &binary());
    Ran::of(second.args(["--data-dir", "other", "run", "--intercept", "to1"]))
        .fails(1, "another switch");
}
