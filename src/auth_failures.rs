//! Counts failed attempts to authenticate.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub const MAX_FAILURES: u32 = 64;
const PERIOD: Duration = Duration::from_secs(60);
const MAX_ACCOUNTS: usize = 16 * 1024;
const MAX_NAME: usize = 255;

/// Recent failures to authenticate. They are counted by address and account, so that one host with
/// an old secret does not lock out every host behind the same address.
#[derive(Default)]
pub struct AuthFailures(Mutex<Counts>);

struct Counts {
    since: Instant,
    /// Once it is full, further accounts of an address share the entry without a name.
    failures: HashMap<(IpAddr, String), u32>,
}

impl Default for Counts {
    fn default() -> Self {
        Self { since: Instant::now(), failures: HashMap::new() }
    }
}

impl Counts {
    fn key(&mut self, from: IpAddr, account: &str, now: Instant) -> (IpAddr, String) {
        if now.saturating_duration_since(self.since) >= PERIOD {
            *self = Self { since: now, failures: HashMap::new() };
        }
        let key = (from, account[..account.floor_char_boundary(MAX_NAME)].to_owned());
        if self.failures.len() < MAX_ACCOUNTS || self.failures.contains_key(&key) {
            key
        } else {
            (from, String::new())
        }
    }
}

impl AuthFailures {
    pub fn are_used_up(&self, from: IpAddr, account: &str, now: Instant) -> bool {
        let mut counts = self.0.lock();
        let key = counts.key(from, account, now);
        counts.failures.get(&key).is_some_and(|count| *count >= MAX_FAILURES)
    }

    pub fn fail(&self, from: IpAddr, account: &str, now: Instant) {
        let mut counts = self.0.lock();
        let key = counts.key(from, account, now);
        if counts.failures.len() < 2 * MAX_ACCOUNTS || counts.failures.contains_key(&key) {
            *counts.failures.entry(key).or_default() += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_lock_one_account_at_one_address_for_a_while() {
        let (attempts, [here, there], now) = (
            AuthFailures::default(),
            [1, 2].map(|last| IpAddr::from([192, 0, 2, last])),
            Instant::now(),
        );
        (0..MAX_FAILURES).for_each(|_| attempts.fail(here, "a", now));
        let asked =
            [(here, "a", now), (here, "b", now), (there, "a", now), (here, "a", now + PERIOD)];
        assert_eq!(
            asked.map(|(from, account, time)| attempts.are_used_up(from, account, time)),
            [true, false, false, false]
        );
    }
}
