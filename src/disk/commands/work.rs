//! The ways in which a checked command runs.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::disk::Access;
use crate::disk::claims::Scope;
use crate::disk::context::Context;
use crate::disk::outcome::Outcome;
use crate::disk::unit::Claim;

/// What checking a CDB yields: the answer itself, or work that is still to run.
pub enum Plan {
    Answer(Bytes),
    Work(Work),
}

pub(super) type Run = fn(&Context, &[Bytes]) -> Outcome;
type RunNow = fn(&Context, &[Bytes]) -> Option<Outcome>;
type RunInSteps = for<'a> fn(&'a Context, &'a [Bytes]) -> BoxFuture<'a, Outcome>;

enum Way {
    /// On the network thread. It is for a report that must come in its turn in the session.
    InMemory(Run),
    /// On the pool, under one claim on the blocks of its `access`. `now` is tried first, on the
    /// network thread. It must not block, and gives None if it would.
    Claimed { run: Run, now: Option<RunNow> },
    /// On the pool. It takes a claim for each step, and flushes where it must.
    InSteps(RunInSteps),
}

/// A checked command: what it touches, the data that it moves and the code that runs it.
pub struct Work {
    pub access: Access,
    pub data_out: usize,
    pub data_in: usize,
    way: Way,
    /// FUA: a read flushes first, and a write afterwards.
    is_forced: bool,
    /// The bytes of the medium that it returns, if that is all it does.
    pub plain_read: Option<Range<u64>>,
}

impl Work {
    fn of(access: Access, way: Way) -> Self {
        Self { access, data_out: 0, data_in: 0, way, is_forced: false, plain_read: None }
    }

    pub(super) fn new(access: Access, run: Run) -> Self {
        Self::of(access, Way::Claimed { run, now: None })
    }

    pub(super) fn now_or_later(access: Access, now: RunNow, run: Run) -> Self {
        Self::of(access, Way::Claimed { run, now: Some(now) })
    }

    pub(super) fn in_steps(access: Access, run: RunInSteps) -> Self {
        Self::of(access, Way::InSteps(run))
    }

    pub(super) fn in_memory(access: Access, run: Run) -> Outcome<Plan> {
        Self::of(access, Way::InMemory(run)).plan()
    }

    pub(super) fn taking(self, data_out: usize) -> Self {
        Self { data_out, ..self }
    }

    pub(super) fn giving(self, data_in: usize) -> Self {
        Self { data_in, ..self }
    }

    pub(super) fn forced(self, is_forced: bool) -> Self {
        Self { is_forced, ..self }
    }

    pub(super) fn reading_only(self, plain_read: Option<Range<u64>>) -> Self {
        Self { plain_read, ..self }
    }

    pub(super) fn plan(self) -> Outcome<Plan> {
        Ok(Plan::Work(self))
    }

    fn scope(&self) -> Scope {
        match &self.access {
            Access::Read(blocks) => Scope::Read(blocks.clone()),
            Access::Write(blocks) => Scope::Write(blocks.clone()),
            _ => Scope::Nothing,
        }
    }

    fn flushes_first(&self) -> bool {
        self.is_forced && matches!(self.access, Access::Read(_))
    }

    /// The claim to try for on the network thread.
    pub fn first_claim(&self) -> Option<Scope> {
        (matches!(self.way, Way::Claimed { .. }) && !self.flushes_first()).then(|| self.scope())
    }

    /// `may_move_data` says that the first claim is held, and that the transfer is small.
    pub fn try_now(
        &self,
        context: &Context,
        data: &[Bytes],
        may_move_data: bool,
    ) -> Option<Outcome> {
        match self.way {
            Way::InMemory(run) => Some(run(context, data)),
            Way::Claimed { now: Some(now), .. } if may_move_data && !self.is_forced => {
                now(context, data)
            }
            _ => None,
        }
    }

    pub async fn run(&self, context: &Context, data: &[Bytes], claim: Option<Claim>) -> Outcome {
        context.begin_step()?;
        let run = match self.way {
            Way::InSteps(run) => return run(context, data).await,
            Way::InMemory(run) | Way::Claimed { run, .. } => run,
        };
        if self.flushes_first() {
            context.flush().await?;
        }
        let claim = match claim {
            Some(claim) => claim,
            None => context.claim(self.scope()).await?,
        };
        let reply = run(context, data)?;
        drop(claim);
        if context.class.changes_medium() {
            context.settle(self.is_forced).await?;
        }
        Ok(reply)
    }
}
