//! Tapes, changers and optical drives: their commands in the trace and under policies.

use super::*;
use crate::rules::rule;

pub const DISK_LUN: u8 = 1;
pub const TAPE_LUN: u8 = 2;
pub const DVD_LUN: u8 = 3;
const CHANGER_LUN: u8 = 4;
const REWIND: &str = "01 00 000000 00";
const PROTECTED: &str = "07/27/00";

/// The same bytes in every run.
pub fn pattern(salt: usize, len: usize) -> Vec<u8> {
    let period: Vec<_> = (0..4099).map(|at| (at * at / 7 + salt) as u8).collect();
    period.repeat(len.div_ceil(period.len()))[..len].to_vec()
}

pub const DVD_BLOCKS: usize = 500;

pub fn tgt_with_three_devices() -> Tgt {
    // tgt answers some reads of a tape with memory that it never filled. This has glibc fill it.
    let mut tgtd = Command::new("tgtd");
    tgtd.env("MALLOC_PERTURB_", "165");
    let tgt = Tgt::start_by(tgtd, unused_address(), DISK, 64 << 20);
    let [tape, dvd] =
        ["tape", "dvd"].map(|kind| tgt.image.with_extension(kind).display().to_string());
    let new = "tgtimg --op new --device-type";
    run(&format!(
        "{new} tape --barcode T1 --size 16 --type data --thin-provisioning --file {tape}"
    ))
    .ok();
    run(&format!("{new} cd --type dvd+r --file {dvd}")).ok();
    // tgt takes an image with content for a finished disc.
    std::fs::write(&dvd, pattern(0, DVD_BLOCKS * 2048)).unwrap();
    let unit = "--op new --mode logicalunit --tid 1";
    tgt.admin(&format!("{unit} --lun {TAPE_LUN} --device-type tape --bstype ssc -b {tape}"));
    tgt.admin(&format!("{unit} --lun {DVD_LUN} --device-type cd -b {dvd}"));
    for setting in [
        "InitialR2T -v No",
        "FirstBurstLength -v 262144",
        "MaxBurstLength -v 1048576",
        "MaxRecvDataSegmentLength -v 262144",
        "MaxXmitDataSegmentLength -v 262144",
        "HeaderDigest -v CRC32C,None",
        "DataDigest -v CRC32C,None",
    ] {
        tgt.admin(&format!("--op update --mode target --tid 1 -n {setting}"));
    }
    tgt
}

fn log_in(switch: &Switch, name: &str, lun: u8) -> Host {
    let keys = format!("InitiatorName={name} TargetName={DISK} HeaderDigest=None DataDigest=None");
    let mut host =
        Host::by_two_rounds(switch.portal(), &Pdu::login(TO_FULL_FEATURE, &keys)).unwrap();
    host.lun = lun;
    (0..4).find(|_| !host.test_unit_ready().starts_with("06"));
    host
}

fn inquire(host: &mut Host) -> u8 {
    host.get("12 00 00 0024 00", 36).good()[0]
}

#[test]
#[ignore = "needs tgt"]
fn a_read_only_host_can_restore_from_a_tape_and_cannot_change_it() {
    let tgt = tgt_with_three_devices();
    let switch = Switch::to(tgt.portal);
    switch.apply(&rule("initiator == reader", "read-only", "")).ok();
    let mut writer = log_in(&switch, "writer", TAPE_LUN);
    for salt in [1, 2] {
        assert_eq!(writer.put("0a 00 001000 00", &pattern(salt, 4096)), GOOD);
    }
    assert_eq!(writer.put("10 00 000001 00", &[]), GOOD);
    let tape = || std::fs::read(tgt.image.with_extension("tape")).unwrap();
    let before = tape();

    let mut reader = log_in(&switch, "reader", TAPE_LUN);
    assert_eq!(reader.put(REWIND, &[]), PROTECTED, "the type is not known yet");
    assert_eq!(inquire(&mut reader), 1);
    let variable_blocks = bytes("00 00 10 08 00 000000 00 000000");
    assert_eq!(reader.put("15 10 0000 0c 00", &variable_blocks), GOOD);
    for movement in [REWIND, "11 00 000001 00"] {
        assert_eq!(reader.put(movement, &[]), GOOD, "{movement}");
    }
    // tgt has no LOCATE, so its own refusal shows that the command passed.
    assert_eq!(reader.put("2b 00 00 00000001 00 00 00", &[]), "05/20/00");
    assert!(reader.get("08 00 001000 00", 4096).good() == pattern(2, 4096));
    assert_eq!(reader.get("1a 00 00 00 0c 00", 12).good()[2] & 0x80, 0x80);

    // An initiator that recovers its session does not ask for the type again.
    let mut reader = log_in(&switch, "reader", TAPE_LUN);
    assert_eq!(reader.put(REWIND, &[]), GOOD);
    assert_eq!(reader.put("0a 00 000200 00", &[1; 512]), PROTECTED);
    for change in ["10 00 000001 00", "19 01", "04", "0b 00 0001", "93 01"] {
        assert_eq!(reader.put(change, &[]), PROTECTED, "{change}");
    }
    let partition_page = bytes("00 00 10 00 11 06 01 01 20 00 00 00");
    assert_eq!(reader.put("15 10 0000 0c 00", &partition_page), PROTECTED);
    assert!(tape() == before);

    // What was learnt of the tape says nothing of the disk beside it.
    reader.lun = DISK_LUN;
    assert_eq!(reader.put(REWIND, &[]), PROTECTED);
}

#[test]
#[ignore = "needs tgt"]
fn a_read_only_host_can_use_a_dvd_and_a_changer() {
    let tgt = tgt_with_three_devices();
    let store = tgt.image.with_extension("changer");
    std::fs::write(&store, [0; 1024]).unwrap();
    tgt.admin(&format!(
        "--op new --mode logicalunit --tid 1 --lun {CHANGER_LUN} --device-type changer -b {}",
        store.display()
    ));
    let switch = Switch::to(tgt.portal);
    switch.apply(&rule("initiator", "read-only", "")).ok();
    let mut host = log_in(&switch, HOST, DVD_LUN);
    assert_eq!(inquire(&mut host), 5);
    host.get("51 00 0000000000 0022 00", 34).good();
    host.get("52 01 00000001 00 0028 00", 40).good();
    for burn in ["a1", "5b 00 02", "53"] {
        assert_eq!(host.put(burn, &[]), PROTECTED, "{burn}");
    }
    host.lun = CHANGER_LUN;
    host.test_unit_ready();
    assert_eq!(inquire(&mut host), 8);
    assert_eq!(host.put("07", &[]), GOOD);
    assert_eq!(host.put("b6 00 0000 00 05 0000 0028", &[0; 40]), PROTECTED);

    // READ DISC INFORMATION has the code of a disk's XPWRITE.
    host.lun = DISK_LUN;
    assert_eq!(inquire(&mut host), 0);
    assert_eq!(host.put("51 00 00000000 00 0001 00", &[1; 512]), PROTECTED);
}

#[test]
#[ignore = "needs tgt"]
fn a_tapes_commands_are_traced_as_its_own_and_a_short_record_is_no_error() {
    let tgt = tgt_with_three_devices();
    let switch = Switch::to(tgt.portal);
    let mut host = log_in(&switch, HOST, TAPE_LUN);
    inquire(&mut host);
    let errors = || switch.metric(&["errors_total"]);
    let errors_before = errors();
    let filter = "scsi.device == tape && iscsi.opcode in {1, 0x21}";
    let mut trace = switch.trace(&["--json", "--count", "8", "--filter", filter]);
    assert_eq!(host.put("0a 00 010000 00", &pattern(0, 65536)), GOOD);
    assert_eq!(host.put(REWIND, &[]), GOOD);
    assert_eq!(host.get("08 00 020000 00", 131_072).sense[2], 0x20, "ILI");
    host.get("34 00", 20).good();
    assert_eq!(host.put(REWIND, &[]), GOOD);

    let records = trace.records();
    let first = |name: &str| records.iter().find(|record| record["scsi.op"] == name).unwrap();
    assert_eq!(first("WRITE(6)")["scsi.transfer_length"], 65536);
    assert_eq!(first("READ POSITION")["scsi.modifies"], false);
    assert!(records.iter().all(|record| record.get("scsi.lba").is_none()), "{records:?}");
    let short = records.iter().find(|record| record["scsi.sns.ili"] == true).unwrap();
    assert_eq!(short["severity"], "debug");
    assert_eq!(errors(), errors_before);
}

#[test]
#[ignore = "needs tgt"]
fn a_policy_on_tapes_is_not_avoided_by_never_asking_for_the_type() {
    let tgt = tgt_with_three_devices();
    let switch = Switch::to(tgt.portal);
    switch.apply(&rule("scsi.op == REWIND", "deny", "")).ok();
    let mut host = log_in(&switch, HOST, TAPE_LUN);
    assert_eq!(host.put(REWIND, &[]), "05/20/02");
    inquire(&mut host);
    assert_eq!(host.put(REWIND, &[]), "05/20/02");
    assert_eq!(host.test_unit_ready(), GOOD);
}
