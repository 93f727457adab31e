//! The embedded target.

mod attentions;
mod capacity;
mod clones;
mod dvd;
mod hosts;
mod identity;
mod images;
mod login;
mod maintenance;
pub mod media;
mod model;
mod options;
mod recovery;
mod reservations;
mod scsi;

use std::process::Command;

use crate::support::*;

#[test]
fn the_demo_shows_verified_traffic_and_leaves_nothing_behind() {
    let temporary = tempfile::tempdir().unwrap();
    let mut demo = Command::new(binary());
    let shown =
        Ran::of(demo.env("TMPDIR", temporary.path()).args(["demo", "--duration", "3s"])).ok();
    for expected in [
        "/#token=",
        "iscsi://127.0.0.1:",
        "SendTargets=All",
        "WRITE(10)",
        "READ(10)",
        "iB were read back and verified",
    ] {
        assert!(shown.contains(expected), "{expected} is missing from {shown}");
    }
    assert!(!shown.contains("stopped"), "{shown}");
    assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_demos_slow_disk_is_named() {
    let temporary = tempfile::tempdir().unwrap();
    let mut demo = Command::new(binary());
    demo.env("TMPDIR", temporary.path()).arg("demo").stdout(std::process::Stdio::null());
    let mut demo = Process::spawn(&mut demo);
    let data_dir = wait_for("the demo", || temporary.path().read_dir().unwrap().next());
    let mut status = Command::new(binary());
    status.args(["status", "--data-dir"]).arg(data_dir.unwrap().path().join("demo"));
    // It turns slow after 15 s.
    std::thread::sleep(std::time::Duration::from_secs(15));
    wait_for("the slow disk", || {
        assert!(demo.0.try_wait().unwrap().is_none());
        Ran::of(&mut status).out.contains("demo:database LUN 1 at").then_some(())
    });
}
