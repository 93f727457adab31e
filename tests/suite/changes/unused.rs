//! Routes and rules that can never apply.

use super::*;

#[test]
fn a_route_that_can_never_match_gets_one_warning() {
    for (first, second, told) in [
        ("", "--chap u%twelve-or-more", "its CHAP accounts guard nothing"),
        ("--target iqn.a:*", "--target IQN.a:db* --from 10.0.0.0/8", "--before a"),
        (
            "--from 10.0.0.0/8,::1",
            "--from 10.1.0.0/16:99,10.2.0.1 --initiator x",
            "earlier route a",
        ),
        ("--initiator *:db?", "--initiator iqn.x:db1 --portal 127.0.0.1", "earlier route a"),
        ("--from 10.0.0.0/8", "--portal *:1", "`run --listen`"),
        ("--from 10.0.0.0/8", &format!("--target {DISK}"), "the local target"),
        ("--target iqn.a:db*", "--target iqn.a:*", ""),
        ("--from 10.1.0.0/16", "--from 10.1.0.0/16,10.2.0.1", ""),
        ("--from 0.0.0.0/0", "", ""),
        ("--portal 127.0.0.1", "", ""),
    ] {
        let switch = Switch::start("");
        switch.cli(&format!("target add {DISK} --ram --size 1MiB")).ok();
        switch.cli(&format!("route add a --via 127.0.0.1:9 {first}")).ok();
        let warnings = warnings_of(&switch, &format!("route add b --via 127.0.0.1:10 {second}"));
        assert_eq!(
            warnings.contains("route b can never match"),
            !told.is_empty(),
            "{second}: {warnings}"
        );
        assert_says(&warnings, &[told]);
        assert_eq!(warnings_of(&switch, "sink add s file:s.jsonl"), "");
    }
}

#[test]
fn a_new_route_that_hides_an_old_one_gets_the_warning_too() {
    let switch = Switch::to(unused_address());
    switch.cli("route add guarded --via 127.0.0.1:9 --target iqn.a --chap u%twelve-or-more").ok();
    let told = warnings_of(&switch, "route add all --via 127.0.0.1:9 --before guarded");
    assert_says(&told, &["route guarded can never match", "route --upstream can never match"]);
}

#[test]
fn a_pattern_that_no_host_matches_gets_a_warning() {
    for (flags, told) in [
        ("--from 0.0.0.0", "leave `from` out"),
        ("--from 192.0.2.7:3260", "the host's own"),
        ("--initiator InitiatorName=iqn.a", "no iSCSI name has \"=\""),
    ] {
        let switch = Switch::start("");
        assert_says(
            &warnings_of(&switch, &format!("route add r --via 127.0.0.1:9 {flags}")),
            &[told],
        );
        assert_says(
            &warnings_of(&switch, &format!("target add {DISK} --ram --size 1MiB {flags}")),
            &[told],
        );
    }
}

#[test]
fn a_rule_that_can_never_apply_gets_one_warning() {
    let switch = Switch::start("");
    switch.cli("route add production --via 127.0.0.1:9 --target iqn.a:*").ok();
    switch.cli(&format!("target add {DISK} --ram --size 1MiB")).ok();
    switch.cli("rule add first --action allow --match lun<2||initiator==y").ok();
    for (index, (filter, told)) in [
        ("route==prodution", "did you mean \"production\""),
        ("route==test*", "names the route \"test*\""),
        ("trunk==far", "names the trunk \"far\""),
        ("target==iqn.2026-12.test:disc", &format!("did you mean \"{DISK}\"")),
        ("lun==5&&lun==6", "two values of `lun`"),
        ("lun==1&&initiator==x", "the earlier rule first"),
        ("initiator==y", "the earlier rule first"),
        ("route==PROD*&&target==iqn.a:any&&lun==2", ""),
    ]
    .into_iter()
    .enumerate()
    {
        let warnings =
            warnings_of(&switch, &format!("rule add r{index} --action read-only --match {filter}"));
        assert_says(&warnings, &[told]);
        assert_eq!(warnings.lines().count(), usize::from(!told.is_empty()), "{warnings}");
    }
    // It refuses the login, which the earlier rule cannot allow.
    assert_eq!(warnings_of(&switch, "rule add no --action deny --match initiator==y"), "");
}
