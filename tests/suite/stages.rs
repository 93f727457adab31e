//! `/stages`, when its query fits several sessions.

use crate::sites::RAM_LUN;
use crate::support::*;

#[test]
fn without_a_target_the_stages_are_still_of_one_session() {
    let here = Switch::start("");
    let [first, _second] = ["one", "two"].map(|name| {
        let target = format!("{DISK}-{name}");
        let peer = Switch::with_table(&disk_table("", RAM_LUN).replace(DISK, &target));
        here.cli(&format!("peer add {name} http://{}/#token={}", peer.console, peer.token())).ok();
        let host =
            Host::by(peer.portal(), &Pdu::login_to(&target, "").put(8, &[0x80, 0, 0, 0, 0, 7]));
        (peer.wait_for_sessions(1).remove(0), peer, host)
    });
    let [initiator, isid] = ["initiator", "isid"].map(|key| first.0[key].as_str().unwrap());
    // A peer that is slow to answer is left out.
    let wait_for_stages = |more: &str| {
        wait_for("a stage", || {
            let stages = here.get(&format!("stages?initiator={initiator}&isid={isid}{more}"));
            stages.as_array().filter(|stages| !stages.is_empty()).cloned()
        })
    };
    assert_eq!(wait_for_stages(&format!("&target={DISK}-two"))[0]["peer"], "two");
    assert_eq!(wait_for_stages("").len(), 1);
}
