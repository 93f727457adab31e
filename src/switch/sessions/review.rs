//! Brings connections under the table in force. The deciding is done outside the registry's lock, so
//! that no login waits for it.

use std::sync::Arc;
use std::time::Instant;

use super::info::ConnectionInfo;
use super::registry::{Connection, Sessions};
use crate::relay::close_reason::CloseReason;
use crate::relay::control::Policy;
use crate::rules::matcher::Matcher;
use crate::switch::admission::{self, Applicant, Denial, Destination};
use crate::switch::live_table::{InForce, LiveTable};
use crate::switch::path::Path;
use crate::table::Route;
use crate::trace::{Labels, Party, Trunked};

/// A connection that may stay, as the table now names things.
pub(super) struct Update {
    labels: Arc<Labels>,
    pub route: Option<Arc<Route>>,
    pub path: Option<Path>,
    /// None if its relay has not begun, or if nothing that concerns the relay has changed.
    pub policy: Option<Policy>,
}

pub(super) fn decide(
    info: &ConnectionInfo,
    InForce { table, rules }: &InForce,
) -> Result<Option<Update>, Denial> {
    let ConnectionInfo { labels, identity, .. } = info;
    let Some(target) = &identity.target else {
        return admission::keeps_discovery(table, labels, info.path.as_ref()).map(|()| None);
    };
    let applicant = Applicant {
        proof: info.proof.as_ref(),
        session: Some(&info.placement()),
        ..info.as_new_login()
    };
    let route = match admission::admit(table, target, &applicant)? {
        Destination::Local(_) => None,
        Destination::Routed(route) => Some(route),
    };
    let route_name = route.as_ref().map(|route| route.name.to_string());
    let trunk_name = admission::trunk_of(table, labels)?.map(|trunk| trunk.name.to_string());
    let is_renamed = route_name != labels.route
        || trunk_name.as_ref() != labels.trunk.as_ref().map(|trunk| &trunk.name);
    let labels = match is_renamed {
        false => labels.clone(),
        true => {
            let trunk = labels.trunk.as_deref().cloned().zip(trunk_name);
            let trunk = trunk.map(|(trunk, name)| Arc::new(Trunked { name, ..trunk }));
            Arc::new(Labels { route: route_name, trunk, ..Labels::clone(labels) })
        }
    };
    let has_these_rules = info.rules.as_ref().is_some_and(|given| Arc::ptr_eq(given, rules));
    let is_current = has_these_rules && !is_renamed && route == info.route;
    let policy = (info.proof.is_some() && !is_current).then(|| Policy {
        matcher: Matcher::new(rules, &labels, Instant::now()),
        labels: labels.clone(),
        route: route.clone(),
    });
    let path = info.path.as_ref().map(|path| admission::path_now(table, path)).transpose()?;
    Ok(Some(Update { labels, route, path, policy }))
}

impl Connection {
    fn update(&mut self, Update { labels, route, path, policy }: Update, in_force: &InForce) {
        let Some(info) = &mut self.info else { return };
        let is_drained = route
            .as_ref()
            .zip(path.as_ref())
            .is_some_and(|(route, path)| route.is_drained(&path.hop));
        (info.labels, info.route, info.path) = (labels, route, path);
        if let Some(policy) = policy {
            info.rules = Some(in_force.rules.clone());
            self.control.set_policy(policy);
        }
        if is_drained {
            self.control.ask_logout();
        }
    }

    fn expel(&mut self, denial: &Denial) {
        // Connection recovery must not find its way back.
        self.info.iter_mut().for_each(|info| info.negotiated = None);
        let reason = format!("the table no longer admits this session: {denial}");
        self.end(CloseReason::unavailable(Party::Switch, reason));
    }
}

impl Sessions {
    /// It takes a while with many connections, so call it on a thread that may block.
    pub fn review_all(&self, table: &LiveTable) {
        let ids: Vec<_> = self.0.lock().connections.keys().copied().collect();
        ids.into_iter().for_each(|id| self.review(id, table));
    }

    pub(super) fn review(&self, id: u64, table: &LiveTable) {
        loop {
            let in_force = table.in_force();
            let seen =
                |connection: &Connection| Some((connection.live()?.clone(), connection.version));
            let Some((info, version)) = self.0.lock().connections.get(&id).and_then(seen) else {
                return;
            };
            let decision = decide(&info, &in_force);
            let mut registry = self.0.lock();
            let is_unchanged = registry.connections.get(&id).is_none_or(|it| it.version == version);
            // A decision on an older table, or an older state of the login, could undo a newer one.
            if is_unchanged && Arc::ptr_eq(&in_force, &table.in_force()) {
                let Some(connection) = registry.changing(id) else { return };
                return match decision {
                    Ok(update) => {
                        update.into_iter().for_each(|update| connection.update(update, &in_force))
                    }
                    Err(denial) => connection.expel(&denial),
                };
            }
        }
    }
}
