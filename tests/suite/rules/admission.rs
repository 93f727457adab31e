//! A session's route, account and rules hold for all its connections, and through changes of the table.

use super::*;

const SECRET: &str = "twelve-or-more";

fn array() -> Switch {
    Switch::with_disk("", "ram = true\nsize = '8MiB'")
}

fn route(name: &str, keys: &str, via: &Switch) -> String {
    format!("[[route]]\nname = '{name}'\n{keys}\nvia = '{}'\n", via.portal())
}

fn host_from(address: &str, switch: &Switch) -> Host {
    let wire = Wire::connect_from(address, switch.portal());
    Host::over(wire, &Pdu::login_to(DISK, "MaxConnections=4"))
}

fn further_connection(of: &Host, cid: u8) -> Pdu {
    Pdu::login_to(DISK, "").put(14, &of.login.header[14..16]).put(20, &[0, cid])
}

/// Logs in as `user` to a switch that demands CHAP.
fn with_chap(switch: &Switch, user: &str) -> Host {
    use md5::{Digest, Md5};
    let mut wire = switch.connect();
    wire.ask(&Pdu::login(
        SECURITY,
        &format!("InitiatorName={HOST} TargetName={DISK} AuthMethod=CHAP"),
    ));
    let challenge = wire.ask(&Pdu::login(SECURITY, "CHAP_A=5"));
    let id: u8 = challenge.value("CHAP_I").unwrap().parse().unwrap();
    let answer = Md5::digest(
        [&[id], SECRET.as_bytes(), &bytes(&challenge.value("CHAP_C").unwrap()[2..])].concat(),
    );
    let proof = format!("CHAP_N={user} CHAP_R=0x{}", hex::encode(answer));
    assert_eq!(wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, &proof)).login_status(), 0);
    let mut host = Host::over(wire, &Pdu::login(TO_FULL_FEATURE, "MaxConnections=4"));
    host.use_lun(0);
    host
}

fn accounts(users: &[&str]) -> String {
    let accounts: Vec<_> =
        users.iter().map(|user| format!("{{ user = '{user}', secret = '{SECRET}' }}")).collect();
    format!("chap = [{}]", accounts.join(", "))
}

#[test]
fn a_further_connection_must_pass_its_sessions_own_route() {
    let (guarded, elsewhere) = (array(), array());
    for catch_all in [&elsewhere, &guarded] {
        let keys = format!("from = '127.0.0.1'\n{}", accounts(&["a"]));
        let switch =
            Switch::with_table(&(route("a", &keys, &guarded) + &route("rest", "", catch_all)));
        let mut owner = with_chap(&switch, "a");
        // Neither a new connection nor one in place of the owner's, from there or without the account.
        for (address, cid, status) in
            [("127.0.0.2", 1, 0x0202), ("127.0.0.2", 0, 0x0202), ("127.0.0.1", 1, 0x0201)]
        {
            let response =
                Wire::connect_from(address, switch.portal()).ask(&further_connection(&owner, cid));
            assert_eq!(response.login_status(), status);
        }
        assert_eq!(owner.write(0, &[1; 512]), GOOD);
    }
}

#[test]
fn only_an_account_can_replace_an_authenticated_session() {
    let (guarded, elsewhere) = (array(), array());
    for (catch_all, status) in [(&elsewhere, 0), (&guarded, 0x0202)] {
        let keys = format!("from = '127.0.0.1'\n{}", accounts(&["a"]));
        let switch =
            Switch::with_table(&(route("a", &keys, &guarded) + &route("rest", "", catch_all)));
        let mut owner = with_chap(&switch, "a");
        let mut stranger = Wire::connect_from("127.0.0.2", switch.portal());
        assert_eq!(stranger.ask(&Pdu::login_to(DISK, "")).login_status(), status);
        assert_eq!(owner.write(0, &[1; 512]), GOOD);
        assert_eq!(with_chap(&switch, "a").write(0, &[1; 512]), GOOD);
        owner.wire.expect_closed();
    }
}

#[test]
fn nor_can_a_stranger_replace_it_by_the_targets_other_name() {
    let array = crate::support::Array::with(&["new"]);
    let via = format!("via = '{}'", array.address);
    let switch = Switch::with_table(&format!(
        "[[route]]\nname = 'a'\n{via}\ntarget = '{DISK}'\nupstream_target = 'new'\n{}\n\
         [[route]]\nname = 'rest'\n{via}",
        accounts(&["a"])
    ));
    let _owner = with_chap(&switch, "a");
    let stranger = Pdu::login_to("new", "");
    assert_eq!(switch.connect().ask(&stranger).login_status(), 0x0202);
    assert_eq!(switch.connect().ask(&stranger.put(13, &[9])).login_status(), 0);
}

#[test]
fn a_further_connection_has_its_sessions_rules_whichever_route_it_would_take() {
    let array = array();
    let table = route("second", "from = '127.0.0.2'", &array)
        + &route("all", "", &array)
        + &rule("route == all", "read-only", "");
    let switch = Switch::with_table(&table);
    let first = host_from("127.0.0.1", &switch);
    let mut second = Host::over(
        Wire::connect_from("127.0.0.2", switch.portal()),
        &further_connection(&first, 1),
    );
    assert_eq!(second.write(0, &[1; 512]), "07/27/00");
    switch.apply(&(table + &route("unrelated", "target = 'iqn.x'", &array))).ok();
    assert_eq!(second.write(0, &[1; 512]), "07/27/00");
}

#[test]
fn rules_and_strictness_follow_a_route_through_renames() {
    let array = array();
    let table = |name: &str, other: &str| {
        route(name, "from = '127.0.0.1'\nstrict = true", &array)
            + &route(other, "", &array)
            + &rule(&format!("route == {name}"), "read-only", "")
    };
    let switch = Switch::with_table(&table("a", "b"));
    let mut host = host_from("127.0.0.1", &switch);
    // The last change swaps two names.
    for (name, other) in [("renamed", "b"), ("again", "b"), ("b", "again")] {
        switch.apply(&table(name, other)).ok();
        assert_eq!(host.write(0, &[1; 512]), "07/27/00");
        assert_eq!(switch.wait_for_sessions(1)[0]["route"], name);
    }
    host.wire.send(&Pdu::new(COMMAND, FINAL).set(ITT, 500).set(CMD_SN, 9000));
    host.wire.expect_closed();
}

#[test]
fn a_removed_account_ends_its_session_though_an_open_route_leads_to_the_same_array() {
    let array = array();
    let table = |name, users| route(name, &accounts(users), &array) + &route("open", "", &array);
    let switch = Switch::with_table(&table("a", &["x", "y"]));
    for name in ["a", "renamed"] {
        switch.apply(&table("a", &["x", "y"])).ok();
        let mut host = with_chap(&switch, "x");
        switch.apply(&table(name, &["y", "x"])).ok();
        assert_eq!(host.write(0, &[1; 512]), GOOD);
        switch.apply(&table("a", &["y"])).ok();
        host.wire.expect_closed();
    }
    switch.wait_for_log("it has not shown a CHAP account that route a has");
}

#[test]
fn a_new_requirement_ends_the_sessions_that_lack_it() {
    let array = array();
    let switch = Switch::with_table(&route("a", "", &array));
    let mut plain = Host::named(&switch, "iqn.2026-12.test:plain");
    let mut careful = Host::log_in(switch.portal(), HOST, "HeaderDigest=CRC32C");
    switch.apply(&route("a", "require = 'header-digest'", &array)).ok();
    plain.wire.expect_closed();
    assert_eq!(careful.test_unit_ready(), GOOD);
}

#[test]
fn a_renamed_trunk_keeps_its_sessions_and_their_rules() {
    let (near, far) = (Switch::start(""), Switch::start(""));
    let [near_key, far_key] =
        [&near, &far].map(|switch| switch.cli("trunk key").ok().trim().to_owned());
    let name_trunks = |name: &str| {
        let disk = disk_table("", "ram = true\nsize = '8MiB'");
        let guard = rule(&format!("trunk == {name}"), "read-only", "");
        far.apply(&format!("trunk = {{ name = '{name}', key = '{near_key}' }}\n{disk}{guard}"))
            .ok();
        let via = format!("{{ address = '{}', trunk = '{name}' }}", far.portal());
        near.apply(&format!("trunk = {{ name = '{name}', key = '{far_key}' }}\nroute = {{ name = 'r', via = {via} }}")).ok();
    };
    name_trunks("old");
    let mut host = Host::of(&near);
    name_trunks("new");
    assert_eq!(host.write(0, &[1; 512]), "07/27/00");
}

#[test]
fn a_policy_that_overlooks_sessions_without_a_field_gets_a_warning() {
    let switch = Switch::start("");
    let said = |condition: &str| {
        let Ran { code, out, err } = switch.apply(&rule(condition, "deny", ""));
        assert_eq!(code, 0);
        out + &err
    };
    for condition in
        ["trunk != site2", "!(trunk == site2)", "target && !(trunk == a || trunk == b)"]
    {
        assert!(said(condition).contains("write `(!trunk || trunk != "), "{condition}");
    }
    for condition in ["trunk == site2", "trunk && trunk != site2", "!trunk || trunk != site2"] {
        assert!(!said(condition).contains("does not apply"), "{condition}");
    }
    assert_eq!(
        switch
            .connect()
            .ask(&Pdu::login(TO_FULL_FEATURE, "InitiatorName=i SessionType=Discovery"))
            .login_status(),
        0x0202
    );
}

#[test]
fn a_session_ends_with_the_route_or_the_last_account_that_authenticated_it() {
    let array = array();
    let (guarded, open) = (route("a", &accounts(&["x"]), &array), route("open", "", &array));
    let switch = Switch::start("");
    for without_account in [open.clone(), route("a", "", &array) + &open] {
        switch.apply(&(guarded.clone() + &open)).ok();
        let mut host = with_chap(&switch, "x");
        switch.apply(&without_account).ok();
        host.wire.expect_closed();
    }
}

#[test]
fn a_route_is_the_same_in_any_case_and_a_rule_that_loses_its_route_gets_a_warning() {
    let (array, other) = (array(), array());
    let rule = "[[rule]]\nname = 'ro'\naction = 'read-only'\nmatch = 'route == lab'\n";
    let switch = Switch::with_table(&(route("lab", "", &array) + rule));
    let mut host = Host::of(&switch);
    let told = switch.apply(&(route("Lab", "", &other) + rule)).err;
    let is_expected = |line: &str| line.contains("the next login") || line.contains("--config");
    assert!(told.lines().all(is_expected), "{told}");
    assert_eq!(host.write(0, &[1; 512]), "07/27/00");
    let renamed = route("lab2", "", &other) + rule;
    let warns =
        || switch.apply(&renamed).err.contains("names the route \"lab\", and there is none");
    assert_eq!([warns(), warns()], [true, false]);
}
