//! Ships records to syslog and to files. Each sink has a thread and a queue of its own, so that one
//! that is dead or slow holds up nothing else.

mod collector;
mod cpu_throttle;
mod file;
mod message;
mod transport;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::watch;

use crate::data_dir::{AllowedPaths, PathError};
use crate::net::tls::TlsError;
use crate::table::{Destination, EntryName, Invalid, Sink};
use crate::trace::{Event, Interest, Record, Severity, Subscription, TooManySubscribers, Tracer};

/// How long a sink that is stopped may take to deliver what it has queued.
const FLUSH_TIME: Duration = Duration::from_secs(1);
const RETRY_TIME: Duration = Duration::from_millis(500);
/// Sink threads run at a lower priority, so that formatting does not delay the data path.
const NICENESS: i32 = 10;

/// Why a sink cannot be set up.
#[derive(Debug, thiserror::Error)]
enum SinkError {
    #[error(transparent)]
    Tls(TlsError),
    #[error(transparent)]
    Path(PathError),
    #[error("the sink {0} writes that file")]
    FileInUse(EntryName),
    #[error(transparent)]
    Subscribe(#[from] TooManySubscribers),
    #[error(transparent)]
    Thread(#[from] std::io::Error),
}

/// The running sinks. Check a new table's sinks with [`plan`], then apply them with
/// [`Sinks::replace`].
#[derive(Default)]
pub struct Sinks(Mutex<Vec<Running>>);

struct Running {
    plan: Plan,
    shipment: Arc<Shipment>,
    /// Its receiver goes when the thread ends.
    stop: watch::Sender<bool>,
}

/// A sink whose files have been checked.
#[derive(Clone)]
pub struct Plan {
    sink: Sink,
    file: Option<PathBuf>,
    /// What the switch calls itself in messages.
    switch_name: String,
    broken: Option<String>,
}

/// What a sink's thread shares with the rest of the switch.
struct Shipment {
    name: String,
    tracer: Arc<Tracer>,
    records: Subscription,
    sent: AtomicU64,
    error: Mutex<Option<String>>,
}

/// A sink's counters and present error, as the API shows them.
#[derive(Default, Serialize, utoipa::ToSchema)]
pub struct SinkState {
    pub sent: u64,
    pub dropped: u64,
    /// Why it cannot deliver now.
    pub error: Option<String>,
}

impl Shipment {
    fn count_sent(&self, count: usize) {
        self.sent.fetch_add(count as u64, Relaxed);
    }

    fn succeed(&self) {
        if self.error.lock().take().is_some() {
            self.tracer.tell(
                None,
                Event::new("sink", Severity::Info, format!("sink {} delivers again", self.name)),
            );
        }
    }

    async fn fail(&self, why: String) {
        if self.error.lock().replace(why.clone()).is_none() {
            self.tracer.tell(
                None,
                Event::new("sink", Severity::Warning, format!("sink {}: {why}", self.name)),
            );
        }
        tokio::time::sleep(RETRY_TIME).await;
    }
}

/// Checks all that sinks need on this machine. One that is `known` already is only marked as broken,
/// so that a lost file stops neither the switch nor other changes.
pub fn plan(
    sinks: &[Sink],
    known: &[Sink],
    allowed_paths: &AllowedPaths,
    switch_name: &str,
) -> Result<Vec<Plan>, Invalid> {
    let mut plans: Vec<Plan> = Vec::new();
    for (index, sink) in sinks.iter().enumerate() {
        let mut plan = Plan {
            sink: sink.clone(),
            file: None,
            switch_name: switch_name.to_owned(),
            broken: None,
        };
        let checked = match &sink.url {
            // Its files are read again for each connection, so a known one mends by itself.
            Destination::Tls(_) if !known.contains(sink) => collector::tls_settings(sink)
                .map(drop)
                .map_err(|(key, why)| (key, SinkError::Tls(why))),
            Destination::File(path) => {
                let unshared =
                    |file| match plans.iter().find(|other| other.file.as_ref() == Some(&file)) {
                        Some(other) => Err(SinkError::FileInUse(other.sink.name.clone())),
                        None => Ok(file),
                    };
                allowed_paths
                    .resolve_log(path)
                    .map_err(SinkError::Path)
                    .and_then(unshared)
                    .map(|file| plan.file = Some(file))
                    .map_err(|why| ("url", why))
            }
            _ => Ok(()),
        };
        match checked {
            Err((key, why)) if !known.contains(sink) => {
                return Err(Invalid::new(format!("sink[{index}].{key}"), why.to_string()));
            }
            _ => plan.broken = checked.err().map(|(_, why)| why.to_string()),
        }
        plans.push(plan);
    }
    Ok(plans)
}

impl Sinks {
    /// Leaves the sinks that have not changed alone.
    pub async fn replace(&self, plans: Vec<Plan>, tracer: &Arc<Tracer>) {
        let is_gone = |running: &mut Running| {
            running.plan.broken.is_some()
                || !plans.iter().any(|plan| plan.sink == running.plan.sink)
        };
        let gone: Vec<_> = self.0.lock().extract_if(.., is_gone).collect();
        for running in &gone {
            tracer.flush();
            running.shipment.records.finish();
            running.stop.send_replace(true);
        }
        // A sink that replaces another on the same file waits until the old one has closed it.
        // Records wait in the new sink's queue meanwhile.
        for plan in plans {
            if self.state(plan.sink.name.as_str()).is_none() {
                let earlier = gone
                    .iter()
                    .find(|old| plan.file.is_some() && old.plan.file == plan.file)
                    .map(|old| old.stop.clone());
                match start(plan.clone(), tracer, earlier) {
                    Ok(running) => self.0.lock().push(running),
                    Err(why) => tracer.tell(
                        None,
                        Event::new(
                            "sink",
                            Severity::Error,
                            format!("sink {} cannot start: {why}", plan.sink.name),
                        ),
                    ),
                }
            }
        }
        let ended =
            futures_util::future::join_all(gone.iter().map(|running| running.stop.closed()));
        let _ = tokio::time::timeout(FLUSH_TIME, ended).await;
    }

    pub fn state(&self, name: &str) -> Option<SinkState> {
        let running = self.0.lock();
        let shipment = &running.iter().find(|running| running.shipment.name == name)?.shipment;
        Some(SinkState {
            sent: shipment.sent.load(Relaxed),
            dropped: shipment.records.lost_in_all(),
            error: shipment.error.lock().clone(),
        })
    }
}

fn start(
    plan: Plan,
    tracer: &Arc<Tracer>,
    earlier: Option<watch::Sender<bool>>,
) -> Result<Running, SinkError> {
    let filter = plan.sink.filter.clone();
    let wants =
        move |record: &Record| filter.as_ref().is_none_or(|filter| filter.matches(&record.view()));
    let records = tracer.subscribe(Interest { wants: Box::new(wants), user_data: false })?;
    let shipment = Arc::new(Shipment {
        name: plan.sink.name.to_string(),
        tracer: tracer.clone(),
        records,
        sent: 0.into(),
        error: None.into(),
    });
    let (stop, mut stopped) = watch::channel(false);
    let running = Running { plan: plan.clone(), shipment: shipment.clone(), stop };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let ship = async move {
        if let Some(earlier) = earlier {
            earlier.closed().await;
        }
        if let Some(why) = &plan.broken {
            shipment.fail(format!("{why}; apply the table again once that is mended")).await;
            while let Some(batch) = shipment.records.next().await {
                shipment.records.give_up(&batch);
                tokio::time::sleep(RETRY_TIME).await;
            }
            return;
        }
        match &plan.file {
            Some(path) => file::ship(path, plan.sink.max_size, &shipment).await,
            None => transport::ship(&plan, &shipment).await,
        }
    };
    let work = move || {
        let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), NICENESS);
        runtime.block_on(async {
            let deadline = async {
                let _ = stopped.changed().await;
                tokio::time::sleep(FLUSH_TIME).await;
            };
            tokio::select! {
                () = ship => {}
                () = deadline => {}
            }
        });
        runtime.shutdown_background();
    };
    std::thread::Builder::new().name("sink".into()).spawn(work)?;
    Ok(running)
}
