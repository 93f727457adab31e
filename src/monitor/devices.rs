//! The types of the logical units that one initiator sees at one target.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::pdu::{IscsiName, LunField, Pdu};
use crate::scsi::{Command, Device, Lun};

const MAX_LUNS: usize = 1024;
/// The cache is thinned out after this many new entries, and then keeps as many that are not in use.
const MAX_IDLE: usize = 4096;

/// In order of LUN field. The field is not decoded, since targets differ in which fields name the same
/// unit: what was learnt by one spelling must not vouch for another.
type List = Arc<Vec<(u64, Device)>>;

#[derive(Default)]
struct Shared {
    list: Mutex<List>,
    version: AtomicU64,
}

/// One connection's handle on the types. It reads a copy of its own, and so takes no lock until they change.
#[derive(Clone, Default)]
pub struct Devices {
    shared: Arc<Shared>,
    copy: List,
    version: u64,
}

fn find(list: &[(u64, Device)], field: LunField) -> Option<Device> {
    let index = list.binary_search_by_key(&field.0, |(field, _)| *field).ok()?;
    list.get(index).map(|(_, device)| *device)
}

/// Whether some target would take both fields for the same unit.
fn may_be_same(one: u64, other: u64) -> bool {
    let readings =
        |field| [Lun::decode(field), Lun::without_bus(field).unwrap_or(Lun::decode(field))];
    readings(one).iter().any(|lun| readings(other).contains(lun))
}

impl Devices {
    fn is_current(&self) -> bool {
        self.version == self.shared.version.load(Ordering::Acquire)
    }

    /// Brings the copy up to date, so that [`Self::get`] needs no lock.
    #[inline]
    pub fn refresh(&mut self) {
        if !self.is_current() {
            let list = self.shared.list.lock();
            (self.copy, self.version) = (list.clone(), self.shared.version.load(Ordering::Acquire));
        }
    }

    #[inline]
    pub fn get(&self, field: LunField) -> Option<Device> {
        match self.is_current() {
            true => find(&self.copy, field),
            false => find(&self.shared.list.lock(), field),
        }
    }

    /// The command in a SCSI Command PDU.
    #[inline]
    pub fn command_in(&self, pdu: &Pdu) -> Command {
        Command { device: self.get(pdu.header().lun()), ..Command::of(pdu) }
    }

    fn change(&self, change: impl FnOnce(&mut Vec<(u64, Device)>)) {
        let mut list = self.shared.list.lock();
        change(Arc::make_mut(&mut list));
        self.shared.version.fetch_add(1, Ordering::Release);
    }

    pub fn learn(&self, field: LunField, device: Device) {
        if self.get(field) == Some(device) {
            return;
        }
        self.change(|list| {
            list.retain(|(other, known)| *known == device || !may_be_same(*other, field.0));
            // A disk loses least by being unknown.
            if list.len() >= MAX_LUNS
                && let Some(index) = list.iter().rposition(|(_, known)| !known.has_own_commands())
            {
                list.remove(index);
            }
            if let Err(index) = list.binary_search_by_key(&field.0, |(field, _)| *field)
                && list.len() < MAX_LUNS
            {
                list.insert(index, (field.0, device));
            }
        });
    }

    /// Forgets a unit, by every spelling of its LUN.
    pub fn forget(&self, field: LunField) {
        let is_it = |(other, _): &(u64, Device)| may_be_same(*other, field.0);
        if self.shared.list.lock().iter().any(is_it) {
            self.change(|list| list.retain(|entry| !is_it(entry)));
        }
    }

    pub fn forget_all(&self) {
        self.change(Vec::clear);
    }
}

/// An initiator, a target and a way to it.
type Key = (IscsiName, IscsiName, String);

/// Keeps the types between logins, because an initiator that recovers a session does not ask again.
#[derive(Default)]
pub struct DeviceCache(Mutex<Entries>);

#[derive(Default)]
struct Entries {
    /// Each with the number of the login that last used it.
    by_key: HashMap<Key, (Arc<Shared>, u64)>,
    logins: u64,
    added: usize,
}

impl DeviceCache {
    /// The types for a new connection that reaches its target by `way`. If nothing has gone that way
    /// yet, it shares those of one of `other_ways` to the same target.
    pub fn open(
        &self,
        initiator: &IscsiName,
        target: &IscsiName,
        way: String,
        other_ways: impl IntoIterator<Item = String>,
    ) -> Devices {
        let key = |way| (initiator.clone(), target.clone(), way);
        let keys: Vec<_> = [way.clone()].into_iter().chain(other_ways).map(key).collect();
        let entries = &mut *self.0.lock();
        let known = keys.iter().find_map(|key| entries.by_key.get(key));
        let shared = known.map(|(shared, _)| shared.clone()).unwrap_or_default();
        entries.logins += 1;
        let earlier = entries.by_key.insert(key(way), (shared.clone(), entries.logins));
        entries.added += usize::from(earlier.is_none());
        if entries.added >= MAX_IDLE {
            entries.thin_out();
        }
        // At version 0 the list is empty, as this copy is.
        Devices { shared, ..Devices::default() }
    }
}

impl Entries {
    /// Of the entries that no connection uses, keeps the latest that know more than disks.
    fn thin_out(&mut self) {
        let mut holders = HashMap::<_, usize>::new();
        for (shared, _) in self.by_key.values() {
            *holders.entry(Arc::as_ptr(shared)).or_default() += 1;
        }
        let mut idle: Vec<_> = (self.by_key.values())
            .filter(|(shared, _)| {
                holders.get(&Arc::as_ptr(shared)) == Some(&Arc::strong_count(shared))
            })
            .map(|(shared, login)| {
                (shared.list.lock().iter().any(|(_, device)| device.has_own_commands()), *login)
            })
            .collect();
        idle.sort_unstable();
        idle.truncate(idle.len().saturating_sub(MAX_IDLE));
        let dropped: foldhash::HashSet<_> = idle.into_iter().map(|(_, login)| login).collect();
        self.by_key.retain(|_, (_, login)| !dropped.contains(login));
        self.added = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(cache: &DeviceCache, host: usize, ways: &[&str]) -> Devices {
        let name = |text: String| IscsiName::new(&text).unwrap();
        let (host, target) =
            (name(format!("iqn.2026-12.test:{host}")), name("iqn.2026-12.test:t".into()));
        cache.open(&host, &target, ways[0].into(), ways.iter().map(ToString::to_string))
    }

    const ONE: LunField = LunField(1 << 48);

    #[test]
    fn types_are_shared_along_a_route_and_no_further() {
        let cache = DeviceCache::default();
        let (first, second) = (open(&cache, 0, &["a"]), open(&cache, 0, &["a"]));
        first.learn(ONE, Device::Tape);
        assert_eq!(second.get(ONE), Some(Device::Tape));
        drop((first, second));
        assert_eq!(open(&cache, 0, &["b", "a"]).get(ONE), Some(Device::Tape));
        assert_eq!(open(&cache, 0, &["c"]).get(ONE), None);
        assert_eq!(open(&cache, 1, &["a"]).get(ONE), None);
    }

    #[test]
    fn another_spelling_of_a_lun_can_only_take_knowledge_away() {
        let devices = Devices::default();
        for alias in [0x4001 << 48, 0x0101 << 48].map(LunField) {
            devices.learn(ONE, Device::Optical);
            assert_eq!(devices.get(alias), None);
            devices.learn(alias, Device::Disk);
            assert_eq!(devices.get(ONE), None);
        }
    }

    #[test]
    fn disks_make_room_for_tapes() {
        let cache = DeviceCache::default();
        let devices = open(&cache, 0, &["a"]);
        (2..3000).for_each(|lun| devices.learn(LunField(Lun(lun).encode()), Device::Disk));
        devices.learn(ONE, Device::Tape);
        assert_eq!(devices.shared.list.lock().len(), MAX_LUNS);
        drop(devices);
        let in_use = open(&cache, 1, &["a"]);
        (2..5 * MAX_IDLE).for_each(|host| drop(open(&cache, host, &["a"])));
        assert!(cache.0.lock().by_key.len() <= 2 * MAX_IDLE + 2);
        assert_eq!(open(&cache, 0, &["a"]).get(ONE), Some(Device::Tape));
        assert!(Arc::ptr_eq(&in_use.shared, &open(&cache, 1, &["a"]).shared));
    }
}
