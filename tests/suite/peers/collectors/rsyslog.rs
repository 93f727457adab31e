//! A real rsyslog receives and parses the records.

use super::*;

#[test]
#[ignore = "needs peers: tests/run"]
fn rsyslog_parses_udp_tcp_and_tls_across_its_restart() {
    let switch = Switch::with_disk("", RAM_LUN);
    let dir = switch.dir.path().display();
    let [udp, tcp, tls] = [(); 3].map(|()| unused_address());
    ["ours", "stranger"].iter().for_each(|name| make_certificate(&switch, name, tls));
    let [at_udp, at_tcp, at_tls] =
        [udp, tcp, tls].map(|at| format!(r#"address="{}" port="{}""#, at.ip(), at.port()));
    let config = format!(
        r#"global(workDirectory="{dir}" defaultNetstreamDriverCAFile="{dir}/ours.pem"
             defaultNetstreamDriverCertFile="{dir}/ours.pem" defaultNetstreamDriverKeyFile="{dir}/ours.key")
           module(load="imudp") module(load="imtcp") module(load="imptcp") module(load="mmpstrucdata")
           input(type="imudp" {at_udp} name="udp")
           input(type="imptcp" {at_tcp} name="tcp")
           input(type="imtcp" {at_tls} name="tls" streamDriver.name="gtls" streamDriver.mode="1" streamDriver.authMode="x509/certvalid")
           template(name="line" type="string" string="%inputname% %app-name% %syslogseverity-text% %$!rfc5424-sd%\n")
           action(type="mmpstrucdata") action(type="omfile" file="{dir}/received" template="line")"#
    );
    fs::write(switch.path("rsyslog.conf"), config).unwrap();
    switch.cli(&format!("sink add udp udp://{udp}")).ok();
    switch.cli(&format!("sink add tcp tcp://{tcp}")).ok();
    switch
        .cli(&format!("sink add tls tls://{tls} --ca ours.pem --cert ours.pem --key ours.key"))
        .ok();
    switch.cli(&format!("sink add fooled tls://{tls} --ca stranger.pem")).ok();
    switch.cli(&format!("sink add nameless tls://{tls} --ca ours.pem")).ok();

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
        assert_refused(&switch, "fooled", "give the sink `ca`");
        assert_refused(&switch, "nameless", "client certificate");
        drop(rsyslog);
        wait_for("the sinks to notice", || {
            (1..3).all(|index| switch.get("sinks")[index]["error"].is_string()).then_some(())
        });
    }
}
