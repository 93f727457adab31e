//! Persistent reservations as clusters use them.

use crate::support::*;

pub const REGISTER: u8 = 0;
pub const RESERVE: u8 = 1;
pub const PREEMPT_AND_ABORT: u8 = 5;
pub const EXCLUSIVE: u8 = 3;
const REGISTRANTS_ONLY: u8 = 5;
const APTPL: u8 = 1;

pub fn reserve_out(
    host: &mut Host,
    action: u8,
    kind: u8,
    key: u64,
    other_key: u64,
    flags: u8,
) -> String {
    host.put(
        &format!("5f {action:02x} {kind:02x} 0000 00000018"),
        &bytes(&format!("{key:016x} {other_key:016x} 00000000 {flags:02x} 000000")),
    )
}

fn keys(host: &mut Host) -> Vec<u8> {
    host.get("5e 00 0000000000 0100", 256).good()[8..].chunks(8).map(|key| key[7]).collect()
}

#[test]
fn preempt_and_abort_fences_a_write_that_is_under_way() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (mut winner, mut loser) = (Host::named(&switch, "a"), Host::named(&switch, "b"));
    assert_eq!(
        [
            reserve_out(&mut winner, REGISTER, 0, 0, 1, 0),
            reserve_out(&mut loser, REGISTER, 0, 0, 2, 0)
        ],
        [GOOD; 2]
    );
    assert_eq!(reserve_out(&mut loser, RESERVE, REGISTRANTS_ONLY, 2, 0, 0), GOOD);
    let r2t = loser.ask(loser.command(&cdb16("8a00", 0, 1), 512, 0));
    assert_eq!(reserve_out(&mut winner, PREEMPT_AND_ABORT, REGISTRANTS_ONLY, 1, 2, 0), GOOD);

    loser.wire.send(
        &Pdu::new(DATA_OUT, FINAL)
            .set(ITT, r2t.get(ITT))
            .set(TTT, r2t.get(TTT))
            .with_data(&[1; 512]),
    );
    assert_eq!(outcome(&loser.receive()), "status 40");
    assert_eq!([loser.write(0, &[1; 512]), loser.write(0, &[1; 512])], ["06/2a/05", CONFLICT]);
    assert_eq!((loser.read(0, 1).good(), keys(&mut winner)), (vec![0; 512], vec![1]));
}

#[test]
fn reservations_outlive_a_crash_only_with_aptpl() {
    for (flags, kept) in [(APTPL, true), (0, false)] {
        let switch = Switch::with_disk("", FILE_LUN);
        let mut holder = Host::named(&switch, "holder");
        assert_eq!(
            [
                reserve_out(&mut holder, REGISTER, 0, 0, 7, flags),
                reserve_out(&mut holder, RESERVE, EXCLUSIVE, 7, 0, 0)
            ],
            [GOOD; 2]
        );
        let switch = switch.restart("");
        assert_eq!(
            Host::named(&switch, "other").read(0, 1).outcome,
            if kept { CONFLICT } else { GOOD }
        );
        let mut holder = Host::named(&switch, "HOLDER");
        assert_eq!(
            (holder.write(0, &[1; 512]).as_str(), keys(&mut holder).len()),
            (GOOD, kept.into())
        );
        if kept {
            assert_eq!(reserve_out(&mut holder, REGISTER, 0, 7, 8, 0), GOOD);
            assert!(keys(&mut Host::of(&switch.restart(""))).is_empty());
        }
    }
}

#[test]
fn register_and_move_hands_the_reservation_to_a_named_port() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (mut giver, mut taker) = (Host::named(&switch, "giver"), Host::named(&switch, "iqn.taker"));
    assert_eq!(
        [
            reserve_out(&mut giver, REGISTER, 0, 0, 1, 0),
            reserve_out(&mut giver, RESERVE, EXCLUSIVE, 1, 0, 0)
        ],
        [GOOD; 2]
    );
    let port = [&bytes("4500 001c")[..], b"iqn.taker,i,0x800102030000\0\0"].concat();
    let list =
        [bytes("0000000000000001 0000000000000002 00 02 0001 00000020"), port.clone()].concat();
    assert_eq!(giver.put("5f 07 00 0000 00000038", &list), GOOD);
    assert_eq!([giver.write(0, &[1; 512]), taker.write(0, &[1; 512])], [CONFLICT, GOOD]);
    let status = taker.get("5e 03 0000000000 0100", 256).good();
    assert_eq!((status[15], &status[20..22], &status[32..]), (2, &[1, EXCLUSIVE][..], &port[..]));
}
