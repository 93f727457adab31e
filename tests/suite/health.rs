//! Each kind of finding, provoked through the switch, and the history of ended sessions.

use serde_json::Value;

use crate::support::*;

/// Both ends of a relayed session, numbering correctly unless a case says otherwise.
struct Scene {
    initiator: Wire,
    upstream: Wire,
    cmd_sn: u32,
    stat_sn: u32,
}

const TAG: u32 = 7;
const SMALL: &str = "MaxBurstLength=1024 FirstBurstLength=512 MaxRecvDataSegmentLength=2048";

impl Scene {
    fn new(mock: &Mock, switch: &Switch, offered: &str, answered: &str) -> Self {
        let mut initiator = switch.connect();
        let mut upstream = mock.admit(&mut initiator, &Pdu::login_to(DISK, offered), answered);
        let digests =
            (answered.contains("HeaderDigest=CRC32C"), answered.contains("DataDigest=CRC32C"));
        (initiator.digests, upstream.digests) = (digests, digests);
        Self { initiator, upstream, cmd_sn: 1, stat_sn: 101 }
    }

    fn ask(&mut self, pdu: Pdu) -> &mut Self {
        let is_command = pdu.opcode() == COMMAND;
        let pdu = pdu
            .set(CMD_SN, if is_command { self.cmd_sn } else { 0 })
            .set(EXP_STAT_SN, self.stat_sn);
        self.cmd_sn += u32::from(is_command);
        self.initiator.send(&pdu);
        self.upstream.receive();
        self
    }

    fn tell(&mut self, pdu: Pdu) -> &mut Self {
        let takes_stat_sn =
            pdu.opcode() != R2T && (pdu.opcode() != DATA_IN || pdu.flags() & 1 == 1);
        let max_cmd_sn =
            if pdu.get(MAX_CMD_SN) == 0 { self.cmd_sn + 31 } else { pdu.get(MAX_CMD_SN) };
        self.upstream.send(
            &pdu.set(STAT_SN, self.stat_sn)
                .set(EXP_CMD_SN, self.cmd_sn)
                .set(MAX_CMD_SN, max_cmd_sn),
        );
        self.stat_sn += u32::from(takes_stat_sn);
        self.initiator.receive();
        self
    }

    fn skip(&mut self, cmd_sns: i32, stat_sns: i32) -> &mut Self {
        self.cmd_sn = self.cmd_sn.wrapping_add_signed(cmd_sns);
        self.stat_sn = self.stat_sn.wrapping_add_signed(stat_sns);
        self
    }

    /// Sends a ping with one bit of byte `at` flipped.
    fn damage(&mut self, at: usize) -> &mut Self {
        let mut bytes = Pdu::ping(1).with_data(b"ping").encode(self.initiator.digests);
        bytes[at] ^= 1;
        self.initiator.write(&bytes);
        self.upstream.read(bytes.len());
        self
    }
}

fn read(len: u32) -> Pdu {
    Pdu::new(COMMAND, 0xc1).set(ITT, TAG).set(20, len).put(32, &[0x28])
}

fn write(len: u32, immediate: usize) -> Pdu {
    Pdu::new(COMMAND, 0xa1)
        .set(ITT, TAG)
        .set(20, len)
        .put(32, &[0x2a])
        .with_data(&vec![0; immediate])
}

fn data(opcode: u8, flags: u8, data_sn: u32, offset: u32, len: usize) -> Pdu {
    Pdu::new(opcode, flags)
        .set(ITT, TAG)
        .set(TTT, 9)
        .set(36, data_sn)
        .set(40, offset)
        .with_data(&vec![0; len])
}

fn r2t(r2t_sn: u32, offset: u32, len: u32) -> Pdu {
    data(R2T, FINAL, r2t_sn, offset, 0).set(44, len)
}

fn good() -> Pdu {
    Pdu::new(RESPONSE, FINAL).set(ITT, TAG)
}

/// `name side` of each finding of the newest session, without those about speed.
fn findings(switch: &Switch, session: usize) -> Vec<String> {
    let records =
        json_lines(&switch.text(&format!("/api/v1/sessions/{session}/trace?filter=finding")));
    let named = |record: &Value| {
        format!("{} {}", record["finding"].as_str().unwrap(), record["side"].as_str().unwrap())
    };
    records.iter().map(named).filter(|name| !name.starts_with("slow-settings")).collect()
}

#[test]
fn each_fault_gives_its_finding_and_no_other() {
    type Play = fn(&mut Scene) -> &mut Scene;
    const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";
    #[rustfmt::skip]
    let cases: &[(&str, &str, Play)] = &[
        ("", SMALL, |s| s.ask(write(1536, 512)).tell(r2t(0, 512, 1024)).ask(data(DATA_OUT, FINAL, 0, 512, 1024)).tell(good())),
        ("", "", |s| s.ask(read(1024)).tell(data(DATA_IN, 0x83, 0, 0, 512).set(44, 512))),
        ("", "", |s| s.ask(write(512, 0)).tell(r2t(0, 0, 512)).tell(good().put(3, &[8])).ask(data(DATA_OUT, FINAL, 0, 0, 512))),
        ("header-digest initiator", DIGESTS, |s| s.damage(20)),
        ("data-digest initiator", DIGESTS, |s| s.damage(53)),
        ("opcode initiator", "", |s| s.ask(Pdu::new(0x0b, FINAL))),
        ("cmd-sn initiator", "", |s| s.skip(2, 0).ask(read(0))),
        ("cmd-sn initiator", "", |s| s.ask(read(0)).tell(good()).skip(-1, 0).ask(read(0))),
        ("cmd-sn target", "", |s| s.ask(read(0)).skip(5, 0).tell(good())),
        ("command-window initiator", "", |s| s.skip(100, 0).ask(read(0))),
        ("command-window target", "", |s| s.ask(read(0)).tell(good().set(MAX_CMD_SN, u32::MAX))),
        ("stat-sn target", "", |s| s.ask(read(0)).skip(0, 3).tell(good())),
        ("stat-sn initiator", "", |s| s.skip(0, 9).ask(read(0))),
        ("data-sn target", "", |s| s.ask(read(512)).tell(data(DATA_IN, 0, 1, 0, 512))),
        ("data-sn initiator", "", |s| s.ask(write(512, 0)).tell(r2t(0, 0, 512)).ask(data(DATA_OUT, FINAL, 3, 0, 512))),
        ("r2t-sn target", "", |s| s.ask(write(512, 0)).tell(r2t(1, 0, 512))),
        ("oversize-segment target", "", |s| s.ask(read(9000)).tell(data(DATA_IN, FINAL, 0, 0, 9000))),
        ("oversize-segment initiator", "", |s| s.ask(write(9000, 9000))),
        ("oversize-burst target", SMALL, |s| s.ask(write(2048, 0)).tell(r2t(0, 0, 2048))),
        ("oversize-burst initiator", SMALL, |s| s.ask(write(1024, 1024))),
        ("unmarked-burst target", SMALL, |s| s.ask(read(2048)).tell(data(DATA_IN, FINAL, 0, 0, 2048))),
        ("too-many-r2ts target", "", |s| s.ask(write(1024, 0)).tell(r2t(0, 0, 512)).tell(r2t(1, 512, 512).set(TTT, 10))),
        ("unsolicited-data initiator", "ImmediateData=No", |s| s.ask(write(512, 512))),
        ("unsolicited-data initiator", "", |s| s.ask(write(512, 0)).ask(data(DATA_OUT, FINAL, 0, 0, 512).set(TTT, RESERVED))),
        ("wrong-offset target", "", |s| s.ask(read(1024)).tell(data(DATA_IN, 0, 0, 512, 512))),
        ("wrong-offset initiator", "", |s| s.ask(write(1024, 0)).tell(r2t(0, 0, 512)).ask(data(DATA_OUT, FINAL, 0, 4, 512))),
        ("wrong-offset target", "", |s| s.ask(write(1024, 0)).tell(r2t(0, 0, 512)).ask(data(DATA_OUT, FINAL, 0, 0, 512)).tell(r2t(1, 0, 512))),
        ("data-sn target", "", |s| s.ask(read(512)).tell(data(DATA_IN, FINAL, 0, 0, 512)).tell(good().set(36, 9))),
        ("wrong-length initiator", "", |s| s.ask(write(1024, 0)).tell(r2t(0, 0, 512)).ask(data(DATA_OUT, FINAL, 0, 0, 1024))),
        ("wrong-length target", "", |s| s.ask(write(512, 0)).tell(r2t(0, u32::MAX, 512))),
        ("wrong-residual target", "", |s| s.ask(read(1024)).tell(data(DATA_IN, 0x81, 0, 0, 512))),
        ("unknown-tag target", "", |s| s.tell(good())),
        ("unknown-tag initiator", "", |s| s.ask(write(512, 0)).ask(data(DATA_OUT, FINAL, 0, 0, 512))),
        ("tag-reused initiator", "", |s| s.ask(read(512)).ask(read(512))),
        ("rejected target", "", |s| s.tell(Pdu::new(REJECT, FINAL).put(2, &[4]).set(ITT, RESERVED).with_data(&read(0).header))),
        ("async-event target", "", |s| s.tell(Pdu::new(0x32, FINAL).set(ITT, RESERVED).put(36, &[1]))),
    ];
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    for (session, (expected, keys, play)) in (1..).zip(cases) {
        let mut scene = Scene::new(&mock, &switch, keys, keys);
        play(&mut scene);
        assert_eq!(findings(&switch, session).join(", "), *expected, "case {session}");
    }
    let clause = "sent DataSN 3 for task 0x7 where 0 was due (RFC 7143, 4.2.2.4)";
    assert!(switch.violations().contains(&format!("the initiator {clause}")));
}

#[test]
fn a_flood_of_one_fault_is_counted_exactly_and_shown_seldom() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut scene = Scene::new(&mock, &switch, "", "");
    for _ in 0..100 {
        scene.tell(good());
    }
    assert_eq!(switch.metric(&["findings_total", "unknown-tag"]), 100.0);
    assert_eq!(findings(&switch, 1).len(), 8);
}

#[test]
fn a_login_shows_offers_against_answers_and_what_will_be_slow() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let _scene = Scene::new(
        &mock,
        &switch,
        "ImmediateData=Yes MaxBurstLength=65536 X-a=1",
        "ImmediateData=No MaxBurstLength=131072 X-a=NotUnderstood",
    );
    assert_eq!(findings(&switch, 1), ["negotiation target"]);
    let shown = switch.cli("sessions show 1").ok();
    let words = shown.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "ImmediateData Yes No No",
        "X-a 1 NotUnderstood -",
        "the target chose ImmediateData=No with InitialR2T=Yes",
        "ImmediateData=No (offered Yes)",
    ] {
        assert!(words.contains(expected), "{expected}: {shown}");
    }
}

#[test]
fn a_delay_is_laid_to_the_side_that_causes_it() {
    let mock = Mock::new();
    let switch = Switch::start(&format!(
        "--upstream {} --unanswered-after 100ms --allow-faults",
        mock.address
    ));
    switch.cli("rule add slow --match scsi.modifies --action delay --delay 1h").ok();
    let mut scene = Scene::new(&mock, &switch, "", "");
    let abort =
        Pdu::new(TASK | IMMEDIATE, 0x81).set(ITT, 8).set(TTT, TAG).set(32, 1).set(CMD_SN, 2);
    scene
        .initiator
        .write(&[read(512).set(CMD_SN, 1), abort].map(|pdu| pdu.encode((false, false))).concat());
    assert_eq!([(); 2].map(|()| scene.upstream.receive().opcode()), [COMMAND, TASK]);
    scene.skip(1, 0).tell(Pdu::new(0x22, FINAL).put(2, &[255]).set(ITT, 8));
    switch.wait_for_log("the target has not answered READ(10)");
    scene.initiator.send(&write(0, 0).set(ITT, 9).set(CMD_SN, 2));
    switch.wait_for_log("the switch has not passed on, because of a rule, WRITE(10)");
}

#[test]
fn a_strict_route_ends_a_session_whose_login_broke_the_protocol() {
    let mock = Mock::new();
    let switch = Switch::with_table(&format!(
        "[[route]]\nname = 'r'\nvia = '{}'\nstrict = true",
        mock.address
    ));
    let mut scene = Scene::new(&mock, &switch, "MaxBurstLength=65536", "MaxBurstLength=131072");
    scene.initiator.send(&read(0).set(CMD_SN, 1));
    scene.initiator.expect_closed();
    switch.wait_for_log("the route is strict, and the target");
}

#[test]
fn an_ended_session_keeps_who_closed_it_and_what_was_never_answered() {
    let mock = Mock::new();
    let switch = Switch::start(&format!("--upstream {} --unanswered-after 100ms", mock.address));
    let mut scene = Scene::new(&mock, &switch, "", "");
    scene.ask(read(512));
    switch.wait_for_log("the target has not answered READ(10) (task 0x7)");
    let Scene { mut initiator, upstream, .. } = scene;
    drop(upstream);
    initiator.expect_closed();

    // A host that then fails all night pushes out neither that, nor its own first failure.
    for _ in 0..40 {
        let mut initiator = switch.connect();
        initiator.send(&Pdu::login_to(DISK, "AuthMethod=None"));
        let mut upstream = mock.accept();
        let refusal = upstream.receive().answer(0).with_login_status(0x0201);
        upstream.send(&refusal);
        initiator.receive();
        initiator.expect_closed();
    }
    assert_eq!(findings(&switch, 1), ["unanswered target", "unanswered target", "closed target"]);
    assert_eq!(findings(&switch, 2), ["refused target"]);
    assert_eq!(switch.get("sessions?ended=true").as_array().unwrap().len(), 17);
    assert!(switch.cli("sessions --ended").ok().contains("the initiator did not offer CHAP"));
    let shown = switch.cli("sessions show 1").ok();
    assert!(
        shown.contains("SCSI Command READ(10)") && shown.contains("closed the connection"),
        "{shown}"
    );
    switch.cli("sessions show 999").fails(2, "no session 999");
}
