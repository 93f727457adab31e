use super::*;

/// It conflicts with rsyslog as a package, so `tests/run` only unpacks it.
const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/peers/syslog-ng");

#[test]
#[ignore = "needs syslog-ng: tests/run"]
fn syslog_ng_takes_both_framings_and_only_the_client_certificate_that_it_trusts() {
    let switch = Switch::with_table_and(&disk_table("", RAM_LUN), "--name site1");
    let dir = switch.dir.path().display();
    let [lines, counted, tls] = [(); 3].map(|()| unused_address());
    ["collector", "ours", "stranger"].iter().for_each(|name| make_certificate(&switch, name, tls));
    let [at_lines, at_counted, at_tls] =
        [lines, counted, tls].map(|at| format!(r#"ip("{}") port({})"#, at.ip(), at.port()));
    let config = format!(
        r#"@version: 3.38
           options {{ keep-hostname(yes); use-dns(no); dns-cache(no); }};
           source lines {{ network({at_lines}); }};
           source counted {{ syslog({at_counted}); }};
           source secure {{ syslog({at_tls} transport(tls) tls(
               cert-file("{dir}/collector.pem") key-file("{dir}/collector.key") ca-file("{dir}/ours.pem"))); }};
           log {{ source(lines); source(counted); source(secure);
               destination {{ file("{dir}/received" template("$SOURCE $HOST $PROGRAM $MESSAGE\n")); }}; }};"#
    );
    fs::write(switch.path("syslog-ng.conf"), config).unwrap();
    let secure = format!("tls://{tls} --ca collector.pem");
    for (name, flags) in [
        ("lines", format!("tcp://{lines} --framing newline --format rfc3164")),
        ("counted", format!("tcp://{counted}")),
        ("secure", format!("{secure} --cert ours.pem --key ours.key")),
        ("nameless", secure.clone()),
        ("stranger", format!("{secure} --cert stranger.pem --key stranger.key")),
    ] {
        switch.cli(&format!("sink add {name} {flags} --filter scsi.modifies")).ok();
    }
    switch
        .cli(&format!("sink add x {secure} --cert ours.pem --key stranger.key"))
        .fails(2, "does not fit");

    let mut command = Command::new(format!("{ROOT}/usr/sbin/syslog-ng"));
    command.current_dir(&switch.dir).env("LD_LIBRARY_PATH", format!("{ROOT}/usr/lib/syslog-ng"));
    command.args(["--foreground", "--no-caps", "--cfgfile=syslog-ng.conf"]);
    command.arg(format!("--module-path={ROOT}/usr/lib/syslog-ng/3.38"));
    command
        .args(["pidfile", "control", "persist-file"].map(|file| format!("--{file}={dir}/{file}")));
    let _syslog_ng = Process::spawn(&mut command);
    let mut host = Host::of(&switch);
    (0..50).for_each(|lba| assert_eq!(host.write(lba, &[0; 512]), GOOD));
    for name in ["lines", "counted", "secure"] {
        wait_for(name, || {
            let received = fs::read_to_string(switch.path("received")).unwrap_or_default();
            let start = format!("{name} site1 iscsi-switch ");
            let is_ours = |line: &&str| line.starts_with(&start) && line.contains("WRITE(16)");
            (received.lines().filter(is_ours).count() == 100 && sink(&switch, name)["sent"] == 100)
                .then_some(())
        });
    }
    assert_refused(&switch, "nameless", "give the sink `cert` and `key`");
    assert_refused(&switch, "stranger", "does not accept the client certificate");
}
