//! Sinks, against collectors that the tests play. `peers/rsyslog.rs` has a real one.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::net::UnixDatagram;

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

    let mut stream = BufReader::new(collector.accept().unwrap().0);
    stream.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut has_gap, mut has_ending) = (false, false);
    while !(has_gap && has_ending) {
        let (mut len, mut message) = (Vec::new(), String::new());
        stream.read_until(b' ', &mut len).unwrap();
        stream
            .by_ref()
            .take(String::from_utf8(len).unwrap().trim().parse().unwrap())
            .read_to_string(&mut message)
            .unwrap();
        has_gap |= message.contains(" dropped=\"");
        has_ending |= message.contains("event=\"closed\"");
    }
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
        ("url = 'udp://localhost'\nmax_size = '1G'", "only a file: sink"),
        ("url = 'udp://localhost'\nfilter = 'latncy > 1ms'", "did you mean \"latency\""),
    ] {
        switch.apply(&format!("[[sink]]\nname = 's'\n{keys}")).fails(2, message);
    }
    switch.cli("trace --filter lun=1").fails(2, "column 4");
}
