//! Builds the list of targets that an initiator sees: only those that it may reach, and only at the
//! switch's own addresses. No I/O.

use std::collections::{HashMap, HashSet};

use crate::initiator::{Listed, parse_listing};
use crate::net::HostPort;
use crate::pdu::{IscsiName, text};
use crate::relay::send_targets::SendTargets;
use crate::switch::login::context::LoginContext;
use crate::switch::path::Path;
use crate::switch::portal::ReachablePortal;
use crate::table::Route;
use crate::target::PORTAL_GROUP_TAG;

/// The tag of a target whose upstream names none. Nearly every target with one group uses it.
pub const USUAL_TAG: u16 = 1;

/// The text of a SendTargets reply. `tag_at` gives the portal group tag that a login at a portal
/// would return, or None if that login would not reach the target.
pub fn reply<'a>(
    names: impl Iterator<Item = &'a IscsiName>,
    reachable: &[ReachablePortal],
    tag_at: impl Fn(&IscsiName, &ReachablePortal) -> Option<u16>,
) -> Vec<u8> {
    let (mut reply, mut seen) = (Vec::new(), HashSet::new());
    let mut names: Vec<_> = names.filter(|name| seen.insert(*name)).collect();
    // open-iscsi stops reading at a name that it does not like, and loses every later target.
    names.sort_by_cached_key(|name| name.unusual_character().map(|unusual| unusual.is_ascii()));
    for name in names {
        let open: Vec<_> = reachable
            .iter()
            .filter_map(|portal| Some((&portal.address, tag_at(name, portal)?)))
            .collect();
        if !open.is_empty() {
            text::push(&mut reply, "TargetName", name);
        }
        for (address, tag) in open {
            if let Some(address) = address {
                text::push(&mut reply, "TargetAddress", format_args!("{address},{tag}"));
            }
        }
    }
    reply
}

fn is_ours(address: Option<&HostPort>, path: &Path) -> bool {
    address.is_some_and(|address| {
        Some(address) == path.hop.address.portal() || *address == HostPort::from(path.address)
    })
}

/// Whether a record names the portal at the end of `path`.
pub fn lists_our_address(record: &Listed, path: &Path) -> bool {
    record.addresses.iter().any(|entry| is_ours(entry.address.as_ref(), path))
}

/// The tag that a login by `path` returns, if the record leaves no doubt.
pub fn evident_tag(record: &Listed, path: &Path) -> Option<u16> {
    let tagged = || record.addresses.iter().filter_map(|entry| Some((&entry.address, entry.tag?)));
    let at_our_address = tagged().find(|(address, _)| is_ours(address.as_ref(), path));
    let only_tag = || tagged().next().filter(|(_, first)| tagged().all(|(_, tag)| tag == *first));
    at_our_address.or_else(only_tag).map(|(_, tag)| tag)
}

pub fn likeliest_tag(record: &Listed, path: &Path) -> u16 {
    let first = || record.addresses.iter().find_map(|entry| entry.tag);
    evident_tag(record, path).or_else(first).unwrap_or(USUAL_TAG)
}

/// The normal session in which a SendTargets is asked.
pub struct OwnSession {
    pub target: IscsiName,
    pub portal_group_tag: Option<u16>,
    pub path: Path,
    pub chap_user: Option<String>,
}

/// Handles SendTargets within a relayed session.
pub fn in_session(login: &LoginContext<'_>, own: OwnSession) -> SendTargets {
    let (switch, arrival, portals) = (login.switch.clone(), login.arrival.clone(), login.portals());
    let OwnSession { target: own_target, portal_group_tag: own_tag, path, chap_user: user } = own;
    let renaming = path.renamed.clone().map(|theirs| (own_target.clone(), theirs));
    let rewrite = move |listing: &[u8]| {
        let (table, records) = (switch.table.snapshot(), parse_listing(listing));
        let own_upstream = path.renamed.as_ref().unwrap_or(&own_target);
        let leads_here = |route: &Route, name: &IscsiName| {
            route.via.iter().any(|hop| hop.address == path.hop.address)
                && route.serves(user.as_deref())
                && route.name_upstream(name)
                    == if *name == own_target { own_upstream } else { name }
        };
        let here = records.iter().any(|record| lists_our_address(record, &path));
        let is_elsewhere =
            |record: &Listed| !record.addresses.is_empty() && !lists_our_address(record, &path);
        let kept = records.iter().filter_map(|record| match &record.name {
            name if name == own_upstream => {
                Some((path.renamed.as_ref().map_or(name, |_| &own_target), record))
            }
            name if *name == own_target || (here && is_elsewhere(record)) => None,
            name => Some((name, record)),
        });
        let by_name: HashMap<_, _> = kept.clone().collect();
        reply(kept.map(|(name, _)| name), &portals, |name, portal| {
            let (record, is_own) = (by_name.get(name)?, *name == own_target);
            let is_open = (is_own && portal.arrival == arrival)
                || (table.local_target(name).is_none()
                    && leads_here(table.lookup(&portal.arrival, name)?, name));
            let tag = || own_tag.filter(|_| is_own).unwrap_or_else(|| likeliest_tag(record, &path));
            is_open.then(tag)
        })
    };
    SendTargets::new(Box::new(rewrite)).with_renaming(renaming)
}

/// The same for a session to one of the switch's own targets, which lists nothing but itself.
pub fn in_local_session(login: &LoginContext<'_>) -> SendTargets {
    let (switch, portals) = (login.switch.clone(), login.portals());
    SendTargets::new(Box::new(move |listing| {
        let (table, records) = (switch.table.snapshot(), parse_listing(listing));
        reply(records.iter().map(|record| &record.name), &portals, |name, portal| {
            table.local_target(name)?.admits(&portal.arrival).then_some(PORTAL_GROUP_TAG)
        })
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::nulled;

    #[test]
    fn the_tag_is_evident_from_our_address_or_from_being_the_only_one() {
        let hop = "array:3260".parse::<HostPort>().unwrap().into();
        let path = Path::new(hop, "192.0.2.2:3260".parse().unwrap());
        let tag = |addresses: &str| {
            evident_tag(&parse_listing(&nulled(&format!("TargetName=t {addresses}")))[0], &path)
        };
        assert_eq!(tag("TargetAddress=192.0.2.1:3260,1 TargetAddress=192.0.2.2,2"), Some(2));
        assert_eq!(tag("TargetAddress=other,1 TargetAddress=ARRAY,3"), Some(3));
        assert_eq!(tag("TargetAddress=10.0.0.1,7 TargetAddress=10.0.0.2,7"), Some(7));
        assert_eq!(tag("TargetAddress=10.0.0.1,7 TargetAddress=10.0.0.2,8"), None);
        assert_eq!(tag(""), None);
    }
}
