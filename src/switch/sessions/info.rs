//! What the registry knows of one connection.

use std::sync::Arc;
use std::time::SystemTime;

use crate::login::{Identity, Observer, Parameters};
use crate::monitor::Journal;
use crate::pdu::{IscsiName, Isid};
use crate::relay::session::SessionState;
use crate::switch::path::Path;
use crate::table::{Arrival, Route, Snapshot, Target};
use crate::trace::Labels;

/// An initiator port and a target: what the ISID rule is about (RFC 7143, 4.4.3).
pub type Nexus = (IscsiName, Isid, IscsiName);

/// A connection whose first login request has been admitted.
#[derive(Clone)]
pub struct ConnectionInfo {
    pub labels: Arc<Labels>,
    pub journal: Journal,
    pub identity: Identity,
    pub started: SystemTime,
    pub path: Option<Path>,
    /// The account that a local target demands of it, or that it has shown to its route.
    pub chap_user: Option<String>,
    /// Set when the login is complete.
    pub negotiated: Option<Observer>,
    pub state: SessionState,
    /// See [`crate::net::trunk::Origin`].
    pub ticket: u64,
}

/// What a further connection shares with its session.
#[derive(Clone)]
pub struct SessionInfo {
    pub id: u64,
    pub path: Option<Path>,
    pub parameters: Parameters,
    pub portal_group_tag: Option<u16>,
    pub state: SessionState,
}

pub fn nexus(identity: &Identity) -> Option<Nexus> {
    Some((identity.initiator.clone(), identity.isid, identity.target.clone()?))
}

pub fn arrival(labels: &Labels, identity: &Identity) -> Arrival {
    let trunk = labels.trunk.as_ref().map(|trunk| trunk.name.clone());
    Arrival {
        from: labels.from,
        portal: labels.portal,
        initiator: identity.initiator.clone(),
        trunk,
    }
}

impl ConnectionInfo {
    pub fn is_idle(&self) -> bool {
        !self.journal.lock().is_waiting
    }

    pub fn joined(&self) -> Option<SessionInfo> {
        let Observer { parameters, portal_group_tag, .. } = *self.negotiated.as_ref()?;
        Some(SessionInfo {
            id: self.labels.session,
            path: self.path.clone(),
            parameters,
            portal_group_tag,
            state: self.state.clone(),
        })
    }

    /// A connection may stay while a route that matches it has its route's name or its next hop.
    /// So editing or renaming a route ends nothing, but a catch-all to another array keeps nothing alive.
    pub fn is_admitted(&self, table: &Snapshot) -> bool {
        let arrival = arrival(&self.labels, &self.identity);
        let incoming = self.labels.trunk.as_ref().map(|trunk| (trunk.name.as_str(), trunk.key));
        let outgoing = self
            .path
            .as_ref()
            .and_then(|path| Some((path.hop.trunk.as_ref()?.as_str(), path.key?)));
        let is_trusted =
            |(name, key)| table.stored.trunk(name).is_some_and(|trunk| trunk.key.contains(&key));
        if !incoming.into_iter().chain(outgoing).all(is_trusted) {
            return false;
        }
        let Some(name) = &self.labels.route else {
            let Some(target) = &self.identity.target else { return true };
            // A changed secret applies from the next login. A changed user name ends the session.
            let as_user = |target: &Target| {
                target.chap.as_ref().is_none_or(|chap| Some(&chap.user) == self.chap_user.as_ref())
            };
            return table
                .local_target(target)
                .is_some_and(|target| target.admits(&arrival) && as_user(target));
        };
        let is_ours = |route: &Route| {
            route.name.as_str() == name
                || self.path.as_ref().is_some_and(|path| route.via.contains(&path.hop))
        };
        // Discovery may use the route of another portal, and filters each answer by the table anyway.
        let admits = |route: &Route| {
            self.identity.target.as_ref().is_none_or(|target| route.admits(&arrival, Some(target)))
                && (route.serves(self.chap_user.as_deref()) || self.negotiated.is_none())
        };
        table.route_named(name).is_some_and(|route| admits(route))
            || table.routes().iter().any(|route| is_ours(route) && admits(route))
    }
}
