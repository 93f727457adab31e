//! Discovery of an intercepted host. It gets the array's own list, word for word, since those addresses
//! lead through the switch anyway.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::time::timeout;

use super::background::off_the_worker;
use super::listing::USUAL_TAG;
use super::login::Authenticating;
use crate::initiator::TargetAddress;
use crate::net::Host;
use crate::pdu::{IscsiName, text};
use crate::relay::close_reason::CloseReason;
use crate::relay::send_targets::SendTargets;
use crate::rules::matcher::session_denial;
use crate::switch::live_table::InForce;
use crate::switch::login::context::LoginContext;
use crate::table::{AS_ASKED, Arrival};
use crate::trace::{Labels, Party};

/// One host's view of the table.
struct Viewer {
    in_force: Arc<InForce>,
    labels: Arc<Labels>,
    arrival: Arrival,
}

/// The reply to one SendTargets of a discovery session.
pub async fn list(
    login: &LoginContext<'_>,
    array: &mut Authenticating,
    wanted: Option<IscsiName>,
) -> Result<Vec<u8>, CloseReason> {
    let failed = |what: String| CloseReason::fault(Party::Target, format!("{} {what}", array.path));
    let session = array.session.as_mut().ok_or_else(|| failed("has closed".to_owned()))?;
    let asking = session.send_targets_verbatim(wanted.as_ref().map_or("All", IscsiName::as_str));
    let listing = timeout(login.switch.settings.upstream_time(), asking)
        .await
        .map_err(|_| failed("did not list its targets in time".to_owned()))?
        .map_err(|error| failed(error.to_string()))?;
    let (labels, arrival) = (login.leg.monitor.labels.clone(), login.arrival.clone());
    let viewer = Viewer { in_force: login.switch.table.in_force(), labels, arrival };
    Ok(off_the_worker(move || viewer.without_denied(&viewer.with_moved(listing, wanted))).await)
}

/// Handles SendTargets within a normal session.
pub fn in_session(login: &LoginContext<'_>) -> SendTargets {
    let (table, arrival) = (login.switch.table.clone(), login.arrival.clone());
    let labels = login.leg.monitor.labels.clone();
    SendTargets::new(Box::new(move |listing| {
        Viewer { in_force: table.in_force(), labels: labels.clone(), arrival: arrival.clone() }
            .without_denied(listing)
    }))
}

fn value_of(item: &[u8], key: &str) -> Option<String> {
    text::has_key(item, key).then(|| text::pairs(item).next())?.map(|pair| pair.value.into_owned())
}

impl Viewer {
    /// Adds the targets that a route serves at this very portal, which the array may no longer have.
    fn with_moved(&self, mut listing: Vec<u8>, wanted: Option<IscsiName>) -> Vec<u8> {
        let routes = self.in_force.table.reachable(&self.arrival);
        let at_this_portal =
            routes.iter().filter(|route| !route.portal.is_empty() && route.serves(None));
        let listed = crate::initiator::parse_listing(&listing);
        for name in at_this_portal.filter_map(|route| route.only_target()) {
            let is_new = listed.iter().all(|record| record.name != *name);
            if is_new && wanted.as_ref().is_none_or(|wanted| wanted == name) {
                listing.extend(listing.last().is_some_and(|last| *last != 0).then_some(0));
                text::push(&mut listing, "TargetName", name);
                let address = format_args!("{},{USUAL_TAG}", self.arrival.portal);
                text::push(&mut listing, "TargetAddress", address);
            }
        }
        listing
    }

    fn is_denied(&self, target: &IscsiName, portal: SocketAddr) -> bool {
        let InForce { table, rules } = &*self.in_force;
        let route = table.lookup(&Arrival { portal, ..self.arrival.clone() }, target);
        let route = Some(route.map_or(AS_ASKED, |route| route.name.as_str()).to_owned());
        let labels =
            Labels { portal, target: Some(target.clone()), route, ..Labels::clone(&self.labels) };
        session_denial(rules, &labels).is_some()
    }

    /// Leaves out each address at which a rule denies the login, and each target that then has none.
    fn without_denied(&self, listing: &[u8]) -> Vec<u8> {
        let items: Vec<_> = text::items(listing).collect();
        let mut kept = Vec::new();
        for record in items.chunk_by(|_, next| !text::has_key(next, "TargetName")) {
            let name = value_of(record[0], "TargetName").and_then(|it| IscsiName::new(&it).ok());
            let is_denied = |portal| name.as_ref().is_some_and(|name| self.is_denied(name, portal));
            let is_open = |item: &[u8]| {
                let address = TargetAddress::parse(&value_of(item, "TargetAddress")?).address;
                Some(!is_denied(match address.map(|it| (it.host, it.port)) {
                    Some((Host::Ip(ip), port)) => (ip, port).into(),
                    _ => self.arrival.portal,
                }))
            };
            let open: Vec<_> = record.iter().map(|item| is_open(item)).collect();
            let is_listed = open.iter().flatten().copied().max();
            if is_listed.unwrap_or_else(|| !is_denied(self.arrival.portal)) {
                let shown = record.iter().zip(open).filter(|(_, is_open)| *is_open != Some(false));
                kept.extend(shown.flat_map(|(item, _)| item.iter().chain(&[0])));
            }
        }
        kept
    }
}
