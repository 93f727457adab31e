//! The package and the files of `deploy/`, each checked by the tool that reads it.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use super::*;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

#[test]
#[ignore = "needs dpkg and systemd"]
fn the_package_holds_a_working_switch_and_a_valid_unit() {
    let (dir, package) =
        (TempDir::new().unwrap(), run(&format!("{DEPLOY}/build-deb {}", binary())).ok());
    let root = dir.path().display();
    run(&format!("dpkg-deb --extract {package} {root}")).ok();
    fs::remove_file(package.trim()).unwrap();
    assert!(
        run(&format!("{root}/usr/bin/iscsi-switch demo --duration 3s")).ok().contains("verified")
    );
    assert!(
        run(&format!("zcat {root}/usr/share/man/man1/iscsi-switch-run.1.gz"))
            .ok()
            .contains("upstream")
    );
    run(&format!("bash -n {root}/usr/share/bash-completion/completions/iscsi-switch")).ok();

    let unit = dir.path().join("lib/systemd/system/iscsi-switch.service");
    fs::write(
        &unit,
        fs::read_to_string(&unit).unwrap().replace("=/usr/bin/", &format!("={root}/usr/bin/")),
    )
    .unwrap();
    let verdict = run(&format!("systemd-analyze verify --man=no {}", unit.display()));
    assert!(verdict.code == 0 && !verdict.err.contains("iscsi-switch"), "{verdict:?}");
    run(&format!("systemd-analyze security --offline=true --threshold=20 {}", unit.display())).ok();
}

#[test]
#[ignore = "needs rsyslog, keepalived and promtool"]
fn the_examples_pass_their_tools_and_name_only_real_metrics() {
    run(&format!("rsyslogd -N1 -f {DEPLOY}/rsyslog.conf")).ok();
    // keepalived 2.2.7 ends its test by a signal whatever it finds, so only its words count.
    let complaints = |config: String| {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, config).unwrap();
        let check =
            "ip link add eth0 type veth peer name other && exec keepalived --config-test -f $0";
        Ran::of(Command::new("unshare").args(["--net", "sh", "-c", check]).arg(file.path())).err
    };
    for node in ["first", "second"] {
        let config = fs::read_to_string(format!("{DEPLOY}/keepalived-{node}.conf")).unwrap();
        assert!(complaints(config.replace("priority", "priorty")).contains("priorty"));
        assert_eq!(complaints(config), "");
    }
    run(&format!("promtool check rules {DEPLOY}/prometheus-alerts.yaml")).ok();

    let switch = Switch::with_table(
        &(disk_table("", FILE_LUN)
            + "[[sink]]\nname = 's'\nurl = 'file:s.jsonl'\n[[route]]\nname = 'r'\nvia = '127.0.0.1:9'"),
    );
    let mut host = Host::of(&switch);
    host.read(0, 1);
    switch.connect().ask(&Pdu::login_to("iqn.other", ""));
    wait_for("the next hop's problem", || (switch.cli("status").code == 1).then_some(()));
    let (metrics, read) =
        (switch.text("/metrics"), |name| fs::read_to_string(format!("{DEPLOY}/{name}")).unwrap());
    let dashboard = read("grafana-dashboard.json");
    let both = read("prometheus-alerts.yaml") + &dashboard;
    for name in both
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("iscsi_switch_"))
    {
        assert!(metrics.lines().any(|line| line.starts_with(name)), "{name}");
    }
    let dashboard: serde_json::Value = serde_json::from_str(
        &dashboard.replace("$__rate_interval_ms", "60000").replace("$__rate_interval", "1m"),
    )
    .unwrap();
    let queries: Vec<_> = dashboard["panels"].as_array().unwrap().iter().map(|panel| serde_json::json!({ "record": format!("panel{}", panel["id"]), "expr": panel["targets"][0]["expr"] })).collect();
    fs::write(
        switch.path("rules.json"),
        serde_json::json!({ "groups": [{ "name": "panels", "rules": queries }] }).to_string(),
    )
    .unwrap();
    run(&format!("promtool check rules {}", switch.path("rules.json").display())).ok();
    fs::write(switch.path("metrics"), metrics).unwrap();
    Ran::of(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(fs::File::open(switch.path("metrics")).unwrap()),
    )
    .ok();
}
