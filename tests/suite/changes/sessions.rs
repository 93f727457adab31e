//! What a change says of the sessions that it touches.

use super::*;
use crate::rules::rule;
use crate::sites::route;

fn relayed(flags: &str) -> (Switch, Switch, [Host; 2]) {
    let array = Switch::with_disk("", RAM_LUN);
    let switch = Switch::with_table_and(&route(&[array.portal()], ""), flags);
    // Without the file, no change is one that a reload would undo.
    let switch = switch.restart(flags);
    let hosts = [HOST, OTHER].map(|name| Host::named(&switch, name));
    (array, switch, hosts)
}

#[test]
fn the_sessions_that_end_are_counted_and_named_and_no_other_ends() {
    let (array, switch, [mut host, mut other]) = relayed("");
    let narrowed = route(&[array.portal()], &format!("initiator = '{HOST}'"));
    let body =
        serde_json::json!({ "route": { "name": "r", "via": array.portal(), "initiator": HOST } });
    let (_, trial) = switch.ask(&switch.token(), "PUT table?dry_run=true", &body.to_string());
    assert_eq!(trial["ended_sessions"], serde_json::json!([switch.get("sessions")[1]["id"]]));
    assert_eq!(trial["consequences"][0]["kind"], "sessions");

    let told = warnings_of_table(&switch, &narrowed);
    assert_says(&told, &["ends 1 session", OTHER, DISK]);
    assert!(!told.contains(HOST), "{told}");
    other.wire.expect_closed();
    assert_eq!(host.test_unit_ready(), GOOD);
}

#[test]
fn each_way_to_end_sessions_says_so() {
    for (command, why) in [
        ("route remove r", "no route"),
        ("restore 0", "no route"),
        ("rule add no --action deny --match route==r", "rule no denies it"),
    ] {
        let (_array, switch, hosts) = relayed("");
        assert_says(&warnings_of(&switch, command), &["ends 2 sessions", HOST, OTHER, why]);
        hosts.into_iter().for_each(|mut host| host.wire.expect_closed());
    }
    let (array, switch, _hosts) = relayed("");
    let drain = format!("route drain {}", array.portal());
    assert_says(&warnings_of(&switch, &drain), &["ends 2 sessions", "is drained"]);
}

#[test]
fn a_policy_says_which_sessions_it_cannot_follow() {
    let switch = Switch::with_disk("", RAM_LUN);
    let relay = Switch::to(switch.portal());
    let mut plain = Host::of(&relay);
    let mut sloppy = Host::named(&relay, OTHER);
    // Data that a command without a direction cannot have.
    sloppy.send(sloppy.command("00", 0, 0).with_data(&[0; 4]));
    sloppy.wire.try_receive();
    let told = warnings_of_table(&relay, &rule("lun == 7", "hide", ""));
    assert_says(&told, &["ends 1 session", OTHER, "a policy applies"]);
    sloppy.wire.expect_closed();
    assert_eq!(plain.test_unit_ready(), GOOD);
}

#[test]
fn what_waits_for_the_next_login_is_told_once() {
    let (array, switch, [mut host, _other]) = relayed("");
    assert_eq!(
        warnings_of_table(&switch, &route(&[array.portal()], "").replace("'r'", "'new'")),
        ""
    );
    let earlier = format!("route add first --before new --via 127.0.0.1:9 --initiator {HOST}");
    assert_says(&warnings_of(&switch, &earlier), &["next login of 1 session", "by route first"]);
    assert_eq!(warnings_of(&switch, "sink add s file:s.jsonl"), "");
    switch.cli("route add last --via 127.0.0.1:10").ok();
    let dry = switch.cli("route remove new --dry-run").err;
    assert_says(&dry, &["this ends 1 session", "the next login will go by route last"]);
    let local = format!("target add {DISK} --ram --size 1MiB");
    assert_says(&warnings_of(&switch, &local), &["next login of 2 sessions", "the local target"]);
    assert_eq!(host.test_unit_ready(), GOOD);
}

#[test]
fn an_open_route_ahead_of_a_guarded_one_is_said_to_take_the_next_login() {
    let array = Switch::with_disk("", RAM_LUN);
    let account = "{ user = 'u', secret = 'twelve-or-more' }";
    let guarded =
        Switch::with_table(&route(&[array.portal()], &format!("chap = {account}"))).restart("");
    let near =
        Switch::with_table(&route(&[guarded.portal()], &format!("upstream_chap = {account}")));
    let _host = Host::of(&near);
    let told = warnings_of(
        &guarded,
        &format!("route add open --before r --via 127.0.0.1:9 --initiator {HOST}"),
    );
    assert_says(&told, &["will go by route open to 127.0.0.1:9"]);
}

#[test]
fn a_new_secret_names_the_sessions_that_will_need_it() {
    let chap =
        |secret| disk_table(&format!("chap = {{ user = 'u', secret = '{secret}' }}"), RAM_LUN);
    let array = Switch::with_table(&chap("the-old-secret")).restart("");
    let upstream = "upstream_chap = { user = 'u', secret = 'the-old-secret' }";
    let relay = Switch::with_table(&route(&[array.portal()], upstream));
    let _host = Host::of(&relay);
    assert_says(
        &warnings_of_table(&array, &chap("the-new-secret")),
        &[HOST, "needs the new secret of u"],
    );
}

#[test]
fn a_session_that_loses_a_disk_or_meets_a_rule_without_a_match_is_named() {
    let switch = Switch::with_disk("", FILE_LUN).restart("");
    let _hosts = [HOST, OTHER].map(|name| Host::named(&switch, name));
    let masked = format!("{FILE_LUN}\ninitiator = '{HOST}'");
    let told = warnings_of_table(&switch, &disk_table("", &masked));
    assert_says(&told, &["takes LUN 0 away from 1 session", OTHER]);
    let told = warnings_of_table(&switch, &disk_table("", &format!("{masked}\nread_only = true")));
    assert_says(&told, &["LUN 0 read-only under 1 session", HOST]);
    let told = warnings_of_table(&switch, &disk_table("", &format!("{masked}\nserial = 'new'")));
    assert_says(&told, &["serial number of LUN 0 under 1 session"]);
    let told = warnings_of(&switch, "rule add slow --action throttle --iops 9");
    assert_says(&told, &["rule slow applies at once to 2 sessions"]);
    let told =
        warnings_of(&switch, &format!("rule add gone --action hide --match initiator=={HOST}"));
    assert_says(&told, &["rule gone applies at once to 1 session"]);
}
