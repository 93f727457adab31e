//! Table files: empty ones, large ones, and the one of `--config`.

use std::fs;

use rustix::process::Signal;

use super::*;

#[test]
fn an_empty_file_removes_nothing_unless_that_is_said_to_be_meant() {
    let switch = Switch::with_disk("", RAM_LUN);
    let mut host = Host::of(&switch);
    for blank in ["", "\u{feff}\r\n", "# exported\n  \n"] {
        switch.apply(blank).fails(2, "--allow-empty");
        switch.cli("apply table.toml --dry-run").fails(2, "is empty");
    }
    switch.cli("apply -").fails(2, "is empty");
    fs::write(switch.path("first.toml"), "").unwrap();
    switch.process.signal(Signal::HUP);
    switch.wait_for_log("the old table stays");
    assert_eq!(host.test_unit_ready(), GOOD);

    let switch = switch.restart("--config first.toml");
    switch.wait_for_log("the stored table stays");
    assert_eq!(switch.get("targets")[0]["name"], DISK);
    assert_says(&warnings_of(&switch, "apply table.toml --allow-empty"), &["RAM disk"]);
    assert_eq!(switch.apply(&switch.cli("export").ok()).ok(), "No changes.\n");
    switch.cli("restore").ok();
    assert!(switch.apply("route = []").ok().contains("- target"));
}

#[test]
fn a_change_that_a_reload_would_undo_names_the_file() {
    let switch = Switch::with_disk("", FILE_LUN);
    let file = switch.path("first.toml").canonicalize().unwrap().display().to_string();
    let told = warnings_of(&switch, &format!("target add {OTHER} --size 1MiB"));
    assert_says(&told, &[&file, &format!("undoes the change to target {OTHER}")]);
    assert_eq!(warnings_of(&switch, &format!("target remove {OTHER}")), "");

    let edited = disk_table("alias = 'new'", FILE_LUN);
    fs::write(&file, &edited).unwrap();
    assert_eq!(warnings_of_table(&switch, &edited), "");
    fs::remove_file(&file).unwrap();
    assert_says(&warnings_of(&switch, "route add r --via 127.0.0.1:9"), &["route r"]);
}

#[test]
fn a_file_that_is_behind_a_grown_disk_still_starts_the_switch() {
    let switch = Switch::with_disk("", FILE_LUN);
    assert_eq!(warnings_of(&switch, &format!("target lun grow {DISK} 0 --size 128MiB")), "");
    assert_says(&switch.cli("restore").err, &["stays at 128MiB"]);
    let switch = switch.restart("--config first.toml");
    switch.wait_for_log("stays at 128MiB, not 64MiB");
    assert_eq!(switch.lun(0)["bytes"], 128 << 20);
}

#[test]
fn the_export_of_a_table_past_16_mib_applies() {
    let switch = Switch::start("");
    let hosts: Vec<_> =
        (0..1024).map(|host| format!("{}.h{host}", vec!["x".repeat(60); 4].join("."))).collect();
    let route = |name: usize| {
        let target = format!("iqn.{name}");
        serde_json::json!({ "name": target, "target": target, "via": "127.0.0.1:9", "redirects": hosts })
    };
    let table = serde_json::json!({ "route": (0..64).map(route).collect::<Vec<_>>() }).to_string();
    assert!((15 << 20..16 << 20).contains(&table.len()), "{}", table.len());
    assert_eq!(switch.ask(&switch.token(), "PUT table", &table).0, 200);
    for name in [64, 65] {
        assert_eq!(switch.ask(&switch.token(), "POST routes", &route(name).to_string()).0, 201);
    }
    let exported = switch.cli("export").ok();
    assert!(exported.len() > 16 << 20, "{}", exported.len());
    assert_eq!(switch.apply(&exported).ok(), "No changes.\n");
}
