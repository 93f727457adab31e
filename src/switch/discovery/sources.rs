//! Where one initiator's targets can come from, by one revision of the table.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::background::off_the_worker;
use crate::login::chap::Authenticator;
use crate::pdu::IscsiName;
use crate::switch::login::context::LoginContext;
use crate::switch::portal::ReachablePortal;
use crate::switch::upstream::listings::{Asker, UpstreamKey};
use crate::table::{Route, Snapshot, Target};

/// What the table offers one initiator, at any portal.
pub struct Sources {
    pub table: Arc<Snapshot>,
    /// The one that it connected to comes first.
    pub portals: Vec<ReachablePortal>,
    pub local: Vec<Arc<Target>>,
    /// The first route to each upstream.
    pub upstreams: Vec<Arc<Route>>,
    /// For each `upstream_target`, what the initiator calls it.
    pub renamed: HashMap<IscsiName, Vec<IscsiName>>,
    routes: Vec<Arc<Route>>,
}

impl Sources {
    pub async fn of(login: &LoginContext<'_>) -> Arc<Self> {
        let (table, portals) = (login.switch.table.snapshot(), login.portals());
        let arrival = login.arrival.clone();
        let is_intercepted = login.leg.monitor.labels.is_intercepted();
        off_the_worker(move || {
            // A route that takes all of an intercepted host's targets takes its discovery too.
            let takes_all = |route: &&Arc<Route>| {
                route.target.as_ref().is_none_or(|it| it.matches_everything())
            };
            if is_intercepted && !table.reachable(&arrival).iter().any(takes_all) {
                let routes = vec![Arc::new(Route::as_asked(arrival.portal))];
                let (local, upstreams, renamed) = (Vec::new(), routes.clone(), HashMap::new());
                return Arc::new(Self { table, portals, local, upstreams, renamed, routes });
            }
            let local = table.targets().iter().filter(|target| target.admits(&arrival));
            let routes = portals.iter().flat_map(|portal| table.reachable(&portal.arrival));
            let (local, routes): (_, Vec<_>) =
                (local.cloned().collect(), routes.cloned().collect());
            let (mut seen, mut renamed) = (HashSet::new(), HashMap::<_, Vec<_>>::new());
            let upstreams = routes.iter().filter(|route| seen.insert(UpstreamKey::of(route)));
            let upstreams = upstreams.cloned().collect();
            for route in &routes {
                if let Some((theirs, ours)) = route.upstream_target.clone().zip(route.only_target())
                {
                    renamed.entry(theirs).or_default().push(ours.clone());
                }
            }
            Arc::new(Self { table, portals, local, upstreams, renamed, routes })
        })
        .await
    }

    pub fn initiator(&self) -> &IscsiName {
        &self.portals[0].arrival.initiator
    }

    pub fn asker(&self, route: &Route) -> Asker {
        (UpstreamKey::of(route), self.initiator().clone(), self.portals[0].arrival.from.ip())
    }

    /// Whether some route could lead the initiator to an upstream's target.
    pub fn may_reach(&self, name: &IscsiName) -> bool {
        self.renamed.contains_key(name)
            || self.portals.iter().any(|portal| self.table.lookup(&portal.arrival, name).is_some())
    }

    /// CHAP is demanded if all that the initiator could see lies behind it.
    pub async fn authenticator(self: Arc<Self>) -> Authenticator {
        off_the_worker(move || {
            let Self { routes, local, .. } = &*self;
            let mut accounts: Vec<_> = routes.iter().flat_map(|route| route.accounts()).collect();
            let is_wanted =
                !accounts.is_empty() || local.iter().any(|target| target.discovery_chap);
            accounts.extend(local.iter().flat_map(|target| target.accounts()));
            let is_all_guarded = local.iter().all(|target| target.discovery_chap)
                && routes.iter().all(|route| !route.serves(None));
            match is_wanted {
                true if is_all_guarded => Authenticator::demanding(accounts),
                true => Authenticator::preferring(accounts),
                false => Authenticator::offering(accounts),
            }
        })
        .await
    }
}
