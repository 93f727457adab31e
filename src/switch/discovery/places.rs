//! Finds where each listed target really is, and the tag that a login there returns.
//!
//! A record that lacks the next hop's own address may be at another portal, or merely behind NAT.
//! Only the start of a login tells.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout_at};

use super::listing::{evident_tag, likeliest_tag, lists_our_address};
use super::sources::Sources;
use crate::initiator::Listed;
use crate::login;
use crate::net::HostPort;
use crate::switch::path::Path;
use crate::switch::upstream::backup_check::harmless_request;
use crate::switch::upstream::dial::Dialer;
use crate::switch::upstream::error::HopErrorKind;
use crate::switch::upstream::listings::{Listing, Place, addresses_of};
use crate::switch::upstream::other_portals::may_be_elsewhere;

/// For all the logins of one list.
const ASKING_TIME: Duration = Duration::from_secs(1);
const LOGINS_AT_ONCE: usize = 8;
/// A hop is asked again about a target that it lists elsewhere only after this long without a discovery.
const ABSENCE_TIME: Duration = Duration::from_secs(600);
/// A long list gives the worker's other connections a turn after this many records.
const RECORDS_PER_TURN: usize = 256;

struct Search<'a> {
    dialer: Dialer,
    sources: &'a Sources,
    path: &'a Path,
    /// Whether any record has the address that we know the hop by, which rules NAT out.
    knows_its_address: bool,
    deadline: Instant,
    /// The addresses of the records that the hop has refused during this search.
    refused: Mutex<HashSet<Vec<HostPort>>>,
}

/// Unless `wanted_by` has passed already, it is done before then.
pub async fn locate(
    dialer: &Dialer,
    sources: &Sources,
    path: &Path,
    records: Vec<Listed>,
    wanted_by: Instant,
) -> Arc<Listing> {
    let left = wanted_by.checked_duration_since(Instant::now());
    let search = &Search {
        dialer: dialer.aside(),
        sources,
        path,
        refused: Mutex::default(),
        knows_its_address: records.iter().any(|record| lists_our_address(record, path)),
        deadline: Instant::now() + left.map_or(ASKING_TIME, |left| ASKING_TIME.min(left / 2)),
    };
    let (mut names, mut merged) = (Vec::new(), HashMap::<_, Listed>::new());
    for (index, record) in records.into_iter().enumerate() {
        take_turns(index).await;
        // LIO has a record for each portal group of a target.
        if let Some(first) = merged.get_mut(&record.name) {
            first.addresses.extend(record.addresses);
        } else {
            names.push(record.name.clone());
            merged.insert(record.name.clone(), record);
        }
    }
    // One login can answer for all targets with the same addresses, so the first of each goes ahead.
    let (mut seen, mut rounds) = (HashSet::new(), [Vec::new(), Vec::new()]);
    for (index, record) in names.iter().filter_map(|name| merged.remove(name)).enumerate() {
        take_turns(index).await;
        rounds[usize::from(!seen.insert(addresses_of(&record)))].push(record);
    }
    let at_once = if path.hop.has_fixed_port() { 1 } else { LOGINS_AT_ONCE };
    let mut places = HashMap::with_capacity(names.len());
    for round in rounds {
        let mut found = stream::iter(round)
            .map(|record| async move { (search.place(&record).await, record.name) })
            .buffer_unordered(at_once);
        while let Some((place, name)) = found.next().await {
            places.insert(name, place);
            take_turns(places.len()).await;
        }
    }
    Arc::new(Listing { names, places })
}

async fn take_turns(done: usize) {
    if done % RECORDS_PER_TURN == RECORDS_PER_TURN - 1 {
        tokio::task::yield_now().await;
    }
}

impl Search<'_> {
    async fn elsewhere(&self, record: &Listed) -> Place {
        let portals = self.dialer.portals_of(&self.path.hop, record).await;
        self.dialer.next_hops.other_portals.remember(&self.path.hop, &record.name, portals.clone());
        Place::Elsewhere(portals)
    }

    async fn place(&self, record: &Listed) -> Place {
        let Self { dialer, sources, path, deadline, .. } = self;
        let (memory, hop, name) = (&dialer.next_hops.other_portals, &path.hop, &record.name);
        let is_doubtful = !record.addresses.is_empty()
            && !lists_our_address(record, path)
            && !memory.are_own(hop, record);
        if let Some(tag) = evident_tag(record, path).filter(|_| !is_doubtful) {
            return Place::Here(tag);
        }
        // Behind NAT, one target's refusal says nothing of another's, nor of its own a minute later.
        let is_like_a_refused = || self.refused.lock().contains(&addresses_of(record));
        let was_absent =
            || memory.recall(hop, name).is_some_and(|(_, since)| since.elapsed() < ABSENCE_TIME);
        if is_doubtful && self.knows_its_address && (was_absent() || is_like_a_refused()) {
            return self.elsewhere(record).await;
        }
        let mut answer = None;
        if Instant::now() < *deadline && sources.may_reach(name) {
            let request = harmless_request(sources.initiator(), name);
            answer = timeout_at(*deadline, dialer.reach_only((*path).clone(), &request)).await.ok();
        }
        let (is_absent, tag) = match answer {
            Some(Ok(contact)) => {
                let status = contact.response.header().login_status();
                if is_doubtful && status.is_success() {
                    memory.note_own(hop, record);
                }
                (may_be_elsewhere(status, hop), login::portal_group_tag(contact.response.data()))
            }
            Some(Err(error)) if error.kind == HopErrorKind::Forbidden => (true, None),
            _ => (self.knows_its_address || is_like_a_refused(), None),
        };
        if is_doubtful && is_absent {
            self.refused.lock().insert(addresses_of(record));
            return self.elsewhere(record).await;
        }
        let tag = evident_tag(record, path).or(tag);
        Place::Here(tag.unwrap_or_else(|| likeliest_tag(record, path)))
    }
}
