//! The promises of `docs/security.md` that no test of a feature covers.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use md5::{Digest, Md5};
use tempfile::TempDir;

use crate::sites::{RAM_LUN, join, route};
use crate::support::*;

const SECRET: &str = "host-secret-12";

fn guarded_disk() -> Switch {
    Switch::with_disk(&format!("chap = {{ user = 'host', secret = '{SECRET}' }}"), RAM_LUN)
}

/// The status of a CHAP login from this address.
fn prove(switch: &Switch, source: &str, secret: &str) -> u16 {
    let mut wire = Wire::connect_from(source, switch.portal());
    wire.ask(&Pdu::login(
        SECURITY,
        &format!("InitiatorName={HOST} TargetName={DISK} AuthMethod=CHAP"),
    ));
    let challenge = wire.ask(&Pdu::login(SECURITY, "CHAP_A=5"));
    let id: u8 = challenge.value("CHAP_I").unwrap().parse().unwrap();
    let random = bytes(&challenge.value("CHAP_C").unwrap()[2..]);
    let response = hex::encode(Md5::digest([&[id], secret.as_bytes(), &random].concat()));
    wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, &format!("CHAP_N=host CHAP_R=0x{response}")))
        .login_status()
}

/// The log of a switch in a network of its own, once it has started.
fn log_of_a_start(table: &str, arguments: &str) -> String {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("first.toml"), table).unwrap();
    let mut command = Command::new("unshare");
    command.args([
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        "ip link set lo up && exec \"$@\"",
        "sh",
        &binary(),
    ]);
    command
        .args(["run", "--data-dir", "data", "--config", "first.toml"])
        .args(arguments.split_whitespace());
    let log = dir.path().join("log");
    let mut daemon =
        Process::spawn(command.current_dir(&dir).stderr(fs::File::create(&log).unwrap()));
    wait_for("the console", || fs::metadata(dir.path().join("data/console")).ok());
    let sockets = fs::read_to_string(format!("/proc/{}/net/tcp", daemon.0.id())).unwrap();
    daemon.signal(rustix::process::Signal::TERM);
    daemon.exit_code();
    let listening = sockets.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let mut listening: Vec<_> = listening.filter(|row| row[3] == "0A").map(|row| row[1]).collect();
    listening.sort_unstable();
    format!("{}\n{}", listening.join(" "), fs::read_to_string(log).unwrap())
}

#[test]
fn it_listens_on_loopback_until_told_and_then_warns_of_an_open_route() {
    let table = route(&["127.0.0.1:9".parse().unwrap()], "").replace("'r'", "'wide-open'");
    let warns =
        |log: &str| log.lines().any(|line| line.contains("anyone") && line.contains("wide-open"));
    let log = log_of_a_start(&table, "");
    assert!(log.starts_with("0100007F:0CBC 0100007F:2086\n") && !warns(&log), "{log}");
    let log = log_of_a_start(&table, "--listen 0.0.0.0");
    assert!(warns(&log), "{log}");
}

#[test]
fn a_trunk_shows_neither_names_nor_data() {
    let front = Switch::start("--name front");
    let back = Switch::with_table_and(&disk_table("", RAM_LUN), "--name back");
    join(&front, &back);
    let tap = Mock::new();
    front.cli(&format!("route add r --via {} --trunk back", tap.address)).ok();
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let (mut seen, mut piece) = (Vec::new(), [0; 4096]);
        while let Ok(len @ 1..) = from.read(&mut piece) {
            seen.extend(&piece[..len]);
            let _ = to.write_all(&piece[..len]);
        }
        let _ = to.shutdown(std::net::Shutdown::Both);
        seen
    };
    let data = b"a row of a table".repeat(256);
    let seen = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut host = Host::of(&front);
            host.test_unit_ready();
            assert_eq!(
                (host.write(0, &data).as_str(), host.read(0, 8).good()),
                (GOOD, data.clone())
            );
        });
        let (near, far) = (tap.accept(), back.connect());
        let (near_too, far_too) = (near.duplicate(), far.duplicate());
        let returned = scope.spawn(move || copy(&far_too.stream, &near_too.stream));
        [copy(&near.stream, &far.stream), returned.join().unwrap()]
    });
    for direction in seen {
        let text = String::from_utf8_lossy(&direction);
        assert!(
            direction.len() > data.len() && !text.contains("a row of") && !text.contains("iqn.")
        );
    }
}

#[test]
fn an_admin_token_reads_secrets_and_has_256_random_bits() {
    let switch = guarded_disk();
    let tokens =
        [switch.token(), switch.new_token("one", "admin"), switch.new_token("other", "admin")];
    for token in &tokens {
        assert!(switch.ask(token, "GET table?secrets=true", "").1.to_string().contains(SECRET));
        assert_eq!(hex::decode(token).map(|bits| bits.len() * 8), Ok(256));
    }
    assert!(
        tokens[0] != tokens[1] && tokens[1] != tokens[2] && tokens[0] != Switch::start("").token()
    );
}

#[test]
fn a_new_data_directory_keeps_its_secrets_private() {
    let switch = guarded_disk();
    switch.cli("trunk key").ok();
    let mut holders = 0;
    for entry in fs::read_dir(switch.path("data")).unwrap().map(Result::unwrap) {
        let content = fs::read(entry.path()).unwrap_or_default();
        let text = String::from_utf8_lossy(&content);
        if [SECRET, &switch.token(), "PRIVATE KEY"].iter().any(|secret| text.contains(secret)) {
            assert_eq!(entry.metadata().unwrap().permissions().mode() & 0o777, 0o600, "{entry:?}");
            holders += 1;
        }
    }
    assert!(holders >= 3);
}

#[test]
fn a_lock_holds_even_the_right_secret_but_only_at_that_address() {
    let switch = guarded_disk();
    assert!((0..129).any(|_| prove(&switch, "127.0.0.2", "wrong") == 0x0301));
    assert_eq!(
        ["127.0.0.2", "127.0.0.3"].map(|source| prove(&switch, source, SECRET)),
        [0x0301, 0]
    );
}

#[test]
fn chap_that_passes_through_is_the_targets_to_limit() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let keys =
        format!("InitiatorName={HOST} TargetName={DISK} AuthMethod=CHAP CHAP_N=host CHAP_R=0x00");
    for _ in 0..130 {
        let mut initiator = switch.connect();
        initiator.send(&Pdu::login(SECURITY_TO_OPERATIONAL, &keys));
        let mut upstream = mock.accept();
        let refusal = upstream.receive().answer(0).with_login_status(0x0201);
        upstream.send(&refusal);
        assert_eq!(initiator.receive().login_status(), 0x0201);
    }
}
