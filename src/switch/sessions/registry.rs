//! The registry of live connections. It is touched at login and at the end, never per PDU.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::history::History;
use crate::login::{Identity, Key, Observer, Parameters};
use crate::monitor::{ConnectionMonitor, Journal, duplicate_initiator};
use crate::pdu::{IscsiName, Isid};
use crate::relay::close_reason::CloseReason;
use crate::relay::control::Control;
use crate::relay::gate::SessionState;
use crate::switch::LiveTable;
use crate::switch::path::Path;
use crate::table::{Arrival, Route, Snapshot, Target};
use crate::trace::{Labels, Party, Severity};

const MAX_LINGERING: usize = 16 * 1024;

/// An initiator port and a target: what the ISID rule is about (RFC 7143, 4.4.3).
type Nexus = (IscsiName, Isid, IscsiName);

#[derive(Default)]
pub struct Sessions(pub Arc<Mutex<Registry>>);

#[derive(Default)]
pub struct Registry {
    pub history: History,
    last_id: u64,
    last_ticket: u64,
    pub connections: BTreeMap<u64, Connection>,
    by_nexus: HashMap<Nexus, Vec<u64>>,
    /// Sessions that the target may still hold after their last connection, and until when.
    lingering: HashMap<(Nexus, u16), (SessionInfo, Instant)>,
    pub stopping: bool,
}

pub struct Connection {
    /// Taken when the connection is told to end.
    stop: Option<oneshot::Sender<CloseReason>>,
    pub control: Arc<Control>,
    info: Option<ConnectionInfo>,
    /// Dropped with the entry, which tells the login that replaces it.
    awaited_by: Option<oneshot::Sender<()>>,
}

/// A connection whose first login request has been admitted.
#[derive(Clone)]
pub struct ConnectionInfo {
    pub labels: Arc<Labels>,
    pub journal: Journal,
    pub identity: Identity,
    pub started: SystemTime,
    pub path: Option<Path>,
    /// The account that a local target demands of it, or that it has shown to its route.
    chap_user: Option<String>,
    /// Set when the login is complete.
    pub negotiated: Option<Observer>,
    state: SessionState,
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
}

/// A connection's entry, removed on drop.
pub struct Registration {
    pub registry: Arc<Mutex<Registry>>,
    pub id: u64,
    pub control: Arc<Control>,
}

fn nexus(identity: &Identity) -> Option<Nexus> {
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

    fn joined(&self) -> Option<SessionInfo> {
        let Observer { parameters, portal_group_tag, .. } = *self.negotiated.as_ref()?;
        Some(SessionInfo {
            id: self.labels.session,
            path: self.path.clone(),
            parameters,
            portal_group_tag,
        })
    }

    /// Whether this login reinstates the session or connection of `old`, which has the same ISID.
    fn replaces(&self, old: &Self, portal_group_tag: Option<u16>) -> bool {
        let Some(agreed) = &old.negotiated else { return false };
        let same_route = old.labels.route == self.labels.route;
        let same_address =
            old.path.as_ref().map(|p| p.address) == self.path.as_ref().map(|p| p.address);
        // Through one portal it is the same path to the initiator, even if a backup now serves it.
        let same_path = (same_route && old.labels.portal == self.labels.portal)
            || (agreed.portal_group_tag == portal_group_tag && (same_route || same_address));
        let Identity { tsih, cid, .. } = self.identity;
        same_path && (tsih == 0 || (old.identity.tsih, old.identity.cid) == (tsih, cid))
    }

    fn outlived(&self, old: &Self) -> bool {
        let [new, old] = [self, old].map(|info| info.labels.trunk.as_ref()?.origin.as_ref());
        new.zip(old).is_some_and(|(new, old)| new.outlived(old))
    }

    /// A connection may stay while a route that matches it has its route's name or its next hop.
    /// So editing or renaming a route ends nothing, and a catch-all to elsewhere saves nothing.
    fn is_admitted(&self, table: &Snapshot) -> bool {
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
            // A new secret is for the next login, but a new user is a new party.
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

impl Connection {
    pub fn end(&mut self, close_reason: CloseReason) {
        if let Some(stop) = self.stop.take() {
            // It may have ended by itself meanwhile.
            let _ = stop.send(close_reason);
        }
    }

    pub fn live(&self) -> Option<&ConnectionInfo> {
        self.info.as_ref().filter(|_| self.stop.is_some())
    }

    /// Brings it under a new table.
    pub fn review(&mut self, table: &Snapshot) {
        self.end_if_unadmitted(table);
        let is_drained = |info: &ConnectionInfo| {
            let renamed = || {
                table.lookup(&arrival(&info.labels, &info.identity), info.identity.target.as_ref()?)
            };
            let route = table.route_named(info.labels.route.as_deref()?).or_else(renamed)?;
            Some(route.is_drained(&info.path.as_ref()?.hop))
        };
        match self.live().and_then(is_drained) {
            Some(true) => self.control.ask_logout(),
            _ => self.control.review_rules(),
        }
    }

    fn end_if_unadmitted(&mut self, table: &Snapshot) {
        if let Some(info) = self.info.as_mut().filter(|info| !info.is_admitted(table)) {
            // Connection recovery must not find its way back.
            info.negotiated = None;
            self.end(CloseReason::unavailable(
                Party::Switch,
                "the table no longer admits this session",
            ));
        }
    }
}

pub fn stopping() -> CloseReason {
    CloseReason {
        severity: Severity::Info,
        ..CloseReason::unavailable(Party::Switch, "it is shutting down")
    }
}

impl Sessions {
    /// Enters a new connection. The receiver tells it when to end.
    pub fn register(&self) -> (Registration, oneshot::Receiver<CloseReason>) {
        let (stop, stopped) = oneshot::channel();
        let mut registry = self.0.lock();
        let control = Arc::new(Control::new());
        let mut connection =
            Connection { control: control.clone(), stop: Some(stop), info: None, awaited_by: None };
        if registry.stopping {
            connection.end(stopping());
        }
        registry.last_id += 1;
        let id = registry.last_id;
        registry.connections.insert(id, connection);
        (Registration { registry: self.0.clone(), id, control }, stopped)
    }

    /// The session that a login with a TSIH wants to join.
    pub fn find(&self, identity: &Identity) -> Option<SessionInfo> {
        let nexus = nexus(identity).filter(|_| identity.tsih != 0)?;
        let registry = self.0.lock();
        let live = registry
            .of_nexus(&nexus)
            .filter(|info| info.identity.tsih == identity.tsih)
            .find_map(ConnectionInfo::joined);
        live.or_else(|| {
            let (joined, until) = registry.lingering.get(&(nexus, identity.tsih))?;
            (Instant::now() < *until).then(|| joined.clone())
        })
    }

    pub fn live(&self, is_wanted: impl Fn(&ConnectionInfo) -> bool) -> Vec<ConnectionInfo> {
        self.0
            .lock()
            .connections
            .values()
            .filter_map(Connection::live)
            .filter(|info| is_wanted(info))
            .cloned()
            .collect()
    }
}

impl Registry {
    fn of_nexus(&self, nexus: &Nexus) -> impl Iterator<Item = &ConnectionInfo> {
        let ids = self.by_nexus.get(nexus).into_iter().flatten();
        ids.filter_map(|id| self.connections.get(id)?.live())
    }

    /// The live connections with its initiator and its target, under any ISID.
    pub fn between_the_same<'a>(
        &'a self,
        one: &'a ConnectionInfo,
    ) -> impl Iterator<Item = &'a ConnectionInfo> {
        let Identity { initiator, target, .. } = &one.identity;
        self.connections.values().filter_map(Connection::live).filter(move |other| {
            (&other.identity.initiator, &other.identity.target) == (initiator, target)
        })
    }

    pub fn info_mut(&mut self, id: u64) -> Option<&mut ConnectionInfo> {
        self.connections.get_mut(&id)?.info.as_mut()
    }

    /// At ErrorRecoveryLevel 2 a session outlives its connections (RFC 7143, 7.5).
    fn linger(&mut self, nexus: Nexus, info: &ConnectionInfo) {
        let Some(joined) = info.joined().filter(|j| j.parameters[Key::ErrorRecoveryLevel] == 2)
        else {
            return;
        };
        let seconds =
            joined.parameters[Key::DefaultTime2Wait] + joined.parameters[Key::DefaultTime2Retain];
        let now = Instant::now();
        if self.lingering.len() >= MAX_LINGERING {
            self.lingering.retain(|_, (_, until)| now < *until);
        }
        if self.lingering.len() < MAX_LINGERING {
            self.lingering.insert(
                (nexus, info.identity.tsih),
                (joined, now + Duration::from_secs(seconds.into())),
            );
        }
    }
}

impl Registration {
    /// Records who has logged in, and checks that against a table that may have changed meanwhile.
    pub fn identify(
        &self,
        monitor: &ConnectionMonitor,
        identity: &Identity,
        chap_user: Option<String>,
        table: &LiveTable,
    ) {
        let mut registry = self.registry.lock();
        let mut state = None;
        if let Some(nexus) = nexus(identity) {
            for sibling in registry
                .of_nexus(&nexus)
                .filter(|info| info.labels.session == monitor.labels.session)
            {
                sibling.journal.lock().has_siblings = true;
                state = Some(sibling.state.clone());
            }
            registry.by_nexus.entry(nexus).or_default().push(self.id);
        }
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .map_or(0, |time| time.as_secs() * 1_000_000 + u64::from(time.subsec_micros()));
        let ticket = now.max(registry.last_ticket + 1);
        registry.last_ticket = ticket;
        let Some(connection) = registry.connections.get_mut(&self.id) else { return };
        connection.info = Some(ConnectionInfo {
            ticket,
            labels: monitor.labels.clone(),
            journal: monitor.journal.clone(),
            identity: identity.clone(),
            started: SystemTime::now(),
            path: None,
            chap_user,
            negotiated: None,
            state: state.unwrap_or_default(),
        });
        connection.end_if_unadmitted(&table.snapshot());
    }

    /// What it has in common with the other connections of its session.
    pub fn state(&self) -> SessionState {
        self.registry.lock().info_mut(self.id).map(|info| info.state.clone()).unwrap_or_default()
    }

    pub fn set_path(&self, path: Path) {
        if let Some(info) = self.registry.lock().info_mut(self.id) {
            info.path = Some(path);
        }
    }

    /// Ends the connections that this login replaces, and waits until their legs are reset, so that
    /// no write of theirs can follow one of the new session.
    pub async fn replace_older(&self, portal_group_tag: Option<u16>) {
        let mut ended = Vec::new();
        {
            let mut registry = self.registry.lock();
            let Some(new) = registry.connections.get(&self.id).and_then(Connection::live) else {
                return;
            };
            let Some(nexus) = nexus(&new.identity) else { return };
            let reason = format!("it logged in again from {}", new.labels.from);
            let older = registry.of_nexus(&nexus).filter(|old| new.replaces(old, portal_group_tag));
            let others = new.labels.trunk.iter().flat_map(|_| registry.between_the_same(new));
            let older = older.chain(others.filter(|old| new.outlived(old)));
            for id in older.map(|old| old.labels.connection).collect::<BTreeSet<_>>() {
                let Some(old) = registry.connections.get_mut(&id) else { continue };
                old.end(CloseReason::ordinary(Party::Initiator, &reason));
                let (sender, receiver) = oneshot::channel();
                old.awaited_by = Some(sender);
                ended.push(receiver);
            }
        }
        futures_util::future::join_all(ended).await;
    }

    pub fn set_chap_user(&self, user: Option<String>) {
        if let Some(info) = self.registry.lock().info_mut(self.id) {
            info.chap_user = user;
        }
    }

    /// The table may have changed during the login.
    pub fn establish(&self, monitor: &ConnectionMonitor, tsih: u16, table: &LiveTable) {
        let mut registry = self.registry.lock();
        let Some(connection) = registry.connections.get_mut(&self.id) else { return };
        if let Some(info) = &mut connection.info {
            info.identity.tsih = tsih;
            info.negotiated = Some(monitor.negotiated.clone());
        }
        connection.review(&table.snapshot());
    }

    /// Warns if another host is logged in under this name and ISID.
    pub fn warn_of_clone(&self, monitor: &mut ConnectionMonitor, identity: &Identity) {
        let Some(nexus) = nexus(identity).filter(|_| identity.tsih == 0) else { return };
        let here = monitor.labels.from;
        let is_clone = |other: &&ConnectionInfo| {
            other.negotiated.is_some()
                && other.labels.route == monitor.labels.route
                && other.labels.from.ip() != here.ip()
        };
        let Some(there) =
            self.registry.lock().of_nexus(&nexus).find(is_clone).map(|other| other.labels.from)
        else {
            return;
        };
        monitor.tell(duplicate_initiator(here, there, identity.isid));
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut registry = self.registry.lock();
        let Some(info) =
            registry.connections.remove(&self.id).and_then(|connection| connection.info)
        else {
            return;
        };
        let Some(nexus) = nexus(&info.identity) else { return };
        if let Some(ids) = registry.by_nexus.get_mut(&nexus) {
            ids.retain(|id| *id != self.id);
            if ids.is_empty() {
                registry.by_nexus.remove(&nexus);
            }
        }
        registry.linger(nexus, &info);
    }
}
