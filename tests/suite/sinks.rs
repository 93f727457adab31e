//! Sinks, against collectors that the tests play. `peers/collectors` has real ones.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;
use std::process::Command;

use crate::support::*;

const RAM: &str = "ram = true\nsize = '8MiB'";

#[test]
fn syslog_has_structured_data_and_a_severity_that_follows_meaning() {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    let switch = Switch::with_table_and(
        &disk_table("", RAM),
        &format!("--syslog udp://{}", collector.local_addr().unwrap()),
    );
    let mut host = Host::named(&switch, "evil\"]\\\n<0>1");
    host.test_unit_ready();
    host.read(1 << 40, 1);
    drop(host);
    let mut messages = Vec::new();
    while !messages.last().is_some_and(|last: &String| last.contains("event=\"closed\"")) {
        let mut message = [0; 8192];
        let len = collector.recv(&mut message).unwrap();
        messages.push(String::from_utf8(message[..len].to_vec()).unwrap());
    }
    let priority = |text: &str| {
        messages.iter().find(|message| message.contains(text)).unwrap()[..5].to_owned()
    };
    assert_eq!(
        ["Command READ(16)", "Login Request", "block address out of range", "without a logout"]
            .map(priority),
        ["<31>1", "<30>1", "<29>1", "<28>1"]
    );
    let last = messages.last().unwrap();
    assert!(
        last.contains(" iscsi-switch ")
            && last.contains(r#"initiator="evil\"\]\\\\n<0>1""#)
            && !last.contains('\n'),
        "{last}"
    );
    assert!(switch.cli("sink list").ok().contains("--syslog (this run)"));
    assert!(!switch.cli("export").ok().contains("sink"));
}

#[test]
fn the_local_socket_gets_rfc_3164_of_what_the_filter_selects() {
    let switch = Switch::with_disk("", RAM);
    let collector = UnixDatagram::bind(switch.path("socket")).unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    switch
        .cli(&format!(
            "sink add local unix://{} --format rfc3164 --facility local0 --filter scsi.modifies",
            switch.path("socket").display()
        ))
        .ok();
    let mut host = Host::of(&switch);
    host.test_unit_ready();
    host.write(5, &[0; 512]);
    let mut message = [0; 2048];
    let len = collector.recv(&mut message).unwrap();
    let message = String::from_utf8_lossy(&message[..len]);
    assert!(
        message.starts_with("<135>")
            && message[20..].starts_with(" iscsi-switch[")
            && message.contains("WRITE(16) lun=0 lba=5"),
        "{message}"
    );
}

/// The first message with `text` that a sink with these flags sends about a host of that name.
fn datagram(switch: &Switch, flags: &str, host: &str, text: &str) -> String {
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap();
    collector.set_read_timeout(Some(PATIENCE)).unwrap();
    let address = collector.local_addr().unwrap();
    switch.cli(&format!("sink add s{} udp://{address} {flags}", address.port())).ok();
    Host::named(switch, host).read(1 << 40, 1);
    let next = || {
        let mut message = [0; 8192];
        let len = collector.recv(&mut message).unwrap();
        String::from_utf8(message[..len].to_vec()).unwrap()
    };
    std::iter::repeat_with(next).find(|message| message.contains(text)).unwrap()
}

#[test]
fn messages_have_local_time_the_switchs_name_and_a_mark_before_what_is_not_ascii() {
    let mut command = Command::new(binary());
    command.env("TZ", "JST-9");
    let switch = Switch::start_by(command, tempfile::tempdir().unwrap(), "--name site/1");
    switch.apply(&disk_table("", RAM)).ok();
    let hour = || {
        Ran::of(Command::new("date").env("TZ", "JST-9").env("LC_ALL", "C").arg("+%b %e %H:")).ok()
    };
    let (before, old, after) =
        (hour(), datagram(&switch, "--format rfc3164", HOST, "READ(16)"), hour());
    assert!([before, after].iter().any(|hour| old[4..].starts_with(hour.trim_end())), "{old}");
    assert!(old[19..].starts_with(" site-1 iscsi-switch["), "{old}");

    let new = datagram(&switch, "", HOST, "block address out of range");
    assert!(new.is_ascii() && new.split(' ').nth(2) == Some("site-1"), "{new}");
    let foreign = datagram(&switch, "", "iqn.2026-12.test:zürich", "InitiatorName=");
    assert!(foreign.contains("] \u{feff}"), "{foreign}");
}

#[test]
fn what_a_collector_refuses_is_not_counted_and_is_sent_again() {
    let (switch, address) = (Switch::with_disk("", RAM), unused_address());
    switch.cli(&format!("sink add s udp://{address} --filter event==login")).ok();
    let _other = Host::named(&switch, "iqn.2026-12.test:other");
    let state = || switch.get("sinks")[0].clone();
    wait_for("the refusal", || state()["error"].is_string().then_some(()));
    assert_eq!(state()["sent"], 0);

    let datagrams = UdpSocket::bind(address).unwrap();
    datagrams.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut message = [0; 8192];
    let len = datagrams.recv(&mut message).unwrap();
    assert!(String::from_utf8_lossy(&message[..len]).contains("test:other"));
    wait_for("the count", || (state()["sent"] == 1 && state()["error"].is_null()).then_some(()));
}

#[test]
fn a_record_that_makes_the_collector_hang_up_does_not_hold_back_the_rest() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let switch = Switch::with_disk("", RAM);
    let address = collector.local_addr().unwrap();
    switch.cli(&format!("sink add s tcp://{address} --framing newline --filter event==login")).ok();
    let _host = Host::named(&switch, "iqn.poison");
    for attempt in 0.. {
        let wire = Wire::new(collector.accept().unwrap().0);
        let mut lines = BufReader::new(&wire.stream).lines().map(Result::unwrap);
        if !lines.next().unwrap().contains("iqn.poison") {
            let _next = Host::named(&switch, "iqn.next");
            assert!(lines.any(|line| line.contains("iqn.next")));
            break;
        }
        assert!(attempt < 3);
        wire.reset();
    }
    assert_eq!(switch.get("sinks")[0]["dropped"], 1);
}

#[test]
fn a_stuck_collector_loses_pdus_but_no_event_and_learns_of_the_gap() {
    let collector = TcpListener::bind("127.0.0.1:0").unwrap();
    let switch = Switch::with_disk("", RAM);
    switch.cli(&format!("sink add stuck tcp://{}", collector.local_addr().unwrap())).ok();
    let mut host = Host::log_in(switch.portal(), HOST, "MaxRecvDataSegmentLength=512");
    host.test_unit_ready();
    while switch.get("sinks")[0]["dropped"] == 0 {
        host.read(0, 8000).good();
    }
    drop(host);

    let (mut has_gap, mut has_ending) = (false, false);
    // On a slow machine, the switch has given up its first connection by now.
    while !(has_gap && has_ending) {
        let mut stream = BufReader::new(Wire::new(collector.accept().unwrap().0).stream);
        while !(has_gap && has_ending)
            && let Some(message) = counted_message(&mut stream)
        {
            has_gap |= message.contains(" dropped=\"");
            has_ending |= message.contains("event=\"closed\"");
        }
    }
}

/// None if the connection ends first.
fn counted_message(stream: &mut impl BufRead) -> Option<String> {
    let mut len = Vec::new();
    let read = stream.read_until(b' ', &mut len);
    assert!(
        !read.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
        "no message came"
    );
    read.ok().filter(|_| len.ends_with(b" "))?;
    let mut message = vec![0; String::from_utf8(len).unwrap().trim().parse().unwrap()];
    stream.read_exact(&mut message).ok()?;
    Some(String::from_utf8(message).unwrap())
}

#[test]
fn files_rotate_under_their_cap_and_the_sink_survives_a_restart() {
    let switch = Switch::with_disk("", RAM);
    switch.cli("sink add log file:trace.jsonl --max-size 64KiB").ok();
    let switch = switch.restart("");
    let mut host = Host::of(&switch);
    (0..200).for_each(|_| drop(host.test_unit_ready()));
    host.write(4242, &[0; 512]);
    switch.cli("sink remove log").ok();
    let file = |ending| fs::read_to_string(switch.path(&format!("data/trace.jsonl{ending}")));
    let all = [".3", ".2", ".1", ""].map(|ending| file(ending).unwrap()).concat();
    assert!((40_000..=65_536).contains(&all.len()) && file(".4").is_err(), "{}", all.len());
    assert!(
        json_lines(&all)
            .iter()
            .any(|record| record["scsi.lba"] == 4242 && record["scsi.result"] == "GOOD")
    );
}

#[test]
fn a_wrong_sink_is_refused_with_its_key() {
    let switch = Switch::start("");
    std::os::unix::fs::symlink("token", switch.path("data/link.jsonl")).unwrap();
    for (keys, message) in [
        ("url = 'http://x'", "sink[0].url"),
        ("url = 'file:switch.db'", "must end in"),
        ("url = 'file:../out.jsonl'", "--allow-dir"),
        ("url = 'file:disks/a.jsonl'", "--allow-dir"),
        ("url = 'file:link.jsonl'", "not a plain file"),
        ("url = 'tls://localhost'\nca = '/nowhere'", "cannot read a PEM certificate"),
        ("url = 'tls://localhost'\ncert = '/nowhere'", "sink[0].cert"),
        ("url = 'tls://localhost'\nkey = '/nowhere'", "it needs cert too"),
        ("url = 'udp://localhost'\nframing = 'newline'", "only a tcp:// or tls:// sink"),
        ("url = 'udp://localhost'\nmax_size = '1G'", "only a file: sink"),
        ("url = 'udp://localhost'\nfilter = 'latncy > 1ms'", "did you mean \"latency\""),
    ] {
        switch.apply(&format!("[[sink]]\nname = 's'\n{keys}")).fails(2, message);
    }
    switch.cli("trace --filter lun=1").fails(2, "column 4");
}
