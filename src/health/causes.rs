//! Tells problems that have one cause once.

use std::collections::{BTreeMap, HashMap};

use super::problem::{Kind, Problem, Subject};
use crate::scsi::{Lun, Sense};

/// The kinds and subjects of the problems that would explain this one, the best explanation first.
fn possible_causes(problem: &Problem) -> Vec<(Kind, Subject)> {
    use Kind::*;
    let (kind, subject) = (problem.kind, &problem.subject);
    let at_hop = |cause| subject.hop().map(|hop| (cause, Subject::NextHop(hop.clone())));
    let here = |cause| Some((cause, subject.clone()));
    let is_delay = matches!(kind, Stalled | SlowLink | Slow | SlowHost | Aborts | ReconnectLoop);
    let causes = [
        at_hop(HopDown),
        here(HopDown),
        here(DiskFailed),
        at_hop(LossyLink).filter(|_| is_delay),
        here(LossyLink).filter(|_| is_delay),
        here(Stalled).filter(|_| matches!(kind, Slow | SlowHost | Held | Aborts)),
    ];
    let of_aborts = [here(Slow), here(SlowHost), here(Held), at_hop(SlowLink)];
    causes.into_iter().chain(of_aborts.into_iter().filter(|_| kind == Aborts)).flatten().collect()
}

fn is_lack_of_local_space(problem: &Problem) -> bool {
    matches!(problem.subject, Subject::Lun { hop: None, .. })
        && problem.failure == Some(Sense::SPACE_ALLOCATION_FAILED)
}

/// A target takes a session's commands in order, so those for a good LUN may wait behind a slow one's.
/// This is the slowest LUN that shares a session with it, if that takes half as long again.
fn lun_ahead(
    effect: &Problem,
    all: &BTreeMap<(Kind, Subject), Problem>,
) -> Option<(Kind, Subject)> {
    let (Kind::Slow, Subject::Lun { target, hop, .. }) = (effect.kind, &effect.subject) else {
        return None;
    };
    let lun =
        |number| (Kind::Slow, Subject::Lun { target: target.clone(), lun: Lun(number), hop: None });
    let is_ahead = |other: &&Problem| {
        other.subject.hop() == hop.as_ref()
            && other.latency > effect.latency * 1.5
            && !other.sessions.is_disjoint(&effect.sessions)
    };
    let of_target = all.range(lun(0)..lun(u64::MAX)).map(|(_, other)| other);
    of_target.filter(is_ahead).max_by(|a, b| a.latency.total_cmp(&b.latency)).map(Problem::key)
}

/// Several problems of one kind become one of `subject`. A single one stays as it is.
fn as_one(mut group: Vec<Problem>, kind: Kind, subject: Subject, things: &str) -> Option<Problem> {
    let worst =
        group.iter().max_by(|a, b| a.state.cmp(&b.state).then(a.latency.total_cmp(&b.latency)));
    let Some(worst) = worst.filter(|_| group.len() > 1) else { return group.pop() };
    let message =
        format!("on {} {things}, such as {}: {}", group.len(), worst.subject, worst.message);
    let mut whole = Problem::new(kind, subject, worst.state, message);
    group.into_iter().for_each(|problem| whole.absorb(problem));
    Some(whole)
}

/// If most of the busy LUNs behind a next hop have the same trouble, it is the hop's.
fn by_hop(problems: Vec<Problem>, busy_luns: &[&Subject]) -> Vec<Problem> {
    let mut busy = HashMap::<_, usize>::new();
    busy_luns.iter().filter_map(|lun| lun.hop()).for_each(|hop| *busy.entry(hop).or_default() += 1);
    let (mut groups, mut told) = (BTreeMap::<_, Vec<Problem>>::new(), Vec::new());
    for problem in problems {
        match problem.subject.hop().cloned() {
            Some(hop) => groups.entry((problem.kind, hop)).or_default().push(problem),
            None => told.push(problem),
        }
    }
    for ((kind, hop), group) in groups {
        let are_luns = matches!(group[0].subject, Subject::Lun { .. });
        match !are_luns || group.len() * 4 >= busy.get(&hop).unwrap_or(&0) * 3 {
            true => {
                let things = if are_luns { "LUNs" } else { "targets" };
                told.extend(as_one(group, kind, Subject::NextHop(hop), things))
            }
            false => told.extend(group),
        }
    }
    told
}

/// What a LUN has on several paths is the LUN's.
fn by_lun(problems: Vec<Problem>) -> Vec<Problem> {
    let (mut groups, mut told) = (BTreeMap::<_, Vec<Problem>>::new(), Vec::new());
    for problem in problems {
        match problem.subject.clone() {
            Subject::Lun { target, lun, hop: Some(_) } => {
                let key = (problem.kind, Subject::LunOnPaths { target, lun });
                groups.entry(key).or_default().push(problem)
            }
            _ => told.push(problem),
        }
    }
    for ((kind, lun), group) in groups {
        told.extend(as_one(group, kind, lun, "paths"));
    }
    told
}

/// Each problem that another explains becomes part of that one.
pub fn without_effects(
    standing: Vec<Problem>,
    of_traffic: Vec<Problem>,
    busy_luns: &[&Subject],
) -> Vec<Problem> {
    let mut all: BTreeMap<_, _> =
        standing.into_iter().chain(of_traffic).map(|it| (it.key(), it)).collect();
    let full_pools: Vec<_> =
        all.keys().filter(|(kind, _)| *kind == Kind::PoolSpace).cloned().collect();
    // The later kinds first, so that a chain of causes ends at its root.
    let effects: Vec<_> =
        all.keys().filter(|(kind, _)| kind.is_of_traffic()).rev().cloned().collect();
    for effect in effects {
        let mut causes = all.get(&effect).map(possible_causes).unwrap_or_default();
        causes.extend(all.get(&effect).and_then(|effect| lun_ahead(effect, &all)));
        // Of several pools, it is not known which one a LUN is in.
        if full_pools.len() == 1 && all.get(&effect).is_some_and(is_lack_of_local_space) {
            causes.extend(full_pools.clone());
        }
        let cause = causes.into_iter().find(|cause| *cause != effect && all.contains_key(cause));
        if let Some(cause) = cause
            && let Some(effect) = all.remove(&effect)
            && let Some(cause) = all.get_mut(&cause)
        {
            cause.absorb(effect);
        }
    }
    by_lun(by_hop(all.into_values().collect(), busy_luns))
}
