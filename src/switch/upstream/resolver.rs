//! Looks up the names of next hops, and keeps the last good answer for when DNS fails or hangs.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::timeout_at;

use super::error::HopError;
use crate::net::{Host, canonical};
use crate::table::NextHop;

const MAX_NAMES: usize = 64 * 1024;
/// A storm of logins costs one lookup of a name in this time.
const FRESH_FOR: Duration = Duration::from_millis(250);
/// A resolver that is well answers within this, so that a login sees a change at once.
const SHORT_WAIT: Duration = Duration::from_millis(50);

#[derive(Default)]
struct Known {
    /// The last good answer.
    addresses: Vec<SocketAddr>,
    error: String,
    asked: Option<Instant>,
    is_asking: bool,
}

/// At most one lookup of each name is under way.
#[derive(Default)]
pub struct Resolver(Mutex<HashMap<String, Arc<watch::Sender<Known>>>>);

impl Resolver {
    /// The hop's addresses that its source address can reach. Only a name that has never had an answer
    /// waits for one. A hop that dials this switch has the unspecified address.
    pub async fn resolve(&self, hop: &NextHop) -> Result<Vec<SocketAddr>, HopError> {
        let Some(portal) = hop.address.portal() else {
            return Ok(vec![(Ipv4Addr::UNSPECIFIED, 0).into()]);
        };
        let mut addresses = match &portal.host {
            Host::Ip(ip) => vec![SocketAddr::new(*ip, 0)],
            Host::Name(name) => self.look_up(name).await?,
        };
        addresses
            .retain(|address| hop.bind.is_none_or(|bind| bind.0.is_ipv4() == address.is_ipv4()));
        addresses.iter_mut().for_each(|address| address.set_port(portal.port));
        Ok(addresses)
    }

    async fn look_up(&self, name: &str) -> Result<Vec<SocketAddr>, HopError> {
        let entry = self.entry(name);
        let is_stale = entry.send_if_modified(|known| {
            let is_fresh = known.asked.is_some_and(|asked| asked.elapsed() < FRESH_FOR);
            let is_stale = !known.is_asking && (!is_fresh || known.addresses.is_empty());
            if is_stale {
                (known.asked, known.is_asking) = (Some(Instant::now()), true);
            }
            is_stale
        });
        if is_stale {
            let (entry, name) = (entry.clone(), name.to_owned());
            tokio::task::spawn_blocking(move || ask(&name, &entry));
        }
        let mut changes = entry.subscribe();
        let asked = entry.borrow().asked.unwrap_or_else(Instant::now);
        let answered = changes.wait_for(|known| !known.is_asking);
        drop(timeout_at((asked + SHORT_WAIT).into(), answered).await);
        drop(changes.wait_for(|known| !known.is_asking || !known.addresses.is_empty()).await);
        let known = entry.borrow();
        match known.addresses.is_empty() {
            true => Err(format!("cannot resolve {name}: {}", known.error).into()),
            false => Ok(known.addresses.clone()),
        }
    }

    fn entry(&self, name: &str) -> Arc<watch::Sender<Known>> {
        let mut names = self.0.lock();
        if names.len() >= MAX_NAMES && !names.contains_key(name) {
            let oldest = names.iter().min_by_key(|(_, entry)| entry.borrow().asked);
            if let Some(oldest) = oldest.map(|(name, _)| name.clone()) {
                names.remove(&oldest);
            }
        }
        names.entry(name.to_owned()).or_default().clone()
    }
}

fn ask(name: &str, entry: &watch::Sender<Known>) {
    let answer = (name, 0).to_socket_addrs();
    entry.send_modify(|known| {
        known.is_asking = false;
        match answer {
            Ok(addresses) => known.addresses = addresses.map(canonical).collect(),
            Err(error) => known.error = error.to_string(),
        }
    });
}
