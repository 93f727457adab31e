//! One command, from its admission to its completion.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::commands::{self, Context, Definition, Plan, Work};
use super::outcome::{Completion, Fault, Outcome, require};
use super::unit::State;
use super::{Access, Nexus, Unit, pool};
use crate::scsi::{Cdb, Lun, Sense};

/// The largest transfer that runs on a network thread. Larger ones go to the disk threads, so that
/// the thread's other connections do not wait.
const MAX_INLINE: usize = 2 << 20;

/// A command's task attribute, which orders it against other commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attribute {
    Simple,
    Ordered,
    HeadOfQueue,
    /// ACA, which is not supported, or a reserved value.
    Invalid,
}

/// One SCSI command, as the transport drives it.
///
/// 1. [`Task::admit`] checks the CDB. It always returns a task; one that is refused already holds
///    its completion.
/// 2. The transport reads `data_out` and `data_in`, gathers the write data, and uses `access` to
///    keep the command behind earlier ones that it must follow.
/// 3. [`Task::start`] runs it, or [`Task::fail`] ends it without running it.
///
/// Before dropping a task to abort it, raise its [`Task::attention`] again. After `start`, abort it
/// through the [`Ticket`].
pub struct Task {
    pub access: Access,
    /// The bytes that the CDB asks the initiator for, and the most that it returns.
    pub data_out: usize,
    pub data_in: usize,
    step: Step,
}

/// Whether [`Task::start`] has completed the command or handed it to a disk thread.
pub enum Started {
    Done(Completion),
    Later(Ticket),
}

/// Decides the race between a queued command's start and its abort.
#[derive(Clone, Default)]
pub struct Ticket(Arc<OnceLock<bool>>);

impl Ticket {
    /// Keeps the command from starting. False if it has started already.
    pub fn cancel(&self) -> bool {
        *self.0.get_or_init(|| true)
    }

    fn try_start(&self) -> bool {
        !self.0.get_or_init(|| false)
    }
}

enum Step {
    Done(Completion),
    Run(Context, &'static Definition, Work),
}

impl Task {
    /// Checks a command. `buffer_len` is the size of the initiator's data-out buffer.
    pub fn admit(
        nexus: &Arc<Nexus>,
        lun: Lun,
        cdb: Cdb,
        attribute: Attribute,
        buffer_len: usize,
    ) -> Self {
        let Some(unit) = nexus.device.units.load().get(&lun).cloned() else {
            return Self::done(Completion::of(commands::without_unit(nexus, lun, &cdb), false));
        };
        let descriptor_sense = unit.descriptor_sense.load(Relaxed);
        let mut task = match plan(nexus, unit, cdb, attribute, buffer_len) {
            Ok((context, definition, Plan::Work(work))) => Self {
                access: work.access.clone(),
                data_out: work.data_out,
                data_in: work.data_in,
                step: Step::Run(context, definition, work),
            },
            Ok((_, _, Plan::Answer(data))) => Self::done(Completion::of(Ok(data), false)),
            Err(fault) => Self::done(Completion::of(Err(fault), descriptor_sense)),
        };
        if attribute == Attribute::Ordered && task.access != Access::AnyUnit {
            task.access = Access::Unit;
        }
        task
    }

    fn done(completion: Completion) -> Self {
        Self { access: Access::Nothing, data_out: 0, data_in: 0, step: Step::Done(completion) }
    }

    /// The unit attention that it would report, which must be raised again if it is aborted.
    pub fn attention(&self) -> Option<Sense> {
        let Step::Done(completion) = &self.step else { return None };
        Sense::parse(&completion.data)
            .filter(|sense| !completion.status.is_good() && sense.key == Sense::RESET.key)
    }

    /// Ends the command without running it, for a fault of the transport.
    pub fn fail(self, sense: Sense) -> Completion {
        match self.step {
            // It may report a unit attention, which is told only once.
            Step::Done(completion) if !completion.status.is_good() => completion,
            Step::Done(_) => Completion::of(Err(sense.into()), false),
            Step::Run(context, ..) => context.complete(Err(sense.into())),
        }
    }

    /// Runs the command. Either it completes now, or the function that `later` makes is called on
    /// another thread.
    pub fn start<F>(self, data: Vec<Bytes>, later: impl FnOnce() -> F) -> Started
    where
        F: FnOnce(Completion) + Send + 'static,
    {
        let (context, definition, work) = match self.step {
            Step::Done(completion) => return Started::Done(completion),
            Step::Run(context, definition, work) => (context, definition, work),
        };
        let (access, unit) = (self.access.claimed(), context.unit.clone());
        let claim = {
            let mut state = unit.state.lock();
            if let Err(fault) = context.may_run(&state, definition) {
                return Started::Done(context.complete(Err(fault)));
            }
            unit.try_claim(&mut state, &access)
        };
        if claim.is_some()
            && work.data_in + work.data_out <= MAX_INLINE
            && let Some(outcome) = work.try_now(&context, &data)
        {
            return Started::Done(context.complete(outcome));
        }
        let (report, ticket) = (later(), Ticket::default());
        let (own_ticket, claims_as_it_goes) = (ticket.clone(), self.access == Access::AnyUnit);
        let job = move |claim| {
            // A copy releases this claim and takes its own as it runs. Otherwise those would queue
            // behind commands that wait for this one, and deadlock.
            let claim = (!claims_as_it_goes).then_some(claim);
            let permitted = require(own_ticket.try_start(), Fault::ABORTED)
                .and_then(|()| context.may_run(&context.unit.state.lock(), definition));
            let run = AssertUnwindSafe(|| (work.run)(&context, &data));
            let outcome = permitted
                .and_then(|()| catch_unwind(run).unwrap_or(Err(Sense::INTERNAL_FAILURE.into())));
            drop((claim, data));
            report(context.complete(outcome));
        };
        match claim {
            Some(claim) => pool::spawn(move || job(claim)),
            None => unit.run_claimed(access, job),
        }
        Started::Later(ticket)
    }
}

/// The checks that every command passes, in the order of precedence of their answers (SAM-5, 5.3.3).
fn plan(
    nexus: &Arc<Nexus>,
    unit: Arc<Unit>,
    cdb: Cdb,
    attribute: Attribute,
    buffer_len: usize,
) -> Outcome<(Context, &'static Definition, Plan)> {
    let definition = commands::lookup(&cdb);
    let mut state = unit.state.lock();
    require(!nexus.lost.load(Relaxed), Fault::ABORTED)?;
    if !state.ports.contains_key(&nexus.port) {
        state.port(&nexus.port).present = true;
    }
    let port = state.ports.get_mut(&nexus.port).ok_or(Sense::INTERNAL_FAILURE)?;
    let aborts = port.aborts;
    if !definition.is_ok_and(Definition::ignores_attentions) {
        let attention = port
            .attentions
            .take()
            .or_else(|| nexus.take_inventory_change().then_some(Sense::LUNS_CHANGED));
        attention.map_or(Ok(()), Err)?;
    }
    let definition = definition?;
    require(attribute != Attribute::Invalid, Sense::INVALID_MESSAGE)?;
    definition.check_control(&cdb)?;
    let context = Context {
        nexus: nexus.clone(),
        unit: unit.clone(),
        backing: state.backing.clone(),

        cdb,
        buffer_len,
        aborts,
    };
    context.may_run(&state, definition)?;
    drop(state);
    let plan = (definition.prepare)(&context)?;
    Ok((context, definition, plan))
}

impl Context {
    /// Checked at admission and again under the claim, since a reservation or a reset may come between.
    fn may_run(&self, state: &State, definition: &Definition) -> Outcome<()> {
        let aborts = state.ports.get(&self.nexus.port).map(|port| port.aborts);
        require(aborts == Some(self.aborts) && !self.nexus.lost.load(Relaxed), Fault::ABORTED)?;
        require(!state.removed, Sense::NO_SUCH_LUN)?;
        require(state.reservations.permits(&self.nexus.port, definition.class), Fault::CONFLICT)?;
        if definition.class.changes_medium() {
            let backing = state.backing.as_ref().ok_or(Sense::NOT_READY)?;
            require(!backing.read_only, Sense::WRITE_PROTECTED)?;
            require(!state.modes.write_protect, Sense::WRITE_PROTECTED)?;
        }
        Ok(())
    }

    fn complete(&self, outcome: Outcome) -> Completion {
        Completion::of(outcome, self.unit.descriptor_sense.load(Relaxed))
    }
}
