//! Which routes, targets and disks a change leaves without a guard.

use super::{Surroundings, in_a_sentence};
use crate::table::{AddressPattern, Lun, NamePattern, Requirement, Route, Snapshot, Target};

/// How a route or a target keeps strangers out.
#[derive(Clone, Copy)]
struct Guards {
    chap: bool,
    /// By address, name or trunk.
    limits: bool,
}

impl Guards {
    fn of_route(route: &Route) -> Self {
        Self {
            chap: !route.chap.is_empty() || route.require.contains(&Requirement::Chap),
            limits: !route.from_trunk.is_empty() || !is_anyone(&route.from, &route.initiator),
        }
    }

    fn of_target(target: &Target) -> Self {
        Self { chap: !target.chap.is_empty(), limits: !is_anyone(&target.from, &target.initiator) }
    }

    fn are_none(self) -> bool {
        !self.chap && !self.limits
    }
}

fn admits_any_host(pattern: &NamePattern) -> bool {
    pattern.matches_everything() || pattern.to_string().to_lowercase().replace('.', "") == "iqn*"
}

fn is_anyone<'a>(
    from: &[AddressPattern],
    names: impl IntoIterator<Item = &'a NamePattern>,
) -> bool {
    let mut names = names.into_iter().peekable();
    let is_everywhere = |pattern: &AddressPattern| {
        pattern.network().is_none_or(|network| network.prefix_len() == 0)
    };
    (from.is_empty() || from.iter().any(is_everywhere))
        && (names.peek().is_none() || names.any(admits_any_host))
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
    // A switch on loopback is for trying things out, and a new entry there needs no guard.
    let is_reachable = here.portals.iter().any(|portal| !portal.ip().is_loopback());
    let (mut opened, mut warnings) = (Vec::new(), Vec::new());
    for (name, guards, earlier) in entries(old, new) {
        if guards.are_none() && earlier.map_or(is_reachable, |earlier| !earlier.are_none()) {
            opened.push(name);
        } else if !guards.chap && earlier.is_some_and(|earlier| earlier.chap) {
            warnings.push(format!("{name} no longer asks for CHAP"));
        }
    }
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
            if guards.limits { "asks for none" } else { "is open to anyone" }
        )
    })
}

fn unmasked(target: &Target, old: &Snapshot) -> Vec<String> {
    let is_masked = |lun: &Lun| !lun.chap_user.is_empty() || !is_anyone(&[], &lun.initiator);
    let earlier = old.local_target(&target.name).into_iter().flat_map(|earlier| &earlier.luns);
    let is_unmasked =
        |was: &&Lun| target.luns.iter().any(|lun| lun.id == was.id && !is_masked(lun));
    (earlier.filter(|was| is_masked(was)).filter(is_unmasked))
        .map(|lun| {
            format!("{} LUN {} is now shown to anyone whom the target admits", target.name, lun.id)
        })
        .collect()
}
