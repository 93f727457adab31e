//! What upstreams have listed, and what the switch remembers of it. No I/O.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::expiring_map::ExpiringMap;
use crate::initiator::Listed;
use crate::net::HostPort;
use crate::pdu::IscsiName;
use crate::table::{NextHop, Route};

const MAX_LISTINGS: usize = 16 * 1024;
const MAX_NAMES: usize = 256 * 1024;
/// Learning where a target is takes a login that some arrays log as an error, or a host's own discovery
/// secret. So it is kept for longer than most sessions last. A login that fails there learns it anew.
const PORTAL_MEMORY: Duration = Duration::from_secs(365 * 24 * 3600);

/// What tells upstreams apart: a route's next hops, and who authenticates there.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UpstreamKey {
    pub via: Vec<NextHop>,
    is_terminated: bool,
    user: Option<String>,
}

impl UpstreamKey {
    pub fn of(route: &Route) -> Self {
        Self {
            via: route.via.clone(),
            is_terminated: route.terminates(),
            user: route.upstream_chap.as_ref().map(|chap| chap.user.clone()),
        }
    }
}

/// One upstream's targets in its order.
#[derive(Default)]
pub struct Listing {
    pub names: Vec<IscsiName>,
    pub places: HashMap<IscsiName, Place>,
}

/// Where an upstream has a target.
pub enum Place {
    /// At the next hop, with the tag that a login there returns.
    Here(u16),
    Elsewhere(Arc<[OtherPortal]>),
}

/// A portal that a next hop lists for a target which it does not serve itself.
pub struct OtherPortal {
    pub named: HostPort,
    pub address: SocketAddr,
    pub tag: Option<u16>,
    pub is_on_the_hops_host: bool,
}

impl OtherPortal {
    pub fn is_next_hop_of(&self, route: &Route) -> bool {
        let mut portals = route.via.iter().filter_map(|hop| hop.address.portal());
        portals.any(|portal| [&self.named, &self.address.into()].contains(&portal))
    }

    /// By the same measure as a redirect.
    pub fn is_allowed_by(&self, route: &Route) -> bool {
        self.is_on_the_hops_host || route.allows_redirect(&self.named.host, self.address)
    }
}

type PortalsSince = (Arc<[OtherPortal]>, Instant);

/// What logins have shown of the addresses that next hops list.
#[derive(Default)]
pub struct OtherPortals {
    of_target: Mutex<ExpiringMap<(NextHop, IscsiName), PortalsSince>>,
    /// Lists of addresses that stand for the hop itself, as behind NAT.
    own: Mutex<ExpiringMap<(NextHop, Vec<HostPort>), ()>>,
}

/// The addresses of a record that can be read.
pub fn addresses_of(record: &Listed) -> Vec<HostPort> {
    record.addresses.iter().filter_map(|entry| entry.address.clone()).collect()
}

impl OtherPortals {
    pub fn remember(&self, hop: &NextHop, target: &IscsiName, portals: Arc<[OtherPortal]>) {
        let (key, now) = ((hop.clone(), target.clone()), Instant::now());
        self.of_target.lock().insert(key, (portals, now), now + PORTAL_MEMORY, now);
    }

    pub fn recall(&self, hop: &NextHop, target: &IscsiName) -> Option<PortalsSince> {
        self.of_target.lock().get(&(hop.clone(), target.clone()), Instant::now()).cloned()
    }

    pub fn forget(&self, hop: &NextHop, target: &IscsiName) {
        self.of_target.lock().remove(&(hop.clone(), target.clone()), Instant::now());
    }

    pub fn note_own(&self, hop: &NextHop, record: &Listed) {
        let now = Instant::now();
        self.own.lock().insert((hop.clone(), addresses_of(record)), (), now + PORTAL_MEMORY, now);
    }

    pub fn are_own(&self, hop: &NextHop, record: &Listed) -> bool {
        self.own.lock().get(&(hop.clone(), addresses_of(record)), Instant::now()).is_some()
    }
}

/// An upstream, and the name and address of the initiator that it answered.
pub type Asker = (UpstreamKey, IscsiName, IpAddr);

/// An upstream's last list for one initiator.
#[derive(Clone)]
pub struct LastListing {
    pub listing: Arc<Listing>,
    /// Whether the initiator had authenticated with the upstream itself.
    pub is_behind_chap: bool,
}

/// Stands in for an upstream that is down, since hosts forget the targets that discovery leaves out.
#[derive(Default)]
pub struct LastListings(Mutex<Kept>);

#[derive(Default)]
struct Kept {
    by_asker: HashMap<Asker, (LastListing, Instant)>,
    names: usize,
}

impl Kept {
    fn remove(&mut self, asker: &Asker) -> Option<LastListing> {
        let (last, _) = self.by_asker.remove(asker)?;
        self.names -= last.listing.names.len();
        Some(last)
    }
}

impl LastListings {
    pub fn remember(&self, asker: Asker, last: LastListing) {
        let mut kept = self.0.lock();
        // Freed after the lock is released.
        let mut replaced = Vec::from_iter(kept.remove(&asker));
        if !last.listing.names.is_empty() {
            kept.names += last.listing.names.len();
            kept.by_asker.insert(asker, (last, Instant::now()));
        }
        while kept.by_asker.len() > MAX_LISTINGS || kept.names > MAX_NAMES {
            let oldest = kept.by_asker.iter().min_by_key(|(_, (_, time))| *time);
            let Some(oldest) = oldest.map(|(asker, _)| asker.clone()) else { break };
            replaced.extend(kept.remove(&oldest));
        }
        drop(kept);
    }

    pub fn recall(&self, asker: &Asker) -> Option<LastListing> {
        self.0.lock().by_asker.get(asker).map(|(last, _)| last.clone())
    }

    pub fn forget(&self, asker: &Asker) {
        self.0.lock().remove(asker);
    }
}
