use std::process::Command;

use crate::support::*;

#[track_caller]
fn run_in_chromium(file: &str) {
    let mut node = Command::new("node");
    node.args(["--test-reporter=tap", file]);
    node.current_dir(env!("CARGO_MANIFEST_DIR")).env("ISCSI_SWITCH_BINARY", binary());
    let report = Ran::of(&mut node).ok();
    assert!(report.contains("# fail 0") && !report.contains("# pass 0"), "{report}");
}

#[test]
#[ignore = "needs Chromium, Node.js, libiscsi and QEMU"]
fn the_console_works_in_chromium() {
    run_in_chromium("tests/browser/console.test.js");
}

#[test]
#[ignore = "needs Chromium and Node.js"]
fn the_console_holds_a_large_estate() {
    run_in_chromium("tests/browser/estate.test.js");
}

#[test]
#[ignore = "needs Chromium, Node.js and QEMU"]
fn a_capture_opens_in_chromium() {
    run_in_chromium("tests/browser/capture.test.js");
}
