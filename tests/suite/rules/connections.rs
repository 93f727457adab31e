//! Rules on sessions with several connections, and on data that would be spliced.

use super::*;

/// Two connections of one session, with LUN 1 ready.
fn pair(bench: &Bench) -> (Host, Host) {
    let first = bench.host("host", "MaxConnections=2");
    let joining = Pdu::login_to(DISK, "").put(14, &first.login.header[14..16]).put(20, &[0, 1]);
    let mut second = Host::by(bench.front.portal(), &joining);
    (second.cmd_sn, second.lun) = (first.cmd_sn.clone(), 1);
    (first, second)
}

fn abort_task_set() -> Pdu {
    Pdu::new(TASK | IMMEDIATE, 0x82).put(9, &[1]).set(ITT, 9999).set(TTT, RESERVED)
}

#[test]
fn an_abort_ends_a_write_that_waits_behind_a_read_held_on_another_connection() {
    for aborts_on_first in [true, false] {
        let bench = Bench::relayed(Switch::with_table(&disks()));
        let (mut first, mut second) = pair(&bench);
        bench.set(&rule("scsi.lba == 7", "delay", "delay = '24h'"));
        first.submit(&cdb16("8800", 7, 1), &[], 512);
        wait_for("the read to be held", || (bench.hits() == [1]).then_some(()));
        second.submit(&cdb16("8a00", 0, 1), &[1; 512], 0);
        second.ask(Pdu::ping(9998));
        let aborting = if aborts_on_first { &mut first } else { &mut second };
        let mut answer = aborting.ask(abort_task_set());
        // From the other connection, the abort races with the NOP that stands in for the read. If it
        // loses, the write is done and its host is told so first.
        let was_done = !aborts_on_first && answer.opcode() == RESPONSE;
        if was_done {
            assert_eq!(outcome(&answer), GOOD);
            answer = aborting.receive();
        }
        assert_eq!(answer.header[..3], [0x22, 0x80, 0]);
        bench.set("");
        assert_eq!(first.read(0, 1).good(), [u8::from(was_done); 512]);
    }
}

#[test]
fn a_strict_route_keeps_two_connections_that_take_turns() {
    let array = Switch::with_table(&disks());
    let route = format!("[[route]]\nname = 'r'\nstrict = true\nvia = '{}'", array.portal());
    let bench = Bench { front: Switch::with_table(&route), witness: None, base_table: route };
    let (mut first, mut second) = pair(&bench);
    for _ in 0..3 {
        assert_eq!(
            [second.test_unit_ready(), second.test_unit_ready(), first.test_unit_ready()],
            [GOOD; 3]
        );
    }
    assert_eq!(bench.front.violations(), [""; 0]);
}

#[test]
fn a_large_read_stays_whole_under_a_delay_on_its_latency() {
    let bench = Bench::relayed(Switch::with_table(&disks()));
    let mut host = bench.host("host", "MaxRecvDataSegmentLength=262144");
    let data = random_bytes(256 * 1024);
    assert_eq!(host.write(0, &data), GOOD);
    bench.set(&rule("latency > 1us", "delay", "delay = '5ms'"));
    (0..20).for_each(|_| assert!(host.read(0, 512).good() == data));
}

#[test]
fn a_session_whose_write_was_refused_or_aborted_does_not_hold_up_a_stop() {
    let array = Switch::with_table(&disks());
    let front = Switch::start(&format!("--upstream {} --stop-timeout 1h", array.portal()));
    let mut bench = Bench { front, witness: None, base_table: String::new() };
    let mut host = bench.host("host", "");
    host.submit(&cdb16("8a00", 0, 300), &[1; 300 * 512], 0);
    assert_eq!(host.receive().opcode(), R2T);
    let tag = host.cmd_sn.load(std::sync::atomic::Ordering::SeqCst) - 1;
    assert_eq!(host.ask(abort_task_set().put(1, &[0x81]).set(TTT, tag).set(32, tag)).header[2], 0);
    bench.set(&rule("lun == 1", "read-only", ""));
    assert_eq!(host.write(0, &[1; 300 * 512]), "07/27/00");
    bench.front.process.signal(rustix::process::Signal::TERM);
    assert_eq!(bench.front.process.exit_code(), Some(0));
    // An idle session is closed as such. One that seemed busy would be cut for not logging out.
    assert!(!bench.front.log().contains("did not log out"), "{}", bench.front.log());
}
