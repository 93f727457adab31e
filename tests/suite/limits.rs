//! Past each limit comes a refusal, while an established session carries on.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tempfile::TempDir;

use crate::sites::{RAM_LUN, login_status};
use crate::support::*;

/// With 512 MiB of writable memory, mapped or not, and whatever else `prlimit` is given.
fn capped(limits: &[&str], table: &str, arguments: &str) -> Switch {
    let (dir, mut command) = (TempDir::new().unwrap(), Command::new("prlimit"));
    std::fs::write(dir.path().join("first.toml"), table).unwrap();
    command.arg("--data=536870912").args(limits).arg(binary());
    Switch::start_by(command, dir, &format!("--config first.toml {arguments}"))
}

fn log_in(switch: &Switch, number: u32) -> Host {
    Host::by(
        switch.portal(),
        &Pdu::login_to(DISK, "MaxRecvDataSegmentLength=262144").set(10, number),
    )
}

fn descriptors(switch: &Switch) -> usize {
    std::fs::read_dir(format!("/proc/{}/fd", switch.process.0.id())).unwrap().count()
}

fn allow_many_descriptors() {
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
}

#[test]
fn one_address_cannot_take_every_connection() {
    let switch = capped(&[], &disk_table("", RAM_LUN), "--max-connections-per-address 2");
    let mut hosts = [1, 2].map(|number| log_in(&switch, number));
    assert_eq!(login_status(&switch), 0x0302);
    switch.wait_for_log("--max-connections-per-address");
    assert_eq!(
        Wire::connect_from("127.0.0.2", switch.portal())
            .ask(&Pdu::login_to(DISK, ""))
            .login_status(),
        0
    );
    hosts[0].use_lun(0);
    assert_eq!(hosts[0].write(0, &[1; 512]), GOOD);
}

#[test]
fn guessing_a_secret_or_a_token_is_cut_short() {
    let switch = capped(
        &[],
        &disk_table("chap = { user = 'host', secret = 'host-secret-12' }", RAM_LUN),
        "",
    );
    let guess = |user: &str| {
        let mut wire = switch.connect();
        wire.ask(&Pdu::login(
            SECURITY,
            &format!("InitiatorName={HOST} TargetName={DISK} AuthMethod=CHAP"),
        ));
        wire.ask(&Pdu::login(SECURITY, "CHAP_A=5"));
        wire.ask(&Pdu::login(SECURITY_TO_OPERATIONAL, &format!("CHAP_N={user} CHAP_R=0x00")))
            .login_status()
    };
    // The count starts again each minute.
    assert!((0..129).position(|_| guess("host") == 0x0301) >= Some(64));
    assert_eq!(guess("other"), 0x0201);
    assert!((0..129).position(|_| switch.ask("guess", "GET status", "").0 == 429) >= Some(64));
    switch.wait_for_log("64 wrong tokens");
    switch.get("status");
}

#[test]
fn huge_claims_bodies_and_tables_fit_under_the_memory_cap() {
    let disk = Switch::with_disk("", RAM_LUN);
    let switch = capped(&[], "", &format!("--upstream {}", disk.portal()));
    let mut host = Host::of(&switch);
    let claim = |number| {
        let mut liar = log_in(&switch, number);
        liar.wire.write(&Pdu::ping(1).put(5, &[0xff; 3]).header);
        liar.wire.write(&[0; 1000]);
        liar
    };
    let _liars: Vec<_> = (1..=100).map(claim).collect();

    let mut upload = TcpStream::connect(&switch.console).unwrap();
    write!(upload, "PUT /api/v1/table HTTP/1.1\r\nAuthorization: Bearer {}\r\nContent-Length: 1000000000\r\n\r\n", switch.token()).unwrap();
    let mut answer = [0; 12];
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..900).try_for_each(|_| (&upload).write_all(&vec![b' '; 1 << 20])).unwrap_err()
        });
        (&upload).read_exact(&mut answer).unwrap();
    });
    assert_eq!(&answer, b"HTTP/1.1 413");
    let rule = |name, condition: &str| {
        format!("[[rule]]\nname = '{name}'\naction = 'alert'\nmatch = '{condition}'\n")
    };
    switch
        .apply(&(0..1025).map(|name| rule(name, "lun == 1")).collect::<String>())
        .fails(2, "the limit is 1024 rules");
    switch.apply(&rule(0, &"!(".repeat(4000))).fails(2, "nests at most 32");
    assert_eq!(host.write(0, &[1; 512]), GOOD);
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let disk = Switch::with_disk("", RAM_LUN);
    let switch = capped(&["--nofile=160"], "", &format!("--upstream {}", disk.portal()));
    let mut host = Host::of(&switch);
    let crowd: Vec<_> = (0..200).map(|_| switch.connect()).collect();
    switch.wait_for_log("cannot accept connections");
    let data = random_bytes(1 << 20);
    assert_eq!((host.write(0, &data), host.read(0, 2048).good() == data), (GOOD.to_owned(), true));
    drop(crowd);
    wait_for("a new login", || {
        (switch.connect().ask(&Pdu::login_to(DISK, "").set(10, 7)).login_status() == 0)
            .then_some(())
    });
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_fails_writes_and_changes_until_there_is_room() {
    struct Mounted(std::path::PathBuf);
    impl Drop for Mounted {
        fn drop(&mut self) {
            Ran::of(Command::new("umount").arg("--lazy").arg(&self.0));
        }
    }
    let dir = TempDir::new().unwrap();
    let data = dir.path().join("data");
    Ran::of(
        Command::new("mount").args(["--mkdir", "-t", "tmpfs", "-o", "size=2M", "none"]).arg(&data),
    )
    .ok();
    let switch = Switch::start_in(dir, "");
    let _mounted = Mounted(data.clone());
    switch
        .apply(&(disk_table("", FILE_LUN) + "[[sink]]\nname = 'all'\nurl = 'file:trace.jsonl'"))
        .ok();
    let mut host = Host::of(&switch);
    assert_eq!(host.write(0, &[1; 512]), GOOD);

    std::fs::write(data.join("ballast"), vec![0; 4 << 20]).unwrap_err();
    assert_eq!(
        (host.write(4096, &[2; 65536]).as_str(), host.read(0, 1).good()),
        ("07/27/07", vec![1; 512])
    );
    switch.cli("route add r --via 127.0.0.1:9").fails(1, "the table is unchanged");
    std::fs::remove_file(data.join("ballast")).unwrap();
    assert_eq!(host.write(4096, &[2; 65536]), GOOD);
    switch.cli("route add r --via 127.0.0.1:9").ok();
}

#[test]
#[ignore = "takes a minute"]
fn ten_thousand_logins_and_two_thousand_sessions_leave_nothing_behind() {
    allow_many_descriptors();
    let disk = Switch::with_disk("", RAM_LUN);
    let switch = capped(&[], "", &format!("--upstream {}", disk.portal()));
    let log_out = |mut host: Host| host.ask(Pdu::new(LOGOUT | IMMEDIATE, FINAL).set(ITT, 9999));
    let idle = [&switch, &disk].map(descriptors);
    let round = || {
        (0..5000).for_each(|number| drop(log_out(log_in(&switch, number))));
        let mut crowd: Vec<_> = (0..2000).map(|number| log_in(&switch, number)).collect();
        crowd.iter_mut().for_each(|host| host.use_lun(0));
        crowd.iter_mut().for_each(|host| assert_eq!(host.read(0, 16).good().len(), 8192));
        assert!(switch.resident_bytes() < 200 << 20);
        crowd.into_iter().for_each(|host| drop(log_out(host)));
        wait_for("the descriptors to be closed", || {
            [&switch, &disk]
                .map(descriptors)
                .iter()
                .zip(idle)
                .all(|(now, idle)| *now <= idle)
                .then_some(())
        });
        // What is resident at this moment depends on how much the allocator has given back yet.
        [&switch, &disk].map(|it| it.process.peak_bytes())
    };
    // A leak raises the peak in every round. A health step that meets the whole crowd raises it once.
    let (first, second) = (round(), round());
    let has_grown =
        |from: [usize; 2], to: [usize; 2]| [0, 1].map(|it| to[it] >= from[it] + (5 << 20));
    let suspects = has_grown(first, second);
    if suspects.contains(&true) {
        let third = round();
        let again = has_grown(second, third);
        assert!((0..2).all(|it| !(suspects[it] && again[it])), "{first:?} {second:?} {third:?}");
    }
}
