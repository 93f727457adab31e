//! Keeps other web sites, in the administrator's browser, away from the switch.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, Uri};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::Settings;
use super::error::ApiError;

const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

fn refusal(settings: &Settings, request: &Request) -> Option<String> {
    let header = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or("?"));
    let is_named = |host: &str| {
        settings.names.iter().any(|name| name.eq_ignore_ascii_case(host.trim_end_matches('.')))
    };
    // Guards against DNS rebinding. Any site can point its own name at this address, but not over
    // HTTPS, since our certificate does not cover that name.
    let is_ours = |host: &str| {
        settings.tls.is_some()
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || is_named(host)
    };
    let host = header("host");
    if let Some(host) =
        host.filter(|host| !host.parse::<Authority>().is_ok_and(|host| is_ours(host.host())))
    {
        return Some(format!(
            "the console does not know itself as {host}; use its address, or give `run` --console-name"
        ));
    }
    let is_same_site = |origin: &str| {
        let origin = origin
            .parse::<Uri>()
            .ok()
            .filter(|origin| origin.scheme().is_some())
            .and_then(|origin| origin.into_parts().authority);
        origin.is_some_and(|origin| {
            host.is_some_and(|host| origin == host) || is_named(origin.host())
        })
    };
    // A link on another site may open the console's page, since the page itself holds no data.
    let is_page = header("sec-fetch-mode") == Some("navigate") && request.uri().path() == "/";
    let is_foreign = header("origin").is_some_and(|origin| !is_same_site(origin))
        || (matches!(header("sec-fetch-site"), Some("cross-site" | "same-site")) && !is_page);
    is_foreign.then(|| "requests from other sites are refused".to_owned())
}

pub async fn against_other_sites(
    State(settings): State<Arc<Settings>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match refusal(&settings, &request) {
        Some(why) => ApiError::new(StatusCode::FORBIDDEN, why).into_response(),
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
