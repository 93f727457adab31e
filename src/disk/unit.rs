//! A logical unit, shared by all sessions of its target.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::claims::{ClaimId, Request, Scope};
use super::flusher::Flusher;
use super::outcome::{Fault, Outcome};
use super::reservations::{Port, Reservations};
use super::state::{Modes, PortState, State, Tray};
use super::{Backing, Description, Kind, pool};
use crate::printable::Printable;
use crate::scsi::Sense;

/// The least time between two log lines about I/O errors, since a failing disk fails every command.
const LOG_ERRORS_EVERY: Duration = Duration::from_secs(10);

/// The reads or the writes of a unit since it was opened, for LOG SENSE.
#[derive(Default)]
pub(super) struct Tally {
    pub commands: AtomicU64,
    pub bytes: AtomicU64,
    pub errors: AtomicU64,
}

impl Tally {
    pub fn count(&self, bytes: usize) {
        self.commands.fetch_add(1, Relaxed);
        self.bytes.fetch_add(bytes as u64, Relaxed);
    }
}

/// A logical unit. It stands for one identity, whichever target and LUN show it.
///
/// [`Unit::new`] loads its persistent reservations. It is offline until [`Unit::set_backing`] gives
/// it a medium, and [`Unit::retire`] ends its service.
pub struct Unit {
    /// For the log.
    name: Mutex<String>,
    /// The NAA designator by which initiators recognise it.
    pub(super) naa: Arc<[u8]>,
    pub(super) kind: Kind,
    pub(super) reservation_file: PathBuf,
    pub(super) state: Mutex<State>,
    /// Mirrors `modes`, so that ending a command takes no lock.
    pub(super) descriptor_sense: AtomicBool,
    pub(super) reads: Tally,
    pub(super) writes: Tally,
    flusher: Flusher,
    claim_released: Notify,
    last_error_logged: Mutex<Option<Instant>>,
}

/// What nothing else may touch until this is dropped. Do not drop it under the unit's lock.
pub struct Claim {
    unit: Arc<Unit>,
    id: ClaimId,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.unit.state.lock();
        let (granted, is_awaited) = (state.claims.release(self.id), state.drains > 0);
        drop(state);
        if is_awaited {
            self.unit.claim_released.notify_waiters();
        }
        for (id, waiter) in granted {
            drop(waiter.send(Claim { unit: self.unit.clone(), id }));
        }
    }
}

/// A flush that runs on the pool.
pub struct Flushing(mpsc::Receiver<bool>);

impl Flushing {
    /// Whether all that was written is durable by then.
    pub fn succeeds_by(self, deadline: Instant) -> bool {
        self.0.recv_timeout(deadline.saturating_duration_since(Instant::now())) == Ok(true)
    }
}

impl Unit {
    /// Fails if persistent reservations were stored and cannot be read: serving the unit without
    /// them would let fenced hosts write.
    pub fn new(naa: &[u8], kind: Kind, reservation_file: PathBuf) -> io::Result<Arc<Self>> {
        let reservations = Reservations::load(&reservation_file)?;
        Ok(Arc::new(Self {
            name: Mutex::default(),
            naa: naa.into(),
            kind,
            reservation_file,
            state: Mutex::new(State::new(Description::default(), reservations)),
            descriptor_sense: AtomicBool::new(false),
            reads: Tally::default(),
            writes: Tally::default(),
            flusher: Flusher::default(),
            claim_released: Notify::new(),
            last_error_logged: Mutex::default(),
        }))
    }

    /// Whether any host is registered, or holds a RESERVE.
    pub fn has_reservations(&self) -> bool {
        let reservations = &self.state.lock().reservations;
        !reservations.keys.is_empty() || reservations.has_plain_holder()
    }

    /// Takes over the registrations of a retired unit that had the same identity.
    pub fn inherit_reservations(&self, retired: &Self) {
        let mut reservations = retired.state.lock().reservations.clone();
        reservations.reset(false);
        self.state.lock().reservations = reservations;
    }

    /// Why a flush has failed, if one has. Every later one then fails too.
    pub fn flush_failure(&self) -> Option<String> {
        self.flusher.failure()
    }

    /// Tells initiators what it changes. If it turns the cache off, [`Unit::settle`] must follow.
    pub fn describe(&self, name: String, new: Description) {
        *self.name.lock() = name;
        let mut state = self.state.lock();
        let old = std::mem::replace(&mut state.description, Arc::new(new.clone()));
        if old.write_cache != new.write_cache {
            state.modes.write_cache = new.write_cache;
            state.tell_all(None, Sense::MODE_PARAMETERS_CHANGED);
        }
        if state.backing.is_some() && *old != (Description { write_cache: old.write_cache, ..new })
        {
            state.tell_all(None, Sense::INQUIRY_DATA_CHANGED);
        }
    }

    /// Serves from `new` from now on, and tells initiators what that changes.
    pub fn set_backing(&self, new: Backing) {
        let mut state = self.state.lock();
        match state.backing.clone() {
            None => {
                state.tell_all(None, Sense::BECAME_READY);
                for PortState { tray, .. } in state.ports.values_mut() {
                    (tray.is_open, tray.event) = (false, Some(Tray::NEW_MEDIA));
                }
            }
            Some(old) => {
                if old.blocks != new.blocks {
                    state.tell_all(None, Sense::CAPACITY_CHANGED);
                }
                if old.read_only != new.read_only {
                    state.tell_all(None, Sense::MODE_PARAMETERS_CHANGED);
                }
                if old.provisioning != new.provisioning {
                    state.tell_all(None, Sense::INQUIRY_DATA_CHANGED);
                }
            }
        }
        state.backing = Some(Arc::new(new));
    }

    /// Commands that were admitted and have not begun will fail.
    pub fn take_offline(&self) -> Option<Arc<Backing>> {
        let mut state = self.state.lock();
        state.epoch += u64::from(state.backing.is_some());
        state.backing.take()
    }

    /// Takes it offline, and settles the medium that it had.
    pub fn withdraw(self: &Arc<Self>) -> Flushing {
        self.settle_on(self.take_offline().filter(|backing| !backing.read_only))
    }

    /// Waits for the writes that are running, and flushes.
    pub fn settle(self: &Arc<Self>) -> Flushing {
        let backing = self.state.lock().backing.clone();
        self.settle_on(backing)
    }

    /// Refuses every further command, and withdraws.
    pub fn retire(self: &Arc<Self>) -> Flushing {
        self.state.lock().removed = true;
        self.withdraw()
    }

    fn settle_on(self: &Arc<Self>, backing: Option<Arc<Backing>>) -> Flushing {
        let (unit, (done, finished)) = (self.clone(), mpsc::channel());
        pool::spawn(async move {
            unit.drain(|_, _| true).await;
            let is_durable = match backing {
                Some(backing) => unit.flush(&backing).await.is_ok(),
                None => unit.flush_failure().is_none(),
            };
            // Nobody may be waiting any more. A failure is in the log.
            let _ = done.send(is_durable);
        });
        Flushing(finished)
    }

    pub(super) fn set_modes(&self, state: &mut State, modes: Modes) {
        state.modes = modes;
        self.descriptor_sense.store(modes.descriptor_sense, Relaxed);
    }

    pub(super) fn try_claim(
        self: &Arc<Self>,
        state: &mut State,
        request: Request,
    ) -> Result<Claim, Request> {
        state.claims.try_claim(request).map(|id| Claim { unit: self.clone(), id })
    }

    /// Waits for the claim without holding a thread.
    pub(super) async fn claim(self: &Arc<Self>, port: &Port, scope: Scope) -> Outcome<Claim> {
        let granted = {
            let mut state = self.state.lock();
            let request = match self.try_claim(&mut state, Request { port: port.clone(), scope }) {
                Ok(claim) => return Ok(claim),
                Err(request) => request,
            };
            let (grant, granted) = oneshot::channel();
            state.claims.wait(request, grant);
            granted
        };
        granted.await.map_err(|_| Sense::INTERNAL_FAILURE.into())
    }

    /// Waits until the writes that are running now, of the ports that `matters` picks, have ended.
    /// It holds up no other command.
    pub(super) async fn drain(&self, matters: impl Fn(&State, &Port) -> bool) {
        let awaited: Vec<_> = {
            let mut state = self.state.lock();
            state.drains += 1;
            let writes = state.claims.writes().filter(|(_, port)| matters(&state, port));
            writes.map(|(id, _)| id).collect()
        };
        loop {
            let released = self.claim_released.notified();
            {
                let mut state = self.state.lock();
                if !state.claims.writes().any(|(id, _)| awaited.contains(&id)) {
                    state.drains -= 1;
                    return;
                }
            }
            released.await;
        }
    }

    /// A failed flush is never BUSY: a retry cannot bring the data back.
    pub(super) async fn flush(&self, backing: &Backing) -> Outcome<()> {
        self.flusher.flush(&*backing.medium).await.map_err(|error| {
            match self.failed("flush", &error, Sense::WRITE_ERROR) {
                Fault::Status(_) => Sense::WRITE_ERROR.into(),
                check => check,
            }
        })
    }

    /// Counts and logs an I/O error, and turns it into the command's ending.
    pub(super) fn failed(&self, action: &str, error: &io::Error, otherwise: Sense) -> Fault {
        let tally = if otherwise == Sense::READ_ERROR { &self.reads } else { &self.writes };
        tally.errors.fetch_add(1, Relaxed);
        let mut last = self.last_error_logged.lock();
        if last.is_none_or(|last| last.elapsed() >= LOG_ERRORS_EVERY) {
            *last = Some(Instant::now());
            tracing::warn!(
                "{}",
                Printable(format!("{}: cannot {action}: {error}", self.name.lock()))
            );
        }
        Fault::of_io(error, otherwise)
    }
}
