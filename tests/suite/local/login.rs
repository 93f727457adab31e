//! Getting in to a local target.

use sha2::Digest;

use crate::support::*;

const ACCOUNTS: &str = "chap = { user = 'host', secret = 'host-secret-12' }
                        mutual_chap = { user = 'array', secret = 'array-secret-12' }";

fn names() -> String {
    format!("InitiatorName={HOST} TargetName={DISK}")
}

pub fn chap_response(algorithm: u8, identifier: &str, secret: &str, challenge: &[u8]) -> String {
    let input = [&[identifier.parse().unwrap()], secret.as_bytes(), challenge].concat();
    let digest = match algorithm {
        5 => md5::Md5::digest(input).to_vec(),
        6 => sha1::Sha1::digest(input).to_vec(),
        7 => sha2::Sha256::digest(input).to_vec(),
        _ => sha3::Sha3_256::digest(input).to_vec(),
    };
    format!("0x{}", hex::encode(digest))
}

/// Like iPXE, it asks to move on with every request. Returns the challenge and the right answer.
fn challenged(wire: &mut Wire, names: &str, algorithm: u8) -> (String, String) {
    let method =
        wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, &format!("{names} AuthMethod=CHAP")));
    assert_eq!((method.flags(), method.value("AuthMethod").unwrap().as_str()), (SECURITY, "CHAP"));
    let challenge =
        wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, &format!("CHAP_A=99,{algorithm},5")));
    assert_eq!(
        (challenge.flags(), challenge.value("CHAP_A").unwrap()),
        (SECURITY, algorithm.to_string())
    );
    let value = challenge.value("CHAP_C").unwrap();
    let response = chap_response(
        algorithm,
        &challenge.value("CHAP_I").unwrap(),
        "host-secret-12",
        &bytes(&value[2..]),
    );
    (value, format!("CHAP_N=host CHAP_R={response}"))
}

#[test]
fn mutual_chap_works_with_every_algorithm() {
    let switch = Switch::with_disk(ACCOUNTS, FILE_LUN);
    for algorithm in 5..=8 {
        let mut wire = switch.connect();
        let (_, answer) = challenged(&mut wire, &names(), algorithm);
        let long_base64 = format!("0b{}AA==", "A".repeat(1364));
        let proof = wire.ask(&Pdu::login(
            SECURITY_TO_OPERATIONAL,
            &format!("{answer} CHAP_I=7 CHAP_C={long_base64}"),
        ));
        let expected = chap_response(algorithm, "7", "array-secret-12", &[0; 1024]);
        assert_eq!(proof.pairs(), ["CHAP_N=array".to_owned(), format!("CHAP_R={expected}")]);
        assert_eq!(wire.ask(&Pdu::login(TO_FULL_FEATURE, "")).flags(), TO_FULL_FEATURE);
    }
    let mut discovery = switch.connect();
    let (_, answer) =
        challenged(&mut discovery, &format!("InitiatorName={HOST} SessionType=Discovery"), 5);
    assert_eq!(discovery.ask(&Pdu::login(0x83, &answer)).flags(), 0x83);
}

#[test]
fn chap_cannot_be_skipped_replayed_or_reflected() {
    let switch = Switch::with_disk(ACCOUNTS, FILE_LUN);
    for (flags, keys) in [
        (TO_FULL_FEATURE, ""),
        (OPERATIONAL, "AuthMethod=CHAP"),
        (0x83, ""),
        (0x83, "AuthMethod=None"),
        (0x81, "AuthMethod=CHAP CHAP_N=host CHAP_R=0x00"),
    ] {
        let response = switch.connect().ask(&Pdu::login(flags, &format!("{} {keys}", names())));
        assert_eq!(response.login_status(), 0x0201, "{flags:#x} {keys}");
    }
    let (_, old_answer) = challenged(&mut switch.connect(), &names(), 5);
    for attempt in 0..6 {
        let mut wire = switch.connect();
        let (challenge, answer) = challenged(&mut wire, &names(), 5);
        let (flags, keys) = match attempt {
            0 => (0x83, String::new()),
            1 => (TO_FULL_FEATURE, answer),
            2 => (0x83, old_answer.clone()),
            3 => (0x83, answer.replace("=host", "=other")),
            4 => (0x83, "AuthMethod=None".to_owned()),
            _ => (0x83, format!("{answer} CHAP_I=1 CHAP_C={}", challenge.to_uppercase())),
        };
        assert_eq!(wire.ask(&Pdu::login(flags, &keys)).login_status() >> 8, 2, "attempt {attempt}");
        wire.expect_closed();
    }
}

#[test]
fn secrets_are_write_only() {
    let switch = Switch::with_disk(ACCOUNTS, FILE_LUN);
    let exported = switch.cli("export").ok();
    assert_eq!(switch.apply(&exported).ok(), "No changes.\n");
    let with_secrets = switch.cli("export --secrets").ok();
    let changed = switch.apply(&with_secrets.replace("host-secret-12", "tiny-secret"));
    assert!(changed.out.contains("(new)") && changed.err.contains("12 to 16"), "{changed:?}");
    for shown in [exported, changed.out, switch.get("targets").to_string(), switch.log()] {
        assert!(!shown.contains("-secret"), "{shown}");
    }
    switch
        .apply(&with_secrets.replace("array-secret-12", "host-secret-12"))
        .fails(2, "must not serve both");
    Switch::start("")
        .apply(&switch.cli("export").ok())
        .fails(2, "line 3: target[0].chap.secret: it is missing");
}

#[test]
fn defaults_are_fast_and_each_can_be_set() {
    let offer = "ImmediateData=Yes InitialR2T=No FirstBurstLength=262144 MaxBurstLength=1048576 MaxConnections=4 HeaderDigest=CRC32C,None";
    let answers = |keys| {
        Switch::with_disk(keys, FILE_LUN)
            .connect()
            .ask(&Pdu::login_to(DISK, offer))
            .pairs()
            .join(" ")
    };
    assert_eq!(
        answers(""),
        format!(
            "TargetPortalGroupTag=1 {} MaxRecvDataSegmentLength=262144",
            offer.replace(",None", "")
        )
    );
    assert_eq!(
        answers(
            "alias = 'a'\nkeys = { immediatedata = false, InitialR2T = 'Yes', MaxBurstLength = 4096, MaxConnections = 1, HeaderDigest = 'None', MaxRecvDataSegmentLength = 512 }"
        ),
        "TargetPortalGroupTag=1 TargetAlias=a ImmediateData=No InitialR2T=Yes FirstBurstLength=4096 MaxBurstLength=4096 \
         MaxConnections=1 HeaderDigest=None MaxRecvDataSegmentLength=512"
    );
    let strict = Switch::with_disk("keys.DataDigest = 'CRC32C'", FILE_LUN);
    assert_eq!(strict.connect().ask(&Pdu::login_to(DISK, offer)).login_status(), 0x0200);
    strict
        .apply(&disk_table("keys.ErrorRecoveryLevel = 2", FILE_LUN))
        .fails(2, "keys.ErrorRecoveryLevel: give 0 or 1");
}

#[test]
fn access_covers_discovery_login_and_live_sessions() {
    let lister = Lister::of(&format!(
        "TargetName=relayed TargetAddress=x,7 TargetName={DISK} TargetAddress=x,7"
    ));
    let table = disk_table("initiator = ['*:host', 'b']\nfrom = '127.0.0.1'", FILE_LUN);
    let switch = Switch::with_table_and(&table, &format!("--upstream {}", lister.address));
    let record = |name: &str, tag| {
        [format!("TargetName={name}"), format!("TargetAddress={},{tag}", switch.portal())]
    };
    assert_eq!(switch.connect().discover(HOST), [record(DISK, 1), record("relayed", 7)].concat());
    assert_eq!(switch.connect().discover("stranger"), record("relayed", 7));
    assert_eq!(
        Wire::connect_from("127.0.0.2", switch.portal())
            .ask(&Pdu::login_to(DISK, ""))
            .login_status(),
        0x0202
    );

    let (mut stays, mut goes) = (Host::of(&switch), Host::named(&switch, "b"));
    assert_eq!(stays.ask(Pdu::text("SendTargets=")).pairs(), record(DISK, 1));
    switch.apply(&table.replace(", 'b'", "")).ok();
    goes.wire.expect_closed();
    assert_eq!(stays.test_unit_ready(), GOOD);
    switch.apply(&disk_table(ACCOUNTS, FILE_LUN)).ok();
    stays.wire.expect_closed();
}

#[test]
fn a_new_login_replaces_the_old_session_and_its_held_write() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut old = Host::of(&switch);
    assert_eq!(old.put("16", &[]), GOOD);
    assert_eq!(old.ask(old.command(&cdb16("8a00", 0, 1), 512, 0)).opcode(), R2T);
    let mut new = Host::new_session(switch.portal(), HOST, "");
    old.wire.expect_closed();
    assert_eq!(new.test_unit_ready(), "06/29/07");
    assert_eq!(Host::named(&switch, "other").read(0, 1).good(), [0; 512]);
    assert_eq!(new.ask(Pdu::new(LOGOUT, FINAL)).header[..3], [LOGOUT_RESPONSE, FINAL, 0]);
    new.wire.expect_closed();
}
