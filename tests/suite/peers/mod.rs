//! Tests against software that we did not write. A missing peer fails them; `tests/run` installs all.

mod alerts;
mod api_client;
mod block_devices;
mod boot;
mod browser;
mod collectors;
mod damaged_captures;
mod deploy;
mod devices;
mod differential;
mod intercept;
mod lio;
mod lio_upstream;
mod malformed;
mod mesh;
mod names;
mod namespaces;
mod pair;
mod postgres;
mod qcow2;
mod relay;
mod rules;
mod sharing;
mod sites;
mod status;
mod tap;
mod target;
mod tgt;
mod wireshark;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use crate::support::*;
pub use tgt::Tgt;

pub fn url(portal: SocketAddr, target: &str, lun: u32) -> String {
    format!("iscsi://{portal}/{target}/{lun}")
}

/// Runs a command line whose words are separated by spaces.
#[track_caller]
pub fn run(line: &str) -> Ran {
    Ran::of(Command::new("timeout").arg("600").args(line.split_whitespace()))
}

pub fn tool(name: &str) -> String {
    format!("{}/tests/tools/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// The outcome of each of libiscsi's tests.
pub fn suite_score(url: &str) -> BTreeMap<String, String> {
    scored(Command::new(tool("suite-score")), url)
}

/// The same, by a `command` that runs `suite-score`.
pub fn scored(mut command: Command, url: &str) -> BTreeMap<String, String> {
    let report = Ran::of(command.args(["--list", url, url])).ok();
    let outcomes =
        report.lines().filter(|line| !line.contains(',')).filter_map(|line| line.split_once(' '));
    outcomes.map(|(outcome, test)| (test.to_owned(), outcome.to_owned())).collect()
}

/// Runs libiscsi's suite on LUN 0 of a switch.
#[track_caller]
pub fn assert_libiscsi_passes(switch: &Switch) {
    let outcomes = suite_score(&url(switch.portal(), DISK, 0));
    let with = |outcome| {
        outcomes.iter().filter(move |(_, other)| *other == outcome).map(|(test, _)| test.as_str())
    };
    // docs/targets.md says how these contradict SBC-3.
    let wrong = ["GetLBAStatus.UnmapSingle", "WriteSame10.UnmapUntilEnd"];
    let failed: Vec<_> = with("failed").filter(|test| !wrong.contains(test)).collect();
    assert_eq!(failed, [""; 0]);
    assert!(with("passed").count() >= 201, "{outcomes:?}");
}

/// A switch in a mount namespace of its own, after `script` has run there.
pub fn switch_after_mounts(script: &str, arguments: &str) -> Switch {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir_all(dir.path().join("data/disks")).unwrap();
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-ec", &format!("{script}; exec \"$@\""), "sh", &binary()]);
    Switch::start_by(command, dir, arguments)
}

/// Runs `guest` in Linux with open-iscsi, and `host` beside it at 10.77.0.1, both in `dir`.
/// The host script finds the binary under test in `$SWITCH`.
#[track_caller]
pub fn linux_guest(dir: &Path, guest: &str, host: &str) -> String {
    std::fs::write(dir.join("guest.sh"), guest).unwrap();
    let mut command = Command::new(tool("linux-guest"));
    command.current_dir(dir).env("SWITCH", binary()).env("TGT_IPC_SOCKET", dir.join("tgt"));
    Ran::of(command.args(["guest.sh", "bash", "-ec", host])).ok()
}

/// Guest commands that log in to the one target at the host, with these node settings.
pub fn guest_login(settings: &[(&str, &str)]) -> String {
    let set = |(name, value): &(&str, &str)| {
        format!("iscsiadm -m node -o update -n '{name}' -v {value}\n")
    };
    format!(
        "for try in 1 2 3 4 5 6 7 8 9; do iscsiadm -m discovery -t st -p 10.77.0.1 && break; sleep 1; done
         {}iscsiadm -m node --login
         for try in $(seq 100); do [ -b /dev/sda ] || sleep 0.2; done
         iscsiadm -m session -P 2 | grep Digest\n",
        settings.iter().map(set).collect::<String>()
    )
}

pub const BOTH_DIGESTS_AND_MUTUAL_CHAP: [(&str, &str); 7] = [
    ("node.conn[0].iscsi.HeaderDigest", "CRC32C"),
    ("node.conn[0].iscsi.DataDigest", "CRC32C"),
    ("node.session.auth.authmethod", "CHAP"),
    ("node.session.auth.username", "host"),
    ("node.session.auth.password", "host-secret-12"),
    ("node.session.auth.username_in", "array"),
    ("node.session.auth.password_in", "array-secret-12"),
];

/// Guest commands that make ext4, write, remount, compare and check.
pub const GUEST_FILESYSTEM: &str = "
    mkfs.ext4 -q /dev/sda; mount /dev/sda /mnt
    dd if=/dev/urandom of=/tmp/data bs=1M count=8; cp /tmp/data /mnt/; cp -r /modules /mnt/
    umount /mnt; echo 3 >/proc/sys/vm/drop_caches; mount /dev/sda /mnt
    cmp /tmp/data /mnt/data; diff -r /modules /mnt/modules; umount /mnt
    e2fsck -fn /dev/sda; iscsiadm -m node --logout
";

/// Checks the `switch.log` of a switch that ran beside the guest.
#[track_caller]
pub fn assert_no_violation_logged(dir: &Path) {
    let log = std::fs::read_to_string(dir.join("switch.log")).unwrap();
    assert!(
        log.contains("logged in")
            && !log.lines().any(|line| line.contains("WARN") && line.contains("(RFC 7143")),
        "{log}"
    );
}
