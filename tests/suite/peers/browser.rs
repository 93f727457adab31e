use std::process::Command;

use crate::support::*;

#[test]
#[ignore = "needs Chromium, Node.js, libiscsi and QEMU"]
fn the_console_works_in_chromium() {
    let mut node = Command::new("node");
    node.current_dir(env!("CARGO_MANIFEST_DIR")).env("ISCSI_SWITCH_BINARY", binary());
    let report = Ran::of(node.args(["--test-reporter=tap", "tests/browser/console.test.js"])).ok();
    assert!(report.contains("# fail 0") && !report.contains("# pass 0"), "{report}");
}
