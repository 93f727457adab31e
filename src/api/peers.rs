//! Passes requests on to the consoles of other switches.

use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::{OriginalUri, Path, State};
use axum::http::header::{CONTENT_TYPE, ETAG, IF_MATCH};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::Response;
use futures_util::StreamExt;
use parking_lot::Mutex;
use reqwest::{Client, RequestBuilder};

use super::Api;
use super::access::{Caller, ON_BEHALF_OF, READ_ONLY};
use super::client::{self, cause};
use super::dialled_peers::{Connections, DialledError};
use super::error::ApiError;
use crate::net::tls::{self, TlsError};
use crate::store::Role;
use crate::table::{Invalid, Peer};

const CONNECT_TIME: Duration = Duration::from_secs(2);
const READ_TIME: Duration = Duration::from_secs(5);
const CHANGE_TIME: Duration = Duration::from_secs(50);
/// The content types that are passed on. Any other becomes text/plain, so that a browser does not
/// run a peer's HTML or script.
const PASSED_TYPES: [&str; 5] = [
    "application/json",
    "application/x-ndjson",
    "application/x-pcapng",
    "text/plain",
    "text/event-stream",
];

/// Why a peer gave no usable answer. In the messages, "it" is the peer.
#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error(transparent)]
    Url(#[from] Invalid),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Client(reqwest::Error),
    #[error("{}", cause(.0))]
    Unreachable(#[source] reqwest::Error),
    #[error(transparent)]
    Dialled(#[from] DialledError),
    #[error("no answer in {:.0} s", .0.as_secs_f64())]
    Timeout(Duration),
    #[error("it refuses the token")]
    TokenRefused,
    #[error("its answer ({0}) is not a switch's")]
    NotASwitch(StatusCode),
    #[error(transparent)]
    Response(#[from] axum::http::Error),
}

/// A client for each peer, which keeps its connections.
#[derive(Default)]
pub struct Clients(Mutex<Vec<(Peer, Client)>>, Connections);

/// `path` is what follows `/api/v1/`, already escaped.
pub fn request(
    api: &Api,
    caller: &Caller,
    peer: &Peer,
    method: Method,
    path: &str,
) -> Result<RequestBuilder, PeerError> {
    let base = peer.base()?;
    let mut clients = api.clients.0.lock();
    clients.retain(|(known, _)| api.switch.table.snapshot().stored.peers.contains(known));
    let client = match clients.iter().find(|(known, _)| known == peer) {
        Some((_, client)) => client.clone(),
        None => {
            let trust = if base.scheme() == "https" {
                tls::trusting(peer.ca.as_deref())
            } else {
                tls::pinned(Vec::new())
            };
            let client = client::new(trust?, CONNECT_TIME).map_err(PeerError::Client)?;
            clients.push((peer.clone(), client.clone()));
            client
        }
    };
    let who = format!("{} at {}", caller.token.name, api.switch.settings.name);
    let request =
        client.request(method, format!("{}/api/v1/{path}", base.as_str().trim_end_matches('/')));
    let request = request
        .bearer_auth(peer.token.as_ref().map_or("", |token| &token.0))
        .header(ON_BEHALF_OF, who.as_bytes());
    Ok(if caller.token.role == Role::Admin { request } else { request.header(READ_ONLY, "true") })
}

/// Returns the peer's response whatever its status, except 401. That one is about our token for the
/// peer, and the caller would take it to be about its own.
pub async fn send(
    api: &Api,
    peer: &Peer,
    request: RequestBuilder,
    time: Duration,
) -> Result<reqwest::Response, PeerError> {
    let sending = async {
        let Some(name) = peer.trunk() else {
            return request.send().await.map_err(PeerError::Unreachable);
        };
        let table = api.switch.table.snapshot();
        let keys =
            table.stored.trunk(name.as_str()).map(|trunk| &trunk.key[..]).unwrap_or_default();
        let request = request.build().map_err(PeerError::Client)?;
        Ok(api.clients.1.send(&api.switch, keys, request).await?)
    };
    match tokio::time::timeout(time, sending).await {
        Ok(Ok(response)) if response.status() == StatusCode::UNAUTHORIZED => {
            Err(PeerError::TokenRefused)
        }
        Ok(outcome) => outcome,
        Err(_) => Err(PeerError::Timeout(time)),
    }
}

pub async fn forward(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Path((name, rest)): Path<(String, String)>,
    OriginalUri(uri): OriginalUri,
    method: Method,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, ApiError> {
    if headers.contains_key(ON_BEHALF_OF) || rest.split(['/', '\\']).any(|part| part == "..") {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "only a peer's own API can be reached, and not its peers'",
        ));
    }
    let table = api.switch.table.snapshot();
    let peer = table.stored.peers.iter().find(|peer| peer.name.is(&name));
    let peer = peer.ok_or_else(|| {
        ApiError::new(StatusCode::NOT_FOUND, format!("there is no peer named \"{name}\""))
    })?;
    let down = |why: PeerError| {
        ApiError::new(StatusCode::BAD_GATEWAY, format!("the peer {name} is down: {why}"))
    };
    // After /api/v1/peers/NAME/api/v1/.
    let path = uri
        .path_and_query()
        .and_then(|whole| whole.as_str().splitn(8, '/').nth(7))
        .unwrap_or_default();
    let time = if method == Method::GET { READ_TIME } else { CHANGE_TIME };
    let mut onward = request(&api, &caller, peer, method, path).map_err(down)?.body(body);
    if let Some(revision) = headers.get(IF_MATCH) {
        onward = onward.header(IF_MATCH, revision);
    }
    let answer = send(&api, peer, onward, time).await.map_err(down)?;
    let header = |name| answer.headers().get(name).and_then(|value| value.to_str().ok());
    let kind = PASSED_TYPES
        .iter()
        .find(|kind| header(CONTENT_TYPE).is_some_and(|given| given.starts_with(**kind)));
    let mut response = Response::builder()
        .status(answer.status())
        .header(CONTENT_TYPE, *kind.unwrap_or(&"text/plain"));
    if let Some(revision) = header(ETAG) {
        response = response.header(ETAG, revision);
    }
    let body =
        Body::from_stream(answer.bytes_stream().take_until(caller.revoked.cancelled_owned()));
    response.body(body).map_err(|error| down(error.into()))
}
