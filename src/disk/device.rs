//! A SCSI target device, and the initiator ports that are joined to it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;

use super::reservations::Port;
use super::unit::Modes;
use super::{Access, Unit};
use crate::scsi::{Lun, Sense};

/// A SCSI target device: a set of logical units by LUN. Each session calls [`Device::join`] and
/// sends its commands through the [`Nexus`] that it gets.
pub struct Device {
    pub(super) name: String,
    /// The name of its one target port.
    pub(super) port_name: String,
    pub(super) units: ArcSwap<BTreeMap<Lun, Arc<Unit>>>,
    /// Counts changes to the list of units.
    inventory: AtomicU64,
}

/// One initiator port's relationship with a device, for as long as it is logged in.
pub struct Nexus {
    pub(super) device: Arc<Device>,
    pub(super) port: Port,
    inventory_seen: AtomicU64,
    /// Set under each unit's lock before it is read there.
    pub(super) lost: AtomicBool,
}

/// A task management function that aborts the commands of every initiator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reset {
    ClearTaskSet(Lun),
    Unit(Lun),
    Warm,
    Cold,
}

impl Device {
    pub fn new(name: String, port_name: String) -> Arc<Self> {
        Arc::new(Self { name, port_name, units: ArcSwap::default(), inventory: AtomicU64::new(0) })
    }

    pub fn set_units(&self, units: BTreeMap<Lun, Arc<Unit>>) {
        let old = self.units.swap(Arc::new(units.clone()));
        if !old.keys().eq(units.keys())
            || !old.values().map(Arc::as_ptr).eq(units.values().map(Arc::as_ptr))
        {
            self.inventory.fetch_add(1, Relaxed);
        }
    }

    /// `port` is the initiator port's name, which reservations hang on.
    pub fn join(self: &Arc<Self>, port: &str) -> Arc<Nexus> {
        let port: Port = port.into();
        self.units.load().values().for_each(|unit| unit.state.lock().port(&port).present = true);
        let inventory_seen = AtomicU64::new(self.inventory.load(Relaxed));
        Arc::new(Nexus { device: self.clone(), port, inventory_seen, lost: AtomicBool::new(false) })
    }
}

impl Nexus {
    pub fn has_unit(&self, lun: Lun) -> bool {
        self.device.units.load().contains_key(&lun)
    }

    /// Whether the list of units has changed since this was last asked.
    pub(super) fn take_inventory_change(&self) -> bool {
        let current = self.device.inventory.load(Relaxed);
        self.inventory_seen.load(Relaxed) != current
            && self.inventory_seen.swap(current, Relaxed) != current
    }

    /// Raises a unit attention for this nexus alone.
    pub fn tell(&self, lun: Lun, sense: Sense) {
        if let Some(unit) = self.device.units.load().get(&lun) {
            unit.state.lock().tell(&self.port, sense);
        }
    }

    /// I_T nexus loss: commands that have not begun never will, and a RESERVE is released.
    pub fn lose(&self) {
        if self.lost.swap(true, Relaxed) {
            return;
        }
        for unit in self.device.units.load().values() {
            let mut state = unit.state.lock();
            let held_reserve = state.reservations.release_plain(&self.port);
            let attentions = state.ports.remove(&self.port).map(|port| port.attentions);
            let mut attentions = attentions.unwrap_or_default();
            if held_reserve {
                attentions.raise(Sense::NEXUS_LOST);
            }
            // Pending unit attentions are kept only for a port that takes part in a reservation.
            if !attentions.is_empty()
                && (held_reserve || state.reservations.is_registered(&self.port))
            {
                std::iter::from_fn(|| attentions.take())
                    .for_each(|sense| state.tell(&self.port, sense));
            }
        }
    }

    /// Aborts every initiator's commands on the units in question. `done` is called once for each
    /// of those units, when nothing that was aborted can touch it any more; returns how many.
    pub fn reset(&self, reset: Reset, done: impl Fn() + Clone + Send + 'static) -> usize {
        let units = self.device.units.load();
        let affected = units.iter().filter(|(lun, _)| match reset {
            Reset::ClearTaskSet(only) | Reset::Unit(only) => **lun == only,
            Reset::Warm | Reset::Cold => true,
        });
        affected.map(|(_, unit)| reset_unit(unit, reset, done.clone())).count()
    }
}

impl Drop for Nexus {
    fn drop(&mut self) {
        self.lose();
    }
}

fn reset_unit(unit: &Arc<Unit>, reset: Reset, done: impl FnOnce() + Send + 'static) {
    unit.state.lock().ports.values_mut().for_each(|port| port.aborts += 1);
    let resetting = unit.clone();
    // The reset runs under a claim on the unit, so that a running reservation command cannot undo
    // it.
    unit.run_claimed(Access::Unit, move |claim| {
        let attention = match reset {
            // With TAS set, the others learn of it by the status of their commands.
            Reset::ClearTaskSet(_) => None,
            Reset::Unit(_) => Some(Sense::UNIT_RESET),
            Reset::Warm => Some(Sense::RESET),
            Reset::Cold => Some(Sense::POWERED_ON),
        };
        if let Some(attention) = attention {
            let mut state = resetting.state.lock();
            state.reservations.reset(reset == Reset::Cold);
            resetting.set_modes(&mut state, Modes::DEFAULT);
            state.tell_all(None, attention);
        }
        drop(claim);
        done();
    });
}
