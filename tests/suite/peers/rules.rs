//! Rules between real initiators and real targets.

use std::fs;

use super::*;
use crate::rules::{Bench, rule};

#[test]
#[ignore = "needs peers: tests/run"]
fn every_action_works_in_front_of_tgt() {
    let tgt = Tgt::start(DISK, 8 << 20);
    let second = tgt.image.with_extension("2");
    fs::write(&second, vec![0; 1 << 20]).unwrap();
    tgt.admin(&format!("--op new --mode logicalunit --tid 1 --lun 2 -b {}", second.display()));
    for setting in ["HeaderDigest -v CRC32C,None", "DataDigest -v CRC32C,None", "InitialR2T -v No"]
    {
        tgt.admin(&format!("--op update --mode target --tid 1 -n {setting}"));
    }
    Bench::relayed(Switch::to(tgt.portal)).run_all();
}

#[test]
#[ignore = "needs peers: tests/run"]
fn a_read_only_image_outlasts_libiscsis_destructive_suite() {
    let (tgt, content) = (Tgt::start(DISK, 64 << 20), random_bytes(64 << 20));
    fs::write(&tgt.image, &content).unwrap();
    let switch = Switch::to(tgt.portal);
    switch.apply(&rule("initiator", "read-only", "")).ok();
    let outcomes = suite_score(&url(switch.portal(), DISK, 1));
    assert!(
        outcomes.len() == 230
            && outcomes["Read16.Simple"] == "passed"
            && switch.get("rules")[0]["hits"].as_u64() > Some(100),
        "{outcomes:?}"
    );
    assert!(fs::read(&tgt.image).unwrap() == content);
}

#[test]
#[ignore = "needs peers: tests/run"]
fn open_iscsi_rides_out_faults_with_its_files_intact() {
    let dir = tempfile::tempdir().unwrap();
    let faults = [
        rule("lun == 0", "split", "probability = 0.3\nseed = 1"),
        rule("lun == 0", "delay", "delay = '1ms..30ms'\nprobability = 0.3\nseed = 2"),
        rule("scsi.modifies", "logout", "probability = 0.2\nseed = 3\nlimit = 2"),
        rule("scsi.modifies", "disconnect", "probability = 0.1\nseed = 4\nlimit = 2"),
    ];
    fs::write(
        dir.path().join("table.toml"),
        disk_table("", "path = 'disk.img'\nsize = '64MiB'") + "\n" + &faults.concat(),
    )
    .unwrap();
    let host = "$SWITCH run --data-dir data --listen 0.0.0.0 --config table.toml --allow-faults 2>switch.log &
                while sleep 1; do $SWITCH rule list --data-dir data --json >next && mv next rules.json; done";
    linux_guest(
        dir.path(),
        &(guest_login(&BOTH_DIGESTS_AND_MUTUAL_CHAP[..2]) + GUEST_FILESYSTEM + "sleep 2"),
        host,
    );
    let rules: Vec<serde_json::Value> =
        serde_json::from_slice(&fs::read(dir.path().join("rules.json")).unwrap()).unwrap();
    assert!(rules.iter().all(|rule| rule["hits"].as_u64() >= Some(2)), "{rules:?}");
    assert_no_violation_logged(dir.path());
}
