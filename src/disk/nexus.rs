//! One initiator port's relationship with a device, for as long as it is logged in.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::claims::Scope;
use super::reservations::Port;
use super::state::Modes;
use super::{Device, Host, Mapped, Unit, pool};
use crate::scsi::{Lun, Sense};

/// A unit as one nexus sees it.
pub(super) struct Shown {
    pub unit: Arc<Unit>,
    /// Set while the host may take it for another disk that it has seen at this LUN.
    pub is_mistaken: AtomicBool,
}

/// What a session sends its commands and task management through.
pub struct Nexus {
    pub(super) device: Arc<Device>,
    pub(super) port: Port,
    pub(super) id: u64,
    pub(super) units: ArcSwap<BTreeMap<Lun, Shown>>,
    /// Set before any unit is left.
    pub(super) lost: AtomicBool,
    host: Host,
    has_inventory_changed: AtomicBool,
    /// The identity that the host knows at each LUN, also where there is no unit any more.
    known: Mutex<BTreeMap<Lun, Arc<[u8]>>>,
}

/// A task management function that aborts the commands of every initiator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    ClearTaskSet(Lun),
    Unit(Lun),
    Warm,
    Cold,
}

impl Nexus {
    pub(super) fn new(device: Arc<Device>, port: Port, host: Host) -> Self {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            device,
            port,
            id: LAST_ID.fetch_add(1, Relaxed),
            units: ArcSwap::default(),
            lost: AtomicBool::new(false),
            host,
            has_inventory_changed: AtomicBool::new(false),
            known: Mutex::default(),
        }
    }

    pub fn account(&self) -> Option<&str> {
        self.host.account.as_deref()
    }

    /// Joins the units that are new to this host, and leaves those that it no longer sees.
    pub(super) fn show(&self, all: &BTreeMap<Lun, Mapped>) {
        let mut known = self.known.lock();
        if self.lost.load(Relaxed) {
            return;
        }
        let old = self.units.load_full();
        let mut left: HashSet<_> = old.values().map(|shown| Arc::as_ptr(&shown.unit)).collect();
        let (mut new, mut has_changed) = (BTreeMap::new(), false);
        for (lun, Mapped { unit, .. }) in all.iter().filter(|(_, at)| (at.is_shown_to)(&self.host))
        {
            if !left.remove(&Arc::as_ptr(unit)) {
                unit.state.lock().join(&self.port, self.id);
            }
            let is_mistaken = *known.entry(*lun).or_insert_with(|| unit.naa.clone()) != unit.naa;
            // There is no 3F/03 for a mistaken unit. Linux would ask again, and keep its filesystem.
            has_changed |= old.get(lun).is_none_or(|shown| !Arc::ptr_eq(&shown.unit, unit));
            new.insert(*lun, Shown { unit: unit.clone(), is_mistaken: is_mistaken.into() });
        }
        self.has_inventory_changed.fetch_or(has_changed || old.len() != new.len(), Relaxed);
        self.units.store(Arc::new(new));
        for Shown { unit, .. } in old.values().filter(|at| left.contains(&Arc::as_ptr(&at.unit))) {
            unit.state.lock().leave(&self.port, self.id);
        }
    }

    /// The host has asked what is at this LUN, so it no longer takes it for an earlier disk.
    pub(super) fn note_identified(&self, lun: Lun, unit: &Arc<Unit>) {
        let mut known = self.known.lock();
        if let Some(shown) = self.units.load().get(&lun).filter(|at| Arc::ptr_eq(&at.unit, unit)) {
            known.insert(lun, unit.naa.clone());
            shown.is_mistaken.store(false, Relaxed);
        }
    }

    pub fn has_unit(&self, lun: Lun) -> bool {
        self.units.load().contains_key(&lun)
    }

    /// Whether the list of units has changed since this was last asked.
    pub(super) fn take_inventory_change(&self) -> bool {
        self.has_inventory_changed.load(Relaxed) && self.has_inventory_changed.swap(false, Relaxed)
    }

    /// Raises a unit attention for this nexus alone.
    pub fn tell(&self, lun: Lun, sense: Sense) {
        if let Some(shown) = self.units.load().get(&lun) {
            shown.unit.state.lock().tell(&self.port, sense);
        }
    }

    /// I_T nexus loss: commands that have not begun never will, and a RESERVE is released.
    pub fn lose(&self) {
        let _no_change = self.known.lock();
        if self.lost.swap(true, Relaxed) {
            return;
        }
        let has_inventory_changed = self.take_inventory_change();
        for (index, Shown { unit, .. }) in self.units.load().values().enumerate() {
            let mut state = unit.state.lock();
            if has_inventory_changed && index == 0 {
                state.tell(&self.port, Sense::LUNS_CHANGED);
            }
            state.leave(&self.port, self.id);
        }
    }

    /// Aborts every initiator's commands on the units in question, of those that this host sees.
    /// `done` is called once for each, when nothing that was aborted can change it any more.
    /// Returns how many there are.
    pub fn reset(&self, reset: Reset, done: impl Fn() + Clone + Send + 'static) -> usize {
        let units = self.units.load();
        let affected = units.iter().filter(|(lun, _)| match reset {
            Reset::ClearTaskSet(only) | Reset::Unit(only) => **lun == only,
            Reset::Warm | Reset::Cold => true,
        });
        affected.map(|(_, shown)| self.reset_unit(shown.unit.clone(), reset, done.clone())).count()
    }

    fn reset_unit(&self, unit: Arc<Unit>, reset: Reset, done: impl FnOnce() + Send + 'static) {
        unit.state.lock().ports.values_mut().for_each(|port| port.aborts += 1);
        let attention = match reset {
            // With TAS set, the others learn of it by the status of their commands.
            Reset::ClearTaskSet(_) => None,
            Reset::Unit(_) => Some(Sense::UNIT_RESET),
            Reset::Warm => Some(Sense::RESET),
            Reset::Cold => Some(Sense::POWERED_ON),
        };
        let port = self.port.clone();
        pool::spawn(async move {
            // Under this claim, no reservation command that is running can undo the reset.
            let claim = unit.claim(&port, Scope::State).await;
            if let Some(attention) = attention {
                let mut state = unit.state.lock();
                state.reservations.reset(reset == Reset::Cold);
                let modes = Modes::default_of(&state.description);
                unit.set_modes(&mut state, modes);
                state.ports.values_mut().for_each(|port| port.tray.is_locked = false);
                state.tell_all(None, attention);
            }
            drop(claim);
            unit.drain(|_, _| true).await;
            done();
        });
    }
}

impl Drop for Nexus {
    fn drop(&mut self) {
        self.lose();
    }
}
