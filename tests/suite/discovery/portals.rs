//! Arrays that have different targets behind different portals.

use super::*;

/// Each has one target, and lists both.
fn controllers(second: SocketAddr) -> [Array; 2] {
    let (a, b) = (Array::at("127.0.0.1:0".parse().unwrap(), &["a"]), Array::at(second, &["b"]));
    b.habits().tag = 2;
    let listing = a.record("a", 1) + &b.record("b", 2);
    [a, b].map(|controller| {
        controller.habits().listing = listing.clone();
        controller
    })
}

#[test]
fn a_target_at_a_forbidden_portal_is_left_out_and_the_finding_says_how_to_allow_it() {
    let [a, b] = controllers(unused_address());
    let switch = Switch::with_table(&route(&[a.address], ""));
    assert_eq!(listed(&switch), ["a"]);
    let advice = format!("redirects = [\"{}\"]", b.address.ip());
    assert!(switch.wait_for_log("lists b only at").contains(&advice));
    assert_eq!((status_of(&switch, "b"), b.habits().heard.len()), (0x0203, 0));

    switch.apply(&route(&[a.address], &advice)).ok();
    let at = |name, tag| record(name, &[(switch.portal(), tag)]);
    assert_eq!(switch.connect().discover(HOST), [at("a", 1), at("b", 2)].concat());
    let refusals = a.names_asked().len();
    assert_eq!(status_of(&switch, "b"), 0);
    assert_eq!(a.names_asked().len(), refusals, "the login went straight to its portal");
}

#[test]
fn a_login_finds_another_portal_without_a_discovery_of_its_own() {
    for (second, keys) in
        [(unused_address(), "redirects = '127.0.0.0/8'"), ("127.0.0.1:0".parse().unwrap(), "")]
    {
        let [a, _b] = controllers(second);
        let switch = Switch::with_table(&route(&[a.address], keys));
        assert_eq!(["b", "a", "c"].map(|name| status_of(&switch, name)), [0, 0, 0x0203]);
    }
}

#[test]
fn a_target_that_has_moved_back_is_found_again() {
    let [a, b] = controllers("127.0.0.1:0".parse().unwrap());
    let switch = Switch::to(a.address);
    assert_eq!(listed(&switch), ["a", "b"]);
    b.habits().targets.clear();
    a.habits().targets.push("b".into());
    assert_eq!(status_of(&switch, "b"), 0);
}

#[test]
fn a_portal_that_is_a_backup_needs_no_leave() {
    let [a, b] = controllers(unused_address());
    let switch = Switch::with_table(&route(&[a.address, b.address], ""));
    assert_eq!((listed(&switch), status_of(&switch, "b")), (vec!["a".into(), "b".into()], 0));
}

#[test]
fn an_array_behind_nat_is_listed_whole_and_asked_only_once() {
    let all: Vec<_> = (0..50).map(|index| format!("t{index}")).collect();
    let array = Array::with(&all.iter().map(String::as_str).collect::<Vec<_>>());
    array.habits().listing =
        all.iter().map(|name| format!("TargetName={name} TargetAddress=10.0.0.1,1 ")).collect();
    let switch = Switch::to(array.address);
    assert_eq!([listed(&switch), listed(&switch)], [all.clone(), all]);
    assert_eq!(array.names_asked(), ["t0"]);
}

#[test]
fn a_passive_controllers_empty_list_gives_way_to_its_partners() {
    let (passive, active) = (Array::with(&[]), Array::with(&["t"]));
    let relayed = route(&[passive.address, active.address], "");
    assert_eq!(listed(&Switch::with_table(&relayed)), ["t"]);
    assert_eq!(listed(&Switch::with_table(&(relayed + &local_target("")))), [LOCAL, "t"]);
}

#[test]
fn a_slow_controller_at_another_portal_has_the_initiators_time() {
    let [a, b] = controllers("127.0.0.1:0".parse().unwrap());
    b.habits().login_delay = std::time::Duration::from_secs(6);
    assert_eq!(status_of(&Switch::to(a.address), "b"), 0);
}

#[test]
fn a_target_whose_other_portals_say_not_authorized_is_reached_at_its_own() {
    let disks = Switch::with_disk("", FILE_LUN);
    let (first, second) = (unused_address(), unused_address());
    let at = |name, portal, target| {
        format!(
            "[[route]]\nname = '{name}'\nportal = '{portal}'\ntarget = '{target}'\nvia = '{}'\n",
            disks.portal()
        )
    };
    let table = at("a", first, "iqn.2026-12.test:other") + &at("b", second, DISK);
    let _array = Switch::with_table_and(&table, &format!("--listen {first} --listen {second}"));
    let allowed = format!("redirects = '{}'", second.ip());
    for (table, is_reachable) in [
        (route(&[first], ""), false),
        (route(&[first], &allowed), true),
        (route(&[first, second], ""), true),
    ] {
        for discovers_first in [true, false] {
            let switch = Switch::with_table(&table);
            if discovers_first {
                assert_eq!(
                    switch.connect().discover(HOST).contains(&format!("TargetName={DISK}")),
                    is_reachable
                );
            }
            assert_eq!(
                switch.connect().ask(&Pdu::login_to(DISK, "")).login_status() == 0,
                is_reachable,
                "{table}"
            );
        }
    }
}
