mod array;
mod host;
mod mock;
mod switch;
mod wire;

use std::net::SocketAddr;
use std::process::{Child, Command, Output};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

pub use array::*;
pub use host::*;
pub use mock::*;
pub use switch::*;
pub use wire::*;

pub const HOST: &str = "iqn.2026-12.test:host";
pub const DISK: &str = "iqn.2026-12.test:disk";

/// Only a test that is failing waits this long.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Some(value) => return value,
            None if Instant::now() > deadline => panic!("gave up waiting for {what}"),
            None => std::thread::sleep(Duration::from_millis(10)),
        }
    }
}

/// An address where nothing listens. Its host is this call's own, so no other test takes the port.
pub fn unused_address() -> SocketAddr {
    let [a, b, c] = rand::random::<[u8; 3]>();
    let ip = std::net::Ipv4Addr::new(127, a.max(1), b, c.clamp(1, 254));
    // A child that another thread is starting holds a copy of the socket for a moment. If that copy
    // listened, the server that is meant to have the address could not bind it.
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&SocketAddr::from((ip, 0)).into()).unwrap();
    socket.local_addr().unwrap().as_socket().unwrap()
}

pub fn random_bytes(len: usize) -> Vec<u8> {
    let block: Vec<u8> = (0..len.min(65_521)).map(|_| rand::random()).collect();
    block.repeat(len.div_ceil(block.len().max(1)))[..len].to_vec()
}

/// A child process that does not outlive its test.
pub struct Process(pub Child);

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")))
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
        // On a busy machine, some threads go on working for a while after the signal.
        let is_stopped = |thread: std::io::Result<std::fs::DirEntry>| {
            let stat = thread.and_then(|it| std::fs::read_to_string(it.path().join("stat")));
            stat.map_or(true, |stat| stat.contains(") T ") || stat.contains(") Z "))
        };
        if signal == rustix::process::Signal::STOP {
            let threads = || std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
            wait_for("its threads to stop", || threads().all(is_stopped).then_some(()));
        }
    }

    /// The most memory that it has had resident.
    pub fn peak_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the process to end", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    #[track_caller]
    pub fn of(command: &mut Command) -> Self {
        let Output { status, stdout, stderr } =
            command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: status.code().unwrap_or(-1), out: text(&stdout), err: text(&stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn fails(self, code: i32, message: &str) {
        assert!(self.code == code && self.err.contains(message), "{self:?}");
    }
}
