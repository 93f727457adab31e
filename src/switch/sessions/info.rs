//! What the registry knows of one connection.

use std::sync::Arc;
use std::time::SystemTime;

use crate::login::{Identity, Observer, Parameters};
use crate::monitor::Journal;
use crate::pdu::{IscsiName, Isid};
use crate::relay::session::SessionState;
use crate::rules::RuleSet;
use crate::switch::admission::{Applicant, Placement, Proof};
use crate::switch::path::Path;
use crate::table::{Arrival, Route};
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
    /// Its route as the table now has it. None for a local target and for discovery.
    pub route: Option<Arc<Route>>,
    /// Of its session's first connection.
    pub leader: Arc<Labels>,
    /// Set when the login is complete.
    pub proof: Option<Proof>,
    /// The rules that its relay was last given.
    pub rules: Option<RuleSet>,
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
    pub placement: Placement,
}

/// How a new connection belongs to its session. The default is for discovery.
#[derive(Default)]
pub struct Membership {
    pub route: Option<Arc<Route>>,
    /// None if it starts the session.
    pub leader: Option<Arc<Labels>>,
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

    /// What the next hop calls its target.
    pub fn name_upstream(&self) -> Option<&IscsiName> {
        let renamed = match &self.path {
            Some(path) => path.renamed.as_ref(),
            None => self.route.as_ref().and_then(|route| route.upstream_target.as_ref()),
        };
        renamed.or(self.identity.target.as_ref())
    }

    pub fn joined(&self) -> Option<SessionInfo> {
        let Observer { parameters, portal_group_tag, .. } = *self.negotiated.as_ref()?;
        Some(SessionInfo {
            id: self.labels.session,
            path: self.path.clone(),
            parameters,
            portal_group_tag,
            state: self.state.clone(),
            placement: self.placement(),
        })
    }

    /// The same host, were it to start its session anew.
    pub fn as_new_login(&self) -> Applicant<'_> {
        Applicant { labels: &self.labels, identity: &self.identity, proof: None, session: None }
    }

    pub fn placement(&self) -> Placement {
        let routed = |route| Placement::Routed {
            route,
            path: self.path.clone(),
            leader: self.leader.clone(),
        };
        self.route.clone().map_or(Placement::Local, routed)
    }
}
