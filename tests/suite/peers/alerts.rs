//! The alerts and the dashboard's queries, evaluated by `promtool test rules` on real scrapes.

use std::collections::BTreeMap;
use std::fs;

use serde_json::{Value, json};

use super::*;
use crate::sites::{route, wait_for_hop};

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy");

/// The value of each series in one scrape.
#[derive(Clone, Default)]
struct Scrape(BTreeMap<String, f64>);

impl Scrape {
    /// Its counters began long before the first minute of a test.
    fn of(switch: &Switch) -> Self {
        let text = switch.text("/metrics") + "up 1";
        let samples = text.lines().filter(|line| !line.starts_with('#')).map(|line| {
            let (series, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, "}"));
            let value = if name.ends_with("_time_seconds") { "-86400" } else { value };
            (
                format!(r#"{name}{{instance="one",job="iscsi-switch",{labels}"#),
                value.parse().unwrap(),
            )
        });
        Self(samples.collect())
    }

    /// Changes the series that have all of `parts`.
    #[track_caller]
    fn with(&self, parts: &[&str], value: f64) -> Self {
        let mut changed = self.clone();
        let is_meant = |series: &String| parts.iter().all(|part| series.contains(part));
        assert!(self.0.keys().any(is_meant), "no series has {parts:?}");
        changed
            .0
            .iter_mut()
            .filter(|(series, _)| is_meant(series))
            .for_each(|(_, old)| *old = value);
        changed
    }
}

/// A test for promtool, with one scrape a minute from minute 0.
fn timeline(name: &str, minutes: usize, scrape_at: impl Fn(usize) -> Scrape) -> Value {
    let mut values = BTreeMap::new();
    for minute in 0..=minutes {
        for (series, value) in scrape_at(minute).0 {
            values.entry(series).or_insert(vec!["_".to_owned(); minutes + 1])[minute] =
                value.to_string();
        }
    }
    let input =
        values.iter().map(|(series, all)| json!({ "series": series, "values": all.join(" ") }));
    json!({ "name": name, "interval": "1m", "input_series": input.collect::<Vec<_>>(), "promql_expr_test": [] })
}

fn expect(test: &mut Value, minute: usize, query: &str, samples: Value) {
    let check = json!({ "expr": query, "eval_time": format!("{minute}m"), "exp_samples": samples });
    test["promql_expr_test"].as_array_mut().unwrap().push(check);
}

/// That alert fires in exactly these minutes, and no other alert ever does.
fn fires(
    alert: &str,
    during: std::ops::Range<usize>,
    minutes: usize,
    scrape_at: impl Fn(usize) -> Scrape,
) -> Value {
    let mut test = timeline(&format!("{alert} in {during:?}"), minutes, scrape_at);
    for minute in 0..=minutes {
        let sample =
            json!({ "labels": format!(r#"{{alertname="IscsiSwitch{alert}"}}"#), "value": 1 });
        let samples = json!(Vec::from_iter(during.contains(&minute).then_some(sample)));
        expect(&mut test, minute, r#"count by (alertname) (ALERTS{alertstate="firing"})"#, samples);
    }
    test
}

#[track_caller]
fn assert_promtool_passes(tests: &[Value]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rules = format!("{DEPLOY}/prometheus-alerts.yaml");
    fs::write(&file, json!({ "rule_files": [rules], "tests": tests }).to_string()).unwrap();
    run(&format!("promtool test rules {}", file.path().display())).ok();
}

/// Of a switch with a RAM disk: before any session, and after a failed read and a wrong digest.
fn before_and_after_trouble() -> (Scrape, Scrape) {
    let switch =
        Switch::with_table_and(&disk_table("", crate::sites::RAM_LUN), "--unanswered-after 1h");
    let before = Scrape::of(&switch);
    let mut host = Host::of(&switch);
    assert_eq!(host.read(1 << 40, 1).outcome, "05/21/00");

    let mut wire = switch.connect();
    let login = format!("InitiatorName={HOST}2 TargetName={DISK} HeaderDigest=CRC32C");
    assert_eq!(wire.ask(&Pdu::login(TO_FULL_FEATURE, &login)).login_status(), 0);
    let mut damaged = Pdu::ping(1).encode((true, false));
    damaged[20] ^= 1;
    wire.write(&damaged);
    wait_for("the finding", || (switch.metric(&["header-digest"]) == 1.0).then_some(()));
    (before, Scrape::of(&switch))
}

#[test]
#[ignore = "needs promtool"]
fn the_first_finding_of_a_kind_fires_its_alert() {
    let (before, after) = before_and_after_trouble();
    let from_3 = |minute| if minute < 3 { before.clone() } else { after.clone() };
    assert_promtool_passes(&[fires("Findings", 3..13, 15, from_3)]);

    let started_at = |seconds| after.with(&["start_time"], seconds);
    assert_promtool_passes(&[
        // Found before the first scrape, such as by a probe at the start.
        fires("Findings", 0..10, 12, |_| started_at(-1.0)),
        // The same after a restart, where the count goes from 1 to 1.
        fires("Findings", 3..13, 15, |minute| {
            started_at(if minute < 3 { -86400.0 } else { 179.0 })
        }),
        // Found long before Prometheus first looked.
        fires("Findings", 0..0, 12, |_| after.clone()),
        fires("Findings", 0..0, 12, |minute| before.with(&["slow-settings"], minute as f64)),
    ]);
}

#[test]
#[ignore = "needs promtool"]
fn the_first_errors_of_a_lun_count_towards_its_alert() {
    let (before, after) = before_and_after_trouble();
    let after = after.with(&["findings_total"], 0.0).with(&["first_command"], 179.0);
    let errors = |count| after.with(&["errors_total", r#"op="read""#], count);
    assert_promtool_passes(&[
        fires("Errors", 0..0, 15, |minute| if minute < 3 { before.clone() } else { after.clone() }),
        fires("Errors", 8..12, 15, |minute| match minute {
            ..3 => before.clone(),
            3..7 => after.clone(),
            _ => errors(2.0),
        }),
    ]);
}

#[test]
#[ignore = "needs promtool"]
fn the_dashboard_shows_what_was_counted_before_a_first_scrape() {
    let (before, after) = before_and_after_trouble();
    let after = after.with(&["_time_seconds"], 179.0);
    let dashboard = fs::read_to_string(format!("{DEPLOY}/grafana-dashboard.json")).unwrap();
    let dashboard = dashboard.replace("$__rate_interval_ms", "240000");
    let dashboard = dashboard.replace("$__rate_interval", "4m").replace("$switch", "one");
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let queries = dashboard["panels"].as_array().unwrap().iter();
    let queries: Vec<_> =
        queries.map(|panel| panel["targets"][0]["expr"].as_str().unwrap()).collect();

    let mut luns =
        timeline("LUNs", 9, |minute| if minute < 3 { before.clone() } else { after.clone() });
    let mut findings =
        timeline(
            "findings",
            9,
            |minute| if minute < 3 { Scrape::default() } else { after.clone() },
        );
    for counter in ["operations", "bytes", "latency", "errors", "findings"] {
        let name = format!("iscsi_switch_{counter}");
        let query = queries.iter().find(|query| query.contains(&name)).unwrap();
        let test = if counter == "findings" { &mut findings } else { &mut luns };
        for (minute, is_shown) in [(2, false), (3, true), (6, true), (7, false)] {
            let samples =
                json!(Vec::from_iter(is_shown.then(|| json!({ "labels": "{}", "value": 1 }))));
            expect(test, minute, &format!("group(({query}) > 0)"), samples);
        }
    }
    assert_promtool_passes(&[luns, findings]);
}

#[test]
#[ignore = "needs promtool"]
fn every_alert_fires_after_its_time_and_only_while_its_trouble_lasts() {
    let upstream = Switch::start("");
    let elsewhere = route(&[upstream.portal()], "target = 'iqn.other'");
    let table =
        disk_table("", FILE_LUN) + &elsewhere + "[[sink]]\nname = 's'\nurl = 'file:s.jsonl'";
    let switch = Switch::with_table(&table);
    Host::of(&switch).read(0, 1).good();
    switch.connect().ask(&Pdu::login_to("iqn.other", ""));
    wait_for_hop(&switch, 0, "up");
    // How full the test's own filesystem is must not matter.
    let well =
        Scrape::of(&switch).with(&["filesystem_size"], 100.0).with(&["filesystem_free"], 10.0);

    let well = well.with(&["findings_total"], 0.0);

    let mut tests = Vec::new();
    for (alert, series, value, wait) in [
        ("Down", "up{", 0.0, 1),
        ("NextHopDown", "next_hop_up", 0.0, 1),
        ("DiskDown", "lun_up", 0.0, 1),
        ("PoolLow", "filesystem_free", 9.0, 5),
        ("SinkDown", "sink_up", 0.0, 10),
        ("TableStale", "shared_table_current", 0.0, 5),
        ("FaultsActive", "faults_active", 1.0, 60),
    ] {
        // A switch that is down gives no series of its own.
        let only_up =
            Scrape(well.0.clone().into_iter().filter(|(name, _)| name.starts_with("up")).collect());
        let unwell = if alert == "Down" { &only_up } else { &well }.with(&[series], value);
        let end = 2 + wait + 2;
        tests.push(fires(alert, 2 + wait..end, end + 1, |minute| {
            if (2..end).contains(&minute) { unwell.clone() } else { well.clone() }
        }));
    }

    let since_2 = |minute: usize| minute.clamp(1, 20) as f64 - 1.0;
    let errors = |op, minute| well.with(&["errors_total", op], since_2(minute));
    tests.push(fires("Errors", 7..25, 26, |minute| errors(r#"op="write""#, minute)));
    tests.push(fires("Errors", 0..0, 26, |minute| errors(r#"op="other""#, minute)));

    // Of 1,000 writes a minute, `slow` take between 0.5 and 2.5 seconds.
    let writes = |slow: f64, minute| {
        let bucket = |bound| ["_bucket", r#"op="write""#, bound];
        let fast = well.with(&bucket(""), (1000.0 - slow) * since_2(minute));
        [r#"le="2.5""#, r#"le="10""#, r#"le="+Inf""#]
            .into_iter()
            .fold(fast, |scrape, bound| scrape.with(&bucket(bound), 1000.0 * since_2(minute)))
    };
    tests.push(fires("Slow", 12..25, 26, |minute| writes(11.0, minute)));
    tests.push(fires("Slow", 0..0, 26, |minute| writes(9.0, minute)));

    for finding in ["header-digest", "data-digest", "unanswered", "unsafe-backup"] {
        let found = well.with(&[finding, r#"side="target""#], 1.0);
        tests.push(fires("Findings", 2..12, 13, |minute| {
            if minute < 2 { well.clone() } else { found.clone() }
        }));
    }

    for (kind, during) in [("slow", 4..6), ("sink-down", 0..0)] {
        let mut unwell = well.clone();
        unwell.0.insert(format!(r#"iscsi_switch_problem_state{{kind="{kind}"}}"#), 1.0);
        tests.push(fires("Problem", during, 5, |minute| {
            if minute < 2 { well.clone() } else { unwell.clone() }
        }));
    }

    let rules = fs::read_to_string(format!("{DEPLOY}/prometheus-alerts.yaml")).unwrap();
    for alert in rules.lines().filter_map(|line| line.split("- alert: ").nth(1)) {
        let expected = format!("{alert}\\\"");
        assert!(
            tests.iter().any(|test| test["promql_expr_test"].to_string().contains(&expected)),
            "{alert} has no test"
        );
    }
    assert_promtool_passes(&tests);
}
