//! The table as logins see it: immutable, with the command line's entries added.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::index::Index;
use super::route::Mismatch;
use super::{AddressPattern, Arrival, NamePattern, NextHop, Route, Sink, Table, Target};
use crate::pdu::IscsiName;

/// One revision of the table, indexed for logins and with the command line's entries added. It
/// never changes: a new revision gets a new snapshot.
pub struct Snapshot {
    pub revision: i64,
    pub stored: Table,
    /// The stored routes, then the one of `--upstream`.
    routes: Vec<Arc<Route>>,
    routes_by_name: HashMap<String, Arc<Route>>,
    index: Index,
    /// The same, with `--syslog`.
    pub sinks: Vec<Sink>,
    targets: Vec<Arc<Target>>,
    targets_by_name: HashMap<IscsiName, Arc<Target>>,
}

/// Which route a login would take, and why it passes over the earlier ones.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Explanation {
    pub route: Option<String>,
    pub via: Vec<NextHop>,
    /// The target's name at the next hops, if the route gives it another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub upstream_target: Option<String>,
    pub skipped: Vec<Skipped>,
    /// If the target is a local one, whether it admits the initiator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local_target_admits: Option<bool>,
}

/// A route that a login does not match, and why.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Skipped {
    pub route: String,
    pub reasons: Vec<String>,
}

impl Snapshot {
    pub fn new(revision: i64, stored: Table, for_this_run: &Table) -> Self {
        let routes: Vec<_> =
            stored.routes.iter().chain(&for_this_run.routes).cloned().map(Arc::new).collect();
        let targets: Vec<_> = stored.targets.iter().cloned().map(Arc::new).collect();
        let targets_by_name =
            targets.iter().map(|target| (target.name.clone(), target.clone())).collect();
        let sinks = [&stored.sinks[..], &for_this_run.sinks].concat();
        let routes_by_name =
            routes.iter().map(|route| (route.name.folded(), route.clone())).collect();
        Self {
            revision,
            stored,
            index: Index::of(&routes),
            routes_by_name,
            routes,
            sinks,
            targets,
            targets_by_name,
        }
    }

    pub fn route_named(&self, name: &str) -> Option<&Arc<Route>> {
        self.routes_by_name.get(&IscsiName::fold(name))
    }

    /// A route ahead of `position` that takes logins of `route`, if those ahead plainly take them all.
    pub fn covering_route(&self, route: &Route, position: usize) -> Option<&Route> {
        // Routes that differ only in their portal or trunk share one list, which may be very long.
        const MOST_COMPARED: usize = 64;
        // A route that covers a pattern matches its text, so the index finds it.
        let text = |pattern: &Option<NamePattern>| {
            IscsiName::new(&pattern.as_ref().map_or("*".to_owned(), ToString::to_string)).ok()
        };
        let (initiator, target) = (text(&route.initiator)?, text(&route.target)?);
        let covering = |from: &AddressPattern| {
            let address = (from.network()?.network(), 0).into();
            let arrival = Arrival {
                from: address,
                portal: address,
                initiator: initiator.clone(),
                trunk: None,
            };
            let first_in = |positions: &[usize]| {
                let ahead = positions.iter().take(MOST_COMPARED).take_while(|at| **at < position);
                ahead.copied().find(|at| self.routes[*at].covers(route, from))
            };
            self.index.candidates(&arrival, &target).filter_map(first_in).min()
        };
        let sources = AddressPattern::by_family(&route.from);
        let first = sources.iter().map(covering).min()??;
        Some(&self.routes[first])
    }

    pub fn routes(&self) -> &[Arc<Route>] {
        &self.routes
    }

    pub fn targets(&self) -> &[Arc<Target>] {
        &self.targets
    }

    /// Its name beats any route.
    pub fn local_target(&self, name: &IscsiName) -> Option<&Arc<Target>> {
        self.targets_by_name.get(name)
    }

    /// The first route that matches.
    pub fn lookup(&self, arrival: &Arrival, target: &IscsiName) -> Option<&Arc<Route>> {
        self.first_match(arrival, target, |_| true)
    }

    /// The first route that matches and `is_wanted`.
    pub fn first_match(
        &self,
        arrival: &Arrival,
        target: &IscsiName,
        is_wanted: impl Fn(&Route) -> bool,
    ) -> Option<&Arc<Route>> {
        let matches = |position: &&usize| {
            let route = &self.routes[**position];
            route.admits(arrival, Some(target)) && is_wanted(route)
        };
        let first = self
            .index
            .candidates(arrival, target)
            .filter_map(|positions| positions.iter().find(matches))
            .min()?;
        Some(&self.routes[*first])
    }

    /// The routes by which this initiator can reach any target, leaving out those that an earlier
    /// route plainly hides.
    pub fn reachable(&self, arrival: &Arrival) -> Vec<&Arc<Route>> {
        // Comparing each route with every earlier wildcard would take seconds in a large table. A hidden
        // route that is overlooked only has its upstream asked in vain.
        const MAX_GLOBS: usize = 16;
        let mut routes = Vec::new();
        let mut names: HashSet<&IscsiName> = HashSet::new();
        let mut globs: Vec<&NamePattern> = Vec::new();
        for route in self.routes.iter().filter(|route| route.admits(arrival, None)) {
            let Some(pattern) = route.target.as_ref().filter(|p| !p.matches_everything()) else {
                routes.push(route);
                break;
            };
            if globs.iter().any(|earlier| earlier.covers(pattern)) {
                continue;
            }
            match pattern.exact() {
                Some(name) if !names.insert(name) => continue,
                Some(_) => {}
                None if globs.len() < MAX_GLOBS => globs.push(pattern),
                None => {}
            }
            routes.push(route);
        }
        routes
    }

    pub fn explain(&self, arrival: &Arrival, target: Option<&IscsiName>) -> Explanation {
        let local_target_admits =
            target.and_then(|name| self.local_target(name)).map(|local| local.admits(arrival));
        let mut explanation = Explanation {
            route: None,
            via: Vec::new(),
            upstream_target: None,
            skipped: Vec::new(),
            local_target_admits,
        };
        for route in self.routes.iter().filter(|_| local_target_admits.is_none()) {
            let describe = |mismatch| describe(mismatch, route, arrival, target);
            let reasons: Vec<_> = route.mismatches(arrival, target).map(describe).collect();
            if reasons.is_empty() {
                explanation.route = Some(route.name.to_string());
                explanation.via = route.via.clone();
                explanation.upstream_target =
                    route.upstream_target.as_ref().map(ToString::to_string);
                break;
            }
            explanation.skipped.push(Skipped { route: route.name.to_string(), reasons });
        }
        explanation
    }
}

fn describe(key: Mismatch, route: &Route, arrival: &Arrival, target: Option<&IscsiName>) -> String {
    let list = |patterns: &[AddressPattern]| {
        patterns.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
    };
    let text = |value: Option<&dyn ToString>| value.map(ToString::to_string).unwrap_or_default();
    let address = |address: std::net::SocketAddr| match address.port() {
        0 => address.ip().to_string(),
        _ => address.to_string(),
    };
    let (key, given, wanted) = match key {
        Mismatch::From => ("from", address(arrival.from), list(&route.from)),
        Mismatch::Portal => ("portal", address(arrival.portal), list(&route.portal)),
        Mismatch::Trunk => {
            let names: Vec<_> = route.from_trunk.iter().map(ToString::to_string).collect();
            ("trunk", arrival.trunk.clone().unwrap_or("none".to_owned()), names.join(", "))
        }
        Mismatch::Initiator => {
            let pattern = route.initiator.as_ref().map(|pattern| pattern as _);
            ("initiator", arrival.initiator.to_string(), text(pattern))
        }
        Mismatch::Target => {
            let pattern = route.target.as_ref().map(|pattern| pattern as _);
            ("target", text(target.map(|name| name as _)), text(pattern))
        }
    };
    format!("{key} {given} does not match {wanted}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table::file;

    const TABLE: &str = r#"
        route = [
          { name = "lab", from = "10.0.0.0/8", target = "iqn.a:*", via = "a" },
          { name = "hidden", target = "iqn.a:db", from = "10.1.0.0/16", via = "b" },
          { name = "port", portal = "0.0.0.0:3261", via = "c" },
          { name = "windows", initiator = "iqn.ms:*", via = "d" },
          { name = "last", from = "10.0.0.0/8", via = "e" },
        ]"#;

    fn snapshot() -> Snapshot {
        Snapshot::new(1, file::parse(TABLE.as_bytes()).unwrap(), &Table::default())
    }

    fn arrival(from: &str, port: u16, initiator: &str) -> Arrival {
        let initiator = IscsiName::new(initiator).unwrap();
        Arrival {
            from: from.parse().unwrap(),
            portal: ([10, 9, 9, 9], port).into(),
            initiator,
            trunk: None,
        }
    }

    #[test]
    fn the_first_match_wins() {
        let table = snapshot();
        let route = |arrival: Arrival, target: &str| {
            table.lookup(&arrival, &IscsiName::new(target).unwrap()).map(|r| r.name.to_string())
        };
        assert_eq!(route(arrival("10.1.0.1:9", 3261, "iqn.ms:x"), "IQN.A:db").unwrap(), "lab");
        assert_eq!(route(arrival("11.0.0.1:9", 3261, "iqn.ms:x"), "iqn.a:db").unwrap(), "port");
        assert_eq!(route(arrival("11.0.0.1:9", 3260, "iqn.MS:x"), "iqn.a:db").unwrap(), "windows");
        assert_eq!(route(arrival("11.0.0.1:9", 3260, "iqn.other"), "iqn.a:db"), None);
    }

    #[test]
    fn hidden_routes_are_not_reachable() {
        let table = snapshot();
        let reachable = table.reachable(&arrival("10.1.0.1:9", 3260, "iqn.ms:x"));
        let names: Vec<_> = reachable.iter().map(|route| route.name.as_str()).collect();
        assert_eq!(names, ["lab", "windows"]);
    }

    #[test]
    fn explains_every_key_that_fails() {
        let target = IscsiName::new("iqn.b:1").unwrap();
        let told = snapshot().explain(&arrival("11.0.0.1:0", 3260, "iqn.ms:x"), Some(&target));
        assert_eq!(told.route.as_deref(), Some("windows"));
        assert_eq!(told.skipped.len(), 3);
        assert_eq!(
            told.skipped[0].reasons,
            ["target iqn.b:1 does not match iqn.a:*", "from 11.0.0.1 does not match 10.0.0.0/8"]
        );
    }
}
