//! Who may use a unit: RESERVE and RELEASE (SPC-2) and persistent reservations (SPC-4, 5.13).

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::outcome::{Fault, Outcome, require};
use crate::durable_file;
use crate::scsi::Sense;

const MAX_REGISTRATIONS: usize = 1024;

/// An initiator port's name.
pub type Port = Arc<str>;

/// What a command needs, as far as reservations are concerned (SPC-4, table 65; SBC-3, table 13).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Never refused, and blind to unit attentions.
    Identify,
    /// Never refused, or judges for itself.
    Free,
    /// Refused only by another's RESERVE.
    Status,
    Read,
    /// Changes or flushes the unit, but not its blocks.
    Control,
    Write,
}

impl Class {
    pub fn changes_medium(self) -> bool {
        self == Self::Write
    }
}

/// The TYPE field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Type(pub u8);

impl Type {
    pub fn is_valid(self) -> bool {
        matches!(self.0, 1 | 3 | 5..=8)
    }

    fn lets_others_read(self) -> bool {
        matches!(self.0, 1 | 5 | 7)
    }

    fn admits_registrants(self) -> bool {
        self.0 >= 5
    }

    fn is_held_by_all_registrants(self) -> bool {
        self.0 >= 7
    }
}

/// A persistent reservation: its type and its holder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservation {
    #[serde(rename = "type")]
    pub kind: Type,
    /// None if all registrants hold it.
    holder: Option<Port>,
}

/// The registrations and reservations of one unit. The serialized fields are the format of the
/// unit's reservation file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reservations {
    pub keys: BTreeMap<Port, u64>,
    pub reservation: Option<Reservation>,
    #[serde(skip)]
    pub generation: u32,
    /// APTPL.
    #[serde(skip)]
    pub persists: bool,
    /// The holder of a RESERVE.
    #[serde(skip)]
    plain_holder: Option<Port>,
}

/// What a change means for other ports.
#[derive(Default)]
pub struct Effects {
    pub attentions: Vec<(Port, Sense)>,
    pub preempted: Vec<Port>,
}

impl Reservations {
    pub fn load(file: &Path) -> io::Result<Self> {
        match fs::read(file) {
            Ok(json) => Ok(Self { persists: true, ..serde_json::from_slice(&json)? }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => Err(error),
        }
    }

    /// The change is durable when this returns, and so before the command's status.
    pub fn store(&self, file: &Path) -> io::Result<()> {
        if self.persists {
            return durable_file::replace(file, &serde_json::to_vec_pretty(self)?);
        }
        if file.exists() {
            fs::remove_file(file)?;
        }
        durable_file::sync_directory_of(file)
    }

    pub fn permits(&self, port: &Port, class: Class) -> bool {
        match (class, &self.plain_holder, &self.reservation) {
            (Class::Identify | Class::Free, ..) => true,
            (_, Some(holder), _) => holder == port,
            (Class::Status, ..) | (_, _, None) => true,
            (_, _, Some(held)) => {
                self.has_full_access(port) || (class == Class::Read && held.kind.lets_others_read())
            }
        }
    }

    fn has_full_access(&self, port: &Port) -> bool {
        let for_registrants =
            self.reservation.as_ref().is_some_and(|held| held.kind.admits_registrants());
        self.holds(port) || (for_registrants && self.is_registered(port))
    }

    pub fn is_registered(&self, port: &Port) -> bool {
        self.keys.contains_key(port)
    }

    pub fn holds(&self, port: &Port) -> bool {
        let is_holder = |held: &Reservation| {
            held.holder.as_ref().map_or(self.is_registered(port), |holder| holder == port)
        };
        self.reservation.as_ref().is_some_and(is_holder)
    }

    /// Zero if all registrants hold the reservation.
    pub fn holders_key(&self) -> u64 {
        let holder = self.reservation.as_ref().and_then(|held| held.holder.as_ref());
        holder.and_then(|holder| self.keys.get(holder)).copied().unwrap_or(0)
    }

    pub fn has_plain_holder(&self) -> bool {
        self.plain_holder.is_some()
    }

    /// RESERVE, or RELEASE. Among registrations they do nothing or conflict (SPC-4, 5.13.3).
    pub fn set_plain(&mut self, port: &Port, reserve: bool) -> Outcome<()> {
        if !self.keys.is_empty() {
            return require(self.has_full_access(port), Fault::CONFLICT);
        }
        if reserve {
            return require(self.plain_holder.get_or_insert(port.clone()) == port, Fault::CONFLICT);
        }
        self.release_plain(port);
        Ok(())
    }

    pub fn release_plain(&mut self, port: &Port) -> bool {
        self.plain_holder.take_if(|holder| holder == port).is_some()
    }

    pub fn reset(&mut self, power_on: bool) {
        self.plain_holder = None;
        if power_on && !self.persists {
            *self = Self::default();
        }
    }

    fn reserve_for(&mut self, port: &Port, kind: Type) {
        self.reservation = Some(Reservation {
            kind,
            holder: (!kind.is_held_by_all_registrants()).then(|| port.clone()),
        });
    }

    fn tell_registrants(&self, except: &Port, sense: Sense, effects: &mut Effects) {
        effects.attentions.extend(
            self.keys.keys().filter(|port| *port != except).map(|port| (port.clone(), sense)),
        );
    }

    fn end_reservation(&mut self, by: &Port, effects: &mut Effects) {
        if self.reservation.take().is_some_and(|held| held.kind.admits_registrants()) {
            self.tell_registrants(by, Sense::RESERVATIONS_RELEASED, effects);
        }
    }

    /// Registers, changes the key, or with a key of zero unregisters.
    pub fn register(&mut self, port: &Port, key: u64, effects: &mut Effects) -> Outcome<()> {
        if key != 0 {
            require(
                self.is_registered(port) || self.keys.len() < MAX_REGISTRATIONS,
                Sense::NO_ROOM_TO_REGISTER,
            )?;
            self.keys.insert(port.clone(), key);
            return Ok(());
        }
        let held_alone =
            self.reservation.as_ref().is_some_and(|held| held.holder.as_ref() == Some(port));
        self.keys.remove(port);
        if held_alone || self.keys.is_empty() {
            self.end_reservation(port, effects);
        }
        Ok(())
    }

    pub fn reserve(&mut self, port: &Port, kind: Type) -> Outcome<()> {
        match &self.reservation {
            Some(held) => require(self.holds(port) && held.kind == kind, Fault::CONFLICT),
            None => {
                self.reserve_for(port, kind);
                Ok(())
            }
        }
    }

    pub fn release(&mut self, port: &Port, kind: Type, effects: &mut Effects) -> Outcome<()> {
        if let Some(held) = self.reservation.as_ref().filter(|_| self.holds(port)) {
            require(held.kind == kind, Sense::INVALID_RELEASE)?;
            self.end_reservation(port, effects);
        }
        Ok(())
    }

    pub fn clear(&mut self, port: &Port, effects: &mut Effects) {
        self.tell_registrants(port, Sense::RESERVATIONS_PREEMPTED, effects);
        (self.keys, self.reservation) = (BTreeMap::new(), None);
    }

    /// SPC-4, 5.13.11.2.4, figure 9.
    pub fn preempt(
        &mut self,
        port: &Port,
        victim_key: u64,
        kind: Type,
        effects: &mut Effects,
    ) -> Outcome<()> {
        let replaced = self
            .reservation
            .as_ref()
            .map(|held| held.kind)
            .filter(|_| victim_key == self.holders_key());
        require(victim_key != 0 || replaced.is_some(), Fault::in_parameters(8))?;
        require(replaced.is_none() || kind.is_valid(), Fault::in_cdb(2))?;
        let is_named = |(_, key): &(&Port, &u64)| victim_key == 0 || **key == victim_key;
        let mut victims: Vec<_> =
            self.keys.iter().filter(is_named).map(|(port, _)| port.clone()).collect();
        require(!victims.is_empty(), Fault::CONFLICT)?;
        victims.retain(|victim| victim != port || replaced.is_none());
        for victim in victims {
            self.keys.remove(&victim);
            if victim != *port {
                effects.attentions.push((victim.clone(), Sense::REGISTRATIONS_PREEMPTED));
                effects.preempted.push(victim);
            }
        }
        match replaced {
            Some(old) => {
                self.reserve_for(port, kind);
                if old != kind {
                    self.tell_registrants(port, Sense::RESERVATIONS_RELEASED, effects);
                }
            }
            None if self.keys.is_empty() => self.reservation = None,
            None => {}
        }
        Ok(())
    }

    /// REGISTER AND MOVE. A port that is registered already keeps its key.
    pub fn hand_over(
        &mut self,
        port: &Port,
        to: &Port,
        key: u64,
        unregister: bool,
        effects: &mut Effects,
    ) -> Outcome<()> {
        let held = self
            .reservation
            .as_ref()
            .filter(|held| held.holder.as_ref() == Some(port))
            .ok_or(Fault::CONFLICT)?;
        let kind = held.kind;
        require(key != 0, Fault::in_parameters(8))?;
        require(to != port, Fault::in_parameters(24))?;
        if !self.is_registered(to) {
            self.register(to, key, effects)?;
        }
        self.reserve_for(to, kind);
        if unregister { self.register(port, 0, effects) } else { Ok(()) }
    }
}
