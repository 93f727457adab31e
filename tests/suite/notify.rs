//! What the switch tells a service manager on `NOTIFY_SOCKET`.

use std::io::ErrorKind;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::*;

const FILLER: &str = "FILLER=1";

struct Manager {
    socket: UnixDatagram,
    /// As `NOTIFY_SOCKET` gives it.
    name: String,
    _dir: TempDir,
}

impl Manager {
    /// One with a path, and one with an abstract name.
    fn of_each_kind() -> [Self; 2] {
        ["", "@"].map(|prefix| {
            let dir = TempDir::new().unwrap();
            let path = dir.path().join("notify").display().to_string();
            let address = match prefix {
                "" => SocketAddr::from_pathname(&path),
                _ => SocketAddr::from_abstract_name(&path),
            };
            let socket = UnixDatagram::bind_addr(&address.unwrap()).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            Self { socket, name: format!("{prefix}{path}"), _dir: dir }
        })
    }

    /// It starts on another thread, so that a switch that is blocked fails the test.
    fn start_switch(&self, watchdog_micros: &str) -> Switch {
        let mut command = Command::new(binary());
        command.env("NOTIFY_SOCKET", &self.name).env("WATCHDOG_USEC", watchdog_micros);
        command.env_remove("WATCHDOG_PID");
        let starting =
            std::thread::spawn(|| Switch::start_by(command, TempDir::new().unwrap(), ""));
        wait_for("the switch to answer", || starting.is_finished().then_some(()));
        starting.join().unwrap()
    }

    /// Each message has a new sender, since a sender's own buffer could fill first.
    fn fill(&self) {
        let error = loop {
            let sender = UnixDatagram::unbound().unwrap();
            sender.set_nonblocking(true).unwrap();
            let address = self.socket.local_addr().unwrap();
            if let Err(error) = sender.send_to_addr(FILLER.as_bytes(), &address) {
                break error;
            }
        };
        assert_eq!(error.kind(), ErrorKind::WouldBlock);
    }

    /// The next message from the switch.
    fn receive(&self) -> String {
        loop {
            let mut message = [0; 64];
            let len = self.socket.recv(&mut message).expect(&self.name);
            let message = String::from_utf8_lossy(&message[..len]).trim().to_owned();
            if message != FILLER {
                return message;
            }
        }
    }
}

#[test]
fn ready_watchdog_and_stopping_arrive_on_both_kinds_of_socket() {
    for manager in Manager::of_each_kind() {
        // Without a watchdog, so that a slow test cannot let the socket fill.
        let mut switch = manager.start_switch("0");
        assert_eq!(manager.receive(), "READY=1");
        switch.process.signal(Signal::TERM);
        assert_eq!(manager.receive(), "STOPPING=1");
        assert_eq!(switch.process.exit_code(), Some(0));

        let _switch = manager.start_switch("300000");
        assert_eq!([manager.receive(), manager.receive()], ["READY=1", "WATCHDOG=1"]);
    }
}

#[test]
fn a_full_socket_blocks_nothing_and_ready_waits_for_room() {
    for manager in Manager::of_each_kind() {
        manager.fill();
        let mut switch = manager.start_switch("300000");
        switch.process.signal(Signal::HUP);
        switch.wait_for_log("no --config");
        assert_eq!(manager.receive(), "READY=1");
        assert_eq!(manager.receive(), "WATCHDOG=1");

        manager.fill();
        switch.process.signal(Signal::TERM);
        assert_eq!(switch.process.exit_code(), Some(0));
    }
}
