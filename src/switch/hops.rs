//! How the last login at each next hop went.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use parking_lot::Mutex;
use serde::Serialize;

use crate::net::HostPort;
use crate::table::Snapshot;

#[derive(Default)]
pub struct Hops(Mutex<HashMap<HostPort, (SystemTime, Option<String>)>>);

#[derive(Serialize, utoipa::ToSchema)]
pub struct HopView {
    address: String,
    /// `up`, `down`, or `unknown` if no login has gone there.
    state: &'static str,
    tried: Option<String>,
    error: Option<String>,
}

fn in_table(table: &Snapshot) -> impl Iterator<Item = &HostPort> {
    let mut seen = HashSet::new();
    table
        .routes()
        .iter()
        .flat_map(|route| &route.via)
        .map(|hop| &hop.address)
        .filter(move |address| seen.insert(*address))
}

impl Hops {
    pub(super) fn note(&self, address: &HostPort, error: Option<String>) {
        self.0.lock().insert(address.clone(), (SystemTime::now(), error));
    }

    pub(super) fn forget_others(&self, table: &Snapshot) {
        let known: HashSet<_> = in_table(table).collect();
        self.0.lock().retain(|address, _| known.contains(address));
    }

    pub fn list(&self, table: &Snapshot) -> Vec<HopView> {
        let outcomes = self.0.lock().clone();
        let view = |address: &HostPort| {
            let outcome = outcomes.get(address);
            HopView {
                address: address.to_string(),
                state: outcome
                    .map_or("unknown", |(_, error)| if error.is_some() { "down" } else { "up" }),
                tried: outcome
                    .map(|(time, _)| humantime::format_rfc3339_seconds(*time).to_string()),
                error: outcome.and_then(|(_, error)| error.clone()),
            }
        };
        in_table(table).map(view).collect()
    }
}
