//! Next hops with names, looked up by the C library at a name server of the test's own.

use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::*;

/// The address of every name. With None, the name server is silent.
type Answer = Mutex<Option<IpAddr>>;

fn serve_names(socket: &UdpSocket, answer: &Weak<Answer>) {
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let mut query = [0; 512];
    while let Some(answer) = answer.upgrade() {
        let Ok((len, client)) = socket.recv_from(&mut query) else { continue };
        let Some(IpAddr::V4(ip)) = *answer.lock().unwrap() else { continue };
        let mut reply = query[..len].to_vec();
        reply[2..4].copy_from_slice(&[0x85, 0x80]);
        if reply[len - 4..len - 2] == [0, 1] {
            reply[7] = 1;
            reply.extend(bytes("c00c 0001 0001 00000000 0004").into_iter().chain(ip.octets()));
        }
        socket.send_to(&reply, client).unwrap();
    }
}

/// A switch that knows `array` only as `array.test`.
fn switch_to(array: &Array) -> (Switch, Arc<Answer>) {
    let (server, answer) = (unused_address().ip(), Arc::new(Mutex::new(Some(array.address.ip()))));
    let (socket, weak) = (UdpSocket::bind((server, 53)).unwrap(), Arc::downgrade(&answer));
    std::thread::spawn(move || serve_names(&socket, &weak));
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("resolv.conf"), format!("nameserver {server}\n")).unwrap();
    let mut command = Command::new("unshare");
    let script = r#"mount --bind resolv.conf /etc/resolv.conf && exec "$0" "$@""#;
    command.args(["--mount", "sh", "-c", script, &binary()]);
    let flags = format!("--path-timeout 2s --upstream array.test:{}", array.address.port());
    (Switch::start_by(command, dir, &flags), answer)
}

#[test]
#[ignore = "needs root"]
fn a_dead_name_server_stops_no_login() {
    let array = Array::with(&[DISK]);
    let (switch, answer) = switch_to(&array);
    drop(Host::of(&switch));
    *answer.lock().unwrap() = None;
    for _ in 0..3 {
        std::thread::sleep(Duration::from_millis(300));
        assert_eq!(Host::of(&switch).test_unit_ready(), GOOD);
    }
}

#[test]
#[ignore = "needs root"]
fn a_session_follows_a_name_that_moves_off_a_silent_address() {
    let old = Array::with(&[DISK]);
    let new = Array::at((unused_address().ip(), old.address.port()).into(), &[DISK]);
    let (switch, answer) = switch_to(&old);
    let mut host = Host::of(&switch);
    old.habits().is_paused = true;
    *answer.lock().unwrap() = Some(new.address.ip());
    while host.wire.try_receive().is_some() {}
    switch.wait_for_log("the path is cut");
    assert_eq!(Host::of(&switch).test_unit_ready(), GOOD);
    assert!(new.names_asked().contains(&DISK.to_owned()));
}
