//! Writes through an accelerated trunk, to a target that the test plays or to the embedded one.

use std::ops::Range;

use super::*;

const KIB: usize = 1024;
const KEYS: &str =
    "InitialR2T=Yes ImmediateData=No MaxBurstLength=16384 MaxRecvDataSegmentLength=4096";
const WRITE: &str = "8a00 0000000000000000 00000080 0000";

/// Both ends of a session through a pair.
struct Played {
    pair: Pair,
    host: Host,
    target: Wire,
    stat_sn: u32,
}

impl Played {
    fn new(keys: &str, far_options: &str) -> Self {
        let mock = Mock::new();
        let pair = Pair::to(mock.address, "--accelerate", &format!("--no-probes {far_options}"));
        let (mut wire, request) = (pair.near.connect(), Pdu::login_to(DISK, keys));
        wire.send(&request);
        let mut target = mock.accept();
        let response = target.receive().answer(100).keys(keys);
        target.send(&response.clone().set(MAX_CMD_SN, response.get(EXP_CMD_SN) + 100));
        let login = wire.receive();
        let host = Host::after(wire, &request, login);
        target.digests = host.wire.digests;
        let mut played = Self { pair, host, target, stat_sn: 101 };
        played.ping();
        played
    }

    /// Shows that nothing else is on its way, in either direction.
    #[track_caller]
    fn ping(&mut self) {
        self.host.send(Pdu::ping(0x9999));
        let ping = self.target.receive();
        assert_eq!(ping.opcode(), NOP_OUT, "{ping:?}");
        self.respond(ping.answer(0));
        assert_eq!(self.host.receive().opcode(), NOP_IN);
    }

    fn respond(&mut self, pdu: Pdu) {
        let next = self.host.cmd_sn.load(std::sync::atomic::Ordering::SeqCst);
        let takes_number = u32::from(pdu.opcode() != R2T);
        let pdu = pdu.set(STAT_SN, self.stat_sn).set(EXP_CMD_SN, next).set(MAX_CMD_SN, next + 100);
        self.target.send(&pdu);
        self.stat_sn += takes_number;
    }

    /// Returns its tag once the target has the command.
    fn begin(&mut self, len: usize) -> u32 {
        let tag = self.host.send(self.host.command(WRITE, len, 0));
        assert_eq!(self.target.receive().opcode(), COMMAND);
        tag
    }

    /// The host answers that R2T.
    fn send_burst(&mut self, r2t: &Pdu, data: &[u8]) {
        assert_eq!(r2t.opcode(), R2T, "{r2t:?}");
        let (start, len) = (r2t.get(40) as usize, r2t.get(44) as usize);
        for (number, piece) in data[start..start + len].chunks(4 * KIB).enumerate() {
            let is_last = (number + 1) * 4 * KIB >= len;
            let pdu = Pdu::new(DATA_OUT, if is_last { FINAL } else { 0 });
            let pdu = pdu.set(ITT, r2t.get(ITT)).set(TTT, r2t.get(TTT)).set(36, number as u32);
            self.host.wire.send(&pdu.set(40, (start + number * 4 * KIB) as u32).with_data(piece));
        }
    }

    /// The host sends all of a write, though the target has asked for none of it.
    fn send_all(&mut self, data: &[u8]) {
        for r2t_sn in 0..data.len().div_ceil(16 * KIB) {
            let r2t = self.host.receive();
            assert_eq!((r2t.get(36), r2t.get(STAT_SN)), (r2t_sn as u32, self.stat_sn));
            self.send_burst(&r2t, data);
        }
    }

    fn ask(&mut self, tag: u32, r2t_sn: u32, bytes: &Range<usize>) {
        let r2t = Pdu::new(R2T, FINAL).set(ITT, tag).set(TTT, 70 + r2t_sn).set(36, r2t_sn);
        self.respond(r2t.set(40, bytes.start as u32).set(44, bytes.len() as u32));
    }

    /// The target takes one burst, and checks every header.
    #[track_caller]
    fn take_burst(&mut self, tag: u32, r2t_sn: u32, start: usize) -> Vec<u8> {
        let mut data = Vec::new();
        for data_sn in 0.. {
            let pdu = self.target.receive();
            let due = [tag, 70 + r2t_sn, data_sn, (start + data.len()) as u32];
            assert_eq!((pdu.opcode(), [ITT, TTT, 36, 40].map(|at| pdu.get(at))), (DATA_OUT, due));
            assert!(pdu.data.len() <= 4 * KIB);
            data.extend(&pdu.data);
            if pdu.flags() & FINAL != 0 {
                break;
            }
        }
        data
    }

    fn status(&mut self, tag: u32, status: u8, r2ts: u32) {
        self.respond(Pdu::new(RESPONSE, FINAL).put(3, &[status]).set(ITT, tag).set(36, r2ts));
    }

    fn abort(&mut self, tag: u32) {
        let request = Pdu::new(TASK | IMMEDIATE, 0x81).set(ITT, 1 << 30).set(TTT, tag).set(32, tag);
        self.host.send(request);
        let request = self.target.receive();
        self.respond(Pdu::new(0x22, FINAL).set(ITT, request.get(ITT)));
    }

    fn credit(&self) -> f64 {
        self.pair.far.metric(&["accelerate_credit_bytes"])
    }
}

#[test]
fn the_target_gets_the_data_in_any_order_and_pieces_and_alone_gives_the_status() {
    let keys = format!("{KEYS} DataSequenceInOrder=No HeaderDigest=CRC32C DataDigest=CRC32C");
    let mut it = Played::new(&keys, "");
    let as_asked: Vec<_> = (0..4).map(|burst| burst * 16 * KIB..(burst + 1) * 16 * KIB).collect();
    let backwards = as_asked.iter().rev().cloned().collect();
    let odd = vec![50_000..65_536, 0..1, 1..9_001, 25_000..40_000, 9_001..25_000, 40_000..50_000];
    for ranges in [as_asked, backwards, odd] {
        let data = random_bytes(64 * KIB);
        let tag = it.begin(data.len());
        it.send_all(&data);
        it.ping();
        for (r2t_sn, range) in (0..).zip(&ranges) {
            it.ask(tag, r2t_sn, range);
            assert!(it.take_burst(tag, r2t_sn, range.start) == data[range.clone()]);
        }
        it.ping();
        it.status(tag, 0, ranges.len() as u32);
        let status = it.host.receive();
        assert_eq!((status.opcode(), status.get(36)), (RESPONSE, 4));
    }
    it.pair.assert_no_violation();
    assert_eq!((it.pair.saved("accelerated_writes"), it.pair.saved("round_trips_saved")), (3, 14));
    assert_eq!(it.pair.near.metric(&["trunk_round_trips_saved_total"]), 14.0);
}

#[test]
fn an_early_refusal_waits_for_the_open_burst_and_the_target_gets_none_of_it() {
    let (mut it, data) = (Played::new(KEYS, ""), random_bytes(64 * KIB));
    let tag = it.begin(data.len());
    let r2t = it.host.receive();
    it.status(tag, 0x08, 0);
    it.pair.far.wait_for_sessions(1);
    wait_for("the status", || (it.pair.far.get("sessions")[0]["completed"] == 1).then_some(()));
    assert_eq!(it.pair.near.get("sessions")[0]["completed"], 0);
    it.send_burst(&r2t, &data);
    assert_eq!(it.host.receive().header[..4], [RESPONSE, FINAL, 0, 0x08]);
    it.ping();

    // Nor does it wait for ever on a host that has stopped sending.
    let tag = it.begin(data.len());
    let r2t = it.host.receive();
    it.status(tag, 0x08, 0);
    assert_eq!(it.host.receive().opcode(), RESPONSE);
    it.send_burst(&r2t, &data);
    it.ping();
    assert_eq!(it.pair.far.violations(), [""; 0]);
}

#[test]
fn held_data_dies_with_its_task_and_with_its_connection() {
    let (mut it, data) = (Played::new(KEYS, "--accelerate-memory 1MiB"), random_bytes(320 * KIB));
    // The credit covers only one such write at a time.
    for _ in 0..5 {
        let tag = it.begin(data.len());
        it.send_all(&data);
        it.abort(tag);
        assert_eq!(it.host.receive().opcode(), 0x22);
        it.ping();
    }
    assert_eq!((it.pair.saved("accelerated_writes"), it.credit()), (5, (512 * KIB) as f64));
    let tag = it.begin(data.len());
    it.send_all(&data);
    it.pair.near.process.kill();
    wait_for("its credit", || (it.credit() == 0.0).then_some(()));
    let late = Pdu::new(R2T, FINAL).set(ITT, tag).set(44, 4096).encode((false, false));
    let _ = std::io::Write::write_all(&mut it.target.stream, &late);
    assert_eq!(it.target.try_receive(), None);
}

#[test]
fn a_write_that_is_being_aborted_gets_its_data_only_if_the_target_declines_or_waits_for_it() {
    let (mut it, data) = (Played::new(KEYS, ""), random_bytes(16 * KIB));
    // ABORT TASK is answered with "task does not exist" or "rejected", and ABORT TASK SET not at all.
    for (function, answer) in [(0x81, Some(1)), (0x81, Some(255)), (0x82, None)] {
        let tag = it.begin(data.len());
        it.send_all(&data);
        it.host.send(
            Pdu::new(TASK | IMMEDIATE, function).set(ITT, 1 << 30).set(TTT, tag).set(32, tag),
        );
        assert_eq!(it.target.receive().opcode(), TASK);
        it.ask(tag, 0, &(0..data.len()));
        if let Some(answer) = answer {
            it.ping();
            it.respond(Pdu::new(0x22, FINAL).put(2, &[answer]).set(ITT, 1 << 30));
            assert_eq!(it.host.receive().opcode(), 0x22);
        }
        if answer != Some(1) {
            assert!(it.take_burst(tag, 0, 0) == data);
        }
        it.ping();
    }
}

#[test]
fn after_a_silence_the_target_gets_held_data_only_once_the_near_switch_has_answered() {
    let (mut it, data) = (Played::new(KEYS, ""), random_bytes(16 * KIB));
    let tag = it.begin(data.len());
    it.send_all(&data);
    it.ping();
    it.pair.near.process.signal(rustix::process::Signal::STOP);
    std::thread::sleep(std::time::Duration::from_millis(1200));
    it.ask(tag, 0, &(0..data.len()));
    let counts = |key: &str| it.pair.far.get("sessions")[0]["connections"][0][key].clone();
    wait_for("the R2T", || (counts("pdus_to_initiator") == 4).then_some(()));
    assert_eq!(it.pair.far.get("sessions")[0]["bytes_written"], 0);
    it.pair.near.process.signal(rustix::process::Signal::CONT);
    assert!(it.take_burst(tag, 0, 0) == data);
}

#[test]
fn an_r2t_that_the_held_data_cannot_answer_goes_to_the_host() {
    let (mut it, data) = (Played::new(KEYS, ""), random_bytes(32 * KIB));
    let tag = it.begin(data.len());
    let r2t = it.host.receive();
    let short = Pdu::new(DATA_OUT, FINAL).set(ITT, tag).set(TTT, r2t.get(TTT));
    it.host.wire.send(&short.with_data(&data[..4 * KIB]));
    let r2t = it.host.receive();
    it.send_burst(&r2t, &data);
    it.ask(tag, 0, &(0..16 * KIB));
    assert!(it.take_burst(tag, 0, 0) == data[..4 * KIB]);
    it.ask(tag, 1, &(4 * KIB..20 * KIB));
    let r2t = it.host.receive();
    assert_eq!([TTT, 36, 40].map(|at| r2t.get(at)), [71, 2, 4096]);
    it.send_burst(&r2t, &data);
    assert!(it.take_burst(tag, 1, 4 * KIB) == data[4 * KIB..20 * KIB]);
}

#[test]
fn damaged_data_stays_damaged_however_the_target_cuts_it() {
    let mut it = Played::new(&format!("{KEYS} DataDigest=CRC32C"), "");
    for len in [4 * KIB, 512] {
        let tag = it.begin(4 * KIB);
        let data = Pdu::new(DATA_OUT, FINAL).set(ITT, tag).set(TTT, it.host.receive().get(TTT));
        let sound = data.with_data(&[1; 4 * KIB]).encode((false, true));
        it.host.wire.write(&[&sound[..100], &[2], &sound[101..]].concat());
        it.ask(tag, 0, &(0..len));
        let wire = it.target.read(48 + len + 4);
        let renewed = Pdu::new(DATA_OUT, 0).with_data(&wire[48..48 + len]).encode((false, true));
        assert_ne!(wire[48 + len..], renewed[48 + len..]);
    }
}

#[test]
fn a_write_that_the_target_would_not_act_on_gets_no_r2t() {
    let mut it = Played::new(KEYS, "");
    let next = it.host.cmd_sn.load(std::sync::atomic::Ordering::SeqCst);
    // Ahead of a gap, a duplicate, and outside the window.
    for (tag, cmd_sn) in [(1, next + 1), (2, next + 1), (3, next + 5000)] {
        it.host.wire.send(&it.host.command(WRITE, 64 * KIB, 0).set(ITT, tag).set(CMD_SN, cmd_sn));
        assert_eq!(it.target.receive().get(ITT), tag);
    }
    it.ping();
}

#[test]
fn a_host_cannot_speak_for_a_switch() {
    let mut it = Played::new(KEYS, "");
    let credit = it.credit();
    for kind in 0..10 {
        let forged = Pdu::new(0x1e, kind).set(32, 60 << 20);
        it.host.wire.send(&forged);
        assert_eq!(it.target.receive(), forged);
    }
    assert_eq!(it.credit(), credit);
}

fn written_through(pair: &Pair, keys: &str) -> Host {
    let mut host = Host::log_in(pair.near.portal(), HOST, keys);
    let data = random_bytes(2 << 20);
    assert_eq!((host.write(0, &data), host.read(0, 4096).good() == data), (GOOD.to_owned(), true));
    host
}

#[test]
fn where_it_cannot_accelerate_writes_go_the_ordinary_way_and_the_page_says_why() {
    let array = Switch::with_disk("", RAM_LUN);
    for (keys, far_options, why) in [
        ("ErrorRecoveryLevel=1", "", "ErrorRecoveryLevel"),
        ("", "--accelerate-memory 0", "lack of credit"),
    ] {
        let pair = Pair::to(array.portal(), "--accelerate", far_options);
        let _host = written_through(&pair, keys);
        let id = &pair.near.wait_for_sessions(1)[0]["id"];
        let page = pair.near.cli(&format!("sessions show {id}")).ok();
        assert!(page.contains("0 of 1 writes accelerated") && page.contains(why), "{page}");
    }
}

#[test]
fn turning_it_off_ends_no_session_and_applies_at_once() {
    let array = Switch::with_disk("", RAM_LUN);
    let pair = Pair::to(array.portal(), "--accelerate --compress", "");
    let mut host = written_through(&pair, "");
    let table = pair.near.cli("export").ok();
    assert!(
        pair.near
            .apply(&table.replace("accelerate = true", "accelerate = false"))
            .ok()
            .contains("1 change")
    );
    assert_eq!(host.write(0, &[3; 1 << 20]), GOOD);
    assert_eq!((pair.saved("accelerated_writes"), pair.saved("ordinary_writes")), (1, 1));
    let wrong = route(&[], "").replace("[]", "{ address = '192.0.2.1', accelerate = true }");
    pair.near.apply(&wrong).fails(2, "give `trunk` too");
}

#[test]
fn a_chain_accelerates_every_hop_under_the_rules_of_each_switch() {
    let array = Switch::with_disk("", RAM_LUN);
    let pair = Pair::to(array.portal(), "--accelerate", "");
    let first = Switch::start("--name first");
    join(&first, &pair.near);
    first.cli(&format!("route add r --via {} --trunk near --accelerate", pair.near.portal())).ok();
    let (mut host, data) = (Host::of(&first), random_bytes(4 << 20));
    assert_eq!(host.write(0, &data), GOOD);
    for switch in [&first, &pair.near, &pair.far] {
        switch.cli("rule add keep --action read-only").ok();
        assert_eq!(host.write(0, &[0; 4 << 20]), "07/27/00");
        switch.cli("rule remove keep").ok();
    }
    assert!(host.read(0, 8192).good() == data);
    assert_eq!(first.get("hops")[0]["savings"]["accelerated_writes"], 3);
    assert_eq!(pair.saved("accelerated_writes"), 2);
    pair.assert_no_violation();
    assert_eq!([first.violations(), array.violations()].concat(), [""; 0]);
}
