//! `/readyz` follows the storage, and `/healthz` the process.

use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use rustix::process::Signal;

use crate::sites::{RAM_LUN, login_status, route, wait_for_hop};
use crate::support::*;

fn status(switch: &Switch, path: &str) -> u16 {
    switch.http("GET", path, &[], "").0
}

#[track_caller]
fn wait_for_readiness(switch: &Switch, wanted: u16) {
    wait_for("readiness", || (status(switch, "/readyz") == wanted).then_some(()));
}

#[test]
fn it_is_ready_while_any_next_hop_takes_logins() {
    let (first, second) = (unused_address(), unused_address());
    let switch = Switch::with_table_and(&route(&[first, second], ""), "--path-timeout 1s");
    wait_for_readiness(&switch, 503);
    assert_eq!(status(&switch, "/healthz"), 200);
    let array = Array::at(second, &[DISK]);
    wait_for_readiness(&switch, 200);
    switch.cli(&format!("route drain {second}")).ok();
    assert_eq!(status(&switch, "/readyz"), 503);
    switch.cli(&format!("route drain {second} --undo")).ok();
    wait_for_readiness(&switch, 200);
    drop(array);
    wait_for_readiness(&switch, 503);
}

#[test]
fn it_is_ready_while_any_disk_is_online() {
    let switch = Switch::start("");
    assert_eq!(
        switch.http("GET", "/readyz", &[], ""),
        (503, "the table has no route and no disk\n".into())
    );
    switch.apply(&disk_table("", FILE_LUN)).ok();
    assert_eq!(status(&switch, "/readyz"), 200);
    std::fs::write(switch.path("data/disks/disk.img"), "").unwrap();
    wait_for_readiness(&switch, 503);
}

#[test]
fn an_array_that_pauses_under_a_session_does_not_move_the_address() {
    let array = Switch::with_disk("", RAM_LUN);
    let switch = Switch::with_table_and(&route(&[array.portal()], ""), "--path-timeout 1s");
    let mut host = Host::of(&switch);
    array.process.signal(Signal::STOP);
    host.submit("00", &[], 0);
    wait_for_hop(&switch, 0, "down");
    assert_eq!(status(&switch, "/readyz"), 200);
    array.process.signal(Signal::CONT);
    host.finish().good();
}

#[test]
fn a_switch_that_waits_for_a_command_before_it_stops_says_so() {
    let array = Switch::with_disk("", RAM_LUN);
    let mut switch = Switch::with_table_and(&route(&[array.portal()], ""), "--stop-timeout 1h");
    let mut host = Host::of(&switch);
    array.process.signal(Signal::STOP);
    host.submit("00", &[], 0);
    wait_for("the command", || (switch.get("sessions")[0]["commands"] == 2).then_some(()));
    switch.process.signal(Signal::TERM);
    wait_for_readiness(&switch, 503);
    assert_eq!(status(&switch, "/healthz"), 503);
    array.process.signal(Signal::CONT);
    assert_eq!(switch.process.exit_code(), Some(0));
}

#[test]
fn a_hop_that_refuses_probes_does_not_vouch_for_a_lost_network() {
    let (used, guarded) = (Array::with(&[DISK]), Array::with(&[DISK]));
    guarded.habits().refusal = 0x0201;
    let table = route(&[used.address, guarded.address], "");
    let switch = Switch::with_table_and(&table, "--path-timeout 1s");
    (0..2).for_each(|hop| wait_for_hop(&switch, hop, "up"));
    assert_eq!(status(&switch, "/readyz"), 200);
    drop((used, guarded));
    wait_for_readiness(&switch, 503);
}

#[test]
fn an_array_that_starts_to_hang_up_on_probes_does_not_keep_logins_away_for_good() {
    let array = Array::with(&[DISK]);
    let switch = Switch::with_table_and(&route(&[array.address], ""), "--path-timeout 400ms");
    wait_for_hop(&switch, 0, "up");
    array.habits().is_down = true;
    wait_for_readiness(&switch, 503);
    wait_for("the switch to leave it to logins", || {
        (status(&switch, "/readyz") == 200 && switch.get("hops")[0]["state"] == "unknown")
            .then_some(())
    });
}

#[test]
fn a_login_does_not_wait_for_a_lost_array_once_the_address_may_leave() {
    let address = unused_address();
    let array = Array::at(address, &[DISK]);
    let switch = Switch::with_table_and(&route(&[address], ""), "--path-timeout 1s");
    wait_for_hop(&switch, 0, "up");
    assert_eq!(status(&switch, "/readyz"), 200);
    drop(array);
    // With its queue full, a listener lets further connections wait without a word.
    let silent = wait_for("the address", || TcpListener::bind(address).ok());
    socket2::SockRef::from(&silent).listen(0).unwrap();
    let _queued = TcpStream::connect_timeout(&address, Duration::from_secs(1));
    wait_for_readiness(&switch, 503);
    assert_eq!(login_status(&switch), 0x0301);
    switch.wait_for_log("this switch is no longer ready");
}
