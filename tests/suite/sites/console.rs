use rustix::process::Signal;

use super::*;

fn add_peer(switch: &Switch, name: &str, peer: &Switch) {
    let link = format!("http://{}/#token={}", peer.console, peer.new_token("head-office", "admin"));
    assert!(switch.cli(&format!("peer add {name} {link}")).ok().contains("is up"));
}

#[test]
fn one_switch_shows_follows_and_edits_the_others() {
    let [a, b, c] = ["a", "b", "c"].map(|name| Switch::start(&format!("--name {name}")));
    add_peer(&a, "c", &c);
    add_peer(&a, "b", &b);
    a.cli("trunk add b").ok();
    a.cli(&format!("route add r --via {} --trunk b", b.portal())).ok();
    a.cli(&format!("--peer b route add r --via {}", c.portal())).ok();
    a.cli(&format!("--peer c target add {DISK} --ram --size 1MiB")).ok();
    assert_eq!(c.get("audit")[0]["who"], "head-office for owner at a");

    let mut trace = a.trace(&["--peer", "c", "--count", "1", "--filter", "scsi.modifies"]);
    let mut host = Host::of(&a);
    assert_eq!(host.write(5, &[1; 512]), GOOD);
    assert!(trace.lines()[0].contains("lba=5"));
    let stages = a.cli(&format!("sessions follow {} --json", a.wait_for_sessions(1)[0]["id"])).ok();
    let stages: serde_json::Value = serde_json::from_str(&stages).unwrap();
    assert_eq!(
        stages.as_array().unwrap().iter().map(|stage| stage["peer"].as_str()).collect::<Vec<_>>(),
        [None, Some("b"), Some("c")]
    );
    let sites = a.get("topology");
    assert_eq!([0, 2].map(|site| sites[site]["links"][0]["site"].as_u64()), [Some(2), Some(1)]);

    c.process.signal(Signal::STOP);
    let shown = a.cli("topology").ok();
    assert!(shown.contains("down: no answer") && shown.contains("by trunk b"), "{shown}");
    a.cli("--peer b sessions").ok();
    drop(c);
    a.cli("--peer c sessions").fails(1, "the peer c is down");
}

#[test]
fn a_read_only_user_stays_read_only_and_a_peers_token_stays_secret() {
    let (here, there) = (Switch::start(""), Switch::start(""));
    add_peer(&here, "there", &there);
    add_peer(&there, "back", &here);
    let viewer = here.new_token("viewer", "read-only");
    let status = |request: &str| {
        let (method, path) = request.split_once(' ').unwrap();
        here.ask(&viewer, &format!("{method} peers/there/api/v1/{path}"), "{}").0
    };
    assert_eq!(status("GET routes"), 200);
    for request in [
        "PUT table",
        "GET table?secrets=true",
        "GET tokens",
        "GET audit",
        "GET trace?format=pcapng&data=true",
        "GET peers/back/api/v1/table?secrets=true",
        "GET %2e%2e/x",
    ] {
        assert_eq!(status(request), 403, "{request}");
    }

    let token = here.get("table?secrets=true")["peer"][0]["token"].as_str().unwrap().to_owned();
    let exported = here.cli("export").ok();
    let shown =
        ["peers", "table", "audit", "topology"].map(|path| here.get(path).to_string()).concat();
    assert!(!(shown + &exported + &here.log()).contains(&token));
    assert!(here.apply(&exported).ok().contains("No changes"));
    here.apply(&exported.replace(&there.console, "127.0.0.1:9")).fails(2, "peer[0].token");
    there.cli("token revoke head-office").ok();
    assert_eq!(status("GET routes"), 502);
}
