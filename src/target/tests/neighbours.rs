//! One host's slow command holds up no other host.

use hex_literal::hex;

use super::*;
use crate::disk::testing::ManualPool;

const READ_ELSEWHERE: [u8; 10] = [0x28, 0, 0, 0, 0, 99, 0, 0, 1, 0];
const UNMAP: [u8; 10] = hex!("42 00 00000000 00 0018 00");
const UNMAP_BLOCK_0: [u8; 24] = hex!("0016 0010 00000000 0000000000000000 00000001 00000000");
const COPY: [u8; 14] = hex!("83 00 0000000000000000 0000004c");
const COPY_BLOCK_0_TO_8: [u8; 76] = hex!(
    "0018 0020 00000000 0000001c 00000000"
    "e4000000 01030008 3030303030303030 0000000000000000 00000000 00000200"
    "02000018 0000 0000 0000 0001 0000000000000000 0000000000000008"
);

fn hosts<const N: usize>(target: &Target) -> [Host; N] {
    std::array::from_fn(|index| Host::new(target, &format!("host{index}"), SETTINGS))
}

#[test]
fn an_aborted_write_that_waits_for_another_host_never_starts() {
    let (target, disk) = target();
    let (mut host, mut other) =
        (Host::new(&target, "a", SETTINGS), Host::new(&target, "b", SETTINGS));
    disk.direct(|script| script.stalled = Some("read"));
    other.command(READ, &[]);
    disk.wait_until_stalled(1);
    let write = host.command(WRITE, &[1; 512]);
    host.manage(TaskFunction::ABORT_TASK, write);
    assert_eq!(host.receive().header().task_response(), TaskResponse::COMPLETE);
    disk.direct(|script| script.stalled = None);
    host.command(READ, &[]);
    assert_eq!(host.receive().data(), [0; 512]);
}

#[test]
fn a_copy_and_a_command_that_runs_alone_do_not_deadlock() {
    let (target, disk) = target();
    let [mut host, mut other] = hosts(&target);
    disk.direct(|script| script.stalled = Some("read"));
    host.give(&COPY, &COPY_BLOCK_0_TO_8);
    disk.wait_until_stalled(1);
    other.command([0x17, 0, 0, 0, 0, 0, 0, 0, 0, 0], &[]);
    disk.direct(|script| script.stalled = None);
    assert_eq!([host.outcome(), other.outcome()], [GOOD; 2]);
}

#[test]
fn a_slow_flush_holds_up_no_command_that_needs_none() {
    let (target, disk) = target();
    let [mut flusher, mut other] = hosts(&target);
    disk.direct(|script| script.stalled = Some("sync"));
    flusher.command(WRITE_FUA, &[1; 512]);
    disk.wait_until_stalled(1);
    other.give(&UNMAP, &UNMAP_BLOCK_0);
    assert_eq!([other.outcome(), other.run(READ), other.run(WRITE)], [GOOD; 3]);
    disk.direct(|script| script.stalled = None);
    assert_eq!(flusher.outcome(), GOOD);
}

#[test]
fn no_command_that_waits_for_a_slow_write_holds_up_other_blocks() {
    let waiters: [fn(&mut Host); 6] = [
        |host| _ = host.give(&UNMAP, &UNMAP_BLOCK_0),
        |host| _ = host.give(&COPY, &COPY_BLOCK_0_TO_8),
        |host| _ = host.command(hex!("04 00 00 0000 00 00000000"), &[]),
        |host| _ = host.give(&hex!("5f 06 00 0000 00000018"), &[0; 24]),
        |host| {
            _ = host.send(
                Header::new(Opcode::SCSI_COMMAND).with_flags(flag::FINAL | 2).with_cdb(&FLUSH),
                &[],
            )
        },
        |host| host.manage(TaskFunction::CLEAR_TASK_SET, Tag::RESERVED),
    ];
    for (index, wait) in waiters.into_iter().enumerate() {
        let (target, disk) = target();
        let [mut writer, mut waiter, mut reader] = hosts(&target);
        disk.direct(|script| script.stalled = Some("write"));
        writer.command(WRITE, &[1; 512]);
        disk.wait_until_stalled(1);
        wait(&mut waiter);
        // FORMAT UNIT writes every block, so only a command that reads none can pass it.
        assert_eq!(reader.run(if index == 2 { FLUSH } else { READ_ELSEWHERE }), GOOD, "{index}");
        disk.direct(|script| script.stalled = None);
        assert_eq!(writer.outcome(), GOOD);
    }
}

#[test]
fn a_reservation_is_granted_only_after_the_running_writes_of_those_it_shuts_out() {
    let (target, disk) = target();
    let [mut writer, mut holder] = hosts(&target);
    disk.direct(|script| script.stalled = Some("write"));
    writer.command(WRITE, &[1; 512]);
    disk.wait_until_stalled(1);
    holder.command(hex!("16 00 000000 00 00000000"), &[]);
    while writer.run(READ_ELSEWHERE) == GOOD {}
    holder.expect_nothing();
    disk.direct(|script| script.stalled = None);
    assert_eq!([writer.outcome(), holder.outcome()], [GOOD; 2]);
}

/// One thread runs every job here, so a job that waited for another would never return.
#[test]
fn thousands_of_waiting_copies_need_no_thread() {
    let (target, _disk) = target();
    let mut copiers: Vec<_> =
        (0..2100).map(|index| Host::new(&target, &format!("copier{index}"), SETTINGS)).collect();
    let [mut writer, mut flusher] = hosts(&target);
    let pool = ManualPool::install();
    writer.command(WRITE, &[1; 512]);
    copiers.iter_mut().for_each(|copier| _ = copier.give(&COPY, &COPY_BLOCK_0_TO_8));
    flusher.command(FLUSH, &[]);
    while pool.waiting() > 1 {
        pool.run(1);
    }
    assert_eq!(flusher.outcome(), GOOD);
    drop(pool);
    assert!(copiers.iter_mut().all(|copier| copier.outcome() == GOOD));
}

#[test]
fn an_abort_stops_a_long_command_between_two_steps() {
    let (target, disk) = target();
    let [mut host] = hosts(&target);
    disk.direct(|script| script.stalled = Some("read"));
    let copy = host.give(&COPY, &COPY_BLOCK_0_TO_8);
    disk.wait_until_stalled(1);
    host.manage(TaskFunction::ABORT_TASK, copy);
    disk.direct(|script| script.stalled = None);
    assert_eq!(host.receive().header().task_response(), TaskResponse::COMPLETE);
    assert_eq!(disk.direct(|script| script.log.clone()), ["read"]);
}
