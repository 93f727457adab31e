//! Pauses, long commands, aborts and resets.

use super::*;

const PIECE: usize = 256 << 10;
/// Together, more than the socket buffers on the way hold.
const PIECES: usize = 96;

fn piece_cdb(start: &str, index: usize) -> String {
    cdb16(start, (index * PIECE / 512) as u64, PIECE / 512)
}

/// Starts a write of one block, and returns its R2T.
fn write_without_data(host: &mut Host, lba: u64) -> Pdu {
    let r2t = host.ask(host.command(&cdb16("8a00", lba, 1), 512, 0));
    assert_eq!(r2t.opcode(), R2T);
    r2t
}

#[test]
#[ignore = "needs tgt"]
fn a_pause_of_the_target_ends_no_idle_session() {
    compare_on_tgt(|run| {
        let mut host = run.log_in("idle", DISK_LUN, KEYS);
        run.pause(|| ());
        run.get(&mut host, &cdb16("8800", 0, 1), 512).good();
        run.log_out(host);
    });
}

#[test]
#[ignore = "needs tgt"]
fn commands_under_way_outlast_a_pause_of_the_target() {
    compare_on_tgt(|run| {
        let mut disk = run.log_in("disk", DISK_LUN, KEYS);
        let mut tape = run.log_in("tape", TAPE_LUN, KEYS);
        let mut dvd = run.log_in("dvd", DVD_LUN, KEYS);
        run.put(&mut tape, "0a 00 001000 00", &pattern(1, 4096)).good();
        run.pause(|| {
            disk.submit(&cdb16("8a00", 0, 8), &pattern(2, 4096), 0);
            disk.submit(&cdb16("8800", 100, 8), &[], 4096);
            tape.submit("01", &[], 0);
            dvd.submit("28 00 00000010 00 0001 00", &[], 2048);
        });
        run.finish(&mut disk, 2);
        run.finish(&mut tape, 1);
        run.finish(&mut dvd, 1);
        assert_eq!(run.get(&mut disk, &cdb16("8800", 0, 8), 4096).good(), pattern(2, 4096));
        assert_eq!(run.get(&mut tape, "08 00 001000 00", 4096).good(), pattern(1, 4096));
        [disk, tape, dvd].into_iter().for_each(|host| run.log_out(host));
    });
}

#[test]
#[ignore = "needs tgt"]
fn writes_that_fill_every_buffer_outlast_a_pause_of_the_target() {
    compare_on_tgt(|run| {
        let mut host = run.log_in("writer", DISK_LUN, KEYS);
        run.pause(|| {
            for index in 0..PIECES {
                host.submit(&piece_cdb("8a00", index), &pattern(index, PIECE), 0);
            }
        });
        run.finish(&mut host, PIECES);
        for index in 0..PIECES {
            assert!(host.get(&piece_cdb("8800", index), PIECE).good() == pattern(index, PIECE));
        }
        run.log_out(host);
    });
}

#[test]
#[ignore = "needs tgt"]
fn reads_that_fill_every_buffer_outlast_a_pause_of_the_initiator() {
    compare_on_tgt(|run| {
        let mut host = run.log_in("reader", DISK_LUN, KEYS);
        for index in 0..PIECES {
            host.submit(&piece_cdb("8800", index), &[], PIECE);
        }
        thread::sleep(LONG);
        run.finish(&mut host, PIECES);
        run.log_out(host);
    });
}

#[test]
#[ignore = "needs tgt"]
fn a_write_may_wait_long_for_its_data() {
    compare_on_tgt(|run| {
        let mut host = run.log_in("slow", DISK_LUN, KEYS);
        let r2t = write_without_data(&mut host, 3);
        thread::sleep(LONG);
        let data = Pdu::new(DATA_OUT, FINAL).put(8, &r2t.header[8..24]);
        host.wire.send(&data.set(EXP_STAT_SN, host.exp_stat_sn).with_data(&[3; 512]));
        assert_eq!(outcome(&host.receive()), GOOD);
        assert_eq!(run.get(&mut host, &cdb16("8800", 3, 1), 512).good(), [3; 512]);
        run.log_out(host);
    });
}

#[test]
#[ignore = "needs tgt"]
fn aborts_and_resets_end_alike() {
    compare_on_tgt(|run| {
        for lun in [DISK_LUN, TAPE_LUN, DVD_LUN] {
            let [mut host, mut other] = ["one", "other"].map(|name| run.log_in(name, lun, KEYS));
            let finished = run.get(&mut host, "00", 0).itt;
            run.ask(&mut host, task(1, lun, finished));
            // From ABORT TASK SET to TARGET COLD RESET.
            for function in 2..=7 {
                run.ask(&mut host, task(function, if function < 6 { lun } else { 0 }, RESERVED));
                for host in [&mut host, &mut other] {
                    run.get(host, "00", 0);
                    run.get(host, "00", 0).good();
                }
            }
            run.log_out(host);
            run.log_out(other);
        }
        for function in [1, 2, 5] {
            let mut host = run.log_in(&format!("writer{function}"), DISK_LUN, KEYS);
            let tag = write_without_data(&mut host, 3).get(ITT);
            run.ask(
                &mut host,
                task(function, DISK_LUN, if function == 1 { tag } else { RESERVED }),
            );
            run.get(&mut host, "00", 0);
            assert_eq!(run.get(&mut host, &cdb16("8800", 3, 1), 512).good(), [0; 512]);
            run.log_out(host);
        }
    });
}
