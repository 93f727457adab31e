//! `/metrics`.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::*;

#[test]
fn counters_equal_a_known_workload_while_a_trace_drops_records() {
    let switch = Switch::with_disk("", "ram = true\nsize = '8MiB'");
    let _never_read = switch.trace(&["--json"]);
    let mut host = Host::new_session(switch.portal(), HOST, "MaxRecvDataSegmentLength=512");
    let attention = f64::from(u8::from(host.test_unit_ready() != "GOOD"));
    for _ in 0..30 {
        assert_eq!(host.write(0, &[1; 300 * 512]), "GOOD");
    }
    for _ in 0..25 {
        host.read(0, 8000).good();
    }
    assert_eq!(host.read(1 << 40, 1).outcome, "05/21/00");

    let of_disk =
        |name, op| switch.metric(&[name, &format!(r#"target="{DISK}",lun="0",op="{op}""#)]);
    assert_eq!(
        ["read", "write", "other"].map(|op| of_disk("operations_total", op)),
        [26.0, 30.0, 1.0]
    );
    assert_eq!(
        ["read", "write"].map(|op| of_disk("bytes_total", op)),
        [25.0 * 8000.0 * 512.0, 30.0 * 300.0 * 512.0]
    );
    assert_eq!(
        ["read", "write", "other"].map(|op| of_disk("errors_total", op)),
        [1.0, 0.0, attention]
    );
    assert_eq!(
        (of_disk("latency_seconds_count", "read"), switch.metric(&["_bucket", "+Inf"])),
        (26.0, 57.0)
    );
    assert_eq!(switch.metric(&["iscsi_switch_sessions{"]), 1.0);
    wait_for("drops", || {
        (switch.metric(&["iscsi_switch_records_dropped_total"]) > 0.0).then_some(())
    });
    assert_eq!(switch.http("GET", "/metrics", &[], "").0, 401);
}

#[test]
fn labels_from_the_wire_are_escaped_and_bounded() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let (mut initiator, mut upstream) = mock.session(&switch, "a\"b\\c\nd");
    for lun in 0..1000u16 {
        initiator.send(&Pdu::new(COMMAND, FINAL).put(8, &lun.to_be_bytes()));
        upstream.receive();
    }
    let text = switch.text("/metrics");
    assert_eq!(
        text.lines()
            .filter(|line| line.starts_with("iscsi_switch_operations_total")
                && line.contains("op=\"other\""))
            .count(),
        257
    );
    assert_eq!(switch.metric(&["operations_total", r#"target="a\"b\\c\\nd""#]), 1000.0);
}

#[test]
fn findings_start_at_zero_and_the_gauges_say_when_counters_began() {
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
    let before_start = now();
    let switch = Switch::with_disk("", "ram = true\nsize = '8MiB'");
    let before_command = now();
    let text = switch.text("/metrics");
    let fields = switch.get("fields");
    let field = fields.as_array().unwrap().iter().find(|field| field["name"] == "finding").unwrap();
    for name in field["values"].as_array().unwrap().iter().filter(|name| *name != "capture-gap") {
        for side in ["initiator", "target", "switch"] {
            let zero = format!("findings_total{{finding={name},side=\"{side}\"}} 0\n");
            assert!(text.contains(&zero), "{zero}");
        }
    }

    let mut host = Host::of(&switch);
    let after_command = now();
    host.read(0, 1).good();
    assert!((before_start..before_command).contains(&switch.metric(&["start_time_seconds"])));
    let first_command = switch.metric(&["first_command_time_seconds", DISK]);
    assert!((before_command..after_command).contains(&first_command));
}
