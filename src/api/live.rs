//! What the switch is doing now.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::Api;
use super::access::{Caller, NoParameters};
use super::error::{ApiError, Query};
use super::load::{add_health, with_load};
use crate::capture::tap::TapState;
use crate::health::Health;
use crate::store::Role;
use crate::switch::{HopView, Portal, SessionView};
use crate::trace::Record;

/// This switch's name, version, portals and present state.
#[derive(Serialize, ToSchema)]
#[schema(as = SwitchStatus)]
pub struct Status {
    name: String,
    /// Without the archive, session numbers begin anew at each start.
    started: String,
    version: &'static str,
    /// Each has `listen` and `advertise`.
    #[schema(value_type = Vec<super::schemas::PortalAddresses>)]
    portals: Vec<serde_json::Value>,
    /// The interfaces of `--intercept` and of `--tap`.
    intercepts: Vec<String>,
    taps: Vec<TapState>,
    revision: i64,
    /// The file that `--config` applied at start.
    managed_by: Option<String>,
    /// Why the table may be behind the shared database.
    database_error: Option<String>,
    /// Why the archive is not being written.
    archive_error: Option<String>,
    peers: Vec<String>,
    allow_faults: bool,
    /// The fault rules that can still strike.
    faults: Vec<String>,
    /// Whether the caller reached it from another host without TLS.
    unencrypted: bool,
    /// The caller's token.
    token: String,
    role: Role,
}

pub async fn status(
    State(Api { switch, settings, started, .. }): State<Api>,
    Extension(caller): Extension<Caller>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
) -> Json<Status> {
    let portal = |portal: &Portal| json!({ "listen": portal.listen, "advertise": portal.advertised(portal.listen) });
    Json(Status {
        name: switch.settings.name.clone(),
        started: humantime::format_rfc3339_millis(started).to_string(),
        database_error: switch
            .table
            .shared_store
            .as_ref()
            .and_then(|shared_store| shared_store.trouble.lock().clone()),
        archive_error: switch.archive.trouble.lock().clone(),
        peers: switch
            .table
            .snapshot()
            .stored
            .peers
            .iter()
            .map(|peer| peer.name.to_string())
            .collect(),
        version: env!("CARGO_PKG_VERSION"),
        portals: switch.portals.iter().map(portal).collect(),
        intercepts: switch.settings.intercepts.clone(),
        taps: switch.tapping.lock().interfaces.clone(),
        revision: switch.table.snapshot().revision,
        managed_by: settings.managed_by.clone(),
        allow_faults: switch.table.rules.allows_faults,
        faults: switch.table.rules.active_faults(),
        unencrypted: settings.tls.is_none() && !from.ip().to_canonical().is_loopback(),
        token: caller.token.name,
        role: caller.token.role,
    })
}

pub async fn health(State(api): State<Api>) -> Json<Health> {
    Json(Health::clone(&api.switch.health.load()))
}

pub async fn hops(State(api): State<Api>) -> Json<Vec<HopView>> {
    Json(api.switch.next_hops.list(&api.switch.table.snapshot()))
}

/// The query string that selects which sessions to list.
#[derive(Deserialize)]
pub struct Which {
    #[serde(default)]
    pub all: bool,
    #[serde(default)]
    pub ended: bool,
    /// Whether to leave out the agreed keys, which are most of the answer.
    #[serde(default)]
    pub brief: bool,
}

pub async fn sessions(
    State(api): State<Api>,
    Query(which): Query<Which>,
) -> Json<Vec<SessionView>> {
    let (sessions, health) = (&api.switch.sessions, api.switch.health.load());
    let mut listed = if which.ended { sessions.list_ended() } else { sessions.list(which.all) };
    for session in &mut listed {
        add_health(&health, session);
        session.connections.iter_mut().filter(|_| which.brief).for_each(|it| it.keys.clear());
    }
    Json(listed)
}

pub fn described(api: &Api, id: &str) -> Result<(SessionView, Vec<Record>), ApiError> {
    let found = id.parse().ok().and_then(|id| api.switch.sessions.describe(id));
    found.ok_or_else(|| {
        ApiError::new(
            StatusCode::NOT_FOUND,
            format!("there is no session {id}, live or in the history; `iscsi-switch sessions` shows them"),
        )
    })
}

pub async fn session(
    State(api): State<Api>,
    Path(id): Path<String>,
) -> Result<Json<SessionView>, ApiError> {
    Ok(Json(with_load(&api.switch, described(&api, &id)?.0)))
}

pub async fn dismiss<const POLITELY: bool>(
    State(api): State<Api>,
    _: Query<NoParameters>,
    Path(id): Path<String>,
) -> Result<Json<serde_json::Value>, ApiError> {
    match id.parse().map_or(0, |id| api.switch.sessions.dismiss(id, POLITELY)) {
        0 if id.parse().is_ok_and(|id| api.switch.sessions.is_observed(id)) => Err(ApiError::new(
            StatusCode::CONFLICT,
            format!("session {id} is only observed, so end it at its host or its array"),
        )),
        0 => Err(ApiError::new(
            StatusCode::NOT_FOUND,
            format!(
                "there is no live session or connection {id}; `iscsi-switch sessions` shows them"
            ),
        )),
        count => Ok(Json(json!({ "connections": count }))),
    }
}
