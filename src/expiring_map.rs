//! A bounded map whose entries are forgotten after a while.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Instant;

/// Holds up to 16,384 entries, each until its own deadline. When it is full of live entries, new keys
/// are not stored, so use it only for what may be lost.
pub struct ExpiringMap<K, V>(HashMap<K, (V, Instant)>);

const MAX_ENTRIES: usize = 16 * 1024;

impl<K, V> Default for ExpiringMap<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Eq + Hash, V> ExpiringMap<K, V> {
    pub fn insert(&mut self, key: K, value: V, until: Instant, now: Instant) {
        if self.0.len() >= MAX_ENTRIES {
            self.0.retain(|_, (_, until)| now < *until);
        }
        if self.0.len() < MAX_ENTRIES || self.0.contains_key(&key) {
            self.0.insert(key, (value, until));
        }
    }

    pub fn get(&self, key: &K, now: Instant) -> Option<&V> {
        self.0.get(key).filter(|(_, until)| now < *until).map(|(value, _)| value)
    }

    pub fn remove(&mut self, key: &K, now: Instant) -> Option<V> {
        self.0.remove(key).filter(|(_, until)| now < *until).map(|(value, _)| value)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_full_map_takes_new_keys_only_in_place_of_expired_ones() {
        let (mut map, now) = (ExpiringMap::default(), Instant::now());
        let [soon, later] = [1, 2].map(|seconds| now + Duration::from_secs(seconds));
        (0..=MAX_ENTRIES).for_each(|key| map.insert(key, 'a', soon, now));
        map.insert(0, 'b', later, now);
        assert_eq!((map.get(&0, now), map.get(&MAX_ENTRIES, now)), (Some(&'b'), None));
        map.insert(MAX_ENTRIES, 'c', later, soon);
        assert_eq!((map.remove(&1, soon), map.remove(&MAX_ENTRIES, soon)), (None, Some('c')));
    }
}
