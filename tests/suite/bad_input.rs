//! Mistakes and misbehaviour get a message that names the cause, and cost nothing else.

use std::fs;
use std::process::Command;

use crate::support::*;

#[test]
fn bad_logins_are_refused_with_their_cause() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let oversize = Pdu::login(SECURITY, "").put(5, &[0xff, 0xff, 0xff]);
    for (request, status, cause) in [
        (Pdu::login(SECURITY, "TargetName=t"), 0x0207, "has no InitiatorName"),
        (Pdu::login(SECURITY, "InitiatorName=i"), 0x0207, "has no TargetName"),
        (Pdu::login(SECURITY, "InitiatorName=i garbage"), 0x0200, "item 2 of the text"),
        (Pdu::login(FINAL | CONTINUE, "InitiatorName=i"), 0x0200, "both the C and the T bit"),
        (Pdu::login_to(DISK, "").with_ahs(b"A=b\0"), 0x0200, "has an additional header"),
        (oversize, 0x0200, "announces 16777215 bytes of data, and the limit is 8192"),
    ] {
        let mut initiator = switch.connect();
        assert_eq!(initiator.ask(&request).login_status(), status);
        initiator.expect_closed();
        switch.wait_for_log(cause);
    }
    let mut endless = switch.connect();
    let piece = Pdu::login(CONTINUE, "").with_data(&[b'x'; 8192]);
    assert_eq!((0..100).position(|_| endless.ask(&piece).login_status() == 0x0200), Some(8));

    let mut browser = switch.connect();
    browser.write(b"GET / HTTP/1.1\r\n\r\n");
    browser.expect_closed();
    switch.wait_for_log("this port speaks iSCSI only");
    assert!(!mock.was_contacted());
    assert_alive(&mut mock.session(&switch, DISK));
}

#[test]
fn a_login_that_never_finishes_is_ended_but_an_idle_session_is_not() {
    let mock = Mock::new();
    let switch = Switch::start(&format!("--upstream {} --login-timeout 2s", mock.address));
    let mut idle = mock.session(&switch, DISK);
    let (mut mute, mut halfway) = (switch.connect(), switch.connect());
    let mut upstream =
        mock.admit(&mut halfway, &Pdu::login_to("other", "").put(1, &[OPERATIONAL]), "");
    for leg in [&mut mute, &mut halfway, &mut upstream] {
        leg.expect_closed();
    }
    switch.wait_for_log("did not finish its login in 2s");
    assert_alive(&mut idle);
}

#[test]
fn a_bare_connect_and_close_is_no_error() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    drop(switch.connect());
    switch.connect().reset();
    let _session = mock.session(&switch, DISK);
    switch.wait_for_log("logged in");
    assert!(!switch.log().contains("WARN"));
}

#[test]
fn connections_over_the_limit_are_refused() {
    let mock = Mock::new();
    let switch = Switch::start(&format!("--upstream {} --max-connections 1", mock.address));
    let mut session = mock.session(&switch, DISK);
    assert_eq!(switch.connect().ask(&Pdu::login_to("other", "")).login_status(), 0x0302);
    assert_alive(&mut session);
}

#[test]
fn a_second_daemon_leaves_the_first_alone() {
    let switch = Switch::with_table("[[route]]\nname = 'kept'\nvia = 'a'");
    fs::write(switch.path("empty.toml"), "").unwrap();
    switch
        .cli("run --listen 127.0.0.1:0 --console 127.0.0.1:0 --config empty.toml")
        .fails(1, "already running");
    assert!(switch.cli("export").ok().contains("kept"));
}

#[test]
fn a_start_that_fails_changes_nothing() {
    let mut switch = Switch::with_table("[[route]]\nname = 'kept'\nvia = 'a'");
    switch.process.kill();
    fs::write(switch.path("empty.toml"), "").unwrap();
    let taken = Mock::new();
    for (listen, console) in [(taken.address, unused_address()), (unused_address(), taken.address)]
    {
        let failed =
            switch.cli(&format!("run --listen {listen} --console {console} --config empty.toml"));
        failed.fails(1, &format!("cannot listen on {}: Address already in use", taken.address));
    }
    switch.cli("run --config absent.toml").fails(2, "cannot read absent.toml");
    switch.cli("run --advertise 0.0.0.0").fails(2, "wildcard");
    assert!(switch.restart("").cli("export").ok().contains("kept"));
}

#[test]
fn a_wrong_file_names_its_line_and_key_and_changes_nothing() {
    let switch = Switch::with_table("[[route]]\nname = 'kept'\nvia = 'a'");
    let wrong = "[[route]]\nname = 'new'\nvia = 'a'\n\n[[route]]\nname = 'b'\nfrom = ['10.0.0.0/33']\nvia = 'a'";
    switch
        .apply(wrong)
        .fails(2, "table.toml, line 7: route[1].from[0]: \"10.0.0.0/33\" is not an address");
    assert_eq!(switch.get("routes")[0]["name"], "kept");
}

#[test]
fn commands_say_when_no_switch_runs() {
    let dir = tempfile::tempdir().unwrap();
    Ran::of(Command::new(binary()).arg("sessions").arg("--data-dir").arg(dir.path()))
        .fails(1, "no switch is running");
    let mut switch = Switch::start("");
    switch.process.kill();
    switch.cli("sessions").fails(1, "is it running?");
}
