//! What is allowed in a table, but seldom meant.

use super::Surroundings;
use crate::net::ISCSI_PORT;
use crate::pdu::IscsiName;
use crate::table::{AddressPattern, Lun, NamePattern, Peer, Route, Snapshot, Target, Trunk};

const TINY_DISK: u64 = 4096;

pub(super) fn of(old: &Snapshot, new: &Snapshot, here: &Surroundings) -> Vec<String> {
    let (mut cautions, has_new_trunks) = (Vec::new(), old.stored.trunks != new.stored.trunks);
    for route in new.routes() {
        let earlier = old.route_named(route.name.as_str());
        if is_stranded(route) && earlier != Some(route) {
            cautions.push(format!(
                "every next hop of route {} is drained, so its logins are refused",
                route.name
            ));
        }
        if earlier != Some(route) || has_new_trunks {
            let told_before = earlier.and_then(|earlier| misnamed_trunk(earlier, old));
            cautions
                .extend(misnamed_trunk(route, new).filter(|it| Some(it) != told_before.as_ref()));
        }
        if earlier != Some(route) {
            let names = route.initiator.iter().chain(&route.target);
            let slips = unlikely_patterns(&route.from, names);
            cautions.extend(slips.map(|slip| format!("route {}: {slip}", route.name)));
        }
        let is_new = |name: &&IscsiName| earlier.is_none_or(|old| old.only_target() != Some(name));
        cautions.extend(route.only_target().filter(is_new).and_then(unusual_name));
    }
    for target in new.targets() {
        let earlier = old.local_target(&target.name).map(|earlier| &**earlier);
        cautions.extend(unusual_name(&target.name).filter(|_| earlier.is_none()));
        if earlier
            .is_none_or(|old| (&old.from, &old.initiator) != (&target.from, &target.initiator))
        {
            let slips = unlikely_patterns(&target.from, target.initiator.iter());
            cautions.extend(slips.map(|slip| format!("target {}: {slip}", target.name)));
        }
        cautions.extend(tiny_disks(target, earlier));
        cautions.extend(cached_for_esxi(target, earlier));
    }
    for peer in new.stored.peers.iter().filter(|peer| !old.stored.peers.contains(peer)) {
        let trunk = peer.trunk().and_then(|name| new.stored.trunk(name.as_str()));
        cautions
            .extend(trunk.filter(|trunk| !trunk.dial.is_empty()).map(|Trunk { name, .. }| {
            format!(
                "peer {} waits for {name} to dial in, but this switch dials {name}; give it a URL",
                peer.name
            )
        }));
        cautions.extend(
            is_unencrypted(peer).then(|| {
                format!("the token of peer {} crosses the network without HTTPS", peer.name)
            }),
        );
    }
    for Trunk { name, .. } in old.stored.trunks.iter().filter(|trunk| !trunk.dial.is_empty()) {
        if new.stored.trunk(name.as_str()).is_some_and(|trunk| trunk.dial.is_empty()) {
            cautions.push(format!("trunk {name} no longer has `dial`, so no login can come by it unless that switch can connect to this one"));
        }
    }
    if let Some(trunk) = new.stored.trunk_with_key(&here.trunk_key)
        && old.stored.trunk_with_key(&here.trunk_key).is_none()
    {
        cautions.push(format!(
            "trunk {} has this switch's own key, so it admits no other switch by it; give it what \
             `iscsi-switch trunk key` prints at the other switch",
            trunk.name
        ));
    }
    cautions
}

/// A next hop that takes a trunk for a host, or that waits for a switch which this one dials.
fn misnamed_trunk(route: &Route, table: &Snapshot) -> Option<String> {
    let mut plain =
        route.via.iter().filter(|hop| hop.trunk.is_none() && !table.stored.trunks.is_empty());
    let as_host = plain.find_map(|hop| table.stored.trunk(&hop.address.portal()?.host.to_string()));
    if let Some(Trunk { name, .. }) = as_host {
        return Some(format!(
            "route {} goes to a host called {name}, without the trunk of that name; for a switch that \
             dials in, write trunk:{name}",
            route.name
        ));
    }
    let dialled = route.via.iter().filter(|hop| hop.address.is_dialled());
    let mut trunks = dialled.filter_map(|hop| table.stored.trunk(hop.trunk.as_ref()?.as_str()));
    let (trunk, portal) = trunks.find_map(|trunk| Some((&trunk.name, trunk.dial.first()?)))?;
    Some(format!(
        "route {} waits for {trunk} to dial in, but this switch dials {trunk}; to reach it, give the \
         next hop the address {portal}",
        route.name
    ))
}

fn is_stranded(route: &Route) -> bool {
    route.via.iter().all(|hop| route.is_drained(hop))
}

/// Those that are valid, and that no real host matches.
fn unlikely_patterns<'a>(
    from: &'a [AddressPattern],
    names: impl Iterator<Item = &'a NamePattern>,
) -> impl Iterator<Item = String> {
    let of_address = |pattern: &AddressPattern| match pattern.port() {
        _ if pattern.as_portal() != *pattern => {
            Some(format!("no host has the address {pattern}; leave `from` out to admit any"))
        }
        Some(ISCSI_PORT) => Some(format!("the port in {pattern} is the host's own; leave it out")),
        _ => None,
    };
    let of_name = |pattern: &NamePattern| {
        let sign = pattern.to_string().chars().find(|c| ",;=".contains(*c))?;
        Some(format!("\"{pattern}\" is taken for one name, and no iSCSI name has \"{sign}\""))
    };
    from.iter().filter_map(of_address).chain(names.filter_map(of_name))
}

fn unusual_name(name: &IscsiName) -> Option<String> {
    name.unusual_character().map(|character| {
        format!(
            "the name {name} has \"{character}\", and open-iscsi stops reading a discovery at such a \
             name; it is listed last, and Linux hosts may not find it. Use only a to z, digits, \
             \".\", \"-\" and \":\""
        )
    })
}

fn tiny_disks(target: &Target, earlier: Option<&Target>) -> Vec<String> {
    let is_tiny = |lun: &&Lun| {
        lun.size.is_some_and(|size| size.0 < TINY_DISK)
            && earlier.is_none_or(|earlier| !earlier.luns.contains(lun))
    };
    let caution = |lun: &Lun| {
        format!("{} LUN {} is under 4 KiB; a size without a unit is in bytes", target.name, lun.id)
    };
    target.luns.iter().filter(is_tiny).map(caution).collect()
}

fn cached_for_esxi(target: &Target, earlier: Option<&Target>) -> Option<String> {
    let cached = |target: &Target| -> Vec<_> {
        let is_cached = |lun: &&Lun| lun.has_write_cache() && !lun.is_read_only() && !lun.ram;
        let luns = target.luns.iter().filter(|_| target.esxi).filter(is_cached);
        luns.map(|lun| lun.id.to_string()).collect()
    };
    let now = cached(target);
    (!now.is_empty() && earlier.is_none_or(|earlier| cached(earlier) != now)).then(|| {
        format!(
            "{} is for ESXi, which sends no flushes, so a power cut can lose its writes to LUN {}; \
             give write_cache = false",
            target.name,
            now.join(", ")
        )
    })
}

fn is_unencrypted(peer: &Peer) -> bool {
    let is_local = |host: &str| host.starts_with("127.") || ["localhost", "[::1]"].contains(&host);
    peer.base().is_ok_and(|url| url.scheme() == "http" && !url.host_str().is_some_and(is_local))
}
