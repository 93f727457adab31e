//! The HTTP client with which commands and peers reach a console.

use std::time::Duration;

use reqwest::Client;
use reqwest::redirect::Policy;

/// Builds a client that uses no proxy and follows no redirect, so that a token reaches only the
/// address that was given.
pub fn new(tls: rustls::ClientConfig, connect_time: Duration) -> reqwest::Result<Client> {
    let builder =
        Client::builder().tls_backend_preconfigured(tls).no_proxy().redirect(Policy::none());
    // A console closes a connection that has been idle for ten seconds.
    builder.pool_idle_timeout(Duration::from_secs(5)).connect_timeout(connect_time).build()
}

pub fn cause(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error).to_string()
}
