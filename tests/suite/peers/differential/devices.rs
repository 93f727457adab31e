//! Ordinary work on a disk, a tape and a DVD.

use super::*;

const DIGESTS_AND_R2TS: &str = "HeaderDigest=CRC32C DataDigest=CRC32C InitialR2T=Yes ImmediateData=No \
    FirstBurstLength=65536 MaxBurstLength=1048576 MaxRecvDataSegmentLength=8192";
const REWIND: &str = "01 00 000000 00";

/// What any device is asked. Returns its type.
fn identify(run: &mut Run, host: &mut Host) -> u8 {
    for (cdb, len) in [
        ("a0 00 00 000000 00000100 0000", 256),
        ("12 01 00 00ff 00", 255),
        ("12 01 83 00ff 00", 255),
        ("12 00 00 0060 00", 8),
        ("1a 00 3f 00 ff 00", 255),
        ("03 00 00 00 fc 00", 252),
        ("c7", 0),
    ] {
        run.get(host, cdb, len);
    }
    run.get(host, "12 00 00 0024 00", 36).good()[0]
}

#[test]
#[ignore = "needs tgt"]
fn a_disk_answers_alike() {
    compare_on_tgt(|run| {
        for (salt, keys) in [KEYS, DIGESTS_AND_R2TS].into_iter().enumerate() {
            let mut host = run.log_in("disk", DISK_LUN, keys);
            assert_eq!(identify(run, &mut host), 0);
            run.get(&mut host, "9e10 0000000000000000 00000020 0000", 32).good();
            for blocks in [1, 17, 513, 2048] {
                let data = pattern(salt + blocks, blocks * 512);
                run.put(&mut host, &cdb16("8a00", 7, blocks), &data).good();
                assert!(run.get(&mut host, &cdb16("8800", 7, blocks), data.len()).good() == data);
            }
            assert_eq!(run.get(&mut host, &cdb16("8800", 7, 1), 4096).residual, 3584);
            assert_eq!(run.get(&mut host, &cdb16("8800", 1 << 30, 1), 512).outcome, "05/21/00");
            run.put(&mut host, &cdb16("8a00", 1 << 30, 600), &pattern(0, 600 * 512));
            run.put(&mut host, &cdb16("8f02", 7, 1), &[0xff; 512]);
            let range = bytes("0016 0010 00000000 0000000000000008 00000008 00000000");
            run.put(&mut host, "42 00 00000000 00 0018 00", &range);
            run.put(&mut host, &cdb16("9300", 20, 4), &[5; 512]);
            run.put(&mut host, "35", &[]).good();
            for lba in 0..32 {
                host.submit(&cdb16("8800", lba * 8, 8), &[], 4096);
            }
            run.finish(&mut host, 32);
            host.lun = 9;
            run.get(&mut host, "00", 0);
            run.log_out(host);
        }
    });
}

#[test]
#[ignore = "needs tgt"]
fn a_tape_answers_alike() {
    const RECORDS: [usize; 5] = [80, 1001, 65536, 300_000, 512];
    const FILEMARK: u8 = 0x80;
    const WRONG_LENGTH: u8 = 0x20;
    compare_on_tgt(|run| {
        for keys in [KEYS, DIGESTS_AND_R2TS] {
            let mut host = run.log_in("tape", TAPE_LUN, keys);
            let read = |run: &mut Run, host: &mut Host, len: usize| {
                run.get(host, &format!("08 00 {len:06x} 00"), len)
            };
            assert_eq!(identify(run, &mut host), 1);
            run.get(&mut host, "05", 6).good();
            run.put(&mut host, REWIND, &[]).good();
            for _file in 0..2 {
                for len in RECORDS {
                    run.put(&mut host, &format!("0a 00 {len:06x} 00"), &pattern(len, len)).good();
                }
                run.put(&mut host, "10 00 000001 00", &[]).good();
            }
            run.put(&mut host, REWIND, &[]).good();
            for len in RECORDS {
                assert!(read(run, &mut host, len).good() == pattern(len, len));
            }
            assert_eq!(read(run, &mut host, 512).sense[2], FILEMARK);
            // One record is shorter than asked for, and the next longer.
            assert_eq!(read(run, &mut host, 4096).sense[2], WRONG_LENGTH);
            assert_eq!(read(run, &mut host, 100).sense[2], WRONG_LENGTH);
            for movement in [
                "11 00 000001 00",
                "11 00 fffffe 00",
                "2b 00 00 00000002 00 00 00",
                "11 01 000001 00",
                "11 03 000000 00",
            ] {
                run.put(&mut host, movement, &[]);
                run.get(&mut host, "34 00", 20).good();
                read(run, &mut host, 65536);
            }
            run.log_out(host);
        }
    });
}

#[test]
#[ignore = "needs tgt"]
fn a_dvd_answers_alike() {
    compare_on_tgt(|run| {
        let mut host = run.log_in("dvd", DVD_LUN, KEYS);
        assert_eq!(identify(run, &mut host), 5);
        run.get(&mut host, "25", 8).good();
        run.get(&mut host, "43 00 00 000000 00 0324 00", 804).good();
        run.get(&mut host, "46 00 0000 000000 0400 00", 1024).good();
        for (cdb, len) in [
            ("43 02 01 000000 00 000c 00", 12),
            ("4a 01 0000 10 0000 0008 00", 8),
            ("51 00 0000000000 0022 00", 34),
            ("52 01 00000001 00 0028 00", 40),
            ("ad 00 00000000 00 00 0804 0000", 2052),
            ("1e 00 0000 01 00", 0),
            ("a8 00 00000010 00000002 0000", 4096),
            ("28 00 00010000 00 0001 00", 2048),
        ] {
            run.get(&mut host, cdb, len);
        }
        let disc = run.get(
            &mut host,
            &format!("28 00 00000000 00 {DVD_BLOCKS:04x} 00"),
            DVD_BLOCKS * 2048,
        );
        assert!(disc.good() == pattern(0, DVD_BLOCKS * 2048));
        assert_ne!(run.put(&mut host, "2a 00 00000000 00 0001 00", &[0; 2048]).outcome, GOOD);
        run.log_out(host);
    });
}
