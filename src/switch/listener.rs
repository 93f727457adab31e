//! Accepts connections and spreads them over worker threads. A connection stays on its thread, so
//! its state needs no lock and its PDUs cause no wake-up on another core.

use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::runtime::{self, Handle};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;

use super::{Switch, connection};

const MAX_WORKERS: usize = 16;
/// The pause after `accept` fails, as it does without a free descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Busy connections look at the other sockets of their thread after this many turns.
const TURNS_BETWEEN_POLLS: u32 = 4;
const STOP_TIME: Duration = Duration::from_secs(3);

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
    _workers: Arc<[Worker]>,
}

impl Listeners {
    pub fn start(switch: Arc<Switch>, listeners: Vec<TcpListener>) -> io::Result<Self> {
        let count = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_WORKERS);
        let workers = (0..count).map(Worker::start).collect::<io::Result<Arc<[_]>>>()?;
        let (alive, all_ended) = mpsc::channel(1);
        let mut accepting = JoinSet::new();
        for listener in listeners {
            accepting.spawn(accept(listener, switch.clone(), workers.clone(), alive.clone()));
        }
        Ok(Self { switch, accepting, all_ended, _workers: workers })
    }

    /// Closes the portals, then every connection.
    pub async fn stop(mut self) {
        self.accepting.shutdown().await;
        self.switch.sessions.end_all();
        let _ = tokio::time::timeout(STOP_TIME, self.all_ended.recv()).await;
    }
}

async fn accept(
    listener: TcpListener,
    switch: Arc<Switch>,
    workers: Arc<[Worker]>,
    alive: mpsc::Sender<()>,
) {
    let mut failing = false;
    loop {
        let stream = match listener.accept().await.and_then(|(stream, _)| stream.into_std()) {
            Ok(stream) => stream,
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
        let over_limit = workers.iter().map(load).sum::<usize>() >= switch.settings.max_connections;
        let Some(worker) = workers.iter().min_by_key(|worker| load(worker)) else { return };
        worker.connections.fetch_add(1, Relaxed);
        let (counted, switch) =
            (Counted(worker.connections.clone(), alive.clone()), switch.clone());
        worker.runtime.spawn(async move {
            connection::serve(switch, stream, over_limit).await;
            drop(counted);
        });
    }
}
