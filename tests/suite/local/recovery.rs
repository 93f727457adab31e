//! ErrorRecoveryLevel 1, and sessions of several connections.

use std::net::SocketAddr;

use crate::support::*;

const LEVEL_1: &str =
    "ErrorRecoveryLevel=1 DataDigest=CRC32C MaxRecvDataSegmentLength=1024 MaxBurstLength=2048";

fn snack(kind: u8, itt: u32, beg_run: u32, run_length: u32) -> Pdu {
    Pdu::new(SNACK, FINAL | kind)
        .set(ITT, itt)
        .set(TTT, RESERVED)
        .set(40, beg_run)
        .set(44, run_length)
}

#[test]
fn corrupt_write_data_is_asked_for_again() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (mut host, data) = (Host::log_in(switch.portal(), HOST, LEVEL_1), random_bytes(1536));
    let r2t = host.ask(host.command(&cdb16("8a00", 0, 3), 1536, 0));
    let piece = |r2t: &Pdu, data_sn: u32, range: std::ops::Range<usize>| {
        let pdu = Pdu::new(DATA_OUT, if range.end == 1536 { FINAL } else { 0 })
            .set(ITT, r2t.get(ITT))
            .set(TTT, r2t.get(TTT));
        pdu.set(36, data_sn)
            .set(40, range.start as u32)
            .with_data(&data[range])
            .encode((false, true))
    };
    let mut corrupt = piece(&r2t, 1, 512..1024);
    corrupt[100] ^= 1;
    host.wire.write(&[piece(&r2t, 0, 0..512), corrupt].concat());
    assert_eq!(host.receive().header[..3], [REJECT, FINAL, 2]);
    host.wire.write(&piece(&r2t, 2, 1024..1536));
    let again = host.receive();
    assert_eq!((again.opcode(), again.get(36), again.get(40), again.get(44)), (R2T, 1, 512, 1024));
    host.wire.write(&piece(&again, 0, 512..1536));
    assert_eq!(outcome(&host.receive()), GOOD);
    assert_eq!(host.read(0, 3).good(), data);
}

#[test]
fn data_and_status_are_sent_again_until_they_are_acknowledged() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::log_in(switch.portal(), HOST, LEVEL_1);
    assert_eq!(host.write(0, &random_bytes(4096)), GOOD);
    let itt = host.send(host.command(&cdb16("8800", 0, 8), 0, 4096));
    let sent = [(); 4].map(|()| host.wire.receive());
    let stat_sn = sent[3].get(STAT_SN);
    assert_eq!(sent.each_ref().map(Pdu::flags), [0, FINAL | 0x40, 0, FINAL | 1]);
    assert_eq!(
        host.wire.ask(&snack(0, itt, 1, 1)),
        sent[1].clone().set(MAX_CMD_SN, sent[3].get(MAX_CMD_SN))
    );
    assert_eq!(host.wire.ask(&snack(1, RESERVED, stat_sn, 1)), sent[3]);

    host.wire.send(&snack(2, RESERVED, 2, 0).set(TTT, sent[1].get(TTT)));
    assert_eq!(host.wire.ask(&snack(0, itt, 1, 1)).header[..3], [REJECT, FINAL, 4]);
    host.send(Pdu::text("MaxRecvDataSegmentLength=512"));
    host.wire.receive();
    host.wire.send(&snack(3, itt, 0, 0).set(TTT, 0x5a));
    let smaller = [(); 4].map(|()| host.wire.receive());
    assert_eq!((smaller[0].get(36), smaller[0].get(40)), (2, 2048));
    assert_eq!(smaller.map(|pdu| pdu.data).concat(), [&sent[2].data[..], &sent[3].data].concat());
    let status = host.wire.receive();
    assert_eq!(
        (status.opcode(), status.get(TTT), status.get(STAT_SN), status.get(36)),
        (RESPONSE, 0x5a, stat_sn, 6)
    );
    assert_eq!(
        host.wire.ask(&snack(1, RESERVED, stat_sn, 1).set(EXP_STAT_SN, stat_sn + 1)).header[..3],
        [REJECT, FINAL, 4]
    );
}

#[test]
fn what_is_kept_for_a_silent_initiator_is_bounded() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host =
        Host::log_in(switch.portal(), HOST, "ErrorRecoveryLevel=1 MaxRecvDataSegmentLength=262144");
    let first = host.exp_stat_sn;
    for cmd_sn in 1..=200 {
        let read = host.command(&cdb16("8800", 0, 512), 0, 256 << 10);
        host.wire.ask(&read.set(ITT, cmd_sn).set(CMD_SN, cmd_sn).set(EXP_STAT_SN, first));
    }
    assert_eq!(host.wire.ask(&snack(0, 200, 0, 1)).opcode(), DATA_IN);
    assert_eq!(host.wire.ask(&snack(0, 1, 0, 1)).header[..3], [REJECT, FINAL, 3]);
}

fn joining(leading: &Host, cid: u8) -> Pdu {
    Pdu::login_to(DISK, "MaxRecvDataSegmentLength=65536")
        .put(14, &leading.login.header[14..16])
        .put(21, &[cid])
}

fn session_of(portal: SocketAddr, connections: u8) -> Vec<Host> {
    let mut hosts = vec![Host::log_in(portal, HOST, &format!("MaxConnections={connections}"))];
    for cid in 1..connections {
        let mut host = Host::by(portal, &joining(&hosts[0], cid));
        host.cmd_sn = hosts[0].cmd_sn.clone();
        hosts.push(host);
    }
    hosts
}

#[test]
fn four_connections_write_and_read_back_directly_and_through_a_relay() {
    let array = Switch::with_disk("", FILE_LUN);
    let relay = Switch::to(array.portal());
    for switch in [&array, &relay] {
        let mut hosts = session_of(switch.portal(), 4);
        assert_eq!(switch.connect().ask(&joining(&hosts[0], 9)).login_status(), 0x0206);
        assert_eq!(
            switch.connect().ask(&joining(&hosts[0], 1).put(14, &[9, 9])).login_status(),
            0x020a
        );
        let data = random_bytes(32 << 20);
        let piece = |index: usize| &data[index << 18..][..1 << 18];
        std::thread::scope(|scope| {
            for (number, host) in hosts.iter_mut().enumerate() {
                scope.spawn(move || {
                    for batch in (number * 32..number * 32 + 32).step_by(8) {
                        for index in batch..batch + 8 {
                            host.submit(&cdb16("8a00", index as u64 * 512, 512), piece(index), 0);
                        }
                        (0..8).for_each(|_| drop(host.finish().good()));
                    }
                });
            }
        });
        assert!(
            (0..128)
                .all(|index| hosts[index % 4].read(index as u64 * 512, 512).good() == piece(index))
        );
        assert_eq!(switch.wait_for_sessions(1)[0]["connections"].as_array().unwrap().len(), 4);
    }
}

#[test]
fn connections_share_one_order_and_end_one_at_a_time() {
    let switch = Switch::with_disk("", FILE_LUN);
    let [mut a, mut b, mut c] = session_of(switch.portal(), 3).try_into().ok().unwrap();
    b.wire.send(&b.command(&cdb16("8800", 0, 1), 0, 512).set(ITT, 2).set(CMD_SN, 2));
    assert_eq!(b.ask(Pdu::ping(9)).opcode(), NOP_IN, "the read waits for CmdSN 1");
    assert_eq!(a.write(0, &[4; 512]), GOOD);
    assert_eq!(b.receive().data, [4; 512]);
    a.cmd_sn.store(3, std::sync::atomic::Ordering::SeqCst);

    assert_eq!(c.ask(c.command(&cdb16("8a00", 0, 1), 512, 0)).opcode(), R2T);
    assert_eq!(a.ask(Pdu::new(LOGOUT, FINAL | 1).put(21, &[2])).header[2], 0);
    c.wire.expect_closed();
    assert_eq!([a.test_unit_ready(), b.test_unit_ready()], ["06/47/7f", GOOD]);

    a.send(Pdu::new(TASK | IMMEDIATE, FINAL | 2).set(ITT, 0x99).set(TTT, RESERVED));
    let ping = b.wire.receive();
    assert_eq!(
        (ping.opcode(), ping.get(ITT)),
        (NOP_IN, RESERVED),
        "it wants b's last status acknowledged"
    );
    b.send(Pdu::ping(RESERVED).set(TTT, ping.get(TTT)));
    assert_eq!(a.receive().header[..3], [0x22, FINAL, 0]);
    assert_eq!(b.ask(Pdu::new(LOGOUT, FINAL)).header[2], 0);
    a.wire.expect_closed();
}

#[test]
fn a_sessions_only_connection_can_be_reinstated() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut old = Host::of(&switch);
    assert_eq!(old.put("16", &[]), GOOD);
    let mut new = Host::by(switch.portal(), &joining(&old, 0));
    old.wire.expect_closed();
    assert_eq!(
        [new.test_unit_ready(), Host::named(&switch, "other").test_unit_ready()],
        [GOOD, CONFLICT]
    );
}
