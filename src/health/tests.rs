use std::time::{Duration, SystemTime};

use super::*;
use crate::monitor::usage::{Tally, Usage};
use crate::net::Segments;
use crate::pdu::Direction;
use crate::scsi::{Lun, Sense};
use crate::trace::{Party, Severity};

const STEP: Duration = Duration::from_secs(3);

fn model() -> Model {
    Model::new(STEP * STEPS, Duration::from_millis(500))
}

/// A step of reads of that size at that depth, each of which takes that long.
fn reads(micros: u64, depth: u64, bytes: u64) -> Tally {
    let (latency, mut tally) = (Duration::from_micros(micros), Tally::default());
    for _ in 0..(3_000_000 * depth / micros).clamp(1, 3000) {
        tally.latencies.add(latency);
        tally.latency_sum += latency;
        (tally.completed, tally.depth_sum) = (tally.completed + 1, tally.depth_sum + depth);
        tally.bytes += bytes;
    }
    tally
}

fn quick() -> Tally {
    reads(200, 1, 4096)
}

fn sample(session: u64, luns: impl IntoIterator<Item = Tally>) -> Sample {
    let mut usage = Usage::default();
    usage.luns = (0..).map(Lun).zip(luns).collect();
    Sample {
        session,
        initiator: format!("h{session}"),
        target: "t".to_owned(),
        hop: Some("a".to_owned()),
        trunk: None,
        usage,
        is_waiting: true,
        age: STEP,
        broken: None,
    }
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
    with_outliers.add_latencies(&reads(20_000_000, 100, 4096));
    for (usual, later) in [
        (quick(), reads(200_000, 64, 1 << 20)),
        (reads(150_000, 32, 4096), reads(150_000, 1, 4096)),
        (quick(), reads(20_000, 1, 4096)),
        (quick(), with_outliers),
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
    let [mut late, mut held] = [2, 3].map(|session| sample(session, [reads(900_000, 1, 4096)]));
    late.usage.at_initiator = STEP * 9 / 10;
    (held.usage.at_switch, held.usage.rules) = (STEP * 9 / 10, Some(vec!["r".to_owned()].into()));
    let (problems, _) = run(&mut model, 3, &[sample(1, [quick()]), late, held]);
    assert_eq!(problems, ["slow-host: host h2", "held: rule r"]);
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
    lossy.usage.segments[Direction::ToTarget] = Segments { sent: 100, resent: 9 };
    assert_eq!(run(&mut model(), 3, &[lossy]).0, ["lossy-link: next hop a"]);
}

#[test]
fn a_hop_that_is_down_stands_for_all_its_sessions() {
    let stalled = |session| {
        let mut sample = sample(session, []);
        sample.usage.overdue = vec![(Lun(0), STEP * 4)];
        sample
    };
    let down = Problem::new(Kind::HopDown, Subject::NextHop("a".into()), State::Degraded, "silent");
    let samples: Vec<_> = (0..40).map(stalled).collect();
    let (health, findings) = model().step(&samples, vec![down], SystemTime::UNIX_EPOCH);
    assert_eq!((health.state, health.problems.len(), findings.len()), (State::Failing, 1, 0));
    assert_eq!(health.problems[0].message, "silent (40 sessions)");
}

#[test]
fn failures_count_for_a_window_and_the_worst_comes_first() {
    let failing = |failed| Tally {
        failed,
        failure: Some(Sense { key: 3, asc: 0x11, ascq: 0 }),
        completed: 20,
        ..Tally::default()
    };
    let mut local = sample(1, [failing(1), failing(20)]);
    local.hop = None;
    let mut model = model();
    let (problems, findings) = run(&mut model, 1, &[local]);
    assert_eq!(problems, ["io-errors: t LUN 1", "io-errors: t LUN 0"]);
    assert_eq!(findings, [Severity::Warning, Severity::Error]);
    assert_eq!(run(&mut model, STEPS - 1, &[]).0.len(), 2);
    assert_eq!(run(&mut model, 1, &[]).0.len(), 0);
}

#[test]
fn many_sessions_that_end_at_once_are_no_loop() {
    let broken =
        |session| Sample { broken: Some((Party::Target, "reset".into())), ..sample(session, []) };
    let mut model = model();
    assert_eq!(run(&mut model, 1, &(0..40).map(broken).collect::<Vec<_>>()).0, [""; 0]);
    assert_eq!(run(&mut model, 4, &[broken(41)]).0, ["reconnect-loop: target t at a"]);
}

#[test]
fn busy_aborts_and_a_closed_window_are_problems_once_they_recur() {
    let with = |change: fn(&mut Sample)| {
        let mut sample = sample(1, [Tally { completed: 50, ..Tally::default() }]);
        change(&mut sample);
        let (mut model, samples) = (model(), [sample]);
        assert_eq!(run(&mut model, 1, &samples).0, [""; 0]);
        run(&mut model, 2, &samples).0
    };
    assert_eq!(
        with(|it| it.usage.luns.values_mut().for_each(|lun| lun.turned_away = 5)),
        ["busy: t LUN 0 at a"]
    );
    assert_eq!(
        with(|it| it.usage.luns.values_mut().for_each(|lun| lun.aborts = 1)),
        ["aborts: t LUN 0 at a"]
    );
    let closed = with(|it| (it.usage.is_window_closed, it.is_waiting) = (true, false));
    assert_eq!(closed, ["window-closed: target t at a"]);
}
