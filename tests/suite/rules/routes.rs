//! What a route demands, and what the rules do when a peer misbehaves.

use super::*;

fn careful(mock: &Mock) -> Switch {
    Switch::with_table(&recipes("careful").replace("192.0.2.10", &mock.address.to_string()))
}

/// Plays a login, with CHAP or without. Returns both ends, the keys that the target got, and the last response.
fn log_in(
    switch: &Switch,
    mock: &Mock,
    with_chap: bool,
    answer: &str,
) -> (Wire, Wire, Vec<String>, Pdu) {
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login(
        SECURITY,
        &format!("InitiatorName={HOST} TargetName={DISK} AuthMethod=None,CHAP"),
    ));
    let (mut upstream, mut heard) = (mock.accept(), Vec::new());
    let offer = Pdu::login(
        TO_FULL_FEATURE,
        "HeaderDigest=None,CRC32C DataDigest=None,CRC32C MaxBurstLength=262144 ImmediateData=Yes",
    );
    let steps = [
        (
            if with_chap { "AuthMethod=CHAP CHAP_C=0x11" } else { "AuthMethod=None" },
            Pdu::login(SECURITY_TO_OPERATIONAL, "CHAP_R=0x22"),
        ),
        ("", offer),
    ];
    for (stat_sn, (keys, next)) in (0..).zip(steps) {
        let request = upstream.receive();
        heard.extend(request.pairs());
        upstream.send(&request.answer(stat_sn).keys(keys));
        initiator.receive();
        initiator.send(&next);
    }
    let request = upstream.receive();
    heard.extend(request.pairs());
    upstream.send(&request.answer(2).keys(answer));
    let last = initiator.receive();
    (initiator, upstream, heard, last)
}

#[test]
fn a_route_narrows_the_offers_refuses_what_falls_short_and_is_strict() {
    const GOOD: &str =
        "HeaderDigest=CRC32C DataDigest=CRC32C MaxBurstLength=65536 ImmediateData=No";
    let mock = Mock::new();
    let switch = careful(&mock);
    assert_eq!(log_in(&switch, &mock, false, GOOD).3.login_status(), 0x0201);
    assert_eq!(
        log_in(&switch, &mock, true, &GOOD.replace("DataDigest=CRC32C", "DataDigest=Reject"))
            .3
            .login_status(),
        0x0200
    );
    assert_eq!(
        log_in(&switch, &mock, true, &GOOD.replace("MaxBurstLength=65536", "")).3.login_status(),
        0x0200
    );

    let (mut initiator, mut upstream, heard, last) = log_in(&switch, &mock, true, GOOD);
    assert_eq!(
        (last.login_status(), heard[2].as_str(), heard[4..].join(" ").as_str()),
        (0, "AuthMethod=CHAP", GOOD)
    );
    initiator.digests = (true, true);
    initiator.send(
        &Pdu::new(COMMAND, 0xa1).set(20, 512).set(CMD_SN, 1).put(32, &[0x2a]).with_data(&[0; 512]),
    );
    initiator.expect_closed();
    upstream.expect_reset();
    switch.wait_for_log("the route is strict, and the initiator sent 512 bytes with a command");
}

#[test]
fn what_a_policy_cannot_judge_never_reaches_the_target() {
    let mock = Mock::new();
    let switch = Switch::start(&format!("--upstream {}", mock.address));
    switch.apply(&recipes("mask-lun-2")).ok();
    let report_luns = Pdu::new(COMMAND, 0xc1)
        .set(ITT, 1)
        .set(20, 64)
        .set(CMD_SN, 2)
        .put(32, &bytes("a0 00 00 000000 00000040"));
    let mut spoiled = Pdu::ping(2).encode((true, false));
    spoiled[50] ^= 1;
    for trick in
        [spoiled, Pdu::new(0x1c, FINAL).encode((true, false)), report_luns.encode((true, false))]
    {
        let mut initiator = switch.connect();
        let mut upstream = mock.admit(
            &mut initiator,
            &Pdu::login_to(DISK, "HeaderDigest=CRC32C"),
            "HeaderDigest=CRC32C",
        );
        (initiator.digests, upstream.digests) = ((true, false), (true, false));
        initiator.send(&Pdu::new(COMMAND, FINAL).set(ITT, 1).set(CMD_SN, 1));
        upstream.receive();
        initiator.write(&trick);
        initiator.expect_closed();
        upstream.expect_reset();
    }
}

#[test]
fn a_refusal_is_repeated_for_a_snack_and_survives_a_reject() {
    let mock = Mock::new();
    let switch = Switch::start(&format!("--upstream {}", mock.address));
    switch.apply(&rule("lun == 0", "deny", "")).ok();
    let mut initiator = switch.connect();
    let mut upstream = mock.admit(
        &mut initiator,
        &Pdu::login_to(DISK, "ErrorRecoveryLevel=1"),
        "ErrorRecoveryLevel=1",
    );
    initiator.send(&Pdu::new(COMMAND, FINAL).set(ITT, 5).set(CMD_SN, 1).set(EXP_STAT_SN, 101));
    let nop_in = upstream.receive().answer(101);
    upstream.send(&nop_in);
    let refusal = initiator.receive();
    initiator.send(
        &Pdu::new(SNACK, 0x81).set(ITT, RESERVED).set(EXP_STAT_SN, 101).set(40, 101).set(44, 1),
    );
    upstream.receive();
    upstream.send(&nop_in);
    assert_eq!((outcome(&refusal).as_str(), initiator.receive()), ("05/20/02", refusal));

    initiator.send(
        &Pdu::new(COMMAND | IMMEDIATE, FINAL).set(ITT, 6).set(CMD_SN, 2).set(EXP_STAT_SN, 102),
    );
    let nop_out = upstream.receive();
    upstream.send(
        &nop_out
            .answer(102)
            .put(0, &[REJECT, FINAL, 6])
            .set(ITT, RESERVED)
            .with_data(&nop_out.header),
    );
    let refusal = initiator.receive();
    assert_eq!(
        (outcome(&refusal).as_str(), refusal.get(ITT), refusal.get(STAT_SN)),
        ("05/20/02", 6, 102)
    );
}

#[test]
fn a_held_command_outlives_what_does_not_end_it() {
    let mock = Mock::new();
    let switch = Switch::start(&format!("--allow-faults --upstream {}", mock.address));
    switch.apply(&rule("scsi.op", "delay", "delay = '24h'\nlimit = 1")).ok();
    let (mut initiator, mut upstream) = mock.session(&switch, DISK);
    let command = Pdu::new(COMMAND, FINAL).set(ITT, 5).set(CMD_SN, 1);
    initiator.send(&command);
    let clear_task_set =
        Pdu::new(TASK | IMMEDIATE, 0x84).set(ITT, 6).set(TTT, RESERVED).set(CMD_SN, 2);
    let logout_of_another =
        Pdu::new(LOGOUT | IMMEDIATE, 0x81).set(ITT, 7).put(20, &[0, 9]).set(CMD_SN, 2);
    for (stat_sn, request, response) in [(101, clear_task_set, 5), (102, logout_of_another, 0)] {
        initiator.send(&request);
        let passed = upstream.receive();
        assert_eq!(passed.opcode(), request.opcode());
        upstream.send(&passed.answer(stat_sn).put(2, &[response]));
        initiator.receive();
    }
    assert_eq!(switch.get("rules")[0]["state"], "active");
    switch.cli("rule reset").ok();
    assert_eq!(upstream.receive(), command);
}
