//! The full feature phase of a relayed session.

use std::io::Write;
use std::thread;
use std::time::Duration;

use crate::support::*;

fn session_with_digests(digests: (bool, bool)) -> (Switch, Wire, Wire) {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let name = |on| if on { "CRC32C" } else { "None" };
    let agreed = format!("HeaderDigest={} DataDigest={}", name(digests.0), name(digests.1));
    let mut initiator = switch.connect();
    let offer = Pdu::login_to(DISK, "HeaderDigest=CRC32C,None DataDigest=None,CRC32C");
    let mut upstream = mock.admit(&mut initiator, &offer, &agreed);
    (initiator.digests, upstream.digests) = (digests, digests);
    (switch, initiator, upstream)
}

#[track_caller]
fn assert_passes(from: &Wire, to: &mut Wire, bytes: &[u8], piece: usize) {
    let mut from = from.duplicate();
    thread::scope(|scope| {
        scope.spawn(move || bytes.chunks(piece).for_each(|chunk| from.write(chunk)));
        assert!(to.read(bytes.len()) == bytes, "the bytes changed");
    });
}

#[test]
fn every_byte_passes_unchanged_under_each_digest_combination() {
    for digests in [(false, false), (true, false), (false, true), (true, true)] {
        let (switch, mut initiator, mut upstream) = session_with_digests(digests);
        let sizes =
            [0, 1, 2, 3, 513, 4096, 30_001, 0, 262_144, 262_144, 5, 1 << 20, (1 << 24) - 1, 7];
        let stream = |opcode: u8, sizes: &[usize]| -> Vec<u8> {
            let pdu = |(index, size): (usize, &usize)| {
                Pdu::new(opcode, FINAL)
                    .with_ahs(&random_bytes(index % 3 * 8))
                    .with_data(&random_bytes(*size))
            };
            sizes.iter().enumerate().flat_map(|entry| pdu(entry).encode(digests)).collect()
        };
        assert_passes(&initiator, &mut upstream, &stream(DATA_OUT, &sizes), 100_003);
        assert_passes(&upstream, &mut initiator, &stream(DATA_IN, &sizes), usize::MAX);
        assert_passes(&initiator, &mut upstream, &stream(COMMAND, &sizes[..5]), 1);
        // The count shows that the switch framed all of it, and did not merely copy bytes.
        let connection = &switch.get("sessions")[0]["connections"][0];
        assert_eq!(connection["pdus_from_initiator"], 1 + sizes.len() + 5);
        assert_eq!(connection["pdus_to_initiator"], 1 + sizes.len());
    }
}

#[test]
fn wrong_pdus_pass_as_they_came() {
    let (_switch, initiator, mut upstream) = session_with_digests((true, true));
    let good = Pdu::ping(1).with_data(b"hello").encode((true, true));
    for flipped in [20, 49, 53, 58, 62] {
        let mut bad = good.clone();
        bad[flipped] ^= 0x10;
        assert_passes(&initiator, &mut upstream, &bad, usize::MAX);
    }
    for odd in [
        Pdu::new(0x1c, 0xff),
        Pdu::new(RESPONSE, 0),
        Pdu::login(0xff, "no-pair"),
        Pdu::text("no-pair"),
    ] {
        assert_passes(&initiator, &mut upstream, &odd.encode((true, true)), usize::MAX);
    }
    let mut corrupt_length = good;
    corrupt_length[5] = 0x7f;
    assert_passes(&initiator, &mut upstream, &corrupt_length, usize::MAX);
}

/// Writes until the path is full, and returns how much it took.
fn fill(wire: &Wire) -> usize {
    let pdu = Pdu::new(DATA_OUT, FINAL).with_data(&[7; 8192]).encode(wire.digests);
    wire.stream.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    (0..100_000).take_while(|_| (&wire.stream).write_all(&pdu).is_ok()).count() * pdu.len()
}

#[test]
fn a_full_direction_holds_its_sender_back_and_leaves_the_other_free() {
    for toward_upstream in [true, false] {
        let (switch, initiator, upstream) = session_with_digests((false, false));
        let (mut sender, mut receiver) =
            if toward_upstream { (initiator, upstream) } else { (upstream, initiator) };
        let before = switch.resident_bytes();
        assert!(fill(&sender) < 200 << 20);
        assert!(switch.resident_bytes() < before + (4 << 20));
        let other_way = Pdu::new(NOP_IN, FINAL).set(ITT, RESERVED);
        receiver.send(&other_way);
        assert_eq!(sender.receive(), other_way);
    }
}

#[test]
fn a_lost_initiator_resets_the_upstream_leg() {
    let (switch, initiator, mut upstream) = session_with_digests((false, false));
    drop(initiator);
    upstream.expect_reset();
    switch.wait_for_log("initiator: closed the connection, without a logout");
}

#[test]
fn writes_stuck_behind_a_dead_initiator_never_arrive() {
    let (switch, initiator, mut upstream) = session_with_digests((false, false));
    fill(&initiator);
    initiator.reset();
    switch.wait_for_sessions(0);
    upstream.expect_reset();
}

#[test]
fn a_killed_switch_resets_the_upstream_leg() {
    let (mut switch, _initiator, mut upstream) = session_with_digests((false, false));
    switch.process.kill();
    upstream.expect_reset();
}

#[test]
fn a_lost_upstream_ends_the_session_after_its_last_words() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let (mut initiator, mut upstream) = mock.session(&switch, DISK);
    let reject = Pdu::new(REJECT, FINAL).with_data(&[0; 48]);
    upstream.send(&reject);
    drop(upstream);
    assert_eq!(initiator.receive(), reject);
    initiator.expect_closed();
    switch.wait_for_log(&format!("upstream: {} closed the connection", mock.address));
    assert!(!mock.was_contacted());
}

#[test]
fn both_legs_have_keepalive() {
    let (_switch, initiator, upstream) = session_with_digests((false, false));
    for peer in [&initiator.stream, &upstream.stream] {
        let (theirs, ours) = (peer.peer_addr().unwrap().port(), peer.local_addr().unwrap().port());
        let ends = format!("0100007F:{theirs:04X} 0100007F:{ours:04X} 01");
        wait_for("the keepalive timer", || {
            let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
            let timer =
                sockets.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(5)?;
            timer.starts_with("02:").then_some(())
        });
    }
}

#[test]
fn further_connections_go_where_the_session_is() {
    let (first, second) = (Mock::new(), Mock::new());
    let route = |via: &Mock| format!("[[route]]\nname = 'r'\nvia = '{}'", via.address);
    let switch = Switch::with_table(&route(&first));
    let mut leading = first.session(&switch, DISK);
    switch.apply(&route(&second)).ok();

    let mut joining = switch.connect();
    let request = Pdu::login_to(&DISK.to_uppercase(), "").put(14, &[0, 5]).put(20, &[0, 1]);
    let _upstream = first.admit(&mut joining, &request, "");
    wait_for("one session of two connections", || {
        (switch.wait_for_sessions(1)[0]["connections"].as_array()?.len() == 2).then_some(())
    });
    assert_alive(&mut leading);
    second.session(&switch, "iqn.2026-12.test:other");
}

#[test]
fn connection_recovery_finds_a_session_that_has_no_connection_left() {
    let (first, second) = (Mock::new(), Mock::new());
    let switch = Switch::with_table(&format!("[[route]]\nname = 'r'\nvia = '{}'", first.address));
    let level = "ErrorRecoveryLevel=2 DefaultTime2Retain=3600";
    first.admit(&mut switch.connect(), &Pdu::login_to(DISK, level), level);
    switch.wait_for_log("closed the connection");
    switch.apply(&format!("[[route]]\nname = 'r'\nvia = '{}'", second.address)).ok();
    first.admit(&mut switch.connect(), &Pdu::login_to(DISK, "").put(14, &[0, 5]), "");
}

#[test]
fn a_new_login_resets_the_session_that_it_replaces_and_names_a_clone() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let (mut old, mut old_upstream) = mock.session(&switch, DISK);
    switch.wait_for_sessions(1);
    let mut clone = Wire::connect_from("127.0.0.2", switch.portal());
    let _upstream = mock.admit(&mut clone, &Pdu::login_to(DISK, ""), "");
    old_upstream.expect_reset();
    old.expect_closed();
    let warning = switch.wait_for_log("same name and ISID");
    for host in [&old, &clone] {
        assert!(warning.contains(&host.stream.local_addr().unwrap().to_string()), "{warning}");
    }
}

#[test]
fn send_targets_in_a_session_shows_only_the_switch() {
    let lister = Lister::of(&format!(
        "TargetName={DISK} TargetAddress=10.0.0.1:3260,1 TargetAddress=10.0.0.2:3260,9 \
         TargetName=iqn.2026-12.test:secret TargetAddress=10.0.0.1:3260,1"
    ));
    let long_name = |letter: &str| format!("{0}.{0}.{0}.{0}", letter.repeat(60));
    let switch = Switch::with_table_and(
        &format!("[[route]]\nname = 'r'\ntarget = '{DISK}'\nvia = '{}'", lister.address),
        &format!(
            "--listen 127.0.0.1:0 --listen 127.0.0.1:0 --advertise {}:1 --advertise {}:2",
            long_name("a"),
            long_name("b")
        ),
    );
    let mut initiator = switch.connect();
    initiator.ask(&Pdu::login_to(DISK, "MaxRecvDataSegmentLength=512"));
    let (pairs, count) = initiator.ask_text("SendTargets=", 1);
    let address = |letter, port| format!("TargetAddress={}:{port},9", long_name(letter));
    assert_eq!(pairs, [format!("TargetName={DISK}"), address("a", 1), address("b", 2)]);
    let pong = initiator.ask(&Pdu::ping(1));
    assert_eq!((pong.opcode(), pong.get(STAT_SN)), (NOP_IN, 501 + count));
}
