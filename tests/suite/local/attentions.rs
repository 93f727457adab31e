//! Whatever a host may have lost is announced to it.

use super::reservations::{PREEMPT_AND_ABORT, REGISTER, reserve_out};
use crate::support::*;

fn log_out(mut host: Host) {
    assert_eq!(host.ask(Pdu::new(LOGOUT, FINAL)).header[2], 0);
}

#[test]
fn every_new_session_is_told_once_on_each_lun() {
    let table = format!("{FILE_LUN}\n[[target.lun]]\nid = 1\nram = true\nsize = '1MiB'");
    let mut switch = Switch::with_disk("", &table);
    for restarts in [false, true, false] {
        let mut host = Host::new_session(switch.portal(), HOST, "");
        host.get("12 00 00 0024", 36).good();
        host.get("a0 00 00 000000 00000100", 256).good();
        for lun in [0, 1] {
            host.lun = lun;
            assert_eq!([host.write(0, &[1; 512]), host.write(0, &[1; 512])], ["06/29/00", GOOD]);
        }
        switch = if restarts { switch.restart("") } else { switch };
    }
}

#[test]
fn attentions_that_were_pending_outlast_the_session() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (mut winner, mut loser) = (Host::named(&switch, "a"), Host::named(&switch, "b"));
    assert_eq!(reserve_out(&mut winner, REGISTER, 0, 0, 1, 0), GOOD);
    assert_eq!(reserve_out(&mut loser, REGISTER, 0, 0, 2, 0), GOOD);
    assert_eq!(reserve_out(&mut winner, PREEMPT_AND_ABORT, 1, 1, 2, 0), GOOD);
    switch.cli(&format!("target lun grow {DISK} 0 --size 128MiB")).ok();
    log_out(loser);
    let mut loser = Host::new_session(switch.portal(), "b", "");
    assert_eq!(loser.attentions(), ["06/29/07", "06/2a/05", "06/2a/09"]);
}

#[test]
fn a_host_that_loses_its_reserve_with_its_session_is_told() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut holder = Host::of(&switch);
    assert_eq!(holder.put("16", &[]), GOOD);
    assert_eq!(Host::new_session(switch.portal(), HOST, "").attentions(), ["06/29/07"]);
}
