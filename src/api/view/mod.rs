//! The console on a capture. It answers the requests that only read, in the shapes of a switch's API, and
//! each answer covers the whole capture.

mod records;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::access::Tokens;
use super::error::{self, ApiError, Query};
use super::load::{self, MOST_FINDINGS, PartHistory, PartLoad, part_load, seconds};
use super::{Settings, guard, live, server, trace, web};
use crate::diagnosis::{Diagnosis, RecordStore};
use crate::load::{Figures, Part, PartKind, Point, Shape, TimeSplit};
use crate::store::Role;
use crate::switch::SessionView;
use crate::trace::Record;

/// Some captures that have been read.
pub struct Viewed {
    names: Vec<String>,
    diagnosis: Diagnosis,
    store: RecordStore,
    sessions_by_part: HashMap<Part, Vec<u64>>,
}

type Shared = State<Arc<Viewed>>;

impl Viewed {
    pub fn new(names: Vec<String>, diagnosis: Diagnosis, store: RecordStore) -> Self {
        let mut sessions_by_part = HashMap::<_, Vec<_>>::new();
        for ends in diagnosis.sessions.values().filter_map(|(_, ends)| ends.as_ref()) {
            ends.parts()
                .for_each(|part| sessions_by_part.entry(part).or_default().push(ends.session));
        }
        Self { names, diagnosis, store, sessions_by_part }
    }

    /// It runs until the future is dropped.
    pub async fn serve(self, token: String, tcp: TcpListener) {
        let tokens = Arc::new(Tokens::new(&token, Vec::new()));
        let settings = Arc::new(Settings { token, managed_by: None, names: Vec::new(), tls: None });
        let no_such_path = "this console shows a capture, and has no switch to ask or change";
        let api = Router::new()
            .route("/status", get(status))
            .route("/health", get(async |State(it): Shared| Json(it.diagnosis.health.clone())))
            .route("/load", get(loads))
            .route("/load/history", get(history))
            .route("/sessions", get(sessions))
            .route("/sessions/{id}", get(session))
            .route("/sessions/{id}/trace", get(records::of_session))
            .route("/trace", get(records::all))
            .route("/recent", get(records::page))
            .route(
                "/findings",
                get(async |State(it): Shared, Query(which)| trace::selected(it.findings(), which)),
            )
            .route("/fields", get(trace::fields))
            .route("/filter", get(trace::check_filter))
            .fallback(async move || ApiError::new(StatusCode::NOT_FOUND, no_such_path))
            .layer(middleware::from_fn_with_state(tokens, authorize));
        let app = Router::new()
            .nest("/api/v1", api)
            .layer(middleware::map_response(error::in_our_shape))
            .fallback(web::file)
            .layer(middleware::from_fn_with_state(settings, guard::against_other_sites))
            .route("/healthz", get(async || "ok\n"))
            .with_state(Arc::new(self));
        server::serve(app, None, tcp, CancellationToken::new()).await
    }

    fn findings(&self) -> Vec<Record> {
        self.diagnosis.findings.all().into_iter().map(|(_, finding)| finding).collect()
    }

    fn sessions_of(&self, part: &Part) -> &[u64] {
        self.sessions_by_part.get(&part.with_sessions()).map_or(&[], Vec::as_slice)
    }

    fn load_of(&self, part: &Part) -> PartLoad {
        let total = self.diagnosis.timeline.total(part);
        part_load(part.clone(), &self.diagnosis.health, self.sessions_of(part), &total, &total)
    }

    fn session(&self, id: &str) -> Result<&SessionView, ApiError> {
        let found = id.parse().ok().and_then(|id| self.diagnosis.sessions.get(&id));
        let missing =
            || ApiError::new(StatusCode::NOT_FOUND, format!("the capture lists no session {id}"));
        found.map(|(session, _)| session).ok_or_else(missing)
    }

    fn with_health(&self, session: &SessionView) -> SessionView {
        let worst = self.diagnosis.health.worst_of(&Part::session(session.id));
        SessionView {
            health: Some(worst.map(|(state, _)| state).unwrap_or_default()),
            ..session.clone()
        }
    }
}

async fn authorize(
    State(tokens): State<Arc<Tokens>>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let message = "the token is missing or wrong; open the link that `iscsi-switch view` printed";
    tokens.caller(&request).ok_or_else(|| ApiError::new(StatusCode::UNAUTHORIZED, message))?;
    Ok(next.run(request).await)
}

async fn status(State(viewed): Shared) -> Json<Value> {
    let Diagnosis { timeline, packets, unlisted_sessions, damage, .. } = &viewed.diagnosis;
    let [start, end] = [timeline.start, timeline.start + timeline.length]
        .map(|time| humantime::format_rfc3339_micros(time).to_string());
    Json(json!({
        "name": viewed.names.first(),
        "started": start,
        "version": env!("CARGO_PKG_VERSION"),
        "portals": [],
        "peers": [],
        "faults": [],
        "token": "viewer",
        "role": Role::ReadOnly,
        "capture": {
            "files": viewed.names,
            "start": start,
            "end": end,
            "packets": packets,
            "records": viewed.store.count(),
            "unlisted_sessions": unlisted_sessions,
            "damage": damage.as_ref().map(ToString::to_string),
        },
    }))
}

/// Those that have ended are listed with the others, since all are of the past.
async fn sessions(
    State(viewed): Shared,
    Query(which): Query<live::Which>,
) -> Json<Vec<SessionView>> {
    let is_wanted = |session: &&SessionView| match which.ended {
        true => session.ended.is_some(),
        false => which.all || session.kind == "normal",
    };
    let listed = |session: &SessionView| {
        let mut session = viewed.with_health(session);
        for connection in &mut session.connections {
            connection.negotiation = Vec::new();
            connection.keys.retain(|_, _| !which.brief);
        }
        session
    };
    let all = viewed.diagnosis.sessions.values().map(|(session, _)| session);
    Json(all.filter(is_wanted).map(listed).collect())
}

async fn session(
    State(viewed): Shared,
    Path(id): Path<String>,
) -> Result<Json<SessionView>, ApiError> {
    let session = viewed.with_health(viewed.session(&id)?);
    let time = TimeSplit::of(&viewed.diagnosis.timeline.total(&Part::session(session.id)).0);
    Ok(Json(SessionView { time, ..session }))
}

async fn loads(
    State(viewed): Shared,
    Query(load::Which { kind }): Query<load::Which>,
) -> Json<Vec<PartLoad>> {
    let is_wanted =
        |part: &&Part| kind.map_or(part.kind != PartKind::Session, |it| it == part.kind);
    let parts = viewed.diagnosis.timeline.parts().filter(is_wanted);
    Json(parts.map(|part| viewed.load_of(part)).collect())
}

async fn history(State(viewed): Shared, Query(range): Query<load::Range>) -> Json<PartHistory> {
    let (part, timeline) = (Part::new(range.kind, &range.name), &viewed.diagnosis.timeline);
    let (periods, total) = (timeline.periods(&part), timeline.total(&part));
    let findings = viewed.findings().into_iter().filter(|it| part.is_concerned_by(it));
    Json(PartHistory {
        load: viewed.load_of(&part),
        is_listed: timeline.has(&part),
        sessions: viewed.sessions_of(&part).to_vec(),
        start: seconds(timeline.start),
        end: seconds(periods.last().map_or(timeline.start, |last| last.end)),
        figures: Figures::of(&total),
        time: TimeSplit::of(&total.0),
        shape: Shape::of(&total.0),
        points: match part.kind {
            PartKind::Session => Vec::new(),
            _ => Point::series(&periods, Duration::ZERO),
        },
        findings: findings.take(MOST_FINDINGS).collect(),
        archive_error: None,
    })
}
