//! Which routes, targets and disks a change leaves without a guard.

use std::collections::{BTreeSet, HashMap};

use super::{Surroundings, in_a_sentence};
use crate::table::{AddressPattern, Lun, NamePattern, Requirement, Route, Snapshot, Target};

/// How a route or a target keeps strangers out.
#[derive(Clone, Copy)]
struct Guards {
    chap: bool,
    from: bool,
    initiator: bool,
    from_trunk: bool,
}

impl Guards {
    fn of_route(route: &Route) -> Self {
        Self {
            chap: !route.chap.is_empty() || route.require.contains(&Requirement::Chap),
            from: !is_everywhere(&route.from),
            initiator: !is_any_host(route.initiator.as_slice()),
            from_trunk: !route.from_trunk.is_empty(),
        }
    }

    fn of_target(target: &Target) -> Self {
        Self {
            chap: !target.chap.is_empty(),
            from: !is_everywhere(&target.from),
            initiator: !is_any_host(&target.initiator),
            from_trunk: false,
        }
    }

    fn are_none(self) -> bool {
        !(self.chap || self.from || self.initiator || self.from_trunk)
    }

    /// What it no longer does.
    fn lost_since(self, earlier: Self) -> impl Iterator<Item = &'static str> {
        [
            ("asks for CHAP", earlier.chap, self.chap),
            ("checks the initiator's address", earlier.from, self.from),
            ("checks the initiator's name", earlier.initiator, self.initiator),
            ("demands a trunk", earlier.from_trunk, self.from_trunk),
        ]
        .into_iter()
        .filter_map(|(what, did, does)| (did && !does).then_some(what))
    }
}

fn is_any_host(names: &[NamePattern]) -> bool {
    let admits_all = |pattern: &NamePattern| {
        pattern.matches_everything()
            || pattern.to_string().to_lowercase().replace('.', "") == "iqn*"
    };
    names.is_empty() || names.iter().any(admits_all)
}

fn is_everywhere(from: &[AddressPattern]) -> bool {
    let admits_all = |pattern: &AddressPattern| {
        pattern.network().is_none_or(|network| network.prefix_len() == 0)
    };
    from.is_empty() || from.iter().any(admits_all)
}

/// Each target and route with its guards, and with those that it has in `old`.
fn entries<'a>(
    old: &'a Snapshot,
    new: &'a Snapshot,
) -> impl Iterator<Item = (String, Guards, Option<Guards>)> + 'a {
    let targets = new.targets().iter().map(|target| {
        let earlier = old.local_target(&target.name).map(|earlier| Guards::of_target(earlier));
        (format!("target {}", target.name), Guards::of_target(target), earlier)
    });
    targets.chain(new.routes().iter().map(|route| {
        let earlier = old.route_named(route.name.as_str()).map(|earlier| Guards::of_route(earlier));
        (format!("route {}", route.name), Guards::of_route(route), earlier)
    }))
}

fn open_to_anyone(names: &[String]) -> Option<String> {
    (!names.is_empty()).then(|| {
        format!(
            "anyone on the network may use {}; restrict that with `from`, `initiator` or `chap`",
            in_a_sentence(names)
        )
    })
}

/// A warning that names all that is open to anyone.
pub fn open_entries(table: &Snapshot) -> Option<String> {
    let open = entries(table, table).filter(|(_, guards, _)| guards.are_none());
    open_to_anyone(&open.map(|(name, ..)| name).collect::<Vec<_>>())
}

pub(super) fn of(old: &Snapshot, new: &Snapshot, here: &Surroundings) -> Vec<String> {
    let (mut opened, mut warnings) = (Vec::new(), Vec::new());
    for (name, guards, earlier) in entries(old, new) {
        if guards.are_none() && earlier.map_or(here.expects_guards, |earlier| !earlier.are_none()) {
            opened.push(name);
        } else if let Some(earlier) = earlier {
            warnings
                .extend(guards.lost_since(earlier).map(|what| format!("{name} no longer {what}")));
        }
    }
    warnings.append(&mut bypassed(old, new));
    let uncovered = old.routes().iter().filter_map(|route| uncovered(route, new));
    let unmasked = new.targets().iter().flat_map(|target| unmasked(target, old));
    open_to_anyone(&opened).into_iter().chain(warnings).chain(uncovered).chain(unmasked).collect()
}

/// A route with CHAP is gone, and a more open one behind it leads to the same place.
fn uncovered(removed: &Route, new: &Snapshot) -> Option<String> {
    if !Guards::of_route(removed).chap || new.route_named(removed.name.as_str()).is_some() {
        return None;
    }
    let heir = new.covering_route(removed, new.routes().len())?;
    let guards = Guards::of_route(heir);
    (!guards.chap && heir.via.iter().any(|hop| removed.via.contains(hop))).then(|| {
        format!(
            "the logins that route {} checked with CHAP now take route {}, which {}",
            removed.name,
            heir.name,
            if guards.are_none() { "is open to anyone" } else { "asks for none" }
        )
    })
}

/// Whether some logins that `guarded` would check reach its next hop without CHAP, if `open` is first.
fn bypasses(open: &Route, guarded: &Route) -> bool {
    Guards::of_route(guarded).chap
        && !Guards::of_route(open).chap
        && open.via.iter().any(|hop| guarded.via.contains(hop))
        && open.overlaps(guarded)
}

/// The routes with CHAP of which an earlier route without it now takes a part.
fn bypassed(old: &Snapshot, new: &Snapshot) -> Vec<String> {
    // Each of these is compared with every route.
    const MOST_COMPARED: usize = 32;
    let routes = new.routes();
    let old_positions: HashMap<_, _> =
        old.routes().iter().enumerate().map(|(position, route)| (&route.name, position)).collect();
    let was_at = |position: usize| old_positions.get(&routes[position].name).copied();
    let has_changed = |position: &usize| {
        was_at(*position).is_none_or(|earlier| old.routes()[earlier] != routes[*position])
            || position.checked_sub(1).is_some_and(|ahead| was_at(ahead) > was_at(*position))
    };
    let is_news = |&(first, second): &(usize, usize)| {
        let did = |(a, b): (usize, usize)| a < b && bypasses(&old.routes()[a], &old.routes()[b]);
        bypasses(&routes[first], &routes[second])
            && !was_at(first).zip(was_at(second)).is_some_and(did)
            // A route that is wholly hidden has a warning of its own.
            && new.covering_route(&routes[second], second).is_none()
    };
    let pairs = ((0..routes.len()).filter(has_changed).take(MOST_COMPARED))
        .flat_map(|one| (0..routes.len()).map(move |other| (one.min(other), one.max(other))));
    let warning = |(first, second): (usize, usize)| {
        let (open, guarded) = (&routes[first].name, &routes[second].name);
        format!(
            "some logins that route {guarded} would check with CHAP take the earlier route {open}, \
             which asks for none; unless that is meant, put {guarded} first"
        )
    };
    pairs.filter(is_news).collect::<BTreeSet<_>>().into_iter().map(warning).collect()
}

fn unmasked(target: &Target, old: &Snapshot) -> Vec<String> {
    let is_masked = |lun: &Lun| !lun.chap_user.is_empty() || !is_any_host(&lun.initiator);
    let earlier = old.local_target(&target.name).into_iter().flat_map(|earlier| &earlier.luns);
    let is_unmasked =
        |was: &&Lun| target.luns.iter().any(|lun| lun.id == was.id && !is_masked(lun));
    (earlier.filter(|was| is_masked(was)).filter(is_unmasked))
        .map(|lun| {
            format!("{} LUN {} is now shown to anyone whom the target admits", target.name, lun.id)
        })
        .collect()
}
