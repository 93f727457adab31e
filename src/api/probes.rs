//! `/healthz` and `/readyz`, for load balancers, keepalived and Kubernetes. They need no token, so they
//! name nothing of the table.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::sync::Mutex;

use super::Api;
use crate::switch::Unready;

/// Anyone may ask, and with a large table an answer takes milliseconds.
const REUSE_TIME: Duration = Duration::from_millis(50);

/// What the two probes answer from.
#[derive(Default)]
pub struct Probes {
    is_stopping: AtomicBool,
    last: Mutex<Option<Verdict>>,
}

struct Verdict {
    time: Instant,
    revision: i64,
    state: Result<(), Unready>,
}

impl Probes {
    pub fn note_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    fn running(&self) -> Result<(), Unready> {
        if self.is_stopping.load(Relaxed) { Err(Unready::Stopping) } else { Ok(()) }
    }
}

fn answer(state: Result<(), Unready>) -> (StatusCode, String) {
    match state {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("{why}\n")),
    }
}

async fn readiness(Api { switch, probes, .. }: &Api) -> Result<(), Unready> {
    probes.running()?;
    let mut last = probes.last.lock().await;
    let revision = switch.table.snapshot().revision;
    let is_current =
        |last: &&Verdict| last.revision == revision && last.time.elapsed() < REUSE_TIME;
    if let Some(verdict) = last.as_ref().filter(is_current) {
        return verdict.state;
    }
    let state = switch.readiness().await;
    *last = Some(Verdict { time: Instant::now(), revision, state });
    state
}

pub fn routes() -> Router<Api> {
    Router::new()
        .route("/healthz", get(async |State(api): State<Api>| answer(api.probes.running())))
        .route("/readyz", get(async |State(api): State<Api>| answer(readiness(&api).await)))
}
