//! The switch as a service: signals, the environment, systemd, and data from earlier releases.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::sites::{RAM_LUN, login_status};
use crate::support::*;

#[test]
fn sigterm_asks_for_a_logout_and_lets_commands_in_flight_finish() {
    let mock = Mock::new();
    let mut switch = Switch::start(&format!("--upstream {} --stop-timeout 1m", mock.address));
    let (mut initiator, mut upstream) = mock.session(&switch, DISK);
    let mut trace = switch.trace(&["--events"]);
    let command = |number| Pdu::new(COMMAND, FINAL).set(ITT, number).set(CMD_SN, number);
    initiator.send(&command(1));
    let in_flight = upstream.receive();

    switch.process.signal(Signal::TERM);
    let nop = upstream.receive();
    upstream.send(&nop.answer(101));
    let request = initiator.receive();
    assert_eq!((request.opcode(), request.header[36]), (0x32, 1));
    assert!(std::net::TcpStream::connect(switch.portal()).is_err());
    // This initiator ignores the request, so after a while only its pings pass.
    let mut stat_sns = 102..;
    wait_for("new commands to be held back", || {
        initiator.write(&[command(2), Pdu::ping(3)].map(|pdu| pdu.encode((false, false))).concat());
        let passed = upstream.receive();
        let all = if passed.opcode() == COMMAND {
            vec![passed, upstream.receive()]
        } else {
            vec![passed]
        };
        for pdu in &all {
            upstream.send(&pdu.answer(stat_sns.next().unwrap()));
            initiator.receive();
        }
        (all.len() == 1).then_some(())
    });
    upstream.send(&in_flight.answer(stat_sns.start));
    assert_eq!(initiator.receive().get(ITT), 1);
    initiator.expect_closed();
    upstream.expect_closed();
    assert_eq!(switch.process.exit_code(), Some(0));
    assert!(trace.lines().last().unwrap().contains("switch: it is shutting down"));
    assert!(!switch.path("data/console").exists());
}

#[test]
fn a_command_that_is_never_answered_holds_a_stop_only_until_the_deadline() {
    let mock = Mock::new();
    let mut switch = Switch::start(&format!("--upstream {} --stop-timeout 1500ms", mock.address));
    let (mut initiator, mut upstream) = mock.session(&switch, DISK);
    initiator.send(&Pdu::new(COMMAND, FINAL).set(ITT, 1).set(CMD_SN, 1));
    upstream.receive();
    switch.process.signal(Signal::TERM);
    assert_eq!(switch.process.exit_code(), Some(0));
}

#[test]
fn sighup_applies_the_file_again_unless_it_is_wrong() {
    let switch = Switch::with_table("");
    let reload = |table: &str, logged| {
        fs::write(switch.path("first.toml"), table).unwrap();
        switch.process.signal(Signal::HUP);
        switch.wait_for_log(logged);
    };
    let elsewhere = format!("path = '{}'\nsize = '1MiB'", switch.path("outside.img").display());
    reload(&disk_table("", &elsewhere), "run at SIGHUP");
    let mut host = Host::of(&switch);
    reload(
        &disk_table("chap = { user = 'a', secret = unquoted-secret }", RAM_LUN),
        "the old table stays",
    );
    assert_eq!(host.write(0, &[1; 512]), GOOD);
    assert!(switch.log().contains("line 3") && !switch.log().contains("unquoted"));

    let without_file = Switch::start("");
    without_file.process.signal(Signal::HUP);
    without_file.wait_for_log("no --config");
}

#[test]
fn options_come_from_the_environment_and_systemd_is_told() {
    let dir = TempDir::new().unwrap();
    let systemd = UnixDatagram::bind(dir.path().join("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    // The shell becomes the switch, so this names its process.
    let mut command = Command::new("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" \"$@\"", &binary()])
        .env("NOTIFY_SOCKET", dir.path().join("notify"));
    command.envs([
        ("WATCHDOG_USEC", "300000"),
        ("ISCSI_SWITCH_ALLOW_FAULTS", "1"),
        ("ISCSI_SWITCH_UPSTREAM", "127.0.0.1:9"),
        ("ISCSI_SWITCH_CONSOLE_NAME", "a,b"),
    ]);
    let switch = Switch::start_by(command, dir, "");
    assert_eq!(
        (&switch.get("status")["allow_faults"], &switch.get("routes")[0]["name"]),
        (&true.into(), &"--upstream".into())
    );
    assert_eq!(switch.http("GET", "/", &[("Host", "b")], "").0, 200);
    let mut told = std::iter::repeat_with(|| {
        let mut message = [0; 64];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    });
    assert_eq!([told.next().unwrap(), told.next().unwrap()], ["READY=1", "WATCHDOG=1"]);
    switch.process.signal(Signal::TERM);
    assert_eq!(told.find(|message| message != "WATCHDOG=1").unwrap(), "STOPPING=1");
}

#[test]
#[ignore = "needs a network namespace"]
fn an_open_table_is_warned_of_only_on_the_network() {
    let table = disk_table("", RAM_LUN)
        + "[[route]]\nname = 'guarded'\nfrom = '10.0.0.0/8'\nvia = '127.0.0.1:9'\n";
    let mut own_network = Command::new("unshare");
    own_network.args([
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        "exec \"$0\" \"$@\" --listen 0.0.0.0 --console 0.0.0.0",
        &binary(),
        "run",
        "--data-dir",
        "data",
        "--config",
        "first.toml",
    ]);
    let local = Switch::with_table(&table);
    assert_eq!(login_status(&local), 0);
    assert!(!local.log().contains("anyone"));

    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join("first.toml"), table).unwrap();
    let _daemon = Process::spawn(
        own_network.current_dir(&dir).stderr(fs::File::create(dir.path().join("log")).unwrap()),
    );
    let log = wait_for("the warning", || {
        fs::read_to_string(dir.path().join("log")).ok().filter(|log| log.contains("anyone"))
    });
    assert!(
        log.contains(&format!("may use target {DISK}; restrict")) && log.contains("without HTTPS"),
        "{log}"
    );
}

/// Each folder of `tests/fixtures` has one format of the data directory, and is never changed.
#[test]
fn every_released_data_directory_opens_whole() {
    for fixture in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures")).unwrap() {
        let (fixture, dir) = (fixture.unwrap().path(), TempDir::new().unwrap());
        Ran::of(Command::new("cp").arg("-r").arg(fixture.join("data")).arg(dir.path())).ok();
        let (switch, recorded) =
            (Switch::start_in(dir, ""), |name| fs::read_to_string(fixture.join(name)).unwrap());
        assert_eq!(switch.cli("export --secrets").ok(), recorded("export.toml"));
        assert_eq!(switch.ask(recorded("viewer-token").trim(), "GET routes", "").0, 200);
        assert!(
            switch.cli("audit").ok().contains("POST /api/v1/tokens")
                && switch.cli("history").ok().contains("apply")
        );
        let mut host = Host::of(&switch);
        host.test_unit_ready();
        assert_eq!(host.read(0, 8).good(), [0x5a; 4096]);
        assert_eq!(host.get("5e 00 0000000000 0040 00", 64).good()[8..], bytes("0000000000001234"));
        assert!(!switch.cli("target list").ok().contains("offline"));
        // The first format has only that disk. It reported no rotation rate, and must go on so.
        if switch.lun(2).is_null() {
            assert_eq!(host.get("12 01 b1 0040", 64).good()[4..6], [0, 0]);
        } else {
            host.use_lun(2);
            assert_eq!(host.read(0, 2).good(), [[0xa5; 512], [0x11; 512]].concat());
            let ended = switch.cli("sessions show 1").ok();
            assert!(
                ended.contains("READ(10) lun=0 lba=1") && ended.contains("03/11/00"),
                "{ended}"
            );
            assert!(switch.get("findings").to_string().contains("target not found"));
        }
        for secret in ["token", "trunk.pem", "switch.db"] {
            assert_eq!(
                fs::metadata(switch.path("data").join(secret)).unwrap().permissions().mode()
                    & 0o777,
                0o600,
                "{secret}"
            );
        }
    }
}
