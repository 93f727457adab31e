use rustix::process::Signal;

use super::*;

/// A disk, two switches that lead to it, and one in front of those.
fn diamond(arguments: &str) -> [Switch; 4] {
    let disk = Switch::with_disk("", RAM_LUN);
    let [primary, backup] = [(); 2].map(|()| Switch::to(disk.portal()));
    [
        Switch::with_table_and(&route(&[primary.portal(), backup.portal()], ""), arguments),
        primary,
        backup,
        disk,
    ]
}

#[test]
fn a_silent_path_loses_even_its_idle_sessions_and_is_passed_over_until_it_answers() {
    let [front, primary, backup, _disk] = diamond("--path-timeout 2s");
    let mut host = Host::of(&front);
    assert_eq!(host.write(0, &[7; 512]), GOOD);
    primary.process.signal(Signal::STOP);
    host.wire.expect_closed();
    front.wait_for_log("the path is cut");
    assert_eq!(Host::of(&front).read(0, 1).good(), [7; 512]);
    backup.wait_for_log("logged in");
    assert_eq!(
        ["hop-down", "\"backup"].map(|name| front.metric(&["findings_total", name])),
        [1.0; 2]
    );

    primary.process.signal(Signal::CONT);
    wait_for_hop(&front, 0, "up");
    let _host = Host::of(&front);
    assert_eq!(front.wait_for_sessions(1)[0]["via"], primary.portal().to_string());
    assert!(!(primary.log() + &backup.log()).contains("probe"));
}

#[test]
fn a_session_that_answers_pings_spares_its_next_hop_all_probes() {
    let (mock, spare) = (Mock::new(), unused_address());
    let switch = Switch::with_table_and(&route(&[mock.address, spare], ""), "--path-timeout 3s");
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    let mut upstream = mock.accept();
    for stat_sn in [99, 100] {
        let request = upstream.receive();
        upstream.send(&request.answer(stat_sn));
    }
    assert_eq!(initiator.receive().flags(), TO_FULL_FEATURE);
    for stat_sn in [101, 102] {
        let ping = upstream.receive();
        upstream.send(&ping.answer(stat_sn));
        let notice = initiator.receive();
        assert_eq!((ping.opcode(), notice.get(ITT), notice.get(STAT_SN)), (NOP_OUT, RESERVED, 101));
    }
    assert_eq!(switch.get("hops")[0]["state"], "up");
    assert!(!mock.was_contacted());
}

#[test]
fn a_next_hop_that_fails_a_login_half_way_is_passed_over_by_the_next_login() {
    let (primary, disk) = (Mock::new(), Switch::with_disk("", RAM_LUN));
    let front = Switch::with_table(&route(&[primary.address, disk.portal()], ""));
    let (mut initiator, request) = (front.connect(), Pdu::login_to(DISK, "").put(1, &[SECURITY]));
    initiator.send(&request);
    let mut upstream = primary.accept();
    upstream.receive();
    upstream.send(&request.answer(1));
    initiator.receive();
    initiator.send(&request);
    upstream.receive();
    upstream.send(&request.answer(2).with_login_status(0x0301));
    assert_eq!(initiator.receive().login_status(), 0x0301);
    assert_eq!(login_status(&front), 0);
    assert!(!primary.was_contacted());
}

#[test]
fn an_abandoned_login_that_arrives_late_evicts_nobody() {
    let (disk, slow_path) = (Switch::with_disk("", RAM_LUN), Mock::new());
    let front = Switch::with_table(&route(&[slow_path.address, disk.portal()], ""));
    let mut host = Host::of(&front);
    let delayed = slow_path.accept().receive();
    assert_eq!(disk.connect().ask(&delayed).login_status(), 0);
    assert_eq!(host.write(0, &[1; 512]), GOOD);
}

#[test]
fn a_backup_that_leads_elsewhere_is_warned_of_before_it_is_needed() {
    let (disk, other_group, empty) =
        (Switch::with_disk("", RAM_LUN), Mock::new(), Switch::start(""));
    let front = Switch::with_table_and(
        &route(&[disk.portal(), other_group.address, empty.portal()], ""),
        "--path-timeout 1s",
    );
    let _host = Host::of(&front);
    wait_for("the comparison", || {
        let mut wire = other_group.accept();
        let request = wire.try_receive()?;
        wire.send(&request.answer(1).keys("TargetPortalGroupTag=2"));
        request.value("TargetName").map(|_| assert_eq!(request.flags(), SECURITY))
    });
    front.wait_for_log("leads to portal group 2");
    front.wait_for_log("does not have");
    wait_for("the findings", || {
        (front.metric(&["findings_total", "unsafe-backup"]) == 2.0).then_some(())
    });
    front.cli("rule add unrelated --action alert --match lun==9").ok();
    assert!(front.cli("route hops").ok().contains("would not fence"));
}

#[test]
fn draining_moves_sessions_to_the_backup_until_it_is_undone() {
    let [front, primary, backup, _disk] = diamond("");
    let mut host = Host::of(&front);
    front.cli(&format!("route drain {}", primary.portal())).ok();
    assert_eq!(host.receive().header[..1], [0x32]);
    host.ask(Pdu::new(LOGOUT | IMMEDIATE, FINAL).set(ITT, 9));
    drop(host);
    primary.wait_for_sessions(0);

    let front = front.restart("");
    let host = Host::of(&front);
    backup.wait_for_sessions(1);
    drop(host);
    assert!(front.cli(&format!("route drain {}", backup.portal())).err.contains("every next hop"));
    assert_eq!(login_status(&front), 0x0301);
    front.cli(&format!("route drain {} --undo", primary.portal())).ok();
    let _host = Host::of(&front);
    primary.wait_for_sessions(1);
    front.cli("route drain 127.0.0.1:9").fails(2, "no stored route");
}

#[test]
fn sessions_are_still_drained_and_watched_after_their_route_has_changed() {
    let [front, primary, backup, _disk] = diamond("--path-timeout 2s");
    let renamed = |via: &[SocketAddr], keys: &str| {
        front.apply(&route(via, keys).replace("'r'", "'renamed'")).ok()
    };
    let mut host = Host::of(&front);
    renamed(&[primary.portal(), backup.portal()], &format!("drained = '{}'", primary.portal()));
    assert_eq!(host.receive().header[..1], [0x32]);

    let mut host = Host::of(&front);
    backup.process.signal(Signal::STOP);
    renamed(&[primary.portal()], "");
    host.wire.expect_closed();
    front.wait_for_log("the path is cut");
}
