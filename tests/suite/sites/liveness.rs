//! A slow or paused array is not a cut path.

use std::thread::sleep;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::*;

const QUICK: &str = "--path-timeout 1s";
const LONG: Duration = Duration::from_secs(4);

/// Has a command wait while the array pauses, and checks that it ends on the same connection.
#[track_caller]
fn assert_outlasts_a_pause(switch: &Switch, array: &Array) {
    let mut host = Host::of(switch);
    array.habits().is_paused = true;
    host.submit("00", &[], 0);
    sleep(LONG);
    array.habits().is_paused = false;
    let status = std::iter::repeat_with(|| host.wire.receive()).find(|pdu| pdu.opcode() != NOP_IN);
    assert_eq!(outcome(&status.unwrap()), GOOD);
}

#[test]
fn a_redirected_session_outlasts_a_pause() {
    let (group, member) = (Array::with(&[]), Array::with(&[DISK]));
    group.habits().redirect_to = Some(member.address);
    let other_group = Array::with(&[DISK]);
    other_group.habits().tag = 2;
    for via in [&[group.address][..], &[group.address, other_group.address]] {
        let table = route(via, "redirects = '127.0.0.0/8'");
        assert_outlasts_a_pause(&Switch::with_table_and(&table, QUICK), &member);
    }
}

#[test]
fn a_session_outlasts_a_pause_unless_its_own_backup_could_serve_it() {
    let (array, spare) = (Array::with(&[DISK]), Array::with(&[DISK]));
    let both = [array.address, spare.address];
    let of_another = route(&both, "target = 'other'").replace("'r'", "'other'");
    for table in [
        route(&[array.address, unused_address()], ""),
        route(&both, &format!("drained = '{}'", spare.address)),
        of_another + &route(&[array.address], ""),
    ] {
        assert_outlasts_a_pause(&Switch::with_table_and(&table, QUICK), &array);
    }
}

#[test]
fn a_backup_that_lacks_the_target_or_could_not_fence_ends_no_session() {
    let (array, empty, other_group) =
        (Array::with(&[DISK]), Array::with(&[]), Array::with(&[DISK]));
    other_group.habits().tag = 2;
    let via = [array.address, empty.address, other_group.address];
    assert_outlasts_a_pause(&Switch::with_table_and(&route(&via, ""), QUICK), &array);
}

#[test]
fn a_backup_that_leads_to_the_same_paused_array_ends_no_session() {
    let array = Array::with(&[DISK]);
    let middle = [(); 2].map(|()| Switch::start(&format!("{QUICK} --upstream {}", array.address)));
    let front = Switch::with_table_and(&route(&middle.each_ref().map(Switch::portal), ""), QUICK);
    assert_outlasts_a_pause(&front, &array);
}

#[test]
fn a_paused_controller_loses_its_sessions_to_a_partner_that_answers() {
    let (array, partner) = (Array::with(&[DISK]), Array::with(&[DISK]));
    let switch = Switch::with_table_and(&route(&[array.address, partner.address], ""), QUICK);
    let mut host = Host::of(&switch);
    array.habits().is_paused = true;
    while host.wire.try_receive().is_some() {}
    switch.wait_for_log("the path is cut");
    let _host = Host::of(&switch);
    assert_eq!(switch.wait_for_sessions(1)[0]["via"], partner.address.to_string());
}

#[test]
fn the_sessions_of_many_targets_move_when_a_partner_takes_over_late() {
    let names: Vec<_> = (0..300).map(|index| format!("t{index}")).collect();
    let array = Array::with(&names.iter().map(String::as_str).collect::<Vec<_>>());
    let partner = Array::with(&[]);
    let switch =
        Switch::with_table_and(&route(&[array.address, partner.address], ""), "--path-timeout 2s");
    let hosts: Vec<_> =
        names.iter().map(|name| Host::by(switch.portal(), &Pdu::login_to(name, ""))).collect();
    array.habits().is_paused = true;
    sleep(LONG);
    switch.wait_for_sessions(hosts.len());
    partner.habits().targets = names;
    switch.wait_for_sessions(0);
}

#[test]
fn a_bridge_that_accepts_nothing_during_a_long_command_keeps_its_session() {
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let address = unused_address();
    listener.bind(&address.into()).unwrap();
    listener.listen(1).unwrap();
    let switch = Switch::start(&format!("{QUICK} --upstream {address}"));
    let (mut initiator, login) = (switch.connect(), Pdu::login_to(DISK, ""));
    initiator.send(&login);
    let mut bridge = Wire::new(listener.accept().unwrap().0.into());
    bridge.receive();
    bridge.send(&login.answer(100));
    initiator.receive();
    let rewind = Pdu::new(COMMAND, FINAL).set(ITT, 1).set(CMD_SN, 1).put(32, &[1]);
    initiator.send(&rewind.clone().set(EXP_STAT_SN, 101));
    sleep(2 * LONG);
    bridge.send(&rewind.answer(101));
    assert_eq!(outcome(&initiator.receive()), GOOD);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err(), "a probe has taken a place in its queue");
}

#[test]
fn a_slow_login_succeeds_with_or_without_a_dead_backup() {
    let array = Array::with(&[DISK]);
    array.habits().login_delay = Duration::from_secs(9);
    std::thread::scope(|scope| {
        for via in [vec![array.address], vec![array.address, unused_address()]] {
            scope.spawn(move || assert_eq!(login_status(&Switch::with_table(&route(&via, ""))), 0));
        }
    });
}

#[test]
fn a_passive_controller_is_passed_over_and_not_found_is_final_only_if_all_say_so() {
    let (passive, active) = (Array::with(&[]), Array::with(&[DISK]));
    let status = |backup| login_status(&Switch::with_table(&route(&[passive.address, backup], "")));
    assert_eq!(status(active.address), 0);
    assert_eq!(status(unused_address()), 0x0301);
    active.habits().targets.clear();
    assert_eq!(status(active.address), 0x0203);
}

#[test]
fn every_probe_logs_out_and_probes_can_be_turned_off() {
    let (array, probed, spared) =
        (Array::with(&[DISK]), Array::with(&[DISK]), Array::with(&[DISK]));
    let start = |backup: &Array, flags: &str| {
        Switch::with_table_and(&route(&[array.address, backup.address], ""), flags)
    };
    let switches = [start(&probed, QUICK), start(&spared, &format!("{QUICK} --no-probes"))];
    let _hosts = switches.each_ref().map(Host::of);
    sleep(LONG);
    wait_for("a logout for each login", || {
        let heard = &probed.habits().heard;
        let logins = heard.iter().filter(|pdu| pdu.value("InitiatorName").is_some()).count();
        let logouts = heard.iter().filter(|pdu| pdu.opcode() == LOGOUT).count();
        (logins > 0 && logins == logouts).then_some(())
    });
    assert_eq!(spared.habits().heard, []);
}
