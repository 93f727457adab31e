//! Routes that no login can take.

use std::collections::HashSet;

use super::Surroundings;
use crate::table::{Route, Snapshot};

/// Why no login takes the route at this position.
fn why_unused(table: &Snapshot, position: usize, here: &Surroundings) -> Option<String> {
    let route: &Route = table.routes().get(position)?;
    let is_listened_on = || {
        let mut patterns = route.portal.iter();
        patterns.any(|pattern| here.portals.iter().any(|portal| pattern.may_match_portal(*portal)))
    };
    if let Some(earlier) = table.covering_route(route, position) {
        let lost = match route.chap.is_empty() {
            true => "",
            false => ", so its CHAP accounts guard nothing",
        };
        let remedy = match route.name.is_of_flag() {
            true => "narrow that one".to_owned(),
            false => {
                format!("put it first (`route add --before {}`), or narrow that one", earlier.name)
            }
        };
        Some(format!("the earlier route {} takes all its logins{lost}; {remedy}", earlier.name))
    } else if here.is_shared {
        None
    } else if let Some(local) = route.only_target().and_then(|name| table.local_target(name)) {
        Some(format!("the local target {} beats any route; rename one of them", local.name))
    } else {
        (!route.portal.is_empty() && !here.intercepts && !is_listened_on())
            .then(|| "its `portal` is none that `run --listen` opens".to_owned())
    }
}

fn unused<'a>(
    table: &'a Snapshot,
    here: &'a Surroundings,
) -> impl Iterator<Item = (&'a Route, String)> + 'a {
    let routes = table.routes().iter().enumerate();
    routes.filter_map(|(position, route)| Some((&**route, why_unused(table, position, here)?)))
}

pub(super) fn of(old: &Snapshot, new: &Snapshot, here: &Surroundings) -> Vec<String> {
    let now: Vec<_> = unused(new, here).collect();
    if now.is_empty() {
        return Vec::new();
    }
    let before: HashSet<_> = unused(old, here).map(|(route, _)| &route.name).collect();
    let is_news = |route: &Route| {
        !before.contains(&route.name)
            || old.route_named(route.name.as_str()).is_none_or(|earlier| **earlier != *route)
    };
    (now.into_iter().filter(|(route, _)| is_news(route)))
        .map(|(route, why)| format!("route {} can never match: {why}", route.name))
        .collect()
}
