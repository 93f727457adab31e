//! Checks that a route's next hops lead to the same target and portal group. Only then does a login by
//! a backup reinstate the old session, which is all that fences its writes.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::dial::Dialer;
use super::prober::harmless_request;
use crate::login::{self, Identity};
use crate::pdu::{IscsiName, LoginStatus};
use crate::table::NextHop;
use crate::trace::Severity;

const MAX_CHECKED: usize = 16 * 1024;

/// Each route, target and next hop that the other next hops have been compared with.
#[derive(Clone, Default)]
pub struct BackupChecks(Arc<Mutex<HashSet<(String, IscsiName, NextHop)>>>);

impl BackupChecks {
    pub fn forget_routes(&self, has_changed: impl Fn(&str) -> bool) {
        self.0.lock().retain(|(route, ..)| !has_changed(route));
    }

    /// Takes note of a login that `hop` gave this portal group tag.
    pub fn compare_soon(
        &self,
        dialer: &Dialer,
        identity: &Identity,
        hop: &NextHop,
        tag: Option<u16>,
    ) {
        let (Some(target), Some(tag), true) = (&identity.target, tag, dialer.route.via.len() > 1)
        else {
            return;
        };
        let mut checked = self.0.lock();
        if checked.len() < MAX_CHECKED
            && checked.insert((dialer.route.name.to_string(), target.clone(), hop.clone()))
        {
            tokio::spawn(compare(
                self.clone(),
                dialer.clone(),
                identity.initiator.clone(),
                target.clone(),
                hop.clone(),
                tag,
            ));
        }
    }
}

async fn compare(
    checks: BackupChecks,
    dialer: Dialer,
    initiator: IscsiName,
    target: IscsiName,
    used: NextHop,
    tag: u16,
) {
    // This login may be part of a failover, when many hosts log in at once. So the check waits.
    tokio::time::sleep(dialer.next_hops.settings.path_timeout).await;
    for other in dialer.route.via.iter().filter(|hop| **hop != used && !hop.has_fixed_port()) {
        let contact = dialer.reach_hop(other, &harmless_request(&initiator, &target)).await;
        let Some(contact) = contact
            .ok()
            .filter(|contact| !contact.response.header().login_status().is_target_error())
        else {
            // A later login tries again.
            checks.0.lock().remove(&(dialer.route.name.to_string(), target.clone(), used.clone()));
            continue;
        };
        let difference = match (
            contact.response.header().login_status(),
            login::portal_group_tag(contact.response.data()),
        ) {
            (LoginStatus::NOT_FOUND | LoginStatus::TARGET_REMOVED, _) => {
                format!("does not have {target}")
            }
            (_, Some(its)) if its != tag => format!(
                "leads to portal group {its} of {target} and {used} to group {tag}, so a failover would not fence old writes"
            ),
            _ => continue,
        };
        let message = format!("route {}: {other} {difference}", dialer.route.name);
        dialer.next_hops.health.warn(other, dialer.route.name.as_str(), &message);
        dialer.tell("unsafe-backup", Severity::Warning, message);
    }
}
