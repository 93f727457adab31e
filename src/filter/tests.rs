use std::time::{Duration, SystemTime};

use proptest::prelude::*;

use super::*;
use crate::monitor::ConnectionMonitor;
use crate::pdu::{Direction, Header, IscsiName, Opcode};
use crate::trace::{Labels, Record};

/// The response to a WRITE(10) of 8 blocks at 2048, after 30 ms.
fn response() -> Record {
    let mut labels = Labels::unnamed(
        1,
        "192.0.2.7:4000".parse().unwrap(),
        "[2001:db8::1]:3260".parse().unwrap(),
    );
    labels.initiator = IscsiName::new("iqn.2026-12.com.Example:HÖST").ok();
    let (mut monitor, mut records, start) =
        (ConnectionMonitor::of_capture(labels), Vec::new(), SystemTime::now());
    let write = Header::new(Opcode::SCSI_COMMAND)
        .with_cdb(&[0x2a, 0, 0, 0, 8, 0, 0, 0, 8])
        .with_expected_length(4096);
    monitor.see(Direction::ToTarget, &write.into(), start);
    monitor.see(
        Direction::ToInitiator,
        &Header::new(Opcode::SCSI_RESPONSE).into(),
        start + Duration::from_millis(30),
    );
    monitor.take_records(&mut records);
    records.swap_remove(1)
}

fn holds(text: &str) -> bool {
    text.parse::<Filter>().unwrap().matches(&response().view())
}

#[test]
fn true_statements_match() {
    for text in [
        "scsi.modifies && latency > 20ms",
        "latency >= 0.03 and latency le 30000us and latency in {1.5ms..1s}",
        "scsi.lba in {0..99, 2KiB 0x900} && scsi.blocks not in 9..10",
        r#"scsi.op == "write(10)" && scsi.op ~ 'WRITE*' && scsi.op contains RITE"#,
        "initiator == iqn.2026-12.com.example:höst && initiator matches *:H?ST",
        "from == 192.0.2.0/24 && from in {*:4000} && portal == 2001:db8::/32 && from != 192.0.2.8",
        "!(lun == 1) && !target && !(iscsi.cmdsn == 0) && latency",
        "lun == 0 || lun == 1 && lun == 2",
        r#"time > "2020-01-01 22:00:00" && time < "2999-01-01T00:00:00Z""#,
        "scsi.modifies == true && !scsi.fua && severity < warning && LUN == 0",
    ] {
        assert!(holds(text), "{text}");
    }
}

#[test]
fn false_statements_and_absent_fields_do_not_match() {
    for text in [
        "latency > 30ms",
        "scsi.lba < 0",
        "iscsi.cmdsn != 5",
        "target != x",
        "(lun == 0 || lun == 1) && lun == 2",
        "scsi.fua",
    ] {
        assert!(!holds(text), "{text}");
    }
}

#[test]
fn an_error_has_its_column_and_a_suggestion() {
    for (text, column, message) in [
        ("lun == 1 && latncy > 1ms", 13, r#"did you mean "latency"?"#),
        ("lba == 1", 1, r#"did you mean "scsi.lba"?"#),
        ("iscsi.opcod == 1", 1, r#"did you mean "iscsi.opcode"?"#),
        ("scsi.op == WRITE10", 12, r#"did you mean "WRITE(10)"?"#),
        ("scsi.op == WRITE(10)", 12, "quotation marks"),
        ("scsi.op == 0x2a", 12, "its number is scsi.opcode"),
        ("initiator matches 'a|b'", 19, "not a regular expression"),
        ("latency > 20", 11, "a time such as 20ms"),
        ("initiator == 'é' && lun = 1", 25, "write =="),
        ("lun == \"one\"", 8, "a number"),
        ("initiator > 5", 11, "cannot take >"),
        ("lun in {3..1}", 9, "ends before"),
        ("from == 300.0.0.1", 9, "not an address"),
        ("(lun == 1", 10, "expected \")\""),
        ("lun 1", 5, "expected &&"),
        ("", 1, "expected a field"),
        (&"(".repeat(100), 34, "nests at most 32"),
        (&"lun==1||".repeat(2000), 8193, "at most 8192"),
    ] {
        let error = text.parse::<Filter>().unwrap_err();
        assert!(error.column == column && error.message.contains(message), "{text}: {error}");
    }
}

proptest! {
    #[test]
    fn any_text_is_compiled_or_blamed_inside_itself(text in r#"(lun|from|latency|scsi\.op|in|not|[0-9.é*"'\\ (){},!=<>&|~]|ms|&&|==){0,16}"#) {
        match text.parse::<Filter>() {
            Ok(filter) => prop_assert_ne!(filter.matches(&response().view()), holds(&format!("!({text})"))),
            Err(error) => prop_assert!(error.column <= text.chars().count() + 1),
        }
    }
}
