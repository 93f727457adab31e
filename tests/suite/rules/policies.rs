use super::*;

pub const CASES: &[Case] = &[
    read_only,
    hide,
    deny_logins,
    deny_resets,
    deny_blocks,
    odd_ranges,
    no_way_around,
    nothing_shadows_a_refusal,
    second_connection,
    throttle,
    alert,
];

const DENIED: &str = "05/20/02";
const PROTECTED: &str = "07/27/00";
const UNSOLICITED: &str = "InitialR2T=No FirstBurstLength=65536 MaxRecvDataSegmentLength=8192";

fn read_only(bench: &Bench) {
    let (mut owner, mut auditor) = (bench.host("owner", ""), bench.host("AUDITOR", UNSOLICITED));
    let is_protected = |host: &mut Host| {
        [
            host.get("1a 00 3f 00 04 00", 4).good()[2] >> 7,
            host.get("5a 00 3f 00 00 00 00 00 ff 00", 255).good()[3] >> 7,
        ]
    };
    assert_eq!(owner.write(0, &[7; 512]), "GOOD");
    bench.set(&recipes("auditor-only-reads"));
    assert_eq!((is_protected(&mut auditor), is_protected(&mut owner)), ([1, 1], [0, 0]));
    assert_eq!(auditor.write(0, &[1; 300_000 / 512 * 512]), PROTECTED);
    for cdb in [
        "0a 00 00 00 01 00",
        "aa 00 00000000 00000001 0000",
        &cdb16("9300", 0, 1),
        "c7 00",
        "7f 00 00 00 00 00 00 18 000b",
        "83 00",
    ] {
        assert_eq!(auditor.put(cdb, &[1; 512]), PROTECTED, "{cdb}");
    }
    let immediate = auditor
        .command(&cdb16("8a00", 0, 1), 512, 0)
        .put(0, &[COMMAND | IMMEDIATE])
        .set(ITT, 9999)
        .with_data(&[1; 512]);
    assert_eq!(outcome(&auditor.ask(immediate)), PROTECTED);
    assert_eq!(auditor.read(0, 1).good(), [7; 512]);
    assert_eq!(bench.hits(), [10]);

    // A copy through another LUN could name the protected one.
    bench.set(&rule("lun == 2", "read-only", ""));
    assert_eq!(
        (
            auditor.put("83 00 0000000000000000 00000010 0000", &[0; 16]).as_str(),
            auditor.write(0, &[0; 512]).as_str()
        ),
        (PROTECTED, "GOOD")
    );
}

fn hide(bench: &Bench) {
    let mut host = bench.host("host", "");
    let list = |host: &mut Host, len: usize| {
        host.get(&format!("a0 00 00 000000 {len:08x} 0000"), len).good()
    };
    let all = list(&mut host, 256);
    bench.set(&recipes("mask-lun-2"));
    let shown = [&(all.len() as u32 - 16).to_be_bytes()[..], &all[4..all.len() - 8]].concat();
    assert_eq!((list(&mut host, 256), list(&mut host, 4)), (shown.clone(), shown[..4].to_vec()));
    for form in ["0002", "4002", "0102", "d2000002", "0002000000000001", "8002"] {
        let read = host.command(&cdb16("8800", 0, 1), 0, 512).put(8, &[0; 8]).put(8, &bytes(form));
        assert_eq!(outcome(&host.ask(read)), "05/25/00", "{form}");
    }
    host.lun = 2;
    assert_eq!(host.get("12 00 00 00 60 00", 96).good()[0], 0x7f);
    assert_eq!(
        host.ask(Pdu::new(TASK | IMMEDIATE, 0x85).put(9, &[2]).set(ITT, 9999).set(TTT, RESERVED))
            .header[2],
        2
    );
    bench.set(&rule("lun != 1", "hide", ""));
    host.lun = 0;
    assert_eq!(list(&mut host, 256), bytes("00000008 00000000 0001000000000000"));
}

fn no_way_around(bench: &Bench) {
    let mut host = bench.host("host", "");
    let reset = |function: u8| {
        Pdu::new(TASK | IMMEDIATE, 0x80 | function).put(9, &[1]).set(ITT, 9999).set(TTT, RESERVED)
    };
    bench.set(&recipes("first-blocks-are-open other-blocks-are-not"));
    assert_eq!(host.put(&cdb16("8b00", 99, 1), &[1; 4096]), DENIED);
    bench.set(&rule("scsi.modifies || iscsi.taskmanfun.function in {5..7}", "deny", ""));
    assert_eq!((host.write(0, &[0; 512]).as_str(), host.ask(reset(5)).header[2]), (DENIED, 6));
    bench.set(&(rule("lun == 0", "hide", "") + &rule("scsi.op == \"REPORT LUNS\"", "deny", "")));
    assert_eq!(host.ask(reset(6)).header[2], 6);
    host.lun = 0;
    assert_eq!(host.get("a0 00 00 000000 00000100 0000", 256).outcome, DENIED);

    host.lun = 1;
    let held = rule("scsi.modifies", "delay", "delay = '24h'");
    bench.set(&held);
    host.submit(&cdb16("8a00", 0, 1), &[1; 512], 0);
    host.ask(Pdu::ping(9999));
    bench.set(&(held + &rule("lun == 1", "read-only", "")));
    assert_eq!(host.finish().outcome, PROTECTED);

    // Were any of these charged, the last command would wait for hours.
    bench.set(
        &(rule("scsi.op", "throttle", "bandwidth = '1KiB'")
            + &rule("scsi.blocks > 9000", "deny", "")),
    );
    assert_eq!(host.read(0, 16000).outcome, DENIED);
    assert_eq!(host.read(1 << 40, 8000).outcome, "05/21/00");
    assert_eq!(host.read(0, 4).outcome, GOOD);
    host.submit(&cdb16("8800", 0, 8000), &[], 8000 * 512);
    assert_eq!(host.ask(reset(2)).header[2], 0);
    assert_eq!(host.test_unit_ready(), GOOD);
}

fn deny_logins(bench: &Bench) {
    let (mut live, mut other) = (bench.host("host", ""), bench.host("other", ""));
    bench.set(&rule(&format!("initiator == {} && target", HOST.to_uppercase()), "deny", ""));
    live.wire.expect_closed();
    assert_eq!(bench.front.connect().ask(&Pdu::login_to(DISK, "")).login_status(), 0x0202);
    assert_eq!(bench.front.connect().discover(HOST), [""; 0]);
    assert_eq!(other.test_unit_ready(), "GOOD");
}

fn deny_resets(bench: &Bench) {
    bench.set(&recipes("no-resets"));
    let mut host = bench.host("host", "");
    for (immediate, function) in [(IMMEDIATE, 0x86), (0, 0x85)] {
        let response = host.ask(
            Pdu::new(TASK | immediate, function).put(9, &[1]).set(ITT, 9999).set(TTT, RESERVED),
        );
        assert_eq!((response.opcode(), response.header[2]), (0x22, 6));
    }
    assert_eq!(host.test_unit_ready(), "GOOD");
}

fn deny_blocks(bench: &Bench) {
    for keys in ["", UNSOLICITED, "ImmediateData=No MaxBurstLength=512 FirstBurstLength=512"] {
        bench.set("");
        let mut host = bench.host("host", keys);
        assert_eq!(host.write(0, &[9; 256 * 512]), "GOOD");
        bench.set(&recipes("first-blocks-are-open other-blocks-are-not"));
        assert_eq!(
            (host.write(99, &[1; 512]).as_str(), host.write(99, &[2; 1024]).as_str()),
            ("GOOD", DENIED)
        );
        assert_eq!(
            [host.put(&cdb16("9300", 0, 0), &[0; 512]), host.put("04 00", &[])],
            [DENIED; 2]
        );
        let mut unmap = |last_lba: u64| {
            let ranges: String = [0; 40]
                .into_iter()
                .chain([last_lba])
                .map(|lba| format!("{lba:016x} 00000008 00000000"))
                .collect();
            let outcome = host
                .put("42 00 00000000 00 0298 00", &bytes(&format!("0296 0290 00000000 {ranges}")));
            (outcome, host.read(0, 1).good()[0])
        };
        assert_eq!((unmap(96), unmap(88)), ((DENIED.to_owned(), 9), ("GOOD".to_owned(), 0)));
        assert_eq!([99, 100].map(|lba| host.read(lba, 1).good()), [[1; 512], [9; 512]]);
    }
}

fn odd_ranges(bench: &Bench) {
    let mut host = bench.host("host", "");
    let unmap = |host: &mut Host, lba: u64| {
        let list = bytes(&format!("0016 0010 00000000 {lba:016x} 00000008 00000000"));
        host.submit("42 00 00000000 00 0018 00", &list, 0)
    };
    let guard = rule("scsi.lba in {0..33}", "deny", "");
    bench.set(&guard);
    unmap(&mut host, 1 << 55);
    assert_eq!([host.finish().outcome, host.put("35 00", &[])], [DENIED, GOOD]);

    bench.set(&(guard.clone() + &rule("scsi.modifies", "delay", "delay = '24h'")));
    unmap(&mut host, 1000);
    host.ask(Pdu::ping(9999));
    bench.set(&guard);
    assert_eq!(host.finish().outcome, GOOD);

    bench.set(&rule("scsi.modifies && scsi.blocks > 64", "deny", ""));
    assert_eq!(host.put(&cdb16("9300", 1000, 0), &[0; 512]), DENIED);
}

fn nothing_shadows_a_refusal(bench: &Bench) {
    let mut host = bench.host("host", "");
    let earlier = [
        ("alert", ""),
        ("throttle", "iops = 1000"),
        ("error", "status = 'BUSY'"),
        ("read-only", ""),
        ("allow", ""),
    ];
    bench.set(&earlier.map(|(action, keys)| rule("scsi.modifies", action, keys)).concat());
    assert_eq!((host.write(0, &[0; 512]).as_str(), bench.hits()), (PROTECTED, vec![1; 5]));
}

fn second_connection(bench: &Bench) {
    let first = bench.host("host", "MaxConnections=2");
    if first.login.value("MaxConnections").as_deref() == Some("2") {
        bench.set(&rule("scsi.modifies", "deny", ""));
        let joining = Pdu::login_to(DISK, "").put(14, &first.login.header[14..16]).put(20, &[0, 1]);
        let mut second = Host::by(
            bench.front.portal(),
            &joining.set(CMD_SN, first.cmd_sn.load(std::sync::atomic::Ordering::SeqCst)),
        );
        second.lun = 1;
        assert_eq!(second.write(0, &[0; 512]), DENIED);
    }
}

/// `benches/run` measures the rate. This checks only that it cannot be beaten.
fn throttle(bench: &Bench) {
    let mut host = bench.host("host", "");
    bench.set(&recipes("fair-share"));
    let start = std::time::Instant::now();
    (0..30).for_each(|_| _ = host.submit(&cdb16("8800", 0, 1), &[], 512));
    (0..30).for_each(|_| drop(host.finish().good()));
    assert!(start.elapsed().as_millis() >= 120);
    assert_eq!(bench.hits(), [30]);
}

fn alert(bench: &Bench) {
    let mut host = bench.host("host", "");
    bench.set(&(recipes("slow-disk") + &rule("scsi.lba == 5", "delay", "delay = '501ms'")));
    let mut trace = bench.front.trace(&[
        "--json",
        "--count",
        "2",
        "--filter",
        "rule == slow-disk || finding == alert",
    ]);
    host.read(5, 1).good();
    let records = trace.records();
    assert_eq!(
        (&records[0]["rule"], &records[1]["severity"]),
        (&serde_json::json!(["delay", "slow-disk"]), &"warning".into())
    );
}
