//! Narrows many routes down to the few that a login can match.
//!
//! Each route is filed under one thing that it demands: the start or the end of a name, or a network.
//! A login looks up each start, end and network of its own that has a length in use.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Arrival, NamePattern, Route};
use crate::pdu::IscsiName;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Part {
    TargetStart,
    TargetEnd,
    InitiatorStart,
    InitiatorEnd,
    Network,
}

/// A part with a length, in bytes or in bits, and its value.
type Demand = ((Part, usize), Vec<u8>);

/// Finds the routes that a login might match, so that it need not be tried against all of them.
#[derive(Default)]
pub struct Index {
    filed: foldhash::HashMap<Demand, Vec<usize>>,
    lengths: BTreeSet<(Part, usize)>,
}

fn of_network(network: IpNet) -> Demand {
    let bytes = match network.network() {
        IpAddr::V4(ip) => ip.octets().to_vec(),
        IpAddr::V6(ip) => ip.octets().to_vec(),
    };
    ((Part::Network, network.prefix_len().into()), bytes)
}

/// The sets of demands under which a route could be indexed. A login that matches the route meets
/// at least one demand of each set.
fn filings(route: &Route) -> Vec<Vec<Demand>> {
    let of_name = |pattern: &Option<NamePattern>, parts: [Part; 2]| {
        let ends = pattern.as_ref().map_or(["", ""], NamePattern::literal_ends);
        parts
            .into_iter()
            .zip(ends)
            .map(|(part, text)| vec![((part, text.len()), text.as_bytes().to_vec())])
            .collect::<Vec<_>>()
    };
    let mut ways = [
        of_name(&route.target, [Part::TargetStart, Part::TargetEnd]),
        of_name(&route.initiator, [Part::InitiatorStart, Part::InitiatorEnd]),
    ]
    .concat();
    let networks: Option<Vec<_>> =
        route.from.iter().map(|pattern| pattern.network().map(of_network)).collect();
    ways.extend(networks.filter(|networks| !networks.is_empty()));
    ways
}

impl Index {
    pub fn of(routes: &[Arc<Route>]) -> Self {
        let mut index = Self::default();
        for (position, route) in routes.iter().enumerate() {
            // An empty demand is met by every login, so it is the last resort.
            let crowding = |way: &Vec<Demand>| {
                way.iter()
                    .map(|demand| (demand.0.1 == 0, index.filed.get(demand).map_or(0, Vec::len)))
                    .max()
            };
            for demand in filings(route).into_iter().min_by_key(crowding).into_iter().flatten() {
                index.lengths.insert(demand.0);
                index.filed.entry(demand).or_default().push(position);
            }
        }
        index
    }

    /// Lists of positions, each in order, that hold every route that can match.
    pub fn candidates(
        &self,
        arrival: &Arrival,
        target: &IscsiName,
    ) -> impl Iterator<Item = &[usize]> {
        self.lengths.iter().filter_map(move |&(part, len)| {
            let name = if matches!(part, Part::TargetStart | Part::TargetEnd) {
                target
            } else {
                &arrival.initiator
            }
            .folded()
            .as_bytes();
            let value = match part {
                Part::TargetStart | Part::InitiatorStart => name.get(..len)?.to_vec(),
                Part::TargetEnd | Part::InitiatorEnd => {
                    name[name.len().checked_sub(len)?..].to_vec()
                }
                Part::Network => {
                    of_network(
                        IpNet::new(arrival.from.ip().to_canonical(), len.try_into().ok()?).ok()?,
                    )
                    .1
                }
            };
            self.filed.get(&((part, len), value)).map(Vec::as_slice)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::table::{Snapshot, Table, file};

    const ROUTE: &str = r#"(target = '[abÄ*?]{1,3}'\n)?(initiator = '[abÄ*?]{1,3}'\n)?(from = \[('(10\.[01]\.0\.1/(0|8|16|32)|::1|\*:[12])',){1,2}\]\n)?"#;

    proptest! {
        #[test]
        fn it_finds_what_a_search_of_all_routes_finds(
            routes in prop::collection::vec(ROUTE, 0..12),
            names in ["[abä]{1,3}", "[abä]{1,3}"],
            from in r"(10\.[01]\.0\.[12]|\[::1\]):[12]",
        ) {
            let text: String = routes.iter().enumerate().map(|(name, keys)| format!("[[route]]\nname = '{name}'\nvia = 'a'\n{keys}")).collect();
            let table = Snapshot::new(1, file::parse(text.as_bytes()).unwrap(), &Table::default());
            let [initiator, target] = names.map(|name| IscsiName::new(&name).unwrap());
            let arrival = Arrival { from: from.parse().unwrap(), portal: from.parse().unwrap(), initiator, trunk: None };
            prop_assert_eq!(table.lookup(&arrival, &target), table.routes().iter().find(|route| route.admits(&arrival, Some(&target))));
        }
    }
}
