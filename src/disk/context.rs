//! A command that has been admitted, and what it must check and wait for while it runs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::claims::Scope;
use super::outcome::{Completion, Fault, Outcome, require};
use super::reservations::Class;
use super::state::State;
use super::unit::Claim;
use super::{Backing, Nexus, Ticket, Unit};
use crate::scsi::{Cdb, Lun, Sense};

/// A unit as it was when a command was admitted to it.
pub struct Admission {
    pub unit: Arc<Unit>,
    pub backing: Option<Arc<Backing>>,
    /// Whether the host may take the unit for another that had its LUN.
    pub is_mistaken: bool,
    aborts: u64,
    epoch: u64,
}

impl Admission {
    pub fn new(nexus: &Nexus, unit: Arc<Unit>, state: &State, is_mistaken: bool) -> Self {
        let port = state.ports.get(&nexus.port);
        let has_ejected = port.is_some_and(|port| port.tray.is_open);
        Self {
            unit,
            backing: state.backing.clone().filter(|_| !has_ejected),
            is_mistaken,
            aborts: port.map_or(0, |port| port.aborts),
            epoch: state.epoch,
        }
    }

    /// Checked at admission and again under each claim, since a reservation, a reset or a change of
    /// the table may come between.
    pub fn may_run(&self, nexus: &Nexus, state: &State, class: Class) -> Outcome<()> {
        require(!nexus.lost.load(Relaxed), Fault::ABORTED)?;
        let port = state.ports.get(&nexus.port).filter(|port| port.nexus == Some(nexus.id));
        let port = port.filter(|_| !state.removed).ok_or(Sense::NO_SUCH_LUN)?;
        require(port.aborts == self.aborts, Fault::ABORTED)?;
        require(state.reservations.permits(&nexus.port, class), Fault::CONFLICT)?;
        require(state.epoch == self.epoch, Sense::NOT_READY)?;
        if class.changes_medium() {
            let backing = state.backing.as_ref().ok_or(Sense::NOT_READY)?;
            require(!backing.read_only && !state.modes.write_protect, Sense::WRITE_PROTECTED)?;
            require(!self.is_mistaken, Sense::NO_SUCH_LUN)?;
        }
        Ok(())
    }
}

/// A command, and the state of its unit when it was admitted.
pub struct Context {
    pub nexus: Arc<Nexus>,
    pub lun: Lun,
    pub admission: Admission,
    pub cdb: Cdb,
    pub class: Class,
    /// The size of the initiator's data-out buffer.
    pub buffer_len: usize,
    /// None while the command runs on a network thread, where no abort can come between.
    pub ticket: Option<Ticket>,
}

impl Context {
    pub fn unit(&self) -> &Arc<Unit> {
        &self.admission.unit
    }

    pub fn may_run(&self, state: &State) -> Outcome<()> {
        self.admission.may_run(&self.nexus, state, self.class)
    }

    /// Begins a step, in which an abort waits for the command.
    pub fn begin_step(&self) -> Outcome<()> {
        self.ticket.iter().try_for_each(Ticket::begin_step)?;
        self.may_run(&self.unit().state.lock())
    }

    /// Ends the last step, waits for a claim on the command's unit, and begins the next step.
    pub async fn claim(&self, scope: Scope) -> Outcome<Claim> {
        self.claim_on(self.unit(), scope).await
    }

    /// Hold one claim at a time, so that no two commands can wait for each other.
    pub async fn claim_on(&self, unit: &Arc<Unit>, scope: Scope) -> Outcome<Claim> {
        self.ticket.iter().try_for_each(Ticket::end_step)?;
        let claim = unit.claim(&self.nexus.port, scope).await?;
        self.begin_step().map(|()| claim)
    }

    /// Ends the last step and flushes. Drop any claim first, so that nobody waits for the flush.
    pub async fn flush(&self) -> Outcome<()> {
        self.ticket.iter().try_for_each(Ticket::end_step)?;
        self.unit().flush(self.backing()?).await
    }

    /// Follows the writes of a command. If they must be durable, GOOD comes only after the sync.
    pub async fn settle(&self, forced: bool) -> Outcome<()> {
        if forced || self.writes_through() { self.flush().await } else { Ok(()) }
    }

    pub fn writes_through(&self) -> bool {
        self.unit().state.lock().writes_through(&self.nexus.port)
    }

    pub fn backing(&self) -> Outcome<&Backing> {
        Ok(self.admission.backing.as_ref().ok_or_else(|| self.not_ready())?)
    }

    pub fn not_ready(&self) -> Sense {
        if self.unit().kind == super::Kind::Disk { Sense::NOT_READY } else { Sense::NO_MEDIUM }
    }

    pub fn complete(&self, outcome: Outcome) -> Completion {
        Completion::of(outcome, self.unit().descriptor_sense.load(Relaxed))
    }
}
