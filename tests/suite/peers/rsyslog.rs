//! A real rsyslog receives and parses the records.

use std::fs;

use super::*;

#[test]
#[ignore = "needs peers: tests/run"]
fn rsyslog_parses_udp_tcp_and_tls_across_its_restart() {
    let switch = Switch::with_disk("", "ram = true\nsize = '8MiB'");
    let dir = switch.dir.path().display();
    for name in ["ours", "stranger"] {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        fs::write(switch.path(&format!("{name}.pem")), made.cert.pem()).unwrap();
        fs::write(switch.path(&format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
    }
    let [udp, tcp, tls] = [(); 3].map(|()| unused_address().port());
    let config = format!(
        r#"global(workDirectory="{dir}" defaultNetstreamDriverCAFile="{dir}/ours.pem"
             defaultNetstreamDriverCertFile="{dir}/ours.pem" defaultNetstreamDriverKeyFile="{dir}/ours.key")
           module(load="imudp") module(load="imtcp") module(load="imptcp") module(load="mmpstrucdata")
           input(type="imudp" address="127.0.0.1" port="{udp}" name="udp")
           input(type="imptcp" address="127.0.0.1" port="{tcp}" name="tcp")
           input(type="imtcp" address="127.0.0.1" port="{tls}" name="tls" streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="anon")
           template(name="line" type="string" string="%inputname% %app-name% %syslogseverity-text% %$!rfc5424-sd%\n")
           action(type="mmpstrucdata") action(type="omfile" file="{dir}/received" template="line")"#
    );
    fs::write(switch.path("rsyslog.conf"), config).unwrap();
    switch.cli(&format!("sink add udp udp://127.0.0.1:{udp}")).ok();
    switch.cli(&format!("sink add tcp tcp://127.0.0.1:{tcp}")).ok();
    switch.cli(&format!("sink add tls tls://localhost:{tls} --ca ours.pem")).ok();
    switch.cli(&format!("sink add fooled tls://localhost:{tls} --ca stranger.pem")).ok();

    let name = "iqn.2026-12.test:\"quoted]\\";
    let mut host = Host::named(&switch, name);
    host.test_unit_ready();
    let received = |input: &str, lba: u64| {
        let text = fs::read_to_string(switch.path("received")).unwrap_or_default();
        let start = format!("{input} iscsi-switch debug ");
        let parsed = text.lines().filter_map(|line| {
            serde_json::from_str::<serde_json::Value>(line.strip_prefix(&start)?).ok()
        });
        parsed.map(|data| data["iscsi@32473"].clone()).any(|data| {
            data["scsi.lba"].as_str() == Some(&lba.to_string())
                && data["initiator"] == name
                && data["scsi.op"] == "WRITE(16)"
        })
    };
    for round in [100, 200] {
        // Written while no collector runs.
        assert_eq!(host.write(round, &[0; 512]), "GOOD");
        let rsyslog = Process::spawn(
            Command::new("rsyslogd")
                .args(["-n", "-iNONE", "-f"])
                .arg(switch.path("rsyslog.conf"))
                .stderr(std::process::Stdio::null()),
        );
        wait_for("records over TCP and TLS", || {
            (received("tcp", round) && received("tls", round)).then_some(())
        });
        wait_for("records over UDP", || {
            (host.write(round + 1, &[0; 512]) == "GOOD" && received("udp", round + 1)).then_some(())
        });
        drop(rsyslog);
        wait_for("the sinks to notice", || {
            (1..3).all(|index| switch.get("sinks")[index]["error"].is_string()).then_some(())
        });
    }
    assert_eq!(switch.get("sinks")[3]["sent"], 0);
}
