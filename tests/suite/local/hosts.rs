//! One target for many hosts: an account for each, and LUNs that only some see.

use super::login::chap_response;
use crate::support::*;

const ACCOUNTS: &str = "chap = [{ user = 'pc1', secret = 'secret-of-pc1' }, { user = 'pc2', secret = 'secret-of-pc2' }]";

fn luns(host: &mut Host) -> Vec<u8> {
    host.get("a0 00 00 000000 00000100", 256).good()[8..].chunks(8).map(|lun| lun[1]).collect()
}

fn ram_lun(id: u8, keys: &str) -> String {
    format!(
        "[[target.lun]]\nid = {id}\nram = true\nsize = '1MiB'\nnaa = '300000000000000{id}'\n{keys}\n"
    )
}

/// The session, or the status with which the login was refused.
fn log_in(switch: &Switch, names: &str, user: &str, secret: &str) -> Result<Host, u16> {
    let mut wire = switch.connect();
    wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, &format!("{names} AuthMethod=CHAP,None")));
    let challenge = wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, "CHAP_A=5"));
    let [identifier, value] = ["CHAP_I", "CHAP_C"].map(|key| challenge.value(key).unwrap());
    let response = chap_response(5, &identifier, secret, &bytes(&value[2..]));
    let proof = Pdu::login(SECURITY_TO_OPERATIONAL, &format!("CHAP_N={user} CHAP_R={response}"));
    let (last, mut answer) = (Pdu::login(TO_FULL_FEATURE, ""), wire.ask(&proof));
    if answer.login_status() == 0 {
        answer = wire.ask(&last);
    }
    match answer.login_status() {
        0 => Ok(Host::after(wire, &last, answer)),
        refused => Err(refused),
    }
}

#[test]
fn each_account_has_its_own_secret_session_and_luns() {
    let masked = ram_lun(1, "chap_user = 'pc1'") + &ram_lun(2, "chap_user = 'pc2'");
    let switch = Switch::with_disk(ACCOUNTS, &format!("{FILE_LUN}\n{masked}"));
    let try_as = |name, user, secret| {
        log_in(&switch, &format!("InitiatorName={name} TargetName={DISK}"), user, secret)
    };
    assert_eq!(try_as("one", "pc1", "secret-of-pc2").err(), Some(0x0201));
    let mut first = try_as("one", "pc1", "secret-of-pc1").unwrap();
    let mut second = try_as("two", "pc2", "secret-of-pc2").unwrap();
    assert_eq!([luns(&mut first), luns(&mut second)], [[0, 1], [0, 2]]);
    assert_eq!(
        try_as("one", "pc2", "secret-of-pc2").err(),
        Some(0x0202),
        "it would end pc1's session"
    );

    // The table comes back without its secrets, and with one account less.
    let without_pc2 = "chap = { user = 'pc1' }";
    switch.apply(&disk_table(without_pc2, FILE_LUN)).ok();
    second.wire.expect_closed();
    assert_eq!(luns(&mut first), [0]);
    assert_eq!(switch.get("targets")[0]["chap"]["user"], "pc1");
}

#[test]
fn a_lun_that_is_not_shown_cannot_be_reached_in_any_way() {
    let table = |pattern| {
        format!(
            "{FILE_LUN}\nnaa = '3000000000000000'\n{}",
            ram_lun(1, &format!("initiator = '{pattern}'"))
        )
    };
    let switch = Switch::with_disk("", &table("*:PC1"));
    let (mut owner, mut other) =
        (Host::named(&switch, "iqn.a:pc1"), Host::named(&switch, "iqn.a:pc2"));
    owner.use_lun(1);
    assert_eq!([owner.write(0, &[1; 512]), owner.put("16", &[])], [GOOD; 2]);
    assert_eq!([luns(&mut owner), luns(&mut other)], [vec![0, 1], vec![0]]);

    let unit =
        |last| format!("e4000000 01030008 300000000000000{last} {} 00000200", "00".repeat(12));
    let segment = "02000018 0000 0001 0000 0001 0000000000000000 0000000000000000";
    let list =
        bytes(&format!("0018 0040 00000000 0000001c 00000000 {} {} {segment}", unit(1), unit(0)));
    assert_eq!(other.put("83 00 0000000000000000 0000006c", &list), "0a/0d/02");
    assert_eq!(other.ask(Pdu::new(TASK | IMMEDIATE, FINAL | 6)).header[2], 0);
    assert_eq!(owner.test_unit_ready(), GOOD, "a target reset leaves it alone");
    other.lun = 1;
    assert_eq!(
        (other.read(0, 1).outcome.as_str(), other.get("12 00 00 0024", 36).good()[0]),
        ("05/25/00", 0x7f)
    );

    switch.apply(&disk_table("", &table("*:pc2"))).ok();
    assert_eq!(owner.write(0, &[2; 512]), "05/25/00");
    assert_eq!(other.attentions(), ["06/29/00", "06/3f/0e"]);
    assert_eq!(other.read(0, 1).good(), [1; 512]);
}

#[test]
fn discovery_can_demand_an_account() {
    let guarded = disk_table(&format!("{ACCOUNTS}\ndiscovery_chap = true"), FILE_LUN);
    let switch = Switch::with_table(&guarded);
    let names = "InitiatorName=one SessionType=Discovery";
    let listed = |mut host: Host| {
        let answer = host.ask(Pdu::new(TEXT, FINAL).set(TTT, RESERVED).keys("SendTargets=All"));
        answer.pairs().iter().filter(|pair| pair.starts_with("TargetName")).count()
    };
    let without_chap = Pdu::login(TO_FULL_FEATURE, names);
    assert_eq!(switch.connect().ask(&without_chap).login_status(), 0x0201);
    assert_eq!(log_in(&switch, names, "pc2", "wrong").err(), Some(0x0201));
    assert_eq!(listed(log_in(&switch, names, "pc2", "secret-of-pc2").unwrap()), 1);

    let open = "[[target]]\nname = 'iqn.2026-12.test:open'\n";
    switch.apply(&format!("{guarded}{open}")).ok();
    assert_eq!(listed(Host::by(switch.portal(), &without_chap)), 1);
    assert_eq!(listed(log_in(&switch, names, "pc1", "secret-of-pc1").unwrap()), 2);
    let namesake = "chap = { user = 'pc1', secret = 'another-secret' }";
    switch.apply(&format!("{guarded}{open}{namesake}")).fails(2, "choose another name");
}
