//! What the switch is doing now.

use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::json;

use super::Api;
use super::error::{ApiError, Query};
use crate::switch::SessionView;
use crate::trace::{Format, Record, Severity, Subscription};

pub async fn status(State(api): State<Api>) -> Json<serde_json::Value> {
    let portals = api.switch.portals.iter().map(
        |portal| json!({ "listen": portal.listen, "advertise": portal.advertised(portal.listen) }),
    );
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "portals": portals.collect::<Vec<_>>(),
        "revision": api.switch.table.snapshot().revision,
        "managed_by": api.managed_by.as_deref(),
    }))
}

#[derive(Deserialize)]
pub struct Which {
    #[serde(default)]
    all: bool,
}

pub async fn sessions(
    State(api): State<Api>,
    Query(which): Query<Which>,
) -> Json<Vec<SessionView>> {
    Json(api.switch.sessions.list(which.all))
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TraceOptions {
    #[serde(default)]
    format: Format,
    /// Whether to include routine events besides the warnings.
    #[serde(default)]
    events: bool,
}

/// Streams one line a record. Tracing has begun when the response's headers arrive.
pub async fn trace(
    State(api): State<Api>,
    Query(options): Query<TraceOptions>,
) -> Result<impl IntoResponse, ApiError> {
    let subscription = api
        .switch
        .tracer
        .subscribe()
        .map_err(|why| ApiError::new(StatusCode::TOO_MANY_REQUESTS, why))?;
    let wanted = move |record: &&Record| {
        options.events || record.event().is_none_or(|e| e.severity >= Severity::Warning)
    };
    let chunks = futures_util::stream::unfold(
        subscription,
        move |mut subscription: Subscription| async move {
            let mut lines = String::new();
            while lines.is_empty() {
                let batch = subscription.next().await?;
                batch
                    .records
                    .iter()
                    .filter(wanted)
                    .for_each(|record| options.format.write_line(record, &mut lines));
            }
            // Formatting shares its thread with the rest of the API.
            tokio::task::yield_now().await;
            Some((Ok::<_, Infallible>(lines), subscription))
        },
    );
    let content_type = match options.format {
        Format::Json => "application/x-ndjson",
        Format::Text => "text/plain; charset=utf-8",
    };
    Ok(([(CONTENT_TYPE, content_type)], Body::from_stream(chunks)))
}
