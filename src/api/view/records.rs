//! A capture's records: all of them, or a page at some place.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Deserialize;

use super::{Shared, Viewed};
use crate::api::error::{ApiError, Query};
use crate::api::load::aside;
use crate::api::trace::{CHUNK_BYTES, Encoding, Options};
use crate::diagnosis::{Direction, Search};
use crate::table::Invalid;
use crate::trace::Record;

const USUAL_COUNT: u64 = 5000;
const MOST_COUNT: u64 = 20_000;
/// Of a session's last records.
const USUAL_OF_SESSION: u64 = 1000;
/// A task's PDUs are looked for among this many records on either side of one.
const REACH_OF_TASK: usize = 250_000;
/// Holds the number of a page's first record, and the number after its last.
const PLACE: &str = "iscsi-switch-place";

/// The query string of a page. Without `start`, `end` or `around`, it is the last one.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Page {
    #[serde(default)]
    format: Encoding,
    filter: Option<String>,
    count: Option<u64>,
    /// The number of the first record to look at.
    start: Option<u64>,
    /// The number after the last.
    end: Option<u64>,
    /// A time in RFC 3339.
    around: Option<String>,
    session: Option<u64>,
}

fn unreadable(error: io::Error) -> ApiError {
    ApiError::new(
        StatusCode::INTERNAL_SERVER_ERROR,
        format!("cannot read the temporary file: {error}"),
    )
}

impl Page {
    fn answer(self, viewed: &Viewed) -> Result<Response, ApiError> {
        let mut options = Options::default();
        (options.format, options.filter) = (self.format, self.filter);
        let (filter, store) = (options.filter()?, &viewed.store);
        let count = self.count.unwrap_or(USUAL_COUNT).min(MOST_COUNT);
        let reach = if self.around.is_some() && self.session.is_some() {
            REACH_OF_TASK
        } else {
            usize::MAX
        };
        let find = |from, direction, count| {
            let mut found = Vec::<(u64, Record)>::new();
            let take = |number, record: Record| {
                let is_match = filter.as_ref().is_none_or(|filter| filter.matches(&record.view()));
                let has_room = (found.len() as u64) < count;
                found.extend((is_match && has_room).then_some((number, record)));
                has_room
            };
            store
                .search(Search { from, direction, session: self.session, reach }, take)
                .map_err(unreadable)?;
            Ok::<_, ApiError>(found)
        };
        let mut found = match (self.start, &self.around) {
            (Some(start), _) => find(start, Direction::Later, count)?,
            (_, Some(time)) => {
                let time = humantime::parse_rfc3339_weak(time).map_err(|_| {
                    Invalid::new("around", "give a time such as 2026-12-01T09:30:00Z")
                })?;
                let middle = store.number_at(time).map_err(unreadable)?;
                let earlier = find(middle, Direction::Earlier, count / 2)?;
                [earlier, find(middle, Direction::Later, count.div_ceil(2))?].concat()
            }
            _ => find(self.end.unwrap_or(u64::MAX), Direction::Earlier, count)?,
        };
        found.sort_by_key(|(number, _)| *number);
        let place = found
            .first()
            .zip(found.last())
            .map(|(first, last)| format!("{} {}", first.0, last.0 + 1));
        let records = options.latest(found.into_iter().map(|(_, record)| record).collect())?;
        Ok(([(PLACE, place.unwrap_or_default())], records).into_response())
    }
}

pub async fn page(State(viewed): Shared, Query(page): Query<Page>) -> Result<Response, ApiError> {
    aside(move || page.answer(&viewed)).await?
}

pub async fn of_session(
    State(viewed): Shared,
    Path(id): Path<String>,
    Query(page): Query<Page>,
) -> Result<Response, ApiError> {
    let (session, count) = (Some(viewed.session(&id)?.id), page.count.or(Some(USUAL_OF_SESSION)));
    aside(move || Page { session, count, ..page }.answer(&viewed)).await?
}

/// Streams every record that matches.
pub async fn all(
    State(viewed): State<Arc<Viewed>>,
    Query(options): Query<Options>,
) -> Result<impl IntoResponse, ApiError> {
    let (wants, (mut encoder, headers)) = (options.wants()?, options.format.encoder());
    let (chunks, mut receiver) = tokio::sync::mpsc::channel(1);
    let mut left = options.count.unwrap_or(u64::MAX);
    tokio::task::spawn_blocking(move || {
        let search =
            Search { from: 0, direction: Direction::Later, session: None, reach: usize::MAX };
        let _ = viewed.store.search(search, |_, record| {
            left -= u64::from(left > 0 && wants(&record) && encoder.write(&record));
            let is_full = encoder.bytes().len() >= CHUNK_BYTES;
            let is_sent = !is_full || chunks.blocking_send(std::mem::take(encoder.bytes())).is_ok();
            left > 0 && is_sent && !chunks.is_closed()
        });
        let _ = chunks.blocking_send(std::mem::take(encoder.bytes()));
    });
    let next = move |context: &mut std::task::Context<'_>| {
        receiver.poll_recv(context).map(|it| it.map(Ok::<_, Infallible>))
    };
    Ok((headers, Body::from_stream(futures_util::stream::poll_fn(next))))
}
