//! Tokens, what each may do, and the audit log.

use std::net::SocketAddr;
use std::time::Instant;

use axum::extract::{ConnectInfo, OriginalUri, Path, Request, State};
use axum::http::header::AUTHORIZATION;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Json};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::Api;
use super::error::{ApiError, Body, Query};
use super::table::Answer;
use crate::auth_failures::MAX_FAILURES;
use crate::store::{AuditEntry, Role, Token};
use crate::switch::{Applied, Switch};
use crate::table::{EntryName, Invalid, MAX_DOCUMENT};
use crate::trace::{Event, Severity};

/// The name of the data directory's token.
const OWNER: &str = "owner";
/// In these headers a peer names its user, for the audit log, and says whether that user is
/// read-only.
pub const ON_BEHALF_OF: &str = "iscsi-switch-on-behalf-of";
pub const READ_ONLY: &str = "iscsi-switch-read-only";
const MAX_NAME: usize = 1024;
const MAX_TOKENS: usize = 256;
const MAX_DETAIL: usize = 8192;

/// The token with which a request was authenticated, and the signal that it has been revoked.
#[derive(Clone)]
pub struct Caller {
    pub token: Token,
    pub revoked: CancellationToken,
}

/// The tokens that are valid now, held in memory so that a request needs no database query.
pub struct Tokens(Mutex<Vec<Caller>>);

fn digest(secret: &str) -> String {
    hex::encode(Sha256::digest(secret))
}

impl Caller {
    fn new(token: Token) -> Self {
        Self { token, revoked: CancellationToken::new() }
    }

    pub fn must_be_admin(&self, to: &str) -> Result<(), ApiError> {
        let refusal = || {
            ApiError::new(
                StatusCode::FORBIDDEN,
                format!("this token is read-only, and it takes an admin to {to}"),
            )
        };
        (self.token.role == Role::Admin).then_some(()).ok_or_else(refusal)
    }
}

impl Tokens {
    pub fn new(owners: &str, stored: Vec<Token>) -> Self {
        let owner = Token {
            name: OWNER.to_owned(),
            role: Role::Admin,
            created: String::new(),
            digest: digest(owners),
        };
        Self(Mutex::new([owner].into_iter().chain(stored).map(Caller::new).collect()))
    }

    pub(super) fn caller(&self, request: &Request) -> Option<Caller> {
        let (scheme, secret) =
            request.headers().get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let shown = digest(secret.trim());
        let is_theirs =
            |caller: &&Caller| bool::from(caller.token.digest.as_bytes().ct_eq(shown.as_bytes()));
        self.0
            .lock()
            .iter()
            .find(is_theirs)
            .filter(|_| scheme.eq_ignore_ascii_case("bearer"))
            .cloned()
    }

    fn named(&self, name: &str) -> Option<Caller> {
        self.0
            .lock()
            .iter()
            .find(|caller| caller.token.name.to_lowercase() == name.trim().to_lowercase())
            .cloned()
    }
}

/// Marks a response to a read that belongs in the audit log.
#[derive(Clone)]
pub struct Sensitive;

/// Answers a request with a missing or wrong token, and counts the failure. A valid token is never
/// locked out: 256 bits cannot be guessed, and its holder may share an address with others.
fn refuse_bad_token(api: &Api, from: SocketAddr) -> ApiError {
    let now = Instant::now();
    if api.attempts.are_used_up(from.ip(), "", now) {
        return ApiError::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!(
                "the token is missing or wrong, as over {MAX_FAILURES} from this address were in this minute"
            ),
        );
    }
    api.attempts.fail(from.ip(), "", now);
    if api.attempts.are_used_up(from.ip(), "", now) {
        api.switch.tracer.tell(
            None,
            Event::new(
                "console",
                Severity::Warning,
                format!("{} has sent {MAX_FAILURES} wrong tokens in a minute", from.ip()),
            ),
        );
    }
    ApiError::new(
        StatusCode::UNAUTHORIZED,
        "the token is missing or wrong; send `Authorization: Bearer TOKEN` with the data directory's token",
    )
}

pub async fn authorize(
    State(api): State<Api>,
    ConnectInfo(from): ConnectInfo<SocketAddr>,
    OriginalUri(uri): OriginalUri,
    mut request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    let mut caller = api.tokens.caller(&request).ok_or_else(|| refuse_bad_token(&api, from))?;
    if request.headers().contains_key(READ_ONLY) {
        caller.token.role = Role::ReadOnly;
    }
    let is_change = !matches!(*request.method(), Method::GET | Method::HEAD);
    if is_change {
        caller.must_be_admin("change anything")?;
    }
    let (mut who, what) = (caller.token.name.clone(), format!("{} {uri}", request.method()));
    if let Some(user) = request.headers().get(ON_BEHALF_OF) {
        who += &format!(
            " for {}",
            String::from_utf8_lossy(&user.as_bytes()[..user.len().min(MAX_NAME)])
        );
    }
    request.extensions_mut().insert(caller);
    // The request runs in a spawned task. Otherwise a client's disconnect could cancel it between
    // the change and its audit entry.
    let serve = async move {
        let response = next.run(request).await;
        if response.extensions().get::<Sensitive>().is_some() {
            audit(&api.switch, &who, &from.ip().to_string(), &what, String::new()).await;
        } else if is_change && response.status().is_success() {
            let (head, body) = response.into_parts();
            let body = axum::body::to_bytes(body, 4 * MAX_DOCUMENT).await.unwrap_or_default();
            let detail = match serde_json::from_slice::<Applied>(&body) {
                Ok(applied) => applied.described(),
                Err(_) => {
                    Some(serde_json::from_slice::<Wanted>(&body).map_or(String::new(), |token| {
                        format!(
                            "token {}, {}",
                            token.name,
                            if token.role == Role::Admin { "admin" } else { "read-only" }
                        )
                    }))
                }
            };
            if let Some(detail) = detail {
                audit(&api.switch, &who, &from.ip().to_string(), &what, detail).await;
            }
            return Response::from_parts(head, body.into());
        }
        response
    };
    tokio::spawn(serve).await.map_err(|_| {
        ApiError::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the request failed; the switch's log says why",
        )
    })
}

/// Writes to the audit log, and to the trace, from where a sink can take it off this machine.
pub async fn audit(switch: &Switch, who: &str, from: &str, what: &str, mut detail: String) {
    if detail.len() > MAX_DETAIL {
        detail.truncate(detail.floor_char_boundary(MAX_DETAIL));
        detail += " [cut short]";
    }
    let what = &what[..what.floor_char_boundary(MAX_DETAIL)];
    switch
        .tracer
        .tell(None, Event::new("audit", Severity::Info, format!("{who} at {from}: {what}")));
    if let Err(error) = switch.table.store.audit(who, from, what, &detail).await {
        switch.tracer.tell(
            None,
            Event::new(
                "audit",
                Severity::Error,
                format!("the audit log lacks that change: {error}"),
            ),
        );
    }
}

pub async fn list(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Answer<Vec<Token>> {
    caller.must_be_admin("list tokens")?;
    Ok(Json(api.tokens.0.lock().iter().map(|caller| caller.token.clone()).collect()))
}

/// A request for a new token.
#[derive(Deserialize, ToSchema)]
pub struct Wanted {
    name: EntryName,
    role: Role,
}

/// A new token. This is the only time that its secret is shown.
#[derive(Serialize, ToSchema)]
pub struct Made {
    name: String,
    role: Role,
    token: String,
}

/// An empty query string. It makes a request without a dry run refuse `?dry_run`, not ignore it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoParameters {}

pub async fn create(
    State(api): State<Api>,
    _: Query<NoParameters>,
    Body(Wanted { name, role }): Body<Wanted>,
) -> Result<(StatusCode, Json<Made>), ApiError> {
    if api.tokens.named(name.as_str()).is_some() {
        return Err(
            Invalid::new("name", format!("there is already a token named \"{name}\"")).into()
        );
    } else if api.tokens.0.lock().len() > MAX_TOKENS {
        return Err(Invalid::new("", format!("the limit is {MAX_TOKENS} tokens")).into());
    }
    let secret = hex::encode(rand::random::<[u8; 32]>());
    let token = api.switch.table.store.add_token(name.as_str(), role, &digest(&secret)).await?;
    api.tokens.0.lock().push(Caller::new(token));
    Ok((StatusCode::CREATED, Json(Made { name: name.to_string(), role, token: secret })))
}

pub async fn revoke(
    State(api): State<Api>,
    _: Query<NoParameters>,
    Path(name): Path<String>,
) -> Answer<Token> {
    let Caller { token, revoked } = api.tokens.named(&name).ok_or_else(|| {
        ApiError::new(StatusCode::NOT_FOUND, format!("there is no token named \"{name}\""))
    })?;
    if token.name == OWNER {
        return Err(ApiError::new(
            StatusCode::CONFLICT,
            "to replace the owner's token, delete `token` in the data directory and restart",
        ));
    }
    api.switch.table.store.remove_token(&token.name).await?;
    api.tokens.0.lock().retain(|caller| caller.token.name != token.name);
    revoked.cancel();
    Ok(Json(token))
}

/// The query string that says how many audit entries to return.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Latest {
    pub count: Option<u32>,
}

pub async fn log(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(Latest { count }): Query<Latest>,
) -> Answer<Vec<AuditEntry>> {
    caller.must_be_admin("read the audit log")?;
    Ok(Json(api.switch.table.store.audit_log(count.unwrap_or(100)).await?))
}
