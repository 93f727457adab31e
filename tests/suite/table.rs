//! The table through the command line and the API.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

const TABLE: &str = r#"[[route]]
name = "branch"
from = ["192.0.2.0/24"]
initiator = "iqn.1991-05.com.microsoft:*"
via = [{ address = "198.51.100.5:3260", bind = "198.51.100.1" }, { address = "site3.example.com:3260" }]

[[route]]
name = "rest/of it"
target = "iqn.2003-01.com.example:*"
via = [{ address = "[2001:db8::5]:860" }]
"#;

#[test]
fn apply_prints_the_difference_and_export_gives_the_file_back() {
    let switch = Switch::start("");
    fs::write(switch.path("t.toml"), TABLE).unwrap();
    let planned = switch.cli("apply t.toml --dry-run").ok();
    assert!(
        planned.contains("+ route branch") && planned.contains("Dry run: 2 changes"),
        "{planned}"
    );
    assert_eq!(switch.cli("export").ok(), "");
    switch.apply(TABLE).ok();
    assert_eq!(switch.cli("export").ok(), TABLE);
    assert_eq!(switch.apply(TABLE).ok(), "No changes.\n");
    let changed = switch.apply(&TABLE.replace("192.0.2.0/24", "192.0.2.0/25")).ok();
    assert!(
        changed.starts_with("~ route branch\n    - from = [\"192.0.2.0/24\"]\n    + from = ["),
        "{changed}"
    );
}

#[test]
fn the_table_survives_kill_9_and_the_upstream_flag_does_not() {
    let switch = Switch::to(unused_address());
    switch.apply(TABLE).ok();
    assert_eq!(switch.get("routes")[2]["name"], "--upstream");
    assert_eq!(switch.cli("export").ok(), TABLE);
    switch.cli("route remove -- --upstream").fails(2, "command line");
    let token = switch.token();
    let switch = switch.restart("");
    assert_eq!(switch.cli("export").ok(), TABLE);
    assert_eq!((switch.get("routes").as_array().unwrap().len(), switch.token()), (2, token));
}

#[test]
fn a_replaced_table_can_be_restored() {
    let switch = Switch::with_table(TABLE);
    assert_eq!(switch.get("status")["managed_by"], "first.toml");
    fs::write(switch.path("empty.toml"), "route = []").unwrap();
    let switch = switch.restart("--config empty.toml").restart("--config empty.toml");
    assert_eq!(switch.cli("export").ok(), "");
    assert_eq!(switch.cli("history").ok().lines().count(), 3);
    switch.cli("restore").ok();
    assert_eq!(switch.cli("export").ok(), TABLE);
    switch.cli("restore 9").fails(2, "no revision 9");
}

#[test]
fn routes_are_added_listed_explained_and_removed() {
    let switch = Switch::with_table(TABLE);
    switch.cli("route add lab --from 10.0.0.0/8 --via lab.example.com --before branch").ok();
    switch.cli("route add LAB --via a").fails(2, "already a route");
    let listed = switch.cli("route list").ok();
    assert!(listed.lines().nth(1).unwrap().ends_with("lab.example.com:3260"), "{listed}");
    assert_eq!(
        switch.cli("route explain --initiator iqn.x --from 192.0.2.7 --target IQN.2003-01.com.example:a").ok(),
        "not lab: from 192.0.2.7 does not match 10.0.0.0/8\n\
         not branch: initiator iqn.x does not match iqn.1991-05.com.microsoft:*\n\
         Takes route rest/of it, via [2001:db8::5]:860.\n"
    );
    Ran::of(switch.command().args(["route", "remove", "rest/of it"])).ok();
    switch.cli("route remove nothing").fails(2, "no route named");
    assert!(
        switch.cli("route explain --initiator iqn.x").ok().ends_with("so the login is refused.\n")
    );
}

#[test]
fn a_change_ends_only_the_sessions_that_it_no_longer_admits() {
    let mock = Mock::new();
    let route = |name: &str, target: &str| {
        format!("[[route]]\nname = '{name}'\ntarget = '{target}'\nvia = '{}'\n", mock.address)
    };
    let switch = Switch::with_table(&(route("a", "a") + &route("b", "b")));
    let (mut stays, mut goes) = (mock.session(&switch, "a"), mock.session(&switch, "b"));
    let mut logging_in = switch.connect();
    let _upstream = mock.admit(&mut logging_in, &Pdu::login_to("b", "").put(1, &[OPERATIONAL]), "");

    switch
        .apply(
            &(route("renamed", "a")
                + &format!("[[route]]\nname = 'rest'\nvia = '{}'", unused_address())),
        )
        .ok();
    goes.0.expect_closed();
    goes.1.expect_reset();
    logging_in.expect_closed();
    assert_alive(&mut stays);
    assert_eq!(switch.wait_for_sessions(1)[0]["target"], "a");
    assert!(switch.cli("sessions").ok().contains(HOST));
}

#[test]
fn the_api_needs_the_token_and_the_token_stays_private() {
    let switch = Switch::with_table(TABLE);
    assert_eq!(switch.http("GET", "/healthz", &[], "").0, 200);
    for headers in [&[][..], &[("Authorization", "Bearer ")], &[("Authorization", "Bearer wrong")]]
    {
        for path in ["routes", "sessions", "trace", "nothing"] {
            assert_eq!(switch.http("GET", &format!("/api/v1/{path}"), headers, "").0, 401);
        }
        assert_eq!(switch.http("PUT", "/api/v1/table", headers, "{}").0, 401);
    }
    for file in ["data/token", "data/switch.db"] {
        assert_eq!(fs::metadata(switch.path(file)).unwrap().permissions().mode() & 0o777, 0o600);
    }
    let by_url = |token: &str| {
        Ran::of(Command::new(binary()).args(["export", "--url", &switch.console, "--token", token]))
    };
    assert_eq!(by_url(&switch.token()).ok(), TABLE);
    by_url("wrong").fails(1, "token");
    switch.wait_for_log("console on");
    assert!(!switch.log().contains(&switch.token()));
}

#[test]
fn the_api_refuses_wrong_and_stale_changes() {
    let switch = Switch::with_table(TABLE);
    let authorization = format!("Bearer {}", switch.token());
    let put = |query: &str, revision: &str, body: &str| {
        let headers = [("Authorization", authorization.as_str()), ("If-Match", revision)];
        switch.http("PUT", &format!("/api/v1/table{query}"), &headers, body)
    };
    let (status, body) = put("", "*", r#"{"route": [{"name": "a", "via": "b:0"}]}"#);
    assert!(status == 400 && body.contains(r#""key":"route[0].via""#), "{body}");
    assert_eq!(put("", "\"0\"", "{}").0, 412);
    assert_eq!(put("?dryrun=true", "*", "{}").0, 400);
    assert_eq!(put("", "*", "[]").0, 400);
    assert_eq!(switch.cli("export").ok(), TABLE);
    assert_eq!(put("", "\"1\"", "{}").0, 200);
}
