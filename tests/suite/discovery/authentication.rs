//! Initiators that offer only CHAP, as ESXi does.

use md5::{Digest, Md5};

use super::*;

const ACCOUNT: &str = "chap = { user = 'remote', secret = 'the-arrays-secret' }";

/// The names that it is told, or the status that refuses it.
fn discover(switch: &Switch, user: &str, secret: &str) -> Result<Vec<String>, u16> {
    let mut wire = switch.connect();
    let mut ask = |flags, keys: &str| {
        let response = wire.ask(&Pdu::login(flags, keys));
        Some(response.login_status()).filter(|status| *status != 0).map_or(Ok(response), Err)
    };
    ask(SECURITY, &format!("InitiatorName={HOST} SessionType=Discovery AuthMethod=CHAP"))?;
    let challenge = ask(SECURITY, "CHAP_A=5")?;
    let identifier: u8 = challenge.value("CHAP_I").unwrap().parse().unwrap();
    let random = bytes(&challenge.value("CHAP_C").unwrap()[2..]);
    let answer = hex::encode(Md5::digest([&[identifier], secret.as_bytes(), &random].concat()));
    ask(SECURITY_TO_OPERATIONAL, &format!("CHAP_N={user} CHAP_R=0x{answer}"))?;
    ask(TO_FULL_FEATURE, "")?;
    Ok(names(wire.ask_text("SendTargets=All", 1).0))
}

#[test]
fn either_the_upstreams_account_or_a_local_one_lists_everything() {
    // Its discovery takes CHAP, and does not demand it.
    let mut array = Switch::with_disk(ACCOUNT, RAM_LUN);
    let relayed = route(&[array.portal()], "");
    let switch = Switch::with_table(&(relayed.clone() + &local_target("")));
    let all = Ok(vec![LOCAL.to_owned(), DISK.to_owned()]);
    assert_eq!(discover(&switch, "remote", "the-arrays-secret"), all);
    assert_eq!(discover(&switch, "remote", "a-wrong-secret"), Err(0x0201));

    for user in ["local", "remote"] {
        let own = format!("chap = {{ user = '{user}', secret = 'the-local-secret' }}");
        switch.apply(&(relayed.clone() + &local_target(&own))).ok();
        assert_eq!(discover(&switch, user, "the-local-secret"), all);
        assert_eq!(discover(&switch, "remote", "the-arrays-secret"), all);
        assert_eq!(discover(&switch, user, "a-wrong-secret"), Err(0x0201));
    }
    assert_eq!((findings(&switch, "discovery-failed"), switch.violations()), (0.0, vec![]));

    switch.apply(&(relayed + &local_target(""))).ok();
    array.process.kill();
    assert_eq!(discover(&switch, "remote", "the-arrays-secret"), Err(0x0301));
}

#[test]
#[ignore = "needs tgt"]
fn an_upstream_that_demands_chap_is_no_failure_and_its_last_list_is_not_for_strangers() {
    let mut tgt = crate::peers::Tgt::start(DISK, 8 << 20);
    tgt.admin("--op new --mode account --user remote --password the-arrays-secret");
    tgt.admin("--op bind --mode account --user remote");
    let own = local_target("chap = { user = 'local', secret = 'the-local-secret' }");
    let switch = Switch::with_table(&(route(&[tgt.portal], "") + &own));
    let list = |account: &str| {
        let line = format!("iscsi-ls iscsi://{account}{}", switch.portal());
        let listed = crate::peers::run(&line).ok();
        [LOCAL, DISK].map(|name| listed.contains(name))
    };
    assert_eq!(list("remote%the-arrays-secret@"), [true, true]);
    assert_eq!(findings(&switch, "discovery-failed"), 0.0);
    assert_eq!(list(""), [true, false]);
    switch.wait_for_log("discovery could not list");
    tgt.process.kill();
    assert_eq!([list(""), list("remote%the-arrays-secret@")], [[true, false], [true, true]]);
}

#[test]
fn a_wrong_upstream_secret_is_not_blamed_on_the_initiator() {
    let guarded = "chap = { user = 'switch', secret = 'the-arrays-secret' }\ndiscovery_chap = true";
    let array = Switch::with_disk(guarded, FILE_LUN);
    let switch = Switch::with_table(&route(
        &[array.portal()],
        "upstream_chap = { user = 'switch', secret = 'a-wrong-secret' }",
    ));
    let login = Pdu::login(TO_FULL_FEATURE, &format!("InitiatorName={HOST} SessionType=Discovery"));
    assert_eq!(switch.connect().ask(&login).login_status(), 0x0300);
}
