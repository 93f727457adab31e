use super::*;

fn add_route(switch: &Switch, next: &Switch, trunk: &str, flags: &str) {
    switch.cli(&format!("route add r --via {} --trunk {trunk} {flags}", next.portal())).ok();
}

#[test]
fn trunks_carry_data_the_origin_and_the_path() {
    let [a, b] = ["a", "b"].map(|name| Switch::start(&format!("--name {name}")));
    let c = Switch::with_table_and(&disk_table("from = '127.0.0.77'", RAM_LUN), "--name c");
    join(&a, &b);
    join(&b, &c);
    add_route(&a, &b, "b", "--bind 127.0.0.5");
    add_route(&b, &c, "c", "--from-trunk a --from 127.0.0.77");
    let from = |source, switch: &Switch| Wire::connect_from(source, switch.portal());
    assert_eq!(
        from("127.0.0.77", &a).discover(HOST),
        [format!("TargetName={DISK}"), format!("TargetAddress={},1", a.portal())]
    );
    assert_eq!(from("127.0.0.78", &a).ask(&Pdu::login_to(DISK, "")).login_status(), 0x0202);
    assert_eq!(from("127.0.0.77", &b).ask(&Pdu::login_to(DISK, "")).login_status(), 0x0202);

    let mut trace = c.trace(&[
        "--json",
        "--count",
        "1",
        "--filter",
        "path == a && trunk == b && scsi.modifies",
    ]);
    let mut host =
        Host::over(from("127.0.0.77", &a), &Pdu::login_to(DISK, "MaxRecvDataSegmentLength=262144"));
    host.test_unit_ready();
    let data = random_bytes(4 << 20);
    assert_eq!((host.write(0, &data), host.read(0, 8192).good() == data), (GOOD.to_owned(), true));
    let record = &trace.records()[0];
    assert_eq!(
        (&record["from"], &record["path"]),
        (&a.wait_for_sessions(1)[0]["from"], &serde_json::json!(["a", "b"]))
    );

    c.cli("trunk remove b").ok();
    host.wire.expect_closed();
    a.cli("trunk remove b").fails(2, "route r needs a trunk");
}

#[test]
fn a_switch_with_the_wrong_certificate_gets_nothing_in_either_role() {
    let (a, b) =
        (Switch::start("--name a"), Switch::with_table_and(&disk_table("", RAM_LUN), "--name b"));
    join(&a, &b);
    let stranger = Switch::with_table_and(&disk_table("", RAM_LUN), "--name a");
    stranger.cli(&format!("trunk add b {}", b.cli("trunk key").ok())).ok();
    stranger.cli(&format!("trunk add a {}", a.cli("trunk key").ok())).ok();

    add_route(&stranger, &b, "b", "");
    assert_eq!(
        stranger.connect().ask(&Pdu::login_to("iqn.2026-12.test:other", "")).login_status(),
        0x0301
    );
    b.wait_for_log("its trunk failed");
    add_route(&a, &stranger, "b", "");
    assert_eq!(login_status(&a), 0x0301);
    a.wait_for_log("failed the handshake");
    assert!(!b.log().contains(HOST) && !stranger.log().contains(DISK));

    let key = a.cli("trunk key").ok();
    assert_eq!(a.restart("").cli("trunk key").ok(), key);
}

#[test]
fn a_proxy_header_counts_only_from_a_trusted_balancer() {
    let switch = Switch::with_table_and(
        &disk_table("from = ['192.0.2.0/24', '2001:db8::/32']", RAM_LUN),
        "--trusted-proxy 127.0.0.9",
    );
    let binary = bytes("0d0a0d0a000d0a515549540a 21 11 000c c0000207 7f000001 0fa0 0cbc");
    let log_in = |source, header: &[u8]| {
        let mut wire = Wire::connect_from(source, switch.portal());
        wire.write(&[header, &Pdu::login_to(DISK, "").encode((false, false))].concat());
        wire.try_receive().map(|response| response.login_status())
    };
    for header in [
        &binary[..],
        b"PROXY TCP4 192.0.2.7 127.0.0.1 4000 3260\r\n",
        b"PROXY TCP6 2001:db8::7 ::1 4000 3260\r\n",
    ] {
        assert_eq!((log_in("127.0.0.9", header), log_in("127.0.0.8", header)), (Some(0), None));
    }
    assert_eq!(
        log_in("127.0.0.9", b"PROXY TCP4 198.51.100.1 127.0.0.1 4000 3260\r\n"),
        Some(0x0202)
    );
    assert_eq!((log_in("127.0.0.9", b""), log_in("127.0.0.9", b"PROXY TCP9\r\n")), (None, None));
    switch.wait_for_log("PROXY header is missing");
}

#[test]
fn a_later_switch_reaches_its_backup_before_the_first_gives_up() {
    let (silent, disk) = (Mock::new(), Switch::with_disk("", RAM_LUN));
    let (a, b) = (
        Switch::start("--name a"),
        Switch::with_table_and(&route(&[silent.address, disk.portal()], ""), "--name b"),
    );
    join(&a, &b);
    a.cli(&format!("route add r --via {},{} --trunk b", b.portal(), unused_address())).ok();
    assert_eq!(login_status(&a), 0);
}
