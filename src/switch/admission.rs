//! Who may reach what. One function decides it for a first login, a further connection, a
//! reinstatement and every change of the table. No I/O.

use std::sync::Arc;

use super::path::Path;
use crate::login::Identity;
use crate::pdu::IscsiName;
use crate::table::{AS_ASKED, Arrival, Requirement, Route, Snapshot, Target, Trunk};
use crate::trace::Labels;

/// What a completed login has shown.
#[derive(Clone, Default)]
pub struct Proof {
    /// The account by which the switch itself has authenticated it.
    pub chap_user: Option<String>,
    /// Those of a route's possible requirements that it meets.
    pub meets: Vec<Requirement>,
}

/// Where a session is, which binds all its connections.
#[derive(Clone)]
#[expect(clippy::large_enum_variant, reason = "nearly every session is routed")]
pub enum Placement {
    Local,
    Routed {
        /// As it was when the session was last admitted.
        route: Arc<Route>,
        /// None until a next hop has answered.
        path: Option<Path>,
        /// Of the session's first connection. That one decides which route the session belongs to.
        leader: Arc<Labels>,
    },
}

impl Placement {
    /// Whether a login by `route` would reach this session's next hop without showing any account. The
    /// target would then end the session, and give its reservations to that login.
    pub fn is_open_to(&self, route: &Route) -> bool {
        route.chap.is_empty()
            && matches!(self, Self::Routed { path: Some(path), .. } if route.via.contains(&path.hop))
    }
}

/// One connection that wants to reach a target, or to stay there.
pub struct Applicant<'a> {
    pub labels: &'a Labels,
    pub identity: &'a Identity,
    /// None until its login is complete. The login itself then demands what the destination asks for.
    pub proof: Option<&'a Proof>,
    /// None for the login that starts a session.
    pub session: Option<&'a Placement>,
}

/// Where an admitted connection goes.
pub enum Destination {
    Local(Arc<Target>),
    Routed(Arc<Route>),
}

/// Why a connection is not admitted. It reads as the rest of a sentence about the connection.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Denial {
    #[error("no route leads it to this target")]
    NoRoute,
    #[error("its session belongs to route {0}, which does not admit this connection")]
    NotOfItsSession(String),
    #[error("the target's `initiator` and `from` do not admit it")]
    NotOfTheTarget,
    #[error("the target has been removed")]
    TargetRemoved,
    #[error("the key of its trunk is no longer trusted")]
    UntrustedTrunk,
    #[error("it has not shown a CHAP account that {0} has")]
    NoAccount(String),
    #[error("its login lacks something that route {0} requires")]
    FallsShort(String),
}

/// The trunk that a connection came over, under its name in this table. It is known by its key, so a
/// rename ends nothing.
pub fn trunk_of<'a>(table: &'a Snapshot, labels: &Labels) -> Result<Option<&'a Trunk>, Denial> {
    let Some(came_over) = &labels.trunk else { return Ok(None) };
    table.stored.trunk_with_key(&came_over.key).map(Some).ok_or(Denial::UntrustedTrunk)
}

/// A path under the name that its trunk has in this table.
pub fn path_now(table: &Snapshot, path: &Path) -> Result<Path, Denial> {
    let Some(key) = &path.key else { return Ok(path.clone()) };
    let trunk = table.stored.trunk_with_key(key).ok_or(Denial::UntrustedTrunk)?;
    Ok(Path { hop: path.hop.by_trunk(&trunk.name), ..path.clone() })
}

fn arrival_in(table: &Snapshot, labels: &Labels, identity: &Identity) -> Result<Arrival, Denial> {
    let trunk = trunk_of(table, labels)?.map(|trunk| trunk.name.to_string());
    Ok(Arrival {
        from: labels.from,
        portal: labels.portal,
        initiator: identity.initiator.clone(),
        trunk,
    })
}

pub fn admit(
    table: &Snapshot,
    target: &IscsiName,
    applicant: &Applicant<'_>,
) -> Result<Destination, Denial> {
    let Applicant { labels, identity, proof, session } = *applicant;
    let arrival = arrival_in(table, labels, identity)?;
    let as_asked = || labels.is_intercepted().then(|| Arc::new(Route::as_asked(labels.portal)));
    let route = match (session, table.local_target(target)) {
        (None | Some(Placement::Local), Some(local)) => {
            return admit_locally(local, &arrival, proof);
        }
        (Some(Placement::Local), None) => return Err(Denial::TargetRemoved),
        (None, None) => table.lookup(&arrival, target).cloned().or_else(as_asked),
        (Some(Placement::Routed { route, path, leader }), _) => {
            let first = arrival_in(table, leader, identity).unwrap_or_else(|_| arrival.clone());
            let path = path.as_ref().map(|path| path_now(table, path)).transpose()?;
            // A session that is where its host wanted to go needs no route to stay there.
            let is_as_asked = || {
                let asked = Route::as_asked(leader.portal);
                route.is_as_asked() || path.as_ref().is_some_and(|path| path.is_of(&asked))
            };
            let next = successor(table, route, path.as_ref(), &first, target).cloned();
            next.or_else(|| as_asked().filter(|_| is_as_asked()))
        }
    };
    let route = route.ok_or(Denial::NoRoute)?;
    let name = || route.name.to_string();
    match proof {
        _ if !route.admits(&arrival, Some(target)) => Err(Denial::NotOfItsSession(name())),
        // A session that has shown an account ends with it, also where the route needs none.
        Some(Proof { chap_user, .. })
            if !route.serves(chap_user.as_deref())
                || (chap_user.is_some() && route.chap.is_empty()) =>
        {
            Err(Denial::NoAccount(format!("route {}", name())))
        }
        Some(proof) if !route.require.iter().all(|wanted| proof.meets.contains(wanted)) => {
            Err(Denial::FallsShort(name()))
        }
        _ => Ok(Destination::Routed(route.clone())),
    }
}

/// A changed secret applies from the next login. A changed user name ends the session.
fn admit_locally(
    target: &Arc<Target>,
    arrival: &Arrival,
    proof: Option<&Proof>,
) -> Result<Destination, Denial> {
    match proof.filter(|_| !target.chap.is_empty()) {
        _ if !target.admits(arrival) => Err(Denial::NotOfTheTarget),
        Some(proof) if !target.has_account(proof.chap_user.as_deref()) => {
            Err(Denial::NoAccount("the target".to_owned()))
        }
        _ => Ok(Destination::Local(target.clone())),
    }
}

/// The route of this table that a session on `old` belongs to.
///
/// If a new login would go to the same place, it is that login's route, whatever its name. So a rename
/// is followed, and a later, more open route never takes over from one that still matches. Otherwise
/// the session keeps its route by name, or takes the first that matches and leads to its next hop. So
/// editing `via` ends nothing, and a catch-all to another array keeps nothing alive.
fn successor<'a>(
    table: &'a Snapshot,
    old: &Route,
    path: Option<&Path>,
    leader: &Arrival,
    target: &IscsiName,
) -> Option<&'a Arc<Route>> {
    let leads_there = |route: &Route| {
        (route.via == old.via && route.upstream_target == old.upstream_target)
            || path.is_some_and(|path| path.is_of(route))
    };
    let by_name =
        || table.route_named(old.name.as_str()).filter(|route| route.admits(leader, Some(target)));
    (table.lookup(leader, target).filter(|route| leads_there(route)))
        .or_else(by_name)
        .or_else(|| table.first_match(leader, target, leads_there))
}

/// Whether a discovery session may stay. Each of its answers is filtered by the table anyway, so this
/// only asks whether its trunks are trusted and the upstream that it is logged in to is still in use.
pub fn keeps_discovery(
    table: &Snapshot,
    labels: &Labels,
    path: Option<&Path>,
) -> Result<(), Denial> {
    trunk_of(table, labels)?;
    let path = path.map(|path| path_now(table, path)).transpose()?;
    let Some(name) = labels.route.as_ref().filter(|name| *name != AS_ASKED) else { return Ok(()) };
    let lists_its_hop =
        |route: &Arc<Route>| path.as_ref().is_some_and(|path| route.via.contains(&path.hop));
    let route = table
        .route_named(name)
        .or_else(|| table.routes().iter().find(|route| lists_its_hop(route)));
    route.filter(|route| route.serves(None)).map(drop).ok_or(Denial::NoRoute)
}
