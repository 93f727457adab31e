//! Sorts TCP segments into connections, and relates those to each other.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use super::conversation::Conversation;
use super::packets::Segment;
use super::reader::Monitors;
use crate::login::Identity;
use crate::monitor::{DeviceCache, Observed, duplicate_initiator};
use crate::pdu::{IscsiName, Isid};
use crate::trace::Record;

/// Past either of these, the connections that were quiet longest are given up.
const MAX_CONNECTIONS: usize = 16 * 1024;
const MAX_HELD_BYTES: usize = 64 << 20;
/// How long a connection that has ended is known, for its last packets.
const KEPT_AFTER_END: Duration = Duration::from_secs(60);
const MOST_ENDED: usize = 1024;
/// Of one initiator port and target, the latest that a new login is compared with.
const MOST_OF_NEXUS: usize = 64;
/// Some hosts send nothing at all while they are idle.
const KEPT_IN_SILENCE: Duration = Duration::from_secs(24 * 3600);

/// By their two addresses, the lower first.
type Key = [SocketAddr; 2];
type Nexus = (IscsiName, Isid, IscsiName);

fn nexus(identity: &Identity) -> Option<Nexus> {
    Some((identity.initiator.clone(), identity.isid, identity.target.clone()?))
}

/// Give it each segment with [`take`](Self::take), and empty `records` and `changed` after each call.
pub struct Dissector {
    /// Those of monitors that keep theirs.
    pub records: Vec<Record>,
    /// The connections that have begun, logged in or ended.
    pub changed: Vec<Observed>,
    /// Of all connections, as their sequence numbers show.
    pub missing_bytes: u64,
    open: foldhash::HashMap<Key, Conversation>,
    /// Into `open`. Both may still have keys that have gone, or that a later connection has.
    by_nexus: foldhash::HashMap<Nexus, VecDeque<Key>>,
    ended: VecDeque<Key>,
    monitors: Monitors,
    /// Those that are known to carry iSCSI.
    ports: Vec<u16>,
    devices: DeviceCache,
    held_bytes: usize,
    pub now: Option<SystemTime>,
}

impl Dissector {
    pub fn new(ports: &[u16], monitors: Monitors) -> Self {
        Self {
            records: Vec::new(),
            changed: Vec::new(),
            missing_bytes: 0,
            open: Default::default(),
            by_nexus: Default::default(),
            ended: VecDeque::new(),
            monitors,
            ports: ports.to_vec(),
            devices: DeviceCache::default(),
            held_bytes: 0,
            now: None,
        }
    }

    pub fn take(&mut self, segment: &Segment<'_>) {
        self.now = Some(segment.time);
        let key = [segment.from.min(segment.to), segment.from.max(segment.to)];
        if self.open.get(&key).is_some_and(|old| old.is_replaced_by(segment)) {
            self.remove(&key, "a new connection has its ports");
        }
        if self.open.len() >= MAX_CONNECTIONS || self.held_bytes > MAX_HELD_BYTES {
            let quietest = self.by_age().into_iter().take(self.open.len().div_ceil(4));
            quietest.for_each(|key| self.remove(&key, "there are too many connections to follow"));
        }
        let is_iscsi = || key.iter().any(|address| self.ports.contains(&address.port()));
        let conversation =
            self.open.entry(key).or_insert_with(|| Conversation::new(key, is_iscsi()));
        self.held_bytes -= conversation.held_bytes();
        let reader = &conversation.reader;
        let (was_named, was_missing) = (reader.identity.is_some(), reader.missing_bytes);
        let had_ended = conversation.has_ended;
        conversation.take(segment, &mut self.monitors);
        self.ended.extend((conversation.has_ended && !had_ended).then_some(key));
        self.held_bytes += conversation.held_bytes();
        let reader = &mut conversation.reader;
        self.missing_bytes = self.missing_bytes.saturating_add(reader.missing_bytes - was_missing);
        if !was_named && reader.identity.is_some() {
            self.introduce(&key, segment);
        } else {
            reader.take_news(&mut self.records, &mut self.changed);
        }
        if self.ended.len() > MOST_ENDED
            && let Some(oldest) = self.ended.pop_front()
            && self.open.get(&oldest).is_some_and(|it| it.has_ended)
        {
            self.remove(&oldest, "it has ended");
        }
    }

    /// Relates a new login to the connections that are open.
    fn introduce(&mut self, key: &Key, segment: &Segment<'_>) {
        let Some(mut conversation) = self.open.remove(key) else { return };
        let new = &mut conversation.reader;
        new.recall_devices(&self.devices);
        if let Some((identity, own)) =
            new.identity.clone().and_then(|it| Some((it.clone(), nexus(&it)?)))
        {
            let known = self.by_nexus.entry(own.clone()).or_default();
            known.retain(|other| other != key);
            known.truncate(MOST_OF_NEXUS - 1);
            known.push_front(*key);
            let others = known.iter().filter_map(|other| self.open.get(other)?.reader.session());
            for (other, monitor) in others.filter(|(other, _)| nexus(other).as_ref() == Some(&own))
            {
                if identity.tsih != 0 && other.tsih == identity.tsih {
                    new.join(monitor);
                } else if identity.tsih == 0
                    && monitor.labels.portal == segment.to
                    && monitor.labels.from.ip() != segment.from.ip()
                {
                    new.tell(duplicate_initiator(segment.from, monitor.labels.from, identity.isid));
                }
            }
        }
        new.take_news(&mut self.records, &mut self.changed);
        self.open.insert(*key, conversation);
    }

    fn by_age(&self) -> Vec<Key> {
        let age =
            |(key, open): (&Key, &Conversation)| (open.reader.is_open(), open.last_heard, *key);
        let mut by_age: Vec<_> = self.open.iter().map(age).collect();
        by_age.sort_unstable();
        by_age.into_iter().map(|(.., key)| key).collect()
    }

    fn remove(&mut self, key: &Key, why: &str) {
        if let Some(mut conversation) = self.open.remove(key) {
            self.held_bytes -= conversation.held_bytes();
            conversation.finish(&mut self.monitors);
            conversation.reader.give_up(why);
            if let Some(Entry::Occupied(mut known)) = conversation
                .reader
                .identity
                .as_ref()
                .and_then(nexus)
                .map(|it| self.by_nexus.entry(it))
            {
                known.get_mut().retain(|other| other != key);
                if known.get().is_empty() {
                    known.remove();
                }
            }
            conversation.reader.take_news(&mut self.records, &mut self.changed);
        }
    }

    /// Frees the connections that are over.
    pub fn forget_old(&mut self, now: SystemTime) {
        let is_old = |(_, it): &(&Key, &Conversation)| {
            let is_over = it.has_ended || !it.reader.is_open();
            let limit = if is_over { KEPT_AFTER_END } else { KEPT_IN_SILENCE };
            now.duration_since(it.last_heard).is_ok_and(|silence| silence > limit)
        };
        let old: Vec<_> = self.open.iter().filter(is_old).map(|(key, _)| *key).collect();
        old.iter().for_each(|key| self.remove(key, "it has been silent for a day"));
    }

    /// For a live source, every second or so. It is known to have worked up to `seen_until`. If it
    /// `has_dropped` packets, any connection may lack some.
    pub fn review(&mut self, now: SystemTime, seen_until: SystemTime, has_dropped: bool) {
        for conversation in self.open.values_mut().filter(|it| it.reader.is_open()) {
            self.held_bytes -= conversation.held_bytes();
            if has_dropped {
                conversation.reader.lose_track();
            }
            let was_missing = conversation.reader.missing_bytes;
            conversation.review_in_silence(now, seen_until, &mut self.monitors);
            self.held_bytes += conversation.held_bytes();
            let reader = &mut conversation.reader;
            self.missing_bytes =
                self.missing_bytes.saturating_add(reader.missing_bytes - was_missing);
            reader.take_news(&mut self.records, &mut self.changed);
        }
        self.end_replaced();
        self.forget_old(now);
    }

    /// A host that restarts closes nothing, and logs in again under the same name and ISID.
    fn end_replaced(&mut self) {
        let (mut newest, mut replaced) = (foldhash::HashMap::default(), Vec::new());
        for (key, conversation) in &self.open {
            let Some((identity, monitor)) = conversation.reader.session() else { continue };
            let labels = &monitor.labels;
            let port = (
                &identity.initiator,
                identity.isid,
                &identity.target,
                labels.from.ip(),
                labels.portal,
            );
            let own = (labels.session, conversation.last_heard, *key);
            let known = newest.entry(port).or_insert(own);
            let (older, newer) = (own.min(*known), own.max(*known));
            *known = newer;
            let has_stopped = older.1 + KEPT_AFTER_END < self.now.unwrap_or(newer.1);
            replaced.extend((older.0 != newer.0 && has_stopped).then_some(older.2));
        }
        replaced.iter().for_each(|key| self.remove(key, "its host has logged in again"));
    }

    /// At the end of the files. `empty` is called after each connection, until it returns false.
    pub fn finish(&mut self, mut empty: impl FnMut(&mut Self) -> bool) {
        for key in self.by_age() {
            let Some(mut conversation) = self.open.remove(&key) else { continue };
            conversation.finish(&mut self.monitors);
            self.now.into_iter().for_each(|end| conversation.reader.note_silence_until(end));
            conversation.reader.take_news(&mut self.records, &mut self.changed);
            if !empty(self) {
                return;
            }
        }
    }
}
