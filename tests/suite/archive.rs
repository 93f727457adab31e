//! What outlasts a restart, and that nothing which befalls the archive stops the switch.

use std::fs;

use serde_json::Value;

use crate::load::history_with;
use crate::sites::RAM_LUN;
use crate::status::SHORT_WINDOW;
use crate::support::*;

const WEEK_OF_LUN: &str = "kind=lun&name=iqn.2026-12.test:disk/0&range=7d";

/// A session that reads five times, fails once, and is cut.
fn misbehave(switch: &Switch) -> Value {
    let mut host = Host::of(switch);
    (0..5).for_each(|lba| drop(host.read(lba, 1).good()));
    host.read(1 << 40, 1);
    let id = switch.wait_for_sessions(1)[0]["id"].clone();
    host.wire.reset();
    wait_for("its end", || (switch.get("sessions?ended=true")[0]["id"] == id).then_some(id.clone()))
}

fn all_about(switch: &Switch, id: &Value) -> [String; 4] {
    let capture = switch.path("last.pcapng");
    switch.cli(&format!("sessions show {id} --write {}", capture.display())).ok();
    let pdus = dissect(&capture, &[]).iter().filter(|record| record["kind"] == "pdu").count();
    fs::remove_file(capture).unwrap();
    [
        switch.cli(&format!("sessions show {id}")).ok(),
        switch.text(&format!("/api/v1/sessions/{id}/trace?format=detailed")),
        switch.get("findings").to_string(),
        pdus.to_string(),
    ]
}

fn started() -> Switch {
    let switch = Switch::start(SHORT_WINDOW);
    switch.apply(&disk_table("", RAM_LUN)).ok();
    switch
}

#[test]
fn findings_ended_sessions_and_load_outlast_a_crash() {
    let switch = started();
    let id = misbehave(&switch);
    history_with(&switch, WEEK_OF_LUN, 5);
    let before = all_about(&switch, &id);
    assert!(before[0].contains("05/21/00"), "{}", before[0]);
    assert!(before[2].contains("without a logout"), "{}", before[2]);
    // Load is saved with all else that is owed, so a later read shows that the session is saved.
    let mut later = Host::of(&switch);
    later.read(0, 1).good();
    history_with(&switch, WEEK_OF_LUN, 6);

    let switch = switch.restart(SHORT_WINDOW);
    assert_eq!(all_about(&switch, &id), before);
    assert!(
        history_with(&switch, WEEK_OF_LUN, 6)["figures"]["latency"]["p99"].as_f64() > Some(0.0)
    );
    assert!(misbehave(&switch).as_u64() > Some(id.as_u64().unwrap() + 1));
    history_with(&switch, WEEK_OF_LUN, 11);
}

#[test]
fn a_stop_saves_the_last_moment_and_the_sessions_that_it_ends() {
    let switch = Switch::with_disk("", RAM_LUN).restart("--stop-timeout 100ms");
    let mut host = Host::of(&switch);
    host.read(0, 1).good();
    let switch = switch.stop_and_start(|_| ());
    assert!(switch.cli("sessions --ended").ok().contains(HOST));
    history_with(&switch, WEEK_OF_LUN, 1);
}

#[test]
fn a_damaged_or_lost_archive_is_begun_anew() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [Damage; 4] = [
        |bytes| *bytes = b"not a database at all".repeat(500),
        |bytes| bytes.truncate(9000),
        |bytes| bytes[4096..].fill(0xa5),
        |bytes| bytes[100..4096].fill(0),
    ];
    let mut switch = started();
    for damage in damages {
        switch = switch.stop_and_start(|dir| {
            let mut bytes = fs::read(dir.join("data/archive.db")).unwrap();
            damage(&mut bytes);
            fs::write(dir.join("data/archive.db"), bytes).unwrap();
        });
        misbehave(&switch);
        history_with(&switch, WEEK_OF_LUN, 5);
        wait_for("a save", || switch.get("status")["archive_error"].is_null().then_some(()));
        fs::remove_file(switch.path("data/archive.db.damaged")).unwrap();
    }
    switch.wait_for_log("archive.db: it is damaged");

    // What is still in memory goes into the new file.
    fs::remove_file(switch.path("data/archive.db")).unwrap();
    misbehave(&switch);
    switch.wait_for_log("archive.db: it was removed");
    let switch = switch.stop_and_start(|_| ());
    assert_eq!(switch.get("sessions?ended=true").as_array().unwrap().len(), 2);
}

#[test]
fn an_archive_that_cannot_be_opened_is_told_of_and_taken_up_later() {
    let switch = started();
    misbehave(&switch);
    let switch = switch.stop_and_start(|dir| {
        fs::rename(dir.join("data/archive.db"), dir.join("kept")).unwrap();
        fs::create_dir(dir.join("data/archive.db")).unwrap();
    });
    let trouble = || switch.get("status")["archive_error"].as_str().map(str::to_owned);
    assert!(wait_for("the trouble", trouble).contains("Is a directory"));
    assert_eq!((switch.metric(&["archive_up"]), switch.cli("status").code), (0.0, 0));
    misbehave(&switch);
    assert!(history_with(&switch, WEEK_OF_LUN, 5)["archive_error"].is_string());

    // In one step, so that no new file is begun in between.
    let (cwd, exchange) = (rustix::fs::CWD, rustix::fs::RenameFlags::EXCHANGE);
    rustix::fs::renameat_with(
        cwd,
        switch.path("kept"),
        cwd,
        switch.path("data/archive.db"),
        exchange,
    )
    .unwrap();
    switch.wait_for_log("archive.db is being written");
    history_with(&switch, WEEK_OF_LUN, 10);
    let ended = switch.get("sessions?ended=true");
    assert!(ended[1]["id"].is_u64() && ended[0]["id"] != ended[1]["id"], "{ended}");
    assert_eq!(switch.get("findings?filter=event==closed").as_array().unwrap().len(), 2);
}

#[test]
fn ended_sessions_that_do_not_fit_leave_room_for_the_load() {
    let switch = Switch::with_table_and(&disk_table("", RAM_LUN), "--archive-size 1MiB");
    for number in 0..250 {
        // A parameter list is kept with its PDU, and this one does not compress.
        let mut host = Host::named(&switch, &format!("iqn.{number}"));
        host.put("55 10 0000000000 1f00 00", &random_bytes(0x1f00));
        host.read(0, 1).good();
    }
    history_with(&switch, WEEK_OF_LUN, 250);
    let switch = switch.stop_and_start(|_| ());
    let ended = switch.get("sessions?ended=true");
    assert!((5..250).contains(&ended.as_array().unwrap().len()), "{ended}");
    assert!(ended.to_string().contains("iqn.249"));
    assert!(fs::metadata(switch.path("data/archive.db")).unwrap().len() <= 1 << 20);
}

#[test]
fn without_an_archive_no_file_is_made() {
    let switch = Switch::with_table_and(&disk_table("", RAM_LUN), "--archive-size 0");
    misbehave(&switch);
    assert_eq!(history_with(&switch, WEEK_OF_LUN, 5)["archive_error"], "--archive-size is 0");
    assert!(!switch.path("data/archive.db").exists());
    switch.cli("run --archive-size 100").fails(2, "1MiB or more");
}

#[test]
fn advice_for_many_sessions_pushes_no_other_finding_out() {
    let switch = started();
    misbehave(&switch);
    for _ in 0..510 {
        let mut host = Host::new_session(switch.portal(), HOST, "InitialR2T=Yes ImmediateData=No");
        host.ask(Pdu::new(LOGOUT, FINAL));
    }
    let findings = switch.get("findings");
    let names: Vec<_> = findings.as_array().unwrap().iter().map(|it| &it["event"]).collect();
    assert!(names[0] == "slow-settings" && names.contains(&&"closed".into()), "{names:?}");
}
