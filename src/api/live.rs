//! What the switch is doing now.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::Api;
use super::error::{ApiError, Query};
use crate::switch::SessionView;
use crate::trace::Record;

pub async fn status(State(api): State<Api>) -> Json<serde_json::Value> {
    let portals = api.switch.portals.iter().map(
        |portal| json!({ "listen": portal.listen, "advertise": portal.advertised(portal.listen) }),
    );
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "portals": portals.collect::<Vec<_>>(),
        "revision": api.switch.table.snapshot().revision,
        "managed_by": api.managed_by.as_deref(),
        "allow_faults": api.switch.rules.allows_faults,
        "faults": api.switch.rules.active_faults(),
    }))
}

#[derive(Deserialize)]
pub struct Which {
    #[serde(default)]
    all: bool,
    #[serde(default)]
    ended: bool,
}

pub async fn sessions(
    State(api): State<Api>,
    Query(which): Query<Which>,
) -> Json<Vec<SessionView>> {
    let sessions = &api.switch.sessions;
    Json(if which.ended { sessions.list_ended() } else { sessions.list(which.all) })
}

pub fn described(api: &Api, id: &str) -> Result<(SessionView, Vec<Record>), ApiError> {
    let found = id.parse().ok().and_then(|id| api.switch.sessions.describe(id));
    found.ok_or_else(|| {
        ApiError::new(
            StatusCode::NOT_FOUND,
            format!("there is no session {id}, live or in the history"),
        )
    })
}

pub async fn session(
    State(api): State<Api>,
    Path(id): Path<String>,
) -> Result<Json<SessionView>, ApiError> {
    Ok(Json(described(&api, &id)?.0))
}

pub async fn dismiss<const POLITELY: bool>(
    State(api): State<Api>,
    Path(id): Path<String>,
) -> Result<Json<serde_json::Value>, ApiError> {
    match id.parse().map_or(0, |id| api.switch.sessions.dismiss(id, POLITELY)) {
        0 => Err(ApiError::new(
            StatusCode::NOT_FOUND,
            format!("there is no live session or connection {id}"),
        )),
        count => Ok(Json(json!({ "connections": count }))),
    }
}
