//! What all initiators share of one unit, and what it keeps for each of them.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::attention::Attentions;
use super::claims::Claims;
use super::commands::CopyResults;
use super::reservations::{Port, Reservations};
use super::unit::Claim;
use super::{Backing, Description};
use crate::scsi::Sense;

/// Initiator ports that are not logged in, but have something to hear of.
const MAX_ABSENT_PORTS: usize = 1024;

/// The mode parameters that MODE SELECT can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Modes {
    pub write_cache: bool,
    pub descriptor_sense: bool,
    pub write_protect: bool,
}

impl Modes {
    pub fn default_of(description: &Description) -> Self {
        let write_cache = description.write_cache;
        Self { write_cache, descriptor_sense: false, write_protect: false }
    }
}

/// An optical drive's tray. Each host has its own, so that one host's eject leaves the others alone.
#[derive(Default)]
pub struct Tray {
    pub is_open: bool,
    pub is_locked: bool,
    /// The code of a media event that the host has yet to fetch.
    pub event: Option<u8>,
}

impl Tray {
    pub const NEW_MEDIA: u8 = 2;
    pub const MEDIA_REMOVAL: u8 = 3;
}

/// What a unit keeps for one initiator port.
#[derive(Default)]
pub struct PortState {
    pub attentions: Attentions,
    /// Commands admitted at an earlier count have been aborted.
    pub aborts: u64,
    pub copies: CopyResults,
    pub tray: Tray,
    /// It was last told that the write cache is off, so it sends no flushes.
    pub relies_on_write_through: bool,
    /// The number of the nexus by which it is logged in.
    pub nexus: Option<u64>,
    /// Orders the absent ports, so that the oldest is forgotten first.
    left_at: u64,
}

/// The part of a unit that changes, behind its lock.
pub struct State {
    pub description: Arc<Description>,
    /// None while it is offline.
    pub backing: Option<Arc<Backing>>,
    /// Goes up when it goes offline. A command from before must not touch the old medium.
    pub epoch: u64,
    pub modes: Modes,
    pub reservations: Reservations,
    pub ports: foldhash::HashMap<Port, PortState>,
    pub removed: bool,
    pub claims: Claims<oneshot::Sender<Claim>>,
    /// How many wait for running writes to end.
    pub drains: usize,
    departures: u64,
}

impl State {
    pub fn new(description: Description, reservations: Reservations) -> Self {
        Self {
            modes: Modes::default_of(&description),
            description: Arc::new(description),
            backing: None,
            epoch: 0,
            reservations,
            ports: foldhash::HashMap::default(),
            removed: false,
            claims: Claims::default(),
            drains: 0,
            departures: 0,
        }
    }

    /// A new nexus is always told that it may have lost something (RFC 7143, 6.3.5.1). The unit
    /// cannot know what a port remembers from before a restart.
    pub fn join(&mut self, port: &Port, nexus: u64) {
        let state = self.ports.entry(port.clone()).or_default();
        state.nexus = Some(nexus);
        state.attentions.raise_unless_reset(Sense::RESET);
    }

    /// Releases the port's RESERVE, and keeps what it has yet to hear of.
    pub fn leave(&mut self, port: &Port, nexus: u64) {
        if self.ports.get(port).is_none_or(|state| state.nexus != Some(nexus)) {
            return;
        }
        let Some(PortState { mut attentions, relies_on_write_through, .. }) =
            self.ports.remove(port)
        else {
            return;
        };
        let held_reserve = self.reservations.release_plain(port);
        if held_reserve
            || relies_on_write_through
            || attentions.has_more_than_a_reset()
            || self.reservations.is_registered(port)
        {
            attentions.raise_unless_reset(Sense::NEXUS_LOST);
            let absent = self.add_absent(port);
            (absent.attentions, absent.relies_on_write_through) =
                (attentions, relies_on_write_through);
        }
    }

    fn add_absent(&mut self, port: &Port) -> &mut PortState {
        let absent = || self.ports.iter().filter(|(_, state)| state.nexus.is_none());
        if self.ports.len() >= MAX_ABSENT_PORTS && absent().count() >= MAX_ABSENT_PORTS {
            let oldest = absent().min_by_key(|(_, state)| state.left_at);
            if let Some(oldest) = oldest.map(|(port, _)| port.clone()) {
                self.ports.remove(&oldest);
            }
        }
        self.departures += 1;
        let state = self.ports.entry(port.clone()).or_default();
        state.left_at = self.departures;
        state
    }

    /// Raises a unit attention for a port, whether or not it is logged in.
    pub fn tell(&mut self, port: &Port, sense: Sense) {
        match self.ports.get_mut(port) {
            Some(state) => state.attentions.raise(sense),
            None => self.add_absent(port).attentions.raise(sense),
        }
    }

    pub fn tell_all(&mut self, except: Option<&Port>, sense: Sense) {
        let others = self.ports.iter_mut().filter(|(port, _)| Some(*port) != except);
        others.for_each(|(_, port)| port.attentions.raise(sense));
    }

    /// Whether this port's writes must be durable before their status.
    pub fn writes_through(&self, port: &Port) -> bool {
        !self.modes.write_cache
            || self.ports.get(port).is_some_and(|port| port.relies_on_write_through)
    }
}
