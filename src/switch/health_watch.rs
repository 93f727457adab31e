//! Samples the connections for the record of the load and for the health model, and keeps the model's
//! last verdict for whoever asks.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use super::state::Switch;
use crate::clock::Now;
use crate::health::{Kind, Model, Problem, STEPS, State, Subject};
use crate::load::{Part, PartKind, Sample};
use crate::scsi::Lun;
use crate::table::{NextHop, Snapshot};

/// Starts the watch. It stops when the future is dropped.
///
/// It has a thread of its own, since the allocator keeps a step's memory for each thread that has run one.
pub fn watch_health(switch: Arc<Switch>) -> io::Result<impl Future<Output = Infallible>> {
    let (keep_running, stopped) = mpsc::channel::<Infallible>();
    let (window, slow_after) = (switch.settings.health_window, switch.settings.slow_after);
    std::thread::Builder::new().name("health".to_owned()).spawn(move || {
        let mut model = Model::new(window, slow_after);
        loop {
            if catch_unwind(AssertUnwindSafe(|| switch.step_health(&mut model))).is_err() {
                model = Model::new(window, slow_after);
            }
            if stopped.recv_timeout(window / STEPS) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    })?;
    Ok(async move {
        let _keep_running = keep_running;
        std::future::pending().await
    })
}

impl Switch {
    /// Counts what has been done since the last call.
    pub fn record_load(&self) -> Vec<Sample> {
        let now = Now::read();
        let samples = self.sessions.samples(now.instant);
        let step = self.load.lock().record(&samples, now);
        self.archive.add_step(&step);
        samples
    }

    fn step_health(&self, model: &mut Model) {
        let (samples, table) = (self.record_load(), self.table.snapshot());
        let standing = [
            self.hops_down(&table),
            self.dials_down(),
            self.disk_problems(&table),
            self.outputs_down(&table),
        ];
        let (health, findings) = model.step(&samples, standing.concat(), SystemTime::now());
        self.health.store(Arc::new(health));
        findings.into_iter().for_each(|finding| self.tracer.tell(None, finding));
    }

    /// One is failing if sessions are stuck on it, or if a route has no other.
    fn hops_down(&self, table: &Snapshot) -> Vec<Problem> {
        // Without probes, nothing but a login would ever show that a hop is back.
        let counts_for =
            if self.settings.probes { Duration::MAX } else { self.settings.health_window };
        let intercepts = !self.settings.intercepts.is_empty();
        if intercepts {
            // No probe goes to an array that only hosts have named, and they can name any number.
            self.next_hops.health.forget_unlisted(table, self.settings.health_window);
        }
        let errors = self.next_hops.health.errors(counts_for);
        if errors.is_empty() {
            return Vec::new();
        }
        let (mut in_use, mut last_resorts) = (HashSet::<&NextHop>::new(), HashSet::new());
        for route in table.routes() {
            let hops = || route.via.iter().filter(|hop| !route.is_drained(hop));
            in_use.extend(hops());
            if hops().all(|hop| errors.contains_key(hop)) {
                last_resorts.extend(hops());
            }
        }
        let mut sessions = HashMap::<_, Vec<_>>::new();
        for session in self.sessions.activity() {
            sessions.entry(session.path.hop).or_default().push(session.labels.session);
        }
        // A probe tells of what it finds. A login does not.
        let mut told = self.tracer.recent_findings();
        told.retain(|finding| {
            let is_new =
                finding.time.elapsed().is_ok_and(|age| age < self.settings.health_window / 4);
            is_new && finding.event().is_some_and(|event| event.name == Kind::HopDown.name())
        });
        let problem = |(hop, error): (&NextHop, &String)| {
            let stuck = sessions.get(hop).into_iter().flatten().copied().collect();
            let is_failing =
                last_resorts.contains(hop) || !in_use.contains(hop) || sessions.contains_key(hop);
            let state = if is_failing { State::Failing } else { State::Degraded };
            let subject = Subject::NextHop(hop.to_string());
            let part = Part::new(PartKind::Hop, &hop.address.to_string());
            let is_told = told.iter().any(|finding| part.is_concerned_by(finding));
            Problem {
                sessions: stuck,
                is_told,
                ..Problem::new(Kind::HopDown, subject, state, error)
            }
        };
        let is_drained = |hop| table.routes().iter().any(|route| route.is_drained(hop));
        let matters = |hop| in_use.contains(hop) || (intercepts && !is_drained(hop));
        errors.iter().filter(|(hop, _)| matters(*hop)).map(problem).collect()
    }

    fn dials_down(&self) -> Vec<Problem> {
        let mut troubles = BTreeMap::<_, Vec<_>>::new();
        for dial in self.dials.lock().iter() {
            troubles.entry(dial.trunk.to_string()).or_default().push(dial.trouble());
        }
        let problem = |(trunk, of_each): (String, Vec<Option<String>>)| {
            let state = if of_each.contains(&None) { State::Degraded } else { State::Failing };
            let why = of_each.into_iter().flatten().next()?;
            Some(Problem::new(Kind::DialDown, Subject::Dial(trunk), state, why))
        };
        troubles.into_iter().filter_map(problem).collect()
    }

    fn disk_problems(&self, table: &Snapshot) -> Vec<Problem> {
        let mut problems = Vec::new();
        for target in table.targets() {
            for lun in &target.luns {
                let Some(disk) = self.table.storage.state(&target.name, lun.id) else { continue };
                problems.extend(disk.bytes.err().or(disk.failure).map(|why| {
                    let (target, lun) = (target.name.folded().to_owned(), Lun(lun.id.into()));
                    Problem::new(
                        Kind::DiskFailed,
                        Subject::Lun { target, lun, hop: None },
                        State::Failing,
                        why,
                    )
                }));
            }
        }
        // Without a target, nobody looks at the pools any more.
        let pools = self.table.storage.full_pools().into_iter();
        problems.extend(pools.filter(|_| !table.targets().is_empty()).map(|(disk, message)| {
            Problem::new(Kind::PoolSpace, Subject::Pool(disk), State::Degraded, message)
        }));
        problems.into_iter().map(|problem| Problem { is_told: true, ..problem }).collect()
    }

    fn outputs_down(&self, table: &Snapshot) -> Vec<Problem> {
        let sinks = table.sinks.iter().filter_map(|sink| {
            let error = self.sinks.state(sink.name.as_str())?.error?;
            Some((Kind::SinkDown, Subject::Sink(sink.name.to_string()), error))
        });
        let trouble =
            self.table.shared_store.as_ref().and_then(|store| store.trouble.lock().clone());
        let taps =
            self.tapping.lock().interfaces.clone().into_iter().filter(|it| !it.is_up).map(|it| {
                let why = "the interface is down or gone, so its sessions go unseen".to_owned();
                (Kind::TapDown, Subject::Tap(it.interface), why)
            });
        let unkept = self.intercept_trouble.lock().clone().map(|why| {
            (
                Kind::InterceptDown,
                Subject::Interception,
                format!("its rules cannot be put back: {why}"),
            )
        });
        (sinks
            .chain(taps)
            .chain(unkept)
            .chain(trouble.map(|why| (Kind::DatabaseDown, Subject::Database, why))))
        .map(|(kind, subject, why)| Problem::new(kind, subject, State::Degraded, why))
        .collect()
    }
}
