//! The HTTP API. Everything under `/api/v1/` needs the token.

mod entries;
mod error;
mod live;
mod metrics;
mod table;
mod targets;
mod trace;

use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::{delete, get, post};
use subtle::ConstantTimeEq;

use crate::switch::Switch;
use crate::table::{MAX_DOCUMENT, Route, Rule, Sink};
use error::ApiError;
pub use error::ErrorBody;

#[derive(Clone)]
pub struct Api {
    pub switch: Arc<Switch>,
    pub token: Arc<str>,
    /// The file that `--config` applied at start.
    pub managed_by: Option<Arc<str>>,
}

pub fn router(api: Api) -> Router {
    let protected = Router::new()
        .route("/status", get(live::status))
        .route("/sessions", get(live::sessions))
        .route("/sessions/{id}", get(live::session))
        .route("/sessions/{id}/trace", get(trace::of_session))
        .route("/trace", get(trace::stream))
        .route("/findings", get(trace::findings))
        .route("/fields", get(trace::fields))
        .route("/sessions/{id}/close", post(live::dismiss::<false>))
        .route("/sessions/{id}/logout", post(live::dismiss::<true>))
        .route("/rules", get(entries::rules).post(entries::add::<Rule>))
        .route("/rules/{name}", delete(entries::remove::<Rule>))
        .route("/faults", delete(entries::remove_faults))
        .route("/sinks", get(entries::sinks).post(entries::add::<Sink>))
        .route("/sinks/{name}", delete(entries::remove::<Sink>))
        .route("/table", get(table::read).put(table::replace))
        .route("/history", get(table::history))
        .route("/restore", post(table::restore))
        .route("/routes", get(entries::routes).post(entries::add::<Route>))
        .route("/routes/{name}", delete(entries::remove::<Route>))
        .route("/targets", get(targets::list).post(targets::add))
        .route("/targets/{name}", delete(targets::remove))
        .route("/targets/{name}/luns", post(targets::add_lun))
        .route("/targets/{name}/luns/{id}", delete(targets::remove_lun).patch(targets::grow_lun))
        .route("/explain", get(table::explain))
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "the API has no such path"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this path does not take that method")
        })
        .layer(DefaultBodyLimit::max(MAX_DOCUMENT))
        .layer(middleware::from_fn_with_state(api.clone(), require_token));
    Router::new()
        .route("/", get(async || "iscsi-switch is running. Its API is under /api/v1/.\n"))
        .route(
            "/metrics",
            get(metrics::metrics).layer(middleware::from_fn_with_state(api.clone(), require_token)),
        )
        .route("/healthz", get(async || "ok\n"))
        .nest("/api/v1", protected)
        .with_state(api)
}

async fn require_token(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok());
    match header.and_then(|value| value.split_once(' ')) {
        Some((scheme, token))
            if scheme.eq_ignore_ascii_case("bearer")
                && bool::from(token.trim().as_bytes().ct_eq(api.token.as_bytes())) =>
        {
            Ok(next.run(request).await)
        }
        _ => Err(ApiError::new(
            StatusCode::UNAUTHORIZED,
            "the token is missing or wrong; send `Authorization: Bearer TOKEN` with the data directory's token",
        )),
    }
}
