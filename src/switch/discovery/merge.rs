//! Merges the upstreams' lists and the local targets into one reply. No I/O.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::listing::{self, USUAL_TAG};
use super::query::MAX_FINDINGS;
use super::sources::Sources;
use crate::pdu::IscsiName;
use crate::rules::RuleSet;
use crate::rules::matcher::session_denial;
use crate::switch::portal::ReachablePortal;
use crate::switch::upstream::listings::{Listing, OtherPortal, Place, UpstreamKey};
use crate::table::Route;
use crate::target::PORTAL_GROUP_TAG;
use crate::trace::{Event, Labels, Party, Severity};

/// All that one SendTargets is answered from.
pub struct Merge {
    pub sources: Arc<Sources>,
    pub listings: HashMap<UpstreamKey, Arc<Listing>>,
    pub rules: RuleSet,
    pub labels: Arc<Labels>,
    pub chap_user: Option<String>,
    /// None for all targets.
    pub wanted: Option<IscsiName>,
}

/// The portal that a login by this route would take: one of its next hops, or else any that it allows.
fn usable<'a>(portals: &'a [OtherPortal], route: &Route) -> Option<&'a OtherPortal> {
    let allowed =
        |portal: &&OtherPortal| portal.is_allowed_by(route) && !portal.is_next_hop_of(route);
    portals.iter().find(allowed).or(portals.iter().find(|portal| portal.is_next_hop_of(route)))
}

impl Merge {
    /// The reply, and a finding for each route that keeps the initiator from some portal.
    pub fn reply(&self) -> (Vec<u8>, Vec<Event>) {
        let Sources { table, local, upstreams, renamed, portals, .. } = &*self.sources;
        let listed =
            upstreams.iter().filter_map(|route| self.listings.get(&UpstreamKey::of(route)));
        let relayed = listed
            .flat_map(|listing| &listing.names)
            .flat_map(|name| renamed.get(name).into_iter().flatten().chain([name]));
        let names = local.iter().map(|target| &target.name).chain(relayed);
        let names = names.filter(|name| self.wanted.as_ref().is_none_or(|wanted| wanted == *name));
        let barred = RefCell::new(BTreeMap::new());
        let reply = listing::reply(names, portals, |name, portal| {
            if let Some(target) = table.local_target(name) {
                let is_open = target.admits(&portal.arrival)
                    && (!target.discovery_chap || target.has_account(self.chap_user.as_deref()))
                    && self.admits(name, portal, None);
                return is_open.then_some(PORTAL_GROUP_TAG);
            }
            let route = self.open_route(name, portal)?;
            // A host that saw both names of a renamed target would take it for two.
            let is_same = |old| {
                self.open_route(old, portal).is_some_and(|other| {
                    other.name_upstream(old) == name
                        && other.via.iter().any(|hop| route.via.contains(hop))
                })
            };
            if route.only_target().is_none() && renamed.get(name).into_iter().flatten().any(is_same)
            {
                return None;
            }
            let listing = self.listings.get(&UpstreamKey::of(route))?;
            let others = match listing.places.get(route.name_upstream(name))? {
                Place::Here(tag) => return Some(*tag),
                Place::Elsewhere(others) => others,
            };
            let tag = usable(others, route).map(|portal| portal.tag.unwrap_or(USUAL_TAG));
            if tag.is_none() {
                let place =
                    (route.name.to_string(), others.first().map(|portal| portal.named.to_string()));
                barred
                    .borrow_mut()
                    .entry(place)
                    .or_insert_with(|| barred_event(name, route, others));
            }
            tag
        });
        (reply, barred.into_inner().into_values().take(MAX_FINDINGS).collect())
    }

    /// The route that a login would take, if it would be let in.
    fn open_route(&self, name: &IscsiName, portal: &ReachablePortal) -> Option<&Route> {
        let route = self.sources.table.lookup(&portal.arrival, name)?;
        (route.serves(self.chap_user.as_deref()) && self.admits(name, portal, Some(route)))
            .then_some(route)
    }

    fn admits(&self, name: &IscsiName, portal: &ReachablePortal, route: Option<&Route>) -> bool {
        let labels = Labels {
            portal: portal.arrival.portal,
            target: Some(name.clone()),
            route: route.map(|route| route.name.to_string()),
            ..Labels::clone(&self.labels)
        };
        session_denial(&self.rules, &labels).is_none()
    }
}

fn barred_event(name: &IscsiName, route: &Route, others: &[OtherPortal]) -> Event {
    let (hop, route) = (&route.via[0], &route.name);
    let message = match others.first() {
        Some(OtherPortal { named, .. }) => format!(
            "upstream: {hop} lists {name} only at {named}, another host, so discovery leaves out the \
             targets there; to reach them, give route {route} redirects = [\"{}\"]",
            named.host
        ),
        None => format!(
            "upstream: {hop} lists {name}, but refuses a login to it and names no other portal that \
             the switch can use, so discovery leaves it out; give that target a route to its own portal"
        ),
    };
    Event::new("unreachable-target", Severity::Warning, message).by(Party::Target)
}
