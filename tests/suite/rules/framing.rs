//! Under a policy, no target can frame or parse a request otherwise than the switch did.

use super::*;

const READ_ONLY: &str = "[[rule]]\nname = 'ro'\naction = 'read-only'\n";

fn guarded(mock: &Mock, rules: &str) -> Switch {
    let switch = Switch::to(mock.address);
    switch.apply(rules).ok();
    switch
}

fn write(itt: u32, len: u32) -> Pdu {
    let command = Pdu::new(COMMAND, 0xa1).set(ITT, itt).set(20, len).set(CMD_SN, itt);
    command.put(32, &bytes(&cdb16("8a00", 0, len as usize / 512)))
}

fn hidden_write() -> Vec<u8> {
    write(9, 512).with_data(&[0xee; 512]).encode((false, false))
}

fn malformed() -> Vec<Pdu> {
    let abort = Pdu::new(TASK | IMMEDIATE, 0x81).set(ITT, 7).set(CMD_SN, 1);
    let read = Pdu::new(COMMAND, 0xc1).set(ITT, 1).set(20, 1024).set(CMD_SN, 1).put(32, &[0x28]);
    vec![
        abort.clone().with_data(&hidden_write()),
        abort.with_ahs(&hidden_write()[..48]),
        Pdu::ping(7).with_ahs(&hidden_write()[..48]),
        Pdu::ping(7).with_data(&[0; 8196]),
        Pdu::new(LOGOUT | IMMEDIATE, 0x82).set(ITT, 7).with_data(&hidden_write()),
        Pdu::new(SNACK, 0x81).with_data(&hidden_write()),
        read.with_data(&hidden_write()),
        Pdu::text("").put(1, &[CONTINUE]).with_data(&hidden_write()),
        Pdu::text("DataDigest=CRC32C"),
    ]
}

#[test]
fn a_request_with_more_than_its_opcode_allows_ends_the_session_and_never_arrives() {
    let mock = Mock::new();
    let switch = guarded(&mock, READ_ONLY);
    for request in malformed() {
        let (mut initiator, mut upstream) = mock.session(&switch, DISK);
        initiator.send(&request);
        assert_eq!(upstream.try_receive(), None, "{request:?}");
        initiator.expect_closed();
    }
    switch.wait_for_log("it sent data on a PDU that has none");
}

#[test]
fn without_a_policy_such_a_request_passes_and_a_later_policy_ends_the_session() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut sound = mock.session(&switch, "iqn.2026-12.test:other");
    for request in malformed() {
        switch.apply("rule = []").ok();
        let (mut initiator, mut upstream) = mock.session(&switch, DISK);
        initiator.send(&request);
        assert_eq!(upstream.receive(), request);
        switch.apply(READ_ONLY).ok();
        initiator.expect_closed();
    }
    assert_alive(&mut sound);
}

#[test]
fn write_data_passes_only_as_the_next_piece_of_what_is_due() {
    let mock = Mock::new();
    let switch = guarded(&mock, &rule("lun == 2", "hide", ""));
    let piece = Pdu::new(DATA_OUT, FINAL).set(ITT, 1).set(TTT, 5).with_data(&[1; 1024]);
    let wrong = [
        piece.clone().set(36, 1),
        piece.clone().set(40, 512),
        piece.clone().put(1, &[0]),
        piece.clone().with_data(&[1; 512]),
        piece.clone().with_data(&[1; 1536]),
        piece.clone().set(TTT, RESERVED),
        write(1, 512).set(CMD_SN, 2),
    ];
    for request in wrong.iter().chain([&piece]) {
        let (mut initiator, mut upstream) = mock.session(&switch, DISK);
        initiator.send(&write(1, 1024));
        let r2t = upstream.receive().answer(101).put(0, &[R2T]).set(TTT, 5).set(44, 1024);
        upstream.send(&r2t);
        initiator.receive();
        initiator.send(request);
        assert_eq!(upstream.try_receive(), Some(piece.clone()).filter(|piece| piece == request));
    }
}

#[test]
fn what_is_legal_but_unsafe_is_mended_dropped_or_refused_and_the_session_goes_on() {
    let mock = Mock::new();
    let switch = guarded(&mock, &rule("lun == 2", "hide", ""));
    let (mut initiator, mut upstream) = mock.session(&switch, DISK);
    let pong = Pdu::new(NOP_OUT | IMMEDIATE, FINAL).set(ITT, RESERVED).set(TTT, 3);
    initiator.send(&Pdu::new(DATA_OUT, FINAL).set(ITT, 77).with_data(&hidden_write()));
    initiator.send(&pong.clone().with_data(&hidden_write()));
    assert_eq!(upstream.receive(), pong);

    let with_data = write(1, 512).with_data(&[1; 512]);
    let unsafe_forms = [
        with_data.clone().put(0, &[COMMAND | IMMEDIATE]),
        with_data.clone().put(1, &[0xe1]),
        with_data.with_ahs(&[0, 5, 1, 0, 0, 0, 0, 0]).set(CMD_SN, 2),
    ];
    for (stat_sn, command) in (101..).zip(unsafe_forms) {
        initiator.send(&command);
        let stand_in = upstream.receive();
        assert_eq!((stand_in.opcode(), stand_in.data.len()), (NOP_OUT, 0));
        upstream.send(&stand_in.answer(stat_sn));
        assert_eq!(outcome(&initiator.receive()), "05/20/00");
    }
}

/// The keys of a request, and of the answer that tgt or LIO gives to it.
const SECOND_READINGS: [(&str, &str); 6] = [
    ("datadigest=CRC32C", "datadigest=CRC32C"),
    ("DataDigest=CRC32C DataDigest=None", "DataDigest=CRC32C"),
    ("DataDigest=CRC32C RDMAExtensions=No", "DataDigest=CRC32C"),
    ("", "HeaderDigest=CRC32C,None"),
    ("FirstBurstLength=010000", "FirstBurstLength=010000"),
    ("TargetRecvDataSegmentLength=512", ""),
];

#[test]
fn no_policy_runs_after_a_login_that_can_be_read_in_two_ways() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    for (offer, answer) in SECOND_READINGS {
        switch.apply("rule = []").ok();
        let (mut early, request) = (switch.connect(), Pdu::login_to(DISK, offer));
        let _upstream = mock.admit(&mut early, &request, answer);
        switch.apply(READ_ONLY).ok();
        early.expect_closed();

        let mut late = switch.connect();
        late.send(&request);
        let mut upstream = mock.accept();
        let response = upstream.receive().answer(100).keys(answer);
        upstream.send(&response);
        assert_eq!(late.receive().login_status(), 0x0200, "{offer}");
    }
    switch.wait_for_log("its login spells DataDigest in another way");
}

#[test]
fn under_a_policy_stray_nulls_are_put_right_and_only_what_can_be_carried_is_offered() {
    let mock = Mock::new();
    let switch = guarded(&mock, READ_ONLY);
    let untidy = format!(
        "InitiatorName={HOST}\0TargetName={DISK}\0\0ErrorRecoveryLevel=2\0DataPDUInOrder=No"
    );
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, "").with_data(untidy.as_bytes()));
    let mut upstream = mock.accept();
    let request = upstream.receive();
    assert_eq!(request, Pdu::login_to(DISK, "ErrorRecoveryLevel=1 DataPDUInOrder=Yes"));
    upstream.send(&request.answer(100).keys("ErrorRecoveryLevel=1 DataPDUInOrder=Yes"));
    assert_eq!(initiator.receive().login_status(), 0);
    assert_alive(&mut (initiator, upstream));
}

#[test]
fn recovery_level_2_is_carried_beside_a_policy_on_another_target_and_ends_under_its_own() {
    let mock = Mock::new();
    let switch = guarded(&mock, &rule("target == \"*:other\"", "read-only", ""));
    let (mut initiator, level) = (switch.connect(), "ErrorRecoveryLevel=2");
    let mut upstream = mock.admit(&mut initiator, &Pdu::login_to(DISK, level), level);
    let reassign = Pdu::new(TASK | IMMEDIATE, 0x88).set(ITT, 6).set(TTT, 5).set(CMD_SN, 1);
    initiator.send(&reassign);
    assert_eq!(upstream.receive(), reassign);

    switch.apply(READ_ONLY).ok();
    initiator.expect_closed();
    let recovery = Pdu::login_to(DISK, "").put(14, &[0, 5]);
    assert_eq!(switch.connect().ask(&recovery).login_status(), 0x020a);
}
