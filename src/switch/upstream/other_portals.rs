//! Reaches a target that a next hop lists only at other portals, as arrays with a name for each
//! controller do. The initiator cannot go there itself, since it was told the switch's address.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::choice::{Plan, RouteError};
use super::dial::{Dialer, FirstResponse};
use super::listings::OtherPortal;
use crate::initiator::{self, Listed, Session};
use crate::login::chap::Accounts;
use crate::login::{Offer, Requester};
use crate::pdu::{IscsiName, LoginStatus, Pdu};
use crate::switch::path::Path;
use crate::table::NextHop;

/// Of one target.
const MAX_PORTALS: usize = 8;
const RESOLVE_TIME: Duration = Duration::from_millis(500);
/// How long a login that has failed waits to learn where else its target is.
const ASKING_TIME: Duration = Duration::from_secs(2);

/// LIO says "unavailable" of a target that it has at another portal. A switch means it. Arrays
/// that bind targets to portals by their access lists say "not authorized".
pub fn may_be_elsewhere(status: LoginStatus, hop: &NextHop) -> bool {
    status.lacks_target()
        || status == LoginStatus::AUTHORIZATION_FAILURE
        || (status == LoginStatus::SERVICE_UNAVAILABLE && hop.trunk.is_none())
}

impl Dialer {
    /// Like [`Self::reach`], and at the other portals that the route allows.
    pub async fn reach_target(
        &self,
        plan: Plan,
        request: &Pdu,
    ) -> Result<FirstResponse, RouteError> {
        let names = self.labels.initiator.as_ref().zip(self.labels.target.as_ref());
        let Some((initiator, target)) = names.filter(|_| !self.route.is_as_asked()) else {
            return self.reach(plan, request).await;
        };
        let (target, deadline) = (
            self.route.name_upstream(target),
            Instant::now() + self.within_callers_patience(plan.time),
        );
        let known = self.listed_paths(target);
        let outcome = self.reach(Plan { listed: known.clone(), ..plan }, request).await;
        let answer = outcome.as_ref().ok().map(|FirstResponse { upstream, response }| {
            (&upstream.path, response.header().login_status())
        });
        if let Some((path, status)) =
            answer.filter(|(path, status)| !may_be_elsewhere(*status, &path.hop))
        {
            if !known.is_empty() && path.redirects == 0 && status.is_success() {
                self.next_hops.other_portals.forget(&path.hop, target);
            }
            return outcome;
        }

        // A host logs in from its own records, so the switch may never have seen this target listed.
        let is_worth_asking = |hop: &&NextHop| {
            let has_refused = answer.is_some_and(|(path, _)| path.hop == **hop);
            let is_up = self.next_hops.health.last_try(hop).is_some_and(|(_, is_down)| !is_down);
            // A switch in front that has another way should not wait for a hop that is likely down.
            let may_wait = !self.has_backup_in_front() || !self.route.redirects.is_empty();
            (is_up || (has_refused && may_wait))
                && !(self.route.is_drained(hop) || hop.has_fixed_port())
        };
        let asks = self.route.via.iter().filter(is_worth_asking).map(async |hop| {
            // On a route with accounts, the initiator has yet to earn the use of the upstream's secret.
            let accounts = self.route.upstream_accounts().filter(|_| self.route.chap.is_empty());
            let record = self.record_at(hop, initiator, target, accounts).await?;
            self.next_hops.other_portals.remember(hop, target, self.portals_of(hop, &record).await);
            Some(())
        });
        let left = || deadline.saturating_duration_since(Instant::now());
        let _ = timeout(ASKING_TIME.min(left() / 2), join_all(asks)).await;
        let listed = self.listed_paths(target);
        let is_at_another_hop = answer.is_some_and(|(path, status)| {
            status == LoginStatus::AUTHORIZATION_FAILURE
                && self.route.via.len() > 1
                && self.lists_elsewhere(path)
        });
        if !is_at_another_hop && listed.iter().all(|path| known.contains(path)) {
            return outcome;
        }
        drop(outcome);
        self.reach(Plan { listed, ..Plan::within(left()) }, request).await
    }

    /// Whether this next hop's own discovery has the target only at other portals.
    pub(super) fn lists_elsewhere(&self, path: &Path) -> bool {
        let recall = |target| {
            self.next_hops.other_portals.recall(&path.hop, self.route.name_upstream(target))
        };
        path.redirects == 0
            && self
                .labels
                .target
                .as_ref()
                .and_then(recall)
                .is_some_and(|(portals, _)| !portals.is_empty())
    }

    fn listed_paths(&self, target: &IscsiName) -> Vec<Path> {
        let mut paths = Vec::new();
        for hop in &self.route.via {
            let Some((portals, _)) = self.next_hops.other_portals.recall(hop, target) else {
                continue;
            };
            let usable = portals.iter().filter(|portal| {
                portal.is_allowed_by(&self.route) && !portal.is_next_hop_of(&self.route)
            });
            paths.extend(usable.map(|portal| Path {
                redirects: 1,
                renamed: self.renamed(),
                ..Path::new(hop.clone(), portal.address)
            }));
        }
        paths
    }

    /// The portals of a record. None at all if the hop's own is among them.
    pub async fn portals_of(&self, hop: &NextHop, record: &Listed) -> Arc<[OtherPortal]> {
        if hop.address.is_dialled() {
            return Arc::default();
        }
        let resolve = async |hop: NextHop| {
            let resolved = timeout(RESOLVE_TIME, self.next_hops.resolver.resolve(&hop)).await;
            resolved.ok().and_then(Result::ok).unwrap_or_default()
        };
        let own = &resolve(hop.clone()).await;
        let portals = record.addresses.iter().take(MAX_PORTALS).map(async |entry| {
            let named = entry.address.clone()?;
            let address = *resolve(hop.at(named.clone())).await.first()?;
            let is_on_the_hops_host = own.iter().any(|own| own.ip() == address.ip());
            Some(OtherPortal { named, address, tag: entry.tag, is_on_the_hops_host })
        });
        let portals: Vec<_> = join_all(portals).await.into_iter().flatten().collect();
        match portals.iter().any(|portal| own.contains(&portal.address)) {
            true => Arc::default(),
            false => portals.into(),
        }
    }

    /// What a hop's discovery says of one target.
    pub(super) async fn record_at(
        &self,
        hop: &NextHop,
        initiator: &IscsiName,
        target: &IscsiName,
        accounts: Option<Accounts>,
    ) -> Option<Listed> {
        let _turn = self.next_hops.probes.turn_to_ask(hop).await;
        let requester = Requester::new(Offer { accounts, ..initiator::discovery_offer(initiator) });
        let FirstResponse { upstream, response } =
            self.aside().reach_hop(hop, &requester.first()).await.ok()?;
        let list = async {
            let mut session =
                Session::finish_login(upstream.link, requester, response).await.ok()?;
            let records = session.send_targets_named(target.as_str()).await.ok()?;
            session.log_out().await;
            Some(records)
        };
        let records = timeout(self.next_hops.settings.login_timeout, list).await.ok()??;
        let mut of_target = records.into_iter().filter(|record| record.name == *target);
        let mut record = of_target.next()?;
        record.addresses.extend(of_target.flat_map(|record| record.addresses));
        Some(record)
    }
}
