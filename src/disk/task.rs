//! One command, from its admission to its completion.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::FutureExt;

use super::buffers::Buffer;
use super::claims::Request;
use super::commands::{self, Definition, Plan, Work};
use super::context::{Admission, Context};
use super::nexus::Shown;
use super::outcome::{Completion, Fault, Outcome, require};
use super::unit::Claim;
use super::{Access, Nexus, Ticket, pool, ring};
use crate::medium::to_usize;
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

enum Step {
    Done(Completion),
    Run(Context, Work),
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
        let units = nexus.units.load();
        let Some(shown) = units.get(&lun) else {
            return Self::done(Completion::of(commands::without_unit(nexus, lun, &cdb), false));
        };
        let descriptor_sense = shown.unit.descriptor_sense.load(Relaxed);
        let mut task = match plan(nexus, lun, shown, cdb, attribute, buffer_len) {
            Ok((context, Plan::Work(work))) => Self {
                access: work.access.clone(),
                data_out: work.data_out,
                data_in: work.data_in,
                step: Step::Run(context, work),
            },
            Ok((_, Plan::Answer(data))) => Self::done(Completion::of(Ok(data), false)),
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
        let (mut context, work) = match self.step {
            Step::Done(completion) => return Started::Done(completion),
            Step::Run(context, work) => (context, work),
        };
        let claim = {
            let mut state = context.unit().state.lock();
            if let Err(fault) = context.may_run(&state) {
                return Started::Done(context.complete(Err(fault)));
            }
            let request = |scope| Request { port: context.nexus.port.clone(), scope };
            work.first_claim()
                .and_then(|scope| context.unit().try_claim(&mut state, request(scope)).ok())
        };
        let is_quick = claim.is_some() && work.data_in + work.data_out <= MAX_INLINE;
        let plain_read = work.plain_read.clone().filter(|_| is_quick);
        let done = match &plain_read {
            Some(bytes) => read_now(&context, bytes),
            None => {
                work.try_now(&context, &data, is_quick).map(|outcome| context.complete(outcome))
            }
        };
        if let Some(completion) = done {
            return Started::Done(completion);
        }
        let (report, ticket) = (later(), Ticket::default());
        context.ticket = Some(ticket.clone());
        let queued = plain_read.filter(|_| !ring::is_forbidden()).and_then(|bytes| {
            let medium = context.backing().ok()?.medium.clone();
            let descriptor = medium.descriptor_now(bytes.start, work.data_in)?;
            Some((ring::Place::take()?, descriptor, bytes.start, u32::try_from(work.data_in).ok()?))
        });
        let running = Running { context, work, data, claim, report };
        match queued {
            Some((place, descriptor, offset, len)) => {
                place.read(descriptor, offset, len, move |buffer| running.after_ring(buffer))
            }
            None => running.on_the_pool(),
        }
        Started::Later(ticket)
    }
}

/// None if the bytes are not in memory.
fn read_now(context: &Context, bytes: &Range<u64>) -> Option<Completion> {
    let (medium, len) = (&context.backing().ok()?.medium, to_usize(bytes.end - bytes.start));
    let completion = match medium.share_now(bytes.clone()) {
        Some(pieces) => Completion::of_pieces(pieces),
        None => {
            let mut buffer = Buffer::of(len);
            medium.read_now(bytes.start, buffer.as_mut()).then_some(())?;
            context.complete(Ok(buffer.freeze()))
        }
    };
    context.unit().reads.count(len);
    Some(completion)
}

/// A command that must wait for its disk.
struct Running<F> {
    context: Context,
    work: Work,
    data: Vec<Bytes>,
    claim: Option<Claim>,
    report: F,
}

impl<F: FnOnce(Completion) + Send + 'static> Running<F> {
    fn on_the_pool(self) {
        let Self { context, work, data, claim, report } = self;
        pool::spawn(async move {
            let outcome = AssertUnwindSafe(work.run(&context, &data, claim)).catch_unwind().await;
            drop(data);
            report(context.complete(outcome.unwrap_or(Err(Sense::INTERNAL_FAILURE.into()))));
        });
    }

    /// A read that has failed is made again on the pool, which knows how to tell of every error.
    fn after_ring(self, buffer: Option<Buffer>) {
        let Some(buffer) = buffer else { return self.on_the_pool() };
        drop(self.claim);
        self.context.unit().reads.count(self.work.data_in);
        (self.report)(self.context.complete(Ok(buffer.freeze())));
    }
}

/// The checks that every command passes, in the order of precedence of their answers (SAM-5, 5.3.3).
fn plan(
    nexus: &Arc<Nexus>,
    lun: Lun,
    Shown { unit, is_mistaken }: &Shown,
    cdb: Cdb,
    attribute: Attribute,
    buffer_len: usize,
) -> Outcome<(Context, Plan)> {
    let definition = commands::lookup(unit.kind, &cdb);
    let mut state = unit.state.lock();
    require(!nexus.lost.load(Relaxed), Fault::ABORTED)?;
    let port = state.ports.get_mut(&nexus.port).ok_or(Sense::NO_SUCH_LUN)?;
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
        lun,
        admission: Admission::new(nexus, unit.clone(), &state, is_mistaken.load(Relaxed)),
        cdb,
        class: definition.class,
        buffer_len,
        ticket: None,
    };
    context.may_run(&state)?;
    drop(state);
    let plan = (definition.prepare)(&context)?;
    Ok((context, plan))
}
