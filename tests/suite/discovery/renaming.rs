//! `upstream_target`: hosts keep a target's old name.

use super::*;
use crate::sites::join;

const NEW: &str = "iqn.2026-12.test:new";

fn renaming(via: &[SocketAddr], to: &str, keys: &str) -> String {
    route(via, &format!("target = '{DISK}'\nupstream_target = '{to}'\n{keys}"))
}

fn catch_all(via: SocketAddr) -> String {
    route(&[via], "").replace("'r'", "'rest'")
}

#[test]
fn hosts_see_only_the_old_name_and_the_array_only_the_new() {
    let array = Array::with(&[NEW, "other"]);
    let switch = Switch::with_table(&renaming(&[array.address], NEW, ""));
    assert_eq!(listed(&switch), [DISK]);
    switch.apply(&(renaming(&[array.address], NEW, "") + &catch_all(array.address))).ok();
    assert_eq!(listed(&switch), [DISK, "other"]);

    // libiscsi repeats the names in each stage.
    let (mut wire, request) = (switch.connect(), Pdu::login_to(DISK, ""));
    assert_eq!(wire.ask(&request.clone().put(1, &[SECURITY_TO_OPERATIONAL])).login_status(), 0);
    assert_eq!(wire.ask(&request).login_status(), 0);
    assert_eq!(array.names_asked(), [NEW, NEW]);
    assert_eq!(names(wire.ask_text(&format!("SendTargets={DISK}"), 1).0), [DISK, "other"]);
    assert_eq!(array.habits().heard.last().unwrap().value("SendTargets").unwrap(), NEW);
    assert!(switch.cli("export").ok().contains(&format!("upstream_target = \"{NEW}\"")));
    assert!(switch.cli("route list").ok().contains(NEW));

    // The catch-all leads to the same array, but not to the same target.
    switch.cli("route remove r").ok();
    wire.expect_closed();
}

#[test]
fn a_further_connection_joins_the_target_that_its_session_has() {
    let array = Array::with(&[NEW, "newer"]);
    let switch = Switch::with_table(&renaming(&[array.address], NEW, ""));
    let host = Host::of(&switch);
    switch.apply(&renaming(&[array.address], "newer", "")).ok();
    let joining = Pdu::login_to(DISK, "").put(14, &host.login.header[14..16]).put(20, &[0, 1]);
    let _second = Host::by(switch.portal(), &joining);
    Host::named(&switch, "another");
    assert_eq!(array.names_asked(), [NEW, NEW, "newer"]);
}

#[test]
fn both_names_work_side_by_side_over_a_trunk_and_with_an_upstream_account() {
    let account = "chap = { user = 'switch', secret = 'the-arrays-secret' }";
    let far =
        Switch::with_table_and(&disk_table(account, RAM_LUN).replace(DISK, NEW), "--name far");
    let near = Switch::start("--name near");
    join(&near, &far);
    for route in [format!("old --target {DISK} --upstream-target {NEW}"), "rest".to_owned()] {
        let via =
            format!("--via {} --trunk far --upstream-chap switch%the-arrays-secret", far.portal());
        near.cli(&format!("route add {route} {via}")).ok();
    }
    let mut by_old_name = Host::of(&near);
    let mut by_new_name = Host::by(near.portal(), &Pdu::login_to(NEW, "").put(13, &[9]));
    by_new_name.use_lun(0);
    assert_eq!(by_old_name.write(0, &[7; 512]), GOOD);
    assert_eq!(by_new_name.read(0, 1).good(), [7; 512]);
}

#[test]
fn a_host_that_cannot_use_the_old_name_is_told_the_new() {
    let array = Array::with(&[NEW]);
    let guarded =
        renaming(&[array.address], NEW, "chap = { user = 'a', secret = 'twelve-or-more' }");
    assert_eq!(listed(&Switch::with_table(&(guarded + &catch_all(array.address)))), [NEW]);
}

#[test]
fn a_renaming_needs_two_whole_names() {
    let (switch, via) = (Switch::start(""), [unused_address()]);
    switch.apply(&route(&via, "upstream_target = 'new'")).fails(2, "give `target` too");
    switch.apply(&renaming(&via, NEW, "").replace(DISK, "iqn.*")).fails(2, "without wildcards");
    switch.apply(&renaming(&via, "iqn.*", "")).fails(2, "whole name");
    switch.apply(&renaming(&via, "", "")).fails(2, "empty");
}
