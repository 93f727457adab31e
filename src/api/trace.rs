//! Records, as lines or as a capture.

use std::collections::VecDeque;
use std::convert::Infallible;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use futures_util::StreamExt;
use serde::{Deserialize, Serialize};

use super::Api;
use super::access::{Caller, Sensitive};
use super::error::{ApiError, Query};
use super::live::described;
use crate::capture::CaptureWriter;
use crate::filter::{Filter, FilterError};
use crate::table::Invalid;
use crate::trace::{FIELDS, Field, Format, Interest, Record, Severity, Subscription};

pub(super) const CHUNK_BYTES: usize = 256 * 1024;
const USUAL_FINDINGS: usize = 500;

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Encoding {
    #[default]
    Json,
    Detailed,
    Text,
    Pcapng,
}

pub(super) enum Encoder {
    Lines(Format, Vec<u8>),
    Capture(Box<CaptureWriter>),
}

impl Encoding {
    pub fn encoder(self) -> (Encoder, [(axum::http::HeaderName, &'static str); 1]) {
        let (encoder, content_type) = match self {
            Self::Json => (Encoder::Lines(Format::Json, Vec::new()), "application/x-ndjson"),
            Self::Detailed => {
                (Encoder::Lines(Format::Detailed, Vec::new()), "application/x-ndjson")
            }
            Self::Text => (Encoder::Lines(Format::Text, Vec::new()), "text/plain; charset=utf-8"),
            Self::Pcapng => {
                (Encoder::Capture(Box::new(CaptureWriter::new())), "application/x-pcapng")
            }
        };
        (encoder, [(CONTENT_TYPE, content_type)])
    }
}

impl Encoder {
    /// Returns whether the record counts as shown.
    pub fn write(&mut self, record: &Record) -> bool {
        match self {
            Self::Lines(format, lines) => format.write_line(record, lines),
            Self::Capture(writer) => writer.write(record),
        }
        matches!(self, Self::Lines(..)) || record.pdu().is_some()
    }

    pub fn bytes(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Lines(_, lines) => lines,
            Self::Capture(writer) => writer.bytes(),
        }
    }
}

/// The query string of a trace: which records to stream, and in what format.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Options {
    #[serde(default)]
    pub(super) format: Encoding,
    pub(super) filter: Option<String>,
    /// Whether to include routine events when there is no filter.
    #[serde(default)]
    events: bool,
    /// Whether a capture holds block data.
    #[serde(default)]
    data: bool,
    pub(super) count: Option<u64>,
}

impl Options {
    fn compile(&self) -> Result<Option<Filter>, FilterError> {
        self.filter
            .as_ref()
            .filter(|text| !text.trim().is_empty())
            .map(|text| text.parse())
            .transpose()
    }

    pub fn filter(&self) -> Result<Option<Filter>, Invalid> {
        self.compile().map_err(|error| Invalid::new("filter", error.to_string()))
    }

    /// Which records a stream has.
    pub(super) fn wants(&self) -> Result<impl Fn(&Record) -> bool + use<>, Invalid> {
        let (filter, is_capture, events) =
            (self.filter()?, self.format == Encoding::Pcapng, self.events);
        Ok(move |record: &Record| match (record.event(), &filter) {
            // A capture ends a connection where its event is.
            (Some(_), _) if is_capture => true,
            (_, Some(filter)) => filter.matches(&record.view()),
            (event, None) => events || event.is_none_or(|event| event.severity >= Severity::Notice),
        })
    }

    /// The last `count` of these records that match.
    pub fn latest(&self, mut records: Vec<Record>) -> Result<Response, ApiError> {
        let (filter, (encoder, headers)) = (self.filter()?, self.format.encoder());
        records
            .retain(|record| filter.as_ref().is_none_or(|filter| filter.matches(&record.view())));
        let count = self.count.and_then(|count| count.try_into().ok()).unwrap_or(usize::MAX);
        let unwritten = records.split_off(records.len().saturating_sub(count)).into();
        Ok((
            headers,
            Body::from_stream(
                Stream { subscription: None, encoder, unwritten, left: u64::MAX }.chunks(),
            ),
        )
            .into_response())
    }
}

struct Stream {
    /// None if there is no more than `unwritten`.
    subscription: Option<Subscription>,
    encoder: Encoder,
    unwritten: VecDeque<Record>,
    left: u64,
}

impl Stream {
    fn chunks(self) -> impl futures_util::Stream<Item = Result<Vec<u8>, Infallible>> {
        futures_util::stream::unfold(self, |mut stream| async {
            Some((Ok(stream.next_chunk().await?), stream))
        })
    }

    async fn next_chunk(&mut self) -> Option<Vec<u8>> {
        while self.encoder.bytes().is_empty() {
            if self.left == 0 {
                return None;
            } else if self.unwritten.is_empty() {
                self.unwritten = self.subscription.as_ref()?.next().await?.into();
            }
            while self.left > 0
                && self.encoder.bytes().len() < CHUNK_BYTES
                && let Some(record) = self.unwritten.pop_front()
            {
                self.left -= u64::from(self.encoder.write(&record));
            }
        }
        // Formatting shares its thread with the rest of the API.
        tokio::task::yield_now().await;
        Some(std::mem::take(self.encoder.bytes()))
    }
}

/// Streams records. Tracing has begun when the response's headers arrive.
pub async fn stream(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(options): Query<Options>,
) -> Result<impl IntoResponse, ApiError> {
    let wants = options.wants()?;
    if options.data && options.format != Encoding::Pcapng {
        return Err(Invalid::new("data", "only a pcapng capture holds block data").into());
    } else if options.data {
        caller.must_be_admin("capture block data")?;
    }
    let subscription =
        api.switch.tracer.subscribe(Interest { wants: Box::new(wants), user_data: options.data });
    let subscription =
        subscription.map_err(|why| ApiError::new(StatusCode::TOO_MANY_REQUESTS, why))?;
    let (encoder, headers) = options.format.encoder();
    let stream = Stream {
        subscription: Some(subscription),
        encoder,
        unwritten: VecDeque::new(),
        left: options.count.unwrap_or(u64::MAX),
    };
    let body = Body::from_stream(stream.chunks().take_until(caller.revoked.cancelled_owned()));
    Ok((headers, options.data.then_some(Extension(Sensitive)), body))
}

pub async fn of_session(
    State(api): State<Api>,
    Path(id): Path<String>,
    Query(options): Query<Options>,
) -> Result<Response, ApiError> {
    options.latest(described(&api, &id)?.1)
}

/// The query string that selects findings.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Findings {
    filter: Option<String>,
    count: Option<u32>,
}

pub async fn findings(
    State(api): State<Api>,
    Query(which): Query<Findings>,
) -> Result<Json<Vec<Record>>, ApiError> {
    selected(api.switch.tracer.recent_findings(), which)
}

pub(super) fn selected(
    mut findings: Vec<Record>,
    Findings { filter, count }: Findings,
) -> Result<Json<Vec<Record>>, ApiError> {
    let filter = Options { filter, ..Options::default() }.filter()?;
    findings.retain(|finding| filter.as_ref().is_none_or(|filter| filter.matches(&finding.view())));
    findings.truncate(count.map_or(USUAL_FINDINGS, |count| count as usize));
    Ok(Json(findings))
}

/// Whether a filter is valid, and if not, what is wrong and where.
#[derive(Serialize, utoipa::ToSchema)]
pub struct FilterCheck {
    /// Null if the filter is good.
    error: Option<String>,
    /// In characters, from 1.
    column: Option<usize>,
}

pub async fn check_filter(Query(options): Query<Options>) -> Json<FilterCheck> {
    let (error, column) =
        options.compile().err().map(|error| (error.message, error.column)).unzip();
    Json(FilterCheck { error, column })
}

pub async fn fields() -> Json<&'static [Field]> {
    Json(FIELDS)
}
