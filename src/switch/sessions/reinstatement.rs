//! Which older connections a new login replaces (RFC 7143, 6.3.4 and 6.3.5).

use std::collections::BTreeSet;

use tokio::sync::oneshot;

use super::info::{ConnectionInfo, nexus};
use super::registry::{Connection, Registration};
use crate::login::Identity;
use crate::relay::close_reason::CloseReason;
use crate::switch::path::Path;
use crate::trace::Party;

impl ConnectionInfo {
    /// Whether this login reinstates the session or connection of `old`, which has the same ISID.
    fn replaces(&self, old: &Self, portal_group_tag: Option<u16>) -> bool {
        let Some(agreed) = &old.negotiated else { return false };
        // Two sessions that go where their host asked may be with two arrays.
        let is_as_asked = self.route.as_ref().is_some_and(|route| route.is_as_asked());
        let same_route = old.labels.route == self.labels.route && !is_as_asked;
        let same_address = old.path.as_ref().map(Path::end) == self.path.as_ref().map(Path::end);
        // Through one portal it is the same path to the initiator, even if a backup now serves it.
        let same_path = ((same_route || self.labels.is_intercepted())
            && old.labels.portal == self.labels.portal)
            || (agreed.portal_group_tag == portal_group_tag && (same_route || same_address));
        let Identity { tsih, cid, .. } = self.identity;
        same_path && (tsih == 0 || (old.identity.tsih, old.identity.cid) == (tsih, cid))
    }

    fn outlived(&self, old: &Self) -> bool {
        let [new, old] = [self, old].map(|info| info.labels.trunk.as_ref()?.origin.as_ref());
        new.zip(old).is_some_and(|(new, old)| new.outlived(old))
    }
}

impl Registration {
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
}
