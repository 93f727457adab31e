use std::time::{Duration, SystemTime};

use super::*;
use crate::load::{Broken, Ends, Part, PartKind};
use crate::monitor::counts::Sum;
use crate::monitor::tally::{Failures, Tally};
use crate::monitor::usage::{Overdue, Usage};
use crate::net::LegSample;
use crate::pdu::Direction;
use crate::scsi::{Lun, Sense};
use crate::trace::{Party, Severity};

const STEP: Duration = Duration::from_secs(3);

fn model() -> Model {
    Model::new(STEP * STEPS, Duration::from_millis(500))
}

/// A step of reads of that size at that depth, each of which takes that long.
fn reads(micros: u64, depth: u64, bytes: u64) -> Tally {
    let mut tally = Tally::default();
    for _ in 0..(3_000_000 * depth / micros).clamp(1, 3000) {
        tally.counts.count_latency(micros * 1000);
        for (sum, value) in [(Sum::Reads, 1), (Sum::Depth, depth), (Sum::BytesRead, bytes)] {
            tally.counts.add(sum, value);
        }
    }
    tally
}

/// The same, with nine tenths of the time spent there.
fn spent(place: Sum, mut tally: Tally) -> Tally {
    tally.counts.set(place, tally.counts.get(Sum::Latency) / 10 * 9);
    tally
}

fn counted(sums: &[(Sum, u64)]) -> Tally {
    let mut tally = Tally::default();
    sums.iter().for_each(|(sum, value)| tally.counts.add(*sum, *value));
    tally
}

fn quick() -> Tally {
    reads(200, 1, 4096)
}

fn sample(session: u64, luns: impl IntoIterator<Item = Tally>) -> Sample {
    let mut usage = Usage::default();
    usage.luns = (0..).map(Lun).zip(luns).collect();
    let (initiator, target, hop) = (format!("h{session}"), "t".to_owned(), Some("a".to_owned()));
    let ends = Ends { session, initiator, target, hop, trunk: None };
    Sample { ends, usage, is_waiting: true, broken: None }
}

/// The problems after that many like steps, and all the findings on the way.
fn run(model: &mut Model, steps: u32, samples: &[Sample]) -> (Vec<String>, Vec<Severity>) {
    let (mut problems, mut findings) = (Vec::new(), Vec::new());
    for _ in 0..steps {
        let (health, events) = model.step(samples, Vec::new(), SystemTime::UNIX_EPOCH);
        problems =
            health.problems.iter().map(|it| format!("{}: {}", it.kind, it.subject)).collect();
        findings.extend(events.iter().map(|event| event.severity));
    }
    (problems, findings)
}

#[test]
fn a_lun_that_turns_slow_is_named_once_for_as_long_as_it_lasts() {
    let mut model = model();
    assert_eq!(run(&mut model, 5, &[sample(1, [quick(), quick()])]), (vec![], vec![]));
    let slow = [sample(1, [quick(), reads(80_000, 1, 4096)])];
    assert_eq!(run(&mut model, 1, &slow).0, [""; 0]);
    assert_eq!(
        run(&mut model, 1000, &slow),
        (vec!["slow: t LUN 1 at a".into()], vec![Severity::Warning])
    );
    assert_eq!(run(&mut model, STEPS, &[]), (vec![], vec![Severity::Info]));
}

#[test]
fn more_load_a_long_link_and_a_few_long_commands_are_not_slow() {
    let mut with_outliers = quick();
    with_outliers.counts.merge(&reads(20_000_000, 100, 4096).counts);
    for (usual, later) in [
        (quick(), reads(200_000, 64, 1 << 20)),
        (reads(150_000, 32, 4096), reads(150_000, 1, 4096)),
        (quick(), reads(20_000, 1, 4096)),
        (quick(), with_outliers),
        (quick(), spent(Sum::InHostNetwork, reads(107_000, 1, 4096))),
    ] {
        let mut model = model();
        run(&mut model, 5, &[sample(1, [usual])]);
        assert_eq!(run(&mut model, STEPS, &[sample(1, [later])]), (vec![], vec![]));
    }
    assert_eq!(
        run(&mut model(), 2, &[sample(1, [reads(600_000, 1, 4096)])]).0,
        ["slow: t LUN 0 at a"]
    );
}

#[test]
fn time_spent_at_a_host_or_a_rule_is_not_the_luns() {
    let mut model = model();
    let [late, mut held] = [(2, Sum::AtHost), (3, Sum::AtSwitch)]
        .map(|(session, place)| sample(session, [spent(place, reads(900_000, 1, 4096))]));
    (held.usage.held, held.usage.rules) = (STEP * 9 / 10, Some(vec!["r".to_owned()].into()));
    let (problems, _) = run(&mut model, 3, &[sample(1, [quick()]), late, held]);
    assert_eq!(problems, ["slow-host: host h2", "held: rule r"]);
}

#[test]
fn a_slow_lun_is_named_beside_one_whose_time_goes_to_the_host() {
    let luns = [spent(Sum::AtHost, reads(5000, 32, 1 << 20)), reads(900_000, 1, 4096)];
    assert_eq!(run(&mut model(), 3, &[sample(1, luns)]).0, ["slow: t LUN 1 at a"]);
}

#[test]
fn a_host_a_trunk_and_a_link_are_slow_by_their_own_usual() {
    for (place, trunk, expected) in [
        (Sum::AtHost, None, "slow-host: host h1"),
        (Sum::AtHost, Some("far"), "slow-host: trunk far"),
        (Sum::InHopNetwork, None, "slow-link: next hop a"),
    ] {
        let over = |tally| {
            let mut sample = sample(1, [tally]);
            sample.ends.trunk = trunk.map(str::to_owned);
            [sample]
        };
        let slow = over(spent(place, reads(80_000, 1, 4096)));
        assert_eq!(run(&mut model(), STEPS, &slow).0, [""; 0]);
        let mut model = model();
        run(&mut model, 5, &over(quick()));
        assert_eq!(run(&mut model, STEPS, &slow).0, [expected]);
    }
}

#[test]
fn a_problem_that_a_later_one_explains_has_not_ended() {
    let mut lossy = sample(1, [reads(900_000, 1, 4096)]);
    let mut model = model();
    run(&mut model, 3, std::slice::from_ref(&lossy));
    lossy.usage.legs[Direction::ToTarget] =
        LegSample { sent: 100, resent: 20, ..Default::default() };
    let (lossy, later) = ([lossy], SystemTime::UNIX_EPOCH + STEP);
    model.step(&lossy, Vec::new(), later);
    let (health, findings) = model.step(&lossy, Vec::new(), later);
    assert_eq!(findings.iter().map(|it| it.name).collect::<Vec<_>>(), ["lossy-link"]);
    assert_eq!(health.problems[0].since, "1970-01-01T00:00:03Z");
    for (part, is_troubled) in [
        (Part::lun("t", Lun(0)), true),
        (Part::lun("t", Lun(1)), false),
        (Part::new(PartKind::Hop, "a"), true),
        (Part::new(PartKind::Initiator, "h1"), false),
        (Part::session(1), true),
    ] {
        assert_eq!(health.worst_of(&part).is_some(), is_troubled, "{part:?}");
    }
}

#[test]
fn what_most_luns_of_a_hop_share_is_told_of_the_hop() {
    let slow = || reads(900_000, 1, 4096);
    let (problems, findings) =
        run(&mut model(), 3, &[sample(1, [slow(), slow(), slow(), quick()])]);
    assert_eq!((problems, findings.len()), (vec!["slow: next hop a".to_owned()], 1));
    let (problems, _) = run(&mut model(), 3, &[sample(1, [slow(), slow(), quick()])]);
    assert_eq!(problems, ["slow: t LUN 0 at a", "slow: t LUN 1 at a"]);

    let mut lossy = sample(1, [slow()]);
    lossy.usage.legs[Direction::ToTarget] =
        LegSample { sent: 100, resent: 9, ..Default::default() };
    assert_eq!(run(&mut model(), 3, &[lossy]).0, ["lossy-link: next hop a"]);
}

#[test]
fn a_hop_that_is_down_stands_for_all_its_sessions() {
    let stalled = |session| {
        let mut sample = sample(session, []);
        sample.usage.overdue = vec![Overdue { lun: Lun(0), age: STEP * 4, party: Party::Target }];
        sample
    };
    let down = Problem::new(Kind::HopDown, Subject::NextHop("a".into()), State::Degraded, "silent");
    let samples: Vec<_> = (0..40).map(stalled).collect();
    let (health, findings) = model().step(&samples, vec![down], SystemTime::UNIX_EPOCH);
    assert_eq!((health.state, health.problems.len(), findings.len()), (State::Failing, 1, 1));
    assert_eq!(health.problems[0].message, "silent (40 sessions)");
}

#[test]
fn failures_count_for_a_window_and_the_worst_comes_first() {
    let failing = |failed| {
        let mut tally = counted(&[(Sum::Reads, 20), (Sum::Failed, failed)]);
        let last = Some(Sense { key: 3, asc: 0x11, ascq: 0 });
        tally.of_device = Failures { failed, turned_away: 0, last };
        tally
    };
    let mut local = sample(1, [failing(1), failing(20)]);
    local.ends.hop = None;
    let mut model = model();
    let (problems, findings) = run(&mut model, 1, &[local]);
    assert_eq!(problems, ["io-errors: t LUN 1", "io-errors: t LUN 0"]);
    assert_eq!(findings, [Severity::Warning, Severity::Error]);
    assert_eq!(run(&mut model, STEPS - 1, &[]).0.len(), 2);
    assert_eq!(run(&mut model, 1, &[]).0.len(), 0);
}

#[test]
fn only_connections_that_one_host_loses_one_after_the_other_are_a_loop() {
    let broken = |host, second| {
        let [start, end] =
            [second, second + 1].map(|it| SystemTime::UNIX_EPOCH + Duration::from_secs(it));
        let broken = Broken { party: Party::Target, why: "reset".into(), lived: start..end };
        Sample { broken: Some(broken), ..sample(host, []) }
    };
    let mut model = model();
    for host in 0..10 {
        assert_eq!(run(&mut model, 1, &[0; 8].map(|second| broken(host, second))).0, [""; 0]);
    }
    let two_hosts: Vec<_> = (0..10).map(|second| broken(11 + second % 2, second)).collect();
    assert_eq!(run(&mut model, 1, &two_hosts).0, ["reconnect-loop: target t at a"]);

    // One ending every 21 s.
    let mut model = self::model();
    for round in 0..6 {
        run(&mut model, 1, &[broken(1, round * 21)]);
        assert_eq!(run(&mut model, 6, &[]).0.len(), usize::from(round >= 4));
    }
    assert_eq!(run(&mut model, STEPS, &[]).0, [""; 0]);
}

#[test]
fn busy_aborts_and_a_closed_window_are_problems_once_they_recur() {
    let with = |change: fn(&mut Sample)| {
        let mut sample = sample(1, [counted(&[(Sum::Reads, 50)])]);
        change(&mut sample);
        let (mut model, samples) = (model(), [sample]);
        assert_eq!(run(&mut model, 1, &samples).0, [""; 0]);
        run(&mut model, 2, &samples).0
    };
    assert_eq!(
        with(|it| it.usage.luns.values_mut().for_each(|lun| lun.of_device.turned_away = 5)),
        ["busy: t LUN 0 at a"]
    );
    assert_eq!(
        with(|it| it.usage.luns.values_mut().for_each(|lun| lun.counts.add(Sum::Aborts, 1))),
        ["aborts: t LUN 0 at a"]
    );
    let closed = with(|it| (it.usage.is_window_closed, it.is_waiting) = (true, false));
    assert_eq!(closed, ["window-closed: target t at a"]);
}

#[test]
fn a_queue_that_the_slowness_has_filled_is_no_excuse() {
    let mut model = model();
    run(&mut model, 5, &[sample(1, [reads(1000, 2, 4096)])]);
    let (problems, _) = run(&mut model, STEPS, &[sample(1, [reads(100_000, 32, 4096)])]);
    assert_eq!(problems, ["slow: t LUN 0 at a"]);
}

#[test]
fn a_lone_slow_command_or_step_and_one_burst_of_losses_are_no_problem() {
    let lone = || {
        let mut tally = counted(&[(Sum::Reads, 1)]);
        tally.counts.count_latency(60_000_000);
        sample(1, [tally])
    };
    let mut lossy = sample(1, [quick()]);
    lossy.usage.legs[Direction::ToTarget] =
        LegSample { sent: 400, resent: 10, ..Default::default() };
    let [slow, well] = [|| sample(1, [reads(900_000, 1, 4096)]), || sample(1, [quick()])];
    let mut model = model();
    run(&mut model, 5, &[well()]);
    for step in [lone(), lone(), lone(), well(), lossy] {
        assert_eq!(run(&mut model, 1, &[step]).0, [""; 0]);
    }
    run(&mut model, STEPS, &[well()]);
    for step in [slow(), well(), slow(), well(), slow()] {
        assert_eq!(run(&mut model, 1, &[step]).0, [""; 0]);
    }
}

#[test]
fn one_bad_lun_on_four_paths_is_told_once() {
    let on_path = |number: u64| {
        let mut sample = sample(number, [quick(), reads(900_000, 1, 4096)]);
        sample.ends.hop = Some(number.to_string());
        sample
    };
    let (problems, findings) = run(&mut model(), 3, &[1, 2, 3, 4].map(on_path));
    assert_eq!((problems, findings.len()), (vec!["slow: t LUN 1".to_owned()], 1));
}

#[test]
fn aborts_and_injected_answers_name_the_rule_and_real_failures_the_lun() {
    let mut tally = counted(&[(Sum::Reads, 100), (Sum::Aborts, 2)]);
    let rules = Some(vec!["r".to_owned()].into());
    (tally.of_device.failed, tally.injected.turned_away) = (1, 50);
    tally.injected_by.clone_from(&rules);
    let mut held = sample(1, [tally]);
    (held.usage.held, held.usage.rules) = (STEP, rules);
    let (problems, _) = run(&mut model(), 3, &[held]);
    assert_eq!(problems, ["io-errors: t LUN 0 at a", "busy: rule r", "held: rule r"]);
}

#[test]
fn stalls_that_take_most_of_the_time_are_slow_and_never_become_usual() {
    let with = |long: Tally| {
        let mut tally = reads(1000, 1, 4096);
        tally.counts.merge(&long.counts);
        [sample(1, [tally])]
    };
    let mut model = model();
    run(&mut model, 5, &[sample(1, [quick()])]);
    assert_eq!(run(&mut model, 2, &with(reads(3_000_000, 150, 4096))).0, ["slow: t LUN 0 at a"]);
    // Under the bound, and only a third of the commands.
    assert_eq!(run(&mut model, 500, &with(lone_reads(400_000, 1500))).0, [""; 0]);
    assert_eq!(
        run(&mut model, 2, &[sample(1, [reads(400_000, 1, 4096)])]).0,
        ["slow: t LUN 0 at a"]
    );
}

/// That many reads, each with no other under way.
fn lone_reads(micros: u64, count: u64) -> Tally {
    let mut tally = counted(&[(Sum::Reads, count), (Sum::Depth, count)]);
    (0..count).for_each(|_| tally.counts.count_latency(micros * 1000));
    tally
}

#[test]
fn a_lun_that_waits_behind_a_slower_one_of_its_session_is_not_named() {
    let [behind, slowest] = [600_000, 2_000_000].map(|micros| move || reads(micros, 1, 4096));
    let (problems, _) = run(&mut model(), 3, &[sample(1, [behind(), slowest()])]);
    assert_eq!(problems, ["slow: t LUN 1 at a"]);
    let apart = [sample(1, [behind()]), sample(2, [Tally::default(), slowest(), quick()])];
    assert_eq!(run(&mut model(), 3, &apart).0, ["slow: t LUN 0 at a", "slow: t LUN 1 at a"]);
}

#[test]
fn the_busy_moments_before_a_trouble_do_not_hide_it() {
    let step = |sent, failed, reads| {
        let mut sample = sample(1, [counted(&[(Sum::Reads, reads)])]);
        sample.usage.luns.values_mut().for_each(|lun| lun.of_device.failed = failed);
        sample.usage.legs[Direction::ToTarget] =
            LegSample { sent, resent: 900, ..Default::default() };
        [sample]
    };
    let mut model = model();
    run(&mut model, 1, &step(2_000_000, 20, 90_000));
    run(&mut model, 1, &step(18_000, 20, 20));
    let (health, _) = model.step(&step(18_000, 20, 20), Vec::new(), SystemTime::UNIX_EPOCH);
    let found: Vec<_> = health.problems.iter().map(|it| (&*it.kind, it.state)).collect();
    assert_eq!(found, [("io-errors", State::Failing), ("lossy-link", State::Degraded)]);
}
