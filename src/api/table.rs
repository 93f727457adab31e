//! Reading and changing the table.

use std::net::{Ipv4Addr, SocketAddr};

use axum::extract::{FromRequestParts, Path, State};
use axum::http::StatusCode;
use axum::http::header::{ETAG, IF_MATCH};
use axum::http::request::Parts;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::Deserialize;

use super::Api;
use super::access::{Caller, Sensitive};
use super::error::{ApiError, Body, Query};
use crate::net::{Bind, ISCSI_PORT, is_own_address};
use crate::pdu::IscsiName;
use crate::storage::Accepted;
use crate::store::Revision;
use crate::switch::{Applied, ChangeError, ChangeOptions, Source};
use crate::table::{Arrival, Change, Explanation, Invalid, Route, Table, difference};

/// The result of a handler that answers with JSON.
pub type Answer<T> = Result<Json<T>, ApiError>;
/// The result of a handler that adds an entry to the table.
pub type Created = Result<(StatusCode, Json<Applied>), ApiError>;

/// `?dry_run=true` and `If-Match: "REVISION"`, which every change takes.
pub struct Conditions(ChangeOptions);

impl Conditions {
    pub fn because(self, reason: impl Into<String>) -> ChangeOptions {
        ChangeOptions { reason: reason.into(), ..self.0 }
    }
}

impl FromRequestParts<Api> for Conditions {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self, ApiError> {
        /// A misspelt `dry_run` must not change the table, so every known parameter is listed.
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Parameters {
            #[serde(default)]
            dry_run: bool,
            #[serde(default)]
            accept_images: bool,
            #[serde(rename = "before")]
            _before: Option<String>,
            #[serde(rename = "revision")]
            _revision: Option<String>,
            #[serde(rename = "route")]
            _route: Option<String>,
        }
        let Query(Parameters { dry_run, accept_images, .. }) =
            Query::from_request_parts(parts, api).await?;
        let expected_revision =
            parts.headers.get(IF_MATCH).filter(|value| *value != "*").map(|value| {
                let revision =
                    value.to_str().ok().and_then(|text| text.trim_matches('"').parse().ok());
                revision.ok_or_else(|| {
                    Invalid::new("If-Match", "give the table's revision, as its ETag does")
                })
            });
        Ok(Self(ChangeOptions {
            dry_run,
            expected_revision: expected_revision.transpose()?,
            accepted_images: if accept_images { Accepted::All } else { Accepted::None },
            ..ChangeOptions::default()
        }))
    }
}

/// The query string that asks for the table with its secrets.
#[derive(Deserialize)]
pub struct Disclosure {
    #[serde(default)]
    secrets: bool,
}

pub async fn read(
    State(api): State<Api>,
    Query(Disclosure { secrets }): Query<Disclosure>,
    Extension(caller): Extension<Caller>,
) -> Result<impl IntoResponse, ApiError> {
    if secrets {
        caller.must_be_admin("export secrets")?;
    }
    let snapshot = api.switch.table.snapshot();
    let table = if secrets { snapshot.stored.clone() } else { snapshot.stored.without_secrets() };
    Ok((
        [(ETAG, format!("\"{}\"", snapshot.revision))],
        secrets.then_some(Extension(Sensitive)),
        Json(table),
    ))
}

pub async fn replace(
    State(api): State<Api>,
    conditions: Conditions,
    Body(new): Body<Table>,
) -> Answer<Applied> {
    Ok(Json(api.switch.replace_table(conditions.because("apply"), new).await?))
}

pub async fn history(State(api): State<Api>) -> Answer<Vec<Revision>> {
    Ok(Json(api.switch.table.store.history().await?))
}

async fn revision(api: &Api, number: i64) -> Result<Table, ApiError> {
    let missing = || {
        let why = format!("there is no revision {number}; `iscsi-switch history` lists them");
        ChangeError::NotFound(why).into()
    };
    api.switch.table.store.revision(number).await?.ok_or_else(missing)
}

/// What a revision changed in the one before it.
pub async fn changes_of(State(api): State<Api>, Path(number): Path<u32>) -> Answer<Vec<Change>> {
    let new = revision(&api, number.into()).await?;
    let Some(old) = api.switch.table.store.revision(number.saturating_sub(1).into()).await? else {
        let why =
            format!("revision {number} is the oldest that is kept, so its changes are not known");
        return Err(ChangeError::NotFound(why).into());
    };
    let changes = tokio::task::spawn_blocking(move || difference(&old, &new)).await;
    changes.map(Json).map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}

/// The body of a request to restore a revision.
#[derive(Deserialize)]
pub struct Wanted {
    revision: Option<i64>,
}

pub async fn restore(
    State(api): State<Api>,
    conditions: Conditions,
    Query(wanted): Query<Wanted>,
) -> Answer<Applied> {
    let number = wanted.revision.unwrap_or(api.switch.table.snapshot().revision - 1);
    if wanted.revision.is_none() && number < 0 {
        return Err(ChangeError::NotFound("there is no earlier table".to_owned()).into());
    }
    let old = revision(&api, number).await?;
    let options = conditions.because(format!("restore revision {number}"));
    Ok(Json(
        api.switch.replace_table(ChangeOptions { source: Source::Restore, ..options }, old).await?,
    ))
}

/// The query string that describes a login whose routing is to be explained.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Question {
    initiator: String,
    target: Option<String>,
    from: Option<Bind>,
    portal: Option<Bind>,
    trunk: Option<String>,
}

pub async fn explain(
    State(api): State<Api>,
    Query(question): Query<Question>,
) -> Answer<Explanation> {
    let name = |key: &str, text: &str| {
        IscsiName::new(text.trim()).map_err(|why| Invalid::new(key, why.to_string()))
    };
    let target = question.target.map(|target| name("target", &target)).transpose()?;
    let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let first_portal = api.switch.portals.first().map_or(loopback, |portal| portal.listen);
    let mut portal = question.portal.map_or(first_portal, |portal| portal.0);
    if portal.port() == 0 {
        portal.set_port(ISCSI_PORT);
    }
    let from = question.from.map_or(loopback, |from| from.0);
    let arrival = Arrival {
        from,
        portal,
        initiator: name("initiator", &question.initiator)?,
        trunk: question.trunk,
    };
    let mut explanation = api.switch.table.snapshot().explain(&arrival, target.as_ref());
    let is_intercepted = !api.switch.settings.intercepts.is_empty()
        && !is_own_address(portal.ip())
        && !portal.ip().is_unspecified();
    if is_intercepted && explanation.route.is_none() && explanation.local_target_admits.is_none() {
        let Route { name, via, .. } = Route::as_asked(portal);
        (explanation.route, explanation.via) = (Some(name.to_string()), via);
    }
    Ok(Json(explanation))
}
