//! Checks that a route's next hops lead to the same target and portal group. Only then does a login by
//! a backup reinstate the old session, which is all that fences its writes.
//!
//! Discovery is asked first, since no target logs that. Only if its list leaves doubt is a login begun.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::dial::Dialer;
use crate::initiator::TargetAddress;
use crate::login::{self, Identity, Offer, Requester};
use crate::net::HostPort;
use crate::pdu::{IscsiName, Pdu, Stage, text};
use crate::table::NextHop;
use crate::trace::Severity;

const MAX_CHECKED: usize = 16 * 1024;
/// After a restart every target is due at once, and the backups must not be flooded.
static COMPARISONS: Semaphore = Semaphore::const_new(8);
/// A hop that answers with a target error may log each try, as LIO does for a target that it lacks.
const AFTER_TARGET_ERROR: Duration = Duration::from_secs(24 * 3600);

/// A route, a target and the next hop that a login took.
type Checked = (String, IscsiName, NextHop);

/// What the other next hops have been compared with, and when a login may have that done again.
#[derive(Clone, Default)]
pub struct BackupChecks(Arc<Mutex<HashMap<Checked, Option<Instant>>>>);

struct Comparison {
    dialer: Dialer,
    initiator: IscsiName,
    target: IscsiName,
    used: NextHop,
    tag: u16,
}

/// A first login request that stays in the security stage, so that it can neither start a session nor end one.
pub fn harmless_request(initiator: &IscsiName, target: &IscsiName) -> Pdu {
    let first = Requester::new(Offer::new(initiator.clone(), Some(target.clone()))).first();
    let mut keys = text::without(first.data(), &["AuthMethod"]);
    text::push(&mut keys, "AuthMethod", "CHAP,None");
    Pdu::new(first.header().with_stages(Stage::SECURITY, None), keys)
}

impl BackupChecks {
    pub fn forget_routes(&self, has_changed: impl Fn(&str) -> bool) {
        self.0.lock().retain(|(route, ..), _| !has_changed(route));
    }

    /// Takes note of a login that `hop` gave this portal group tag.
    pub fn compare_soon(
        &self,
        dialer: &Dialer,
        identity: &Identity,
        hop: &NextHop,
        tag: Option<u16>,
    ) {
        let is_wanted = dialer.route.via.len() > 1 && dialer.next_hops.settings.probes;
        let (Some(target), Some(tag), true) = (&identity.target, tag, is_wanted) else { return };
        let key = (dialer.route.name.to_string(), target.clone(), hop.clone());
        let mut checked = self.0.lock();
        let is_due = match checked.get(&key) {
            Some(again) => again.is_some_and(|again| again <= Instant::now()),
            None => checked.len() < MAX_CHECKED,
        };
        if !is_due {
            return;
        }
        checked.insert(key.clone(), None);
        let comparison = Comparison {
            dialer: dialer.clone(),
            initiator: identity.initiator.clone(),
            target: target.clone(),
            used: hop.clone(),
            tag,
        };
        let checks = self.clone();
        tokio::spawn(async move {
            let again = comparison.run().await.map(|pause| Instant::now() + pause);
            checks.0.lock().entry(key).and_modify(|entry| *entry = again);
        });
    }
}

impl Comparison {
    /// Returns how soon a later login may try again, if some hop could not be compared.
    async fn run(&self) -> Option<Duration> {
        let Self { dialer, initiator, target, used, tag } = self;
        let (health, limit) = (&dialer.next_hops.health, dialer.next_hops.settings.path_timeout);
        // This login may be part of a failover, when many hosts log in at once. So the check waits.
        tokio::time::sleep(limit).await;
        let _turn = COMPARISONS.acquire().await;
        let (mut again, mut has_begun_login) = (None, false);
        for other in dialer.route.via.iter().filter(|hop| *hop != used && !hop.has_fixed_port()) {
            if dialer.next_hops.costly_error(other).is_some() {
                again = again.max(Some(limit));
                continue;
            } else if self.listed_tag(other).await == Some(*tag) {
                continue;
            }
            let Ok(contact) = dialer.reach_hop(other, &harmless_request(initiator, target)).await
            else {
                again = again.max(Some(limit));
                continue;
            };
            has_begun_login = true;
            let status = contact.response.header().login_status();
            let difference = match login::portal_group_tag(contact.response.data()) {
                _ if status.is_target_error() => {
                    again = Some(AFTER_TARGET_ERROR);
                    continue;
                }
                _ if status.lacks_target() => format!("does not have {target}"),
                Some(its) if its != *tag => format!(
                    "leads to portal group {its} of {target} and {used} to group {tag}, so a failover would not fence old writes"
                ),
                _ => continue,
            };
            let message = format!("route {}: {other} {difference}", dialer.route.name);
            health.warn(other, dialer.route.name.as_str(), &message);
            dialer.tell("unsafe-backup", Severity::Warning, message);
        }
        // One hop that is down must not have the login repeated at another.
        again.map(|pause| if has_begun_login { AFTER_TARGET_ERROR } else { pause })
    }

    /// The tag that the hop's discovery gives the target, if it leaves no doubt.
    async fn listed_tag(&self, hop: &NextHop) -> Option<u16> {
        let name = self.dialer.route.name_upstream(&self.target);
        if self.dialer.next_hops.probes.is_refused(hop) {
            return None;
        }
        let accounts = self.dialer.route.upstream_accounts();
        let mut portals =
            self.dialer.record_at(hop, &self.initiator, name, accounts).await?.addresses;
        let own = self.dialer.next_hops.resolver.resolve(hop).await.ok()?;
        let is_own = |portal: &TargetAddress| {
            own.iter().any(|own| portal.address == Some(HostPort::from(*own)))
        };
        if portals.iter().any(is_own) {
            portals.retain(is_own);
        }
        portals.first()?.tag.filter(|tag| portals.iter().all(|portal| portal.tag == Some(*tag)))
    }
}
