//! What initiators learn from SendTargets.

mod authentication;
mod outages;
mod portals;
mod renaming;

use std::net::SocketAddr;

use crate::sites::{RAM_LUN, route};
use crate::support::*;

const LOCAL: &str = "iqn.2026-12.test:local";

fn local_target(keys: &str) -> String {
    disk_table(keys, RAM_LUN).replace(DISK, LOCAL)
}

fn names(pairs: Vec<String>) -> Vec<String> {
    pairs.iter().filter_map(|pair| Some(pair.strip_prefix("TargetName=")?.to_owned())).collect()
}

fn listed(switch: &Switch) -> Vec<String> {
    names(switch.connect().discover(HOST))
}

fn status_of(switch: &Switch, target: &str) -> u16 {
    switch.connect().ask(&Pdu::login_to(target, "")).login_status()
}

fn findings(switch: &Switch, name: &str) -> f64 {
    switch.metric(&["findings_total", name])
}

fn record(name: &str, addresses: &[(SocketAddr, u16)]) -> Vec<String> {
    let addresses = addresses.iter().map(|(address, tag)| format!("TargetAddress={address},{tag}"));
    [format!("TargetName={name}")].into_iter().chain(addresses).collect()
}

fn discovery_login(keys: &str) -> Pdu {
    Pdu::login(TO_FULL_FEATURE, &format!("InitiatorName={HOST} SessionType=Discovery {keys}"))
}

#[test]
fn each_target_is_listed_once_at_the_switch_with_the_tag_of_its_login() {
    let lister = Lister::of(
        "TargetName=same TargetAddress=array.example.com,3 TargetAddress=[fe80::1]:3260,3 \
         TargetName=groups TargetAddress=10.0.0.1:3260,8 TargetAddress=10.0.0.2:3260,9 TargetName=bare",
    );
    let switch = Switch::to(lister.address);
    let at = |name, tag| record(name, &[(switch.portal(), tag)]);
    let expected = [at("same", 3), at("groups", Lister::TAG), at("bare", Lister::TAG)].concat();
    let mut initiator = switch.connect();
    assert_eq!(initiator.discover(HOST), expected);
    assert_eq!(initiator.ask_text("SendTargets=GROUPS", 2), (at("groups", Lister::TAG), 1));
    assert_eq!(initiator.ask(&Pdu::new(LOGOUT, FINAL).set(CMD_SN, 3)).opcode(), LOGOUT_RESPONSE);
    initiator.expect_closed();
}

#[test]
fn upstreams_are_merged_and_filtered_for_each_initiator() {
    let first = Lister::of(
        "TargetName=a:1 TargetAddress=x,1 TargetName=a:2 TargetAddress=x,1 TargetName=b:0",
    );
    let second = Lister::by_initiator(|name| {
        format!("TargetName=b:{name} TargetAddress=x,2 TargetName=a:3")
    });
    let switch = Switch::with_table(&format!(
        "route = [{{ name = 'one', target = 'a:1', via = '{0}' }},
                  {{ name = 'admin', target = 'a:*', from = '127.0.0.2', via = '{0}' }},
                  {{ name = 'b', target = 'b:*', initiator = 'host*', via = '{1}' }}]",
        first.address, second.address
    ));
    let at = |name, tag| record(name, &[(switch.portal(), tag)]);
    assert_eq!(switch.connect().discover("host7"), [at("a:1", 1), at("b:host7", 2)].concat());
    assert_eq!(switch.connect().discover("other"), at("a:1", 1));
    let mut admin = Wire::connect_from("127.0.0.2", switch.portal());
    assert_eq!(admin.discover("other"), [at("a:1", 1), at("a:2", 1)].concat());
    switch.cli("route remove admin").ok();
    assert_eq!(admin.ask_text("SendTargets=All", 2).0, at("a:1", 1));
    switch.apply("route = []").ok();
    assert!(switch.connect().discover("host7").is_empty());
}

#[test]
fn other_portals_follow_where_they_admit_the_initiator() {
    let left = Lister::of("TargetName=t TargetAddress=x,1");
    let right = Lister::of("TargetName=t TargetAddress=x,2");
    let switch = Switch::start("--listen 127.0.0.1:0 --listen 127.0.0.2:0 --listen 127.0.0.3:0");
    switch.cli(&format!("route add left --portal 127.0.0.1 --via {}", left.address)).ok();
    switch.cli(&format!("route add right --portal 127.0.0.2 --via {}", right.address)).ok();
    let (one, two) = (switch.portals[0], switch.portals[1]);
    assert_eq!(Wire::connect(two).discover(HOST), record("t", &[(two, 2), (one, 1)]));
}

#[test]
fn a_long_list_takes_one_pdu_if_it_fits_and_several_if_not() {
    let names: Vec<_> = (0..300).map(|index| format!("{DISK}{index}")).collect();
    let lister = Lister::of(
        &names
            .iter()
            .map(|name| format!("TargetName={name} TargetAddress=x,1 "))
            .collect::<String>(),
    );
    let switch = Switch::to(lister.address);
    let expected: Vec<_> =
        names.iter().flat_map(|name| record(name, &[(switch.portal(), 1)])).collect();
    for (segment, pdus) in [(262_144, 1..2), (512, 40..60)] {
        let mut initiator = switch.connect();
        initiator.ask(&discovery_login(&format!("MaxRecvDataSegmentLength={segment}")));
        let (pairs, count) = initiator.ask_text("SendTargets=All", 1);
        assert!(pairs == expected && pdus.contains(&count), "{count} PDUs");
    }
}

#[test]
fn dead_upstreams_cost_only_their_own_targets() {
    let (silent, lister) = (Mock::new(), Lister::of("TargetName=t TargetAddress=x,1"));
    let switch = Switch::to(lister.address);
    switch.cli(&format!("route add silent --target s --via {}", silent.address)).ok();
    switch.cli(&format!("route add refusing --target r --via {}", unused_address())).ok();
    assert_eq!(switch.connect().discover(HOST), record("t", &[(switch.portal(), 1)]));
    drop((silent, lister));
    assert_eq!(switch.connect().ask(&discovery_login("")).login_status(), 0x0301);
}

#[test]
fn the_switch_answers_a_merged_discovery_as_a_target_should() {
    let listers = [Lister::of("TargetName=a TargetAddress=x,1"), Lister::of("")];
    let switch = Switch::to(listers[0].address);
    switch.cli(&format!("route add b --target b --via {}", listers[1].address)).ok();
    let mut initiator = switch.connect();
    let response =
        initiator.ask(&discovery_login("HeaderDigest=CRC32C DataDigest=CRC32C OFMarker=No X-a=b"));
    let answers = ["HeaderDigest=CRC32C", "DataDigest=CRC32C", "OFMarker=No", "X-a=NotUnderstood"];
    assert_eq!(response.pairs()[..4], answers);
    assert_ne!(response.header[14..16], [0, 0]);
    initiator.digests = (true, true);

    let more =
        initiator.ask(&Pdu::text("").put(1, &[CONTINUE]).set(CMD_SN, 1).with_data(b"SendTar"));
    let list = initiator.ask(&Pdu::text("gets=All").set(CMD_SN, 2).set(TTT, more.get(TTT)));
    assert_eq!(list.pairs(), record("a", &[(switch.portal(), 1)]));
    assert_eq!((list.get(STAT_SN), list.get(EXP_CMD_SN)), (response.get(STAT_SN) + 2, 3));
    initiator.send(&Pdu::new(COMMAND, FINAL).set(CMD_SN, 3));
    initiator.expect_closed();
}

#[test]
fn an_upstream_of_another_portal_is_listed_at_that_portal() {
    let lister = Lister::of("TargetName=t TargetAddress=x,1");
    let switch = Switch::start("--listen 127.0.0.1:0 --listen 127.0.0.2:0");
    switch.cli(&format!("route add r --portal 127.0.0.2 --via {}", lister.address)).ok();
    assert_eq!(switch.connect().discover(HOST), record("t", &[(switch.portals[1], 1)]));
}

#[test]
fn a_backup_lists_the_targets_of_the_routes_that_have_it() {
    let (dead, backup) = (
        unused_address(),
        Lister::of("TargetName=a TargetAddress=x,1 TargetName=b TargetAddress=x,1"),
    );
    let switch = Switch::start("");
    switch.cli(&format!("route add a --target a --via {dead}")).ok();
    switch.cli(&format!("route add b --target b --via {dead},{}", backup.address)).ok();
    assert_eq!(switch.connect().discover(HOST), record("b", &[(switch.portal(), 1)]));
}
