//! Every change says what it will do, and a dry run says the same.

mod data;
mod files;
mod sessions;
mod unused;

use crate::sites::RAM_LUN;
use crate::support::*;

const OTHER: &str = "iqn.2026-12.test:other";

/// Runs a command first as a dry run and then for real. Returns its warnings, which must be the same.
#[track_caller]
fn warnings_of(switch: &Switch, command: &str) -> String {
    let state = || {
        let ids = switch
            .get("sessions")
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["id"].clone())
            .collect();
        (switch.get("status")["revision"].clone(), serde_json::Value::Array(ids))
    };
    let (before, dry) = (state(), switch.cli(&format!("{command} --dry-run")));
    assert!(dry.code == 0 && dry.out.contains("Dry run") && state() == before, "{dry:?}");
    let real = switch.cli(command);
    assert!(real.code == 0 && !real.out.contains("warning"), "{real:?}");
    let [dry, real] = [dry, real].map(|ran| {
        ran.err.lines().filter(|line| line.contains("warning: ")).collect::<Vec<_>>().join("\n")
    });
    assert_eq!(dry, real);
    real
}

#[track_caller]
fn warnings_of_table(switch: &Switch, table: &str) -> String {
    std::fs::write(switch.path("next.toml"), table).unwrap();
    warnings_of(switch, "apply next.toml")
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    assert!(parts.iter().all(|part| text.contains(part)), "{parts:?} in: {text}");
}

#[test]
fn every_add_and_remove_has_a_dry_run_and_a_plain_one_warns_of_nothing() {
    let (switch, key) = (Switch::start(""), format!("sha256:{}", "1".repeat(64)));
    for command in [
        "route add r --via 127.0.0.1:9 --via 127.0.0.1:10".to_owned(),
        "route drain 127.0.0.1:9".to_owned(),
        format!("target add {DISK} --size 1MiB --chap user"),
        format!("target lun add {DISK} --size 1MiB"),
        format!("target lun grow {DISK} 1 --size 2MiB"),
        format!("target lun remove {DISK} 1"),
        "rule add ro --action read-only --match route==r".to_owned(),
        "sink add s file:s.jsonl".to_owned(),
        format!("trunk add t {key}"),
        format!("trunk add t {}", key.replace('1', "2")),
        "peer add p 127.0.0.1:9 --peer-token x".to_owned(),
        "restore".to_owned(),
        "trunk remove t".to_owned(),
        "sink remove s".to_owned(),
        "rule remove ro".to_owned(),
        format!("target remove {DISK}"),
        "route remove r".to_owned(),
    ] {
        assert_eq!(warnings_of(&switch, &command), "", "{command}");
    }
    let dry =
        switch.cli(&format!("target --dry-run add {OTHER} --size 1MiB --path new.img --chap user"));
    assert!(!dry.ok().contains("The secret") && !switch.path("data/disks/new.img").exists());
}

#[test]
fn what_loses_its_guard_is_named() {
    let route = |name, keys| format!("[[route]]\nname = '{name}'\nvia = '127.0.0.1:9'\n{keys}\n");
    let chap = "chap = { user = 'u', secret = 'twelve-or-more' }";
    let masked = format!("{RAM_LUN}\ninitiator = '*:one'");
    for (before, after, told) in [
        (
            disk_table(chap, RAM_LUN),
            disk_table("", RAM_LUN),
            "anyone on the network may use target",
        ),
        (disk_table("", &masked), disk_table("", RAM_LUN), "LUN 0 is now shown to anyone"),
        (route("a", "from = '10.0.0.0/8'"), route("a", "from = '0.0.0.0/0'"), "may use route a"),
        (
            route("a", &format!("{chap}\nfrom = '::1'")),
            route("a", "from = '::1'"),
            "route a no longer asks",
        ),
        (
            route("a", &format!("{chap}\ntarget = 'iqn.a'")) + &route("b", ""),
            route("b", ""),
            "route a checked with CHAP now take route b, which is open to anyone",
        ),
        (
            disk_table(&format!("{chap}\nfrom = '::1'"), RAM_LUN),
            disk_table(chap, RAM_LUN),
            "no longer checks the initiator's address",
        ),
        (
            route("a", "from = '10.0.0.0/8'"),
            route("a", "from = '10.0.0.0/8'") + &route("b", chap),
            "route b would check with CHAP take the earlier route a",
        ),
        (
            route("b", chap) + &route("a", "from = '10.0.0.0/8'"),
            route("a", "from = '10.0.0.0/8'") + &route("b", chap),
            "route b would check with CHAP take the earlier route a",
        ),
    ] {
        assert_says(&warnings_of_table(&Switch::with_table(&before), &after), &[told]);
    }
}

#[test]
fn a_name_that_stops_open_iscsi_gets_a_warning_and_is_listed_last() {
    let array = Array::with(&["iqn.2026-12.test:b_theirs", "iqn.2026-12.test:z"]);
    let switch = Switch::to(array.address);
    let add = |name| {
        warnings_of(&switch, &format!("target add iqn.2026-12.test:{name} --ram --size 1MiB"))
    };
    assert_says(&add("a_ours"), &["\"_\"", "open-iscsi"]);
    assert_eq!(add("y"), "");
    let listed = switch.connect().discover(HOST);
    let names: Vec<_> = listed
        .iter()
        .filter_map(|pair| pair.strip_prefix("TargetName=iqn.2026-12.test:"))
        .collect();
    assert_eq!(names, ["y", "z", "a_ours", "b_theirs"]);
}

#[test]
fn the_history_shows_what_each_revision_changed() {
    let switch = Switch::start("");
    switch.cli("route add a --via 127.0.0.1:9 --chap u%twelve-or-more").ok();
    switch.cli("route remove a").ok();
    let first = switch.cli("history 1").ok();
    assert!(first.starts_with("+ route a") && !first.contains("twelve"), "{first}");
    assert_eq!(switch.get("history/2")[0]["action"], "remove");
    switch.cli("history 3").fails(2, "there is no revision 3");
}
