//! The registry of live connections. It is touched at login and at the end, never per PDU.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;

use super::history::History;
use super::info::{ConnectionInfo, Membership, Nexus, SessionInfo, nexus};
use crate::expiring_map::ExpiringMap;
use crate::load::Sample;
use crate::login::{Identity, Key};
use crate::monitor::{ConnectionMonitor, Observed, duplicate_initiator};
use crate::pdu::{IscsiName, Isid};
use crate::relay::close_reason::CloseReason;
use crate::relay::control::Control;
use crate::relay::session::SessionState;
use crate::switch::admission::{Placement, Proof};
use crate::switch::live_table::LiveTable;
use crate::switch::path::Path;
use crate::trace::{Party, Severity};

/// A handle on the registry.
#[derive(Clone, Default)]
pub struct Sessions(pub Arc<Mutex<Registry>>);

/// Every connection from its accept to its close, by number.
#[derive(Default)]
pub struct Registry {
    pub history: History,
    pub(super) last_id: u64,
    last_ticket: u64,
    pub connections: BTreeMap<u64, Connection>,
    /// Those of `--tap` or of a capture.
    pub(super) observed: BTreeMap<u64, Observed>,
    /// The normal sessions' connections, by initiator name and ISID.
    by_port: HashMap<(IscsiName, Isid), Vec<u64>>,
    /// Sessions that the target may still hold after their last connection.
    lingering: ExpiringMap<(Nexus, u16), SessionInfo>,
    /// Of the connections that have ended since the health model last asked.
    pub last_samples: Vec<Sample>,
    pub stopping: bool,
    pub(super) relayed_changes: u64,
}

/// The registry's handles on one running connection.
pub struct Connection {
    /// Taken when the connection is told to end.
    stop: Option<oneshot::Sender<CloseReason>>,
    pub control: Arc<Control>,
    pub info: Option<ConnectionInfo>,
    /// Grows whenever `info` changes in a way that admission depends on.
    pub version: u64,
    /// Dropped with the entry, which tells the login that replaces it.
    pub awaited_by: Option<oneshot::Sender<()>>,
}

/// A connection's entry, removed on drop.
pub struct Registration {
    pub registry: Arc<Mutex<Registry>>,
    pub id: u64,
    pub control: Arc<Control>,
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
        let control = Arc::new(Control::default());
        let mut connection = Connection {
            control: control.clone(),
            stop: Some(stop),
            info: None,
            version: 0,
            awaited_by: None,
        };
        if registry.stopping {
            connection.end(stopping());
        }
        registry.last_id += 1;
        let id = registry.last_id;
        registry.connections.insert(id, connection);
        (Registration { registry: self.0.clone(), id, control }, stopped)
    }

    pub fn connection_count(&self) -> usize {
        self.0.lock().connections.len()
    }

    /// The sessions that a login with a TSIH may want to join. Two arrays can give out the same TSIH.
    pub fn find(&self, identity: &Identity) -> Vec<SessionInfo> {
        let Some(nexus) = nexus(identity).filter(|_| identity.tsih != 0) else { return Vec::new() };
        let registry = self.0.lock();
        let live = registry.of_nexus(&nexus).filter(|info| info.identity.tsih == identity.tsih);
        let mut found: Vec<_> = live.filter_map(ConnectionInfo::joined).collect();
        found.extend(registry.lingering.get(&(nexus, identity.tsih), Instant::now()).cloned());
        found
    }

    /// Where the sessions are that have this initiator port, a CHAP account of ours, and a target of this
    /// name at their next hop.
    pub fn authenticated(&self, identity: &Identity, name_upstream: &IscsiName) -> Vec<Placement> {
        let is_meant = |info: &&ConnectionInfo| {
            info.proof.as_ref().is_some_and(|proof| proof.chap_user.is_some())
                && info.name_upstream() == Some(name_upstream)
        };
        let registry = self.0.lock();
        let of_port = registry.of_port(&identity.initiator, identity.isid);
        of_port.filter(is_meant).map(ConnectionInfo::placement).collect()
    }

    /// Goes through all connections, and lets logins have the lock in between.
    pub(super) fn gather<T>(&self, of: impl Fn(&Connection) -> Option<T>) -> Vec<T> {
        self.gather_from(|registry| &registry.connections, of)
    }

    pub(super) fn gather_from<C, T>(
        &self,
        list: impl Fn(&Registry) -> &BTreeMap<u64, C>,
        of: impl Fn(&C) -> Option<T>,
    ) -> Vec<T> {
        const PER_LOCK: usize = 128;
        let (mut found, mut next) = (Vec::new(), Some(0));
        while let Some(first) = next {
            found.reserve(PER_LOCK);
            let registry = self.0.lock();
            let mut rest = list(&registry).range(first..);
            found.extend(rest.by_ref().take(PER_LOCK).filter_map(|(_, connection)| of(connection)));
            next = rest.next().map(|(id, _)| *id);
            MutexGuard::unlock_fair(registry);
        }
        found
    }

    pub fn live(&self, is_wanted: impl Fn(&ConnectionInfo) -> bool) -> Vec<ConnectionInfo> {
        self.gather(|connection| connection.live().filter(|info| is_wanted(info)).cloned())
    }
}

impl Registry {
    fn of_port(&self, initiator: &IscsiName, isid: Isid) -> impl Iterator<Item = &ConnectionInfo> {
        let ids = self.by_port.get(&(initiator.clone(), isid)).into_iter().flatten();
        ids.filter_map(|id| self.connections.get(id)?.live())
    }

    pub fn of_nexus(
        &self,
        (initiator, isid, target): &Nexus,
    ) -> impl Iterator<Item = &ConnectionInfo> {
        self.of_port(initiator, *isid)
            .filter(move |info| info.identity.target.as_ref() == Some(target))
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

    /// A connection whose `info` is about to change, or which is about to go.
    pub(super) fn changing(&mut self, id: u64) -> Option<&mut Connection> {
        let connection = self.connections.get_mut(&id)?;
        connection.version += 1;
        self.relayed_changes +=
            u64::from(connection.info.as_ref().is_some_and(|it| it.route.is_some()));
        Some(connection)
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
        let until = now + Duration::from_secs(seconds.into());
        self.lingering.insert((nexus, info.identity.tsih), joined, until, now);
    }
}

impl Registration {
    /// Records who has logged in, and checks that against a table that may have changed meanwhile.
    pub fn identify(
        &self,
        monitor: &ConnectionMonitor,
        identity: &Identity,
        membership: Membership,
        table: &LiveTable,
    ) {
        let mut registry = self.registry.lock();
        if let Some((initiator, isid, _)) = nexus(identity) {
            registry.by_port.entry((initiator, isid)).or_default().push(self.id);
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
            route: membership.route,
            leader: membership.leader.unwrap_or_else(|| monitor.labels.clone()),
            proof: None,
            rules: None,
            negotiated: None,
            state: membership.state,
        });
        drop(registry);
        self.sessions().review(self.id, table);
    }

    /// What it has in common with the other connections of its session.
    pub fn state(&self) -> SessionState {
        self.registry.lock().info_mut(self.id).map(|info| info.state.clone()).unwrap_or_default()
    }

    fn sessions(&self) -> Sessions {
        Sessions(self.registry.clone())
    }

    fn change(&self, change: impl FnOnce(&mut ConnectionInfo)) {
        if let Some(info) = self.registry.lock().changing(self.id).and_then(|it| it.info.as_mut()) {
            change(info);
        }
    }

    pub fn set_path(&self, path: Path) {
        self.change(|info| info.path = Some(path));
    }

    /// Records a complete login, and gives the relay its rules. The table may have changed meanwhile.
    pub fn establish(
        &self,
        monitor: &ConnectionMonitor,
        tsih: u16,
        proof: Proof,
        table: &LiveTable,
    ) {
        self.change(|info| {
            (info.identity.tsih, info.proof) = (tsih, Some(proof));
            info.negotiated = Some(monitor.negotiated.clone());
        });
        self.sessions().review(self.id, table);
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
        registry.changing(self.id);
        let Some(info) =
            registry.connections.remove(&self.id).and_then(|connection| connection.info)
        else {
            return;
        };
        let Some(nexus) = nexus(&info.identity) else { return };
        let port = (nexus.0.clone(), nexus.1);
        if let Some(ids) = registry.by_port.get_mut(&port) {
            ids.retain(|id| *id != self.id);
            if ids.is_empty() {
                registry.by_port.remove(&port);
            }
        }
        registry.linger(nexus, &info);
    }
}
