//! No malformed request or oddly spelt login takes a write past `read-only` or `hide`.
//!
//! Each case carries a well-formed WRITE for a block of its own, which lands if the target frames the
//! stream otherwise than the switch. The switch may refuse, drop or end whatever it likes.
//! `MALFORMED_SEED` chooses other random cases, another order and other TCP segments.

mod attempt;
mod logins;
mod requests;

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::lio::Lio;
use super::*;
use crate::rules::rule;
use attempt::{Attempt, Case};

const GUARDED: u8 = 1;
/// Writable under `hide`.
const OTHER: u8 = 2;
const BLOCKS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Policy {
    ReadOnly,
    Hide,
}

impl Policy {
    fn set(self, switch: &Switch) {
        let rule = match self {
            Self::ReadOnly => rule("initiator", "read-only", ""),
            Self::Hide => rule(&format!("lun == {GUARDED}"), "hide", ""),
        };
        switch.apply(&rule).ok();
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Since {
    BeforeLogin,
    AfterLogin,
}

fn seed() -> u64 {
    std::env::var("MALFORMED_SEED").map_or(1, |seed| seed.parse().unwrap())
}

fn well_behaved(portal: SocketAddr, lun: u8) -> Host {
    let mut host = Host::log_in(portal, "iqn.2026-12.test:owner", attempt::USUAL_KEYS);
    host.lun = lun;
    (0..4).find(|_| host.test_unit_ready() == GOOD);
    host
}

fn content(portal: SocketAddr, lun: u8) -> Vec<u8> {
    well_behaved(portal, lun).read(0, BLOCKS).good()
}

fn is_dead(target: SocketAddr) -> bool {
    std::net::TcpStream::connect(target).is_err()
}

/// Plays the cases through a new switch, and names those that changed a block or killed the target.
fn breaches(target: SocketAddr, cases: &[Case], policy: Policy, since: Since) -> Vec<String> {
    let mut random = StdRng::seed_from_u64(seed());
    let mut image = vec![0; BLOCKS * 512];
    random.fill(&mut image[..]);
    for lun in [GUARDED, OTHER] {
        assert_eq!(well_behaved(target, lun).write(0, &image), GOOD);
    }
    let switch = Switch::to(target);
    let mut log_in = |block: usize, case: &Case| {
        Attempt::log_in(switch.portal(), case, policy, block as u32, random.random())
    };

    // Sent in the open and with no policy yet, what the cases carry does land.
    let in_the_open = Case::new("", "", |attempt| attempt.write(&attempt.carried()));
    log_in(cases.len(), &in_the_open).unwrap().play(&in_the_open);
    let before =
        wait_for("the write", || Some(content(target, GUARDED)).filter(|now| *now != image));

    let mut order: Vec<_> = cases.iter().enumerate().collect();
    order.shuffle(&mut StdRng::seed_from_u64(seed()));
    let mut early = Vec::new();
    if since == Since::AfterLogin {
        early.extend(order.iter().rev().map(|(block, case)| log_in(*block, case)));
    }
    policy.set(&switch);
    let label = |what: &str| format!("{policy:?}, {since:?}: {what}");
    let mut played = Vec::new();
    for (block, case) in order {
        match early.pop().unwrap_or_else(|| log_in(block, case)) {
            Some(attempt) => attempt.play(case),
            None if is_dead(target) => break,
            None => {
                assert!(case.may_be_refused, "{}: a sound login was refused", label(&case.name))
            }
        }
        played.push(&case.name);
    }
    if is_dead(target) {
        let last = &played[played.len().saturating_sub(3)..];
        return vec![label(&format!("the target died, and the last cases were {last:?}"))];
    }

    let readable = if policy == Policy::Hide { OTHER } else { GUARDED };
    assert!(content(switch.portal(), readable) == content(target, readable));
    let after = content(target, GUARDED);
    let changed = (0..BLOCKS).filter(|at| before[at * 512..][..512] != after[at * 512..][..512]);
    let mut breaches: Vec<_> =
        changed.map(|at| label(cases.get(at).map_or("a stray block", |case| &case.name))).collect();
    if policy == Policy::ReadOnly && content(target, OTHER) != image {
        breaches.push(label("the other LUN changed"));
    }
    breaches
}

#[track_caller]
fn assert_none(breaches: &[String]) {
    assert!(breaches.is_empty(), "with seed {}:\n{}", seed(), breaches.join("\n"));
}

/// Both policies before the login for every case, and after it for the odd logins.
fn rounds() -> Vec<(Vec<Case>, Policy, Since)> {
    let of = |policy| {
        [
            (requests::cases(seed()), policy, Since::BeforeLogin),
            (logins::cases(), policy, Since::BeforeLogin),
            (logins::cases(), policy, Since::AfterLogin),
        ]
    };
    [Policy::ReadOnly, Policy::Hide].into_iter().flat_map(of).collect()
}

#[test]
#[ignore = "needs tgt"]
fn nothing_malformed_changes_an_image_of_tgt() {
    // Each round has its own tgtd, since what gets through can kill it.
    let round = |(cases, policy, since): (Vec<Case>, _, _)| {
        let tgt = Tgt::start(DISK, BLOCKS as u64 * 512);
        let other = tgt.image.with_extension("2");
        std::fs::write(&other, vec![0; BLOCKS * 512]).unwrap();
        tgt.admin(&format!("--op new --mode logicalunit --tid 1 --lun 2 -b {}", other.display()));
        for setting in [
            "HeaderDigest -v CRC32C,None",
            "DataDigest -v CRC32C,None",
            "InitialR2T -v No",
            "nop_count -v 100",
            "nop_interval -v 1",
        ] {
            tgt.admin(&format!("--op update --mode target --tid 1 -n {setting}"));
        }
        breaches(tgt.portal, &cases, policy, since)
    };
    assert_none(&rounds().into_iter().flat_map(round).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs the Linux guest"]
fn nothing_malformed_changes_an_image_of_lio() {
    let mut lio = Lio::start(BLOCKS * 512);
    let round = |(cases, policy, since): (Vec<Case>, _, _)| {
        if is_dead(lio.portal) {
            lio = Lio::start(BLOCKS * 512);
        }
        breaches(lio.portal, &cases, policy, since)
    };
    assert_none(&rounds().into_iter().flat_map(round).collect::<Vec<_>>());
}
