//! The last minutes of traffic, for the console's charts.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::Json;
use axum::extract::State;
use parking_lot::Mutex;
use serde::Serialize;

use super::Api;
use crate::switch::Switch;
use crate::trace::Totals;

const SAMPLES_KEPT: usize = 301;

/// The latest samples of the traffic counters.
#[derive(Default)]
pub struct Traffic(Mutex<VecDeque<Sample>>);

/// The traffic counters at one moment.
#[derive(Clone, Serialize, utoipa::ToSchema)]
pub struct Sample {
    /// Seconds since 1970.
    time: f64,
    read: Totals,
    write: Totals,
    other: Totals,
}

impl Traffic {
    pub async fn sample(&self, switch: &Switch) -> Infallible {
        loop {
            let [read, write, other] = switch.tracer.metrics.totals();
            let time =
                SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
            {
                let mut samples = self.0.lock();
                if samples.len() == SAMPLES_KEPT {
                    samples.pop_front();
                }
                samples.push_back(Sample { time, read, write, other });
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

pub async fn samples(State(api): State<Api>) -> Json<VecDeque<Sample>> {
    Json(api.traffic.0.lock().clone())
}
