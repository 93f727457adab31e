//! Each part's load, its shape, where its time goes, and `top`.

use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::sites::{RAM_LUN, join, route};
use crate::status::{SHORT_WINDOW, relayed};
use crate::support::*;

/// Far longer than anything else that a command meets, even on a busy machine.
const PAUSE: Duration = Duration::from_millis(700);
/// A step of 1 s, and a window that outlasts a test.
const LONG_WINDOW: &str = "--health-window 20s";

pub fn total(counts: &Value) -> u64 {
    counts.as_array().unwrap().iter().map(|count| count.as_u64().unwrap()).sum()
}

/// A part's history, once it has that many reads and writes.
#[track_caller]
pub fn history_with(switch: &Switch, query: &str, commands: u64) -> Value {
    wait_for(&format!("{commands} commands in {query}"), || {
        let history = switch.get(&format!("load/history?{query}"));
        let points = history["points"].as_array().unwrap();
        let timed: u64 = points.iter().map(|point| total(&point["latencies"])).sum();
        (timed == commands).then_some(history)
    })
}

/// The part that has most of the time, which must be nearly the whole pause.
#[track_caller]
fn place_of_pause(time: &Value) -> &'static str {
    let seconds = |place: &&str| time[*place].as_f64().unwrap();
    let places = ["host", "switch", "network", "target"].into_iter();
    let most = places.max_by(|a, b| seconds(a).total_cmp(&seconds(b))).unwrap();
    assert!(seconds(&most) > PAUSE.as_secs_f64() * 0.8, "{time}");
    most
}

#[test]
fn the_shape_of_a_known_load_is_counted_exactly() {
    let (array, switch) = relayed();
    let mut host = Host::of(&switch);
    // Two streams that take turns, then scattered writes, of which two are off a 4 KiB boundary.
    for step in 0..10 {
        host.read(8 + step * 8, 8).good();
        host.read(4096 + step * 128, 128).good();
    }
    for (lba, blocks) in [(9000, 8), (800, 8), (7001, 8), (3000, 1)] {
        assert_eq!(host.write(lba, &vec![1; blocks * 512]), GOOD);
    }
    host.use_lun(9);
    host.test_unit_ready();
    host.use_lun(1);
    array.process.signal(rustix::process::Signal::STOP);
    (0..6).for_each(|step| _ = host.submit(&cdb16("8800", step * 64, 8), &[], 4096));
    wait_for("the commands", || {
        let session = &switch.get("sessions")[0];
        let [begun, ended] = ["commands", "completed"].map(|key| session[key].as_u64().unwrap());
        (begun - ended == 6).then_some(())
    });
    array.process.signal(rustix::process::Signal::CONT);
    (0..6).for_each(|_| drop(host.finish().good()));

    let lun = history_with(&switch, &format!("kind=lun&name={}/0", DISK.to_uppercase()), 24);
    let expected = json!({
        "read_sizes": [0, 0, 0, 10, 0, 0, 0, 10, 0, 0, 0, 0, 0],
        "write_sizes": [1, 0, 0, 3, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        "depths": [24, 0, 0, 0, 0, 0, 0, 0, 0],
        "sequential": 18,
        "misaligned": 2,
    });
    assert_eq!(lun["shape"], expected);
    let points = lun["points"].as_array().unwrap().iter();
    let bytes =
        |point: &Value| point["read_bytes"].as_f64().unwrap() * point["seconds"].as_f64().unwrap();
    assert_eq!(points.map(bytes).sum::<f64>().round(), 10.0 * 136.0 * 512.0);
    let deep = history_with(&switch, &format!("kind=lun&name={DISK}/1"), 6);
    assert_eq!(deep["shape"]["depths"], json!([1, 1, 2, 2, 0, 0, 0, 0, 0]));

    let hop = array.portal().to_string();
    let parts = [("switch", ""), ("initiator", HOST), ("target", DISK), ("hop", &hop)];
    for (kind, name) in parts {
        let history = history_with(&switch, &format!("kind={kind}&name={name}"), 30);
        assert_eq!(history["sessions"].as_array().unwrap().len(), 1);
    }
    assert_eq!(switch.get("load/history?kind=lun&name=nope")["is_listed"], false);
    assert_eq!(lun["is_listed"], true);
    let luns = switch.get("load?kind=lun");
    let names: Vec<_> = luns.as_array().unwrap().iter().map(|lun| lun["name"].clone()).collect();
    assert_eq!(names, [format!("{DISK}/0"), format!("{DISK}/1")]);
}

#[test]
fn a_pause_is_booked_where_it_was_at_each_switch_of_a_trunk() {
    let luns: String = (1..3).map(|id| format!("\n[[target.lun]]\nid = {id}\n{RAM_LUN}")).collect();
    let table = disk_table("", &(RAM_LUN.to_owned() + &luns));
    let far = Switch::with_table_and(&table, &format!("--name far --allow-faults {LONG_WINDOW}"));
    let near = Switch::start(&format!("--name near --allow-faults {LONG_WINDOW}"));
    join(&near, &far);
    near.cli(&format!("route add r --via {} --trunk far", far.portal())).ok();
    near.cli(&format!("peer add far http://{}/#token={}", far.console, far.token())).ok();
    for (switch, lun) in [(&near, 1), (&far, 2)] {
        let rule = format!("--action delay --delay {PAUSE:?} --match lun=={lun}&&scsi.blocks>0");
        switch.cli(&format!("rule add pause {rule}")).ok();
    }
    let mut host = Host::log_in(near.portal(), HOST, "InitialR2T=Yes ImmediateData=No");
    host.write_after(PAUSE);
    for lun in [1, 2] {
        host.use_lun(lun);
        host.read(0, 1).good();
    }
    let place = |switch, lun| {
        place_of_pause(&history_with(switch, &format!("kind=lun&name={DISK}/{lun}"), 1)["time"])
    };
    assert_eq!([0, 1, 2].map(|lun| place(&near, lun)), ["host", "switch", "target"]);
    assert_eq!([0, 2].map(|lun| place(&far, lun)), ["host", "switch"]);

    let id = near.wait_for_sessions(1)[0]["id"].clone();
    let both = ["At (here), a read or write", "To the next hop: a round trip", "At far, a read"];
    wait_for("both switches", || {
        host.write_after(Duration::ZERO);
        let told = near.cli(&format!("sessions follow {id}")).ok();
        both.iter().all(|words| told.contains(words)).then_some(())
    });
}

#[test]
fn a_host_that_takes_no_data_is_not_taken_for_a_slow_target() {
    let array = Switch::with_disk("", RAM_LUN);
    let switch = Switch::with_table_and(&route(&[array.portal()], ""), SHORT_WINDOW);
    let mut host = Host::of(&switch);
    (0..4).for_each(|_| _ = host.submit(&cdb16("8800", 0, 16_384), &[], 8 << 20));
    thread::sleep(PAUSE * 3);
    (0..4).for_each(|_| drop(host.finish().good()));
    assert_eq!(place_of_pause(&history_with(&switch, "kind=switch", 4)["time"]), "host");
}

#[test]
fn top_puts_trouble_first_and_then_the_busiest() {
    let (array, switch) = relayed();
    let [mut busy, mut broken] = [HOST, "iqn.\u{1b}[2J"].map(|name| Host::named(&switch, name));
    broken.use_lun(1);
    array.cli("rule add bad --action error --sense 03/11/00 --match lun==1").ok();
    let shown = wait_for("the problem", || {
        (0..30).for_each(|_| drop(busy.read(0, 8).good()));
        (0..3).for_each(|_| drop(broken.read(0, 8)));
        Some(switch.cli("top").ok()).filter(|shown| shown.matches("io-errors").count() == 3)
    });
    let place = |text: &str| shown.find(text).unwrap_or_else(|| panic!("no {text} in {shown}"));
    assert!(shown.starts_with("failing; sessions: 2") && !shown.contains('\u{1b}'), "{shown}");
    let hop = format!("\n{}", array.portal());
    let order =
        [&format!("\n{DISK}/1"), &format!("\n{DISK}/0"), &hop, "[2J > ", &format!("{HOST} > ")];
    assert!(order.map(place).is_sorted(), "{shown}");
    assert!(switch.cli("top --rows 1").ok().contains("LUN (1 of 2)"));

    let all: Value = serde_json::from_str(&switch.cli("top --json").ok()).unwrap();
    assert_eq!(all["load"].as_array().unwrap().len(), 9);
}

#[test]
fn a_bad_question_about_load_names_its_key() {
    let switch = Switch::start("");
    for (query, key) in [
        ("?kind=disk", "kind"),
        ("/history?kind=lun", "name"),
        ("/history?kind=switch&range=8d", "range"),
        ("/history?kind=switch&step=soon", "step"),
    ] {
        let (status, answer) = switch.ask(&switch.token(), &format!("GET load{query}"), "");
        assert_eq!((status, answer["key"].as_str()), (400, Some(key)), "{answer}");
    }
}
