//! Sessions of several connections, and commands that take long. tgt has neither, so the target is
//! another switch with a disk.

use std::sync::atomic::Ordering;

use super::*;
use crate::sites::RAM_LUN;

/// The target holds a command for this block for `LONG`, and one for the next block until it is aborted.
const SLOW: u64 = 9000;
const STUCK: u64 = SLOW + 1;

fn compare_on_a_switch(script: Script) {
    let hold = |lba, delay: Duration| {
        let keys = format!("delay = '{}s'", delay.as_secs());
        rule(&format!("scsi.modifies && scsi.lba == {lba}"), "delay", &keys)
            .replace("name = 'delay'", &format!("name = 'block-{lba}'"))
    };
    let table = disk_table("", RAM_LUN) + &hold(SLOW, LONG) + &hold(STUCK, 100 * LONG);
    compare(|way| {
        let target = Switch::with_table_and(&table, "--allow-faults");
        play(way, &target.process, target.portal(), script)
    });
}

fn add_connection(run: &Run, first: &Host, cid: u8) -> Host {
    let keys =
        format!("InitiatorName={HOST}-many TargetName={DISK} MaxRecvDataSegmentLength=262144");
    let request = Pdu::login(TO_FULL_FEATURE, &keys).put(14, &first.login.header[14..16]);
    let mut host =
        run.log_in_by(&request.put(20, &[0, cid]).set(CMD_SN, first.cmd_sn.load(Ordering::SeqCst)));
    // The session's numbers and limits hold on every connection.
    (host.cmd_sn, host.login) = (first.cmd_sn.clone(), first.login.clone());
    host
}

fn three_connections(run: &mut Run) -> [Host; 3] {
    let first = run.log_in("many", 0, &format!("{KEYS} MaxConnections=4"));
    let [second, third] = [1, 2].map(|cid| add_connection(run, &first, cid));
    [first, second, third]
}

/// Each connection writes, and another reads it back.
fn take_turns(run: &mut Run, hosts: &mut [Host], salt: usize) {
    for turn in 0..3 * hosts.len() {
        let blocks = [1, 100, 1500][turn / hosts.len()];
        let (data, count) = (pattern(salt + turn, blocks * 512), hosts.len());
        run.put(&mut hosts[turn % count], &cdb16("8a00", 5, blocks), &data).good();
        let read = run.get(&mut hosts[(turn + 1) % count], &cdb16("8800", 5, blocks), data.len());
        assert!(read.good() == data);
    }
}

#[test]
#[ignore = "takes long: tests/run"]
fn several_connections_take_turns_and_outlast_a_pause() {
    compare_on_a_switch(|run| {
        let mut hosts = three_connections(run);
        take_turns(run, &mut hosts, 0);
        run.pause(|| {
            for (lba, host) in (0..).zip(&mut hosts) {
                host.submit(&cdb16("8a00", lba, 1), &pattern(lba as usize, 512), 0);
            }
        });
        hosts.iter_mut().for_each(|host| run.finish(host, 1));
        run.get(&mut hosts[0], &cdb16("8800", 0, 3), 1536).good();

        let [first, mut second, third] = hosts;
        let close = Pdu::new(LOGOUT | IMMEDIATE, 0x81).set(ITT, 0x9001).put(20, &[0, 1]);
        assert_eq!(run.ask(&mut second, close), 0);
        second.wire.expect_closed();
        let mut hosts = [add_connection(run, &first, 3), first, third];
        take_turns(run, &mut hosts, 50);
        let [last, _first, _third] = hosts;
        run.log_out(last);
    });
}

#[test]
#[ignore = "takes long: tests/run"]
fn a_long_command_ends_or_is_aborted_alike() {
    compare_on_a_switch(|run| {
        let [mut first, mut second, _idle] = three_connections(run);
        run.put(&mut second, &cdb16("8a00", SLOW, 1), &[1; 512]).good();

        let tag = second.submit(&cdb16("8a00", STUCK, 1), &[2; 512], 0);
        assert_eq!(run.ask(&mut second, task(1, 0, tag)), 0);
        for function in [2, 5] {
            first.submit(&cdb16("8a00", STUCK, 1), &[2; 512], 0);
            assert_eq!(run.ask(&mut first, task(function, 0, RESERVED)), 0);
            run.get(&mut second, "00", 0);
        }
        let blocks = run.get(&mut second, &cdb16("8800", SLOW, 2), 1024).good();
        assert_eq!(blocks, [[1; 512], [0; 512]].concat());
        run.log_out(first);
    });
}
