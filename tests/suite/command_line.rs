//! What a newcomer types from habit, and the usual slips.

use crate::sites::{RAM_LUN, login_status};
use crate::support::*;

#[test]
fn console_prints_a_link_that_signs_in() {
    let switch = Switch::start("");
    let link = switch.cli("console").ok();
    assert_eq!(link.trim(), format!("http://{}/#token={}", switch.console, switch.token()));
    assert_eq!(switch.cli(&format!("sessions --url {link}")).ok(), "No sessions.\n");
    switch.cli("console --token wrong").fails(1, "set ISCSI_SWITCH_TOKEN");
    let mut switch = switch;
    switch.process.kill();
    switch.cli("console").fails(1, "is it running?");
}

#[test]
fn lists_answer_to_their_usual_names() {
    let switch = Switch::with_disk("", RAM_LUN);
    let _host = Host::of(&switch);
    for (habit, command) in [
        ("sessions list", "sessions"),
        ("session ls --ended --json", "sessions --ended --json"),
        ("targets", "target list"),
        ("route", "route list"),
        ("rules ls", "rule list"),
    ] {
        assert_eq!(switch.cli(habit).ok(), switch.cli(command).ok());
    }
    assert!(switch.cli(&format!("target rm {DISK} -n")).ok().contains("Dry run"));
}

#[test]
fn lists_show_what_guards_each_entry() {
    let switch = Switch::start("");
    switch.cli(&format!("trunk add far sha256:{}", "1".repeat(64))).ok();
    let guards = "--from-trunk far --chap db1%twelve-or-more --require header-digest --strict";
    switch.cli(&format!("route add r --via 127.0.0.1:9 {guards}")).ok();
    let routes = switch.cli("route list").ok();
    assert!(routes.contains("from_trunk=far chap=db1 require=header-digest strict"), "{routes}");
    assert!(!routes.contains("twelve"));
    switch
        .cli(&format!("target add {DISK} --ram --size 1MiB --from 10.0.0.0/8 --initiator *:db1"))
        .ok();
    assert!(switch.cli("target list").ok().contains("from=10.0.0.0/8 initiator=*:db1"));
}

#[test]
fn a_secret_after_the_wrong_sign_is_neither_stored_nor_printed() {
    let switch = Switch::start("");
    for command in [
        "route add r --via a --upstream-chap site1:hush",
        "route add r --via a --upstream-chap hush",
        "route add r --via a --upstream-chap u%s --upstream-mutual-chap hush",
        "route add r --via a --chap db1=hush",
        "route add r --via a --chap db1 hush",
        "target add iqn.a --ram --size 1MiB --chap db1:hush",
        "target add iqn.a --ram --size 1MiB --chap u --mutual-chap array/hush",
    ] {
        let ran = switch.cli(command);
        assert!(ran.out.is_empty() && !ran.err.contains("hush"), "{ran:?}");
        ran.fails(2, "USER%SECRET");
    }
    let in_url = switch.cli("route add r --via iscsi://u%hush@a/iqn.a/0");
    assert!(in_url.code == 2 && !in_url.err.contains("hush"), "{in_url:?}");
    assert_eq!(switch.cli("export").ok(), "");
    let made = switch.cli(&format!("route add r --via 127.0.0.1:9 --chap {HOST}")).ok();
    assert!(made.contains(&format!("The secret of {HOST} is ")));
}

#[test]
fn an_error_names_the_flag_and_what_to_do_next() {
    let switch = Switch::start("");
    switch.cli("route add production --via 127.0.0.1:9").ok();
    for (command, message) in [
        ("route remove prodution", "did you mean \"production\""),
        ("sink remove x", "`iscsi-switch sink list`"),
        ("target remove x", "`iscsi-switch target list`"),
        ("route add production --via 127.0.0.1:9", "choose another name"),
        ("target add iqn.a --ram --size 1MiB --block-size 100", "--block-size: "),
        ("route add r --via 127.0.0.1:9 --from-trunk far", "--from-trunk: "),
        ("sink add tcp://127.0.0.1 logs", "sink add [OPTIONS] <NAME> <URL>"),
        ("run --listen 3270", "write 127.0.0.1:3270"),
        ("trunk add far", "`iscsi-switch trunk add far KEY`"),
        ("rule add r --action deny --match scsi.op==write", "scsi.modifies"),
        ("rule add r --action deny --match scsi.op==read", "\"READ(*)\""),
    ] {
        switch.cli(command).fails(2, message);
    }
}

#[test]
fn a_trunk_that_is_half_made_says_what_to_run_where() {
    let (a, b) = (Switch::start("--name a --path-timeout 2s"), Switch::with_disk("", RAM_LUN));
    let [key_a, key_b] = [&a, &b].map(|switch| switch.cli("trunk key").ok().trim().to_owned());
    let own = a.cli(&format!("trunk add b {key_a}"));
    assert!(own.code == 0 && own.err.contains("this switch's own key"), "{own:?}");
    a.cli(&format!("route add r --via {} --trunk b", b.portal())).ok();
    let hop_says = |text: &str| {
        wait_for(text, || a.cli("route hops").ok().contains(text).then_some(()));
    };
    hop_says(&format!("run here: iscsi-switch trunk add NAME {key_b}"));

    let added = a.cli(&format!("trunk add b {key_b}"));
    assert!(
        added.err.contains(&format!("run there: iscsi-switch trunk add a {key_a}")),
        "{added:?}"
    );
    hop_says(&format!("run there: iscsi-switch trunk add NAME {key_a}"));
    assert_eq!(login_status(&a), 0x0301);
    b.wait_for_log(&format!("run here: iscsi-switch trunk add NAME {key_a}"));
    assert!(!(a.log() + &b.log()).contains("UnknownCA"));

    b.cli(&format!("trunk add a {key_a}")).ok();
    wait_for("a login", || (login_status(&a) == 0).then_some(()));
}
