//! A SCSI target device: its units, and who sees each.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Nexus, Unit};
use crate::scsi::Lun;

/// Who is behind an initiator port.
#[derive(Clone)]
pub struct Host {
    pub name: String,
    /// The account that it has logged in with.
    pub account: Option<String>,
}

/// A unit at a LUN.
#[derive(Clone)]
pub struct Mapped {
    pub unit: Arc<Unit>,
    pub is_shown_to: Arc<dyn Fn(&Host) -> bool + Send + Sync>,
}

/// A SCSI target device. Each session calls [`Device::join`] and sends its commands through the
/// [`Nexus`] that it gets.
pub struct Device {
    pub(super) name: String,
    /// The name of its one target port.
    pub(super) port_name: String,
    members: Mutex<Members>,
}

#[derive(Default)]
struct Members {
    units: BTreeMap<Lun, Mapped>,
    nexuses: Vec<Weak<Nexus>>,
}

impl Device {
    pub fn new(name: String, port_name: String) -> Arc<Self> {
        Arc::new(Self { name, port_name, members: Mutex::default() })
    }

    pub fn set_units(&self, units: BTreeMap<Lun, Mapped>) {
        let mut members = self.members.lock();
        members.nexuses.iter().filter_map(Weak::upgrade).for_each(|nexus| nexus.show(&units));
        members.units = units;
    }

    /// `port` is the initiator port's name, which reservations hang on.
    pub fn join(self: &Arc<Self>, port: &str, host: Host) -> Arc<Nexus> {
        let nexus = Arc::new(Nexus::new(self.clone(), port.into(), host));
        let mut members = self.members.lock();
        nexus.show(&members.units);
        nexus.take_inventory_change();
        if members.nexuses.len() == members.nexuses.capacity() {
            members.nexuses.retain(|nexus| nexus.strong_count() > 0);
        }
        members.nexuses.push(Arc::downgrade(&nexus));
        nexus
    }
}
