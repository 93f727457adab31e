//! A logical unit: its medium, and the state that all initiators share.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::attention::Attentions;
use super::claims::{Access, ClaimId, Claims};
use super::commands::CopyResults;
use super::flusher::Flusher;
use super::outcome::{Fault, Outcome};
use super::reservations::{Port, Reservations};
use super::{Medium, pool};
use crate::printable::Printable;
use crate::scsi::Sense;

/// Initiator ports that are not logged in, but have unit attentions waiting.
const MAX_ABSENT_PORTS: usize = 1024;
/// The least time between two log lines about I/O errors, since a failing disk fails every command.
const LOG_ERRORS_EVERY: Duration = Duration::from_secs(10);

/// The serial number and NAA designator by which initiators recognise a disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub serial: String,
    pub naa: Vec<u8>,
}

/// What a unit is served from. A command keeps the one that it was admitted with.
#[derive(Clone)]
pub struct Backing {
    pub medium: Arc<dyn Medium>,
    pub block_size: u32,
    pub blocks: u64,
    pub read_only: bool,
}

/// The mode parameters that MODE SELECT can change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Modes {
    pub write_cache: bool,
    pub descriptor_sense: bool,
    pub write_protect: bool,
}

impl Modes {
    pub const DEFAULT: Self =
        Self { write_cache: true, descriptor_sense: false, write_protect: false };
}

/// What a unit keeps for one initiator port.
#[derive(Default)]
pub(super) struct PortState {
    pub attentions: Attentions,
    /// Commands admitted at an earlier count have been aborted.
    pub aborts: u64,
    pub copies: CopyResults,
    /// Whether it has sent a command that has not been followed by its logout.
    pub present: bool,
}

type Waiter = Box<dyn FnOnce(Claim) + Send>;

/// The part of a [`Unit`] that changes, behind its lock.
pub(super) struct State {
    /// None while the image cannot be opened.
    pub backing: Option<Arc<Backing>>,
    pub modes: Modes,
    pub reservations: Reservations,
    pub ports: foldhash::HashMap<Port, PortState>,
    pub removed: bool,
    claims: Claims<Waiter>,
}

/// A logical unit, shared by all sessions of its target.
///
/// [`Unit::new`] loads its persistent reservations. It is offline until [`Unit::set_backing`] gives
/// it a medium, and [`Unit::retire`] ends its service.
pub struct Unit {
    /// For the log.
    pub(super) name: String,
    pub identity: Identity,
    pub(super) reservation_file: PathBuf,
    pub(super) state: Mutex<State>,
    /// Mirrors `modes`, so that ending a command takes no lock.
    pub(super) descriptor_sense: AtomicBool,
    flusher: Flusher,
    last_error_logged: Mutex<Option<Instant>>,
}

/// Blocks that nothing else may touch until this is dropped.
pub(super) struct Claim {
    unit: Arc<Unit>,
    id: ClaimId,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let granted = self.unit.state.lock().claims.release(self.id);
        for (id, waiter) in granted {
            let claim = Claim { unit: self.unit.clone(), id };
            pool::spawn(move || waiter(claim));
        }
    }
}

impl State {
    pub fn port(&mut self, port: &Port) -> &mut PortState {
        self.ports.entry(port.clone()).or_default()
    }

    /// Raises a unit attention for a port, whether or not it is logged in.
    pub fn tell(&mut self, port: &Port, sense: Sense) {
        if self.ports.contains_key(port)
            || self.ports.values().filter(|port| !port.present).count() < MAX_ABSENT_PORTS
        {
            self.port(port).attentions.raise(sense);
        }
    }

    pub fn tell_all(&mut self, except: Option<&Port>, sense: Sense) {
        let others = self.ports.iter_mut().filter(|(port, _)| Some(*port) != except);
        others.for_each(|(_, port)| port.attentions.raise(sense));
    }
}

impl Unit {
    /// Fails if persistent reservations were stored and cannot be read: serving the unit without
    /// them would let fenced hosts write.
    pub fn new(
        name: String,
        identity: Identity,
        reservation_file: PathBuf,
    ) -> io::Result<Arc<Self>> {
        let state = State {
            backing: None,
            modes: Modes::DEFAULT,
            reservations: Reservations::load(&reservation_file)?,
            ports: foldhash::HashMap::default(),
            removed: false,
            claims: Claims::default(),
        };
        Ok(Arc::new(Self {
            name,
            identity,
            reservation_file,
            state: Mutex::new(state),
            descriptor_sense: AtomicBool::new(false),
            flusher: Flusher::default(),
            last_error_logged: Mutex::default(),
        }))
    }

    /// Serves from `new` from now on, and tells initiators what that changes.
    pub fn set_backing(&self, new: Backing) {
        let mut state = self.state.lock();
        match state.backing.clone() {
            None => state.tell_all(None, Sense::BECAME_READY),
            Some(old) => {
                if old.blocks != new.blocks {
                    state.tell_all(None, Sense::CAPACITY_CHANGED);
                }
                if old.read_only != new.read_only {
                    state.tell_all(None, Sense::MODE_PARAMETERS_CHANGED);
                }
            }
        }
        state.backing = Some(Arc::new(new));
    }

    /// Refuses further commands, waits for the running ones and flushes. Gives up after `patience`.
    pub fn retire(self: &Arc<Self>, patience: Duration) {
        self.state.lock().removed = true;
        let (done, finished) = mpsc::channel();
        let unit = self.clone();
        self.run_claimed(Access::Unit, move |_claim| {
            let backing = unit.state.lock().backing.take();
            // A failure is in the log, and there is nobody else to tell.
            let _ =
                backing.filter(|backing| !backing.read_only).map(|backing| unit.flush(&backing));
            let _ = done.send(());
        });
        if finished.recv_timeout(patience).is_err() {
            tracing::warn!(
                "{}: the disk is still busy, and was left to finish",
                Printable(&self.name)
            );
        }
    }

    pub(super) fn set_modes(&self, state: &mut State, modes: Modes) {
        state.modes = modes;
        self.descriptor_sense.store(modes.descriptor_sense, Relaxed);
    }

    pub(super) fn try_claim(self: &Arc<Self>, state: &mut State, access: &Access) -> Option<Claim> {
        state.claims.try_claim(access).map(|id| Claim { unit: self.clone(), id })
    }

    /// Runs `job` on the thread pool when its turn for these blocks comes.
    pub(super) fn run_claimed(
        self: &Arc<Self>,
        access: Access,
        job: impl FnOnce(Claim) + Send + 'static,
    ) {
        let mut state = self.state.lock();
        match self.try_claim(&mut state, &access) {
            Some(claim) => {
                drop(state);
                pool::spawn(move || job(claim));
            }
            None => state.claims.wait(access, Box::new(job)),
        }
    }

    /// Blocks until the claim is granted.
    pub(super) fn claim(self: &Arc<Self>, access: Access) -> Outcome<Claim> {
        let (grant, granted) = mpsc::channel();
        self.run_claimed(access, move |claim| drop(grant.send(claim)));
        granted.recv().map_err(|_| Sense::INTERNAL_FAILURE.into())
    }

    /// A failed flush is never BUSY: a retry cannot bring the data back.
    pub(super) fn flush(&self, backing: &Backing) -> Outcome<()> {
        self.flusher.flush(&*backing.medium).map_err(|error| {
            match self.failed("flush", &error, Sense::WRITE_ERROR) {
                Fault::Status(_) => Sense::WRITE_ERROR.into(),
                check => check,
            }
        })
    }

    /// Logs an I/O error and turns it into the command's ending.
    pub(super) fn failed(&self, action: &str, error: &io::Error, otherwise: Sense) -> Fault {
        let mut last = self.last_error_logged.lock();
        if last.is_none_or(|last| last.elapsed() >= LOG_ERRORS_EVERY) {
            *last = Some(Instant::now());
            tracing::warn!("{}: cannot {action}: {error}", Printable(&self.name));
        }
        Fault::of_io(error, otherwise)
    }
}
