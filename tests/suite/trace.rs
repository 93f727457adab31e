//! `iscsi-switch trace`.

use serde_json::json;

use crate::support::*;

#[test]
fn a_command_and_its_response_are_decoded_in_both_formats() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let (mut initiator, mut upstream) = mock.session(&switch, DISK);
    let (mut json, mut text) = (
        switch.trace(&["--json", "--count", "2", "--filter", "pdu"]),
        switch.trace(&["--count", "2", "--filter", "pdu"]),
    );
    let write = Pdu::new(COMMAND, 0xa0).put(9, &[3]).set(ITT, 0x42).set(20, 512).set(CMD_SN, 7);
    initiator
        .send(&write.put(32, &[0x2a, 0, 0, 0, 8, 0, 0, 0, 1]).with_data(&b"SECRET!!".repeat(64)));
    let sense = [0, 14, 0x70, 0, 3, 0, 0, 0, 0, 6, 0, 0, 0, 0, 0x0c, 0];
    let response = upstream.receive().answer(101).put(3, &[2]).with_data(&sense);
    upstream.send(&response);

    let records = json.records();
    let expected = json!({
        "initiator": HOST, "target": DISK, "route": "--upstream", "lun": 3, "iscsi.initiatortasktag": 0x42,
        "scsi.op": "WRITE(10)", "scsi.lba": 2048, "scsi.blocks": 1, "scsi.modifies": true,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!((&records[0][key], &records[1][key]), (value, value), "{key}");
    }
    assert_eq!((&records[0]["iscsi.opcode"], &records[0]["iscsi.cmdsn"]), (&json!(1), &json!(7)));
    assert_eq!(
        (&records[1]["iscsi.statsn"], &records[1]["scsi.sense"]),
        (&json!(101), &json!("03/0c/00"))
    );
    assert!(records[0].get("latency").is_none() && records[1]["latency"].as_f64().unwrap() > 0.0);
    assert!(!records[0].to_string().contains("SECRET"));

    let lines = text.lines();
    assert!(
        lines[0]
            .contains(&format!("{HOST} -> {DISK}  SCSI Command WRITE(10) lun=3 lba=2048 blocks=1")),
        "{lines:?}"
    );
    assert!(lines[1].contains("CHECK CONDITION sense=03/0c/00"), "{lines:?}");
    assert_eq!(text.process.exit_code(), Some(0));
}

#[test]
fn chap_values_never_appear_and_wire_text_stays_text() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut traces = [switch.trace(&["--json", "--count", "4"]), switch.trace(&["--count", "4"])];
    let mut initiator = switch.connect();
    let head =
        b"InitiatorName=evil\x1b[2J\nforged\xc2\x9b\0TargetName=t\0CHAP_N=SECRET\0CHAP_R=0xSEC";
    initiator.ask(&Pdu::login(OPERATIONAL | CONTINUE, "").with_data(head));
    initiator.send(&Pdu::login(TO_FULL_FEATURE, "RETSECRET InitiatorAlias=shown"));
    let mut upstream = mock.accept();
    let response = upstream.receive().answer(0).keys("CHAP_C=0xSECRET");
    upstream.send(&response);
    switch.wait_for_log("logged in");

    let [json, text] = traces.each_mut().map(|trace| trace.lines().join("\n"));
    assert!(json.contains("InitiatorAlias=shown") && text.contains("CHAP_R=***"), "{text}");
    for shown in
        [json, text, switch.log(), switch.cli("sessions").ok(), switch.cli("sessions --json").ok()]
    {
        assert!(shown.contains("evil") && !shown.contains("SEC"), "{shown}");
        assert!(!shown.contains(['\x1b', '\u{9b}']) && !shown.contains("\nforged"), "{shown}");
    }
}
