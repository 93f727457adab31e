//! Counts connections, in all and by address, against their limits.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::switch::settings::Settings;

/// This many connections over a limit get a login response that says so. Further ones are just closed.
const MAX_REFUSING: usize = 256;

/// Counts the connections of all portals.
#[derive(Clone, Default)]
pub struct ConnectionLimits(Arc<Mutex<Counts>>);

#[derive(Default)]
struct Counts {
    admitted: usize,
    refusing: usize,
    by_address: HashMap<IpAddr, usize>,
}

/// Counts a connection for as long as it exists, however that ends.
pub struct ConnectionPermit {
    limits: ConnectionLimits,
    address: IpAddr,
    /// Why it is only to be refused.
    pub refusal: Option<String>,
}

impl ConnectionLimits {
    pub fn permit(&self, settings: &Settings, from: SocketAddr) -> Option<ConnectionPermit> {
        let (mut counts, address) = (self.0.lock(), from.ip().to_canonical());
        let is_balancer = settings.trusted_proxies.iter().any(|proxy| proxy.matches(from));
        let refusal = if counts.admitted >= settings.max_connections {
            Some(format!("it has {} connections, its --max-connections", settings.max_connections))
        } else if !is_balancer
            && counts
                .by_address
                .get(&address)
                .is_some_and(|count| *count >= settings.max_per_address)
        {
            Some(format!(
                "it has {} connections from {address}, its --max-connections-per-address",
                settings.max_per_address
            ))
        } else {
            None
        };
        match refusal {
            Some(_) if counts.refusing >= MAX_REFUSING => return None,
            Some(_) => counts.refusing += 1,
            None => {
                counts.admitted += 1;
                *counts.by_address.entry(address).or_default() += 1;
            }
        }
        Some(ConnectionPermit { limits: self.clone(), address, refusal })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut counts = self.limits.0.lock();
        if self.refusal.is_some() {
            return counts.refusing -= 1;
        }
        counts.admitted -= 1;
        match counts.by_address.get_mut(&self.address) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.by_address.remove(&self.address)),
        }
    }
}
