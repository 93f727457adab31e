//! Accepts connections and spreads them over worker threads. A connection stays on its thread, so
//! its state needs no lock and its PDUs cause no wake-up on another core.

mod limits;

use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::sessions::registry::ConnectionInfo;
use super::{Switch, connection};
use limits::ConnectionLimits;

const MAX_WORKERS: usize = 16;
/// The pause after `accept` fails, as it does without a free descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Busy connections look at the other sockets of their thread after this many turns.
const TURNS_BETWEEN_POLLS: u32 = 4;
/// At a stop, how long initiators get to log out by themselves, how often the rest are looked at, and
/// how long the last get to close.
const LOGOUT_TIME: Duration = Duration::from_secs(1);
const IDLE_CHECK: Duration = Duration::from_millis(20);
const CLOSE_TIME: Duration = Duration::from_millis(500);

struct Worker {
    runtime: Handle,
    connections: Arc<AtomicUsize>,
    /// Dropping this ends the thread and all that still runs on it.
    _keep_running: oneshot::Sender<()>,
}

/// Counts a connection for as long as its task exists, however that ends.
struct Counted(
    Arc<AtomicUsize>,
    #[expect(dead_code, reason = "held for its drop")] mpsc::Sender<()>,
);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Worker {
    fn start(number: usize) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .event_interval(TURNS_BETWEEN_POLLS)
            .on_thread_park(crate::relay::batching::before_sleep)
            .build()?;
        let (keep_running, stopped) = oneshot::channel();
        let handle = runtime.handle().clone();
        std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: handle, connections: Arc::default(), _keep_running: keep_running })
    }
}

pub struct Listeners {
    switch: Arc<Switch>,
    accepting: JoinSet<()>,
    /// Closes when the last connection has ended.
    all_ended: mpsc::Receiver<()>,
    workers: Arc<[Worker]>,
}

impl Listeners {
    pub fn start(switch: Arc<Switch>, listeners: Vec<TcpListener>) -> io::Result<Self> {
        let count = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_WORKERS);
        let workers = (0..count).map(Worker::start).collect::<io::Result<Arc<[_]>>>()?;
        let (alive, all_ended) = mpsc::channel(1);
        let (mut accepting, limits) = (JoinSet::new(), ConnectionLimits::default());
        for listener in listeners {
            accepting.spawn(accept(
                listener,
                switch.clone(),
                workers.clone(),
                limits.clone(),
                alive.clone(),
            ));
        }
        Ok(Self { switch, accepting, all_ended, workers })
    }

    /// Resolves once every worker thread has had a turn.
    pub async fn heartbeat(&self) {
        futures_util::future::join_all(
            self.workers.iter().map(|worker| worker.runtime.spawn(async {})),
        )
        .await;
    }

    /// Closes the portals and asks every initiator to log out. Those that do not get no new command
    /// through, and are closed when their last one is answered, or else at the deadline.
    pub async fn stop(mut self) {
        self.accepting.shutdown().await;
        let (sessions, all_ended) = (&self.switch.sessions, &mut self.all_ended);
        let wind_down = async {
            sessions.ask_all_to_leave();
            tokio::time::sleep(LOGOUT_TIME).await;
            sessions.take_no_more_commands();
            loop {
                tokio::time::sleep(IDLE_CHECK).await;
                sessions.end_all(ConnectionInfo::is_idle);
            }
        };
        tokio::select! {
            _ = all_ended.recv() => {}
            _ = tokio::time::timeout(self.switch.settings.stop_timeout, wind_down) => sessions.end_all(|_| true),
        }
        let _ = tokio::time::timeout(CLOSE_TIME, all_ended.recv()).await;
    }
}

async fn accept(
    listener: TcpListener,
    switch: Arc<Switch>,
    workers: Arc<[Worker]>,
    limits: ConnectionLimits,
    alive: mpsc::Sender<()>,
) {
    let mut failing = false;
    loop {
        let (stream, from) =
            match listener.accept().await.and_then(|(stream, from)| Ok((stream.into_std()?, from)))
            {
                Ok(accepted) => accepted,
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!("switch: cannot accept connections: {error}");
                    }
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
        failing = false;
        let load = |worker: &Worker| worker.connections.load(Relaxed);
        let Some(permit) = limits.permit(&switch.settings, from) else { continue };
        let Some(worker) = workers.iter().min_by_key(|worker| load(worker)) else { return };
        worker.connections.fetch_add(1, Relaxed);
        let (counted, switch) =
            (Counted(worker.connections.clone(), alive.clone()), switch.clone());
        worker.runtime.spawn(async move {
            connection::serve(switch, stream, permit.refusal.as_deref()).await;
            drop((counted, permit));
        });
    }
}
