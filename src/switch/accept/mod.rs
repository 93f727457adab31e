//! Accepts connections and spreads them over worker threads. A connection stays on its thread, so
//! its state needs no lock and its PDUs cause no wake-up on another core.

mod dialling;
mod dispatch;
mod limits;
mod workers;

use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::connection::Incoming;
use super::portal::Accepts;
use super::sessions::info::ConnectionInfo;
use super::state::Switch;
use dispatch::Dispatcher;
use limits::ConnectionLimits;
use workers::Worker;

const MAX_WORKERS: usize = 16;
/// The pause after `accept` fails, as it does without a free descriptor.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// At a stop, how long initiators get to log out by themselves, how often the rest are looked at, and
/// how long the last get to close.
const LOGOUT_TIME: Duration = Duration::from_secs(1);
const IDLE_CHECK: Duration = Duration::from_millis(20);
const CLOSE_TIME: Duration = Duration::from_millis(500);

/// The open portals, and the threads behind them.
pub struct Listeners {
    switch: Arc<Switch>,
    accepting: JoinSet<()>,
    /// Closes when the last connection has ended.
    all_ended: mpsc::Receiver<()>,
    workers: Arc<[Worker]>,
    /// Accepting has a thread of its own, so that no API call or table change delays a login.
    acceptor: Worker,
}

impl Listeners {
    pub fn start(switch: Arc<Switch>, listeners: Vec<(TcpListener, Accepts)>) -> io::Result<Self> {
        crate::cores::prepare();
        let count = std::thread::available_parallelism().map_or(1, NonZero::get).min(MAX_WORKERS);
        let workers = (0..count)
            .map(|number| Worker::start(format!("worker-{number}")))
            .collect::<io::Result<Arc<[_]>>>()?;
        let acceptor = Worker::start("accept".to_owned())?;
        let (alive, all_ended) = mpsc::channel(1);
        let limits = ConnectionLimits::default();
        let dispatcher =
            Dispatcher { switch: switch.clone(), workers: workers.clone(), limits, alive };
        let mut accepting = JoinSet::new();
        for (listener, accepts) in listeners {
            let _on_its_thread = acceptor.runtime.enter();
            let listener = TcpListener::from_std(listener.into_std()?)?;
            accepting.spawn(accept(listener, accepts, dispatcher.clone()));
        }
        accepting.spawn_on(dialling::follow_table(dispatcher), &acceptor.runtime);
        Ok(Self { switch, accepting, all_ended, workers, acceptor })
    }

    /// Resolves once every worker thread has had a turn.
    pub async fn heartbeat(&self) {
        futures_util::future::join_all(
            self.workers.iter().chain([&self.acceptor]).map(Worker::heartbeat),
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

async fn accept(listener: TcpListener, accepts: Accepts, dispatcher: Dispatcher) {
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
        dispatcher.dispatch(Incoming::Accepted(stream, accepts), from);
    }
}
