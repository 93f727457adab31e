//! The threads that accept and run connections.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tokio::runtime::{self, Handle};
use tokio::sync::{mpsc, oneshot};

/// Busy connections look at the other sockets of their thread after this many turns.
const TURNS_BETWEEN_POLLS: u32 = 4;

/// A thread with a runtime of its own.
pub struct Worker {
    pub runtime: Handle,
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
    pub fn start(name: String) -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .event_interval(TURNS_BETWEEN_POLLS)
            .build()?;
        let (keep_running, stopped) = oneshot::channel();
        let handle = runtime.handle().clone();
        std::thread::Builder::new().name(name).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: handle, connections: Arc::default(), _keep_running: keep_running })
    }

    /// How many connections it has.
    pub fn load(&self) -> usize {
        self.connections.load(Relaxed)
    }

    /// Runs a connection on this thread. `alive` is dropped when the connection has ended.
    pub fn spawn(
        &self,
        connection: impl Future<Output = ()> + Send + 'static,
        alive: mpsc::Sender<()>,
    ) {
        self.connections.fetch_add(1, Relaxed);
        let counted = Counted(self.connections.clone(), alive);
        self.runtime.spawn(async move {
            connection.await;
            drop(counted);
        });
    }

    /// Resolves once the thread has had a turn.
    pub async fn heartbeat(&self) {
        let _ = self.runtime.spawn(async {}).await;
    }
}
