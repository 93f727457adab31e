use super::*;

#[test]
#[ignore = "needs root and systemd"]
fn journald_reads_the_tag_the_priority_and_the_text_from_the_local_socket() {
    let dir = tempfile::tempdir().unwrap();
    // A journal of its own: its sockets and its files are in the test's directory.
    let script = r#"mkdir run etc; echo 0123456789abcdef0123456789abcdef >etc/machine-id
        mkdir etc/systemd; printf '[Journal]\nStorage=volatile\nReadKMsg=no\nAudit=\n' >etc/systemd/journald.conf
        mount --bind run /run; mount --bind etc /etc; exec /lib/systemd/systemd-journald"#;
    let mut command = Command::new("unshare");
    let _journald =
        Process::spawn(command.current_dir(&dir).args(["--mount", "--net", "sh", "-ec", script]));
    let run_dir = dir.path().join("run");
    let socket = run_dir.join("systemd/journal/dev-log");
    let flags = format!("--name site1 --syslog unix://{}", socket.display());
    let switch = Switch::with_table_and(&disk_table("", RAM_LUN), &flags);
    Host::of(&switch).read(1 << 40, 1);
    let entry = wait_for("the entry", || {
        let journal = run(&format!(
            "journalctl -o json -t iscsi-switch -D {}/log/journal",
            run_dir.display()
        ));
        json_lines(&journal.out).into_iter().find(|entry| entry["PRIORITY"] == "5")
    });
    let message = entry["MESSAGE"].as_str().unwrap();
    assert!(message.starts_with("site1: ") && message.contains(HOST), "{entry}");
    assert_eq!(entry["SYSLOG_PID"], switch.process.0.id().to_string());
}
