//! What a delay, a stall or a throttle holds, and what overtakes it.

use std::time::{Duration, Instant};

use super::*;

const FOR_EVER: &str = "delay = '24h'";

fn task(function: u8, lun: u8) -> Pdu {
    Pdu::new(TASK | IMMEDIATE, FINAL | function).put(9, &[lun]).set(ITT, 9999).set(TTT, RESERVED)
}

fn hold_a_write(bench: &Bench, host: &mut Host) -> u32 {
    let tag = host.submit(&cdb16("8a00", 0, 1), &[1; 512], 0);
    wait_for("the rule's hit", || (bench.hits()[0] == 1).then_some(()));
    tag
}

#[test]
fn a_delay_holds_later_commands_and_another_sessions_reset_leaves_them() {
    let bench = Bench::local();
    let [mut host, mut other] = ["host", "other"].map(|name| bench.host(name, ""));
    bench.set(&rule("scsi.modifies", "delay", FOR_EVER));
    let write = hold_a_write(&bench, &mut host);
    let later = host.submit("00", &[], 0);
    assert_eq!(other.ask(task(5, 1)).header[2], 0);
    assert_silent(&host.wire);
    bench.set("");
    let mut ended = [host.finish().itt, host.finish().itt];
    ended.sort_unstable();
    assert_eq!(ended, [write, later]);
}

#[test]
fn a_delay_holds_pings_and_task_management_that_it_names() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    for (condition, request) in [
        ("pdu == NOP-Out", Pdu::ping(9999)),
        ("iscsi.opcode == 2", task(2, 1)),
        ("iscsi.taskmanfun.function == 2", task(2, 1)),
        ("pdu == NOP-In", Pdu::ping(9999)),
    ] {
        bench.set(&rule(condition, "delay", FOR_EVER));
        host.send(request);
        wait_for(condition, || (bench.hits()[0] == 1).then_some(()));
        assert_silent(&host.wire);
        bench.set("");
        assert_eq!(host.receive().get(ITT), 9999);
    }
}

#[test]
fn a_delay_from_a_range_and_a_timed_stall_end_by_themselves() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    for (action, keys) in
        [("delay", "delay = '200ms..400ms'"), ("stall", "delay = '200ms'\nlimit = 1")]
    {
        bench.set(&rule("scsi.lba == 5", action, keys));
        let start = Instant::now();
        host.read(5, 1).good();
        assert!(start.elapsed() >= Duration::from_millis(200), "{action}");
    }
}

#[test]
fn a_stall_holds_an_abort_too() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    bench.set(&rule("scsi.modifies", "stall", ""));
    hold_a_write(&bench, &mut host);
    host.send(task(2, 1));
    assert_silent(&host.wire);
    bench.set("");
    assert!((0..2).any(|_| host.receive().opcode() == 0x22));
}

#[test]
fn a_new_policy_refuses_what_a_throttle_holds() {
    let bench = Bench::local();
    let mut host = bench.host("host", "");
    let throttle = rule("scsi.modifies", "throttle", "bandwidth = '1KiB'");
    bench.set(&throttle);
    // This uses up four minutes.
    assert_eq!(host.write(0, &[0; 512 * 512]), GOOD);
    host.submit(&cdb16("8a00", 0, 1), &[1; 512], 0);
    wait_for("the rule's hits", || (bench.hits()[0] == 2).then_some(()));
    assert_silent(&host.wire);
    bench.set(&(throttle + &rule("lun == 1", "read-only", "")));
    assert_eq!(host.finish().outcome, "07/27/00");
    assert_eq!(host.read(0, 1).good(), [0; 512]);
}

/// A session of two connections to a mock. Returns both ends of each.
fn two_connections(switch: &Switch, mock: &Mock) -> [(Wire, Wire); 2] {
    let first = Pdu::login_to(DISK, "MaxConnections=2");
    let second = Pdu::login_to(DISK, "").put(14, &[0, 5]).put(20, &[0, 1]);
    [(first, "MaxConnections=2"), (second, "")].map(|(request, keys)| {
        let mut initiator = switch.connect();
        let upstream = mock.admit(&mut initiator, &request, keys);
        (initiator, upstream)
    })
}

#[test]
fn with_two_connections_an_abort_of_a_lun_waits_for_what_other_luns_have_held() {
    let bench = Bench::relayed(Switch::with_table(&disks()));
    let mut host = bench.host("host", "MaxConnections=2");
    let joining = Pdu::login_to(DISK, "").put(14, &host.login.header[14..16]).put(20, &[0, 1]);
    let mut second =
        Host::by(bench.front.portal(), &joining.set(CMD_SN, host.login.get(EXP_CMD_SN)));
    second.cmd_sn = host.cmd_sn.clone();
    second.ask(Pdu::ping(9998));
    bench.set(&rule("scsi.modifies", "delay", FOR_EVER));
    let write = hold_a_write(&bench, &mut host);
    host.send(task(2, 2));
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(host.ask(Pdu::ping(9998)).opcode(), NOP_IN);
    bench.set("");
    let mut answers =
        [host.receive(), host.receive()].map(|pdu| (pdu.get(ITT), pdu.get(0) & 0xffff));
    answers.sort_unstable();
    assert_eq!(answers, [(write, 0), (9999, 0)]);
}

#[test]
fn with_two_connections_a_declined_abort_ends_the_held_commands_with_busy() {
    const DECLINED: u8 = 5;
    let mock = Mock::new();
    let switch = Switch::start(&format!("--allow-faults --upstream {}", mock.address));
    switch.apply(&rule("scsi.op", "delay", FOR_EVER)).ok();
    let [(mut initiator, mut upstream), mut second] = two_connections(&switch, &mock);
    assert_alive(&mut second);
    let target = std::thread::spawn(move || {
        let mut stat_sn = 101;
        while let Some(request) = upstream.try_receive() {
            assert_ne!(request.opcode(), COMMAND);
            if request.get(ITT) != RESERVED {
                let response = if request.opcode() == TASK { DECLINED } else { 0 };
                upstream.send(&request.answer(stat_sn).put(2, &[response]));
                stat_sn += 1;
            }
        }
    });
    for (cmd_sn, request) in [(1, Pdu::new(COMMAND, FINAL).set(ITT, 1)), (2, task(2, 0))] {
        initiator.send(&request.set(CMD_SN, cmd_sn).set(EXP_STAT_SN, 101));
    }
    assert_eq!(initiator.receive().header[..3], [0x22, FINAL, DECLINED]);
    let is_notice = |pdu: &Pdu| pdu.opcode() == NOP_IN;
    let status = std::iter::repeat_with(|| initiator.receive()).find(|pdu| !is_notice(pdu));
    assert_eq!(outcome(&status.unwrap()), "status 08");
    drop(initiator);
    target.join().unwrap();
}

#[test]
fn one_connection_can_be_closed_or_asked_to_log_out_without_the_flag() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let [mut first, (mut second, _upstream)] = two_connections(&switch, &mock);
    let session = wait_for("both connections", || {
        Some(switch.wait_for_sessions(1).remove(0))
            .filter(|session| !session["connections"][1].is_null())
    });
    switch.cli(&format!("sessions close {}", session["connections"][1]["id"])).ok();
    second.expect_closed();
    assert_alive(&mut first);

    switch.cli(&format!("sessions logout {}", session["id"])).ok();
    let ping = first.1.receive();
    first.1.send(&ping.answer(102));
    let message = first.0.receive();
    assert_eq!((message.opcode(), message.header[36]), (0x32, 1));
}
