//! The latest records, kept while a console looks, so that it can filter, follow and save what has
//! already passed. Each browser has only a place in them, so a slow one costs nothing.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use parking_lot::Mutex;

use super::Api;
use super::access::Caller;
use super::error::{ApiError, Query};
use super::trace::Options;
use crate::filter::Filter;
use crate::trace::{Detailed, Event, Interest, Record, Severity, Subscription};

const KEPT_BYTES: usize = 24 << 20;
/// Recording stops this long after the last request from a console, since tracing slows the data
/// path.
const LINGER: Duration = Duration::from_secs(60);
const BATCH_EVERY: Duration = Duration::from_millis(100);
/// A browser gets this many PDUs at once, and then this many a batch. Nobody can read more.
const BURST: usize = 5000;
const PER_BATCH: usize = 200;
const MAX_BROWSERS: usize = 32;

/// The latest trace records, and the browsers that follow them.
#[derive(Default)]
pub struct Recent {
    /// None while nobody looks.
    kept: Mutex<Option<Kept>>,
    /// Each stream holds a clone.
    browsers: Arc<()>,
}

struct Kept {
    records: VecDeque<Record>,
    bytes: usize,
    /// The number of the first record.
    first: usize,
    last_look: Instant,
}

impl Kept {
    fn extend(&mut self, records: Vec<Record>) {
        self.bytes += records.iter().map(Record::weight).sum::<usize>();
        self.records.extend(records);
        while self.bytes > KEPT_BYTES
            && let Some(oldest) = self.records.pop_front()
        {
            self.bytes -= oldest.weight();
            self.first += 1;
        }
    }
}

fn start(api: &Api) -> Result<(), ApiError> {
    let mut kept = api.recent.kept.lock();
    if let Some(kept) = &mut *kept {
        kept.last_look = Instant::now();
        return Ok(());
    }
    let subscription =
        api.switch.tracer.subscribe(Interest { wants: Box::new(|_| true), user_data: false });
    let subscription =
        subscription.map_err(|why| ApiError::new(StatusCode::TOO_MANY_REQUESTS, why))?;
    let earlier = api.switch.sessions.records_before(SystemTime::now());
    kept.insert(Kept { records: VecDeque::new(), bytes: 0, first: 0, last_look: Instant::now() })
        .extend(earlier);
    tokio::spawn(keep(api.recent.clone(), subscription));
    Ok(())
}

async fn keep(recent: Arc<Recent>, subscription: Subscription) {
    loop {
        let batch =
            tokio::time::timeout(LINGER, subscription.next()).await.unwrap_or(Some(Vec::new()));
        match (batch, &mut *recent.kept.lock()) {
            (Some(batch), Some(kept)) if kept.last_look.elapsed() < LINGER => kept.extend(batch),
            (_, kept) => return *kept = None,
        }
        tokio::task::yield_now().await;
    }
}

struct Browser {
    recent: Arc<Recent>,
    filter: Option<Filter>,
    /// The number of the next record for it. None before its first batch.
    next: Option<usize>,
    allowance: usize,
    _counted: Arc<()>,
}

impl Browser {
    /// None once the switch stops.
    fn next_batch(&mut self) -> Option<Vec<Record>> {
        let mut kept = self.recent.kept.lock();
        let kept = kept.as_mut()?;
        kept.last_look = Instant::now();
        let earlier = self.next.replace(kept.first + kept.records.len());
        let unseen = kept.records.iter().skip(earlier.unwrap_or(0).saturating_sub(kept.first));
        let (mut batch, mut dropped) =
            (Vec::new(), kept.first.saturating_sub(earlier.unwrap_or(kept.first)));
        self.allowance = BURST.min(self.allowance + PER_BATCH);
        for record in unseen.rev().filter(|record| {
            record.is_gap()
                || self.filter.as_ref().is_none_or(|filter| filter.matches(&record.view()))
        }) {
            if self.allowance > 0 || (record.event().is_some() && batch.len() < BURST) {
                self.allowance = self.allowance.saturating_sub(1);
                batch.push(record.clone());
            } else {
                dropped += 1;
            }
        }
        if dropped > 0 && earlier.is_some() {
            let event = Event::new(
                "gap",
                Severity::Warning,
                format!("{dropped} records came too fast to show; narrow the filter to see all"),
            );
            let time = batch.last().map_or_else(SystemTime::now, |oldest| oldest.time);
            batch.push(Record {
                time,
                ..Record::of_switch(Event { dropped: Some(dropped as u64), ..event })
            });
        }
        batch.reverse();
        Some(batch)
    }
}

/// Each event is a JSON array of detailed records. The first has those that passed before.
pub async fn events(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(options): Query<Options>,
) -> Result<impl IntoResponse, ApiError> {
    if Arc::strong_count(&api.recent.browsers) > MAX_BROWSERS {
        return Err(ApiError::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_BROWSERS} consoles are tracing, which is the limit"),
        ));
    }
    let browser = Browser {
        recent: api.recent.clone(),
        filter: options.filter()?,
        next: None,
        allowance: BURST,
        _counted: api.recent.browsers.clone(),
    };
    start(&api)?;
    let batches = futures_util::stream::unfold(browser, |mut browser| async {
        loop {
            let is_first = browser.next.is_none();
            if !is_first {
                tokio::time::sleep(BATCH_EVERY).await;
            }
            let batch = browser.next_batch()?;
            if is_first || !batch.is_empty() {
                let json =
                    serde_json::to_string(&batch.iter().map(Detailed).collect::<Vec<_>>()).ok()?;
                return Some((
                    Ok::<_, Infallible>(sse::Event::default().data(crate::printable::json(json))),
                    browser,
                ));
            }
        }
    });
    Ok(Sse::new(batches.take_until(caller.revoked.cancelled_owned()))
        .keep_alive(KeepAlive::new().interval(Duration::from_secs(3))))
}

pub async fn records(
    State(api): State<Api>,
    Query(options): Query<Options>,
) -> Result<Response, ApiError> {
    start(&api)?;
    let records =
        api.recent.kept.lock().iter().flat_map(|kept| kept.records.iter().cloned()).collect();
    options.latest(records)
}
