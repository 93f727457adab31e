use super::*;

pub const CASES: &[Case] = &[
    delay,
    aborts_while_held,
    held_past_its_connection,
    stall,
    split,
    disconnect,
    logout,
    error,
    corrupt,
    bad_digest,
];

const DIGESTS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C";
const FOR_EVER: &str = "delay = '24h'";

fn wait_for_hits(bench: &Bench, hits: u64) {
    wait_for("the rule's hits", || (bench.hits()[0] == hits).then_some(()));
}

fn delay(bench: &Bench) {
    let mut host = bench.host("host", "InitialR2T=No");
    bench.set(&recipes("slow-writes"));
    let start = std::time::Instant::now();
    assert_eq!(host.write(2047, &[3; 100 * 512]), "GOOD");
    assert!(start.elapsed().as_millis() >= 200);

    bench.set(&rule("initiator", "delay", FOR_EVER));
    host.submit(&cdb16("8800", 2047, 100), &[], 100 * 512);
    for ping in [Pdu::ping(9999), Pdu::ping(9998).put(0, &[NOP_OUT])] {
        assert_eq!(host.ask(ping.clone()).get(ITT), ping.get(ITT));
    }
    bench.front.cli("rule reset").ok();
    assert_eq!(host.finish().good(), [3; 100 * 512]);
    assert_eq!(host.test_unit_ready(), "GOOD");
}

fn aborts_while_held(bench: &Bench) {
    let mut host = bench.host("host", "");
    assert_eq!(host.write(0, &[0; 2048]), "GOOD");
    bench.set(&rule("scsi.modifies", "delay", FOR_EVER));
    let tags = [0, 1, 2].map(|lba| host.submit(&cdb16("8a00", lba, 1), &[1; 512], 0));
    let abort = Pdu::new(TASK | IMMEDIATE, 0x81)
        .put(9, &[1])
        .set(ITT, 9999)
        .set(TTT, tags[1])
        .set(32, tags[1]);
    assert_eq!(host.ask(abort).header[..3], [0x22, 0x80, 0]);
    bench.set("");
    let mut done = [host.finish().itt, host.finish().itt];
    done.sort_unstable();
    assert_eq!(done, [tags[0], tags[2]]);

    bench.set(&rule("scsi.modifies", "delay", FOR_EVER));
    for immediate in [IMMEDIATE, 0] {
        host.submit(&cdb16("8a00", 3, 1), &[1; 512], 0);
        assert_eq!(
            host.ask(
                Pdu::new(TASK | immediate, 0x82).put(9, &[1]).set(ITT, 9999).set(TTT, RESERVED)
            )
            .opcode(),
            0x22
        );
    }
    bench.set("");
    assert_eq!(host.read(0, 4).good(), [[1; 512], [0; 512], [1; 512], [0; 512]].concat());
}

fn held_past_its_connection(bench: &Bench) {
    let (mut host, mut other) = (bench.host("host", ""), bench.host("other", ""));
    assert_eq!(host.write(0, &[0; 512]), "GOOD");
    bench.set(&rule("scsi.modifies", "delay", FOR_EVER));
    host.submit(&cdb16("8a00", 0, 1), &[1; 512], 0);
    wait_for_hits(bench, 1);
    drop(host);
    bench.set("");
    bench.front.wait_for_sessions(1);
    assert_eq!(other.read(0, 1).good(), [0; 512]);
}

fn stall(bench: &Bench) {
    let mut host = bench.host("host", "");
    bench.set(&rule("scsi.lba == 9", "stall", ""));
    host.submit(&cdb16("8800", 9, 1), &[], 512);
    host.send(Pdu::ping(9999));
    wait_for_hits(bench, 1);
    let session = &bench.front.wait_for_sessions(1)[0];
    assert_eq!(session["commands"].as_u64(), session["completed"].as_u64().map(|count| count + 1));
    host.wire.stream.set_nonblocking(true).unwrap();
    assert!(host.wire.stream.peek(&mut [0]).is_err());
    host.wire.stream.set_nonblocking(false).unwrap();
    bench.set("");
    let mut opcodes = [host.receive().opcode(), host.receive().opcode()];
    opcodes.sort_unstable();
    assert_eq!(opcodes, [NOP_IN, DATA_IN]);
}

fn split(bench: &Bench) {
    let (mut host, data) = (bench.host("host", DIGESTS), random_bytes(100 * 512));
    bench.set(&rule("lun == 1", "split", ""));
    assert_eq!((host.write(0, &data), host.read(0, 100).good()), ("GOOD".to_owned(), data));
    wait_for("a response that comes in pieces", || {
        host.submit("00", &[], 0);
        let first_piece = host.wire.stream.peek(&mut [0; 100]).unwrap();
        host.finish().good();
        (first_piece < 52).then_some(())
    });
}

fn disconnect(bench: &Bench) {
    let mut host = bench.host("host", "");
    assert_eq!(host.write(0, &[0; 512]), "GOOD");
    bench.set(&rule("scsi.modifies", "disconnect", "limit = 1"));
    host.submit(&cdb16("8a00", 0, 1), &[1; 512], 0);
    host.wire.expect_closed();
    let mut host = bench.host("host", "");
    assert_eq!(
        (host.read(0, 1).good(), host.write(0, &[0; 512])),
        (vec![0; 512], "GOOD".to_owned())
    );
    bench.front.cli(&format!("sessions close {}", bench.front.wait_for_sessions(1)[0]["id"])).ok();
    host.wire.expect_closed();
}

fn logout(bench: &Bench) {
    for by_rule in [true, false] {
        let mut host = bench.host("host", "");
        if by_rule {
            bench.set(&rule("lun == 1", "logout", "limit = 1"));
            host.submit("00", &[], 0);
        } else {
            bench
                .front
                .cli(&format!("sessions logout {}", bench.front.wait_for_sessions(1)[0]["id"]))
                .ok();
        }
        let mut came: Vec<_> = (0..=u8::from(by_rule)).map(|_| host.receive()).collect();
        came.retain(|pdu| pdu.opcode() != RESPONSE);
        assert_eq!((came[0].opcode(), came[0].header[36]), (0x32, 1));
        assert_eq!(
            host.ask(Pdu::new(LOGOUT | IMMEDIATE, FINAL).set(ITT, 9999)).header[..3],
            [LOGOUT_RESPONSE, FINAL, 0]
        );
    }
}

fn error(bench: &Bench) {
    let mut host = bench.host("host", "");
    bench.set(&recipes("bad-sector"));
    assert_eq!(
        [70, 0, 77, 77].map(|lba| host.read(lba, 8).outcome),
        ["03/11/00", "GOOD", "03/11/00", "GOOD"]
    );
    bench.set(&rule("lun == 1", "error", "status = 'task set full'"));
    assert_eq!(host.ask(host.command("00", 0, 0)).header[3], 0x28);
    bench.set(&rule("lun == 1", "error", "status = 8\nexpires = 2020-01-01T00:00:00Z"));
    assert_eq!(
        (host.test_unit_ready().as_str(), &bench.front.get("rules")[0]["state"]),
        ("GOOD", &"expired".into())
    );
}

fn corrupt(bench: &Bench) {
    let mut host = bench.host("host", DIGESTS);
    let damage = |data: Vec<u8>| {
        (0..data.len())
            .filter(|at| data[*at] != 0)
            .inspect(|at| assert_eq!(data[*at], b'X'))
            .collect::<Vec<_>>()
    };
    assert_eq!(host.write(0, &[0; 200 * 512]), "GOOD");
    let [first, second] = [(); 2].map(|()| {
        bench.set("");
        bench.set(&recipes("bit-rot"));
        (0..20).map(|_| damage(host.read(0, 200).good())).collect::<Vec<_>>()
    });
    assert_eq!(first, second);
    assert!(first.iter().all(|offsets| offsets.len() <= 10) && (4..=16).contains(&bench.hits()[0]));
    assert_eq!(first.iter().filter(|offsets| !offsets.is_empty()).count() as u64, bench.hits()[0]);
    bench.set(&rule("scsi.modifies", "corrupt", ""));
    assert_eq!(host.write(0, &[0; 200 * 512]), "GOOD");
    assert!((1..=10).contains(&damage(host.read(0, 200).good()).len()));
}

fn bad_digest(bench: &Bench) {
    let mut host = bench.host("host", DIGESTS);
    bench.set(&rule("scsi.blocks == 1", "bad-digest", "limit = 1"));
    host.submit(&cdb16("8800", 0, 1), &[], 512);
    let wire = host.wire.read(48 + 4 + 512 + 4);
    let is_right = |covered: &[u8], sent: &[u8]| crc32c::crc32c(covered).to_le_bytes() == sent;
    assert!(is_right(&wire[..48], &wire[48..52]) && !is_right(&wire[52..564], &wire[564..]));
}
