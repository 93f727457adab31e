//! What the rest of the switch does to live connections.

use super::info::ConnectionInfo;
use super::registry::{Connection, Sessions, stopping};
use crate::net::Fingerprint;
use crate::net::trunk::Origin;
use crate::relay::close_reason::CloseReason;
use crate::trace::Party;

const MAX_LISTED: usize = 256;

impl Sessions {
    /// Whatever has not logged in to a target ends at once.
    pub fn ask_all_to_leave(&self) {
        self.0.lock().stopping = true;
        self.end_all(|info| info.negotiated.is_none() || info.identity.target.is_none());
        self.0.lock().connections.values().for_each(|connection| connection.control.ask_logout());
    }

    pub fn take_no_more_commands(&self) {
        self.0
            .lock()
            .connections
            .values()
            .for_each(|connection| connection.control.close_to_commands());
    }

    /// Ends those connections, and all that have yet to say who they are.
    pub fn end_all(&self, is_meant: impl Fn(&ConnectionInfo) -> bool) {
        let mut registry = self.0.lock();
        let meant = registry
            .connections
            .values_mut()
            .filter(|connection| connection.live().is_none_or(&is_meant));
        meant.for_each(|connection| connection.end(stopping()));
    }

    /// Closes a session, or one connection of it, or asks it to log out. Returns how many connections that was.
    pub fn dismiss(&self, id: u64, politely: bool) -> usize {
        let is_meant = |info: &ConnectionInfo| {
            (info.labels.session == id || info.labels.connection == id)
                && (!politely || (info.negotiated.is_some() && info.identity.target.is_some()))
        };
        let mut registry = self.0.lock();
        let meant = registry
            .connections
            .values_mut()
            .filter(|connection| connection.live().is_some_and(is_meant));
        meant
            .map(|connection| match politely {
                true => connection.control.ask_logout(),
                false => connection.end(CloseReason::unavailable(
                    Party::Switch,
                    "an administrator closed the connection",
                )),
            })
            .count()
    }

    /// What a trunk's introduction says of this connection and its siblings. None if they are too many to fit.
    pub fn origin(&self, connection: u64, switch: Fingerprint) -> Option<Origin> {
        let registry = self.0.lock();
        let info = registry
            .connections
            .get(&connection)?
            .live()
            .filter(|info| info.identity.target.is_some())?;
        // A later switch may see two of our names as one target, and closes what is not listed. So all
        // of this initiator's connections are listed, if they fit.
        let of_initiator = (registry.connections.values().filter_map(Connection::live))
            .filter(|other| other.identity.initiator == info.identity.initiator);
        let mut live: Vec<_> = of_initiator.clone().map(|other| other.ticket).collect();
        if live.len() > MAX_LISTED {
            let same = of_initiator.filter(|other| other.name_upstream() == info.name_upstream());
            live = same.map(|other| other.ticket).collect();
        }
        (live.len() <= MAX_LISTED).then(|| Origin {
            switch: switch.to_string(),
            ticket: info.ticket,
            live,
        })
    }
}
