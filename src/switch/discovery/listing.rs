//! Builds the list of targets that an initiator sees: only those that it may reach, and only at the
//! switch's own addresses. No I/O.

use std::collections::HashSet;
use std::sync::Arc;

use crate::initiator::{Listed, parse_listing};
use crate::net::HostPort;
use crate::pdu::{IscsiName, text};
use crate::relay::send_targets::Rewrite;
use crate::switch::path::Path;
use crate::switch::portal::{ReachablePortal, reachable_portals};
use crate::switch::state::Switch;
use crate::table::{Arrival, Route};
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
    for name in names.filter(|name| seen.insert(*name)) {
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

/// The tag that a login by `path` returns, if the record leaves no doubt.
pub fn evident_tag(record: &Listed, path: &Path) -> Option<u16> {
    let ours = [path.hop.address.clone(), HostPort::from(path.address)];
    let tagged = || record.addresses.iter().filter_map(|entry| Some((&entry.address, entry.tag?)));
    let at_our_address =
        tagged().find(|(address, _)| address.as_ref().is_some_and(|a| ours.contains(a)));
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

/// The rewrite for SendTargets within a relayed session.
pub fn in_session(switch: Arc<Switch>, arrival: Arrival, own: OwnSession) -> Rewrite {
    let OwnSession { target: own_target, portal_group_tag: own_tag, path, chap_user: user } = own;
    Box::new(move |listing| {
        let (table, records) = (switch.table.snapshot(), parse_listing(listing));
        let leads_here = |route: &Route| {
            route.via.iter().any(|hop| hop.address == path.hop.address)
                && route.serves(user.as_deref())
        };
        reply(
            records.iter().map(|record| &record.name),
            &reachable_portals(&switch.portals, &arrival),
            |name, portal| {
                let record = records.iter().find(|record| record.name == *name)?;
                let is_own = *name == own_target;
                let is_open = (is_own && portal.arrival == arrival)
                    || (table.local_target(name).is_none()
                        && leads_here(table.lookup(&portal.arrival, name)?));
                is_open.then(|| {
                    own_tag.filter(|_| is_own).unwrap_or_else(|| likeliest_tag(record, &path))
                })
            },
        )
    })
}

/// The same for a session to one of the switch's own targets, which lists nothing but itself.
pub fn in_local_session(switch: Arc<Switch>, arrival: Arrival) -> Rewrite {
    Box::new(move |listing| {
        let (table, records) = (switch.table.snapshot(), parse_listing(listing));
        reply(
            records.iter().map(|record| &record.name),
            &reachable_portals(&switch.portals, &arrival),
            |name, portal| {
                table.local_target(name)?.admits(&portal.arrival).then_some(PORTAL_GROUP_TAG)
            },
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::nulled;

    #[test]
    fn the_tag_is_evident_from_our_address_or_from_being_the_only_one() {
        let hop = "array:3260".parse::<HostPort>().unwrap().into();
        let path =
            Path { hop, address: "192.0.2.2:3260".parse().unwrap(), redirects: 0, key: None };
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
